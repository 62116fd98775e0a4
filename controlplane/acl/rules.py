"""ACL rules, and the classifier that finds the first rule that matches a packet.

A rule has an inclusive range for each field of the five-tuple, and a verdict.

The classifier uses bit vectors (Lakshman and Stiliadis). The ends of the rules' ranges cut each
field into intervals, and each interval has one bit for each rule that covers it. For example, if
rule 0 matches destination port 80 and rule 1 matches ports 0 to 1023, that field has:

    ports    0-79   80     81-1023   1024-65535
    rules    {1}    {0,1}  {1}       {}

A look-up does a binary search in each field, ANDs the five vectors, and takes the lowest set bit.
The vectors' memory grows with the square of the number of rules, so the rules are split into blocks
of a fixed size, which keeps the memory linear.
"""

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
"""The lowest and the highest value that a rule matches in one field."""
Match = tuple[Range, ...]
"""A range for each field, in the order of `WIDTHS`."""

ANY: Match = tuple((0, (1 << width) - 1) for width in WIDTHS)


class AclUpdate(NamedTuple):
    """An update of the rule with index `number`. The matching rule with the lowest index wins."""

    op: Op
    number: int
    match: Match | None = None
    permit: bool | None = None


def _intervals(matches: Sequence[Match], field: int) -> tuple[list[int], list[int]]:
    """Return where each interval of a field starts, and the bit vector of the rules covering it."""
    flips: defaultdict[int, int] = defaultdict(int, {0: 0})
    for i, match in enumerate(matches):
        low, high = match[field]
        flips[low] ^= 1 << i
        flips[high + 1] ^= 1 << i
    starts = sorted(flips)
    return starts, list(accumulate((flips[start] for start in starts), xor))


class Classifier:
    """An immutable look-up structure for one list of matches. A new rule set gets a new one."""

    def __init__(self, matches: Sequence[Match]) -> None:
        self._blocks = [
            (first, [_intervals(matches[first : first + _BLOCK], f) for f in range(len(WIDTHS))])
            for first in range(0, len(matches), _BLOCK)
        ]

    def first(self, header: Sequence[int]) -> int | None:
        """Return the position of the first rule that matches five field values, or None."""
        for first, fields in self._blocks:
            rules = -1
            for value, (starts, vectors) in zip(header, fields, strict=True):
                rules &= vectors[bisect_right(starts, value) - 1]
            if rules:
                return first + (rules & -rules).bit_length() - 1
        return None
