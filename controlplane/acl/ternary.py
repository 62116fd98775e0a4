"""Chooses what a bounded ternary table can safely hold of a rule set.

The table only ever drops: a packet that it does not deny still needs an exact rule, which the
controller gives by the whole set. So leaving a rule out is always safe, and holding a deny is safe
if every earlier permit that overlaps it is held too. Denies are taken in order while they fit.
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
    """The key of an entry of `acl`."""

    fields: tuple[tuple[int, int], ...]
    """A value and a mask for each."""
    priority: int
    """The highest wins."""


@lru_cache(maxsize=4096)
def expand_range(span: Range, width: int) -> tuple[tuple[int, int], ...]:
    """The fewest prefixes, as values and masks, that cover a range exactly."""
    low, high = span
    prefixes = []
    while low <= high:
        size = min(low & -low or 1 << width, 1 << (high - low + 1).bit_length() - 1)
        prefixes.append((low, (1 << width) - size))
        low += size
    return tuple(prefixes)


def entry_count(match: Match) -> int:
    return math.prod(map(len, map(expand_range, match, WIDTHS)))


def expand(number: int, match: Match) -> list[Ternary]:
    priority = MAX_INDEX + 2 - number
    return [Ternary(f, priority) for f in itertools.product(*map(expand_range, match, WIDTHS))]


def select(rules: Sequence[tuple[int, Match, bool]], free_entries: int) -> dict[Ternary, bool]:
    """The entries to hold, and whether each permits. `rules` are in order, with their numbers."""
    if all(permit for *_, permit in rules):
        return {}
    # 128-bit bounds do not fit an array, but their ranks compare alike.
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
    """What a switch does with such entries."""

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
