"""Idle timeouts by the switch's timers."""

import math
from collections.abc import Callable
from functools import partial
from typing import Final, NamedTuple, assert_never

from controlplane import messages as m
from controlplane.context import Context, TimedCallback
from controlplane.counters import CALL, NOTIFICATION, TIMER
from controlplane.messages import MAX_UPDATES, NOTIFICATION_S
from controlplane.table.ageing import (
    ARM_EVERY_S,
    CLOCK_ERROR_S,
    LONG_TIMEOUT_S,
    SWEEP_S,
    Ageing,
    AgeingEvent,
)
from controlplane.table.records import InstalledRule
from controlplane.writes.writer import Writer

_EPOCHS: Final = 16
_PROMPT_S: Final = 0.9

_ADD: Final = m.Op.ADD
_MODIFY: Final = m.Op.MODIFY
_DELETE: Final = m.Op.DELETE
_LEAST_S: Final = 0.001
_UNKNOWN_S: Final = math.inf
_RINGS_EVERY_S: Final = 2 * SWEEP_S + 3 * NOTIFICATION_S
"""At most, for a timer that has run out and is left as it is."""
_TURN_S: Final = 10.0  # a long timeout's timer is written one to two such turns before its end


class _Epoch(NamedTuple):
    offset_s: float
    from_s: float
    until_s: float


class SwitchClock:
    def __init__(self, first_asked_s: float) -> None:
        self._first_asked_s = first_asked_s
        self._offset_s = math.inf  # the controller's time, less the switch's: at most this
        self._from_s = self._confirmed_s = self._changed_s = -math.inf
        self._past: list[_Epoch] = []

    def heard(self, stamp_s: float, earliest_s: float, latest_s: float) -> None:
        """At some moment between those two, the switch's clock showed `stamp_s`."""
        least_s = earliest_s - stamp_s
        most_s = latest_s - stamp_s
        if self._offset_s == math.inf:
            self._offset_s = most_s
            if latest_s - self._first_asked_s >= _PROMPT_S:  # it may have been set meanwhile
                self._from_s = self._changed_s = earliest_s
        elif least_s - CLOCK_ERROR_S <= self._offset_s <= most_s + CLOCK_ERROR_S:
            self._offset_s = min(self._offset_s, most_s)
        else:
            self._past = [*self._past[-_EPOCHS:], _Epoch(self._offset_s, self._from_s, latest_s)]
            self._offset_s = most_s
            self._changed_s = latest_s
            self._from_s = min(self._confirmed_s, earliest_s)
        self._confirmed_s = earliest_s

    def time_s(self, stamp_s: float, now_s: float) -> float:
        """A stamp that fits no epoch is taken as now."""
        time_s = stamp_s + self._offset_s
        if self._changed_s <= time_s <= now_s:
            return time_s
        fits = [
            stamp_s + epoch.offset_s
            for epoch in (*self._past, _Epoch(self._offset_s, self._from_s, now_s))
            if epoch.from_s - CLOCK_ERROR_S <= stamp_s + epoch.offset_s <= epoch.until_s
        ]
        return max(fits, default=now_s)


class TimerWriter:
    def __init__(
        self,
        switch: str,
        delay_s: float,
        rule_in: Callable[[int], InstalledRule | None],
        context: Context,
    ) -> None:
        """`rule_in` gives a slot's rule, if that is to have a timer now."""
        self._switch = switch
        self._delay_s = delay_s
        self._rule_in = rule_in
        self._context = context
        self._rings_s: dict[int, float] = {}  # by slot: when it should next, or last did
        self._changed: dict[int, None] = {}
        self._in_flight: m.WriteTimers | None = None
        self._requests = 0
        self._sent_s = 0.0
        self._connected = self._planned = False

    def connect(self) -> None:
        self._connected = True
        self._rings_s.clear()  # what another connection left shows as a refusal, or as a notice

    def disconnect(self) -> None:
        self._connected = False
        self._in_flight = None

    def update(self, slot: int) -> None:
        """Have the slot's timer suit its rule."""
        self._changed[slot] = None
        self._plan()

    def vacate(self, slot: int) -> None:
        if slot in self._rings_s:
            self.update(slot)

    def reset(self, slot: int) -> None:
        """For a timer that is in the switch, but set to who knows what."""
        self._rings_s[slot] = _UNKNOWN_S
        self.update(slot)

    def rang(self, slot: int, now_s: float) -> None:
        if self._rings_s.get(slot, _UNKNOWN_S) <= now_s:  # or the notice is from before it was set
            self._rings_s[slot] = now_s

    def _will_do(self, slot: int, end_s: float, now_s: float) -> bool:
        """Whether the slot's timer, as it is, tells in time of a rule that times out then."""
        rings_s = self._rings_s.get(slot, _UNKNOWN_S)
        if rings_s > now_s:
            return rings_s <= end_s
        return end_s <= now_s + SWEEP_S and now_s - rings_s < _RINGS_EVERY_S

    def _plan(self) -> None:
        if not self._planned:
            self._planned = True
            self._context.schedule.at(self._context.now_s + ARM_EVERY_S, self._write)

    def _write(self, now_s: float) -> None:
        self._planned = False
        if self._in_flight or not self._connected:
            return
        changes: list[m.TimerUpdate] = []
        while self._changed and len(changes) < MAX_UPDATES:
            slot, _ = self._changed.popitem()
            if rule := self._rule_in(slot):
                end_s = rule.idle_from_s + rule.timeout_s
                if not self._will_do(slot, end_s, now_s):
                    left_s = max(end_s - now_s - self._delay_s, _LEAST_S)
                    changes.append((_MODIFY if slot in self._rings_s else _ADD, slot, left_s))
                    self._rings_s[slot] = now_s + self._delay_s + left_s
            elif slot in self._rings_s:
                changes.append((_DELETE, slot, 0.0))
                del self._rings_s[slot]
        if changes:
            self._requests += 1
            self._in_flight = m.WriteTimers(self._switch, self._requests, changes)
            self._sent_s = now_s
            self._context.costs.add(2, CALL + TIMER * len(changes))
            self._context.commands.append(self._in_flight)

    def on_written(self, event: m.TimersWritten) -> None:
        """A rule whose timer is refused outright is left for the poll to expire."""
        write = self._in_flight
        if write is None or write.request != event.request:
            self._context.ignore(event, "late")
            return
        self._in_flight = None
        for (op, slot, _), status in zip(write.updates, event.statuses, strict=False):
            if status is m.Status.EXISTS:
                self.reset(slot)
            elif status is not m.Status.OK and op is not _DELETE:
                self._rings_s.pop(slot, None)
                if status is m.Status.MISSING:
                    self._changed[slot] = None
        if len(self._changed) >= MAX_UPDATES:
            self._write(self._context.now_s)
        elif self._changed:
            self._plan()

    def give_up(self, sent_before_s: float) -> None:
        if (write := self._in_flight) and self._sent_s < sent_before_s:
            self._in_flight = None
            self._context.commands.append(m.Cancel(self._switch, write))
            for _, slot, _ in write.updates:
                self.reset(slot)


class _Question:
    def __init__(self, rules: list[InstalledRule], sent_s: float, then: TimedCallback) -> None:
        self.rules = rules
        self.sent_s = sent_s
        self.then = then


class TimerAgeing(Ageing):
    def __init__(self, switch: str, delay_s: float, writer: Writer, context: Context) -> None:
        super().__init__(grace_s=SWEEP_S + NOTIFICATION_S + 2 * ARM_EVERY_S + 2 * delay_s)
        self._switch = switch
        self._delay_s = delay_s
        self._writer = writer
        self._context = context
        self._clock = SwitchClock(0.0)
        self._connected = False
        self._requests = 0
        self._questions: dict[int, _Question] = {}
        # All by slot:
        self._rules: dict[int, InstalledRule] = {}
        self._later: dict[int, float] = {}  # when each long timeout is to get its timer
        self._later_s = math.inf
        self._timers = TimerWriter(switch, delay_s, self._timed, context)

    def connect(self) -> None:
        self._clock = SwitchClock(self._context.now_s + self._delay_s)
        self._connected = True
        self._timers.connect()
        self._ask([], lambda now_s: None)  # to set the clock by

    def disconnect(self) -> None:
        self._connected = False
        self._timers.disconnect()
        self._questions.clear()

    def watch(self, rule: InstalledRule) -> None:
        slot = rule.action.slot
        self._rules[slot] = rule
        if rule.timeout_s > LONG_TIMEOUT_S:
            last_turn = (rule.idle_from_s + rule.timeout_s) // _TURN_S
            self._later[slot] = arm_s = (last_turn - 1) * _TURN_S
            self._plan_later(arm_s)
        else:
            self._timers.update(slot)

    def forget(self, rule: InstalledRule) -> None:
        slot = rule.action.slot
        self._rules.pop(slot, None)
        self._later.pop(slot, None)
        self._timers.vacate(slot)

    def on_written(self, write: m.Write) -> None:
        """A rule is idle only from when it is in the switch, however long its write has waited."""
        if self._rules:
            written_s = self._context.now_s - self._delay_s
            for _, _, _, action in write.updates:
                if type(action) is m.Action:
                    rule = self._rules.get(action.slot)
                    if rule and rule.action is action and written_s > rule.idle_from_s:
                        rule.idle_from_s = written_s

    def handle(self, event: AgeingEvent) -> None:
        if isinstance(event, m.IdleNotifications):
            self._on_notices(list(event.slots))
        elif isinstance(event, m.Hits):
            self._on_hits(event)
        elif isinstance(event, m.TimersWritten):
            self._timers.on_written(event)
        elif isinstance(event, m.Idle):
            self._context.report_unusable(event)
        else:
            assert_never(event)

    def give_up(self, sent_before_s: float) -> None:
        self._questions = {n: q for n, q in self._questions.items() if q.sent_s >= sent_before_s}
        self._timers.give_up(sent_before_s)

    # From a notice to an expiry.

    def _on_notices(self, slots: list[int]) -> None:
        context = self._context
        context.costs.add(1, NOTIFICATION * len(slots))
        for slot in slots:
            rule = self._timed(slot)
            if rule is None:
                context.counters.stale_notices += 1
                self._timers.reset(slot)
            else:
                self._timers.rang(slot, context.now_s)
                self._set_again(rule)
        self._check(slots, context.now_s)
        context.schedule.at(context.now_s + SWEEP_S, partial(self._check, slots))

    def _timed(self, slot: int) -> InstalledRule | None:
        """The slot's rule, if that is to have a timer now."""
        return None if slot in self._later else self._rules.get(slot)

    def _set_again(self, rule: InstalledRule) -> None:
        if rule.idle_from_s + rule.timeout_s > self._context.now_s + SWEEP_S:
            self._timers.update(rule.action.slot)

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

    def _judge(self, rules: list[InstalledRule], read_s: float, now_s: float) -> None:
        for rule in rules:
            if self._rules.get(rule.action.slot) is not rule:
                continue
            if rule.idle_from_s + rule.timeout_s > read_s:
                self._set_again(rule)
            elif not self._writer.is_pending(rule.key, rule.sequence):
                self.on_idle(rule)

    # Reading last hits.

    def look_up(self, rules: list[InstalledRule], then: TimedCallback) -> None:
        if rules:
            self._ask(rules, then)
        else:
            then(self._context.now_s)

    def _ask(self, rules: list[InstalledRule], then: TimedCallback) -> None:
        context = self._context
        slots = [rule.action.slot for rule in rules]
        self._requests += 1
        self._questions[self._requests] = _Question(rules, context.now_s, then)
        context.costs.read_hits(len(slots) or 1)
        context.commands.append(m.ReadHits(self._switch, self._requests, slots))

    def _on_hits(self, event: m.Hits) -> None:
        if (question := self._questions.pop(event.request, None)) is None:
            self._context.ignore(event, "late")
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
                self._timers.update(slot)
            self._later_s = math.inf
            self._plan_later(min(self._later.values(), default=math.inf))
