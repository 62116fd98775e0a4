"""How far away one switch is, and how long it takes over a write, as measured.

A guess that is too near only makes a packet wait longer, and one that is too far lets it overtake
its rule. So the round trip is the least that has lately been seen, and a write's is a high one.
"""

import math
from collections import deque
from typing import Final

PERIODS: Final = 30
"""The round trip is remembered for this many probes."""
WRITES: Final = 16
"""A write's time is the upper quartile of this many."""
MARGIN_S: Final = 0.0015


class Distance:
    def __init__(self, stated_s: float) -> None:
        self.stated_s = stated_s
        """The scenario's control delay, one way. The real one may be longer."""
        self.forget()

    def forget(self) -> None:
        """For a new connection, which may take another way."""
        self.round_trip_s = 2 * self.stated_s
        self._periods_s = deque([math.inf], PERIODS)  # the least round trip of each
        self._writes_s = deque[float]([], WRITES)
        self._probes, self._probed_s = 0, 0.0
        self._read_s, self._read_until_s = 0.0, -math.inf

    def _saw(self, round_trip_s: float) -> None:
        if round_trip_s < self._periods_s[-1]:
            self._periods_s[-1] = round_trip_s
            self.round_trip_s = max(min(self._periods_s), 2 * self.stated_s)

    def probe_sent(self, now_s: float) -> None:
        self._probes, self._probed_s = self._probes + 1, now_s
        self._periods_s.append(math.inf)

    def probe_answered(self, now_s: float) -> None:
        if self._probes == 1:  # otherwise it is not known which one this answers
            self._saw(now_s - self._probed_s)
        self._probes = 0

    def read_sent(self, now_s: float) -> None:
        """A read holds up the writes behind it, for about as long as the last one did."""
        self._read_until_s = now_s + self._read_s

    def read_answered(self, sent_s: float, now_s: float) -> float:
        """Returns how long the switch took over it."""
        self._read_s = max(now_s - sent_s - self.round_trip_s, 0.0)
        self._read_until_s = sent_s + self._read_s
        return self._read_s

    def write_answered(self, sent_s: float, now_s: float) -> None:
        self._saw(now_s - sent_s)
        if not self._read_until_s - self._read_s <= sent_s < self._read_until_s:
            self._writes_s.append(now_s - sent_s)

    def lands_s(self, sent_s: float) -> float:
        """By when a write that is sent then should be in the table. Infinite, if unknown."""
        if not self._writes_s:
            return math.inf
        write_s = sorted(self._writes_s)[len(self._writes_s) * 3 // 4]
        return max(sent_s, self._read_until_s) + write_s - self.round_trip_s / 2 + MARGIN_S
