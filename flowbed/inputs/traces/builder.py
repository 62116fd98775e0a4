"""Collects a reader's packets one chunk at a time, so that no file is held whole in memory."""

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
TOO_MANY = (
    f"more than the limit of {MAX_PACKETS:,} packets; use --sample to keep a fraction of them"
)
UNREAD_SHARE = 0.05
"""A capture gets a warning if more than this fraction of its frames is not understood."""
_MAX_KINDS = 30


class NotTrafficError(InputError):
    """The file is not traffic at all, as opposed to traffic that is damaged."""


class TraceBuilder:
    """Accumulates the packets, counts and warnings of all the pieces of one trace.

    A piece is a file or a member of a tar archive.
    """

    def __init__(
        self,
        options: ReadOptions,
        samplers: Collection[Sampler] = (),
        progress: Callable[[str], None] | None = None,
    ) -> None:
        """If `samplers` are given, only the packets that at least one of them keeps are stored."""
        self.options = options
        self.name = ""
        """The name of the piece that is being read, for messages."""
        self.share = min(sum(sampler.fraction for sampler in samplers), 1) or 1.0
        """The approximate fraction of the packets that sampling keeps."""
        self._samplers = samplers
        self._progress = progress
        self._kept = 0
        self._first_s = math.inf
        self._last_s = -math.inf
        self.frames = self.packets = 0
        self.modelled = False
        """Whether the times between packets are modelled, as they are for flow records."""
        self.paced = False
        """Whether the packets' times come from `read.rate_pps`."""
        self.tunnelled: Counter[str] = Counter()
        """The number of packets in each kind of tunnel that was not decapsulated."""
        self.artefacts = Artefacts()
        self.reading: Reading | None = None
        """How the trace's first table was read, if the trace has a table."""
        self.at_end: dict[str, Callable[[], None]] = {}
        """Callbacks that `finish` runs, for readers that add packets only after the last file."""
        self._names: list[str] = []
        self._pieces = 0
        self._empty_cause = ""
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
        """Start a file or a member of an archive."""
        self.name = name
        self._pieces += 1
        self.artefacts.begin_file()

    def note_empty_piece(self, cause: str) -> None:
        """Warn that the current file or archive member gives no packets.

        The warning becomes an error if the whole trace has no frames.
        """
        self.warn(cause)
        self._empty_cause = f"{self.name}: {cause}"

    def refuse_options_for_captures(self) -> None:
        """Refuse or warn of the options that apply only to captures. Table readers call this."""
        if self.options.hosts == "ethernet":
            raise InputError(f"{self.name}: read.hosts=ethernet needs a capture, not a table")
        if self.options.decapsulate:
            self.warn("--decapsulate has no effect on a table; give the capture itself")

    def warn(self, text: str) -> None:
        self._warnings.append((self.name, text))

    def leave_out(self, kind: str, understood: bool = True, frames: int = 1) -> None:
        """Count frames that are skipped. `understood` is false if they might have held IP."""
        if kind not in self._left_out and len(self._left_out) >= _MAX_KINDS:
            kind = "other kinds"
        self._left_out[kind] += frames
        if not understood:
            self._unread[kind] += frames

    def add(
        self, seconds: Array, fractions: Array, keys: Array, length: Any, tos: Any, flags: Any
    ) -> None:
        """Add a chunk of packets.

        Each time is given as whole seconds and a fraction, because one float cannot hold a date to
        the nanosecond.
        """
        if self._origin_s is None and len(timed := seconds[~np.isnan(seconds)]):
            self._origin_s = float(np.median(timed) // 1)
        self.packets += len(keys)
        columns = [seconds - (self._origin_s or 0) + fractions, length, tos, flags]
        if self._samplers and len(keys):
            self._first_s = float(np.fmin.reduce(columns[0], initial=self._first_s))
            self._last_s = float(np.fmax.reduce(columns[0], initial=self._last_s))
            kept = np.flatnonzero(np.logical_or.reduce([s.keeps(keys) for s in self._samplers]))
            columns = [np.broadcast_to(column, keys.shape)[kept] for column in columns]
            keys = keys[kept]
        self._kept += len(keys)
        if self._kept > MAX_PACKETS:
            raise InputError(f"{self.name}: {TOO_MANY}")
        flows = keys.view(f"V{KEY.itemsize}").tolist()
        ids = np.fromiter(map(self._ids.__getitem__, flows), np.int32, len(flows))
        self._parts.append(Packets.of(columns[0], ids, *columns[1:]))
        if self._progress:
            self._progress(f"reading {self.name}: {self.packets:,} packets, {self._kept:,} kept")

    def _fill_times(self) -> int:
        """Give each packet without a time its neighbour's time, and return how many there were."""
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
        """Yield the warnings that concern the whole trace, and not just one file."""
        if self.options.rate_pps and not self.paced:
            yield (
                "read.rate_pps applies only to a ClassBench trace, and this file has times of "
                "its own"
            )
        if self.reading is None and not self._empty_cause:
            yield from (
                f"read.{name} has no effect on a capture" for name in self.options.for_tables()
            )
        unread = self._unread
        whole_links = any(kind.startswith(("Wi-Fi", "link type")) for kind in unread)
        if packets.size and (whole_links or unread.total() > UNREAD_SHARE * self.frames):
            kinds = ", ".join(f"{kind} ({count:,})" for kind, count in unread.most_common(3))
            yield (
                f"{unread.total() / self.frames:.0%} of the frames could not be understood and are "
                f"left out, with any flows in them: {kinds}"
            )
        if self.tunnelled.total() > self.packets / 2:
            kinds = ", ".join(kind for kind, _ in (+self.tunnelled).most_common(3))
            yield (
                f"{self.tunnelled.total() / self.packets:.0%} of the packets are in tunnels "
                f"({kinds}), so each tunnel counts as one flow; give --decapsulate to use the "
                "flows inside"
            )
        yield from self.artefacts.warnings()
        if not (self.modelled or self._samplers):
            yield from gap_warnings(packets.time_s)

    def _piece_warnings(self) -> list[str]:
        """Return each distinct warning once, with the names of the files that it concerns."""
        about = defaultdict(list)
        for name, text in dict.fromkeys(self._warnings):
            about[text].append(name)
        whole = [name_of(self._names)]
        return [t if names == whole else f"{name_of(names)}: {t}" for t, names in about.items()]

    def finish(self, file_format: str) -> Trace:
        """Sort the packets by time, shift them to start at 0, and return the trace."""
        if self._empty_cause and not self.frames:
            cut = [f"; {text}" for _, text in self._warnings if "incomplete" in text]
            raise InputError(self._empty_cause + "".join(cut[:1]))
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
        # Number the flows by first packet, so that the order of the files makes no difference.
        if pieces:
            order = np.argsort(np.unique(packets.flow, return_index=True)[1])
            packets.flow[:] = np.argsort(order)[packets.flow]
            flows = [flows[i] for i in order]
        warnings = self._piece_warnings() if pieces else [text for _, text in self._warnings]
        untimed = ""
        if missing and missing == packets.size:
            untimed = "the packets have no timestamps (pcapng simple packet blocks)"
        elif missing:
            warnings.append(f"{missing} packets have no timestamp, and are given their neighbour's")
        elif packets.size > 100 and not (span_s or packets.time_s[-1]):
            untimed = "all the packets have the same timestamp"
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
    """Return one name for several files, such as `a.pcap and 2 more`."""
    return min(pieces) + (f" and {len(pieces) - 1} more" if len(pieces) > 1 else "")
