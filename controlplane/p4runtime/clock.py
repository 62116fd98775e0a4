"""Clocks for live runs: the controller's time, and the conversion of a switch's timestamps."""

import asyncio
import math
import time
from bisect import bisect_right
from typing import Final

_OFFSET_WINDOW_S: Final = 5.0
_SET_BACK_S: Final = 0.1
"""If a timestamp goes backwards by more than this, the switch's clock was set back."""


class ControllerClock:
    """The time that the core sees, which a testbed can slow down and stop.

    The clock reads 0 until it is started. Each of its seconds then takes `slow` real seconds.
    """

    def __init__(self, slow: float = 1.0) -> None:
        self.slow = slow
        self.running = False
        self._starts: list[float] = []
        """The monotonic time of each start."""
        self._values_s = [0.0]
        """This clock's reading at each start. The last item is the reading at the latest stop, or
        infinity while the clock runs.
        """

    def start(self) -> None:
        self._starts.append(time.monotonic())
        self._values_s.append(float("inf"))
        self.running = True

    def stop(self) -> None:
        self._values_s[-1] = self.now_s()
        self.running = False

    def at(self, monotonic_s: float) -> float:
        """Return what this clock read at a given monotonic time."""
        if not (i := bisect_right(self._starts, monotonic_s)):
            return (monotonic_s - self._starts[0]) / self.slow if self._starts else 0.0
        value_s = self._values_s[i - 1] + (monotonic_s - self._starts[i - 1]) / self.slow
        return min(value_s, self._values_s[i])

    def now_s(self) -> float:
        return self.at(time.monotonic())

    def wait_s(self, until_s: float) -> float:
        """Return how many real seconds to sleep before checking whether `until_s` has come."""
        return max((until_s - self.now_s()) * self.slow, 0.0 if self.running else 0.01)

    async def sleep_until(self, until_s: float) -> None:
        while self.now_s() < until_s:
            await asyncio.sleep(self.wait_s(until_s))


class SwitchTime:
    """Converts a switch's timestamps to monotonic time.

    The offset between the clocks is estimated from the recent message with the least delay. The
    converted times are used only to measure the delay of misses. The core's ageing code estimates
    the offset separately.
    """

    def __init__(self) -> None:
        self._offset_s = self._next_offset_s = math.inf
        self._renew_s = self._latest_s = 0.0

    def on_timestamp(self, time_us: int) -> float:
        """Update the offset from a message that just arrived, and convert its timestamp."""
        now_s = time.monotonic()
        stamp_s = time_us / 1e6
        if stamp_s < self._latest_s - _SET_BACK_S:
            self._offset_s = self._next_offset_s = math.inf
        offset_s = now_s - stamp_s
        self._latest_s = stamp_s
        if offset_s < self._next_offset_s:
            self._next_offset_s = offset_s
            self._offset_s = min(self._offset_s, offset_s)
        if now_s > self._renew_s:  # Clocks drift apart, so old samples must be forgotten.
            self._offset_s = self._next_offset_s
            self._next_offset_s = offset_s
            self._renew_s = now_s + _OFFSET_WINDOW_S
        return stamp_s + self._offset_s
