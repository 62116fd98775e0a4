"""The model of a slow switch's control plane, which the simulator and live runs share.

The controller is never told these limits. It finds them by measuring, as it would on real hardware.
docs/devices.md describes the model for users.
"""

import math
from collections import deque
from typing import Final, NamedTuple

BURST_S: Final = 0.1
"""The packet-in limit allows a burst of this many seconds' worth of packet-ins."""
MIN_BURST: Final = 10


class DeviceLimits(NamedTuple):
    """The limits of one switch. None means no limit. The scenario's `device` describes each."""

    updates_per_s: float | None = None
    request_s: float | None = None
    packet_ins_per_s: float | None = None
    entries_read_per_s: float | None = None

    @property
    def packet_in_burst(self) -> int:
        return max(round((self.packet_ins_per_s or 0) * BURST_S), MIN_BURST)


class SlowDevice:
    """A switch agent that serves write requests and table reads one at a time, in order.

    A request's updates all take effect when the request is done.
    """

    def __init__(self, limits: DeviceLimits) -> None:
        self._rate = limits.updates_per_s or math.inf
        self._request_s = limits.request_s or 0.0
        self._entry_s = 1 / limits.entries_read_per_s if limits.entries_read_per_s else 0.0
        self._busy_until_s = -math.inf
        self._recent: deque[tuple[float, int]] = deque()
        """When each request of the last second was done, and its number of updates."""
        self._recent_updates = 0

    def write_done_s(self, updates: int, now_s: float) -> float:
        """Queue a write request that arrives at `now_s`, and return when it is done."""
        done_s = max(now_s, self._busy_until_s) + self._request_s + updates / self._rate
        if self._rate < math.inf:
            # Because a request takes effect all at once, a second could otherwise hold part of a
            # request more than the limit allows.
            recent = self._recent
            while recent and (
                recent[0][0] + 1 <= done_s or self._recent_updates + updates > math.ceil(self._rate)
            ):
                earlier_s, count = recent.popleft()
                self._recent_updates -= count
                done_s = max(done_s, earlier_s + 1)
            recent.append((done_s, updates))
            self._recent_updates += updates
        self._busy_until_s = done_s
        return done_s

    def read_done_s(self, entries: int, now_s: float) -> float:
        """Queue a read that arrives at `now_s`, and return when it is done.

        Without a limit on reading, the read is done at once and does not wait for any write.
        """
        if not self._entry_s:
            return now_s
        self._busy_until_s = max(now_s, self._busy_until_s) + entries * self._entry_s
        return self._busy_until_s
