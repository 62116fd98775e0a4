"""Declares the options under `read`, which say how to read a traffic file that is ambiguous."""

from typing import Literal

from pydantic import Field, field_validator

from controlplane.settings import Options

FieldName = Literal[
    "time", "src", "dst", "protocol", "src_port", "dst_port", "length", "tos", "flags",
    # These fields belong to flow records.
    "end", "duration", "packets", "packets_back", "packets_both", "bytes", "bytes_back",
    "bytes_both", "rate", "direction", "state", "fins", "resets", "status",
    "observer", "rule", "sampling_rate", "now", "uptime",
    # These are tshark's fields for tunnels and IPv6 extension headers.
    "info", "layers", "src6", "dst6", "protocol6", "udp_src_port", "udp_dst_port",
    "after_0", "after_43", "after_44", "after_51", "after_60",
]  # fmt: skip
"""The fields that a table's columns can supply. docs/inputs.md describes them."""
Unit = Literal["s", "ms", "us", "ns"]
Rows = Literal["packets", "records", "totals", "periods"]
Texts = str | list[str]


def texts_of(given: Texts) -> list[str]:
    """Return an option's value as a list of strings. A single string becomes a list of one."""
    return [given] if isinstance(given, str) else given


class Description(Options):
    """Describes what a table's rows and columns mean.

    Shipped dialects and users' options share these terms.
    """

    columns: dict[FieldName, Texts] = {}
    """Each key is a field, and its value names the column that supplies the field: a column header,
    a dotted path, a column number from 1, or a list of these.
    [Inputs](inputs.md#a-format-that-we-lack) explains the fields.
    """
    rows: Rows | None = None
    """What one row is. The default is `records` if a column counts packets, or else `packets`."""
    only: dict[str, Texts] = {}
    """Keeps only the rows in which each named column has one of the given values."""
    under: str | None = None
    """For JSON whose rows are nested, the key that holds a list of rows, such as `flows` in
    `{"flows": [...]}`. The key may be at any depth.
    """
    bytes: Literal["frame", "ip", "payload"] | None = None
    """What byte counts include. The default is `frame` for packets, and `ip` for records."""
    names: bool | None = None
    """Whether a host name is accepted in place of an address. By default only the dialects of
    Argus, nfdump, tshark and Wireshark accept names.
    """
    time_unit: Unit | Literal["days"] | None = None
    """The unit of times. By default the column header or the size of the numbers decides."""
    duration_unit: Unit | None = None
    """The unit of durations. The default is the column header's unit, or else seconds."""
    dates: Literal["day-first", "month-first"] | None = None
    """The order of day and month in dates such as 01/02/2024."""
    hours: Literal[12, 24] | None = None
    """The clock for times without AM or PM. The default is 24, or 12 for CICFlowMeter."""

    @field_validator("only", mode="before")
    @classmethod
    def _booleans_as_text(cls, only: object) -> object:
        """Turn a value that YAML read as a boolean back into the words that it may have been."""
        if not isinstance(only, dict):
            return only
        words = {True: ["true", "yes", "on"], False: ["false", "no", "off"]}
        return {
            column: [
                text
                for value in (given if isinstance(given, list) else [given])
                for text in (words[value] if isinstance(value, bool) else [value])
            ]
            for column, given in only.items()
        }


class ReadOptions(Description):
    """The options for reading captures, packet lists and flow records."""

    dialect: str | None = None
    """The tool that exported a table, or `plain` for none. By default the headers decide."""
    decimal: Literal["point", "comma"] | None = None
    """The decimal separator for ambiguous numbers such as 5.000. It applies only if no other number
    in the same column reveals the separator.
    """
    decapsulate: bool = False
    """Whether a tunnelled packet's flow is taken from its innermost IP header."""
    hosts: Literal["ip", "ethernet"] = "ip"
    """Whether IP addresses or Ethernet addresses identify the hosts in a capture."""
    rate_pps: float | None = Field(None, ge=0.001, le=1e9)
    """The packet rate of a ClassBench trace, which has no times. The default is 1,000."""

    def for_tables(self) -> list[str]:
        """Return the names of the options that were given and that apply only to tables."""
        names = (*Description.model_fields, "dialect", "decimal")
        return [name for name in names if getattr(self, name) not in (None, {})]
