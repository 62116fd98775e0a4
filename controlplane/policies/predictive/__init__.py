"""Keeps the rules that are expected to earn the most hits for their time in the table.

It learns online, from packet-ins, polls and close digests alone, when each kind of flow tends to
send again. One estimate then makes every decision: which rule to evict, whether a new flow
deserves the room, and how long an idle rule is worth keeping. docs/predictive.md has the method.
"""

import math
from dataclasses import dataclass
from operator import attrgetter
from typing import Annotated, ClassVar

import numpy as np
from pydantic import Field

from controlplane import Flow, Miss, Policy, Rule, Table

from .hazard import Array, HazardModel, worthwhile_s, yields
from .sightings import Sightings

FIN_OR_RST = 0x05
FAST_POLL_S, SLOW_POLL_S = 0.253, 0.973
"""Not round, or polls would keep falling on the packets of a timer, and delay their rules."""
PRESSURE, TURNOVER = 0.9, 0.15
"""From this load up, it polls each time that this share of the table has been asked for."""
PRESSED_READS_PER_S, CALM_READS_PER_S = 4000, 500
"""Entries. A read holds up a switch's writes, so a large table is polled less often."""
LONGEST_POLL_S = 30.0
BUSY = 0.75
"""Hits a second. Polls cannot tell apart rules that are busier, so those leave in LRU order."""
SPARE = 0.01
"""The share of the table left free, so that a new rule need not wait for an old one's removal."""
_ESTIMATE_LIFE_S = 2.0
_AT_ONCE = np.zeros(1)


@dataclass
class Predictive(Policy):
    polls_only: ClassVar[bool] = True

    rent: Annotated[float, Field(ge=0, le=100)] = 0.00001
    """The hits a second that a rule must be expected to earn. More means a smaller table."""

    def on_start(self, table: Table) -> None:
        self.table = table
        table.keep_free(int(SPARE * table.capacity + 0.75))
        self._model, self._seen = HazardModel(), Sightings(table.capacity)
        self._weights = table.class_weights
        self._estimates: dict[tuple[int, ...], tuple[float, Array]] = {}
        self._polled_s = self._estimated_s = self._asked_s = -math.inf
        self._asked = 0.0  # rules asked for a second: a count that decays, as of `_asked_s`

    def poll_interval_s(self, now_s: float) -> float:
        self._asked *= math.exp(self._asked_s - now_s)
        self._asked_s = now_s
        entries, capacity = len(self.table.rules), self.table.capacity
        interval_s = max(SLOW_POLL_S, entries / CALM_READS_PER_S)
        if entries >= PRESSURE * capacity and self._asked:
            turnover_s = TURNOVER * capacity / self._asked
            interval_s = min(
                interval_s, max(FAST_POLL_S, turnover_s, entries / PRESSED_READS_PER_S)
            )
        return min(interval_s, LONGEST_POLL_S)

    def on_miss(self, miss: Miss) -> None:
        track = self._seen.track(miss.flow)
        track.closed |= bool(miss.tcp_flags & FIN_OR_RST)
        self._seen.saw(track, miss.now_s, miss.now_s, 1, miss.length)

    def _estimate(self, flow: Flow) -> tuple[float, Array]:
        """A flow's yield just after a packet, and its hazards."""
        track = self._seen.tracks.get(flow)
        features = track.features if track else ()
        if (estimate := self._estimates.get(features)) is None:
            hazards = self._model.hazards(np.array([features], int))
            estimate = float(yields(hazards, _AT_ONCE, FAST_POLL_S)[0]), hazards[0]
            self._estimates[features] = estimate
        return estimate

    def timeout_s(self, miss: Miss) -> float | None:
        self._asked += math.exp(min(miss.now_s - self._asked_s, 1))
        (value, hazards), weight = self._estimate(miss.flow), self._weights[miss.class_index]
        if self.table.full and min(value, BUSY) * weight < self.table.lowest_rank():
            return None
        return worthwhile_s(hazards, self.rent / weight) or None

    def rank(self, rule: Rule) -> float:
        return min(self._estimate(rule.flow)[0], BUSY) * self._weights[rule.history.class_index]

    def extension_s(self, rule: Rule, now_s: float) -> float:
        least = self.rent / self._weights[rule.history.class_index]
        more_s = worthwhile_s(self._estimate(rule.flow)[1], least) - (now_s - rule.last_hit_s)
        return more_s if more_s >= 1 else 0.0

    def on_close(self, rule: Rule, now_s: float) -> None:
        # Its rank waits for the next poll: evicting at once would miss the last acknowledgement.
        if track := self._seen.tracks.get(rule.flow):
            track.closed = True

    def on_tick(self, now_s: float) -> None:
        seen, table = self._seen, self.table
        for rule, packets, size in table.polled:
            track = seen.track(rule.flow)
            # Only the last hit's time is known. The first is placed as if they were evenly spread.
            since_s = max(self._polled_s, track.last_s, rule.installed_s)
            seen.saw(
                track,
                since_s + (rule.last_hit_s - since_s) / packets,
                rule.last_hit_s,
                packets,
                size,
            )
        self._polled_s = now_s
        self._model.learn(*seen.lessons(now_s))
        if now_s - self._estimated_s > _ESTIMATE_LIFE_S:
            self._estimates, self._estimated_s = {}, now_s
        rules = sorted(table.rules, key=attrgetter("last_hit_s"))
        tracks = [seen.tracks.get(rule.flow) for rule in rules]
        features, age_s = seen.state([track.row if track else 0 for track in tracks], now_s)
        values = (
            yields(self._model.hazards(features), age_s, FAST_POLL_S).astype(float).clip(max=BUSY)
        )
        # A flow that it does not know was adopted, or has long been forgotten.
        values = np.where(
            [track is None for track in tracks],
            self.rent,
            values * [self._weights[r.history.class_index] for r in rules],
        )
        table.set_ranks(rules, values.tolist())
        for i in np.flatnonzero(values < self.rent).tolist():
            table.expire(rules[i])
