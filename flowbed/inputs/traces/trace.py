"""Holds packets as arrays of numbers. The testbed keeps nothing else of a capture."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from controlplane.errors import InputError
from controlplane.flow import Flow
from flowbed.inputs.traces.reading import Reading

if TYPE_CHECKING:
    from pandas import DataFrame

Array: TypeAlias = NDArray[Any]

KEY = np.dtype([("src", "V16"), ("dst", "V16"), ("protocol", "u1"), ("ports", ">u4")])
"""The layout of a `Flow`'s bytes, as a NumPy structured type."""


def keys_of(flows: Iterable[bytes]) -> Array:
    """Return the flows as an array of type `KEY`."""
    return np.frombuffer(b"".join(flows), KEY)


def reversed_keys(keys: Array) -> Array:
    """Return the reverse flow of each key, with the addresses and the ports swapped."""
    reverse = keys.copy()
    reverse["src"] = keys["dst"]
    reverse["dst"] = keys["src"]
    reverse["ports"] = keys["ports"] << 16 | keys["ports"] >> 16
    return reverse


class Packets(NamedTuple):
    """A sequence of packets, as parallel arrays with one element for each packet."""

    time_s: Array
    flow: Array
    """Each packet's index into a list of flows."""
    length: Array
    tos: Array
    tcp_flags: Array

    @classmethod
    def of(cls, time_s: Any, flow: Any, length: Any, tos: Any = 0, tcp_flags: Any = 0) -> "Packets":
        """Build the arrays with their proper types. A scalar argument applies to every packet."""
        columns = time_s, flow, np.minimum(length, 1 << 24), tos, tcp_flags
        types = np.float64, np.int32, np.uint32, np.uint8, np.uint8
        shape = np.shape(time_s)
        return cls(
            *(np.broadcast_to(c, shape).astype(t) for c, t in zip(columns, types, strict=True))
        )

    @classmethod
    def merge(cls, parts: list["Packets"]) -> "Packets":
        """Join the parts in order of time. Packets with the same time keep their order."""
        if len(parts) == 1:
            packets = parts[0]
        else:
            packets = cls(*map(np.concatenate, zip(cls.of([], [], []), *parts, strict=True)))
        if (packets.time_s[1:] < packets.time_s[:-1]).any():
            return packets.take(np.argsort(packets.time_s, kind="stable"))
        return packets

    def take(self, which: Array | slice) -> "Packets":
        """Return the packets that an index array, a mask or a slice selects."""
        return Packets(*(column[which] for column in self))

    def between(self, start_s: float, end_s: float) -> "Packets":
        """Return the packets from `start_s` until just before `end_s`, timed from `start_s`."""
        kept = self.take(slice(*np.searchsorted(self.time_s, [start_s, end_s])))
        return kept._replace(time_s=kept.time_s - start_s)

    @property
    def size(self) -> int:
        return len(self.time_s)


@dataclass(repr=False, eq=False)
class Trace:
    """The IP packets of a capture or a table, in order of time, starting at time 0."""

    name: str
    format: str
    frames: int
    packets: Packets
    flows: list[Flow]
    untimed: str = ""
    """The reason why the timestamps are unusable, or an empty string if they are usable."""
    left_out: dict[str, int] = field(default_factory=dict)
    """The number of frames that gave no IP packet, by kind."""
    unread: int = 0
    """The number of left-out frames that were not understood, and so may have held IP."""
    modelled: bool = False
    """Whether the times between packets are modelled, because the trace is of flow records."""
    warnings: list[str] = field(default_factory=list)
    span_s: float | None = None
    """The duration, if the trace is a sample or a time range. The last packet may be earlier."""
    reading: Reading | None = None
    """How the table was read, if the trace comes from a table."""

    def __repr__(self) -> str:
        counts = f"{self.packets.size:,} packets in {len(self.flows):,} flows"
        return f"<Trace {self.name}: {counts}, over {self.duration_s:,.1f} s>"

    @property
    def duration_s(self) -> float:
        if self.span_s is not None:
            return self.span_s
        return float(self.packets.time_s[-1]) if self.packets.size else 0.0

    def between(self, start_s: float, end_s: float | None = None) -> "Trace":
        """Return the packets from `start_s` until just before `end_s`, timed from `start_s`.

        A time range that reaches the end of the trace includes the last packet.
        """
        whole_s = self.duration_s
        end_s = math.inf if end_s is None else end_s
        if not 0 <= start_s < end_s:
            raise InputError(
                f"{self.name}: from {start_s} s to {end_s} s is not a valid time range"
            )
        if start_s > whole_s:
            raise InputError(
                f"{self.name}: the trace ends at {whole_s:,.6g} s, before {start_s:,.6g} s"
            )
        packets = self.packets.between(start_s, end_s if end_s < whole_s else math.inf)
        kept, numbers = np.unique(packets.flow, return_inverse=True)
        end_s = min(end_s, whole_s)
        return replace(
            self,
            name=f"{self.name} from {start_s:.6g} to {end_s:.6g} s",
            frames=packets.size,
            packets=packets._replace(flow=numbers.astype(np.int32)),
            flows=[self.flows[flow] for flow in kept.tolist()],
            left_out={},
            unread=0,
            span_s=float(end_s - start_s),
        )

    def to_pandas(self) -> "DataFrame":
        """Return a DataFrame with a row for each packet. Its column `flow` indexes `flows`."""
        import pandas

        packets = self.packets
        fields = ("protocol", "src_port", "dst_port")
        ends = {
            end: pandas.Categorical([str(getattr(flow, end)) for flow in self.flows])
            for end in ("src", "dst")
        }
        rest = {name: np.array([getattr(f, name) for f in self.flows], int) for name in fields}
        of_flows = pandas.DataFrame(ends | rest).iloc[packets.flow].reset_index(drop=True)
        own = {name: getattr(packets, name).astype(int) for name in Packets._fields[1:]}
        of_flows.insert(0, "time_s", packets.time_s.copy())
        return of_flows.assign(**own)

    def check_usable(self) -> None:
        """Raise InputError if the trace has no IP packets or no usable timestamps."""
        if not self.packets.size and self.span_s is None:
            cause = f": they are {', '.join(list(self.left_out)[:3])}" if self.left_out else ""
            cause += "; capture on a wired or non-monitor interface" * ("Wi-Fi" in cause)
            raise InputError(
                f"{self.name}: none of its {self.frames} frames is an IP packet{cause}"
            )
        if self.untimed:
            raise InputError(f"{self.name}: {self.untimed}, so rule timeouts cannot be modelled")
