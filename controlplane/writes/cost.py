"""Measures what a write costs one switch, and from that chooses the size of a request.

A request of n updates is taken to keep the switch busy for `request_s + n * update_s`. Hardware
switches need up to 20 ms for an update, and some also rebuild a look-up tree for each request. The
two terms are found from the line through the times of the smallest and the largest recent requests.
For example, if 2 updates take 20 ms and 10 take 60 ms, an update costs 5 ms and a request 10 ms.

A stall can only make a request take longer. The estimates therefore use medians, and never exceed
what the latest requests allow.
"""

from collections import deque
from typing import Final

from controlplane.messages import MAX_UPDATES

# BMv2's times for a request and for each update in it. They are the initial estimates, and no
# switch is taken to be faster.
WRITE_S: Final = 0.001
UPDATE_S: Final = 0.00003

BATCH_S: Final = 0.025
"""A request to a slow switch holds about this much work, so that urgent updates wait little."""
AMORTISED: Final = 4
"""A request may also hold updates for this many times its fixed cost, to spread that cost."""
FIRST_BATCH: Final = 64
"""The limit on updates in flight until the switch's speed has been measured."""
MIN_BATCH: Final = 2
"""A request can always hold an eviction's DELETE together with the new rule's INSERT."""
_TOLERANCE: Final = 1.15
_SAMPLES: Final = 5
_FORGET_AFTER: Final = 64
"""The times of one size of request are discarded after this many requests of other sizes."""


class _SizeClass:
    """The latest requests whose sizes lie between two powers of 2."""

    def __init__(self) -> None:
        self.samples: deque[tuple[float, int]] = deque(maxlen=_SAMPLES)
        """The time and the number of updates of each request."""
        self.latest = 0
        """The serial number of the latest sample."""

    def median(self) -> tuple[float, int]:
        return sorted(self.samples)[(len(self.samples) - 1) // 2]


class WriteCost:
    """Estimates the time that one switch needs for a write request."""

    def __init__(self, instant: bool) -> None:
        self.instant = instant
        """Whether the switch needs no time at all, as with the simulator's ideal timing."""
        self.measured = instant
        self.slow = False
        """Whether the switch is slower than BMv2."""
        self.was_slow = False
        """Whether the switch has ever seemed slow. Lost responses can make it seem fast again."""
        self.request_s = WRITE_S
        self.update_s = UPDATE_S
        self.batch = MAX_UPDATES if instant else FIRST_BATCH
        """The most updates that one request should hold."""
        self._classes: dict[int, _SizeClass] = {}
        self._recent_s: deque[float] = deque(maxlen=_SAMPLES)
        self._recent_per_update_s: deque[float] = deque(maxlen=_SAMPLES)
        self._serial = 0
        self._late_s = 0.0

    def work_s(self, updates: int) -> float:
        """Return how long a request keeps the switch busy. BMv2 overlaps requests' fixed costs."""
        return self.update_s * updates + (self.request_s if self.slow else 0.0)

    def timed_out(self) -> None:
        """Note an unanswered request, which may have been too large for an unmeasured switch."""
        if not self.measured:
            self.batch = max(self.batch // 4, MIN_BATCH)

    def sample(self, updates: int, took_s: float, queued: bool = False) -> None:
        """Note the time that the switch itself took for a request.

        `queued` says that the request waited in the switch, so its time runs from the previous
        response.
        """
        if self.slow:
            # After a stall, several responses arrive together. The first one's lateness then
            # belongs to the others, which would otherwise seem to have taken no time.
            expected_s = self.work_s(updates)
            owed_s = self._late_s if queued else 0.0
            repaid_s = min(owed_s, max(expected_s - took_s, 0.0))
            self._late_s = max(took_s - expected_s, 0.0) + (owed_s - repaid_s if repaid_s else 0.0)
            took_s += repaid_s
        self._serial += 1
        self._recent_s.append(took_s)
        self._recent_per_update_s.append(took_s / updates)
        as_fast_as_bmv2 = took_s <= _TOLERANCE * (WRITE_S + UPDATE_S * updates)
        if self.measured and as_fast_as_bmv2 and not self.slow:
            return
        self.measured = True
        if (size_class := self._classes.get(updates.bit_length())) is None:
            size_class = self._classes[updates.bit_length()] = _SizeClass()
        size_class.samples.append((took_s, updates))
        size_class.latest = self._serial
        self._fit()

    def _fit(self) -> None:
        oldest = self._serial - _FORGET_AFTER
        self._classes = {bits: c for bits, c in self._classes.items() if c.latest > oldest}
        small_s, small = self._classes[min(self._classes)].median()
        large_s, large = self._classes[max(self._classes)].median()
        request_s = self.request_s  # Requests of one size cannot tell the two costs apart.
        if large > small:
            request_s = small_s - small * (large_s - small_s) / (large - small)
        request_s = max(min(request_s, _low(self._recent_s)), 0.0)
        update_s = min((large_s - request_s) / large, _low(self._recent_per_update_s))
        self.slow = request_s > 3 * WRITE_S or update_s > _TOLERANCE * UPDATE_S
        self.was_slow = self.was_slow or self.slow
        self.request_s = request_s if self.slow else WRITE_S
        self.update_s = max(update_s, UPDATE_S) if self.slow else UPDATE_S
        fitting = int((BATCH_S + AMORTISED * self.request_s) / self.update_s)
        if large == small:  # Allow a request of another size, so that both costs get measured.
            fitting = max(fitting, 2 * MIN_BATCH)
        self.batch = min(max(fitting, MIN_BATCH), MAX_UPDATES)


def _low(samples: deque[float]) -> float:
    """Return the second lowest sample, since a delayed response makes the next one seem quick."""
    return sorted(samples)[1 if len(samples) > 2 else 0]
