"""Implements idle timeouts with a separate `timers` table.

The switch does not age the flow table itself, for the reasons given in p4src/ageing.p4.

Each rule with a timeout has an entry of the `timers` table, under the rule's slot. No packet hits
that entry, so its idle-timeout notification only means that the rule *may* be idle. The controller
then reads the slot's last hit. Either the rule has timed out, or its timer is set to the time that
is left.

BMv2 scans its tables once a second. A scan skips every timer that the previous scan reported, even
if the timer has been set again. So one second after each notification, the controller itself checks
the slots in that notification. Two scans after a report, BMv2 reports the timer again if it was
left unchanged. A rule with less than a second left therefore needs no timer write.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Final, NamedTuple, assert_never

from controlplane import messages as m
from controlplane.context import Context, TimedCallback
from controlplane.counters import CALL, NOTIFICATION, TIMER
from controlplane.table.ageing import (
    CLOCK_ERROR_S,
    LONG_TIMEOUT_S,
    SWEEP_S,
    TIMER_BATCH_S,
    Ageing,
    AgeingEvent,
)
from controlplane.table.records import InstalledRule
from controlplane.writes.writer import Writer

_EPOCHS: Final = 16
"""How many earlier offsets of a switch's clock are remembered. Each clock step adds one."""
_PROMPT_S: Final = 0.9
"""If the first read of a switch's clock takes this long, the clock may have stepped meanwhile."""
_ADD: Final = m.Op.ADD
_MODIFY: Final = m.Op.MODIFY
_DELETE: Final = m.Op.DELETE
_LEAST_S: Final = 0.001
_UNKNOWN_S: Final = math.inf
_REPEAT_S: Final = 2 * SWEEP_S + 3 * m.NOTIFICATION_S
"""The longest time between two notifications of a timer that has fired and is left unchanged."""
_DEFER_STEP_S: Final = 10.0
"""A long timeout's timer is written one to two times this long before the timeout ends."""


class _Epoch(NamedTuple):
    """A time range during which the switch's clock had one offset from the controller's."""

    offset_s: float
    from_s: float
    until_s: float


class SwitchClock:
    """Converts a switch's timestamps to the controller's time, even if the switch's clock steps.

    BMv2 stamps hits by the wall clock. Each response bounds the offset between the two clocks,
    because the switch read its clock after the request was sent and before the response came. When
    those bounds rule out the offset in use, the clock has stepped, and a new *epoch* begins. An
    epoch is a time range with one offset. A timestamp that fits several epochs gets the latest of
    its possible times, so a rule may then expire late, but never early.
    """

    def __init__(self, first_request_s: float) -> None:
        self._first_request_s = first_request_s
        self._offset_s = math.inf
        """An upper bound on the controller's time minus the switch's time."""
        self._from_s = self._confirmed_s = self._changed_s = -math.inf
        self._past: list[_Epoch] = []

    def observe(self, stamp_s: float, earliest_s: float, latest_s: float) -> None:
        """Note that the switch's clock showed `stamp_s` between `earliest_s` and `latest_s`."""
        least_s = earliest_s - stamp_s
        most_s = latest_s - stamp_s
        if self._offset_s == math.inf:
            self._offset_s = most_s
            if latest_s - self._first_request_s >= _PROMPT_S:  # The clock may have stepped.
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
        """Return the controller's time for a timestamp, or `now_s` if it fits no epoch."""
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
    """Writes the `timers` table in batches, and only for the timers that must change.

    An early notification does no harm. So a new rule keeps the timer that it finds in its slot, if
    that timer fires soon enough. In a table with a high turnover, most rules then cost no timer
    write at all.
    """

    def __init__(
        self,
        switch: str,
        delay_s: float,
        rule_in: Callable[[int], InstalledRule | None],
        context: Context,
    ) -> None:
        """`rule_in` returns a slot's rule, if that rule is to have a timer now."""
        self._switch = switch
        self._delay_s = delay_s
        self._rule_in = rule_in
        self._context = context
        self._fires_s: dict[int, float] = {}
        """Maps a slot to the time at which its timer should next fire, or last fired."""
        self._changed: dict[int, None] = {}
        self._in_flight: m.WriteTimers | None = None
        self._requests = 0
        self._sent_s = 0.0
        self._connected = self._planned = False

    def connect(self) -> None:
        self._connected = True
        # Timers left by an earlier connection are found later, by a refused INSERT or by firing.
        self._fires_s.clear()

    def disconnect(self) -> None:
        self._connected = False
        self._in_flight = None

    def update(self, slot: int) -> None:
        """Have the next batch set or delete the slot's timer, as the slot's rule requires."""
        self._changed[slot] = None
        self._plan()

    def vacate(self, slot: int) -> None:
        """Delete the timer of a slot whose rule has gone, unless a new rule takes the slot."""
        if slot in self._fires_s:
            self.update(slot)

    def reset(self, slot: int) -> None:
        """Note that the slot has a timer with an unknown setting, and queue its correction."""
        self._fires_s[slot] = _UNKNOWN_S
        self.update(slot)

    def fired(self, slot: int, now_s: float) -> None:
        """Note a notification, unless it dates from before the timer was last set."""
        if self._fires_s.get(slot, _UNKNOWN_S) <= now_s:
            self._fires_s[slot] = now_s

    def _fires_in_time(self, slot: int, end_s: float, now_s: float) -> bool:
        """Return whether the slot's timer fires soon enough for a rule that expires at `end_s`."""
        fires_s = self._fires_s.get(slot, _UNKNOWN_S)
        if fires_s > now_s:
            return fires_s <= end_s
        return end_s <= now_s + SWEEP_S and now_s - fires_s < _REPEAT_S

    def _plan(self) -> None:
        """Schedule the next batch, unless it is scheduled already."""
        if not self._planned:
            self._planned = True
            self._context.schedule.at(self._context.now_s + TIMER_BATCH_S, self._write)

    def _write(self, now_s: float) -> None:
        """Send one batch of timer updates, unless a batch is already in flight."""
        self._planned = False
        if self._in_flight or not self._connected:
            return
        updates: list[m.TimerUpdate] = []
        while self._changed and len(updates) < m.MAX_UPDATES:
            slot, _ = self._changed.popitem()
            if rule := self._rule_in(slot):
                end_s = rule.idle_from_s + rule.timeout_s
                if not self._fires_in_time(slot, end_s, now_s):
                    left_s = max(end_s - now_s - self._delay_s, _LEAST_S)
                    updates.append((_MODIFY if slot in self._fires_s else _ADD, slot, left_s))
                    self._fires_s[slot] = now_s + self._delay_s + left_s
            elif slot in self._fires_s:
                updates.append((_DELETE, slot, 0.0))
                del self._fires_s[slot]
        if updates:
            self._requests += 1
            self._in_flight = m.WriteTimers(self._switch, self._requests, updates)
            self._sent_s = now_s
            self._context.costs.add(2, CALL + TIMER * len(updates))
            self._context.commands.append(self._in_flight)

    def on_written(self, event: m.TimersWritten) -> None:
        """Handle a response. If a timer cannot be written, a poll expires the rule instead."""
        write = self._in_flight
        if write is None or write.request != event.request:
            self._context.ignore(event, "late")
            return
        self._in_flight = None
        for (op, slot, _), status in zip(write.updates, event.statuses, strict=False):
            if status is m.Status.EXISTS:
                self.reset(slot)
            elif status is not m.Status.OK and op is not _DELETE:
                self._fires_s.pop(slot, None)
                if status is m.Status.MISSING:
                    self._changed[slot] = None
        if len(self._changed) >= m.MAX_UPDATES:
            self._write(self._context.now_s)
        elif self._changed:
            self._plan()

    def give_up(self, sent_before_s: float) -> None:
        """Cancel the request in flight if it was sent before `sent_before_s`, and write again."""
        if (write := self._in_flight) and self._sent_s < sent_before_s:
            self._in_flight = None
            self._context.commands.append(m.Cancel(self._switch, write))
            for _, slot, _ in write.updates:
                self.reset(slot)


class _HitsRequest:
    """A `ReadHits` in flight: the rules that it asks about, and what to call afterwards."""

    def __init__(self, rules: list[InstalledRule], sent_s: float, then: TimedCallback) -> None:
        self.rules = rules
        self.sent_s = sent_s
        self.then = then


class TimerAgeing(Ageing):
    """Ageing by the switch's idle-timeout notifications and its `last_hit` register."""

    def __init__(self, switch: str, delay_s: float, writer: Writer, context: Context) -> None:
        super().__init__(grace_s=SWEEP_S + m.NOTIFICATION_S + 2 * TIMER_BATCH_S + 2 * delay_s)
        self._switch = switch
        self._delay_s = delay_s
        self._writer = writer
        self._context = context
        self._clock = SwitchClock(0.0)
        self._connected = False
        self._requests = 0
        self._in_flight_reads: dict[int, _HitsRequest] = {}
        self._rules: dict[int, InstalledRule] = {}
        """The rules that have a timeout, by slot."""
        self._deferred: dict[int, float] = {}
        """Maps the slot of a rule with a long timeout to the time at which to set its timer."""
        self._deferred_s = math.inf
        self._timers = TimerWriter(switch, delay_s, self._rule_with_timer, context)

    def connect(self) -> None:
        self._clock = SwitchClock(self._context.now_s + self._delay_s)
        self._connected = True
        self._timers.connect()
        self._read_hits([], lambda now_s: None)  # The response tells the switch's time.

    def disconnect(self) -> None:
        self._connected = False
        self._timers.disconnect()
        self._in_flight_reads.clear()

    def watch(self, rule: InstalledRule) -> None:
        slot = rule.action.slot
        self._rules[slot] = rule
        if rule.timeout_s > LONG_TIMEOUT_S:
            last_step = (rule.idle_from_s + rule.timeout_s) // _DEFER_STEP_S
            self._deferred[slot] = set_at_s = (last_step - 1) * _DEFER_STEP_S
            self._schedule_deferred(set_at_s)
        else:
            self._timers.update(slot)

    def forget(self, rule: InstalledRule) -> None:
        slot = rule.action.slot
        self._rules.pop(slot, None)
        self._deferred.pop(slot, None)
        self._timers.vacate(slot)

    def on_written(self, write: m.Write) -> None:
        """Count a rule's idle time from when it was applied, however long its write waited."""
        if self._rules:
            written_s = self._context.now_s - self._delay_s
            for _, _, _, action in write.updates:
                if type(action) is m.Action:
                    rule = self._rules.get(action.slot)
                    if rule and rule.action is action and written_s > rule.idle_from_s:
                        rule.idle_from_s = written_s

    def handle(self, event: AgeingEvent) -> None:
        if isinstance(event, m.IdleNotifications):
            self._on_notifications(list(event.slots))
        elif isinstance(event, m.Hits):
            self._on_hits(event)
        elif isinstance(event, m.TimersWritten):
            self._timers.on_written(event)
        elif isinstance(event, m.Idle):
            self._context.report_unusable(event)
        else:
            assert_never(event)

    def give_up(self, sent_before_s: float) -> None:
        self._in_flight_reads = {
            request_id: read
            for request_id, read in self._in_flight_reads.items()
            if read.sent_s >= sent_before_s
        }
        self._timers.give_up(sent_before_s)

    # From a notification to an expiry.

    def _on_notifications(self, slots: list[int]) -> None:
        context = self._context
        context.costs.add(1, NOTIFICATION * len(slots))
        for slot in slots:
            rule = self._rule_with_timer(slot)
            if rule is None:
                context.counters.stale_notices += 1
                self._timers.reset(slot)
            else:
                self._timers.fired(slot, context.now_s)
                self._set_again(rule)
        self._check(slots, context.now_s)
        context.schedule.at(context.now_s + SWEEP_S, partial(self._check, slots))

    def _rule_with_timer(self, slot: int) -> InstalledRule | None:
        """Return the slot's rule, if that rule is to have a timer now."""
        return None if slot in self._deferred else self._rules.get(slot)

    def _set_again(self, rule: InstalledRule) -> None:
        """Set a rule's timer to its remaining idle time, if that exceeds one scan interval."""
        if rule.idle_from_s + rule.timeout_s > self._context.now_s + SWEEP_S:
            self._timers.update(rule.action.slot)

    def _check(self, slots: list[int], now_s: float) -> None:
        """Read the last hits of the rules in these slots that seem to have timed out."""
        read_s = now_s + self._delay_s + CLOCK_ERROR_S
        rules = [
            rule
            for slot in slots
            if (rule := self._rules.get(slot)) and rule.idle_from_s + rule.timeout_s <= read_s
        ]
        if rules and self._connected:
            self._read_hits(rules, partial(self._expire_idle, rules, read_s))

    def _expire_idle(self, rules: list[InstalledRule], read_s: float, now_s: float) -> None:
        """Time out the rules that the read has shown to be idle. Set the others' timers again."""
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
            self._read_hits(rules, then)
        else:
            then(self._context.now_s)

    def _read_hits(self, rules: list[InstalledRule], then: TimedCallback) -> None:
        context = self._context
        slots = [rule.action.slot for rule in rules]
        self._requests += 1
        self._in_flight_reads[self._requests] = _HitsRequest(rules, context.now_s, then)
        context.costs.read_hits(len(slots) or 1)
        context.commands.append(m.ReadHits(self._switch, self._requests, slots))

    def _on_hits(self, event: m.Hits) -> None:
        if (request := self._in_flight_reads.pop(event.request, None)) is None:
            self._context.ignore(event, "late")
            return
        clock = self._clock
        now_s = self._context.now_s
        clock.observe(event.read_s, request.sent_s + self._delay_s, now_s - self._delay_s)
        for rule, stamp_s in zip(request.rules, event.hits_s, strict=True):
            if stamp_s != rule.stamp_s and stamp_s > -math.inf:
                rule.stamp_s = stamp_s
                if (hit_s := clock.time_s(stamp_s, now_s)) > rule.idle_from_s:
                    rule.idle_from_s = hit_s
        request.then(now_s)

    # Long timeouts.

    def _schedule_deferred(self, set_at_s: float) -> None:
        if set_at_s < self._deferred_s:
            self._deferred_s = set_at_s
            self._context.schedule.at(set_at_s, self._set_deferred)

    def _set_deferred(self, now_s: float) -> None:
        """Set the timers of the rules with long timeouts that are now near their end."""
        if self._deferred_s <= now_s:
            for slot in [slot for slot, set_at_s in self._deferred.items() if set_at_s <= now_s]:
                del self._deferred[slot]
                self._timers.update(slot)
            self._deferred_s = math.inf
            self._schedule_deferred(min(self._deferred.values(), default=math.inf))
