"""The requests in flight to one switch, and when the next may go.

A near switch has one at a time, so a lone update goes at once and batches grow under load. A far
one has as many as cover the distance, evenly spaced, so that no update waits for a round trip. If
it falls behind, they fill the window, and batches grow again.
"""

import math
from typing import Final

from controlplane.messages import Write
from controlplane.writes.distance import Distance

MAX_CHANGES: Final = 500
"""In a request. With many more, gRPC cannot carry the errors, and all of them are lost."""
MAX_REQUESTS: Final = 64
MAX_CHANGES_IN_FLIGHT: Final = 4 * MAX_CHANGES
"""With more, a slow switch would answer the last of them after they had been given up."""
GAP_S: Final = 0.002
"""The least time between requests that are in flight together."""


class _Flight:
    def __init__(self, sent_s: float, work_s: float) -> None:
        self.sent_s = sent_s
        self.work_s = work_s


class Window:
    def __init__(self, distance: Distance, one_at_a_time: bool) -> None:
        self.writes: dict[int, Write] = {}
        """By request, from the oldest."""
        self.opens_s = -math.inf
        """When the next may go. Infinite, if it must wait for an answer."""
        self._distance = distance
        self._most = 1 if one_at_a_time else MAX_REQUESTS
        self._flights: dict[int, _Flight] = {}
        self._last_s = 0.0
        self._changes = 0

    def add(self, write: Write, now_s: float) -> None:
        self.writes[write.request] = write
        work_s = self._distance.write_sent(len(write.changes), now_s)
        self._flights[write.request] = _Flight(now_s, work_s)
        self._last_s = now_s
        self._changes = self._changes + len(write.changes)
        self._reckon()

    def remove(self, write: Write, answered: bool, now_s: float) -> None:
        del self.writes[write.request]
        flight = self._flights.pop(write.request)
        if answered:
            self._distance.write_answered(now_s - flight.sent_s, flight.work_s)
        if not self.writes:
            self._distance.caught_up(now_s)
        self._changes -= len(write.changes)
        self._reckon()

    def sent_before(self, time_s: float) -> list[Write]:
        return [w for request, w in self.writes.items() if self._flights[request].sent_s < time_s]

    def clear(self) -> None:
        self.writes = {}
        self._flights = {}
        self._changes = 0
        self._reckon()

    def _reckon(self) -> None:
        span_s = 2 * self._distance.round_trip_s  # so that a switch may be late, as in a read
        size = min(int(span_s / GAP_S), self._most)
        if not self.writes:
            self.opens_s = -math.inf
        elif len(self.writes) >= size or self._changes > MAX_CHANGES_IN_FLIGHT - MAX_CHANGES:
            self.opens_s = math.inf
        else:
            self.opens_s = self._last_s + span_s / size
