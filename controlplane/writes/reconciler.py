"""Turns the difference between the desired and the confirmed state into updates to send now.

P4Runtime lets a switch apply the updates in flight in any order, within a request or between
requests. So each entry has at most one update in flight, and the ACL changes in ordered steps.

Inserts are optimistic. An eviction's DELETE and the new rule's INSERT share one request, because
switches seldom reorder them. If the switch does refuse the rule for a full table, the rule is sent
again.
"""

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
_OPTIMISTIC_INSERTS: Final = 2
"""The number of times that one rule's optimistic INSERT may find the table full.

After that, every INSERT waits until the DELETE that frees its entry is acknowledged. A further
refusal is therefore a real failure.
"""
_SHADOW_WAS_WRONG: Final = (Op.ADD, Status.EXISTS), (Op.MODIFY, Status.MISSING)
"""These responses only show that the shadow table was wrong about an entry's existence.

The INSERT is then retried as a MODIFY, or the MODIFY as an INSERT.
"""


class _AclStep(IntEnum):
    """The steps of one round of ACL updates, in order."""

    REMOVE_DENY = 0
    REMOVE_PERMIT = 1
    PERMIT = 2
    DENY = 3


class AclSequencer:
    """Orders the updates of the `acl` table, so that permitted traffic is never denied midway.

    A broad deny entry may have exceptions, which are permit entries of higher priority. The deny
    entry must never be in the switch while one of those permit entries is missing.

    Updates are made in rounds of four steps, and each step waits for the responses to the step
    before. An update that arrives during a round joins the next round. Otherwise a steady stream of
    new permits would keep the denies out for ever.
    """

    def __init__(
        self, shadow: ShadowTable, difference: Callable[[TableId, Hashable], Update | None]
    ) -> None:
        self.failed_step = False
        """Whether an update has failed. No ACL update is sent until `retry` is called."""
        self._shadow = shadow
        self._difference = difference
        self._round: dict[Hashable, None] = {}
        self._next: dict[Hashable, None] = {}

    @property
    def idle(self) -> bool:
        return not (self._round or self._next)

    def add(self, key: Hashable) -> None:
        """Add an entry to the next round."""
        self._next[key] = None

    def put_back(self, key: Hashable, failed: bool) -> None:
        """Put an entry back into the current round, because the switch refused its update."""
        self._round[key] = None
        self.failed_step = self.failed_step or failed

    def retry(self) -> None:
        """Resume after a failed update, and merge the next round into the current round."""
        if self.failed_step:  # A newer update may fix the failure, say by freeing an entry.
            self._round.update(self._next)
            self._next = {}
            self.failed_step = False

    def take(self) -> list[Update]:
        """Return the updates of the earliest unfinished step, or none if a step is in flight."""
        while not (self.idle or self.failed_step or self._shadow.in_flight[_ACL]):
            if not self._round:
                self._round = self._next
                self._next = {}
            steps: dict[_AclStep, list[Update]] = {}
            for key in list(self._round):
                if update := self._difference(_ACL, key):
                    steps.setdefault(self._step_of(update), []).append(update)
                else:
                    del self._round[key]
            if steps:
                updates = steps[min(steps)][:MAX_UPDATES]
                for _, _, key, _ in updates:
                    del self._round[key]
                return updates
        return []

    def _step_of(self, update: Update) -> _AclStep:
        op, _, key, permits = update
        if op is not Op.DELETE:
            return _AclStep.PERMIT if permits else _AclStep.DENY
        return (
            _AclStep.REMOVE_PERMIT
            if self._shadow.confirmed[_ACL][key] is True
            else _AclStep.REMOVE_DENY
        )


EntryId = tuple[TableId, Hashable]
DesiredState = Mapping[TableId, Mapping[Hashable, tuple[object, object]]]
"""The batcher's full rule table: a match and a value for each key of each table."""


class _Plan:
    """The updates that may be sent now, by kind, and how many entries of `flows` they free."""

    def __init__(self) -> None:
        self.removals: list[Update] = []
        self.rules: list[Update] = []
        self.others: list[Update] = []
        self.freed_now = 0
        self.freed_later = 0


class Reconciler:
    """Decides which updates one switch needs, and holds back those that must wait."""

    def __init__(self, desired: DesiredState, shadow: ShadowTable, flow_capacity: int) -> None:
        self._desired = desired
        self._shadow = shadow
        self._capacity = flow_capacity
        self.forget()

    def forget(self) -> None:
        """Drop every waiting update, as when the switch has disconnected."""
        self.due = False
        """Whether `plan` should be called, because a held-back update may now be ready to send."""
        self._waiting: dict[EntryId, None] = {}
        """The entries that the next call of `plan` is to examine."""
        # Each blocked entry waits for the response to its previous update. The value is True if
        # the waiting update deletes a rule of `flows`.
        self._blocked: dict[EntryId, bool] = {}
        self._blocked_removals = 0
        self._awaiting_space: OrderedDict[EntryId, None] = OrderedDict()
        """The rules that wait for a free entry, oldest first."""
        self._pessimistic: set[Hashable] = set()
        """The rules that have been refused `_OPTIMISTIC_INSERTS` times."""
        self._failed: dict[EntryId, None] = {}
        """The entries whose update has failed. They wait for the next poll."""
        self._refusals: dict[Hashable, int] = {}
        """How many times in a row each rule has found the table full."""
        self._acl = AclSequencer(self._shadow, self._difference)

    @property
    def idle(self) -> bool:
        return not (self._waiting or self._blocked or self._awaiting_space) and self._acl.idle

    @property
    def has_failures(self) -> bool:
        return bool(self._failed) or self._acl.failed_step

    def is_waiting(self, table: TableId, key: Hashable) -> bool:
        """Return whether an entry awaits a recheck, an earlier update's response or free space."""
        if not (self._waiting or self._blocked or self._awaiting_space):
            return False
        entry_id = table, key
        return (
            entry_id in self._waiting
            or entry_id in self._blocked
            or entry_id in self._awaiting_space
        )

    def recheck(self, table: TableId, key: Hashable) -> None:
        """Compare this entry's desired and confirmed state in the next plan."""
        self._waiting[table, key] = None
        self.due = True

    def wake(self) -> None:
        """Set `due` if any update is held back. Call this when a request has ended."""
        self.due = not self.idle

    def retry(self) -> None:
        """Move the failed updates into the next plan."""
        self._waiting.update(self._failed)
        self._failed = {}
        self._acl.retry()
        self.wake()

    def with_waiting(self, touched: dict[EntryId, None]) -> dict[EntryId, None]:
        """Return the waiting entries followed by `touched`, and empty the waiting list."""
        waiting = self._waiting
        self.due = False
        if not waiting:
            return touched
        self._waiting = {}
        waiting.update(touched)
        return waiting

    def plan(self, entries: dict[EntryId, None], more_queued: bool) -> list[Update]:
        """Return the updates that may be sent now: DELETEs first, and new rules last.

        Rules that have waited for a free entry go before newer ones, and are added to `entries`.
        `more_queued` says that the batcher holds updates that it has not merged yet.
        """
        plan = _Plan()
        for table, key in entries:
            self._classify(table, key, plan)
        inserts = self._inserts_allowed(plan, more_queued)
        newer = plan.rules
        plan.rules = []
        while self._awaiting_space and len(plan.rules) < inserts:
            (table, key), _ = self._awaiting_space.popitem(last=False)
            entries[table, key] = None
            self._classify(table, key, plan)
        inserts -= len(plan.rules)
        for _, table, key, _ in newer[inserts:]:
            self._awaiting_space[table, key] = None
        return plan.removals + plan.others + self._acl.take() + plan.rules + newer[:inserts]

    def _classify(self, table: TableId, key: Hashable, plan: _Plan) -> None:
        """Put the update that an entry needs into the plan, or among the waiting updates."""
        shadow = self._shadow
        if self._blocked:
            self._blocked_removals -= self._blocked.pop((table, key), False)
        if self._awaiting_space:
            self._awaiting_space.pop((table, key), None)
        if table is _ACL:
            self._acl.add(key)
        elif key in shadow.in_flight[table]:
            removal = table is _FLOWS and key not in self._desired[table]
            self._blocked[table, key] = removal
            self._blocked_removals += removal
        elif shadow.fast_path_keys and key in shadow.fast_path_keys:
            self._waiting[table, key] = None
            plan.freed_later += table is _FLOWS and key not in self._desired[table]
        elif update := self._difference(table, key):
            op, _, _, _ = update
            if op is _DELETE:
                plan.removals.append(update)
                plan.freed_now += table is _FLOWS
            else:
                (plan.rules if op is _ADD and table is _FLOWS else plan.others).append(update)
        elif self._refusals:
            self._refusals.pop(key, None)
            self._pessimistic.discard(key)

    def _inserts_allowed(self, plan: _Plan, more_queued: bool) -> int:
        """Return how many new rules may be sent now.

        A rule waits for a free entry only if a DELETE is going to free one. If no such DELETE is
        pending, the rule is sent even to a full table, and the switch refuses it.
        """
        shadow = self._shadow
        rules = len(plan.rules) + len(self._awaiting_space)
        freed_later = plan.freed_later + self._blocked_removals
        free = self._capacity - len(shadow.confirmed[_FLOWS]) - shadow.adding
        if self._pessimistic:
            freed_later += shadow.removing + plan.freed_now
        else:
            free += shadow.removing + plan.freed_now
        if more_queued:  # The flow cache may have filled an entry whose removal is still queued.
            return max(free, 0)
        return max(free, rules - freed_later, 0)

    def _difference(self, table: TableId, key: Hashable) -> Update | None:
        """Return the update that gives an entry its desired state, or None if none is needed."""
        entry = self._desired[table].get(key)
        before = self._shadow.confirmed[table].get(key)
        if entry is None:
            return None if before is None else (_DELETE, table, key, None)
        _, value = entry
        if value == before:
            return None
        return _ADD if before is None else Op.MODIFY, table, key, value

    def on_response(self, update: Update, status: Status) -> bool:
        """Handle one update's status. Return whether the update failed.

        A failed update is not retried until the next poll.
        """
        op, table, key, _ = update
        refusals = self._refusals.pop(key, 0) if self._refusals else 0
        if refusals:
            self._pessimistic.discard(key)
        if self._blocked and (table, key) in self._blocked:
            self._blocked_removals -= self._blocked.pop((table, key))
            self._waiting[table, key] = None
        if self._shadow.end(update, status):
            return False
        failed = (op, status) not in _SHADOW_WAS_WRONG
        if status is Status.FULL and table is _FLOWS and refusals < _OPTIMISTIC_INSERTS:
            self._refusals[key] = refusals + 1
            failed = False
            if refusals + 1 == _OPTIMISTIC_INSERTS:
                self._pessimistic.add(key)
        if table is _ACL:
            self._acl.put_back(key, failed)
        else:
            (self._failed if failed else self._waiting)[table, key] = None
        return failed
