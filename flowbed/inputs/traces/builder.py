"""Collects a reader's packets a chunk at a time, so that a file is never whole in memory."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from itertools import count
from typing import Any

import numpy as np

from controlplane.errors import InputError
from controlplane.flow import Flow
from flowbed.inputs.traces.artefacts import Artefacts, gap_warnings
from flowbed.inputs.traces.options import ReadOptions
from flowbed.inputs.traces.trace import KEY, Array, Packets, Trace

MAX_PACKETS = 200_000_000
UNREAD_SHARE = 0.05
_MAX_KINDS = 30


class TraceBuilder:
    def __init__(self, options: ReadOptions) -> None:
        self.options, self.name = options, ""
        self.frames = self.packets = 0
        self.modelled = False
        self.tunnelled: Counter[str] = Counter()
        self.artefacts = Artefacts()
        self._names: list[str] = []
        self._warnings: list[tuple[str, str]] = []
        self._left_out: Counter[str] = Counter()
        self._unread: Counter[str] = Counter()
        self._parts: list[Packets] = []
        self._ids: defaultdict[bytes, int] = defaultdict(count().__next__)
        self._origin_s: float | None = None

    def begin_file(self, name: str) -> None:
        self.name = name
        self._names.append(name)
        self.artefacts.begin_file()

    def warn(self, text: str) -> None:
        self._warnings.append((self.name, text))

    def leave_out(self, kind: str, understood: bool = True, frames: int = 1) -> None:
        if kind not in self._left_out and len(self._left_out) >= _MAX_KINDS:
            kind = "other kinds"
        self._left_out[kind] += frames
        if not understood:
            self._unread[kind] += frames

    def add(
        self, seconds: Array, fractions: Array, keys: Array, length: Any, tos: Any, flags: Any
    ) -> None:
        """Times come in two parts, since one float cannot hold a date to the nanosecond."""
        if self._origin_s is None and len(timed := seconds[~np.isnan(seconds)]):
            self._origin_s = float(np.median(timed) // 1)
        self.packets += len(keys)
        if self.packets > MAX_PACKETS:
            raise InputError(f"{self.name}: more than the limit of {MAX_PACKETS:,} packets")
        flows = keys.view(f"V{KEY.itemsize}").tolist()
        ids = np.fromiter(map(self._ids.__getitem__, flows), np.int32, len(flows))
        time_s = seconds - (self._origin_s or 0) + fractions
        self._parts.append(Packets.of(time_s, ids, length, tos, flags))

    def _fill_times(self) -> int:
        """Give packets without a time their neighbour's, and return how many there were."""
        previous_s, missing = 0.0, 0
        for part in self._parts:
            if (gaps := np.isnan(part.time_s)).any():
                missing += int(gaps.sum())
                source = np.maximum.accumulate(np.where(gaps, 0, np.arange(1, part.size + 1)))
                first_s = previous_s or next(iter(part.time_s[~gaps]), 0.0)
                part.time_s[:] = np.concatenate([[first_s], part.time_s])[source]
            previous_s = part.time_s[-1] if part.size else previous_s
        return missing

    def _overall_warnings(self, packets: Packets) -> Iterator[str]:
        unread = self._unread
        whole_links = any(kind.startswith(("Wi-Fi", "link type")) for kind in unread)
        if packets.size and (whole_links or unread.total() > UNREAD_SHARE * self.frames):
            kinds = ", ".join(f"{kind} ({count:,})" for kind, count in unread.most_common(3))
            yield (
                f"{unread.total() / self.frames:.0%} of its frames could not be understood and are "
                f"left out, with any flows in them: {kinds}"
            )
        if self.tunnelled.total() > self.packets / 2:
            kinds = ", ".join(kind for kind, _ in (+self.tunnelled).most_common(3))
            yield (
                f"{self.tunnelled.total() / self.packets:.0%} of its packets are in tunnels "
                f"({kinds}), so its flows are the tunnels'; --decapsulate takes those inside"
            )
        yield from self.artefacts.warnings()
        if not self.modelled:
            yield from gap_warnings(packets.time_s)

    def finish(self, file_format: str) -> Trace:
        missing, pieces = self._fill_times(), len(self._names) > 1
        packets, flows = Packets.merge(self._parts), [Flow(key) for key in self._ids]
        self._parts = []
        if packets.size:
            packets.time_s[:] -= packets.time_s[0]
        if pieces:  # so that their order makes no difference
            order = np.argsort(np.unique(packets.flow, return_index=True)[1])
            packets.flow[:], flows = np.argsort(order)[packets.flow], [flows[i] for i in order]
        warnings = [f"{name}: {text}" if pieces else text for name, text in self._warnings]
        untimed = ""
        if missing and missing == packets.size:
            untimed = "its packets have no timestamps (pcapng simple packet blocks)"
        elif missing:
            warnings.append(f"{missing} packets have no timestamp, and take their neighbour's")
        elif packets.size > 100 and packets.time_s[-1] == 0:
            untimed = "all its packets have the same timestamp"
        warnings += [untimed] if untimed else self._overall_warnings(packets)
        return Trace(
            name_of(self._names), file_format, self.frames, packets, flows, untimed,
            dict(self._left_out.most_common()), self._unread.total(), self.modelled, warnings,
        )  # fmt: skip


def name_of(pieces: list[str]) -> str:
    return min(pieces) + (f" and {len(pieces) - 1} more" if len(pieces) > 1 else "")
