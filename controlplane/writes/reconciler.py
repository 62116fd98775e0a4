"""The reconciler."""

from collections import OrderedDict
from collections.abc import Callable, Hashable, Mapping
from enum import IntEnum
from typing import Final

from controlplane.messages import MAX_UPDATES, Op, Status, TableId, Update
from controlplane.writes.shadow import ShadowTable

_ACL: Final = TableId.ACL

_FLOWS: Final = TableId.FLOWS
_ADD: Final = Op.ADD
_DELETE: Final = Op.DELETE
_GAMBLES: Final = 2
"""After this many refusals of one rule, all wait for their room. So a further one is a fault."""
_MISTAKEN: Final = (Op.ADD, Status.EXISTS), (Op.MODIFY, Status.MISSING)
"""These only show that the ledger was wrong, and the other operation will do."""


class _Step(IntEnum):
    REMOVE_DENY = 0
    REMOVE_PERMIT = 1
    PERMIT = 2
    DENY = 3


class AclSteps:
    def __init__(
        self, shadow: ShadowTable, difference: Callable[[TableId, Hashable], Update | None]
    ) -> None:
        self.stuck = False
        """Whether a change has failed. Nothing more goes until it may be tried again."""
        self._shadow = shadow
        self._difference = difference
        self._round: dict[Hashable, None] = {}
        self._next: dict[Hashable, None] = {}

    @property
    def idle(self) -> bool:
        return not (self._round or self._next)

    def add(self, key: Hashable) -> None:
        self._next[key] = None

    def put_back(self, key: Hashable, failed: bool) -> None:
        self._round[key] = None
        self.stuck = self.stuck or failed

    def retry(self) -> None:
        if self.stuck:  # newer changes may be what it needs, such as room
            self._round.update(self._next)
            self._next = {}
            self.stuck = False

    def take(self) -> list[Update]:
        """The changes that may go now."""
        while not (self.idle or self.stuck or self._shadow.in_flight[_ACL]):
            if not self._round:
                self._round = self._next
                self._next = {}
            steps: dict[_Step, list[Update]] = {}
            for key in list(self._round):
                if change := self._difference(_ACL, key):
                    steps.setdefault(self._step_of(change), []).append(change)
                else:
                    del self._round[key]
            if steps:
                changes = steps[min(steps)][:MAX_UPDATES]
                for _, _, key, _ in changes:
                    del self._round[key]
                return changes
        return []

    def _step_of(self, change: Update) -> _Step:
        op, _, key, permits = change
        if op is not Op.DELETE:
            return _Step.PERMIT if permits else _Step.DENY
        return (
            _Step.REMOVE_PERMIT if self._shadow.confirmed[_ACL][key] is True else _Step.REMOVE_DENY
        )


EntryId = tuple[TableId, Hashable]
DesiredState = Mapping[TableId, Mapping[Hashable, tuple[object, object]]]
"""The batcher's full rule table."""


class _Plan:
    """The changes that can go now, by kind, and the entries of `flows` that removals free."""

    def __init__(self) -> None:
        self.removals: list[Update] = []
        self.rules: list[Update] = []
        self.others: list[Update] = []
        self.freed_now = 0
        self.freed_later = 0


class Reconciler:
    def __init__(self, desired: DesiredState, shadow: ShadowTable, flow_capacity: int) -> None:
        self._desired = desired
        self._shadow = shadow
        self._capacity = flow_capacity
        self.forget()

    def forget(self) -> None:
        self.due = False
        """Whether a change that waits may now be free to go."""
        self._waiting: dict[EntryId, None] = {}  # These are planned again at the next chance.
        # These wait for the response to an update of the same entry. True marks a rule's removal.
        self._blocked: dict[EntryId, bool] = {}
        self._blocked_removals = 0
        self._roomless: OrderedDict[EntryId, None] = OrderedDict()  # These wait for a free entry.
        self._cautious: set[Hashable] = set()  # These rules were refused `_GAMBLES` times.
        self._failed: dict[EntryId, None] = {}  # until the next poll
        self._refusals: dict[Hashable, int] = {}  # of rules that found the table full
        self._acl = AclSteps(self._shadow, self._difference)

    @property
    def idle(self) -> bool:
        return not (self._waiting or self._blocked or self._roomless) and self._acl.idle

    @property
    def has_failures(self) -> bool:
        return bool(self._failed) or self._acl.stuck

    def is_waiting(self, table: TableId, key: Hashable) -> bool:
        if not (self._waiting or self._blocked or self._roomless):
            return False
        place = table, key
        return place in self._waiting or place in self._blocked or place in self._roomless

    def recheck(self, table: TableId, key: Hashable) -> None:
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

    def with_waiting(self, touched: dict[EntryId, None]) -> dict[EntryId, None]:
        """Takes out the changes that wait, to be planned ahead of those."""
        waiting = self._waiting
        self.due = False
        if not waiting:
            return touched
        self._waiting = {}
        waiting.update(touched)
        return waiting

    def plan(self, places: dict[EntryId, None], more_queued: bool) -> list[Update]:
        """Return the changes that can go now: removals first, and new rules last.

        Rules that have waited for a free entry go before newer ones, and are added to `places`.
        `more_queued` says that the batcher holds updates which it has not merged yet.
        """
        plan = _Plan()
        for table, key in places:
            self._sort(table, key, plan)
        going = self._how_many_go(plan, more_queued)
        newer = plan.rules
        plan.rules = []
        while self._roomless and len(plan.rules) < going:
            (table, key), _ = self._roomless.popitem(last=False)
            places[table, key] = None
            self._sort(table, key, plan)
        going -= len(plan.rules)
        for _, table, key, _ in newer[going:]:
            self._roomless[table, key] = None
        return plan.removals + plan.others + self._acl.take() + plan.rules + newer[:going]

    def _sort(self, table: TableId, key: Hashable, plan: _Plan) -> None:
        """Put the change that an entry needs into the plan, or among the changes that wait."""
        shadow = self._shadow
        if self._blocked:
            self._blocked_removals -= self._blocked.pop((table, key), False)
        if self._roomless:
            self._roomless.pop((table, key), None)
        if table is _ACL:
            self._acl.add(key)
        elif key in shadow.in_flight[table]:
            removal = table is _FLOWS and key not in self._desired[table]
            self._blocked[table, key] = removal
            self._blocked_removals += removal
        elif shadow.fast_path_keys and key in shadow.fast_path_keys:
            self._waiting[table, key] = None
            plan.freed_later += table is _FLOWS and key not in self._desired[table]
        elif change := self._difference(table, key):
            op, _, _, _ = change
            if op is _DELETE:
                plan.removals.append(change)
                plan.freed_now += table is _FLOWS
            else:
                (plan.rules if op is _ADD and table is _FLOWS else plan.others).append(change)
        elif self._refusals:
            self._refusals.pop(key, None)
            self._cautious.discard(key)

    def _how_many_go(self, plan: _Plan, more_queued: bool) -> int:
        """A rule with no room waits only if room is to come. If not, the switch will refuse it."""
        shadow = self._shadow
        rules = len(plan.rules) + len(self._roomless)
        freed_later = plan.freed_later + self._blocked_removals
        room = self._capacity - len(shadow.confirmed[_FLOWS]) - shadow.adding
        if self._cautious:
            freed_later += shadow.removing + plan.freed_now
        else:
            room += shadow.removing + plan.freed_now
        if more_queued:  # The flow cache may have filled an entry whose removal is still queued.
            return max(room, 0)
        return max(room, rules - freed_later, 0)

    def _difference(self, table: TableId, key: Hashable) -> Update | None:
        entry = self._desired[table].get(key)
        before = self._shadow.confirmed[table].get(key)
        if entry is None:
            return None if before is None else (_DELETE, table, key, None)
        _, value = entry
        if value == before:
            return None
        return _ADD if before is None else Op.MODIFY, table, key, value

    def on_response(self, change: Update, status: Status) -> bool:
        """Returns whether the change has failed, and so is left until the next poll."""
        op, table, key, _ = change
        refusals = self._refusals.pop(key, 0) if self._refusals else 0
        if refusals:
            self._cautious.discard(key)
        if self._blocked and (table, key) in self._blocked:
            self._blocked_removals -= self._blocked.pop((table, key))
            self._waiting[table, key] = None
        if self._shadow.end(change, status):
            return False
        failed = (op, status) not in _MISTAKEN
        if status is Status.FULL and table is _FLOWS and refusals < _GAMBLES:
            self._refusals[key] = refusals + 1
            failed = False
            if refusals + 1 == _GAMBLES:
                self._cautious.add(key)
        if table is _ACL:
            self._acl.put_back(key, failed)
        else:
            (self._failed if failed else self._waiting)[table, key] = None
        return failed
