"""The controller's view of one switch's exact table, and the policy that governs it."""

import math
import numbers
import random
from collections import OrderedDict, defaultdict
from collections.abc import Callable, Iterable, Sequence

from controlplane.counters import Counters, two_figures
from controlplane.errors import RunError
from controlplane.flow import Flow
from controlplane.messages import MAX_TIMEOUT_S, Action, Key, Reading, Table
from controlplane.policies import failure
from controlplane.policy import History, Miss, Policy, Rule, Steward
from controlplane.settings import Settings
from controlplane.table.eviction import EvictionOrder
from controlplane.writes.writer import Writer

NOTICE_GRACE_S = 1.0
"""How long after a poll finds a rule timed out its notice counts as lost."""

_CLOCK_ERROR_S = 0.002  # switches keep time in milliseconds
_FLOWS = Table.FLOWS

LastHit = Callable[[Key], float | None]


def _for_switch(timeout_s: float) -> float:
    """Whole milliseconds, and never 0, which to a switch means no timeout."""
    return math.inf if timeout_s >= MAX_TIMEOUT_S else max(round(timeout_s * 1000), 1) / 1000


class FlowTable:
    def __init__(
        self,
        switch: str,
        settings: Settings,
        policy: Policy,
        writer: Writer,
        counters: Counters,
        last_hit: LastHit | None,
    ) -> None:
        """`last_hit` stands for a switch that chooses victims itself, from the true hit times."""
        self.switch, self.settings, self.policy, self.counters = switch, settings, policy, counters
        self.capacity = self.limit = settings.table.size_of(switch)
        """A steward may lower `limit`, the number of rules at which the table evicts."""
        self.rules: dict[Key, Rule] = {}
        self.histories: OrderedDict[Flow, History] = OrderedDict()
        self.load = 0.0
        self.timeouts: defaultdict[float, int] = defaultdict(int)
        self.class_misses: defaultdict[int, int] = defaultdict(int)
        self.on_retire: Callable[[Rule, float], None] | None = None
        """Told of each rule that expires or is evicted, which is still a correct rule."""
        self.steward = policy if isinstance(policy, Steward) else None
        self._writer, self._last_hit = writer, last_hit
        self._history_limit = settings.table.history
        self._factors = [c.factor for c in settings.classes.named]
        self._factors.append(settings.classes.default_factor)
        self._free_slots: list[int] = []
        self._random = random.Random(f"{settings.seed} {switch}")
        self._evicted_rank = 0.0
        self._hits: list[tuple[Rule, int, int]] = []
        self._own_rank = type(policy).rank is not Policy.rank
        self.evicts = self._own_rank or policy.evict != "none"
        self._rank, rises = self._ranking()
        self.order = EvictionOrder(self._rank if rises else None, settings.protect.fair_share)
        if self.steward:
            self.steward.attach(self)

    def _ranking(self) -> tuple[Callable[[Rule], float], bool]:
        """How a rule is ranked, and whether its rank rises with its hits."""
        if self._own_rank:
            return self._policy_rank, False
        if self.policy.evict == "lru":
            return self._recency, True
        if self.policy.evict == "soonest":
            return lambda r: self._recency(r) + min(r._action.timeout_s, MAX_TIMEOUT_S), True
        if self.policy.evict == "random":
            # Exponential lifetimes have no memory, so every rule is as likely to be next.
            return lambda _: self._evicted_rank + self._random.expovariate(1), False
        return lambda _: 0.0, False  # ties leave in order of arrival

    def _recency(self, rule: Rule) -> float:
        if self._last_hit and (true_s := self._last_hit(rule._key)) is not None:
            return true_s
        return rule.last_hit_s

    def _policy_rank(self, rule: Rule) -> float:
        try:
            rank = self.policy.rank(rule)
        except Exception as error:
            raise failure(self.policy, error) from error
        if isinstance(rank, (float, numbers.Real)) and not math.isnan(rank):
            return float(rank)
        name = type(self.policy).__name__
        raise RunError(f"policy {name} gave the rank {rank!r}: it must be a number")

    @property
    def full(self) -> bool:
        return len(self.rules) >= self.limit

    def history(self, flow: Flow, now_s: float) -> History:
        history = self.histories.get(flow)
        if history is None:
            history = self.histories[flow] = History(now_s)
            if len(self.histories) > self._history_limit:
                self.histories.popitem(last=False)
        else:
            self.histories.move_to_end(flow)
        return history

    def note_miss(
        self, flow: Flow, port: int, class_index: int, length: int, tcp_flags: int, now_s: float
    ) -> History:
        history = self.history(flow, now_s)
        history._saw(1, now_s)
        history._class, history._port = class_index, port
        if self.steward:
            self.steward.on_miss(flow, length, tcp_flags, now_s)
        return history

    def decide(self, flow: Flow, history: History, now_s: float) -> float | None:
        """Ask the policy for a timeout."""
        index = history._class
        try:
            timeout_s = self.policy.timeout_s(
                Miss(flow, now_s, self.load, index, self._factors[index], history)
            )
        except Exception as error:
            raise failure(self.policy, error) from error
        if timeout_s is None:
            self.counters.bypasses += 1
            return None
        try:
            if not timeout_s > 0:
                raise TypeError
        except (TypeError, ValueError):
            name = type(self.policy).__name__
            raise RunError(
                f"policy {name} gave the timeout {timeout_s!r}: it must be above 0, or None"
            ) from None
        history.installs += 1
        history.timeout_s = timeout_s
        return timeout_s

    def install(
        self,
        key: Key,
        port: int,
        timeout_s: float,
        elephant: bool,
        history: History,
        owner: object,
        now_s: float,
    ) -> Rule:
        if len(self.rules) >= self.limit:
            self._evicted_rank, victim = self.order.lowest()
            self.counters.evictions += 1
            self.retire(victim, now_s)
        # With no slot free, those in use are exactly 0 to n - 1.
        slot = self._free_slots.pop() if self._free_slots else len(self.rules)
        action = Action(port, slot, elephant, _for_switch(timeout_s))
        rule = self.rules[key] = Rule(key, action, history, owner, now_s)
        self._writer.put(_FLOWS, key, action)
        rule._ticket = self._writer.submitted
        self.order.place(rule, self._rank(rule))
        self.counters.installs += 1
        self.timeouts[two_figures(action.timeout_s)] += 1
        return rule

    def rewrite(self, rule: Rule, action: Action, now_s: float) -> None:
        rule._action, rule._armed_s, rule._overdue_s = action, now_s, math.inf
        self._writer.put(_FLOWS, rule._key, action)

    def remove(self, rule: Rule, now_s: float) -> None:
        del self.rules[rule._key]
        rule.history.removed_s = now_s
        self._free_slots.append(rule._action.slot)
        self.order.discard(rule)
        self._writer.remove(_FLOWS, rule._key)

    def remove_if(self, outdated: Callable[[Key, int], bool], now_s: float) -> int:
        """Remove the rules whose key and egress port are outdated, and return their number."""
        rules = [rule for key, rule in self.rules.items() if outdated(key, rule._action.port)]
        for rule in rules:
            self.remove(rule, now_s)
        return len(rules)

    def retire(self, rule: Rule, now_s: float) -> None:
        self.remove(rule, now_s)
        if self.on_retire:
            self.on_retire(rule, now_s)

    def expire(self, rule: Rule, now_s: float) -> None:
        self.counters.expiries += 1
        self.retire(rule, now_s)

    def _time_out(self, rule: Rule, now_s: float) -> None:
        if self.steward and (more_s := self.steward.extension_s(rule, now_s)):
            self.rewrite(rule, rule._action._replace(timeout_s=_for_switch(more_s)), now_s)
        else:
            self.expire(rule, now_s)

    def on_idle(self, keys: Iterable[Key], now_s: float) -> None:
        for key in keys:
            rule = self.rules.get(key)
            # A notice that comes sooner than it could is about an earlier rule with this key.
            if rule and (
                now_s - max(rule._armed_s, rule.last_hit_s) + _CLOCK_ERROR_S
                >= rule._action.timeout_s
            ):
                self._time_out(rule, now_s)
            else:
                self.counters.stale_notices += 1

    def on_readings(
        self, readings: Iterable[Reading], read_s: float, now_s: float
    ) -> list[tuple[Rule, int, int]]:
        """Learn from a poll made at `read_s`. Returns the rules hit, with new packets and bytes."""
        hits = []
        rules, settled = self.rules, self._writer.settled
        unsure = self._writer.unsure_of(_FLOWS)
        for key, action, packets, size, idle_s in readings:
            rule = rules.get(key)
            if rule is None or (packets == rule.packets and idle_s < action.timeout_s):
                continue
            if rule._ticket > settled or key in unsure:
                continue
            if packets > rule.packets:
                hit_s = read_s - idle_s
                hits.append((rule, packets - rule.packets, size - rule.bytes))
                rule.history._saw(packets - rule.packets, hit_s)
                if hit_s > rule.last_hit_s:
                    rule.last_hit_s = hit_s
                rule._overdue_s = math.inf
            rule.packets, rule.bytes = packets, size
            if idle_s >= action.timeout_s and action == rule._action:
                if read_s - rule._overdue_s + _CLOCK_ERROR_S >= NOTICE_GRACE_S:
                    self.counters.lost_notices += 1
                    self._time_out(rule, now_s)
                elif read_s < rule._overdue_s:
                    rule._overdue_s = read_s
        self._hits += hits
        return hits

    def end_poll(self, now_s: float) -> None:
        hits, self._hits, rules = self._hits, [], self.rules
        if self.steward:
            self.steward.on_poll(hits, now_s)
        elif self._own_rank:
            self.order.place_all(rules.values(), [self._rank(rule) for rule in rules.values()])

    def restore(self, now_s: float) -> None:
        """Keep the rules for a switch that has lost them. Their counters and clocks start anew."""
        for rule in self.rules.values():
            rule.packets = rule.bytes = 0
            rule._armed_s, rule._overdue_s = now_s, math.inf
        self.counters.restored += len(self.rules)

    def adopt(self, readings: Sequence[Reading], now_s: float) -> None:
        """Make the view exactly these rules, which a switch holds already."""
        known = {key: rule._owner for key, rule in self.rules.items()}
        self.remove_if(lambda *_: True, now_s)
        slots = {action.slot for _, action, *_ in readings if action.slot < self.capacity}
        span = max(max(slots, default=-1) + 1, len(readings))
        self._free_slots = [slot for slot in range(span) if slot not in slots]
        for key, action, packets, size, idle_s in readings:
            if action.slot in slots:
                slots.remove(action.slot)
            else:
                action = action._replace(slot=self._free_slots.pop())
            history = self.history(key[2], now_s)
            if not history.installs:
                history.installs, history.timeout_s = 1, action.timeout_s
                history._class, history._port = len(self._factors) - 1, key[0]
            owner = known.get(key, (self.switch, key[0]))
            rule = self.rules[key] = Rule(key, action, history, owner, now_s - idle_s)
            rule.packets, rule.bytes = packets, size
            self._writer.put(_FLOWS, key, action)
            self.order.place(rule, self._rank(rule))
        self.counters.adopted += len(readings)
