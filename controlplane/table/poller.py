"""Decides when a switch's tables are read, and how much of them at a time.

A read holds up the switch's writes, and cannot be stopped once it has begun. So only one read is in
flight, and a large table is read in slices, each of which asks for a short list of keys. After each
read, the poller backs off for four times as long as the read took. Polling therefore uses at most
20% of the switch's time, whatever the switch's speed and the size of its tables. Reading in slices
uses at most 5% while the write rate exceeds the read rate.
"""

import math
from collections import deque
from typing import Final

from controlplane.context import Context
from controlplane.messages import Read, Slice, Stats, TableId
from controlplane.writes.pacing import LatencyEstimator
from controlplane.writes.writer import Writer

ANSWER_TIMEOUT_S: Final = 3.0
"""A read or a write counts as lost after this time plus the control channel's RTT."""
WHOLE_ENTRIES: Final = 5000
"""A table with more entries than this is read in slices."""
WHOLE_S: Final = 0.25
"""So is a table whose read would take longer than this."""
SLICE_ENTRIES: Final = 250
SLICE_S: Final = 0.025
"""A slice has fewer than `SLICE_ENTRIES` entries if it would otherwise take longer than this."""
BACKOFF: Final = 4
"""The pause after a read, as a multiple of the time that the read took."""
BUSY_BACKOFF: Final = 19
"""Replaces `BACKOFF` after a slice, while rules are written faster than slices are read."""
ALL_TABLES_INTERVAL_S: Final = 5.0
"""How often a poll reads `acl` and `paths` too, if those tables are small."""
OTHER_ENTRIES_PER_S: Final = 500
"""Larger `acl` and `paths` tables are read less often, at this average rate."""

_OTHER_TABLES: Final = TableId.ACL, TableId.PATHS


class Poller:
    """Sends one switch's reads. A poll is one read, or one series of slices."""

    def __init__(
        self, switch: str, latency: LatencyEstimator, writer: Writer, context: Context
    ) -> None:
        self.written = 0
        """The number of updates sent to the switch since the last read's response."""
        self._switch = switch
        self._latency = latency
        self._context = context
        self._writer = writer
        self._counters = context.counters
        # The ideal switch reads in no time, so its tables are never read in slices.
        self._whole = math.inf if context.engine.last_hit else WHOLE_ENTRIES
        self._free_s = -math.inf
        """The end of the back-off, when the next read may be sent."""
        self._slices: deque[Slice] = deque()
        self._finishing = False
        """Whether a read has had its response, and the times of its hits are being looked up."""
        self._read: Read | None = None
        self._requests = 0
        self._sent_s = self.began_s = self._all_tables_s = self._answered_s = -math.inf

    @property
    def timeout_s(self) -> float:
        """How long to wait for the response to a read or a write."""
        return ANSWER_TIMEOUT_S + self._latency.rtt_s

    def may_poll(self, now_s: float) -> bool:
        """Return whether the last poll and its back-off have ended."""
        return not (self._read or self._slices) and now_s >= self._free_s and now_s > self.began_s

    def abandon(self) -> None:
        """Give up on the current poll."""
        self._read = None
        self._finishing = False
        self._slices.clear()
        self._writer.end_read()

    def poll(self, now_s: float, interval_s: float) -> None:
        """Begin a poll, if the previous poll is over and started at least `interval_s` ago.

        If the poll is put off, failed writes are retried now, so that they never wait for a read.
        """
        if self._read and now_s - self._sent_s > self.timeout_s:
            self._counters.polls_failed += 1
            if not self._finishing:
                self._latency.read_ended(now_s - self._sent_s)
            self.abandon()
            self._writer.retry_failed()
        if self._read:
            return
        if self._slices or now_s < self._free_s or now_s < self.began_s + interval_s:
            self._writer.retry_failed()
            return
        confirmed = self._writer.confirmed
        others = sum(len(confirmed[table]) for table in _OTHER_TABLES)
        if all_tables := now_s - self._all_tables_s > max(
            ALL_TABLES_INTERVAL_S, others / OTHER_ENTRIES_PER_S
        ):
            self._all_tables_s = now_s
        self.began_s = now_s
        self._counters.polls += 1
        entries = max(len(confirmed[TableId.FLOWS]), others * all_tables)
        if entries <= self._whole and entries * self._latency.least_entry_s <= WHOLE_S:
            self._send(all_tables, None, now_s)
            return
        size = self._slice_entries()
        for table in (*(_OTHER_TABLES if all_tables else ()), TableId.FLOWS):
            keys = list(confirmed[table])
            for start in range(0, len(keys), size):
                self._slices.append(Slice(table, keys[start : start + size]))
        self._read_next_slice(now_s)

    def _slice_entries(self) -> int:
        entry_s = self._latency.least_entry_s
        return SLICE_ENTRIES if SLICE_ENTRIES * entry_s <= SLICE_S else int(SLICE_S / entry_s) or 1

    def _read_next_slice(self, now_s: float) -> None:
        if self._slices and not self._read:
            self._send(False, self._slices.popleft(), now_s)

    def _send(self, all_tables: bool, only: Slice | None, now_s: float) -> None:
        self._requests += 1
        self._read = Read(self._switch, self._requests, all_tables, only)
        self._sent_s = now_s
        self._writer.begin_read()
        confirmed = self._writer.confirmed
        tables = (TableId.FLOWS, *_OTHER_TABLES) if all_tables else (TableId.FLOWS,)
        entries = len(only.keys) if only else sum(len(confirmed[table]) for table in tables)
        self._latency.read_sent(entries, now_s)
        self._context.commands.append(self._read)

    def answered(self, event: Stats, now_s: float) -> tuple[Read, float] | None:
        """Return the request that `event` answers, and when the switch carried out the read.

        Return None if the response is too late or is a duplicate.
        """
        read = self._read
        if read is None or self._finishing or event.request != read.request:
            return None
        if now_s - self._sent_s > self.timeout_s:  # A slow channel needs no back-off.
            return None
        took_s = self._latency.read_answered(self._sent_s, now_s)
        # The switch is busy if more entries are written than slices at the usual pace would read.
        size = self._slice_entries()
        busy = self.written * took_s * (BACKOFF + 1) > size * (now_s - self._answered_s)
        self._free_s = now_s + BACKOFF * took_s
        if read.only and busy:  # A slice that takes far longer than planned has met a stall.
            self._free_s = max(self._free_s, now_s + BUSY_BACKOFF * min(took_s, 4 * SLICE_S))
        read_s = min(self._sent_s + self._latency.configured_delay_s, now_s)
        self.written = 0
        self._answered_s = now_s
        self._sent_s = now_s
        self._finishing = True
        return read, read_s

    def finish(self, read: Read) -> bool:
        """End a read once its hits' times are known. Return False if the read was abandoned."""
        if read is not self._read:
            return False
        self._read = None
        self._finishing = False
        if self._slices:
            self._context.schedule.at(self._free_s, self._read_next_slice)
        return True

    @property
    def unfinished(self) -> bool:
        """Whether some slices of the current poll are still to be read."""
        return bool(self._slices)
