"""Collects a reader's packets a chunk at a time, so that a file is never whole in memory."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterator
from itertools import count
from typing import Any

import numpy as np

from controlplane.errors import InputError
from controlplane.flow import Flow
from flowbed.inputs.traces.artefacts import Artefacts, gap_warnings
from flowbed.inputs.traces.options import ReadOptions
from flowbed.inputs.traces.reading import Reading
from flowbed.inputs.traces.sampling import Sampler
from flowbed.inputs.traces.trace import KEY, Array, Packets, Trace

MAX_PACKETS = 200_000_000
TOO_MANY = f"more than the limit of {MAX_PACKETS:,} packets; --sample keeps a share of them"
UNREAD_SHARE = 0.05
_MAX_KINDS = 30


class NotTrafficError(InputError):
    """A file of another kind, as against traffic that is damaged."""


class TraceBuilder:
    def __init__(
        self,
        options: ReadOptions,
        samplers: Collection[Sampler] = (),
        progress: Callable[[str], None] | None = None,
    ) -> None:
        """With `samplers`, only the packets that any of them keeps are held."""
        self.options = options
        self.name = ""
        self.share = min(sum(sampler.fraction for sampler in samplers), 1) or 1.0
        """About how much of it is kept."""
        self._samplers = samplers
        self._progress = progress
        self._kept = 0
        self._first_s = math.inf
        self._last_s = -math.inf
        self.frames = self.packets = 0
        self.modelled = False
        self.paced = False
        """Whether its times come from `rate_pps`."""
        self.tunnelled: Counter[str] = Counter()
        self.artefacts = Artefacts()
        self.reading: Reading | None = None
        """That of its first table."""
        self.at_end: dict[str, Callable[[], None]] = {}
        """Readers that must see every piece before they add any packet."""
        self._names: list[str] = []
        self._pieces = 0
        self._nothing = ""
        self._warnings: list[tuple[str, str]] = []
        self._left_out: Counter[str] = Counter()
        self._unread: Counter[str] = Counter()
        self._parts: list[Packets] = []
        self._ids: defaultdict[bytes, int] = defaultdict(count().__next__)
        self._origin_s: float | None = None

    def begin_file(self, name: str) -> None:
        self._names.append(name)
        self.begin_piece(name)

    def begin_piece(self, name: str) -> None:
        """A file, or a member of an archive."""
        self.name = name
        self._pieces += 1
        self.artefacts.begin_file()

    def note_nothing(self, cause: str) -> None:
        """Of a piece that gives no packet, which is refused if no piece has a frame."""
        self.warn(cause)
        self._nothing = f"{self.name}: {cause}"

    def refuse_options_for_captures(self) -> None:
        if self.options.hosts == "ethernet":
            raise InputError(f"{self.name}: read.hosts=ethernet needs a capture, not a table")
        if self.options.decapsulate:
            self.warn("--decapsulate has no effect on a table; give the capture itself")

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
        columns = [seconds - (self._origin_s or 0) + fractions, length, tos, flags]
        if self._samplers and len(keys):
            self._first_s = float(np.fmin.reduce(columns[0], initial=self._first_s))
            self._last_s = float(np.fmax.reduce(columns[0], initial=self._last_s))
            kept = np.flatnonzero(np.logical_or.reduce([s.keeps(keys) for s in self._samplers]))
            keys, columns = keys[kept], [np.broadcast_to(c, keys.shape)[kept] for c in columns]
        self._kept += len(keys)
        if self._kept > MAX_PACKETS:
            raise InputError(f"{self.name}: {TOO_MANY}")
        flows = keys.view(f"V{KEY.itemsize}").tolist()
        ids = np.fromiter(map(self._ids.__getitem__, flows), np.int32, len(flows))
        self._parts.append(Packets.of(columns[0], ids, *columns[1:]))
        if self._progress:
            self._progress(f"reading {self.name}: {self.packets:,} packets, {self._kept:,} kept")

    def _fill_times(self) -> int:
        """Give packets without a time their neighbour's, and return how many there were."""
        previous_s = 0.0
        missing = 0
        for part in self._parts:
            if (gaps := np.isnan(part.time_s)).any():
                missing += int(gaps.sum())
                source = np.maximum.accumulate(np.where(gaps, 0, np.arange(1, part.size + 1)))
                first_s = previous_s or next(iter(part.time_s[~gaps]), 0.0)
                part.time_s[:] = np.concatenate([[first_s], part.time_s])[source]
            previous_s = part.time_s[-1] if part.size else previous_s
        return missing

    def _overall_warnings(self, packets: Packets) -> Iterator[str]:
        if self.options.rate_pps and not self.paced:
            yield "read.rate_pps is for a ClassBench trace, and this has times of its own"
        if self.reading is None and not self._nothing:
            yield from (
                f"read.{name} has no effect on a capture" for name in self.options.for_tables()
            )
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
        if not (self.modelled or self._samplers):
            yield from gap_warnings(packets.time_s)

    def _piece_warnings(self) -> list[str]:
        """Each once, however many pieces it is about."""
        about = defaultdict(list)
        for name, text in dict.fromkeys(self._warnings):
            about[text].append(name)
        whole = [name_of(self._names)]
        return [t if names == whole else f"{name_of(names)}: {t}" for t, names in about.items()]

    def finish(self, file_format: str) -> Trace:
        if self._nothing and not self.frames:
            cut = [f"; {text}" for _, text in self._warnings if "incomplete" in text]
            raise InputError(self._nothing + "".join(cut[:1]))
        for add_packets in self.at_end.values():
            add_packets()
        missing = self._fill_times()
        pieces = self._pieces > 1
        packets = Packets.merge(self._parts)
        flows = [Flow(key) for key in self._ids]
        self._parts = []
        span_s = self._last_s - self._first_s if self._first_s < math.inf else None
        if packets.size:
            packets.time_s[:] -= packets.time_s[0] if span_s is None else self._first_s
        if pieces:  # so that their order makes no difference
            order = np.argsort(np.unique(packets.flow, return_index=True)[1])
            packets.flow[:] = np.argsort(order)[packets.flow]
            flows = [flows[i] for i in order]
        warnings = self._piece_warnings() if pieces else [text for _, text in self._warnings]
        untimed = ""
        if missing and missing == packets.size:
            untimed = "its packets have no timestamps (pcapng simple packet blocks)"
        elif missing:
            warnings.append(f"{missing} packets have no timestamp, and take their neighbour's")
        elif packets.size > 100 and not (span_s or packets.time_s[-1]):
            untimed = "all its packets have the same timestamp"
        warnings += [untimed] if untimed else self._overall_warnings(packets)
        return Trace(
            name=name_of(self._names),
            format=file_format,
            frames=self.frames,
            packets=packets,
            flows=flows,
            untimed=untimed,
            left_out=dict(self._left_out.most_common()),
            unread=self._unread.total(),
            modelled=self.modelled,
            warnings=warnings,
            span_s=span_s,
            reading=self.reading,
        )


def name_of(pieces: list[str]) -> str:
    return min(pieces) + (f" and {len(pieces) - 1} more" if len(pieces) > 1 else "")
