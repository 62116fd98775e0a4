"""How traffic files are read, where they do not say so themselves."""

from typing import Literal

from pydantic import Field

from controlplane.settings import Options

Role = Literal[
    "time", "src", "dst", "protocol", "src_port", "dst_port", "length", "tos", "flags",
    # of flow records
    "end", "duration", "packets", "packets_back", "packets_both", "bytes", "bytes_back",
    "bytes_both", "rate", "direction", "state", "fins", "resets", "status",
    "observer", "rule", "sampling_rate", "now", "uptime",
    # tshark's, for tunnels and IPv6 extension headers
    "info", "layers", "src6", "dst6", "protocol6", "udp_src_port", "udp_dst_port",
    "after_0", "after_43", "after_44", "after_51", "after_60",
]  # fmt: skip
Unit = Literal["s", "ms", "us", "ns"]
Rows = Literal["packets", "records", "totals", "periods"]
Texts = str | list[str]


def texts_of(given: Texts) -> list[str]:
    return [given] if isinstance(given, str) else given


class Description(Options):
    """What a table means. A shipped dialect and a user say it in the same terms."""

    columns: dict[Role, Texts] = {}
    """For each role: a heading, a dotted path, a number from 1, or a list of such."""
    rows: Rows | None = None
    """What a row is. The default is `records` if a column counts packets, or else `packets`."""
    only: dict[str, Texts] = {}
    """The rows that count: for a column, the values that it may have."""
    under: str | None = None
    """In JSON, the key whose lists hold the rows, at any depth."""
    bytes: Literal["frame", "ip", "payload"] | None = None
    """What lengths count. The default is `frame` for packets, and `ip` for records."""
    names: bool | None = None
    """Whether a host's name may stand for its address."""
    time_unit: Unit | Literal["days"] | None = None
    """Of a column of times. The default is by its heading, or by their size."""
    duration_unit: Unit | None = None
    """Of a column of durations. The default is by its heading, or seconds."""
    dates: Literal["day-first", "month-first"] | None = None
    """For dates such as 01/02/2024."""
    hours: Literal[12, 24] | None = None
    """The clock of times without AM or PM. The default is 24, and 12 for CICFlowMeter."""


class ReadOptions(Description):
    dialect: str | None = None
    """Whose export a table is, or `plain` for nobody's. The default is by its headings."""
    decimal: Literal["point", "comma"] | None = None
    """The decimal separator in numbers such as 5.000, where their column does not show it."""
    decapsulate: bool = False
    """Take the flow of the innermost IP header of a tunnelled packet."""
    hosts: Literal["ip", "ethernet"] = "ip"
    """Which addresses of a capture tell its hosts apart."""
    rate_pps: float | None = Field(None, ge=0.001, le=1e9)
    """Packets a second of a ClassBench trace, which has no times. The default is 1,000."""

    def for_tables(self) -> list[str]:
        """The names of those that were given, and that only a table has a use for."""
        names = (*Description.model_fields, "dialect", "decimal")
        return [name for name in names if getattr(self, name) not in (None, {})]
