"""Writes the `timers` table: in batches of its own, and only where a timer will not do as it is.

An early notice does no harm. So a rule keeps the timer that it finds in its slot, if that rings
soon enough. In a table that turns over quickly, most rules then cost no write of a timer at all.
"""

import math
from collections.abc import Callable
from typing import Final

from controlplane import messages as m
from controlplane.context import Context
from controlplane.costs import CALL, TIMER
from controlplane.table.ageing.base import ARM_EVERY_S, NOTICE_S, SWEEP_S
from controlplane.table.records import Entry
from controlplane.writes.window import MAX_CHANGES

_ADD: Final = m.Op.ADD
_MODIFY: Final = m.Op.MODIFY
_DELETE: Final = m.Op.DELETE
_LEAST_S: Final = 0.001
_UNKNOWN_S: Final = math.inf
_RINGS_EVERY_S: Final = 2 * SWEEP_S + 3 * NOTICE_S
"""At most, for a timer that has run out and is left as it is."""


class Arming:
    def __init__(
        self, switch: str, delay_s: float, rule_in: Callable[[int], Entry | None], context: Context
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
        while self._changed and len(changes) < MAX_CHANGES:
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
            return
        self._in_flight = None
        for (op, slot, _), status in zip(write.changes, event.statuses, strict=False):
            if status is m.Status.EXISTS:
                self.reset(slot)
            elif status is not m.Status.OK and op is not _DELETE:
                self._rings_s.pop(slot, None)
                if status is m.Status.MISSING:
                    self._changed[slot] = None
        if len(self._changed) >= MAX_CHANGES:
            self._write(self._context.now_s)
        elif self._changed:
            self._plan()

    def give_up(self, sent_before_s: float) -> None:
        if (write := self._in_flight) and self._sent_s < sent_before_s:
            self._in_flight = None
            self._context.commands.append(m.Cancel(self._switch, write))
            for _, slot, _ in write.changes:
                self.reset(slot)
