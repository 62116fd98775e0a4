"""Notices what capturing did to the traffic, and says what that does to a result."""

from collections import Counter
from collections.abc import Iterator

import numpy as np

from controlplane.flow import TCP
from flowbed.inputs.traces.trace import Array

COPIES_WITHIN_S = 0.002
COPIES_SHARE = 0.1
STEP_BACK_S = 2.0
GAP_S = 10.0
_INSPECTED = 2048  # packets of each chunk, after the first
_FEW = 20
_LONGEST_FRAME = 1600
_JUMBO = range(4000, 9300)


class Artefacts:
    def __init__(self) -> None:
        self._inspected = self._copies = self._packets = 0
        self._oversize: Counter[int] = Counter()
        self._steps_back_s: list[float] = []
        self._last_s = -np.inf

    def begin_file(self) -> None:
        self._last_s = -np.inf

    def to_inspect(self) -> slice:
        """The packets of a chunk that are searched for copies."""
        return slice(_INSPECTED if self._inspected else None)

    def find_copies(self, signatures: Array, seconds: Array, fractions: Array) -> None:
        """Copies come together. A flow that says the same thing over and over is not counted."""
        order = np.argsort(signatures)
        times_s = (seconds - seconds[0] + fractions)[order]
        starts = np.flatnonzero(np.append(True, np.diff(signatures[order]) != 0))
        span_s = np.maximum.reduceat(times_s, starts) - np.minimum.reduceat(times_s, starts)
        self._copies += int(
            (np.diff(starts, append=len(order)) - 1)[span_s <= COPIES_WITHIN_S].sum()
        )
        self._inspected += len(order)

    def find_oversize(self, length: Array, protocol: Array) -> None:
        self._packets += len(length)
        if len(long := np.flatnonzero(length > _LONGEST_FRAME)):
            sizes, counts = np.unique(length[long[protocol[long] == TCP]], return_counts=True)
            self._oversize.update(dict(zip(sizes.tolist(), counts.tolist(), strict=True)))

    def follow_clock(self, seconds: Array) -> None:
        steps_s = np.diff(seconds, prepend=self._last_s)
        self._last_s = seconds[-1]
        if len(self._steps_back_s) < _FEW:
            self._steps_back_s += steps_s[steps_s < -STEP_BACK_S][:_FEW].tolist()

    def warnings(self) -> Iterator[str]:
        if self._copies > max(COPIES_SHARE * self._inspected, 3):
            yield (
                f"about {self._copies / self._inspected:.0%} of its packets are duplicates, as "
                "from `tcpdump -i any`, pktmon or a mirror. They add hits, and misses "
                "while a rule is on its way; capture on one interface, or use `editcap -d`"
            )
        if self._steps_back_s and self._packets >= _FEW:
            yield (
                f"its clock steps back by {-min(self._steps_back_s):,.0f} s, or files were joined "
                "out of order. Packets are sorted by time, so if it was the clock, two stretches "
                "overlap and load the table twice; cut it there with editcap"
            )
        if (total := self._oversize.total()) > max(0.005 * self._packets, 2):
            longest = max(self._oversize)
            full = sum(count for size, count in self._oversize.items() if size > longest - 30)
            if longest not in _JUMBO or full < total / 4:  # jumbo frames are mostly full
                yield (
                    f"{total:,} TCP packets are up to {longest:,} bytes long, as segments merged "
                    "by offload are. So hits and bytes are too few, though flows and first misses "
                    "are right; capture after `ethtool -K IFACE tso off gso off gro off lro off`"
                )


def gap_warnings(times_s: Array) -> Iterator[str]:
    """Of up to three silences that are out of all proportion to the rest."""
    if len(times_s) < _FEW or times_s[-1] < GAP_S or (gaps_s := np.diff(times_s)).max() < GAP_S:
        return
    longest_s = np.sort(np.partition(gaps_s, -4)[-4:])[::-1]
    for count in (1, 2, 3):
        usual_s = (times_s[-1] - longest_s[:count].sum()) / len(gaps_s)
        if longest_s[count - 1] >= max(GAP_S, 30 * longest_s[count], 1000 * usual_s):
            yield (
                f"it has a gap of {longest_s[0]:,.0f} s after {times_s[gaps_s.argmax()]:,.1f} s, "
                "as when a clock steps or a piece is missing. Rules time out in it, and it "
                "dilutes the mean occupancy; cut it there with editcap or --duration"
            )
            return
