"""Turns the difference between what is wanted and what is held into changes that can go now.

A switch may apply the changes in flight in any order, within a request or between requests. So a
change waits here while one that it depends on is unanswered:

- An entry has one change in flight at a time.
- The ACL changes in steps, so that no deny is ever without the permits that are exceptions to it.

A rule does not wait for the removal that makes its room. That is sent just ahead of it, and
switches seldom reorder. If the rule is refused for a full table all the same, it is tried again.
After a second refusal, rules wait for their room until that one is in. So a third is a real fault.
"""

from collections.abc import Hashable, Mapping
from enum import IntEnum
from typing import Final

from controlplane.messages import Change, Op, Status, Table
from controlplane.writes.ledger import Ledger
from controlplane.writes.window import MAX_CHANGES

_FLOWS: Final = Table.FLOWS
_ACL: Final = Table.ACL
_ADD: Final = Op.ADD
_DELETE: Final = Op.DELETE
_GAMBLES: Final = 2
_MISTAKEN: Final = (Op.ADD, Status.EXISTS), (Op.MODIFY, Status.MISSING)
"""These only show that the ledger was wrong, and the other operation will do."""

Place = tuple[Table, Hashable]
Wanted = Mapping[Table, Mapping[Hashable, tuple[object, object]]]
"""The batcher's full rule table."""


class _AclStep(IntEnum):
    REMOVE_DENY = 0
    REMOVE_PERMIT = 1
    PERMIT = 2
    DENY = 3


class Planner:
    def __init__(self, wanted: Wanted, ledger: Ledger, flow_capacity: int) -> None:
        self.due = False
        """Whether a change that waits may now be free to go."""
        self.failed: dict[Place, None] = {}
        """To be tried again after the next poll."""
        self._wanted, self._ledger, self._capacity = wanted, ledger, flow_capacity
        self._waiting: dict[Place, None] = {}
        self._acl_waiting: dict[Hashable, None] = {}
        self._acl_failed = False
        self._refusals: dict[Hashable, int] = {}  # of rules that found the table full

    @property
    def idle(self) -> bool:
        return not (self._waiting or self._acl_waiting)

    def keeps(self, table: Table, key: Hashable) -> bool:
        return bool(self._waiting) and (table, key) in self._waiting

    def look_again(self, table: Table, key: Hashable) -> None:
        self._waiting[table, key] = None
        self.due = True

    def wake(self) -> None:
        """For when something that changes may be waiting for has ended."""
        self.due = not self.idle

    def retry(self) -> None:
        self._waiting.update(self.failed)
        self.failed, self._acl_failed = {}, False
        self.wake()

    def forget(self) -> None:
        self._waiting, self._acl_waiting, self._refusals = {}, {}, {}
        self.failed, self._acl_failed, self.due = {}, False, False

    def with_waiting(self, touched: dict[Place, None]) -> dict[Place, None]:
        """Takes out the changes that wait, to be planned ahead of those."""
        waiting, self.due = self._waiting, False
        if not waiting:
            return touched
        self._waiting = {}
        waiting.update(touched)
        return waiting

    def plan(self, places: dict[Place, None]) -> list[Change]:
        """Removals come first."""
        ledger = self._ledger
        removals: list[Change] = []
        rules: list[Change] = []
        others: list[Change] = []
        leaving = kept = 0  # rules whose removal goes now, and whose removal must wait
        for table, key in places:
            if table is _ACL:
                self._acl_waiting[key] = None
            elif key in ledger.changing[table] or (ledger.ceded and key in ledger.ceded):
                self._waiting[table, key] = None
                kept += table is _FLOWS and key not in self._wanted[table]
            elif change := self._difference(table, key):
                op, _, _, _ = change
                if op is _DELETE:
                    removals.append(change)
                    leaving += table is _FLOWS
                else:
                    (rules if op is _ADD and table is _FLOWS else others).append(change)
            else:
                self._refusals.pop(key, None)
        if (fit := self._how_many_fit(len(rules), leaving, kept)) < len(rules):
            self._waiting.update({(table, key): None for _, table, key, _ in rules[fit:]})
            del rules[fit:]
        if self._acl_waiting and not (ledger.changing[_ACL] or self._acl_failed):
            others += self._next_acl_step()
        return removals + others + rules

    def _how_many_fit(self, rules: int, leaving: int, kept: int) -> int:
        """The rest wait for room that is to come. If none is, it is for the switch to refuse."""
        ledger = self._ledger
        room = self._capacity - len(ledger.held[_FLOWS]) - ledger.coming
        if self._refusals and _GAMBLES in self._refusals.values():
            to_come = ledger.going + leaving + kept
        else:
            room, to_come = room + ledger.going + leaving, kept
        return max(room, rules - to_come, 0)

    def _difference(self, table: Table, key: Hashable) -> Change | None:
        entry, before = self._wanted[table].get(key), self._ledger.held[table].get(key)
        if entry is None:
            return None if before is None else (_DELETE, table, key, None)
        _, value = entry
        if value == before:
            return None
        return _ADD if before is None else Op.MODIFY, table, key, value

    def _next_acl_step(self) -> list[Change]:
        steps: dict[_AclStep, list[Change]] = {}
        for key in list(self._acl_waiting):
            if change := self._difference(_ACL, key):
                steps.setdefault(self._step_of(change), []).append(change)
            else:
                del self._acl_waiting[key]
        changes = steps[min(steps)][:MAX_CHANGES] if steps else []
        for _, _, key, _ in changes:
            del self._acl_waiting[key]
        return changes

    def _step_of(self, change: Change) -> _AclStep:
        op, _, key, permits = change
        if op is not _DELETE:
            return _AclStep.PERMIT if permits else _AclStep.DENY
        return _AclStep.REMOVE_PERMIT if self._ledger.held[_ACL][key] else _AclStep.REMOVE_DENY

    def on_answer(self, change: Change, status: Status) -> bool:
        """Returns whether the change has failed, and so is left until the next poll."""
        op, table, key, _ = change
        refusals = self._refusals.pop(key, 0) if self._refusals else 0
        if self._ledger.end(change, status):
            return False
        if status is Status.FULL and table is _FLOWS and refusals < _GAMBLES:
            self._refusals[key] = refusals + 1
        elif (op, status) not in _MISTAKEN:
            self.failed[table, key] = None
            self._acl_failed = self._acl_failed or table is _ACL
            return True
        self.look_again(table, key)
        return False
