"""An online model of a flow's hazard rate: how likely it is to send again at each idle age.

The model is a piecewise-constant proportional hazards model. Idle age is divided into bins. In each
bin, the logarithm of the hazard rate (returns per second) is a prior plus one weight for each of
the flow's features. The prior falls with age, as LRU assumes.

The weights follow the gradient of the Poisson likelihood, so a silence that has not ended yet (a
censored observation) is evidence too. Each feature also has a weight for each band of adjacent
bins. A band sees more observations than a bin, so its weight is learned sooner.
"""

import math
from collections.abc import Sequence
from typing import Any, Final, TypeAlias

import numpy as np
from mypy_extensions import mypyc_attr
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]

# The edges of the bins avoid the round numbers that applications use as timer periods.
EDGES_S = np.array([
    0, 0.002, 0.007, 0.02, 0.04, 0.08, 0.17, 0.32, 0.6, 0.9, 1.3, 1.8, 2.5, 3.4, 4.6, 5.6, 7.2, 9.3,
    11, 14, 17, 22, 28,
    33, 43, 57, 66, 100, 200, 700, 4000,
], np.float32)  # fmt: skip
ROWS = 1 << 15
"""Features are hashed into this many rows of weights. A row has a column for each bin and band."""

_STARTS_S = EDGES_S[:-1]
_ENDS_S = EDGES_S[1:]
_BINS = len(_STARTS_S)
_BAND = _BINS + np.searchsorted([0.015, 0.1, 1, 9], _STARTS_S)
_COLUMNS = int(_BAND[-1]) + 1
# Multiplying a row of weights by this matrix adds each band's weight to the weights of its bins.
_SPREAD = np.zeros((_COLUMNS, _BINS), np.float32)
_SPREAD[np.arange(_BINS), np.arange(_BINS)] = _SPREAD[_BAND, np.arange(_BINS)] = 1
_PRIOR = np.log(0.25 / ((_STARTS_S + _ENDS_S) / 2 + 0.02))

_ONES = np.ones(64, np.float32)
_EDGES_S: Final[list[float]] = EDGES_S.tolist()
_BANDS: Final[list[int]] = _BAND.tolist()
_PRIORS: Final[list[float]] = _PRIOR.tolist()

LEARNING_RATE = 0.15
PRIOR_EVIDENCE = 2.0
"""The evidence that a weight is assumed to start with, which damps its first steps."""
MAX_STEP = 0.15
MAX_EVIDENCE = 10_000.0


@mypyc_attr(serializable=True)
class HazardModel:
    """Holds and trains the model's weights, which are indexed by hashed feature and idle age."""

    def __init__(self, initial_weights: Sequence[float]) -> None:
        """Start row i at `initial_weights[i]` for every idle age, and all later rows at 0."""
        self._weights = np.zeros((ROWS, _COLUMNS), np.float32)
        self._weights[: len(initial_weights), _BINS:] = np.array(initial_weights)[:, None]
        self._evidence = np.zeros(ROWS * _COLUMNS, np.float32)
        # One pass sums both the gradient, as the real part, and the evidence, as the imaginary.
        self._sums = np.zeros(ROWS * _COLUMNS, np.complex64)
        self._marks = np.zeros(ROWS * _COLUMNS, np.int32)

    def learn(self, features: Array, from_s: Array, to_s: Array, returned: Array) -> None:
        """Take one gradient step on a batch of observed silences.

        In sample i, a flow with `features[i]` was silent from idle age `from_s[i]` to `to_s[i]`.
        `returned[i]` says whether a packet ended that silence.
        """
        first, last = (np.searchsorted(_ENDS_S[:-1], age_s, "right") for age_s in (from_s, to_s))
        counts = last - first + 1
        sample = np.repeat(np.arange(len(counts)), counts)
        bins = np.arange(len(sample)) - np.repeat(np.cumsum(counts) - last - 1, counts)
        exposure_s = np.minimum(to_s[sample], _ENDS_S[bins]) - np.maximum(
            from_s[sample], _STARTS_S[bins]
        )
        rows = (features * _COLUMNS)[sample]
        weights = self._weights.ravel()
        indices = rows + bins[:, None]
        logarithm = (weights.take(indices) + weights.take(rows + _BAND[bins, None])) @ _ONES[
            : indices.shape[1]
        ]
        expected = np.minimum(_hazard(logarithm + _PRIOR[bins]) * exposure_s.clip(0), 4)
        happened = returned[sample] & (bins == last[sample])
        gradients = (happened - expected + 0.5j * (happened + expected)).astype(np.complex64)
        indices, sums = self._gather(indices.ravel(), np.repeat(gradients, indices.shape[1]))
        self._step(indices, sums)
        columns = indices % _COLUMNS
        self._step(*self._gather(indices - columns + _BAND[columns], sums))

    def _gather(self, indices: Array, gradients: Array) -> tuple[Array, Array]:
        """Return the distinct indices and the sum of each one's gradients, without sorting."""
        np.add.at(self._sums, indices, gradients)
        self._marks[indices] = order = np.arange(len(indices), dtype=np.int32)
        indices = indices[self._marks.take(indices) == order]
        sums = self._sums[indices]
        self._sums[indices] = 0
        return indices, sums

    def _step(self, indices: Array, sums: Array) -> None:
        """Update the weights at these indices.

        As in AdaGrad, steps shrink as evidence grows. The evidence is capped, so that the model can
        still follow a change in the traffic.
        """
        known = self._evidence[indices] = np.minimum(
            self._evidence[indices] + sums.imag, MAX_EVIDENCE
        )
        steps = LEARNING_RATE * sums.real / np.sqrt(known + PRIOR_EVIDENCE)
        self._weights.ravel()[indices] += steps.clip(-MAX_STEP, MAX_STEP)

    def hazards(self, features: Array) -> Array:
        """Return an array with a row for each flow, which holds its hazard rate in each bin."""
        return _hazard(self._weights.take(features.T, axis=0).sum(axis=0) @ _SPREAD + _PRIOR)

    def hazards_of(self, features: Sequence[int]) -> list[float]:
        """Return one flow's hazard rate per bin. At this size, lists are faster than arrays."""
        sums: list[float] = (
            (_ONES[: len(features)] @ self._weights.take(features, 0)).tolist()
            if features
            else [0.0] * _COLUMNS
        )
        return [
            math.exp(min(max(sums[i] + sums[band] + _PRIORS[i], -20.0), 6.0))
            for i, band in enumerate(_BANDS)
        ]


def _hazard(logarithm: Array) -> Array:
    """Exponentiate, within bounds that keep the rate positive and finite."""
    hazard: Array = np.exp(np.minimum(np.maximum(logarithm, -20), 6))
    return hazard


def gittins_indices(hazards: Array, age_s: Array, min_hold_s: float) -> Array:
    """Return each rule's expected hits per second, if it is kept for the best length of time.

    This is the Gittins index at idle age `age_s`. Keeping a rule for less than `min_hold_s` is not
    considered, because the policy cannot act before its next poll.
    """
    start_s = np.minimum(age_s, _STARTS_S[-1]).astype(np.float32)[:, None]
    widths_s = np.maximum(_ENDS_S - np.maximum(_STARTS_S, start_s), 0)
    in_bin = hazards * widths_s
    before = np.cumsum(in_bin, axis=1) - in_bin
    hits = np.exp(-before) * -np.expm1(-in_bin)
    rates = np.cumsum(hits, axis=1) / (np.cumsum(hits / hazards, axis=1) + 1e-9)
    best: Array = (rates * (start_s + min_hold_s <= _ENDS_S)).max(axis=1)
    return best


def initial_gittins_index(hazards: list[float], min_hold_s: float) -> float:
    """Return what `gittins_indices` gives for one flow just after a packet, at idle age 0."""
    survival = 1.0
    held_s = 1e-9
    best = 0.0
    for i, hazard in enumerate(hazards):
        hits = survival * (1 - math.exp(hazard * (_EDGES_S[i] - _EDGES_S[i + 1])))
        survival = survival - hits
        held_s = held_s + hits / hazard
        if _EDGES_S[i + 1] >= min_hold_s:
            best = max(best, (1 - survival) / held_s)
    return best


def return_probability(hazards: list[float], within_s: float, idle_s: float = 0.0) -> float:
    """Return the probability that a flow at idle age `idle_s` sends before idle age `within_s`.

    `within_s` is rounded up to the edge of a bin.
    """
    cumulative = 0.0
    for i, hazard in enumerate(hazards):
        if _EDGES_S[i] >= within_s:
            break
        cumulative += hazard * max(_EDGES_S[i + 1] - max(_EDGES_S[i], idle_s), 0.0)
    return 1 - math.exp(-cumulative)


def useful_age_s(hazards: list[float], min_hazard: float) -> float:
    """Return the idle age after which a flow's hazard rate stays below `min_hazard`."""
    bins = len(hazards)
    while bins and hazards[bins - 1] < min_hazard:
        bins -= 1
    return math.inf if bins == len(hazards) else _EDGES_S[bins]
