"""Chooses the part of an ACL that a switch's ternary table (its TCAM) can safely hold.

The ternary table only drops packets. A packet that the table does not deny still needs a flow rule,
and the controller checks the whole ACL before installing that rule. Leaving an ACL rule out of the
switch is therefore always safe. Including a deny rule is safe if every earlier permit rule that
overlaps it is included too. For example:

    1  permit  10.0.0.5
    2  deny    10.0.0.0/24     needs rule 1, or the switch would drop packets from 10.0.0.5
    3  deny    10.0.1.0/24     needs no other rule

Deny rules are considered in order, and each is included if it fits with the permits that it needs.
"""

import itertools
import math
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from controlplane.acl.rules import MAX_INDEX, Classifier, Match, Range
from controlplane.flow import WIDTHS, Flow, fields


class Ternary(NamedTuple):
    """The match and the priority of one entry in the switch's `acl` table."""

    fields: tuple[tuple[int, int], ...]
    """A value and a mask for each field of the five-tuple."""
    priority: int
    """Among the entries that match a packet, the one with the highest priority wins."""


@lru_cache(maxsize=4096)
def expand_range(span: Range, width: int) -> tuple[tuple[int, int], ...]:
    """Return the fewest prefixes, as values and masks, that cover a range exactly."""
    low, high = span
    prefixes = []
    while low <= high:
        size = min(low & -low or 1 << width, 1 << (high - low + 1).bit_length() - 1)
        prefixes.append((low, (1 << width) - size))
        low += size
    return tuple(prefixes)


def entry_count(match: Match) -> int:
    """Return the number of ternary entries that a rule needs after range expansion."""
    return math.prod(map(len, map(expand_range, match, WIDTHS)))


def expand(number: int, match: Match) -> list[Ternary]:
    """Return the ternary entries of the ACL rule with this index and match."""
    priority = MAX_INDEX + 2 - number
    return [Ternary(f, priority) for f in itertools.product(*map(expand_range, match, WIDTHS))]


def select(rules: Sequence[tuple[int, Match, bool]], free_entries: int) -> dict[Ternary, bool]:
    """Return the entries that a switch should hold, and whether each one permits.

    `rules` holds `(index, match, permit)` for each ACL rule, in order of index.
    """
    if all(permit for *_, permit in rules):
        return {}
    # NumPy cannot hold 128-bit bounds, so use their ranks, which compare in the same way.
    bounds = sorted({end for _, match, _ in rules for span in match for end in span})
    rank = {end: i for i, end in enumerate(bounds)}
    spans = np.array([[[rank[low], rank[high]] for low, high in match] for _, match, _ in rules])
    lows = spans[:, :, 0].T.copy()
    highs = spans[:, :, 1].T.copy()
    costs = np.array([entry_count(match) for _, match, _ in rules])
    permits_left_out = np.array([permit for *_, permit in rules])
    selected: dict[Ternary, bool] = {}
    for i, (_, _, permit) in enumerate(rules):
        if permit or costs[i] > free_entries:
            continue
        overlap = (lows[:, :i] <= highs[:, i, None]) & (highs[:, :i] >= lows[:, i, None])
        needed = [*np.flatnonzero(permits_left_out[:i] & overlap.all(axis=0)).tolist(), i]
        if (cost := int(costs[needed].sum())) <= free_entries:
            free_entries -= cost
            permits_left_out[needed] = False
            for number, match, verdict in (rules[j] for j in needed):
                selected.update(dict.fromkeys(expand(number, match), verdict))
    return selected


class TernaryMatcher:
    """Matches flows against ternary entries, for the simulator and the miss-ratio curves."""

    def __init__(self, entries: Mapping[Ternary, bool]) -> None:
        ordered = sorted(entries, key=lambda entry: -entry.priority)
        matches = [
            tuple(
                (value, value | ~mask & (1 << width) - 1)
                for (value, mask), width in zip(entry.fields, WIDTHS, strict=True)
            )
            for entry in ordered
        ]
        self._classifier = Classifier(matches)
        self._permits = [entries[e] for e in ordered]

    def denies(self, flow: Flow) -> bool:
        first = self._classifier.first(fields(flow))
        return first is not None and not self._permits[first]
