"""Brings one switch's tables to what the controller wants, in as few writes as it can.

The batcher's full rule table is what is *wanted*, and the ledger is what the switch has confirmed.
When the window opens, the planner takes a batch and gives the difference, for the entries that it
touched. A change that fails leaves the ledger as it was and is tried again after the next poll, so
the two never drift apart unnoticed.
"""

from collections import deque
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Final, TypeVar

from controlplane.messages import MAX_UPDATES, Contents, Op, Status, TableId, Update, Write
from controlplane.settings import BatchOptions
from controlplane.writes.batcher import Batcher
from controlplane.writes.fastpath import FastPath
from controlplane.writes.pacing import LatencyEstimator, WriteWindow
from controlplane.writes.reconciler import EntryId, Reconciler
from controlplane.writes.shadow import UNKNOWN, ShadowTable

_FLOWS: Final = TableId.FLOWS
_ADD: Final = Op.ADD
_DELETE: Final = Op.DELETE
_OK: Final = Status.OK

Failure = tuple[Update, Status]
_K = TypeVar("_K", bound=Hashable)


class WriteWatcher:
    """Hears how one rule's write is getting on."""

    def on_sent(self, now_s: float) -> None:
        """It may be sent several times, or turn out to need no write."""

    def on_done(self, now_s: float) -> None:
        """It is in the switch, has failed, or is no longer wanted."""


class _Watch:
    def __init__(self) -> None:
        self.sequence = 0
        self.watchers: list[WriteWatcher] = []


class Writer:
    def __init__(
        self,
        switch: str,
        options: BatchOptions,
        flow_capacity: int,
        latency: LatencyEstimator,
        dirty: dict[str, None],
    ) -> None:
        """With each update, it puts the switch into `dirty`."""
        self._batcher: Batcher[TableId, Hashable, Hashable, object] = Batcher(TableId, options)
        self._shadow = ShadowTable()
        self._reconciler = Reconciler(self._batcher.tables, self._shadow, flow_capacity)
        self._window = WriteWindow(latency, one_at_a_time=options.mode == "one-by-one")
        self.fast_path = FastPath(
            switch, self._batcher, self._shadow, self._reconciler, flow_capacity
        )
        self.confirmed = self._shadow.confirmed
        self.in_flight = self._window.writes
        self.batch_counters = self._batcher.counters
        self.backlog = 0
        self.submitted = 0
        """Updates so far. The value just after an update is its ticket."""
        self._switch = switch
        self._dirty = dirty
        self._planned: deque[list[Update]] = deque()
        self._request_id = 0
        self._watches: dict[Hashable, _Watch] = {}

    def put(self, table: TableId, key: Hashable, value: object) -> None:
        self._batcher.store.append((_ADD, table, key, key, value))
        self.submitted += 1
        self.backlog += 1
        self._dirty[self._switch] = None

    def remove(self, table: TableId, key: Hashable) -> None:
        self._batcher.store.append((_DELETE, table, key, key, None))
        self.submitted += 1
        self.backlog += 1
        self._dirty[self._switch] = None

    def replace(self, table: TableId, old: Mapping[_K, object], new: Mapping[_K, object]) -> None:
        """Submit what turns one content of a table into another."""
        for key in old:
            if key not in new:
                self.remove(table, key)
        for key, value in new.items():
            if old.get(key) != value:
                self.put(table, key, value)

    def remove_again(self, table: TableId, key: Hashable) -> None:
        """Send a DELETE for an entry that a late write may have put back, unless it is desired."""
        if key not in self._batcher.tables[table]:
            self.confirmed[table][key] = UNKNOWN
            self._reconciler.recheck(table, key)
            self._dirty[self._switch] = None

    @property
    def idle(self) -> bool:
        return self._reconciler.idle and not (
            self._window.writes or self._planned or self._batcher.store
        )

    @property
    def in_sync(self) -> bool:
        """Whether the switch has confirmed all of the desired state."""
        return self.idle and not self._reconciler.has_failures

    # Sending.

    def due_s(self) -> float:
        opens_s = self._window.opens_s
        return (
            opens_s
            if self._planned or self._reconciler.due
            else max(opens_s, self._batcher.due_s())
        )

    def next_write(self, now_s: float) -> Write | None:
        while self.due_s() <= now_s:
            if self._planned:
                return self._send(self._planned.popleft(), now_s)
            self._plan(self._take_batch(now_s) if self._batcher.due_s() <= now_s else {}, now_s)
        return None

    def _take_batch(self, now_s: float) -> dict[EntryId, None]:
        touched = self._batcher.merge(now_s)
        self.backlog = len(self._batcher.store)
        return touched

    def _plan(self, touched: dict[EntryId, None], now_s: float) -> None:
        places = self._reconciler.with_waiting(touched)
        changes = self._reconciler.plan(places, more_queued=bool(self._batcher.store))
        self._shadow.begin(changes)
        for start in range(0, len(changes), MAX_UPDATES):
            self._planned.append(changes[start : start + MAX_UPDATES])
        if self._watches:
            self._settle([key for _, key in places], now_s)

    def _send(self, changes: list[Update], now_s: float) -> Write:
        self._request_id += 1
        write = Write(self._switch, self._request_id, changes)
        self._window.add(write, now_s)
        if self._watches:
            for _, _, key, _ in changes:
                if (watch := self._watches.get(key)) and not self._unplanned(key, watch.sequence):
                    for watcher in watch.watchers:
                        watcher.on_sent(now_s)
        return write

    def on_written(self, write: Write, statuses: Sequence[Status], now_s: float) -> list[Failure]:
        """Take in the answer to a write that is in flight. Returns the changes that failed."""
        self._window.remove(write, Status.UNANSWERED not in statuses, now_s)
        failures: list[Failure] = []
        for i, change in enumerate(write.updates):
            status = statuses[i] if statuses else _OK
            if self._reconciler.on_response(change, status):
                failures.append((change, status))
        self._reconciler.wake()
        if self._watches:
            self._settle([key for _, _, key, _ in write.updates], now_s)
        return failures

    def sent_before(self, time_s: float) -> list[Write]:
        """Return the requests in flight, also on the fast path, that were sent before `time_s`."""
        writes = self._window.sent_before(time_s)
        if self.fast_path.in_flight and self.fast_path.sent_s < time_s:
            writes.append(self.fast_path.in_flight)
        return writes

    def retry_failed(self) -> None:
        """Plan the updates that have failed again. Each poll calls this."""
        self._reconciler.retry()

    # Following one rule of `flows`, by its key and its ticket.

    def _unplanned(self, key: Hashable, sequence: int) -> bool:
        return sequence > self.submitted - self.backlog or self._reconciler.is_waiting(_FLOWS, key)

    def is_pending(self, key: Hashable, sequence: int) -> bool:
        return self._unplanned(key, sequence) or key in self._shadow.in_flight[_FLOWS]

    def watch(self, key: Hashable, sequence: int, watcher: WriteWatcher, now_s: float) -> None:
        """For a rule that is unsettled."""
        watch = self._watches.setdefault(key, _Watch())
        watch.sequence = sequence
        watch.watchers.append(watcher)
        if not (self._planned or self._unplanned(key, sequence)):
            watcher.on_sent(now_s)

    def _settle(self, keys: list[Hashable], now_s: float) -> None:
        for key in keys:
            if (watch := self._watches.get(key)) and not self.is_pending(key, watch.sequence):
                del self._watches[key]
                for watcher in watch.watchers:
                    watcher.on_done(now_s)

    # Reconciling with what a poll reads.

    def begin_read(self) -> None:
        """Start noting the entries whose updates race with a read that has just been sent."""
        self._shadow.begin_read()

    def written_during_read(self, table: TableId) -> set[Hashable]:
        """Return the keys for which the response to the read may be out of date."""
        return self._shadow.written_during_read(table)

    def reconcile(
        self, table: TableId, found: dict[Hashable, object], keys: Iterable[Hashable] | None
    ) -> list[Hashable]:
        """Take what a read found as the confirmed state, and repair any entry that differs.

        `keys` are the keys that were read, or None for the whole table. Return those that differed.
        """
        differing = self._shadow.correct(table, found, keys)
        for key in differing:
            self._reconciler.recheck(table, key)
        return differing

    def end_read(self) -> None:
        self._shadow.end_read()

    # Connections.

    def abandon(self, now_s: float) -> None:
        """Give up on every request, so that nothing waits for a switch that is gone."""
        self.fast_path.abandon(now_s)
        self._window.clear()
        self._planned.clear()
        self._shadow.forget_in_flight()
        self._reconciler.forget()
        while self._batcher.store:
            self._take_batch(now_s)
        self._settle(list(self._watches), now_s)

    def restart(self, contents: Contents, now_s: float) -> None:
        """Start again from what a new connection found."""
        self.abandon(now_s)
        for table, desired in self._batcher.tables.items():
            confirmed = self._shadow.confirmed[table] = dict(contents.get(table, {}))
            for key in {**confirmed, **desired}:
                self._reconciler.recheck(table, key)
