"""How traffic files are read, where they do not say so themselves."""

from typing import Literal

from pydantic import Field

from controlplane.settings import Options

Role = Literal[
    "time", "src", "dst", "protocol", "src_port", "dst_port", "length", "tos", "flags",
    "end", "duration", "packets", "packets_back", "bytes", "bytes_back",
]  # fmt: skip
Unit = Literal["s", "ms", "us", "ns"]


class ReadOptions(Options):
    decapsulate: bool = False
    """Take the flow of the innermost IP header of a tunnelled packet."""
    hosts: Literal["ip", "ethernet"] = "ip"
    """Which addresses of a capture tell its hosts apart."""
    time_unit: Unit | Literal["days"] | None = None
    """Of a column of times. The default is by its heading, or by their size."""
    duration_unit: Unit | None = None
    """Of a column of durations. The default is by its heading, or seconds."""
    dates: Literal["day-first", "month-first"] | None = None
    """For dates such as 01/02/2024."""
    hours: Literal[12, 24] | None = None
    """The clock of times without AM or PM. The default is 24, and 12 for CICFlowMeter."""
    rate_pps: float | None = Field(None, ge=0.001, le=1e9)
    """Packets a second of a ClassBench trace, which has no times. The default is 1,000."""
    columns: dict[Role, str] = {}
    """The heading of each column that is not recognised, as in `{src_port: Quellport}`."""
