"""`predictive`: keeps the rules with the most expected hits per second spent in the table.

This policy is flowbed's own, and docs/predictive.md describes it. It has four parts:

- `features.py` describes each flow, using only packet-ins, polls, and digests of TCP FIN and RST.
- `hazard.py` learns online the hazard rate of a flow's next packet at each idle age, and turns that
  rate into the rule's *value*: its expected hits per second in the table (the Gittins index).
- `budget.py` decides whether a rule is worth its updates, if the switch cannot keep up with them.
- This module uses those estimates to decide which rule to evict, whether a new flow gets a rule,
  how long an idle rule stays, and whether a reply gets its rule in advance.
"""

import math
from dataclasses import dataclass, field, fields
from operator import attrgetter
from typing import Annotated, ClassVar, NamedTuple

import numpy as np
from pydantic import Field

from controlplane import Flow, Miss, Policy, Removal, Replies, Rule, Table

from .budget import PacketCountModel, UpdatePrice
from .features import INITIAL_WEIGHTS, FlowTracker
from .hazard import (
    Array,
    HazardModel,
    gittins_indices,
    initial_gittins_index,
    return_probability,
    useful_age_s,
)

FIN_OR_RST = 0x05
FAST_POLL_S = 0.253
SLOW_POLL_S = 0.973
"""These intervals are not round numbers. Otherwise polls would keep coinciding with periodic
traffic, and would delay its rules.
"""
HIGH_LOAD = 0.9
"""From this occupancy up, the table is polled more often."""
TURNOVER = 0.15
"""The table is polled whenever the number of new rules requested since the last poll reaches this
fraction of its capacity.
"""
MIN_REQUESTS_PER_POLL = 8
"""The minimum number of rule requests between polls that `TURNOVER` triggers, for small tables."""
HIGH_LOAD_READS_PER_S = 4000
LOW_LOAD_READS_PER_S = 500
"""The limits on entries read per second by periodic polls, at high and at low occupancy. Reads are
limited because they delay writes.
"""
LONGEST_POLL_S = 30.0
SMALL_TABLE = 2000
"""A table with more entries takes so long to read that new flows miss while their rules wait. Its
extra polls are limited by `HIGH_LOAD_READS_PER_S`, and its rules are also ranked between polls.
"""
BUSY_HITS_PER_POLL = 0.19
"""The cap on a rule's value, in hits per poll period. Polls cannot tell busier rules apart, so
rules at the cap are evicted in LRU order.
"""
FREE_SHARE = 0.01
"""The fraction of the table that is kept free, so that a new rule need not wait for a removal."""
REPLY_CHANCE = 0.25
REPLY_WITHIN_S = 3.0
"""A reply rule is installed if the probability of a reply within this time is at least
`REPLY_CHANCE`.
"""
PAIRED_FACTOR = 0.5
"""The factor on the value of a connection's two rules, because one miss would reinstall both."""
UNPAIRED_FACTOR = 0.3
"""The factor on the value of a rule whose reverse rule has left the table. Such a rule saves
little, because the connection will miss anyway.
"""
TRANSIT_TIMEOUT_S = 1.0
"""The timeout of a rule that is installed only so that a packet, which missed at an upstream
switch, does not miss again here.
"""
REPLY_BACKLOG_S = 0.025
"""With a longer backlog, a reply rule would be applied too late to save the reply's first miss."""
REPLY_TRIALS = 100
"""This many reply rules may be installed on trust. Each reply that comes allows 1 / `REPLY_CHANCE`
more. Only a poll shows that a reply rule was wasted, and a large table is seldom polled.
"""
RESERVE_SHARE = 0.1
RESERVE_S = 1.0
"""While updates have a price, an idle switch deletes rules in advance, so that a burst of installs
needs no DELETEs. The reserve is this share of the table, or this long a run of INSERTs if less.
"""
REFILL_S = 0.025
"""The reserve is refilled by about this much work at a time, so that a new rule waits little."""
_ESTIMATE_POLLS = 8
"""Cached estimates are discarded after about this many polls."""


class _Estimate(NamedTuple):
    """The model's prediction for one combination of features."""

    value: float
    """The Gittins index just after a packet, in expected hits per second."""
    hazards: list[float]
    """The hazard rate in each bin of idle age."""


@dataclass
class Predictive(Policy):
    """Learns when each kind of flow sends again, and manages the table by that prediction."""

    polls_only: ClassVar[bool] = True

    replies: Replies = field(default="learned", kw_only=True)
    rent: Annotated[float, Field(ge=0, le=100)] = 0.00001
    """The hits per second that a rule must be expected to earn in order to stay. A higher rent
    gives a smaller table and more misses.
    """

    def __getstate__(self) -> dict[str, object]:
        """Make a copy or a pickle keep the options and the trained model, but no table state."""
        kept = {*(option.name for option in fields(self)), "_model"}
        is_subclass = type(self) is not Predictive
        return {name: value for name, value in vars(self).items() if name in kept or is_subclass}

    def on_start(self, table: Table) -> None:
        self.table = table
        table.keep_free(int(FREE_SHARE * table.capacity + 0.75))
        self._model: HazardModel = vars(self).get("_model") or HazardModel(INITIAL_WEIGHTS)
        self._tracker = FlowTracker(table.capacity)
        self._price = UpdatePrice()
        self._counts = PacketCountModel()
        self._weights = table.class_weights
        self._estimates: dict[tuple[int, ...], _Estimate] = {}
        self._polled_s = self._estimated_s = self._request_rate_at_s = -math.inf
        # New rules requested per second, as a decaying count valid at `_request_rate_at_s`.
        self._request_rate = 0.0
        self._requests_until_poll = self._requests_per_poll = max(
            TURNOVER * table.capacity, MIN_REQUESTS_PER_POLL
        )
        # The average time between polls, up to FAST_POLL_S. It serves as the traffic's time scale.
        self._poll_period_s = FAST_POLL_S
        self._two_way = False
        # While updates have a price, these are the least valuable rules, with the lowest last.
        self._spare: dict[Rule, None] = {}
        # The reply rules requested, plus any unused allowance beyond the table's size.
        self._reply_rules = 0.0
        self._ranked_s = -math.inf
        self._in_transit: Flow | None = None

    def poll_interval_s(self, now_s: float) -> float:
        self._request_rate *= math.exp(self._request_rate_at_s - now_s)
        self._request_rate_at_s = now_s
        entries = len(self.table.rules)
        capacity = self.table.capacity
        to_read = entries / self.table.sample  # A sampled read takes as long as the whole table's.
        interval_s = max(SLOW_POLL_S, to_read / LOW_LOAD_READS_PER_S)
        if entries >= HIGH_LOAD * capacity and self._request_rate:
            turnover_s = TURNOVER * capacity / self._request_rate
            interval_s = min(
                interval_s, max(FAST_POLL_S, turnover_s, to_read / HIGH_LOAD_READS_PER_S)
            )
        return min(interval_s, LONGEST_POLL_S)

    def on_miss(self, miss: Miss) -> None:
        track = self._tracker.track(miss.flow)
        track.closed |= bool(miss.tcp_flags & FIN_OR_RST)
        self._tracker.observe(track, miss.now_s, miss.now_s, 1, miss.length)
        self._follow_backlog(miss.now_s)

    def _follow_backlog(self, now_s: float) -> None:
        """Update the price of an install. If the switch is idle, refill the reserve of entries."""
        table = self.table
        backlog_s = table.backlog_s
        updates_per_s = table.updates_per_s
        used = 0.0
        if self._price.misses:
            reserve = min(RESERVE_SHARE * table.capacity, RESERVE_S * updates_per_s)
            lacking = int(reserve + FREE_SHARE * table.capacity) - table.capacity + len(table.rules)
            used = max(lacking / max(reserve, 1), 0)
            if not backlog_s:
                at_once = max(int(REFILL_S * updates_per_s), 1)
                for _ in range(min(lacking, at_once, len(self._spare))):
                    table.remove(self._spare.popitem()[0])
        self._price.update(backlog_s, updates_per_s, used, now_s)

    def _pays(self, flow: Flow, miss: Miss, is_reply: bool) -> bool:
        """Return whether a rule is expected to save more misses than its updates cost."""
        if is_reply and self.table.backlog_s > REPLY_BACKLOG_S:
            return False
        track = self._tracker.tracks.get(flow)
        if not (track and track.features):
            return False
        # A rule for a packet that is still upstream saves that packet's miss too.
        saved = self._counts.misses_saved(track) + (miss.upstream and not is_reply)
        return saved * self._weights[miss.class_index] >= self._price.misses

    def _estimate(self, flow: Flow) -> _Estimate:
        """Return the prediction for a flow. Predictions are cached by the flow's features."""
        track = self._tracker.tracks.get(flow)
        features = track.features if track else ()
        if (estimate := self._estimates.get(features)) is None:
            hazards = self._model.hazards_of(features)
            estimate = self._estimates[features] = _Estimate(
                initial_gittins_index(hazards, self._poll_period_s), hazards
            )
        return estimate

    def wants_reply(self, miss: Miss) -> bool:
        reply = miss.flow.reverse()
        self._tracker.expect_reply(reply, miss.tcp_flags, miss.length, miss.now_s)
        earned = self._tracker.answers / REPLY_CHANCE
        self._reply_rules = max(self._reply_rules, earned - self.table.capacity)
        if self._reply_rules >= earned + REPLY_TRIALS:
            return False
        if self._price.misses and not self._pays(reply, miss, is_reply=True):
            return False
        return return_probability(self._estimate(reply).hazards, REPLY_WITHIN_S) >= REPLY_CHANCE

    def timeout_s(self, miss: Miss) -> float | None:
        if miss.reply:
            self._two_way = True
            self._tracker.expect_reply(miss.flow, miss.tcp_flags, miss.length, miss.now_s)
        if self._price.misses and not self._pays(miss.flow, miss, miss.reply):
            return None
        if miss.reply:
            self._reply_rules += 1
        else:
            self._request_rate += math.exp(min(miss.now_s - self._request_rate_at_s, 1))
            self._requests_until_poll -= 1
            if self._requests_until_poll <= 0:
                self._on_turnover(miss.now_s)
        value, hazards = self._estimate(miss.flow)
        weight = self._weights[miss.class_index]
        value = min(value, BUSY_HITS_PER_POLL / self._poll_period_s) * weight
        least_useful = self.table.full and value < self.table.lowest_rank()
        if self._price.misses and not least_useful:
            return math.inf  # `on_tick` expires the rule when the switch has updates to spare.
        timeout_s = 0.0 if least_useful else useful_age_s(hazards, self.rent / weight)
        # A packet that missed at an upstream switch would miss here too if it found no rule.
        self._in_transit = miss.flow if miss.upstream and not timeout_s else None
        return TRANSIT_TIMEOUT_S if self._in_transit else timeout_s or None

    def _on_turnover(self, now_s: float) -> None:
        """Renew the ranks, or else a burst could replace the whole table between two polls."""
        entries = len(self.table.rules) / self.table.sample
        if entries <= max(SMALL_TABLE, HIGH_LOAD_READS_PER_S * (now_s - self._polled_s)):
            self.table.poll_soon()
        if entries > SMALL_TABLE:
            self._learn(now_s)
            self._rank_all(now_s)

    def rank(self, rule: Rule) -> float:
        value = BUSY_HITS_PER_POLL / self._poll_period_s
        # A rule for a packet in transit keeps the highest value until the next poll.
        if rule.flow != self._in_transit:
            value = min(self._estimate(rule.flow).value, value)
        return value * self._weights[rule.history.class_index]

    def extension_s(self, rule: Rule, now_s: float) -> float:
        rent = self.rent / self._weights[rule.history.class_index]
        hazards = self._estimate(rule.flow).hazards
        idle_s = now_s - rule.last_hit_s
        more_s = useful_age_s(hazards, rent) - idle_s
        if more_s < 1:
            return 0.0
        if price := self._price.misses:
            # The MODIFY is half an install. If the flow returns, it saves a miss and an install.
            chance = return_probability(hazards, idle_s + more_s, idle_s)
            return math.inf if chance * (1 + price) >= price / 2 else 0.0
        return more_s

    def on_install(self, rule: Rule, now_s: float) -> None:
        self._price.spend()
        self._tracker.hide(rule.flow)

    def on_remove(self, rule: Rule, reason: Removal, now_s: float) -> None:
        self._price.spend()
        self._spare.pop(rule, None)
        self._tracker.reveal(rule.flow, now_s)

    def on_close(self, rule: Rule, now_s: float) -> None:
        # The rank changes only at the next poll. Evicting now would make the final ACK miss.
        if track := self._tracker.tracks.get(rule.flow):
            track.closed = True

    def on_tick(self, now_s: float) -> None:
        self._observe_poll(now_s)
        self._learn(now_s, polled=True)
        self._counts.learn(now_s)
        table = self.table
        self._follow_backlog(now_s)
        rules, values = self._rank_all(now_s)
        for i in np.flatnonzero(values < self.rent).tolist():
            if self._price.misses and table.backlog_s:
                break  # An eviction will delete the rule if its entry is ever needed.
            table.expire(rules[i])

    def _rank_all(self, now_s: float) -> tuple[list[Rule], Array]:
        """Rank every rule by its value. Return the rules and their values."""
        rules = sorted(self.table.rules, key=attrgetter("last_hit_s"))
        values = self._values(rules, now_s)
        self.table.set_ranks(rules, values.tolist())
        lowest = np.argsort(values, kind="stable")[: len(rules) // 3] if self._price.misses else ()
        self._spare = dict.fromkeys(rules[i] for i in reversed(lowest))
        return rules, values

    def _observe_poll(self, now_s: float) -> None:
        """Record the hits that this poll found."""
        tracker = self._tracker
        for rule, packets, size in self.table.polled:
            track = tracker.track(rule.flow)
            # Only the last hit's time is known. Estimate the first by assuming evenly spaced hits.
            since_s = max(self._polled_s, track.last_s, rule.installed_s)
            first_s = since_s + (rule.last_hit_s - since_s) / packets
            tracker.observe(track, first_s, rule.last_hit_s, packets, size)
        self._polled_s = now_s

    def _learn(self, now_s: float, polled: bool = False) -> None:
        """Train the model on the silences that have ended, and on flows that are still idle."""
        self._poll_period_s += 0.3 * (
            min(max(now_s - self._ranked_s, 1e-5), FAST_POLL_S) - self._poll_period_s
        )
        self._ranked_s = now_s
        self._requests_until_poll = self._requests_per_poll
        self._model.learn(*self._tracker.training_samples(now_s, polled))
        if now_s - self._estimated_s > _ESTIMATE_POLLS * self._poll_period_s:
            self._estimates = {}
            self._estimated_s = now_s

    def _values(self, rules: list[Rule], now_s: float) -> Array:
        """Return each rule's value at its current idle age, weighted by its traffic class."""
        tracker = self._tracker
        tracks = [tracker.tracks.get(rule.flow) for rule in rules]
        features, age_s = tracker.state([track.row if track else 0 for track in tracks], now_s)
        values = gittins_indices(self._model.hazards(features), age_s, self._poll_period_s).astype(
            float
        )
        if self._two_way:
            two_way, other = tracker.partners(tracks)
            alone = np.where(two_way, UNPAIRED_FACTOR * values, values)
            values = np.where(other >= 0, PAIRED_FACTOR * (values + values[other]) / 2, alone)
        values = values.clip(max=BUSY_HITS_PER_POLL / self._poll_period_s)
        values *= [self._weights[rule.history.class_index] for rule in rules]
        # A flow has no track if its rule was already in the switch, or the tracker forgot the flow.
        return np.where([track is None for track in tracks], self.rent, values)
