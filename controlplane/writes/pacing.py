"""Measures one switch's latencies, and uses them to pace the requests to that switch.

The estimates tell when a rule will be in the table, so that a packet-out can be timed to arrive
just after it. If the RTT is underestimated, the packet only waits longer. If the RTT is
overestimated, the packet overtakes its rule. So the RTT is estimated as the recent minimum, and
write latency as the 75th percentile.
"""

import math
from collections import deque
from typing import Final

from controlplane.messages import MAX_UPDATES, Write
from controlplane.writes.cost import BATCH_S, WRITE_S, WriteCost

RTT_PERIODS: Final = 30
"""The RTT is the minimum over this many probe intervals."""
WRITE_SAMPLES: Final = 16
"""Write latency is the 75th percentile of this many writes."""
QUIET_S: Final = 10.0
"""After this long without a write, the samples of write latency are discarded."""
LOST_S: Final = 0.5
"""A probe counts as lost once it has taken this much longer than the slowest recent write.

If the RTT is longer than every recent write, the RTT is used instead.
"""
MIN_READ_ENTRIES: Final = 100
"""A read of fewer entries than this is not used to estimate the switch's time per entry."""

ENTRY_S: Final = 0.00002
"""BMv2's time for each entry that is read, which is the initial estimate."""
READ_SAMPLES: Final = 8

MAX_REQUESTS: Final = 64
MAX_UPDATES_IN_FLIGHT: Final = 4 * MAX_UPDATES
"""With more updates in flight, the last ones would time out before a slow switch applied them."""
WORK_ALLOWANCE: Final = 3
"""A request to a slow switch times out later, by this many times its expected work."""
GAP_S: Final = 0.002
"""The minimum time between two requests that are in flight together."""


class LatencyEstimator:
    """Estimates one switch's control-channel RTT, and how long its reads and writes take."""

    def __init__(self, configured_delay_s: float, ideal: bool = False) -> None:
        self.cost = WriteCost(instant=ideal)
        """The cost of a write, which is kept across connections."""
        self.configured_delay_s = configured_delay_s
        """The scenario's one-way control delay. The real delay may be longer."""
        self.forget()

    def forget(self) -> None:
        """Discard all samples, because a new connection may take another route."""
        self.rtt_s = 2 * self.configured_delay_s
        self._periods_s = deque([math.inf], RTT_PERIODS)
        """The minimum RTT of each probe interval."""
        self._writes_s = deque[float]([], WRITE_SAMPLES)
        self._probes_s = deque[float]([], RTT_PERIODS)
        """The sending times of the probes that have had no response."""
        self._entries_s = deque([ENTRY_S] * 3, 3)
        """The time per entry of the latest three reads."""
        self._recent_entries_s = deque[float]([], READ_SAMPLES)
        self.least_entry_s = 0.0
        """The least time per entry of the recent reads, which one delayed response cannot raise."""
        self.reading = False
        """Whether a read is in flight."""
        self._entries = 0
        self._read_queued_s = 0.0
        """How long the read in flight was expected to wait behind a slow switch's writes."""
        self._write_answered_s = self._read_answered_s = self._answered_read_sent_s = -math.inf
        self._written_s = -math.inf
        self._busy_until_s = self._read_until_s = -math.inf
        """A request that is sent before `_busy_until_s` queues in the switch behind earlier work.

        `_read_until_s` is the same time for the latest read alone.
        """

    def _sample_rtt(self, rtt_s: float) -> None:
        if rtt_s < self._periods_s[-1]:
            self._periods_s[-1] = rtt_s
            self.rtt_s = max(min(self._periods_s), 2 * self.configured_delay_s)

    def probe_sent(self, now_s: float) -> None:
        """Note a probe, start a new RTT interval, and discard the write samples if they are old."""
        self._probes_s.append(now_s)
        self._periods_s.append(math.inf)
        if now_s > self._written_s + QUIET_S:
            self._writes_s.clear()

    def probe_answered(self, now_s: float) -> None:
        """Sample the RTT. Probes carry no ids, but their responses come in order."""
        lost_before_s = now_s - max([min(self._periods_s), *self._writes_s]) - LOST_S
        while self._probes_s:
            if (sent_s := self._probes_s.popleft()) >= lost_before_s:
                self._sample_rtt(now_s - sent_s)
                return

    def read_sent(self, entries: int, now_s: float) -> None:
        """Note that the switch will be busy with a read, which delays the writes behind it."""
        self.reading = True
        self._entries = entries
        self._read_queued_s = self.busy_s(now_s) if self.cost.slow else 0.0
        _, median_s, _ = sorted(self._entries_s)
        work_s = entries * max(median_s, self.least_entry_s)
        self._read_until_s = now_s + self._read_queued_s + work_s
        self._busy_until_s = max(self._busy_until_s, self._read_until_s)

    def read_answered(self, sent_s: float, now_s: float) -> float:
        """Sample a read's duration, and return how long the switch itself took."""
        took_s = max(now_s - sent_s - self.rtt_s, 0.0)
        took_s = max(took_s - self._read_queued_s, min(took_s, self._entries * ENTRY_S))
        if self._entries >= MIN_READ_ENTRIES:
            self._entries_s.append(took_s / self._entries)
        self.read_ended(took_s)
        if self._read_until_s > now_s:
            self._busy_until_s = self._read_until_s = now_s
        self._read_answered_s = now_s
        self._answered_read_sent_s = sent_s
        return took_s

    def read_ended(self, took_s: float) -> None:
        """Note how long a read took the switch, or how long it went without a response."""
        self.reading = False
        if self._entries:
            self._recent_entries_s.append(max(took_s - 2 * WRITE_S, 0.0) / self._entries)
            self.least_entry_s = min(self._recent_entries_s)

    def busy_s(self, now_s: float) -> float:
        """Return how long a request that is sent now would wait in the switch for earlier work."""
        return self._busy_until_s - now_s if self._busy_until_s > now_s else 0.0

    def write_sent(self, updates: int, now_s: float) -> float:
        """Note a write, and return the switch's expected time for it and for the earlier work."""
        self._written_s = now_s
        self._busy_until_s = max(self._busy_until_s, now_s) + self.cost.work_s(updates)
        return self._busy_until_s - now_s

    def write_answered(self, flight: "_InFlight", updates: int, now_s: float) -> None:
        """Sample a write's latency, and what the write cost the switch."""
        took_s = now_s - flight.sent_s
        # The switch began the write on its arrival, or after the work that was ahead of it.
        began_s = max(flight.sent_s + self.rtt_s, self._write_answered_s)
        if self._answered_read_sent_s <= flight.sent_s:
            began_s = max(began_s, self._read_answered_s)
        if took_s > 0:  # The testbed's clock stands still while a switch is provisioned.
            queued = began_s == self._write_answered_s
            self.cost.sample(updates, max(now_s - began_s, 0.0), queued)
        self._write_answered_s = now_s
        self._sample_rtt(took_s)
        self._writes_s.append(max(took_s - flight.work_s, self.rtt_s))

    def caught_up(self, now_s: float) -> None:
        """Note that every write has been acknowledged, perhaps sooner than expected."""
        self._busy_until_s = min(self._busy_until_s, max(now_s, self._read_until_s))

    def applied_by_s(self, now_s: float) -> float:
        """Return the time by which the writes sent so far should be in the table.

        The estimate is the time at which the last response leaves the switch, which is a little
        after the writes are applied.
        """
        writes_s = sorted(self._writes_s) or [self.rtt_s + WRITE_S]
        write_s = writes_s[len(writes_s) * 3 // 4]
        return max(now_s, self._busy_until_s) + write_s - self.rtt_s / 2


class _InFlight:
    """When a request was sent, and how long the switch was expected to work on it."""

    def __init__(self, sent_s: float, work_s: float) -> None:
        self.sent_s = sent_s
        self.work_s = work_s


class WriteWindow:
    """The requests in flight to one switch, and when the next request may be sent.

    With a low RTT, one request is in flight at a time. A lone update is then sent at once, and
    batches grow under load. With a high RTT, enough evenly spaced requests are in flight to cover
    the RTT, so that no update waits for a round trip. If the switch falls behind, the window fills
    and batches grow again.

    A request cannot be overtaken once it has been sent. So a slow switch is given only enough work
    to stay busy, and the other updates wait in the controller, where urgent ones can go first.
    """

    def __init__(self, latency: LatencyEstimator, one_at_a_time: bool) -> None:
        self.writes: dict[int, Write] = {}
        """The requests in flight by id, oldest first."""
        self.opens_s = -math.inf
        """When the next request may be sent, or infinity if a response must come first."""
        self._latency = latency
        self._max_requests = 1 if one_at_a_time else MAX_REQUESTS
        self._flights: dict[int, _InFlight] = {}
        self._last_s = 0.0
        self._updates = 0

    def add(self, write: Write, now_s: float) -> None:
        self.writes[write.request] = write
        work_s = self._latency.write_sent(len(write.updates), now_s)
        self._flights[write.request] = _InFlight(now_s, work_s)
        self._last_s = now_s
        self._updates = self._updates + len(write.updates)
        self._update_opening()

    def remove(self, write: Write, answered: bool, now_s: float) -> None:
        del self.writes[write.request]
        flight = self._flights.pop(write.request)
        if answered:
            self._latency.write_answered(flight, len(write.updates), now_s)
        else:
            self._latency.cost.timed_out()
        if not self.writes:
            self._latency.caught_up(now_s)
        self._updates -= len(write.updates)
        self._update_opening()

    def sent_before(self, time_s: float) -> list[Write]:
        """Return the requests that were sent before `time_s`, allowing for a slow switch's work."""
        allowance = WORK_ALLOWANCE if self._latency.cost.slow else 0
        return [
            self.writes[request]
            for request, flight in self._flights.items()
            if flight.sent_s + allowance * flight.work_s < time_s
        ]

    def clear(self) -> None:
        self.writes.clear()
        self._flights = {}
        self._updates = 0
        self._update_opening()

    def _update_opening(self) -> None:
        """Recompute `opens_s`, the time at which the next request may be sent."""
        span_s = 2 * self._latency.rtt_s  # Twice the RTT, since a read may delay the switch.
        size = min(int(span_s / GAP_S), self._max_requests)
        if not self.writes:
            self.opens_s = -math.inf
        elif len(self.writes) >= size or self._has_enough_work():
            self.opens_s = math.inf
        else:
            self.opens_s = self._last_s + span_s / size
            if self._latency.cost.slow:
                self.opens_s = max(self.opens_s, self._last_s + self._latency.busy_s(self._last_s))

    def _has_enough_work(self) -> bool:
        cost = self._latency.cost
        if self._updates > MAX_UPDATES_IN_FLIGHT - MAX_UPDATES:
            return True
        if not cost.slow:
            return not cost.measured and self._updates >= cost.batch
        work_s = cost.update_s * self._updates + cost.request_s * len(self.writes)
        return work_s > self._latency.rtt_s + BATCH_S + cost.work_s(cost.batch)
