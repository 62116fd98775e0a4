"""Ageing for the ideal switch, which tells of each rule at the moment that it times out.

The control channel is charged as if the switch had timers, so that costs compare across timings.
"""

import math

from controlplane.context import Context, LastHit
from controlplane.costs import CALL, NOTICE, TIMER
from controlplane.messages import Event, Idle, Key
from controlplane.schedule import Then
from controlplane.table.ageing.base import ARM_EVERY_S, CLOCK_ERROR_S, LONG_TIMEOUT_S, Ageing
from controlplane.table.records import Entry


class ExactAgeing(Ageing):
    def __init__(self, last_hit_s: LastHit, context: Context) -> None:
        super().__init__(grace_s=1.0)
        self._last_hit_s = last_hit_s
        self._context = context
        self._costs = context.costs
        self._rules: dict[Key, Entry] = {}
        self._armed_s = -math.inf

    def watch(self, rule: Entry) -> None:
        self._rules[rule.key] = rule
        if rule.timeout_s <= LONG_TIMEOUT_S:
            self._costs.bytes += 2 * TIMER  # it is set, and later removed
            if self._context.now_s - self._armed_s >= ARM_EVERY_S:
                self._armed_s = self._context.now_s
                self._costs.add(2, CALL)

    def forget(self, rule: Entry) -> None:
        self._rules.pop(rule.key, None)

    def look_up(self, rules: list[Entry], then: Then) -> None:
        self._costs.read_hits(len(rules))
        for rule in rules:
            if (hit_s := self._last_hit_s(rule.key)) is not None:
                rule.idle_from_s = hit_s
        then(self._context.now_s)

    def handle(self, event: Event) -> None:
        if type(event) is not Idle:
            return
        self._costs.add(1, NOTICE * len(event.keys))
        self._costs.read_hits(len(event.keys))
        for key in event.keys:
            rule = self._rules.get(key)
            if rule and rule.timeout_s > LONG_TIMEOUT_S:
                self._costs.bytes += 2 * TIMER
            # A notice that comes sooner than it could is about an earlier rule with this key.
            if rule and rule.idle_from_s + rule.timeout_s <= self._context.now_s + CLOCK_ERROR_S:
                self.on_idle(rule)
            else:
                self._context.counters.stale_notices += 1
