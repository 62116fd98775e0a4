"""Detects capture artefacts, and explains how each one distorts a result.

The artefacts are duplicate packets, clock steps, long gaps, and segments merged by offload.
"""

from collections import Counter
from collections.abc import Iterator

import numpy as np

from controlplane.flow import TCP
from flowbed.inputs.traces.trace import Array

DUPLICATES_WITHIN_S = 0.002
DUPLICATES_SHARE = 0.1
STEP_BACK_S = 2.0
GAP_S = 10.0
_INSPECTED = 2048  # After the first chunk, only this many packets a chunk are checked for copies.
_MIN_PACKETS = 20  # A shorter capture gets no warning about its clock.
_MAX_STEPS = 20
_LONGEST_FRAME = 1600
_JUMBO = range(4000, 9300)


class Artefacts:
    """Collects evidence of artefacts from each chunk of a capture."""

    def __init__(self) -> None:
        self._inspected = self._duplicates = self._packets = 0
        self._oversize: Counter[int] = Counter()
        self._steps_back_s: list[float] = []
        self._last_s = -np.inf

    def begin_file(self) -> None:
        """Forget the last timestamp, since the files of a capture may come in any order."""
        self._last_s = -np.inf

    def to_inspect(self) -> slice:
        """Return the part of the next chunk that is searched for duplicates."""
        return slice(_INSPECTED if self._inspected else None)

    def find_duplicates(self, signatures: Array, seconds: Array, fractions: Array) -> None:
        """Count the packets whose signature, a hash of their headers, equals another packet's.

        Duplicates arrive close together. A signature that recurs over a longer time belongs to a
        flow that sends identical packets, and is not counted.
        """
        order = np.argsort(signatures)
        times_s = (seconds - seconds[0] + fractions)[order]
        starts = np.flatnonzero(np.append(True, np.diff(signatures[order]) != 0))
        span_s = np.maximum.reduceat(times_s, starts) - np.minimum.reduceat(times_s, starts)
        self._duplicates += int(
            (np.diff(starts, append=len(order)) - 1)[span_s <= DUPLICATES_WITHIN_S].sum()
        )
        self._inspected += len(order)

    def find_oversize(self, length: Array, protocol: Array) -> None:
        """Count, by length, the TCP packets that are longer than an Ethernet frame."""
        self._packets += len(length)
        if len(long := np.flatnonzero(length > _LONGEST_FRAME)):
            sizes, counts = np.unique(length[long[protocol[long] == TCP]], return_counts=True)
            self._oversize.update(dict(zip(sizes.tolist(), counts.tolist(), strict=True)))

    def follow_clock(self, seconds: Array) -> None:
        """Record where the timestamps step backwards."""
        steps_s = np.diff(seconds, prepend=self._last_s)
        self._last_s = seconds[-1]
        if len(self._steps_back_s) < _MAX_STEPS:
            self._steps_back_s += steps_s[steps_s < -STEP_BACK_S][:_MAX_STEPS].tolist()

    def warnings(self) -> Iterator[str]:
        """Yield a warning for each artefact that is common enough to affect a result."""
        if self._duplicates > max(DUPLICATES_SHARE * self._inspected, 3):
            yield (
                f"about {self._duplicates / self._inspected:.0%} of the packets are duplicates, "
                "as from `tcpdump -i any`, pktmon or a mirror port. Duplicates add hits, and add "
                "misses while a rule is being installed; capture on one interface, or use "
                "`editcap -d`"
            )
        if self._steps_back_s and self._packets >= _MIN_PACKETS:
            yield (
                f"the capture's clock steps back by {-min(self._steps_back_s):,.0f} s, or files "
                "were joined out of order. Packets are sorted by time, so after a clock step two "
                "time ranges overlap and double the load on the table; split the capture there "
                "with editcap"
            )
        if (total := self._oversize.total()) > max(0.005 * self._packets, 2):
            longest = max(self._oversize)
            full = sum(count for size, count in self._oversize.items() if size > longest - 30)
            if longest not in _JUMBO or full < total / 4:  # Real jumbo frames are mostly full.
                yield (
                    f"{total:,} TCP packets are up to {longest:,} bytes long, which suggests "
                    "segments merged by offload. Hits and bytes are then undercounted, although "
                    "flows and first misses are right; capture after `ethtool -K IFACE tso off "
                    "gso off gro off lro off`"
                )


def gap_warnings(times_s: Array) -> Iterator[str]:
    """Yield a warning if up to three gaps between packets are far longer than all the others."""
    if (
        len(times_s) < _MIN_PACKETS
        or times_s[-1] < GAP_S
        or (gaps_s := np.diff(times_s)).max() < GAP_S
    ):
        return
    longest_s = np.sort(np.partition(gaps_s, -4)[-4:])[::-1]
    for count in (1, 2, 3):
        usual_s = (times_s[-1] - longest_s[:count].sum()) / len(gaps_s)
        if longest_s[count - 1] >= max(GAP_S, 30 * longest_s[count], 1000 * usual_s):
            yield (
                f"the trace has a gap of {longest_s[0]:,.0f} s after "
                f"{times_s[gaps_s.argmax()]:,.1f} s, as when a clock steps or a piece is missing. "
                "Rules time out during the gap, which lowers the mean occupancy; cut the trace "
                "there with editcap or --duration"
            )
            return
