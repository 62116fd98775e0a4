"""An ACL rule: a range for each field of the five-tuple, and a verdict."""

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Sequence
from itertools import accumulate
from operator import xor
from typing import NamedTuple

from controlplane.flow import WIDTHS
from controlplane.messages import Op

MAX_INDEX = 1_000_000
_BLOCK = 2048

Range = tuple[int, int]
Match = tuple[Range, ...]

ANY: Match = tuple((0, (1 << width) - 1) for width in WIDTHS)


class AclUpdate(NamedTuple):
    """A change to the rule set. The matching rule with the lowest index decides."""

    op: Op
    number: int
    match: Match | None = None
    permit: bool | None = None


def _intervals(matches: Sequence[Match], field: int) -> tuple[list[int], list[int]]:
    flips: defaultdict[int, int] = defaultdict(int, {0: 0})
    for i, match in enumerate(matches):
        low, high = match[field]
        flips[low] ^= 1 << i
        flips[high + 1] ^= 1 << i
    starts = sorted(flips)
    return starts, list(accumulate((flips[start] for start in starts), xor))


class Classifier:
    """Never changed once built: a new rule set gets a new classifier."""

    def __init__(self, matches: Sequence[Match]) -> None:
        self._blocks = [
            (first, [_intervals(matches[first : first + _BLOCK], f) for f in range(len(WIDTHS))])
            for first in range(0, len(matches), _BLOCK)
        ]

    def first(self, header: Sequence[int]) -> int | None:
        """The position of the first rule that matches."""
        for first, fields in self._blocks:
            rules = -1
            for value, (starts, vectors) in zip(header, fields, strict=True):
                rules &= vectors[bisect_right(starts, value) - 1]
            if rules:
                return first + (rules & -rules).bit_length() - 1
        return None
