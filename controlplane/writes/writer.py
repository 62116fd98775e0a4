"""Brings one switch's tables to what the controller wants, in as few writes as it can.

The batcher's full rule table is what is *wanted*. `held` is what the switch has confirmed. A batch
sends the difference, for the entries that it touched. A change that fails leaves `held` as it was
and is tried again after the next poll, so the two never drift apart unnoticed. The cache's express
way also changes `held`, ahead of its own answers. The writer leaves those keys alone till then.

One request is in flight at a time. A switch may reorder a request's changes, so changes that
depend on each other go in separate requests: removals before the entries that need their room,
and the ACL's permits before the denies that they make exceptions to.
"""

import math
from collections import deque
from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import Final, TypeVar

from controlplane.messages import Change, Contents, Op, Status, Table, Write, Written
from controlplane.settings import BatchOptions
from controlplane.writes.batcher import Batcher

MAX_CHANGES: Final = 500
"""In a request. With many more, gRPC cannot carry the errors, and all of them are lost."""

_FLOWS: Final = Table.FLOWS
_ACL: Final = Table.ACL
_ADD: Final = Op.ADD
_MODIFY: Final = Op.MODIFY
_DELETE: Final = Op.DELETE
_OK: Final = Status.OK
UNKNOWN: Final = object()
"""Held, but with a value that the switch has not told."""


Then = Callable[[float], None]
"""Called with the time."""
_Place = tuple[Table, Hashable]
_K = TypeVar("_K", bound=Hashable)


class _Waiter:
    __slots__ = ("then", "ticket")

    def __init__(self, ticket: int, then: Then) -> None:
        self.ticket, self.then = ticket, then


class Writer:
    def __init__(
        self, switch: str, options: BatchOptions, flow_capacity: int, stirred: dict[str, None]
    ) -> None:
        """With each update, it puts the switch into `stirred`."""
        self.batcher: Batcher[Table, Hashable, Hashable, object] = Batcher(Table, options)
        self.held: Contents = {table: {} for table in Table}
        self.submitted = 0
        """Updates so far. The value just after an update is its ticket."""
        self.settled = 0
        """Every update with a ticket up to this has been written, or has failed."""
        self.in_flight: Write | None = None
        self.sent_s = 0.0
        self._switch, self._capacity, self._stirred = switch, flow_capacity, stirred
        self._requests: deque[list[Change]] = deque()
        self._request_id = self._taken = 0
        self._failed: dict[_Place, None] = {}
        self._retry: dict[_Place, None] = {}
        self._unsure: set[_Place] | None = None  # during a read: what it proves nothing about
        self._ceded: set[Hashable] = set()  # keys of `flows` that the express way is changing
        self._deferred: dict[_Place, None] = {}
        self._waiters: deque[_Waiter] = deque()
        self._senders: deque[_Waiter] = deque()

    def put(self, table: Table, key: Hashable, value: object) -> None:
        self.batcher.store.append((_ADD, table, key, key, value))
        self.submitted += 1
        self._stirred[self._switch] = None

    def remove(self, table: Table, key: Hashable) -> None:
        self.batcher.store.append((_DELETE, table, key, key, None))
        self.submitted += 1
        self._stirred[self._switch] = None

    def replace(self, table: Table, old: Mapping[_K, object], new: Mapping[_K, object]) -> None:
        """Submit what turns one content of a table into another."""
        for key in old:
            if key not in new:
                self.remove(table, key)
        for key, value in new.items():
            if old.get(key) != value:
                self.put(table, key, value)

    def when_settled(self, then: Then) -> None:
        """Call `then` with the time, once every update so far has settled."""
        self._waiters.append(_Waiter(self.submitted, then))

    def when_sent(self, then: Then) -> None:
        """The same, once they are on their way. It is never called if they need no write."""
        self._senders.append(_Waiter(self.submitted, then))

    def flying(self) -> dict[Hashable, Op]:
        """The changes of `flows` that are planned or sent, and not yet answered."""
        requests = (self.in_flight.changes if self.in_flight else [], *self._requests)
        return {key: op for changes in requests for op, table, key, _ in changes if table is _FLOWS}

    def recheck(self, table: Table, key: Hashable) -> None:
        self._retry[table, key] = None

    @property
    def at_rest(self) -> bool:
        waiting = self._requests or self.batcher.store or self._retry or self._deferred
        return not (self.in_flight or waiting)

    @property
    def refused(self) -> bool:
        """Whether changes have failed, and wait to be tried again."""
        return bool(self._failed)

    def due_s(self) -> float:
        if self.in_flight:
            return math.inf
        return -math.inf if self._requests or self._retry else self.batcher.due_s()

    @property
    def mid_batch(self) -> bool:
        return bool(self._requests)

    def _take_batch(self, now_s: float) -> dict[_Place, None]:
        touched = self.batcher.merge(now_s)
        self._taken = self.submitted - len(self.batcher.store)
        return touched

    def next_write(self, now_s: float) -> Write | None:
        if self.in_flight:
            return None
        while not self._requests:
            if self.batcher.due_s() <= now_s:
                touched = self._take_batch(now_s)
            elif self._retry:
                touched = {}
            else:
                return None
            if self._retry:
                touched.update(self._retry)
                self._retry = {}
            self._plan(touched)
            if not self._requests:
                self._settle(now_s)
        self._request_id += 1
        self.in_flight = Write(self._switch, self._request_id, self._requests.popleft())
        self.sent_s = now_s
        while self._senders and not self._requests and self._senders[0].ticket <= self._taken:
            self._senders.popleft().then(now_s)
        return self.in_flight

    def _plan(self, touched: Iterable[_Place]) -> None:
        wanted, held = self.batcher.tables, self.held
        removals: list[Change] = []
        permit_removals: list[Change] = []
        writes: list[Change] = []
        denies: list[Change] = []
        room = self._capacity - len(held[_FLOWS])
        for table, key in touched:
            if self._ceded and key in self._ceded:
                self._deferred[table, key] = None
                continue
            entry, before = wanted[table].get(key), held[table].get(key)
            if entry is None:
                if before is not None:
                    shield = table is _ACL and before
                    (permit_removals if shield else removals).append((_DELETE, table, key, None))
                continue
            _, value = entry
            if value != before:
                change = (_ADD if before is None else _MODIFY, table, key, value)
                (denies if table is _ACL and not value else writes).append(change)
                if before is None:
                    room = room - 1 if table is _FLOWS else -1
        if room >= 0 and not permit_removals:
            removals, writes = [], removals + writes
        for phase in (removals, permit_removals, writes, denies):
            while len(phase) > MAX_CHANGES:
                self._requests.append(phase[:MAX_CHANGES])
                del phase[:MAX_CHANGES]
            if phase:
                self._requests.append(phase)

    def on_written(self, event: Written, now_s: float) -> list[tuple[Change, Status]]:
        """Record an answer, and return the changes that failed."""
        write = self.in_flight
        if write is None or write.request != event.request:
            return []
        self.in_flight = None
        held, unsure, statuses = self.held, self._unsure, event.statuses
        failures: list[tuple[Change, Status]] = []
        for i, change in enumerate(write.changes):
            op, table, key, value = change
            if unsure is not None:
                unsure.add((table, key))
            status = statuses[i] if statuses else _OK
            if status is _OK or (status is Status.MISSING and op is _DELETE):
                if op is _DELETE:
                    held[table].pop(key, None)
                else:
                    held[table][key] = value
            elif status is Status.EXISTS and op is _ADD:
                held[table][key] = UNKNOWN
                self._retry[table, key] = None
            elif status is Status.MISSING and op is _MODIFY:
                held[table].pop(key, None)
                self._retry[table, key] = None
            else:
                if status is Status.UNANSWERED and op is _ADD and table is _FLOWS:
                    held[table][key] = UNKNOWN  # or a poll by keys would never find it
                self._failed[table, key] = None
                failures.append((change, status))
        if statuses and any(
            status is not Status.OK and table is _ACL
            for (_, table, _, _), status in zip(write.changes, statuses, strict=True)
        ):
            self._defer_acl()
        if not self._requests:
            self._settle(now_s)
        return failures

    def _defer_acl(self) -> None:
        """Hold back the ACL changes that may depend on one that failed."""
        requests, self._requests = self._requests, deque()
        for changes in requests:
            rest: list[Change] = []
            for op, table, key, value in changes:
                if table is _ACL:
                    self._failed[table, key] = None
                else:
                    rest.append((op, table, key, value))
            if rest:
                self._requests.append(rest)

    def _settle(self, now_s: float) -> None:
        self.settled = self._taken
        while self._senders and self._senders[0].ticket <= self.settled:
            self._senders.popleft()
        while self._waiters and self._waiters[0].ticket <= self.settled:
            self._waiters.popleft().then(now_s)

    def retry(self) -> None:
        self._retry.update(self._failed)
        self._failed = {}

    def begin_read(self) -> None:
        self._unsure = {(_FLOWS, key) for key in self._ceded}

    def end_read(self) -> None:
        self._unsure = None

    def cede(self, keys: list[Hashable]) -> None:
        """Leave these entries of `flows` to the express way, which it might otherwise overtake."""
        self._ceded.update(keys)
        if self._unsure is not None:
            self._unsure.update([(_FLOWS, key) for key in keys])

    def reclaim(self, still_ceded: set[Hashable]) -> None:
        self._ceded, deferred, self._deferred = still_ceded, self._deferred, {}
        self._retry.update(deferred)

    def unsure_of(self, table: Table) -> set[Hashable]:
        """The keys of a table for which the read under way may be out of date."""
        keys = {key for name, key in self._unsure or () if name is table}
        for changes in (self.in_flight.changes if self.in_flight else [], *self._requests):
            keys.update(key for _, name, key, _ in changes if name is table)
        return keys

    def correct(
        self, table: Table, found: dict[Hashable, object], keys: Iterable[Hashable] | None = None
    ) -> list[Hashable]:
        """Take what a read of `keys`, or of all, found as the truth. Returns the surprises."""
        held = self.held[table]
        if keys is None and found == held:
            return []
        unsure = self.unsure_of(table)
        asked = {**held, **found} if keys is None else keys
        surprises = [k for k in asked if held.get(k) != found.get(k) and k not in unsure]
        for key in surprises:
            if key in found:
                held[key] = found[key]
            else:
                del held[key]
            self._retry[table, key] = None
        return surprises

    def abandon(self, now_s: float) -> None:
        """Give up on every request, so that nothing waits for a switch that is gone."""
        self.in_flight = None
        self._requests.clear()
        while self.batcher.store:
            self._take_batch(now_s)
        self._settle(now_s)

    def restart(self, contents: Contents, now_s: float) -> None:
        """Start again from what a new connection found."""
        self.abandon(now_s)
        self._failed = {}
        for table, wanted in self.batcher.tables.items():
            self.held[table] = dict(contents.get(table, {}))
            self._retry.update({(table, key): None for key in {**self.held[table], **wanted}})
