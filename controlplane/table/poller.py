"""Decides when a switch's tables are read, and how much of them.

A read holds up the switch's writes, and cannot be stopped once it has begun. So only one is ever
under way, a large table is read by its keys a slice at a time, and after each read the switch is
left alone for four times as long as that read took. Polling thus takes at most a fifth of a
switch's time, whatever its speed and the size of its tables. While rules are written faster than
slices are read, the rests are longer still.
"""

import math
from collections import deque
from typing import Final

from controlplane.context import Context
from controlplane.messages import Read, Slice, Stats, TableId
from controlplane.writes.pacing import LatencyEstimator
from controlplane.writes.writer import Writer

ANSWER_TIMEOUT_S: Final = 3.0
"""After this, and the channel's round trip, a read or a write is taken as lost."""
WHOLE_ENTRIES: Final = 5000
"""A table with more is read in slices."""
SLICE_ENTRIES: Final = 250
REST: Final = 4
BUSY_REST: Final = 19
AUDIT_INTERVAL_S: Final = 5.0
"""How often a poll reads the ternary table and the paths as well, if they are small."""
AUDITS_PER_S: Final = 500
"""Entries, if they are not."""

_AUDITED: Final = TableId.ACL, TableId.PATHS


class Poller:
    def __init__(
        self, switch: str, latency: LatencyEstimator, writer: Writer, context: Context
    ) -> None:
        self.written = 0
        """Changes sent to the switch since the last answer."""
        self._switch = switch
        self._latency = latency
        self._context = context
        self._writer = writer
        self._counters = context.counters
        # The ideal switch takes no time over a read, so that is never sliced.
        self._whole = math.inf if context.engine.last_hit else WHOLE_ENTRIES
        self._free_s = -math.inf  # when the next read may be sent
        self._slices: deque[Slice] = deque()
        self._finishing = False
        self._read: Read | None = None
        self._requests = 0
        self._sent_s = self.began_s = self._audited_s = self._answered_s = -math.inf

    @property
    def patience_s(self) -> float:
        return ANSWER_TIMEOUT_S + self._latency.rtt_s

    def rested(self, now_s: float) -> bool:
        return not (self._read or self._slices) and now_s >= self._free_s and now_s > self.began_s

    def abandon(self) -> None:
        self._read = None
        self._finishing = False
        self._slices.clear()
        self._writer.end_read()

    def poll(self, now_s: float, rest_s: float) -> None:
        """Begin a poll, if the last has ended, and began at least `rest_s` ago."""
        if self._read and now_s - self._sent_s > self.patience_s:
            self._counters.polls_failed += 1
            self.abandon()
            self._writer.retry_failed()  # failed writes must not wait for a read to succeed
        if self._read:
            return
        if self._slices or now_s < self._free_s or now_s < self.began_s + rest_s:
            self._writer.retry_failed()
            return
        held = self._writer.confirmed
        others = sum(len(held[table]) for table in _AUDITED)
        if all_tables := now_s - self._audited_s > max(AUDIT_INTERVAL_S, others / AUDITS_PER_S):
            self._audited_s = now_s
        self.began_s = now_s
        self._counters.polls += 1
        if max(len(held[TableId.FLOWS]), others * all_tables) <= self._whole:
            self._send(all_tables, None, now_s)
            return
        for table in (*(_AUDITED if all_tables else ()), TableId.FLOWS):
            keys = list(held[table])
            for start in range(0, len(keys), SLICE_ENTRIES):
                self._slices.append(Slice(table, keys[start : start + SLICE_ENTRIES]))
        self._read_on(now_s)

    def _read_on(self, now_s: float) -> None:
        if self._slices and not self._read:
            self._send(False, self._slices.popleft(), now_s)

    def _send(self, all_tables: bool, only: Slice | None, now_s: float) -> None:
        self._requests += 1
        self._read = Read(self._switch, self._requests, all_tables, only)
        self._sent_s = now_s
        self._writer.begin_read()
        held = self._writer.confirmed
        tables = (TableId.FLOWS, *_AUDITED) if all_tables else (TableId.FLOWS,)
        entries = len(only.keys) if only else sum(len(held[table]) for table in tables)
        self._latency.read_sent(entries, now_s)
        self._context.commands.append(self._read)

    def answered(self, event: Stats, now_s: float) -> tuple[Read, float] | None:
        """What was asked, and when the switch read it. None for an answer that is too late."""
        read = self._read
        if read is None or self._finishing or event.request != read.request:
            return None
        if now_s - self._sent_s > self.patience_s:  # the channel's fault: no cause for a rest
            return None
        took_s = self._latency.read_answered(self._sent_s, now_s)
        # Whether more is written than the slices would read, at their usual pace.
        busy = self.written * took_s * (REST + 1) > SLICE_ENTRIES * (now_s - self._answered_s)
        self._free_s = now_s + (BUSY_REST if read.only and busy else REST) * took_s
        read_s = min(self._sent_s + self._latency.configured_delay_s, now_s)
        self.written = 0
        self._answered_s = now_s
        self._sent_s = now_s
        self._finishing = True
        return read, read_s

    def finish(self, read: Read) -> bool:
        """End a read whose hits have been looked up. Returns whether it was still awaited."""
        if read is not self._read:
            return False
        self._read = None
        self._finishing = False
        if self._slices:
            self._context.schedule.at(self._free_s, self._read_on)
        return True

    @property
    def unfinished(self) -> bool:
        """Whether slices of the present poll are still to be read."""
        return bool(self._slices)
