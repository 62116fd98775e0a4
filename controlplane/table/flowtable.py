"""The controller's view of one switch's exact table, and the policy that governs it."""

import math
import random
from collections import OrderedDict, defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Final

from controlplane.counters import Counters, two_figures
from controlplane.flow import Flow
from controlplane.messages import MAX_TIMEOUT_S, Action, Key, PacketIn, Reading, Table
from controlplane.policy import Miss, Policy, Removal
from controlplane.settings import Settings
from controlplane.table.eviction import EvictionOrder
from controlplane.table.hooks import Hooks
from controlplane.table.records import Entry, Record
from controlplane.table.view import View
from controlplane.writes.writer import Writer

NOTICE_GRACE_S: Final = 1.0
"""How long after a poll finds a rule timed out its notice counts as lost."""

_CLOCK_ERROR_S: Final = 0.002  # switches keep time in milliseconds
_FLOWS: Final = Table.FLOWS

LastHit = Callable[[Key], float | None]
Log = Callable[[float, str, str, str, Flow, float | None], None]
"""Takes the time, the switch, the event, its reason, the flow and any timeout."""


@dataclass(frozen=True)
class Surroundings:
    """What a testbed can tell the tables, and be told by them."""

    last_hit: Callable[[str], LastHit] | None = None
    """For ideal timing: by switch, the true time of each rule's last hit."""
    own_flow: Callable[[Flow], Flow] | None = None
    """Gives a flow on the wire its own addresses back."""
    log: Log | None = None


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
        around: Surroundings,
    ) -> None:
        self.switch, self.settings, self.policy, self.counters = switch, settings, policy, counters
        self.capacity = settings.table.size_of(switch)
        self.limit = self.capacity
        """The number of rules at which it evicts."""
        self.rules: dict[Key, Entry] = {}
        self.histories: OrderedDict[Flow, Record] = OrderedDict()
        self.load = self.now_s = 0.0
        self.packet_ins = self.installs = self.evictions = self.expiries = 0
        self.timeouts: defaultdict[float, int] = defaultdict(int)
        self.class_misses: defaultdict[int, int] = defaultdict(int)
        self.on_retire: Callable[[Entry, float], None] | None = None
        """Told of each rule that leaves while it is still a correct rule."""
        self.hooks = hooks = Hooks(policy)
        self.log, self._own_flow = around.log, around.own_flow
        self._writer, self._last_hit = writer, around.last_hit(switch) if around.last_hit else None
        self.hears_each_hit = bool(self._last_hit and hooks.watches_hits)
        self.evicts = bool(hooks.rank or hooks.victim or policy.evict != "none")
        self._history_limit = settings.table.history
        self._factors = [
            *(c.factor for c in settings.classes.named),
            settings.classes.default_factor,
        ]
        self._free_slots: list[int] = []
        self._random = random.Random(f"{settings.seed} {switch}")
        self._evicted_rank: Any = 0.0
        self._hits: list[tuple[Entry, int, int]] = []
        self._ranks_set = self.poll_wanted = False
        self._rank, rises = self._ranking()
        self._order = EvictionOrder(self._rank if rises else None, settings.protect.fair_share)
        self._view = View(self)
        if hooks.on_start:
            hooks.on_start(self._view)

    def _ranking(self) -> tuple[Callable[[Entry], Any], bool]:
        """How a rule is ranked, and whether its rank rises with its hits."""
        if self.hooks.rank:
            return self.hooks.rank, False
        if self.policy.evict == "lru":
            return self._recency, True
        if self.policy.evict == "soonest":
            return self._expiry_s, True
        if self.policy.evict == "random":
            # Exponential lifetimes have no memory, so every rule is as likely to be next.
            return lambda _: self._evicted_rank + self._random.expovariate(1), False
        return lambda _: 0.0, False  # ties leave in order of arrival

    def _recency(self, rule: Entry) -> float:
        if self._last_hit and (true_s := self._last_hit(rule.key)) is not None:
            return true_s
        return rule.last_hit_s

    def _expiry_s(self, rule: Entry) -> float:
        return self._recency(rule) + min(rule.timeout_s, MAX_TIMEOUT_S)

    def _place(self, rule: Entry) -> None:
        if not self.hooks.victim and self.rules.get(rule.key) is rule:
            try:
                self._order.place(rule, self._rank(rule))
            except TypeError as error:
                raise self.hooks.failure(f"gave ranks that cannot be compared: {error}") from None

    def lowest(self) -> tuple[Any, Entry]:
        try:
            return self._order.lowest()
        except TypeError as error:
            raise self.hooks.failure(f"gave ranks that cannot be compared: {error}") from None

    def set_ranks(self, rules: Sequence[Entry], ranks: Sequence[Any]) -> None:
        self._ranks_set = True
        try:
            if len(rules) == len(self.rules):
                self._order.place_all(rules, ranks)
            else:
                for rule, rank in zip(rules, ranks, strict=True):
                    self._order.place(rule, rank)
        except TypeError as error:
            raise self.hooks.failure(f"gave ranks that cannot be compared: {error}") from None

    @property
    def full(self) -> bool:
        return len(self.rules) >= self.limit

    def history(self, flow: Flow, now_s: float) -> Record:
        history = self.histories.get(flow)
        if history is None:
            own = self._own_flow(flow) if self._own_flow else flow
            history = self.histories[flow] = Record(own, now_s)
            if len(self.histories) > self._history_limit:
                self.histories.popitem(last=False)
        else:
            self.histories.move_to_end(flow)
        return history

    def _miss(self, history: Record, event: PacketIn, now_s: float) -> Miss:
        self.now_s, index = now_s, history.class_index
        return Miss(
            history.flow, now_s, self.load, index, self._factors[index], history,
            history.port, event.length, event.tcp_flags,
        )  # fmt: skip

    def note_miss(self, event: PacketIn, port: int, class_index: int, now_s: float) -> Record:
        history = self.history(event.flow, now_s)
        history.saw(1, now_s)
        history.class_index, history.port = class_index, port
        if self.hooks.on_miss:
            self.hooks.on_miss(self._miss(history, event, now_s))
        return history

    def wants_reply(self, history: Record, event: PacketIn, now_s: float) -> bool:
        ask = self.hooks.wants_reply
        return bool(ask and ask(self._miss(history, event, now_s)))

    def decide(
        self, history: Record, event: PacketIn, now_s: float, reply: bool = False
    ) -> float | None:
        """Ask the policy for a timeout. With `reply`, `history` is that of the event's reverse."""
        answer: Any = math.inf
        if self.hooks.timeout_s:
            miss = self._miss(history, event, now_s)
            miss.reply = reply
            answer = self.hooks.timeout_s(miss)
        if answer is None:
            if reply:
                return None
            self.counters.bypasses += 1
            history.fate = "bypassed"
            if self.log:
                self.log(now_s, self.switch, "bypass", "policy", history.flow, None)
            return None
        try:
            if not answer > 0:
                raise TypeError
            history.timeout_s = timeout_s = float(answer)
        except (TypeError, ValueError, OverflowError):
            what = f"gave the timeout {answer!r}: it must be above 0, or None"
            raise self.hooks.failure(what) from None
        history.installs += 1
        return timeout_s

    def install(
        self,
        key: Key,
        port: int,
        timeout_s: float,
        elephant: bool,
        history: Record,
        owner: object,
        reason: str,
        now_s: float,
    ) -> Entry:
        while len(self.rules) >= self.limit:
            self._evict(history.flow, now_s)
        # With no slot free, those in use are exactly 0 to n - 1.
        slot = self._free_slots.pop() if self._free_slots else len(self.rules)
        action = Action(port, slot, elephant, _for_switch(timeout_s))
        self._writer.put(_FLOWS, key, action)
        rule = Entry(key, action, history, owner, self._writer.submitted, now_s)
        self.counters.installs += 1
        self.installs += 1
        self.timeouts[two_figures(action.timeout_s)] += 1
        self._add(rule, reason, now_s)
        return rule

    def _add(self, rule: Entry, reason: str, now_s: float) -> None:
        self.rules[rule.key], rule.record.fate, self.now_s = rule, "in_flight", now_s
        if self.log:
            self.log(now_s, self.switch, "install", reason, rule.flow, rule.timeout_s)
        if self.hooks.on_install:
            self.hooks.on_install(rule, now_s)
        self._place(rule)

    def _evict(self, incoming: Flow, now_s: float) -> None:
        if self.hooks.victim:
            self._view.incoming, self.now_s = incoming, now_s
            victim, self._view.incoming = self.hooks.victim(now_s), None
            if victim not in self._view.rules:
                if not self.full:  # it has made the room itself
                    return
                raise self.hooks.failure(
                    f"gave the victim {victim!r}: it must be a rule in the table, "
                    "so forget each rule in on_remove"
                )
        else:
            self._evicted_rank, victim = self.lowest()
        self.remove(victim, "evicted", now_s)

    def rewrite(self, rule: Entry, action: Action, now_s: float) -> None:
        rule.action, rule.timeout_s = action, action.timeout_s
        rule.armed_s, rule.overdue_s = now_s, math.inf
        self._writer.put(_FLOWS, rule.key, action)

    def remove(self, rule: Entry, reason: Removal, now_s: float) -> None:
        if rule.unproven:
            self.look_for_hit(rule)
        del self.rules[rule.key]
        rule.history.removed_s, rule.record.fate = now_s, reason
        self._free_slots.append(rule.action.slot)
        self._order.discard(rule)
        self._writer.remove(_FLOWS, rule.key)
        counters, sound = self.counters, True
        if reason == "evicted":
            counters.evictions += 1
            self.evictions += 1
        elif reason == "expired":
            counters.expiries += 1
            self.expiries += 1
        elif reason == "removed":
            counters.removals += 1
        else:
            sound = False
        if sound and self.on_retire:
            self.on_retire(rule, now_s)
        if self.log:
            self.log(now_s, self.switch, "remove", reason, rule.flow, None)
        if self.hooks.on_remove:
            self.now_s = now_s
            self.hooks.on_remove(rule, reason, now_s)

    def prove(self, rule: Entry) -> None:
        if rule.unproven:
            rule.unproven = False
            self.counters.reply_rules_hit += 1

    def look_for_hit(self, rule: Entry) -> None:
        """For the count alone. With ideal timing, hits since the last poll are known too."""
        if self._recency(rule) > rule.installed_s:
            self.prove(rule)

    def remove_if(self, outdated: Callable[[Key, int], bool], reason: Removal, now_s: float) -> int:
        """Remove the rules whose key and egress port are outdated, and return their number."""
        rules = [rule for key, rule in self.rules.items() if outdated(key, rule.action.port)]
        for rule in rules:
            if rule.key in self.rules:  # or the policy has removed it along with another
                self.remove(rule, reason, now_s)
        return len(rules)

    def _time_out(self, rule: Entry, now_s: float) -> None:
        self.now_s = now_s
        more_s = self.hooks.extension_s(rule, now_s) if self.hooks.extension_s else 0.0
        if rule.key not in self.rules:
            return
        if more_s:
            self.rewrite(rule, rule.action._replace(timeout_s=_for_switch(more_s)), now_s)
        else:
            self.remove(rule, "expired", now_s)

    def on_idle(self, keys: Iterable[Key], now_s: float) -> None:
        for key in keys:
            rule = self.rules.get(key)
            # A notice that comes sooner than it could is about an earlier rule with this key.
            if rule and (
                now_s - max(rule.armed_s, rule.last_hit_s) + _CLOCK_ERROR_S >= rule.timeout_s
            ):
                self._time_out(rule, now_s)
            else:
                self.counters.stale_notices += 1

    def on_closed(self, keys: Iterable[Key], now_s: float) -> None:
        self.now_s = now_s
        for key in keys:
            if self.hooks.on_close and (rule := self.rules.get(key)):
                self.hooks.on_close(rule, now_s)

    def on_hit(self, key: Key, length: int, now_s: float) -> None:
        """One hit as it happens, which only ideal timing can tell of."""
        if rule := self.rules.get(key):
            rule.last_hit_s = self.now_s = now_s
            rule.packets += 1
            rule.bytes += length
            if self.hooks.on_hit:
                self.hooks.on_hit(rule, 1, now_s)
            if self.hooks.rank:
                self._place(rule)

    def on_readings(
        self, readings: Iterable[Reading], read_s: float, now_s: float
    ) -> list[tuple[Entry, int, int]]:
        """Learn from a read made at `read_s`. Returns the rules hit, with new packets and bytes."""
        hits, overdue = [], []
        rules, settled = self.rules, self._writer.settled
        unsure = self._writer.unsure_of(_FLOWS)
        for key, action, packets, size, idle_s in readings:
            rule = rules.get(key)
            if rule is None or (packets == rule.polled_packets and idle_s < action.timeout_s):
                continue
            if rule.ticket > settled or key in unsure:
                continue
            if (new := packets - rule.polled_packets) > 0:
                hit_s = read_s - idle_s
                hits.append((rule, new, size - rule.polled_bytes))
                rule.record.saw(new, hit_s)
                if rule.unproven:
                    self.prove(rule)
                rule.overdue_s = math.inf
                if not self.hears_each_hit:
                    rule.packets += new
                    rule.bytes += size - rule.polled_bytes
                    if hit_s > rule.last_hit_s:
                        rule.last_hit_s = hit_s
            rule.polled_packets, rule.polled_bytes = packets, size
            if idle_s >= action.timeout_s and action == rule.action:
                if read_s - rule.overdue_s + _CLOCK_ERROR_S >= NOTICE_GRACE_S:
                    overdue.append(rule)
                elif read_s < rule.overdue_s:
                    rule.overdue_s = read_s
        self.now_s = now_s
        if (on_hit := self.hooks.on_hit) and not self.hears_each_hit:
            for rule, new, _ in sorted(hits, key=lambda hit: hit[0].last_hit_s):
                if rule.key in rules:
                    on_hit(rule, new, now_s)
        for rule in overdue:
            if rule.key in rules:
                self.counters.lost_notices += 1
                self._time_out(rule, now_s)
        if self.hooks.on_tick:
            self._hits += hits
        return hits

    def end_poll(self, now_s: float) -> None:
        self._ranks_set, self.poll_wanted, self.now_s = False, False, now_s
        if self.hooks.on_tick:
            self._view.polled, self._hits = self._hits, []
            self.hooks.on_tick(now_s)
            self._view.polled = ()
        if (rank := self.hooks.rank) and not self._ranks_set:
            rules = list(self.rules.values())
            self.set_ranks(rules, [rank(rule) for rule in rules])

    def restore(self, now_s: float) -> None:
        """Keep the rules for a switch that has lost them. Their counters and clocks start anew."""
        for rule in self.rules.values():
            rule.polled_packets = rule.polled_bytes = 0
            rule.armed_s, rule.overdue_s = now_s, math.inf
        self.counters.restored += len(self.rules)

    def adopt(self, readings: Sequence[Reading], now_s: float) -> None:
        """Make the view exactly these rules, which a switch holds already."""
        known = {key: rule.owner for key, rule in self.rules.items()}
        self.remove_if(lambda key, port: True, "lost", now_s)
        slots = {reading[1].slot for reading in readings if reading[1].slot < self.capacity}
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
                history.class_index, history.port = len(self._factors) - 1, key[0]
            self._writer.put(_FLOWS, key, action)
            owner = known.get(key, (self.switch, key[0]))
            rule = Entry(key, action, history, owner, self._writer.submitted, now_s - idle_s)
            rule.packets = rule.polled_packets = packets
            rule.bytes = rule.polled_bytes = size
            self._add(rule, "adopted", now_s)
        self.counters.adopted += len(readings)
