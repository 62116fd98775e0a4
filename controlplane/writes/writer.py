"""Brings one switch's tables to what the controller wants, in as few writes as it can.

The batcher's full rule table is what is *wanted*, and the ledger is what the switch has confirmed.
When the window opens, the planner takes a batch and gives the difference, for the entries that it
touched. A change that fails leaves the ledger as it was and is tried again after the next poll, so
the two never drift apart unnoticed.
"""

from collections import deque
from collections.abc import Hashable, Mapping, Sequence
from typing import Final, TypeVar

from controlplane.messages import Contents, Op, Status, TableId, Update, Write
from controlplane.settings import BatchOptions
from controlplane.writes.batcher import Batcher
from controlplane.writes.pacing import MAX_UPDATES, LatencyEstimator, WriteWindow
from controlplane.writes.reconciler import Place, Reconciler
from controlplane.writes.shadow import ShadowTable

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
        self.batcher: Batcher[TableId, Hashable, Hashable, object] = Batcher(TableId, options)
        self.shadow = ShadowTable()
        self.reconciler = Reconciler(self.batcher.tables, self.shadow, flow_capacity)
        self.window = WriteWindow(latency, one_at_a_time=options.mode == "one-by-one")
        self.submitted = 0
        """Updates so far. The value just after an update is its ticket."""
        self._switch = switch
        self._dirty = dirty
        self._planned: deque[list[Update]] = deque()
        self._request_id = self._merged = 0
        self._watches: dict[Hashable, _Watch] = {}

    def put(self, table: TableId, key: Hashable, value: object) -> None:
        self.batcher.store.append((_ADD, table, key, key, value))
        self.submitted += 1
        self._dirty[self._switch] = None

    def remove(self, table: TableId, key: Hashable) -> None:
        self.batcher.store.append((_DELETE, table, key, key, None))
        self.submitted += 1
        self._dirty[self._switch] = None

    def replace(self, table: TableId, old: Mapping[_K, object], new: Mapping[_K, object]) -> None:
        """Submit what turns one content of a table into another."""
        for key in old:
            if key not in new:
                self.remove(table, key)
        for key, value in new.items():
            if old.get(key) != value:
                self.put(table, key, value)

    @property
    def idle(self) -> bool:
        return self.reconciler.idle and not (
            self.window.writes or self._planned or self.batcher.store
        )

    # Sending.

    def due_s(self) -> float:
        opens_s = self.window.opens_s
        return (
            opens_s if self._planned or self.reconciler.due else max(opens_s, self.batcher.due_s())
        )

    def next_write(self, now_s: float) -> Write | None:
        while self.due_s() <= now_s:
            if self._planned:
                return self._send(self._planned.popleft(), now_s)
            self._plan(self._take_batch(now_s) if self.batcher.due_s() <= now_s else {}, now_s)
        return None

    def _take_batch(self, now_s: float) -> dict[Place, None]:
        touched = self.batcher.merge(now_s)
        self._merged = self.submitted - len(self.batcher.store)
        return touched

    def _plan(self, touched: dict[Place, None], now_s: float) -> None:
        places = self.reconciler.with_waiting(touched)
        changes = self.reconciler.plan(places, more_queued=bool(self.batcher.store))
        self.shadow.begin(changes)
        for start in range(0, len(changes), MAX_UPDATES):
            self._planned.append(changes[start : start + MAX_UPDATES])
        if self._watches:
            self._settle([key for _, key in places], now_s)

    def _send(self, changes: list[Update], now_s: float) -> Write:
        self._request_id += 1
        write = Write(self._switch, self._request_id, changes)
        self.window.add(write, now_s)
        if self._watches:
            for _, _, key, _ in changes:
                if (watch := self._watches.get(key)) and not self._unplanned(key, watch.sequence):
                    for watcher in watch.watchers:
                        watcher.on_sent(now_s)
        return write

    def on_written(self, write: Write, statuses: Sequence[Status], now_s: float) -> list[Failure]:
        """Take in the answer to a write that is in flight. Returns the changes that failed."""
        self.window.remove(write, Status.UNANSWERED not in statuses, now_s)
        failures: list[Failure] = []
        for i, change in enumerate(write.updates):
            status = statuses[i] if statuses else _OK
            if self.reconciler.on_answer(change, status):
                failures.append((change, status))
        self.reconciler.wake()
        if self._watches:
            self._settle([key for _, _, key, _ in write.updates], now_s)
        return failures

    # Following one rule of `flows`, by its key and its ticket.

    def _unplanned(self, key: Hashable, sequence: int) -> bool:
        return sequence > self._merged or self.reconciler.is_waiting(_FLOWS, key)

    def is_pending(self, key: Hashable, sequence: int) -> bool:
        return self._unplanned(key, sequence) or key in self.shadow.changing[_FLOWS]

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

    # Connections.

    def abandon(self, now_s: float) -> None:
        """Give up on every request, so that nothing waits for a switch that is gone."""
        self.window.clear()
        self._planned.clear()
        self.shadow.forget_changes()
        self.reconciler.forget()
        while self.batcher.store:
            self._take_batch(now_s)
        self._settle(list(self._watches), now_s)

    def restart(self, contents: Contents, now_s: float) -> None:
        """Start again from what a new connection found."""
        self.abandon(now_s)
        for table, wanted in self.batcher.tables.items():
            held = self.shadow.held[table] = dict(contents.get(table, {}))
            for key in {**held, **wanted}:
                self.reconciler.look_again(table, key)
