"""Idle timeouts for a table that the switch does not sweep. p4src/ageing.p4 says why it must not.

Each rule with a timeout has an entry of `timers`, under its slot. A timer's idle notice is believed
only after the slot's last hit has been read: a rule that was hit meanwhile stays, and its timer is
set to the time that is left. To the core this looks like a switch that ages `flows` itself.
"""

import asyncio
import contextlib
import math
from collections import defaultdict
from collections.abc import Awaitable, Callable, Iterable, Sequence
from dataclasses import dataclass
from itertools import islice

from controlplane import messages as m
from controlplane.costs import LONG_TIMEOUT_S
from controlplane.p4runtime.clock import Clock
from controlplane.p4runtime.hits import Hits
from controlplane.writes.writer import MAX_CHANGES

ARM_EVERY_S = 0.1
"""Timers are written in batches of their own, so that no set-up waits for one."""
SWEEP_S, NOTICE_S = 1.0, 0.1
"""BMv2's, in real seconds."""
_TURN_S = 10.0  # a long timeout's timer is written one to two such turns before its end
_MAX_REPORTS = 5  # of a rule that the core does not know, before its timer is removed
_CLOCK_ERROR_S = 0.002

TimerChange = tuple[m.Op, int, float]
"""What to do, the slot, and the timeout in real seconds."""
Counted = tuple[m.Key, m.Action, int, int]
"""An entry of `flows`, with its packets and bytes."""


@dataclass(slots=True)
class _Aged:
    key: m.Key
    slot: int
    timeout_s: float
    since_s: float
    """Its latest write, or its latest hit that is known."""
    packets: int = 0
    reports: int = 0
    turn: int = -1


class Ageing:
    """For one connection."""

    def __init__(
        self,
        clock: Clock,
        hits: Hits,
        write: Callable[[list[TimerChange]], Awaitable[list[m.Status]]],
        on_idle: Callable[[list[m.Key]], None],
    ) -> None:
        self._clock, self._hits, self._write, self._on_idle = clock, hits, write, on_idle
        self._by_key: dict[m.Key, _Aged] = {}
        self._by_slot: dict[int, _Aged] = {}
        self._armed: set[int] = set()
        self._changed: dict[int, None] = {}
        self._later: defaultdict[int, dict[int, None]] = defaultdict(dict)
        self._noticed: dict[int, None] = {}
        self._has_notices = asyncio.Event()

    def on_written(
        self, changes: Sequence[m.Change], statuses: Sequence[m.Status], sent_s: float
    ) -> None:
        for i, (_, table, key, action) in enumerate(changes):
            if table is m.Table.FLOWS and not (action and statuses and statuses[i]):
                self._forget(self._by_key.get(key))
                if action:
                    self._track(key, action, sent_s)

    def _track(self, key: m.Key, action: m.Action, since_s: float) -> None:
        self._forget(self._by_slot.get(action.slot))
        aged = _Aged(key, action.slot, action.timeout_s, since_s)
        self._by_key[key] = self._by_slot[action.slot] = aged
        if LONG_TIMEOUT_S < action.timeout_s < math.inf and since_s > -math.inf:
            aged.turn = int((since_s + action.timeout_s) // _TURN_S) - 1
            self._later[aged.turn][action.slot] = None
        elif action.timeout_s < math.inf:
            self._changed[action.slot] = None

    def _forget(self, aged: _Aged | None) -> None:
        if aged:
            del self._by_key[aged.key], self._by_slot[aged.slot]
            if (waiting := self._later.get(aged.turn)) is not None:
                waiting.pop(aged.slot, None)
                if not waiting:
                    del self._later[aged.turn]
            if aged.slot in self._armed:
                self._changed[aged.slot] = None

    def adopt(self, entries: Iterable[Counted], capacity: int) -> None:
        """Nobody knows when these were written, so one that was never hit starts afresh."""
        now_s = self._clock.now_s()
        for key, action, packets, _ in entries:
            if action.slot < capacity and action.slot not in self._by_slot:
                self._track(key, action, -math.inf if packets else now_s)

    async def readings(self, entries: Sequence[Counted], read_s: float) -> list[m.Reading]:
        """Add the idle times. Only the rules whose counters have moved need asking about."""
        found = [self._by_key.get(entry[0]) for entry in entries]
        moved = [(a, e[2]) for a, e in zip(found, entries, strict=True) if a and a.packets != e[2]]
        await self._refresh([aged for aged, _ in moved])
        for aged, packets in moved:
            aged.packets = packets
        return [
            (key, action, packets, size, min(read_s - aged.since_s, action[3]) if aged else 0.0)
            for aged, (key, action, packets, size) in zip(found, entries, strict=True)
        ]

    async def _refresh(self, rules: Sequence[_Aged]) -> None:
        hits_s = await self._hits.read([aged.slot for aged in rules])
        for aged, hit_s in zip(rules, hits_s, strict=True):
            aged.since_s = max(aged.since_s, self._clock.at(hit_s))
            if aged.since_s == -math.inf:
                aged.since_s = self._clock.now_s()

    def on_notice(self, slots: Iterable[int]) -> None:
        self._noticed.update(dict.fromkeys(slots))
        self._has_notices.set()

    async def answer_notices(self) -> None:
        clock = self._clock
        while True:
            await self._has_notices.wait()
            if clock.slow > 1:  # the switch's sweep cannot be slowed, so its notices wait for ours
                await clock.sleep_until(
                    (clock.now_s() / SWEEP_S + 0.5) // 1 * SWEEP_S + SWEEP_S / 2
                )
            self._has_notices.clear()
            slots, self._noticed = self._noticed, {}
            with contextlib.suppress(TimeoutError):  # the switch repeats its notices
                idle = await self._idle_among(slots)
                if clock.slow > 1:
                    await asyncio.sleep(NOTICE_S * clock.slow)
                if keys := [aged.key for aged in idle if self._by_key.get(aged.key) is aged]:
                    self._on_idle(keys)

    async def _idle_among(self, slots: Iterable[int]) -> list[_Aged]:
        rules, asked_s = [], self._clock.now_s()
        for slot in slots:
            if (aged := self._by_slot.get(slot)) and self._wants_timer(aged):
                rules.append(aged)
            else:  # perhaps left by another controller
                self._armed.add(slot)
                self._changed[slot] = None
        await self._refresh(rules)
        idle = []
        for aged in rules:
            if asked_s - aged.since_s + _CLOCK_ERROR_S >= aged.timeout_s:
                aged.reports += 1
                idle.append(aged)
            else:
                aged.reports = 0
                self._changed[aged.slot] = None
        return idle

    @staticmethod
    def _wants_timer(aged: _Aged) -> bool:
        return aged.timeout_s < math.inf and aged.reports < _MAX_REPORTS

    async def arm_timers(self) -> None:
        done = -1
        while True:
            await asyncio.sleep(ARM_EVERY_S)
            if (turn := int(self._clock.now_s() // _TURN_S)) != done:
                done = turn
                for due in [each for each in self._later if each <= turn]:
                    self._changed |= self._later.pop(due)
            for _ in range(0, len(self._changed), MAX_CHANGES):
                if changes := self._take_changes():
                    await self._arm(changes)

    def _take_changes(self) -> list[TimerChange]:
        changes: list[TimerChange] = []
        now_s, slow = self._clock.now_s(), self._clock.slow
        early_s = SWEEP_S + NOTICE_S if slow > 1 else 0.0
        for slot in list(islice(self._changed, MAX_CHANGES)):
            del self._changed[slot]
            if (aged := self._by_slot.get(slot)) and self._wants_timer(aged):
                left_s = (aged.since_s + aged.timeout_s - now_s) * slow - early_s
                op = m.Op.MODIFY if slot in self._armed else m.Op.ADD
                changes.append((op, slot, min(max(left_s, 0.001), m.MAX_TIMEOUT_S)))
                self._armed.add(slot)
            elif slot in self._armed:
                changes.append((m.Op.DELETE, slot, 0.0))
                self._armed.remove(slot)
        return changes

    async def _arm(self, changes: list[TimerChange]) -> None:
        """A rule whose timer is refused outright is left for the poll to expire."""
        for (op, slot, _), status in zip(changes, await self._write(changes), strict=False):
            if status is m.Status.EXISTS:
                self._changed[slot] = None
            elif status and op is not m.Op.DELETE:
                self._armed.discard(slot)
                if status is m.Status.MISSING:
                    self._changed[slot] = None
