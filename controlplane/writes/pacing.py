"""Pacing of writes."""

import math
from collections import deque
from typing import Final

from controlplane.messages import MAX_UPDATES, Write

PERIODS: Final = 30
"""The round trip is remembered for this many probes."""
WRITES: Final = 16
"""A write's time is the upper quartile of this many."""
QUIET_S: Final = 10.0
"""After this long without a write, those say nothing of the next."""
LOST_S: Final = 0.5
"""A probe that has taken this much longer than the round trip and any write is taken as lost."""
ENTRIES: Final = 100
"""The least that a read must have for its time to tell."""

# As on BMv2, until they are measured. What changes take beyond this shows in a write's time.
WRITE_S: Final = 0.001
CHANGE_S: Final = 0.00003
ENTRY_S: Final = 0.00002

MAX_REQUESTS: Final = 64
MAX_UPDATES_IN_FLIGHT: Final = 4 * MAX_UPDATES
"""With more, a slow switch would answer the last of them after they had been given up."""
GAP_S: Final = 0.002
"""The least time between requests that are in flight together."""


class LatencyEstimator:
    def __init__(self, configured_delay_s: float) -> None:
        self.configured_delay_s = configured_delay_s
        """The scenario's control delay, one way. The real one may be longer."""
        self.forget()

    def forget(self) -> None:
        """For a new connection, which may take another way."""
        self.rtt_s = 2 * self.configured_delay_s
        self._periods_s = deque([math.inf], PERIODS)  # the least round trip of each
        self._writes_s = deque[float]([], WRITES)
        self._probes_s = deque[float]([], PERIODS)  # when the unanswered ones were sent
        self._entries_s = deque([ENTRY_S] * 3, 3)  # what an entry took, in the latest reads
        self._entries = 0
        self._written_s = -math.inf
        self._busy_until_s = self._read_until_s = -math.inf  # by the time of sending

    def _saw(self, rtt_s: float) -> None:
        if rtt_s < self._periods_s[-1]:
            self._periods_s[-1] = rtt_s
            self.rtt_s = max(min(self._periods_s), 2 * self.configured_delay_s)

    def probe_sent(self, now_s: float) -> None:
        self._probes_s.append(now_s)
        self._periods_s.append(math.inf)
        if now_s > self._written_s + QUIET_S:
            self._writes_s.clear()

    def probe_answered(self, now_s: float) -> None:
        """Probes have no numbers, but are answered in order."""
        lost_before_s = now_s - max([min(self._periods_s), *self._writes_s]) - LOST_S
        while self._probes_s:
            if (sent_s := self._probes_s.popleft()) >= lost_before_s:
                self._saw(now_s - sent_s)
                return

    def read_sent(self, entries: int, now_s: float) -> None:
        """A read holds up the writes behind it."""
        _, median_s, _ = sorted(self._entries_s)
        self._entries = entries
        self._read_until_s = now_s + entries * median_s
        self._busy_until_s = max(self._busy_until_s, self._read_until_s)

    def read_answered(self, sent_s: float, now_s: float) -> float:
        """Returns how long the switch took over it."""
        took_s = max(now_s - sent_s - self.rtt_s, 0.0)
        if self._entries >= ENTRIES:
            self._entries_s.append(took_s / self._entries)
        if self._read_until_s > now_s:
            self._busy_until_s = self._read_until_s = now_s
        return took_s

    def write_sent(self, changes: int, now_s: float) -> float:
        """Returns how long its changes, and the work ahead of them, are expected to take."""
        self._written_s = now_s
        self._busy_until_s = max(self._busy_until_s, now_s) + CHANGE_S * changes
        return self._busy_until_s - now_s

    def write_answered(self, took_s: float, work_s: float) -> None:
        self._saw(took_s)
        self._writes_s.append(max(took_s - work_s, self.rtt_s))

    def caught_up(self, now_s: float) -> None:
        """For when every write has been answered, perhaps sooner than expected."""
        self._busy_until_s = min(self._busy_until_s, max(now_s, self._read_until_s))

    def applied_by_s(self, now_s: float) -> float:
        """By when the writes sent so far should be in the table.

        That is when their answer is expected to leave, which is a little later than they land.
        """
        writes_s = sorted(self._writes_s) or [self.rtt_s + WRITE_S]
        write_s = writes_s[len(writes_s) * 3 // 4]
        return max(now_s, self._busy_until_s) + write_s - self.rtt_s / 2


class _Flight:
    def __init__(self, sent_s: float, work_s: float) -> None:
        self.sent_s = sent_s
        self.work_s = work_s


class WriteWindow:
    def __init__(self, latency: LatencyEstimator, one_at_a_time: bool) -> None:
        self.writes: dict[int, Write] = {}
        """By request, from the oldest."""
        self.opens_s = -math.inf
        """When the next may go. Infinite, if it must wait for an answer."""
        self._latency = latency
        self._most = 1 if one_at_a_time else MAX_REQUESTS
        self._flights: dict[int, _Flight] = {}
        self._last_s = 0.0
        self._changes = 0

    def add(self, write: Write, now_s: float) -> None:
        self.writes[write.request] = write
        work_s = self._latency.write_sent(len(write.updates), now_s)
        self._flights[write.request] = _Flight(now_s, work_s)
        self._last_s = now_s
        self._changes = self._changes + len(write.updates)
        self._reckon()

    def remove(self, write: Write, answered: bool, now_s: float) -> None:
        del self.writes[write.request]
        flight = self._flights.pop(write.request)
        if answered:
            self._latency.write_answered(now_s - flight.sent_s, flight.work_s)
        if not self.writes:
            self._latency.caught_up(now_s)
        self._changes -= len(write.updates)
        self._reckon()

    def sent_before(self, time_s: float) -> list[Write]:
        return [w for request, w in self.writes.items() if self._flights[request].sent_s < time_s]

    def clear(self) -> None:
        self.writes.clear()
        self._flights = {}
        self._changes = 0
        self._reckon()

    def _reckon(self) -> None:
        span_s = 2 * self._latency.rtt_s  # so that a switch may be late, as in a read
        size = min(int(span_s / GAP_S), self._most)
        if not self.writes:
            self.opens_s = -math.inf
        elif len(self.writes) >= size or self._changes > MAX_UPDATES_IN_FLIGHT - MAX_UPDATES:
            self.opens_s = math.inf
        else:
            self.opens_s = self._last_s + span_s / size
