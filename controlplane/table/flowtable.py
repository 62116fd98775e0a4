"""The rules that one switch should hold. Every change to them is submitted to its writer.

Each rule has a *slot*, which is its index in the switch's `last_hit` register and the key of its
timer. A slot is free again as soon as its rule is removed here, before the switch deletes the rule.
"""

import math
from collections.abc import Callable, Container
from typing import Final

from controlplane.context import Context
from controlplane.counters import SwitchCounters, two_figures
from controlplane.flow import Flow
from controlplane.messages import DISCARD, MAX_TIMEOUT_S, Action, Key, TableId, make
from controlplane.paths.routing import Path
from controlplane.policy import Policy, Rank, Removal
from controlplane.table.ageing import Ageing
from controlplane.table.eviction import EvictionOrder
from controlplane.table.hooks import Hook, Hooks
from controlplane.table.records import FlowHistory, InstalledRule
from controlplane.writes.writer import Writer

_FLOWS: Final = TableId.FLOWS


def switch_timeout_s(timeout_s: float) -> float:
    """Round a timeout to whole milliseconds, but never to 0, which would mean no timeout."""
    if timeout_s >= MAX_TIMEOUT_S:
        return math.inf
    return round(timeout_s * 1000) / 1000 if timeout_s > 0.001 else 0.001


class FlowTable:
    """One switch's desired rules, with their slots, their eviction and the policy's hooks."""

    def __init__(
        self, switch: str, policy: Policy, writer: Writer, ageing: Ageing, context: Context
    ) -> None:
        self.switch = switch
        self.hooks = Hooks(policy)
        self.counters = SwitchCounters()
        self.rules: dict[Key, InstalledRule] = {}
        self.capacity = context.settings.table.size_of(switch)
        self.limit = self.capacity
        """The number of rules at which the table is full. `keep_free` lowers it below capacity."""
        self.bypasses = policy.evict == "bypass"
        """Whether a full table forwards new flows without a rule."""
        ordered = bool(self.hooks.rank or self.hooks.victim or policy.evict != "none")
        self.evicts = ordered and not self.bypasses
        """Whether a full table evicts a rule for a new one."""
        self.load = 0.0
        """The share of the table in use, as the switch's occupancy register last showed."""
        self.mode: str | None = None
        """The policy's own name for its current mode, or None if the policy has no modes."""
        self.mode_of: Hook | None = None
        """The function that the policy gave to `Table.show_mode`."""
        self.order = EvictionOrder(switch, policy.evict, self.hooks, context)
        self.incoming: Flow | None = None
        """The flow that needs an entry, while the policy picks a victim."""
        self.elephants: Container[Flow] = ()
        """The flows whose rules mark their packets as an elephant's."""
        self.on_add: list[Callable[[InstalledRule], None]] = []
        """Callbacks for each new rule."""
        self.on_retire: Callable[[InstalledRule, float], None] | None = None
        """The flow cache's callback for each rule that is removed while it is still valid."""
        self._writer = writer
        self._ageing = ageing
        self._context = context
        self._totals = context.counters
        self._log = context.engine.log
        self._caps = policy.handover != "none"
        self._free_slots: list[int] = []

    @property
    def full(self) -> bool:
        return len(self.rules) >= self.limit

    def set_occupancy(self, entries: int) -> None:
        """Take a new value of the switch's occupancy register."""
        load = entries / self.capacity
        if load != self.load:
            self.load = load
            if self.mode_of is not None:
                self.update_mode()

    def update_mode(self) -> None:
        """Ask the policy for its mode, and announce a change."""
        if self.mode_of is not None:
            mode = self.hooks.mode(self.mode_of, self.load)
            if mode != self.mode:
                self.mode = mode
                self.announce("mode", mode)

    def announce(self, event: str, reason: str) -> None:
        """Tell the engine of an event at this switch that has no flow."""
        self._context.announce(event, reason, self.switch, self.load)

    def log(
        self, event: str, reason: str, history: FlowHistory, timeout_s: float | None = None
    ) -> None:
        """Add an event of a flow at this switch to the event log, if there is a log."""
        if log := self._log:
            now_s = self._context.now_s
            class_name = self._context.class_names[history.class_index]
            log(now_s, self.switch, event, reason, history.flow, timeout_s, class_name, self.load)

    def holds(self, rule: InstalledRule) -> bool:
        """Return whether this rule object is still in the table. A hook may have removed it."""
        return self.rules.get(rule.key) is rule

    def install(
        self,
        key: Key,
        history: FlowHistory,
        path: Path,
        permit: bool,
        timeout_s: float,
        reason: str,
    ) -> InstalledRule:
        """Create a rule, evicting others until it fits. `reason` is for the event log."""
        now_s = self._context.now_s
        while len(self.rules) >= self.limit:
            self._evict(history.flow)
        if self._caps:
            timeout_s = min(timeout_s, self._context.contacts_zero_s + path.until_s - now_s)
        timeout_s = switch_timeout_s(timeout_s)
        # If no slot is on the free list, the slots in use are exactly 0 to n - 1.
        slot = self._free_slots.pop() if self._free_slots else len(self.rules)
        elephant = permit and key.flow in self.elephants
        action = make(Action, (key.label if permit else DISCARD, slot, elephant, timeout_s))
        self._writer.put(_FLOWS, key, action)
        rule = InstalledRule(key, action, history, path.entrance, self._writer.submitted, now_s)
        self._totals.installs += 1
        self.counters.installs += 1
        self.counters.timeouts[two_figures(timeout_s)] += 1
        self.add(rule, reason)
        return rule

    def add(self, rule: InstalledRule, reason: str) -> None:
        """Register a rule that has been submitted to the writer, and tell the policy of it."""
        self.rules[rule.key] = rule
        rule.record.miss_reason = "installed"
        if rule.timeout_s < math.inf:
            self._ageing.watch(rule)
        for callback in self.on_add:
            callback(rule)
        now_s = self._context.now_s
        if self._log:
            self.log("install", reason, rule.record, rule.timeout_s)
        if self.hooks.on_install:
            self.hooks.on_install(rule, now_s)
            if not self.holds(rule):
                return
        if not self.hooks.victim:
            self.rerank(rule)

    def rerank(self, rule: InstalledRule) -> None:
        """Give a rule its current rank in the eviction order."""
        rank = self.order.rank(rule)
        if not self.hooks.rank or self.holds(rule):
            self.order.place(rule, rank)

    def set_ranks(self, given: list[object], ranks: list[Rank]) -> bool:
        """Rank many rules. Return False if one is not in the table or the lengths differ."""
        rules = [rule for rule in given if isinstance(rule, InstalledRule) and self.holds(rule)]
        if not len(given) == len(rules) == len(ranks):
            return False
        if len(self.rules) == len({rule.sequence for rule in rules}):
            self.order.place_all(rules, ranks)
        else:
            for rule, rank in zip(rules, ranks, strict=True):
                self.order.place(rule, rank)
        return True

    def _evict(self, incoming: Flow) -> None:
        if not self.hooks.victim:
            self.remove(self.order.victim(), "evicted")
            return
        before = len(self.rules)
        self.incoming = incoming
        victim = self.hooks.victim(self._context.now_s)
        self.incoming = None
        if isinstance(victim, InstalledRule) and self.holds(victim):
            self.remove(victim, "evicted")
        elif self.full and len(self.rules) == before:  # The hook freed no entry itself.
            raise self.hooks.failure(
                f"gave the victim {victim!r}: a victim must be a rule in the table, "
                "so the policy must forget each rule in on_remove"
            )

    def rewrite(self, rule: InstalledRule, action: Action) -> None:
        """Change a rule's action, and restart its idle time."""
        self._ageing.forget(rule)
        rule.action = action
        rule.timeout_s = action.timeout_s
        rule.idle_from_s = self._context.now_s
        self._writer.put(_FLOWS, rule.key, action)
        if rule.timeout_s < math.inf:
            self._ageing.watch(rule)

    def remove(self, rule: InstalledRule, reason: Removal) -> None:
        """Remove a rule, count it under `reason`, and tell the cache and the policy."""
        now_s = self._context.now_s
        if rule.unused_reply:
            self.look_for_hit(rule)
        del self.rules[rule.key]
        rule.history.removed_s = now_s
        rule.record.miss_reason = reason
        # Once the rule is gone, no poll can double-count a packet that missed upstream.
        rule.record.announced_packets = rule.record.announced_bytes = 0
        self._free_slots.append(rule.action.slot)
        if rule.timeout_s < math.inf:
            self._ageing.forget(rule)
        self.order.discard(rule)
        self._writer.remove(_FLOWS, rule.key)
        still_valid = True
        if reason == "evicted":
            self._totals.evictions += 1
            self.counters.evictions += 1
        elif reason == "expired":
            self._totals.expiries += 1
            self.counters.expiries += 1
        elif reason == "removed":
            self._totals.removals += 1
        else:
            still_valid = False
        if still_valid and self.on_retire:
            self.on_retire(rule, now_s)
        if self._log:
            self.log("remove", reason, rule.record)
        if self.hooks.on_remove:
            self.hooks.on_remove(rule, reason, now_s)

    def remove_if(self, is_stale: Callable[[Key, int], bool], reason: Removal) -> int:
        """Remove the rules that are stale by their key and egress port. Return how many."""
        count = 0
        for rule in [rule for key, rule in self.rules.items() if is_stale(key, rule.action.port)]:
            if self.holds(rule):
                self.remove(rule, reason)
                count += 1
        return count

    def time_out(self, rule: InstalledRule) -> None:
        """Expire a rule that has been idle for its timeout, unless the policy extends it."""
        ask = self.hooks.extension_s
        more_s = ask(rule, self._context.now_s) if ask else 0.0
        if ask and not self.holds(rule):
            return
        if more_s:
            self.rewrite(rule, rule.action._replace(timeout_s=switch_timeout_s(more_s)))
        else:
            self.remove(rule, "expired")

    def count_reply_hit(self, rule: InstalledRule) -> None:
        """Count the first hit on a rule that was installed for a reply."""
        rule.unused_reply = False
        self._totals.reply_rules_hit += 1

    def look_for_hit(self, rule: InstalledRule) -> None:
        """Count a reply rule as hit if a hit since its install is known."""
        if rule.unused_reply and self.order.last_hit_s(rule) > rule.installed_s:
            self.count_reply_hit(rule)

    def reserve_slots(self, found: list[int]) -> list[int]:
        """Return a slot for each rule that is adopted into an empty table.

        A rule keeps the slot in `found` if that slot is in range and no earlier rule has it.
        """
        kept = {slot for slot in found if slot < self.capacity}
        span = max(max(kept, default=-1) + 1, len(found))
        self._free_slots = [slot for slot in range(span) if slot not in kept]
        slots = []
        for slot in found:
            slots.append(slot if slot in kept else self._free_slots.pop())
            kept.discard(slot)
        return slots
