"""Turns the difference between what is wanted and what is held into changes that can go now.

A switch may apply the changes in flight in any order, within a request or between requests. So an
entry has one change in flight at a time, and the ACL changes in steps.

A rule does not wait for the removal that makes its room. That is sent just ahead of it, and
switches seldom reorder. If the rule is refused for a full table all the same, it is tried again.
"""

from collections.abc import Hashable, Mapping
from typing import Final

from controlplane.messages import Change, Op, Status, Table
from controlplane.writes.aclsteps import AclSteps
from controlplane.writes.ledger import Ledger

_FLOWS: Final = Table.FLOWS
_ACL: Final = Table.ACL
_ADD: Final = Op.ADD
_DELETE: Final = Op.DELETE
_GAMBLES: Final = 2
"""After this many refusals of one rule, all wait for their room. So a further one is a fault."""
_MISTAKEN: Final = (Op.ADD, Status.EXISTS), (Op.MODIFY, Status.MISSING)
"""These only show that the ledger was wrong, and the other operation will do."""

Place = tuple[Table, Hashable]
Wanted = Mapping[Table, Mapping[Hashable, tuple[object, object]]]
"""The batcher's full rule table."""


class Planner:
    def __init__(self, wanted: Wanted, ledger: Ledger, flow_capacity: int) -> None:
        self._wanted, self._ledger, self._capacity = wanted, ledger, flow_capacity
        self.forget()

    def forget(self) -> None:
        self.due = False
        """Whether a change that waits may now be free to go."""
        self._waiting: dict[Place, None] = {}
        self._failed: dict[Place, None] = {}  # until the next poll
        self._refusals: dict[Hashable, int] = {}  # of rules that found the table full
        self._acl = AclSteps(self._ledger, self._difference)

    @property
    def idle(self) -> bool:
        return not self._waiting and self._acl.idle

    @property
    def has_failures(self) -> bool:
        return bool(self._failed) or self._acl.stuck

    def is_waiting(self, table: Table, key: Hashable) -> bool:
        return bool(self._waiting) and (table, key) in self._waiting

    def look_again(self, table: Table, key: Hashable) -> None:
        self._waiting[table, key] = None
        self.due = True

    def wake(self) -> None:
        """For when something that changes may be waiting for has ended."""
        self.due = not self.idle

    def retry(self) -> None:
        self._waiting.update(self._failed)
        self._failed = {}
        self._acl.retry()
        self.wake()

    def with_waiting(self, touched: dict[Place, None]) -> dict[Place, None]:
        """Takes out the changes that wait, to be planned ahead of those."""
        waiting, self.due = self._waiting, False
        if not waiting:
            return touched
        self._waiting = {}
        waiting.update(touched)
        return waiting

    def plan(self, places: dict[Place, None]) -> list[Change]:
        """Removals come first, and new rules last."""
        ledger = self._ledger
        removals: list[Change] = []
        rules: list[Change] = []
        others: list[Change] = []
        freed_now = freed_later = 0  # of `flows`
        for table, key in places:
            if table is _ACL:
                self._acl.add(key)
            elif key in ledger.changing[table] or (ledger.ceded and key in ledger.ceded):
                self._waiting[table, key] = None
                freed_later += table is _FLOWS and key not in self._wanted[table]
            elif change := self._difference(table, key):
                op, _, _, _ = change
                if op is _DELETE:
                    removals.append(change)
                    freed_now += table is _FLOWS
                else:
                    (rules if op is _ADD and table is _FLOWS else others).append(change)
            else:
                self._refusals.pop(key, None)
        if (going := self._how_many_go(len(rules), freed_now, freed_later)) < len(rules):
            self._waiting.update({(table, key): None for _, table, key, _ in rules[going:]})
            del rules[going:]
        return removals + others + self._acl.take() + rules

    def _how_many_go(self, rules: int, freed_now: int, freed_later: int) -> int:
        """A rule with no room waits only if room is to come. If not, the switch will refuse it."""
        ledger = self._ledger
        room = self._capacity - len(ledger.held[_FLOWS]) - ledger.adding
        if self._refusals and _GAMBLES in self._refusals.values():
            freed_later += ledger.removing + freed_now
        else:
            room += ledger.removing + freed_now
        return max(room, rules - freed_later, 0)

    def _difference(self, table: Table, key: Hashable) -> Change | None:
        entry, before = self._wanted[table].get(key), self._ledger.held[table].get(key)
        if entry is None:
            return None if before is None else (_DELETE, table, key, None)
        _, value = entry
        if value == before:
            return None
        return _ADD if before is None else Op.MODIFY, table, key, value

    def on_answer(self, change: Change, status: Status) -> bool:
        """Returns whether the change has failed, and so is left until the next poll."""
        op, table, key, _ = change
        refusals = self._refusals.pop(key, 0) if self._refusals else 0
        if self._ledger.end(change, status):
            return False
        failed = (op, status) not in _MISTAKEN
        if status is Status.FULL and table is _FLOWS and refusals < _GAMBLES:
            self._refusals[key], failed = refusals + 1, False
        if table is _ACL:
            self._acl.put_back(key, failed)
        else:
            (self._failed if failed else self._waiting)[table, key] = None
        return failed
