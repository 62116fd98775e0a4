"""The simulator's queue of what is yet to happen."""

import math
from collections.abc import Callable
from heapq import heappop, heappush
from typing import Any, TypeVar

T = TypeVar("T")


class EventQueue:
    def __init__(self) -> None:
        self.next_s = math.inf
        self.horizon_s = 0.0
        """Nothing happens before this, here or in the controller, so packets need not wait."""
        self.packets_in_flight = 0
        """Packets on a link or on their way up, which the end of a run waits for."""
        self._events: list[tuple[float, int, Callable[[Any, float], None], object]] = []
        self._serial = 0

    def at(self, time_s: float, action: Callable[[T, float], None], subject: T) -> None:
        """Call `action` with `subject` and the time."""
        self._serial += 1
        heappush(self._events, (time_s, self._serial, action, subject))
        if time_s < self.next_s:
            self.next_s = time_s
        if time_s < self.horizon_s:
            self.horizon_s = time_s

    def step(self) -> None:
        time_s, _, action, subject = heappop(self._events)
        if self._events:
            self.next_s, _, _, _ = self._events[0]
        else:
            self.next_s = math.inf
        action(subject, time_s)
