"""The simulator's queue of future events."""

import math
from collections.abc import Callable
from heapq import heappop, heappush
from typing import Any, TypeVar

T = TypeVar("T")


class EventQueue:
    """Runs callbacks in time order, and in the order of scheduling when their times are equal."""

    def __init__(self) -> None:
        self.next_s = math.inf
        """The time of the earliest event, or infinity if the queue is empty."""
        self.horizon_s = 0.0
        """No event or controller deadline is due before this time, so the replay can send packets
        before this time without calling `VirtualClock.run_until`.
        """
        self.packets_in_flight = 0
        """The number of packets on a link or on their way to the controller. The end of a run waits
        for them.
        """
        self._events: list[tuple[float, int, Callable[[Any, float], None], object]] = []
        self._serial = 0

    def at(self, time_s: float, action: Callable[[T, float], None], subject: T) -> None:
        """Schedule the call `action(subject, time_s)`."""
        self._serial += 1
        heappush(self._events, (time_s, self._serial, action, subject))
        if time_s < self.next_s:
            self.next_s = time_s
        if time_s < self.horizon_s:
            self.horizon_s = time_s

    def step(self) -> None:
        """Run the earliest event."""
        time_s, _, action, subject = heappop(self._events)
        if self._events:
            self.next_s, _, _, _ = self._events[0]
        else:
            self.next_s = math.inf
        action(subject, time_s)
