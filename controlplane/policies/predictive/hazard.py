"""Learns, online, how likely a flow is to send again at each idle age.

Idle age is cut into bins. In each, the logarithm of a flow's hazard (its returns a second) is a
prior, which falls with age as LRU assumes, plus one weight for each of the flow's features. The
weights follow the gradient of the Poisson likelihood, so a silence that has not ended teaches as
much as one that has. Each feature also has a weight for a band of bins, which learns sooner.
"""

import math
from bisect import bisect_left
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

# Timers like round numbers, so no edge falls on one.
EDGES_S = np.array([
    0, 0.002, 0.007, 0.02, 0.04, 0.08, 0.17, 0.32, 0.6, 0.9, 1.3, 1.8, 2.5, 3.4, 4.6, 5.6, 7.2, 9.3,
    11, 14, 17, 22, 28,
    33, 43, 57, 66, 100, 200, 700, 4000,
], np.float32)  # fmt: skip
ROWS = 1 << 15
"""Features are hashed into this many rows of weights."""

_STARTS_S, _ENDS_S = EDGES_S[:-1], EDGES_S[1:]
_WIDTHS_S, _LIST_OF_ENDS_S = _ENDS_S - _STARTS_S, _ENDS_S.tolist()
_BINS = len(_STARTS_S)
_BAND = _BINS + np.searchsorted([0.015, 0.1, 1, 9], _STARTS_S)
_COLUMNS = int(_BAND[-1]) + 1
_SPREAD = np.zeros((_COLUMNS, _BINS), np.float32)  # from a row of weights to its sum in each bin
_SPREAD[np.arange(_BINS), np.arange(_BINS)] = _SPREAD[_BAND, np.arange(_BINS)] = 1
_PRIOR = np.log(0.25 / ((_STARTS_S + _ENDS_S) / 2 + 0.02))

_ONE = np.ones(1)

RATE = 0.15
DOUBT = 2.0
MAX_STEP = 0.15
MAX_EVIDENCE = 10_000.0


class HazardModel:
    def __init__(self, leanings: Sequence[float]) -> None:
        """`leanings` are where the first rows of weights start, at every age."""
        self._weights = np.zeros((ROWS, _COLUMNS), np.float32)
        self._weights[: len(leanings), _BINS:] = np.array(leanings)[:, None]
        self._evidence = np.zeros(ROWS * _COLUMNS, np.float32)
        self._gradient = np.zeros(ROWS * _COLUMNS, np.float32)

    def learn(self, features: Array, from_s: Array, to_s: Array, returned: Array) -> None:
        """From stretches of silence, each between two idle ages, that may end in a return."""
        first, last = (np.searchsorted(_ENDS_S[:-1], age_s, "right") for age_s in (from_s, to_s))
        counts = last - first + 1
        which = np.repeat(np.arange(len(counts)), counts)
        bins = np.arange(len(which)) - np.repeat(np.cumsum(counts) - last - 1, counts)
        exposure_s = np.minimum(to_s[which], _ENDS_S[bins]) - np.maximum(
            from_s[which], _STARTS_S[bins]
        )
        rows = features[which] * _COLUMNS
        cells = np.concatenate([rows + bins[:, None], rows + _BAND[bins, None]], axis=1)
        weights, evidence, gradient = self._weights.ravel(), self._evidence, self._gradient
        expected = _hazard(weights[cells].sum(axis=1) + _PRIOR[bins]) * exposure_s.clip(0)
        expected = np.minimum(expected, 4).astype(np.float32)
        happened = (returned[which] & (bins == last[which])).astype(np.float32)
        flat = cells.ravel()
        np.add.at(gradient, flat, np.repeat(happened - expected, cells.shape[1]))
        np.add.at(evidence, flat, np.repeat((happened + expected) / 2, cells.shape[1]))
        # Steps shrink as evidence grows, but not without end, so that it follows changing traffic.
        known = evidence[flat] = np.minimum(evidence[flat], MAX_EVIDENCE)
        weights[flat] += (RATE * gradient[flat] / np.sqrt(known + DOUBT)).clip(-MAX_STEP, MAX_STEP)
        gradient[flat] = 0

    def hazards(self, features: Array) -> Array:
        """For each flow, its hazard in each bin."""
        return _hazard(self._weights.take(features.T, axis=0).sum(axis=0) @ _SPREAD + _PRIOR)

    def hazards_of(self, features: Sequence[int]) -> Array:
        return (
            _hazard(np.add.reduce(self._weights.take(features, 0)) @ _SPREAD + _PRIOR)
            if features
            else _hazard(_PRIOR)
        )


def _hazard(logarithm: Array) -> Array:
    hazard: Array = np.exp(np.minimum(np.maximum(logarithm, -20), 6))
    return hazard


def yields(hazards: Array, age_s: Array, least_s: float) -> Array:
    """Expected hits per second of table time, if each rule is kept for the best time to keep it.

    This is the Gittins index. No time under `least_s` is considered: a poll cannot act sooner.
    """
    left_s = np.minimum(age_s, _STARTS_S[-1]).astype(np.float32)[:, None]
    widths_s = np.maximum(_ENDS_S - np.maximum(_STARTS_S, left_s), 0)
    doses = hazards * widths_s
    before = np.cumsum(doses, axis=1) - doses
    hits = np.exp(-before) * -np.expm1(-doses)
    rates = np.cumsum(hits, axis=1) / (np.cumsum(hits / hazards, axis=1) + 1e-9)
    best: Array = (rates * (left_s + least_s <= _ENDS_S)).max(axis=1)
    return best


def first_yield(hazards: Array, least_s: float) -> float:
    """`yields` of one flow, just after a packet."""
    left = np.exp(-(hazards * _WIDTHS_S).cumsum(dtype=float))
    hits = np.concatenate((_ONE, left[:-1])) - left
    rates = (1 - left) / ((hits / hazards).cumsum() + 1e-9)
    return float(max(rates[bisect_left(_LIST_OF_ENDS_S, least_s) :].tolist()))


def chance(hazards: Array, within_s: float) -> float:
    """Of a packet, within about that long of the last."""
    bins = bisect_left(_LIST_OF_ENDS_S, within_s) + 1
    return -math.expm1(-float(hazards[:bins] @ _WIDTHS_S[:bins]))


def worthwhile_s(hazards: Array, least: float) -> float:
    """The idle age after which a flow's hazard never again reaches `least`."""
    good = (hazards >= least).nonzero()[0]
    if not len(good):
        return 0.0
    return float("inf") if good[-1] == _BINS - 1 else float(_ENDS_S[good[-1]])
