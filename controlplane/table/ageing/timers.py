"""Idle timeouts for a table that the switch does not sweep. p4src/ageing.p4 says why it must not.

Each rule with a timeout has an entry of `timers`, under its slot. No packet hits that, so its
notice only means that the rule *may* be idle. The slot's last hit is then read. The rule times out,
or its timer is set to the time that is left.

BMv2 sweeps once a second, and never reports a timer that the sweep before reported, even if it has
been set again. So a second after each notice, the controller stands in for the sweep that passes
over those slots. The sweep after that reports again any timer that was left as it was, so a rule
with under a second left needs no write.
"""

import math
from functools import partial
from typing import Final

from controlplane import messages as m
from controlplane.context import Context
from controlplane.costs import NOTICE
from controlplane.schedule import Then
from controlplane.table.ageing.arming import Arming
from controlplane.table.ageing.base import (
    ARM_EVERY_S,
    CLOCK_ERROR_S,
    LONG_TIMEOUT_S,
    NOTICE_S,
    SWEEP_S,
    Ageing,
)
from controlplane.table.ageing.clock import SwitchClock
from controlplane.table.records import Entry
from controlplane.writes.writer import Writer

_TURN_S: Final = 10.0  # a long timeout's timer is written one to two such turns before its end


class _Question:
    def __init__(self, rules: list[Entry], sent_s: float, then: Then) -> None:
        self.rules = rules
        self.sent_s = sent_s
        self.then = then


class TimerAgeing(Ageing):
    def __init__(self, switch: str, delay_s: float, writer: Writer, context: Context) -> None:
        super().__init__(grace_s=SWEEP_S + NOTICE_S + 2 * ARM_EVERY_S + 2 * delay_s)
        self._switch = switch
        self._delay_s = delay_s
        self._writer = writer
        self._context = context
        self._clock = SwitchClock(0.0)
        self._connected = False
        self._requests = 0
        self._questions: dict[int, _Question] = {}
        # All by slot:
        self._rules: dict[int, Entry] = {}
        self._later: dict[int, float] = {}  # when each long timeout is to get its timer
        self._later_s = math.inf
        self._arming = Arming(switch, delay_s, self._timed, context)

    def connect(self) -> None:
        self._clock = SwitchClock(self._context.now_s + self._delay_s)
        self._connected = True
        self._arming.connect()
        self._ask([], lambda now_s: None)  # to set the clock by

    def disconnect(self) -> None:
        self._connected = False
        self._arming.disconnect()
        self._questions.clear()

    def watch(self, rule: Entry) -> None:
        slot = rule.action.slot
        self._rules[slot] = rule
        if rule.timeout_s > LONG_TIMEOUT_S:
            last_turn = (rule.idle_from_s + rule.timeout_s) // _TURN_S
            self._later[slot] = arm_s = (last_turn - 1) * _TURN_S
            self._plan_later(arm_s)
        else:
            self._arming.update(slot)

    def forget(self, rule: Entry) -> None:
        slot = rule.action.slot
        self._rules.pop(slot, None)
        self._later.pop(slot, None)
        self._arming.vacate(slot)

    def on_written(self, write: m.Write) -> None:
        """A rule is idle only from when it is in the switch, however long its write has waited."""
        if self._rules:
            written_s = self._context.now_s - self._delay_s
            for _, _, _, action in write.changes:
                if type(action) is m.Action:
                    rule = self._rules.get(action.slot)
                    if rule and rule.action is action and written_s > rule.idle_from_s:
                        rule.idle_from_s = written_s

    def handle(self, event: m.Event) -> None:
        if type(event) is m.IdleNotifications:
            self._on_notices(list(event.slots))
        elif type(event) is m.Hits:
            self._on_hits(event)
        elif type(event) is m.TimersWritten:
            self._arming.on_written(event)

    def give_up(self, sent_before_s: float) -> None:
        self._questions = {n: q for n, q in self._questions.items() if q.sent_s >= sent_before_s}
        self._arming.give_up(sent_before_s)

    # From a notice to an expiry.

    def _on_notices(self, slots: list[int]) -> None:
        context = self._context
        context.costs.add(1, NOTICE * len(slots))
        for slot in slots:
            rule = self._timed(slot)
            if rule is None:
                context.counters.stale_notices += 1
                self._arming.reset(slot)
            else:
                self._arming.rang(slot, context.now_s)
                self._set_again(rule)
        self._check(slots, context.now_s)
        context.schedule.at(context.now_s + SWEEP_S, partial(self._check, slots))

    def _timed(self, slot: int) -> Entry | None:
        """The slot's rule, if that is to have a timer now."""
        return None if slot in self._later else self._rules.get(slot)

    def _set_again(self, rule: Entry) -> None:
        if rule.idle_from_s + rule.timeout_s > self._context.now_s + SWEEP_S:
            self._arming.update(rule.action.slot)

    def _check(self, slots: list[int], now_s: float) -> None:
        """Look up the rules in these slots that have timed out, for all that is known."""
        read_s = now_s + self._delay_s + CLOCK_ERROR_S
        rules = [
            rule
            for slot in slots
            if (rule := self._rules.get(slot)) and rule.idle_from_s + rule.timeout_s <= read_s
        ]
        if rules and self._connected:
            self._ask(rules, partial(self._judge, rules, read_s))

    def _judge(self, rules: list[Entry], read_s: float, now_s: float) -> None:
        for rule in rules:
            if self._rules.get(rule.action.slot) is not rule:
                continue
            if rule.idle_from_s + rule.timeout_s > read_s:
                self._set_again(rule)
            elif not self._writer.unsettled(rule.key, rule.ticket):
                self.on_idle(rule)

    # Reading last hits.

    def look_up(self, rules: list[Entry], then: Then) -> None:
        if rules:
            self._ask(rules, then)
        else:
            then(self._context.now_s)

    def _ask(self, rules: list[Entry], then: Then) -> None:
        context = self._context
        slots = [rule.action.slot for rule in rules]
        self._requests += 1
        self._questions[self._requests] = _Question(rules, context.now_s, then)
        context.costs.read_hits(len(slots) or 1)
        context.commands.append(m.ReadHits(self._switch, self._requests, slots))

    def _on_hits(self, event: m.Hits) -> None:
        if (question := self._questions.pop(event.request, None)) is None:
            return
        clock = self._clock
        now_s = self._context.now_s
        clock.heard(event.read_s, question.sent_s + self._delay_s, now_s - self._delay_s)
        for rule, stamp_s in zip(question.rules, event.hits_s, strict=True):
            if stamp_s != rule.stamp_s and stamp_s > -math.inf:
                rule.stamp_s = stamp_s
                if (hit_s := clock.time_s(stamp_s, now_s)) > rule.idle_from_s:
                    rule.idle_from_s = hit_s
        question.then(now_s)

    # Long timeouts.

    def _plan_later(self, arm_s: float) -> None:
        if arm_s < self._later_s:
            self._later_s = arm_s
            self._context.schedule.at(arm_s, self._arm_later)

    def _arm_later(self, now_s: float) -> None:
        if self._later_s <= now_s:
            for slot in [slot for slot, arm_s in self._later.items() if arm_s <= now_s]:
                del self._later[slot]
                self._arming.update(slot)
            self._later_s = math.inf
            self._plan_later(min(self._later.values(), default=math.inf))
