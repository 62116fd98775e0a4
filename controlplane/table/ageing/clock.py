"""Turns a switch's timestamps into the controller's time, although its clock may be set.

BMv2 stamps hits by the wall clock. Each answer bounds the offset between the two clocks, since the
switch read its own after the question was sent and before the answer came. When that rules out the
offset in use, the clock has been set, and a new epoch begins. A stamp that fits several epochs is
given the latest of its times, so a rule may then expire late, but never early.
"""

import math
from typing import Final, NamedTuple

from controlplane.table.ageing.base import CLOCK_ERROR_S

_EPOCHS: Final = 16
_PROMPT_S: Final = 0.9


class _Epoch(NamedTuple):
    offset_s: float
    from_s: float
    until_s: float


class SwitchClock:
    def __init__(self, first_asked_s: float) -> None:
        self._first_asked_s = first_asked_s
        self._offset_s = math.inf  # the controller's time, less the switch's: at most this
        self._from_s = self._confirmed_s = self._changed_s = -math.inf
        self._past: list[_Epoch] = []

    def heard(self, stamp_s: float, earliest_s: float, latest_s: float) -> None:
        """At some moment between those two, the switch's clock showed `stamp_s`."""
        least_s = earliest_s - stamp_s
        most_s = latest_s - stamp_s
        if self._offset_s == math.inf:
            self._offset_s = most_s
            if latest_s - self._first_asked_s >= _PROMPT_S:  # it may have been set meanwhile
                self._from_s = self._changed_s = earliest_s
        elif least_s - CLOCK_ERROR_S <= self._offset_s <= most_s + CLOCK_ERROR_S:
            self._offset_s = min(self._offset_s, most_s)
        else:
            self._past = [*self._past[-_EPOCHS:], _Epoch(self._offset_s, self._from_s, latest_s)]
            self._offset_s = most_s
            self._changed_s = latest_s
            self._from_s = min(self._confirmed_s, earliest_s)
        self._confirmed_s = earliest_s

    def time_s(self, stamp_s: float, now_s: float) -> float:
        """A stamp that fits no epoch is taken as now."""
        time_s = stamp_s + self._offset_s
        if self._changed_s <= time_s <= now_s:
            return time_s
        fits = [
            stamp_s + epoch.offset_s
            for epoch in (*self._past, _Epoch(self._offset_s, self._from_s, now_s))
            if epoch.from_s - CLOCK_ERROR_S <= stamp_s + epoch.offset_s <= epoch.until_s
        ]
        return max(fits, default=now_s)
