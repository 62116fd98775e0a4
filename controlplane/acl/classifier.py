"""Finds the first matching rule, by bit vectors (Lakshman and Stiliadis).

The ends of the rules' ranges cut each field into intervals, and each interval has a bit for every
rule that covers it. A look-up is a binary search in each field and an AND. The vectors grow with
the square of the rules, so rules are taken in blocks, which keeps memory linear.
"""

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Sequence
from itertools import accumulate
from operator import xor

from controlplane.acl.rules import Match
from controlplane.flow import WIDTHS

_BLOCK = 2048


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
