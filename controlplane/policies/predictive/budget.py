"""Decides whether a rule is worth its updates, on a switch that applies few updates a second.

`UpdatePrice` sets the number of misses that an install must save. The price rises while updates
queue at the switch, and falls to 0 when the switch keeps up. `PacketCountModel` learns how many
more packets a flow will send, and so how many misses an install would save.
"""

import math
from collections import deque
from typing import Final, NamedTuple

import numpy as np

from .features import FlowTrack
from .hazard import ROWS, Array

TARGET_BACKLOG_S = 0.01
"""The price settles where the mean backlog is this time plus the time of one install."""
MAX_TARGET_S = 0.15
"""The target is well below `LONGEST_QUEUE_S`, or else an overload would not show as an excess."""
PRICE_RATE_PER_S = 0.5
"""The rate at which the logarithm of the base price falls while the switch is idle."""
MAX_EXCESS = 4.0
"""The base price rises at most this many times as fast as it falls."""
START_GAIN = 4.0
START_S = 1.0
"""When an overload begins, the right price is unknown. So the base price first moves faster by this
factor, which fades with this time constant.
"""
MIN_PRICE = 0.25
"""Once the base price has fallen to this many misses, updates are free."""
MAX_PRICE = 1000.0
SURGE = 0.75
"""The share of the price that is proportional to the present backlog."""
FREE_UTILISATION = 0.6
"""Updates have no price while they take less than this share of the switch's update rate. A backlog
is then due to polls or to the fixed cost of a request, and fewer installs would not shorten it.
"""
LONGEST_QUEUE_S = 0.5
"""The controller installs no rule behind a longer queue than this."""

COUNTS: Final = (1, 2, 3, 5, 8, 12, 20, 32, 64, 128)
"""The model predicts the probability that a flow sends at least each of these many more packets."""
HORIZONS_S = (1.0, 3.0, 9.0)
"""A decision becomes a training sample at each of these ages. The first makes learning quick, and
the last gives credit to flows that return after a pause.
"""
ACTIVE_S = 0.5
"""A flow that has sent within this time may send more, so its count is only a lower bound."""
BATCH = 256
MAX_SAMPLES = 2048
"""At most about this many decisions between two polls are kept for training."""
LEARNING_RATE = 0.05
PRIOR_EVIDENCE = 1.0
MAX_STEP = 0.2
MAX_EVIDENCE = 1000.0

_UPPER: Final = np.array(COUNTS, np.float32)
_LOWER: Final = np.array((0, *COUNTS[:-1]), np.float32)
_MASK: Final = ROWS - 1
_ONES: Final = np.ones(64, np.float32)


class UpdatePrice:
    """The number of misses that an install must save, found by feedback from the backlog."""

    def __init__(self) -> None:
        self.misses = 0.0
        """The current price of an install, which is two updates. It is 0 if the switch keeps up."""
        self._base = MIN_PRICE
        self._priced_for_s = 0.0
        self._at_s = -math.inf
        # The updates that would be queued at a switch with `FREE_UTILISATION` of the real rate.
        self._queued = 0.0

    def spend(self) -> None:
        """Count one update."""
        self._queued += 1

    def update(self, backlog_s: float, updates_per_s: float, used: float, now_s: float) -> None:
        """Adjust the base price by the excess of demand over its target, and then the price.

        `used` is the share of the reserve of free entries that is in use. The target is one half.
        """
        target_s = min(TARGET_BACKLOG_S + 2 / updates_per_s, MAX_TARGET_S)
        elapsed_s = min(now_s - self._at_s, 1.0)
        self._at_s = now_s
        drained = FREE_UTILISATION * updates_per_s * elapsed_s
        self._queued = min(max(self._queued - drained, 0.0), LONGEST_QUEUE_S * updates_per_s + 2)
        load = min(backlog_s, self._queued / updates_per_s) / target_s
        # While the reserve is in use, the backlog includes the DELETEs that refill the reserve.
        demand = max(2 * used, load / 2) if used else load
        self._priced_for_s = self._priced_for_s + elapsed_s if self.misses else 0.0
        gain = 1 + (START_GAIN - 1) * math.exp(-self._priced_for_s / START_S)
        base = self._base * math.exp(
            gain * PRICE_RATE_PER_S * elapsed_s * min(demand - 1, MAX_EXCESS)
        )
        self._base = min(max(base, MIN_PRICE), MAX_PRICE)
        self.misses = self._base * (1 - SURGE + SURGE * load) if base > MIN_PRICE else 0.0


class _Decisions(NamedTuple):
    """The decisions that were made between two polls."""

    polled_s: float
    tracks: list[FlowTrack]
    features: Array
    packets: Array
    """Each flow's packet count at the time of the decision."""


class PacketCountModel:
    """An online model of the number of packets that a flow has yet to send.

    For each step from one of `COUNTS` to the next, a logistic regression gives the probability that
    the flow completes the step. The prior is heavy-tailed: a flow that has sent n packets sends k
    more with probability n / (n + k). An untrained model therefore acts as a packet threshold.

    A flow's packets are counted from its misses and from its rule's counter, so the model learns
    the same from a flow whether or not the flow got a rule.
    """

    def __init__(self) -> None:
        # The last column is shared by all the steps, and so is learned sooner.
        self._weights = np.zeros((ROWS, len(COUNTS) + 1), np.float32)
        self._evidence = np.zeros_like(self._weights)
        self._recent: list[tuple[FlowTrack, tuple[int, ...], int]] = []
        self._saved: dict[tuple[int, ...], float] = {}
        self._waiting: list[deque[_Decisions]] = [deque() for _ in HORIZONS_S]

    def misses_saved(self, track: FlowTrack) -> float:
        """Return the highest price at which to install a flow's rule now, and note the decision.

        The alternative is to wait for k more packets. Waiting costs a miss for each of those
        packets that comes, and saves the install if the flow ends first. The result is the lowest
        ratio of the two, over all k. For a large k, the ratio is the expected number of packets.
        """
        features = _features(track)
        self._recent.append((track, features, track.packets))
        if (saved := self._saved.get(features)) is None:
            saved = self._saved[features] = self._predict(features, max(track.packets, 1))
        return saved

    def _predict(self, features: tuple[int, ...], sent: int) -> float:
        sums: list[float] = (_ONES[: len(features)] @ self._weights.take(features, 0)).tolist()
        survival = 1.0
        misses = 0.0
        lowest = math.inf
        lower = 0
        for step, upper in enumerate(COUNTS):
            width = upper - lower
            odds = (sent + lower) / width * math.exp(min(max(sums[step] + sums[-1], -15.0), 15.0))
            ended = survival / (1 + odds)
            survival -= ended
            misses += survival * width + ended * (width - 1) / 2
            lowest = min(lowest, misses / (1 - survival + 1e-9))
            lower = upper
        return lowest

    def learn(self, now_s: float) -> None:
        """Train on the decisions that have reached a horizon. Call this just after a poll."""
        if self._recent:
            tracks, features, packets = zip(
                *self._recent[:: 1 + len(self._recent) // MAX_SAMPLES], strict=True
            )
            self._waiting[0].append(
                _Decisions(now_s, list(tracks), np.array(features), np.array(packets, np.float32))
            )
            self._recent = []
            self._saved = {}
        for i, waiting in enumerate(self._waiting):
            while waiting and now_s - waiting[0].polled_s >= HORIZONS_S[i]:
                decisions = waiting.popleft()
                self._train(decisions, now_s)
                if i + 1 < len(self._waiting):
                    self._waiting[i + 1].append(decisions)

    def _train(self, decisions: _Decisions, now_s: float) -> None:
        more = (np.array([track.packets for track in decisions.tracks]) - decisions.packets)[
            :, None
        ]
        ended = np.array([now_s - track.last_s > ACTIVE_S for track in decisions.tracks])[:, None]
        completed = more >= _UPPER
        known = completed | ((more >= _LOWER) & ended)
        prior = np.log((decisions.packets.clip(1)[:, None] + _LOWER) / (_UPPER - _LOWER))
        batches = 1 + len(more) // BATCH
        for first in range(batches):
            part = slice(first, None, batches)
            self._step(decisions.features[part], prior[part], completed[part], known[part])

    def _step(self, features: Array, prior: Array, completed: Array, known: Array) -> None:
        """Take one gradient step. As in AdaGrad, a weight's steps shrink as its evidence grows."""
        sums = self._weights[features].sum(axis=1)
        chance = 1 / (1 + np.exp(-(prior + sums[:, :-1] + sums[:, -1:]).clip(-15, 15)))
        errors = (completed - chance) * known
        errors = np.column_stack([errors, errors.sum(axis=1)])
        rows, places = np.unique(features.ravel(), return_inverse=True)
        columns = errors.shape[1]
        cells = (places[:, None] * columns + np.arange(columns)).ravel()
        errors = errors.repeat(features.shape[1], axis=0).ravel()
        gradients = np.bincount(cells, errors).reshape(-1, columns)
        evidence = self._evidence[rows] + np.bincount(cells, errors**2).reshape(-1, columns)
        self._evidence[rows] = evidence.clip(max=MAX_EVIDENCE)
        steps = LEARNING_RATE * gradients / np.sqrt(evidence + PRIOR_EVIDENCE)
        self._weights[rows] += steps.clip(-MAX_STEP, MAX_STEP)


def _features(track: FlowTrack) -> tuple[int, ...]:
    """Add to a flow's features some that tell how far the flow is through a typical exchange."""
    kind = track.features[0]
    count = track.packets if track.packets < 16 else 12 + track.packets.bit_length()
    answers = track.reply.packets.bit_length() if track.reply else 0
    return (
        *track.features,
        hash((40, kind, count, track.service)) & _MASK,
        hash((41, kind, count, track.pair)) & _MASK,
        hash((42, kind, count, answers)) & _MASK,
    )
