"""Packets as columns of numbers, which is all that the testbed keeps of them."""

from collections import defaultdict
from dataclasses import dataclass, field
from itertools import count
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from controlplane.errors import InputError
from controlplane.flow import Flow

Array = NDArray[Any]

MAX_PACKETS = 200_000_000
KEY = np.dtype([("src", "V16"), ("dst", "V16"), ("protocol", "u1"), ("ports", ">u4")])
"""The bytes of a `Flow`."""


class Packets(NamedTuple):
    time_s: Array
    flow: Array
    """An index into a list of flows."""
    length: Array
    tos: Array
    tcp_flags: Array

    @classmethod
    def of(cls, time_s: Any, flow: Any, length: Any, tos: Any = 0, tcp_flags: Any = 0) -> "Packets":
        columns = time_s, flow, np.minimum(length, 65_535), tos, tcp_flags
        types = np.float64, np.int32, np.uint16, np.uint8, np.uint8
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
    not_ip: str = ""
    """What its other frames were, where that is known to be the trouble."""
    warnings: list[str] = field(default_factory=list)

    def __repr__(self) -> str:
        counts = f"{self.packets.size:,} packets in {len(self.flows):,} flows"
        return f"<Trace {self.name}: {counts}, over {self.duration_s:,.1f} s>"

    @property
    def duration_s(self) -> float:
        return float(self.packets.time_s[-1]) if self.packets.size else 0.0

    def check_usable(self) -> None:
        if not self.packets.size:
            cause = f": {self.not_ip}" if self.not_ip else ""
            raise InputError(
                f"{self.name}: none of its {self.frames} frames is an IP packet{cause}"
            )
        if self.untimed:
            raise InputError(f"{self.name}: {self.untimed}, so there is nothing to time rules by")


class TraceBuilder:
    """Collects a reader's packets a chunk at a time, so that the file is never whole in memory."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.frames = 0
        self.not_ip = ""
        self.warnings: list[str] = []
        self._parts: list[Packets] = []
        self._ids: defaultdict[bytes, int] = defaultdict(count().__next__)
        self._origin_s: float | None = None

    def add(
        self, seconds: Array, fractions: Array, keys: list[bytes], length: Any, tos: Any, flags: Any
    ) -> None:
        """Times come in two parts, since one float cannot hold a date to the nanosecond."""
        if self.frames > MAX_PACKETS:
            raise InputError(f"{self.name}: more than the limit of {MAX_PACKETS:,} frames")
        if self._origin_s is None and len(timed := seconds[~np.isnan(seconds)]):
            self._origin_s = float(np.median(timed) // 1)
        ids = np.fromiter(map(self._ids.__getitem__, keys), np.int32, len(keys))
        time_s = seconds - (self._origin_s or 0) + fractions
        self._parts.append(Packets.of(time_s, ids, length, tos, flags))

    def finish(self, file_format: str) -> Trace:
        previous_s, missing = 0.0, 0
        for part in self._parts:
            if (gaps := np.isnan(part.time_s)).any():
                missing += int(gaps.sum())
                source = np.maximum.accumulate(np.where(gaps, 0, np.arange(1, part.size + 1)))
                first_s = previous_s or next(iter(part.time_s[~gaps]), 0.0)
                part.time_s[:] = np.concatenate([[first_s], part.time_s])[source]
            previous_s = part.time_s[-1] if part.size else previous_s
        packets = Packets.merge(self._parts)
        self._parts = []
        if packets.size:
            packets.time_s[:] -= packets.time_s[0]
            if self.not_ip:
                self.warnings.append(f"an interface's frames are left out: {self.not_ip}")
        untimed = ""
        if missing and missing == packets.size:
            untimed = "its packets have no timestamps (pcapng simple packet blocks)"
            self.warnings.append(untimed)
        elif missing:
            self.warnings.append(f"{missing} packets have no timestamp, and take their neighbour's")
        elif packets.size > 100 and packets.time_s[-1] == 0:
            untimed = "all its packets have the same timestamp"
            self.warnings.append(untimed)
        flows = [Flow(key) for key in self._ids]
        return Trace(
            self.name, file_format, self.frames, packets, flows, untimed, self.not_ip, self.warnings
        )
