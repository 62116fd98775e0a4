"""Idle timeouts for a table that the switch does not sweep. p4src/ageing.p4 says why it must not.

Each rule with a timeout has an entry of `timers`, under its slot. No packet hits that, so its
notice only means that the rule *may* be idle. The slot's last hit is then read. The rule times out,
or its timer is set to the time that is left.

BMv2 sweeps once a second, and never reports a timer that the sweep before reported, even if it has
been set again. So a second after each notice, the controller stands in for the sweep that passes
over those slots. The sweep after that reports again any timer that was left as it was, so a rule
with under a second left needs no write.

An early notice does no harm. So a rule keeps the timer that it finds in its slot, if that comes
soon enough. In a table that turns over quickly, most rules then cost no write of a timer at all.
"""

import math
from functools import partial
from typing import Final

from controlplane import messages as m
from controlplane.context import Context
from controlplane.costs import CALL, NOTICE, TIMER
from controlplane.schedule import Then
from controlplane.table.ageing.base import ARM_EVERY_S, CLOCK_ERROR_S, LONG_TIMEOUT_S, Ageing
from controlplane.table.ageing.clock import SwitchClock
from controlplane.table.records import Entry
from controlplane.writes.window import MAX_CHANGES
from controlplane.writes.writer import Writer

SWEEP_S: Final = 1.0
NOTICE_S: Final = 0.1
"""How long BMv2 gathers its notices."""
_ADD: Final = m.Op.ADD
_MODIFY: Final = m.Op.MODIFY
_DELETE: Final = m.Op.DELETE
_LEAST_S: Final = 0.001
_UNKNOWN_S: Final = math.inf
_RINGS_EVERY_S: Final = 2 * SWEEP_S + 3 * NOTICE_S
_TURN_S: Final = 10.0  # a long timeout's timer is written one to two such turns before its end


class _Question:
    def __init__(self, rules: list[Entry], sent_s: float, then: Then) -> None:
        self.rules, self.sent_s, self.then = rules, sent_s, then


class TimerAgeing(Ageing):
    def __init__(self, switch: str, delay_s: float, writer: Writer, context: Context) -> None:
        super().__init__(grace_s=SWEEP_S + NOTICE_S + 2 * ARM_EVERY_S + 2 * delay_s)
        self._switch, self._delay_s, self._writer, self._context = switch, delay_s, writer, context
        self._clock, self._connected, self._requests = SwitchClock(0.0), False, 0
        self._questions: dict[int, _Question] = {}
        # All by slot:
        self._rules: dict[int, Entry] = {}
        self._later: dict[int, float] = {}  # when each long timeout is to get its timer
        self._armed: dict[int, float] = {}  # as far as is known, with when each rings or last rang
        self._changed: dict[int, None] = {}  # whose timers are to be written
        self._in_flight: m.WriteTimers | None = None
        self._sent_s, self._later_s, self._write_planned = 0.0, math.inf, False

    def connect(self) -> None:
        self._clock, self._connected = SwitchClock(self._context.now_s + self._delay_s), True
        self._armed.clear()  # what another connection left shows as a refusal, or as a notice
        self._ask([], lambda now_s: None)  # to set the clock by

    def disconnect(self) -> None:
        self._connected, self._in_flight = False, None
        self._questions.clear()

    def watch(self, rule: Entry) -> None:
        slot = rule.action.slot
        self._rules[slot] = rule
        if rule.timeout_s > LONG_TIMEOUT_S:
            last_turn = (rule.idle_from_s + rule.timeout_s) // _TURN_S
            self._later[slot] = arm_s = (last_turn - 1) * _TURN_S
            self._plan_later(arm_s)
        else:
            self._change(slot)

    def forget(self, rule: Entry) -> None:
        slot = rule.action.slot
        self._rules.pop(slot, None)
        self._later.pop(slot, None)
        if slot in self._armed:
            self._change(slot)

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
        if type(event) is m.Notices:
            self._on_notices(list(event.slots))
        elif type(event) is m.Hits:
            self._on_hits(event)
        elif type(event) is m.TimersWritten:
            self._on_timers_written(event)

    def give_up(self, sent_before_s: float) -> None:
        self._questions = {n: q for n, q in self._questions.items() if q.sent_s >= sent_before_s}
        if (write := self._in_flight) and self._sent_s < sent_before_s:
            self._in_flight = None
            self._context.commands.append(m.Cancel(self._switch, write))
            for _, slot, _ in write.changes:
                self._reset(slot)

    # From a notice to an expiry.

    def _on_notices(self, slots: list[int]) -> None:
        context = self._context
        context.costs.add(1, NOTICE * len(slots))
        for slot in slots:
            rule = self._timed(slot)
            if rule is None:
                context.counters.stale_notices += 1
                self._reset(slot)
            else:
                if self._armed.get(slot, math.inf) <= context.now_s:
                    self._armed[slot] = context.now_s
                self._set_again(rule)
        self._check(slots, context.now_s)
        context.schedule.at(context.now_s + SWEEP_S, partial(self._check, slots))

    def _timed(self, slot: int) -> Entry | None:
        """The slot's rule, if that is to have a timer now."""
        return None if slot in self._later else self._rules.get(slot)

    def _set_again(self, rule: Entry) -> None:
        if rule.idle_from_s + rule.timeout_s > self._context.now_s + SWEEP_S:
            self._change(rule.action.slot)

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
        context, slots = self._context, [rule.action.slot for rule in rules]
        self._requests += 1
        self._questions[self._requests] = _Question(rules, context.now_s, then)
        context.costs.read_hits(len(slots) or 1)
        context.commands.append(m.ReadHits(self._switch, self._requests, slots))

    def _on_hits(self, event: m.Hits) -> None:
        if (question := self._questions.pop(event.request, None)) is None:
            return
        clock, now_s = self._clock, self._context.now_s
        clock.heard(event.read_s, question.sent_s + self._delay_s, now_s - self._delay_s)
        for rule, stamp_s in zip(question.rules, event.hits_s, strict=True):
            if stamp_s != rule.stamp_s and stamp_s > -math.inf:
                rule.stamp_s = stamp_s
                if (hit_s := clock.time_s(stamp_s, now_s)) > rule.idle_from_s:
                    rule.idle_from_s = hit_s
        question.then(now_s)

    # Writing timers.

    def _change(self, slot: int) -> None:
        self._changed[slot] = None
        if not self._write_planned:
            self._plan_write(ARM_EVERY_S)

    def _reset(self, slot: int) -> None:
        """For a timer that is in the switch, but set to who knows what."""
        self._armed[slot] = _UNKNOWN_S
        self._change(slot)

    def _will_do(self, slot: int, end_s: float, now_s: float) -> bool:
        """Whether the slot's timer, as it is, tells in time of a rule that times out then."""
        rings_s = self._armed.get(slot, _UNKNOWN_S)
        if rings_s > now_s:
            return rings_s <= end_s
        return end_s <= now_s + SWEEP_S and now_s - rings_s < _RINGS_EVERY_S

    def _plan_write(self, after_s: float) -> None:
        self._write_planned = True
        self._context.schedule.at(self._context.now_s + after_s, self._write)

    def _plan_later(self, arm_s: float) -> None:
        if arm_s < self._later_s:
            self._later_s = arm_s
            self._context.schedule.at(arm_s, self._arm_later)

    def _arm_later(self, now_s: float) -> None:
        if self._later_s <= now_s:
            for slot in [slot for slot, arm_s in self._later.items() if arm_s <= now_s]:
                del self._later[slot]
                self._change(slot)
            self._later_s = math.inf
            self._plan_later(min(self._later.values(), default=math.inf))

    def _write(self, now_s: float) -> None:
        self._write_planned = False
        if self._in_flight or not self._connected:
            return
        changes: list[m.TimerChange] = []
        while self._changed and len(changes) < MAX_CHANGES:
            slot, _ = self._changed.popitem()
            if rule := self._timed(slot):
                end_s = rule.idle_from_s + rule.timeout_s
                if not self._will_do(slot, end_s, now_s):
                    left_s = max(end_s - now_s - self._delay_s, _LEAST_S)
                    changes.append((_MODIFY if slot in self._armed else _ADD, slot, left_s))
                    self._armed[slot] = now_s + self._delay_s + left_s
            elif slot in self._armed:
                changes.append((_DELETE, slot, 0.0))
                del self._armed[slot]
        if changes:
            self._requests += 1
            self._in_flight = m.WriteTimers(self._switch, self._requests, changes)
            self._sent_s = now_s
            self._context.costs.add(2, CALL + TIMER * len(changes))
            self._context.commands.append(self._in_flight)

    def _on_timers_written(self, event: m.TimersWritten) -> None:
        """A rule whose timer is refused outright is left for the poll to expire."""
        write = self._in_flight
        if write is None or write.request != event.request:
            return
        self._in_flight = None
        for (op, slot, _), status in zip(write.changes, event.statuses, strict=False):
            if status is m.Status.EXISTS:
                self._reset(slot)
            elif status is not m.Status.OK and op is not _DELETE:
                self._armed.pop(slot, None)
                if status is m.Status.MISSING:
                    self._changed[slot] = None
        if len(self._changed) >= MAX_CHANGES:
            self._write(self._context.now_s)
        elif self._changed and not self._write_planned:
            self._plan_write(ARM_EVERY_S)
