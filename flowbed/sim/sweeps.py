"""How a modelled switch tells of timeouts: by BMv2's sweep of `timers`, or exactly."""

import math
from collections.abc import Callable, Sequence
from typing import Final

from controlplane import messages as m
from controlplane.table.ageing.base import SWEEP_S
from flowbed.sim.agenda import Agenda
from flowbed.sim.entries import Entry
from flowbed.sim.model import SwitchModel

_ADD: Final = m.Op.ADD
_DELETE: Final = m.Op.DELETE

Notify = Callable[[m.Event, float], None]


class Timers:
    """The `timers` table. As in BMv2, a sweep passes over what the sweep before it reported."""

    def __init__(self, switch: SwitchModel, agenda: Agenda, notify: Notify) -> None:
        self.due_s: dict[int, float] = {}
        """By slot."""
        self._switch = switch
        self._agenda = agenda
        self._notify = notify
        self._reported: set[int] = set()
        self._sweeping = False

    def write(self, changes: Sequence[m.TimerUpdate], now_s: float) -> list[m.Status]:
        statuses: list[m.Status] = []
        for i, (op, slot, timeout_s) in enumerate(changes):
            if (slot in self.due_s) == (op is _ADD):
                statuses = statuses or [m.Status.OK] * len(changes)
                statuses[i] = m.Status.EXISTS if op is _ADD else m.Status.MISSING
            elif op is _DELETE:
                del self.due_s[slot]
                self._reported.discard(slot)
            else:
                self.due_s[slot] = now_s + timeout_s
        if not self._sweeping:  # half-way between polls, for want of the true phase
            self._sweeping = True
            self._agenda.at((math.floor(now_s / SWEEP_S + 0.5) + 0.5) * SWEEP_S, self._sweep, None)
        return statuses

    def _sweep(self, _: None, now_s: float) -> None:
        before = self._reported
        slots = [
            slot for slot, due_s in self.due_s.items() if due_s <= now_s and slot not in before
        ]
        self._reported = set(slots)
        self._sweeping = bool(self.due_s)
        if self._sweeping:
            self._agenda.at(now_s + SWEEP_S, self._sweep, None)
        if slots:
            self._notify(m.IdleNotifications(self._switch.name, slots), now_s)


def _expiry_s(idle_from_s: float, entry: Entry) -> float:
    """A packet that comes exactly one timeout after the last finds the rule gone."""
    return idle_from_s + (entry.action.timeout_s - m.TIME_TOLERANCE_S)


class ExactExpiry:
    """The ideal switch tells of each rule at the moment that it has been idle for its timeout."""

    def __init__(self, switch: SwitchModel, agenda: Agenda, notify: Notify) -> None:
        self._switch = switch
        self._agenda = agenda
        self._notify = notify
        self._due: dict[float, list[Entry]] = {}

    def on_write(self, changes: Sequence[m.Update], now_s: float) -> None:
        for _, _, key, action in changes:
            timed = type(action) is m.Action and action.timeout_s < math.inf
            if timed and (entry := self._switch.flows.get(key)):
                self._watch(entry, _expiry_s(now_s, entry))

    def _watch(self, entry: Entry, due_s: float) -> None:
        if due_s in self._due:
            self._due[due_s].append(entry)
        else:
            self._due[due_s] = [entry]
            self._agenda.at(due_s, self._look, None)

    def _look(self, _: None, now_s: float) -> None:
        idle = []
        for entry in self._due.pop(now_s):
            if self._switch.flows.get(entry.key) is entry:
                due_s = _expiry_s(entry.cell.hit_s, entry)
                if due_s <= now_s:
                    idle.append(entry.key)
                    due_s = now_s + 2 * SWEEP_S  # as BMv2, it repeats a notice
                self._watch(entry, due_s)
        if idle:
            self._notify(m.Idle(self._switch.name, idle), now_s)
