"""Turns the difference between the desired and the confirmed state into updates to send now.

P4Runtime lets a switch apply the updates in flight in any order, within a request or between
requests. So each entry has at most one update in flight, and the ACL changes in ordered steps.

Inserts are optimistic. An eviction's DELETE and the new rule's INSERT share one request, because
switches seldom reorder them. If the switch does refuse the rule for a full table, the rule is sent
again.

A slow switch gets only a few updates at a time, and the others wait here in three queues. Routes,
meters, the ACL and rules with a stale verdict go first. New rules then take turns with the older
DELETEs and MODIFYs, so that a mass expiry does not keep new rules out of free entries.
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

    @property
    def queued(self) -> int:
        return len(self._round) + len(self._next)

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

    def take(self, limit: int) -> list[Update]:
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
                updates = steps[min(steps)][:limit]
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

    @property
    def size(self) -> int:
        return len(self.removals) + len(self.rules) + len(self.others)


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
        self._plans = 0
        """Counts the calls of `plan`. The queues below hold its value when each entry joined."""
        self._awaiting_space: OrderedDict[EntryId, int] = OrderedDict()
        """The rules that wait for a free entry or for a slow switch, oldest first."""
        self._urgent: OrderedDict[EntryId, int] = OrderedDict()
        """The updates that a slow switch is to get first."""
        self._routine: OrderedDict[EntryId, int] = OrderedDict()
        """The other DELETEs and MODIFYs of rules that wait for a slow switch."""
        self._stale: set[Hashable] = set()
        """The rules whose verdict in the switch is wrong, which makes their updates urgent."""
        self._inserts_turn = True
        self._pessimistic: set[Hashable] = set()
        """The rules that have been refused `_OPTIMISTIC_INSERTS` times."""
        self._failed: dict[EntryId, None] = {}
        """The entries whose update has failed. They wait for the next poll."""
        self._refusals: dict[Hashable, int] = {}
        """How many times in a row each rule has found the table full."""
        self._acl = AclSequencer(self._shadow, self._difference)

    @property
    def idle(self) -> bool:
        return not self._holds_back and self._acl.idle

    @property
    def _holds_back(self) -> bool:
        return bool(
            self._waiting or self._blocked or self._awaiting_space or self._urgent or self._routine
        )

    @property
    def queued(self) -> int:
        """The number of updates that are held back."""
        return self._ahead_of_routine() + len(self._routine)

    @property
    def ahead_of_new_rule(self) -> int:
        """The number of held-back updates that would be sent before a new rule."""
        return self._ahead_of_routine() + min(len(self._routine), len(self._awaiting_space) + 1)

    def _ahead_of_routine(self) -> int:
        unsorted = len(self._waiting) + len(self._blocked)
        return unsorted + len(self._urgent) + self._acl.queued + len(self._awaiting_space)

    def expedite(self, key: Hashable) -> None:
        """Send a rule's next update before any new rule, because its verdict is stale."""
        self._stale.add(key)
        if (_FLOWS, key) in self._routine:
            self.recheck(_FLOWS, key)

    @property
    def has_failures(self) -> bool:
        return bool(self._failed) or self._acl.failed_step

    def is_waiting(self, table: TableId, key: Hashable) -> bool:
        """Return whether an entry awaits a recheck, an earlier response, space or its turn."""
        if not self._holds_back:
            return False
        entry_id = table, key
        return (
            entry_id in self._waiting
            or entry_id in self._blocked
            or entry_id in self._awaiting_space
            or entry_id in self._urgent
            or entry_id in self._routine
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

    def plan(self, entries: dict[EntryId, None], more_queued: bool, limit: int) -> list[Update]:
        """Return the updates that may be sent now: DELETEs first, and new rules last.

        Rules that have waited for a free entry go before newer ones, and are added to `entries`.
        `more_queued` says that the batcher holds updates that it has not merged yet. If `limit`
        is below the size of a full request, the switch is slow, and gets no more updates than that.
        """
        self._plans += 1
        plan = _Plan()
        for table, key in entries:
            self._classify(table, key, plan)
        if limit < MAX_UPDATES or self._urgent or self._routine:
            self._hold_back(plan)
            return self._next_request(plan.freed_later, entries, more_queued, limit)
        if self._stale:
            self._stale.clear()
        inserts = self._inserts_allowed(plan, more_queued)
        newer = plan.rules
        plan.rules = []
        while self._awaiting_space and len(plan.rules) < inserts:
            (table, key), _ = self._awaiting_space.popitem(last=False)
            entries[table, key] = None
            self._classify(table, key, plan)
        inserts -= len(plan.rules)
        for _, table, key, _ in newer[inserts:]:
            self._awaiting_space[table, key] = self._plans
        return (
            plan.removals + plan.others + self._acl.take(MAX_UPDATES) + plan.rules + newer[:inserts]
        )

    def _hold_back(self, plan: _Plan) -> None:
        """Put a plan's updates into the queues for a slow switch."""
        for _, table, key, _ in plan.removals + plan.others:
            urgent = table is not _FLOWS or key in self._stale
            (self._urgent if urgent else self._routine)[table, key] = self._plans
        for _, table, key, _ in plan.rules:
            self._awaiting_space[table, key] = self._plans

    def _next_request(
        self, freed_later: int, entries: dict[EntryId, None], more_queued: bool, limit: int
    ) -> list[Update]:
        """Take up to `limit` updates from the queues, and add their entries to `entries`."""
        plan = _Plan()
        plan.freed_later = freed_later
        acl = self._acl.take(limit - min(len(self._urgent), limit // 2))
        while plan.size + len(acl) < limit:
            if self._urgent:
                queue = self._urgent
            elif self._insert_is_next(plan, more_queued):
                queue = self._awaiting_space
            elif self._routine:
                queue = self._routine
            else:
                break
            self._inserts_turn = queue is not self._awaiting_space
            (table, key), _ = queue.popitem(last=False)
            entries[table, key] = None
            self._stale.discard(key)
            self._classify(table, key, plan)
        else:
            self.due = not self.idle
        return plan.removals + plan.others + acl + plan.rules

    def _insert_is_next(self, plan: _Plan, more_queued: bool) -> bool:
        """Return whether a new rule has an entry and its turn. It yields only to older updates."""
        inserts = self._awaiting_space
        routine = self._routine
        if not inserts or len(plan.rules) >= self._inserts_allowed(
            plan, more_queued or bool(routine)
        ):
            return False
        if self._inserts_turn or not routine:
            return True
        return next(iter(inserts.values())) < next(iter(routine.values()))

    def _classify(self, table: TableId, key: Hashable, plan: _Plan) -> None:
        """Put the update that an entry needs into the plan, or among the waiting updates."""
        shadow = self._shadow
        if self._blocked:
            self._blocked_removals -= self._blocked.pop((table, key), False)
        if self._awaiting_space:
            self._awaiting_space.pop((table, key), None)
        if self._urgent or self._routine:
            self._urgent.pop((table, key), None)
            self._routine.pop((table, key), None)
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
