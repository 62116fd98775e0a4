"""Packets as columns of numbers, which is all that the testbed keeps of them."""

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
"""The bytes of a `Flow`."""


def keys_of(flows: Iterable[bytes]) -> Array:
    return np.frombuffer(b"".join(flows), KEY)


def reversed_keys(keys: Array) -> Array:
    back = keys.copy()
    back["src"] = keys["dst"]
    back["dst"] = keys["src"]
    back["ports"] = keys["ports"] << 16 | keys["ports"] >> 16
    return back


class Packets(NamedTuple):
    time_s: Array
    flow: Array
    """An index into a list of flows."""
    length: Array
    tos: Array
    tcp_flags: Array

    @classmethod
    def of(cls, time_s: Any, flow: Any, length: Any, tos: Any = 0, tcp_flags: Any = 0) -> "Packets":
        columns = time_s, flow, np.minimum(length, 1 << 24), tos, tcp_flags
        types = np.float64, np.int32, np.uint32, np.uint8, np.uint8
        shape = np.shape(time_s)
        return cls(
            *(np.broadcast_to(c, shape).astype(t) for c, t in zip(columns, types, strict=True))
        )

    @classmethod
    def merge(cls, parts: list["Packets"]) -> "Packets":
        """In order of time. Packets with the same time keep their order."""
        if len(parts) == 1:
            packets = parts[0]
        else:
            packets = cls(*map(np.concatenate, zip(cls.of([], [], []), *parts, strict=True)))
        if (packets.time_s[1:] < packets.time_s[:-1]).any():
            return packets.take(np.argsort(packets.time_s, kind="stable"))
        return packets

    def take(self, which: Array | slice) -> "Packets":
        return Packets(*(column[which] for column in self))

    def between(self, start_s: float, end_s: float) -> "Packets":
        """Timed from `start_s`."""
        kept = self.take(slice(*np.searchsorted(self.time_s, [start_s, end_s])))
        return kept._replace(time_s=kept.time_s - start_s)

    @property
    def size(self) -> int:
        return len(self.time_s)


@dataclass(repr=False, eq=False)
class Trace:
    """The IP packets of a capture, in order, from time 0."""

    name: str
    format: str
    frames: int
    packets: Packets
    flows: list[Flow]
    untimed: str = ""
    """Why its times mean nothing, if they do not."""
    left_out: dict[str, int] = field(default_factory=dict)
    """Its other frames, by kind."""
    unread: int = 0
    """Those of them that were not understood, and so may have held IP."""
    modelled: bool = False
    """Whether it comes from flow records, which do not have the times between packets."""
    warnings: list[str] = field(default_factory=list)
    span_s: float | None = None
    """If it is a sample or a stretch, its length, which its packets may not fill."""
    reading: Reading | None = None
    """If it is from a table."""

    def __repr__(self) -> str:
        counts = f"{self.packets.size:,} packets in {len(self.flows):,} flows"
        return f"<Trace {self.name}: {counts}, over {self.duration_s:,.1f} s>"

    @property
    def duration_s(self) -> float:
        if self.span_s is not None:
            return self.span_s
        return float(self.packets.time_s[-1]) if self.packets.size else 0.0

    def between(self, start_s: float, end_s: float | None = None) -> "Trace":
        """The packets from `start_s` until just before `end_s`, timed from `start_s`.

        A stretch that reaches the end has the last packet too.
        """
        whole_s = self.duration_s
        end_s = math.inf if end_s is None else end_s
        if not 0 <= start_s < end_s:
            raise InputError(f"{self.name}: from {start_s} s to {end_s} s is no stretch of time")
        if start_s > whole_s:
            raise InputError(f"{self.name}: it ends at {whole_s:,.6g} s, before {start_s:,.6g} s")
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
        """A row for each packet. `flow` is its place in `flows`."""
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
        if not self.packets.size and self.span_s is None:
            cause = f": they are {', '.join(list(self.left_out)[:3])}" if self.left_out else ""
            cause += "; capture on a wired or non-monitor interface" * ("Wi-Fi" in cause)
            raise InputError(
                f"{self.name}: none of its {self.frames} frames is an IP packet{cause}"
            )
        if self.untimed:
            raise InputError(f"{self.name}: {self.untimed}, so there is nothing to time rules by")
