"""What the core has put off until later."""

import math
from collections.abc import Callable
from heapq import heappop, heappush

Then = Callable[[float], None]
"""Called with the time."""


class Schedule:
    def __init__(self) -> None:
        self.next_s = math.inf
        self._actions: list[tuple[float, int, Then]] = []
        self._serial = 0

    def at(self, time_s: float, action: Then) -> None:
        """Call `action` with the time, once that has come."""
        self._serial += 1
        heappush(self._actions, (time_s, self._serial, action))
        self.next_s = min(self.next_s, time_s)

    def run(self, now_s: float) -> None:
        while self.next_s <= now_s:
            _, _, action = heappop(self._actions)
            self.next_s = math.inf
            if self._actions:
                self.next_s, _, _ = self._actions[0]
            action(now_s)
