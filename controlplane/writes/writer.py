"""Brings one switch's tables to the desired state, in as few P4Runtime writes as possible.

The *desired state* is what the controller wants the tables to hold. The *confirmed state* is what
the switch has acknowledged or a read has found. Callers only edit the desired state, with `put` and
`remove`. The writer sends the difference between the two states, so a rule that is installed and
evicted within one batch costs no write at all. Five private parts share that work:

    batcher.py      queues updates, and merges a batch of them into the desired state
    shadow.py       keeps the confirmed state, and the keys that have an update in flight
    reconciler.py   compares the two states, and picks the updates that may be sent now
    pacing.py       limits the requests in flight, by the control channel's RTT
    cost.py         measures the switch's speed, which limits the updates in a request

The life of a rule. Each key of `flows` is in one of the states below. An insert, a modify and a
delete all pass through the same states. "Synced" means that the desired and the confirmed state
agree, which includes a key that is in neither.

    State       Event                                                     Next state
    ----------  --------------------------------------------------------  ----------
    any         `put` or `remove` is called for the key                   queued
    queued      the window is open and the batch is due                   merged
                the flow cache calls `fast_path.take`                     fast path
    merged      the desired state already equals the confirmed state      synced
                an earlier update of this key is unacknowledged           blocked
                the rule needs an entry whose DELETE cannot be sent yet   no space
                the switch is slow, and other updates go first            waiting
                none of the above                                         in flight
    waiting     the update's turn comes                                   merged
    blocked     the earlier update gets its response                      merged
    no space    that DELETE is sent, or no DELETE is left to wait for     merged
    in flight   OK, or MISSING for a DELETE                               synced
                EXISTS for an INSERT, or MISSING for a MODIFY             merged
                FULL, for the first or second time in a row               merged
                any other error, or no response before the timeout        failed
    fast path   OK, or MISSING for a DELETE                               synced
                any other error, or no response before the timeout        merged
    failed      the next poll calls `retry_failed`                        merged
    synced      a poll finds that the switch differs (`reconcile`)        merged
    any         the switch connects again (`restart`)                     merged

"Merged" means that the reconciler looks at the key the next time that it picks updates to send. A
rule is *pending* (see `is_pending`) while it is queued, merged, blocked, waiting, without space
or in flight. A key can be queued while its previous update is still in flight. Such a key becomes
blocked once it is merged.

The table layer decides what is desired. `FlowTable` calls `put` when it installs or rewrites a
rule, and `remove` when the rule expires, is evicted or becomes stale. `Switch` also removes a rule
whose INSERT has failed or that a poll finds missing, so that the flow misses again and gets a fresh
decision. Entries of `paths` and of the meters pass through the same states, except "fast path" and
"no space". Entries of `acl` must also wait for their turn in an ordered series of steps (see
`AclSequencer`).

Modules outside this package use only the public members of `Writer` and `FastPath`, and
tests/test_layout.py lists them.
"""

from collections import deque
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Final, TypeVar

from controlplane.messages import (
    MAX_UPDATES,
    Action,
    Contents,
    Key,
    Op,
    Status,
    TableId,
    Update,
    Write,
)
from controlplane.settings import BatchOptions
from controlplane.writes.batcher import Batcher
from controlplane.writes.cost import FIRST_BATCH, WRITE_S
from controlplane.writes.fastpath import FastPath
from controlplane.writes.pacing import LatencyEstimator, WriteWindow
from controlplane.writes.reconciler import EntryId, Reconciler
from controlplane.writes.shadow import UNKNOWN, ShadowTable

_FLOWS: Final = TableId.FLOWS
_ADD: Final = Op.ADD
_DELETE: Final = Op.DELETE
_OK: Final = Status.OK

MAX_RULE_DELAY_S: Final = 0.5
"""A switch gets no new rule while that rule would wait longer than this for earlier updates.

Most flows have sent their next packets by then, so the rule would only delay more useful ones.
"""
MAX_BACKLOG: Final = 2000
"""Nor does a switch get a new rule while the batcher holds more updates than this."""
MAX_PACKET_WAIT_S: Final = 0.025
"""A packet does not wait for a rule that is further away than this, plus the RTT that another miss
would cost.
"""

Failure = tuple[Update, Status]
_K = TypeVar("_K", bound=Hashable)


class WriteWatcher:
    """Callbacks that report the progress of one rule's write."""

    def on_sent(self, now_s: float) -> None:
        """Called when the rule's write is sent, which may happen several times or never."""

    def on_done(self, now_s: float) -> None:
        """Called when the switch has acknowledged the rule, or the rule failed or was removed."""


class _Watch:
    """The watchers of one key, and the sequence number of the update that they wait for."""

    def __init__(self) -> None:
        self.sequence = 0
        self.watchers: list[WriteWatcher] = []


class Writer:
    """The write path of one switch."""

    def __init__(
        self,
        switch: str,
        options: BatchOptions,
        flow_capacity: int,
        latency: LatencyEstimator,
        dirty: dict[str, None],
    ) -> None:
        """Each submitted update adds `switch` to `dirty`, the set of switches to be flushed."""
        self._batcher: Batcher[TableId, Hashable, Hashable, object] = Batcher(TableId, options)
        self._shadow = ShadowTable()
        self._reconciler = Reconciler(self._batcher.tables, self._shadow, flow_capacity)
        self._one_by_one = options.mode == "one-by-one"
        self._window = WriteWindow(latency, self._one_by_one)
        self._latency = latency
        self._cost = latency.cost
        self.fast_path = FastPath(
            switch, self._batcher, self._shadow, self._reconciler, flow_capacity
        )
        self.confirmed = self._shadow.confirmed
        """The confirmed state, by table and key. Callers only read it."""
        self.in_flight = self._window.writes
        """The unacknowledged requests on the control channel, by id. Callers only read it."""
        self.batch_counters = self._batcher.counters
        self.backlog = 0
        """The number of queued updates, which the batcher has not merged yet."""
        self.submitted = 0
        """The number of updates submitted so far, which is the latest update's sequence number."""
        self._switch = switch
        self._dirty = dirty
        self._planned: deque[list[Update]] = deque()
        self._request_id = 0
        self._watches: dict[Hashable, _Watch] = {}

    def put(self, table: TableId, key: Hashable, value: object) -> None:
        """Add an entry to the desired state, or change the entry's value."""
        self._batcher.store.append((_ADD, table, key, key, value))
        self.submitted += 1
        self.backlog += 1
        self._dirty[self._switch] = None

    def remove(self, table: TableId, key: Hashable) -> None:
        """Take an entry out of the desired state."""
        self._batcher.store.append((_DELETE, table, key, key, None))
        self.submitted += 1
        self.backlog += 1
        self._dirty[self._switch] = None

    def replace(self, table: TableId, old: Mapping[_K, object], new: Mapping[_K, object]) -> None:
        """Submit the updates that change a table's content from `old` to `new`."""
        for key in old:
            if key not in new:
                self.remove(table, key)
        for key, value in new.items():
            if old.get(key) != value:
                self.put(table, key, value)

    def remove_again(self, table: TableId, key: Hashable) -> None:
        """Repeat an entry's DELETE, because a delayed write may have installed the entry again.

        Do nothing if the entry is in the desired state.
        """
        if key not in self._batcher.tables[table]:
            self.confirmed[table][key] = UNKNOWN
            self._reconciler.recheck(table, key)
            self._dirty[self._switch] = None

    @property
    def idle(self) -> bool:
        """Whether no update is queued, waiting or in flight on the control channel."""
        return self._reconciler.idle and not (
            self._window.writes or self._planned or self._batcher.store
        )

    @property
    def in_sync(self) -> bool:
        """Whether the switch has confirmed all of the desired state."""
        return self.idle and not self._reconciler.has_failures

    def expedite(self, is_stale: Callable[[Key, int], bool]) -> None:
        """Have a slow switch correct its stale rules before it gets any new rule.

        The test is applied to each rule that the switch may hold, with the rule's egress port. That
        includes rules which have left the desired state, and whose DELETEs are still waiting.
        """
        if self._cost.batch == MAX_UPDATES:
            return
        written = [(key, value) for w in self.in_flight.values() for _, _, key, value in w.updates]
        for key, action in (*self.confirmed[_FLOWS].items(), *written):
            if isinstance(key, Key) and isinstance(action, Action) and is_stale(key, action.port):
                self._reconciler.expedite(key)

    # How far behind the switch is.

    @property
    def updates_per_s(self) -> float:
        """The switch's measured rate of updates, apart from the fixed cost of each request."""
        return 1 / self._cost.update_s

    def _time_for(self, held_back: int, now_s: float) -> float:
        """Return the time for the work in flight, the unmerged updates and `held_back` others."""
        cost = self._cost
        updates = held_back + self.backlog + self.fast_path.pending
        for request in self._planned:
            updates += len(request)
        shared_s = cost.request_s / cost.batch
        if self._one_by_one:
            shared_s = cost.request_s + self._latency.rtt_s
        return self._latency.busy_s(now_s) + updates * (cost.update_s + shared_s)

    def backlog_s(self, now_s: float) -> float:
        """Return the time until every queued update is applied."""
        return 0.0 if self._cost.instant else self._time_for(self._reconciler.queued, now_s)

    def _rule_delay_s(self, now_s: float) -> float:
        """Return how long a new rule would wait for the updates and the poll ahead of it."""
        if self._cost.instant:
            return 0.0
        return self._time_for(self._reconciler.ahead_of_new_rule, now_s)

    def congested(self, now_s: float) -> bool:
        """Return whether the switch is too far behind to be given a new rule."""
        # A switch whose first response is late may be very slow, so its queue must stay short.
        late_s = now_s - self._latency.rtt_s - self.max_wait_s
        if not self._cost.measured and self._window.sent_before(late_s):
            return self.backlog + self._reconciler.queued >= FIRST_BATCH
        if self.backlog > MAX_BACKLOG:
            return True
        # A queue of single writes is what the scenario asked for, if the switch is fast and only
        # the scenario's own delay holds the writes up. A slow switch's work can pass for RTT.
        as_configured = self._latency.rtt_s <= 2 * (self._latency.configured_delay_s + WRITE_S)
        if self._one_by_one and as_configured and not self._cost.was_slow:
            return False
        return self._rule_delay_s(now_s) > MAX_RULE_DELAY_S

    @property
    def max_wait_s(self) -> float:
        """How long other work may hold up a rule that a packet waits for."""
        return MAX_PACKET_WAIT_S + self._latency.rtt_s

    def is_prompt(self, now_s: float) -> bool:
        """Return whether the latest rule will be applied soon enough for a packet to wait."""
        return self._rule_delay_s(now_s) <= self.max_wait_s

    # Sending.

    def due_s(self) -> float:
        """Return when `next_write` is next needed, or infinity if a response must come first."""
        opens_s = self._window.opens_s
        if self._planned or self._reconciler.due:
            return opens_s
        return max(opens_s, self._batcher.due_s())

    def next_write(self, now_s: float) -> Write | None:
        """Return the next request to send, or None if none may be sent now."""
        while self.due_s() <= now_s:
            if self._planned:
                return self._send(self._planned.popleft(), now_s)
            self._plan(self._take_batch(now_s) if self._batcher.due_s() <= now_s else {}, now_s)
        return None

    def _take_batch(self, now_s: float) -> dict[EntryId, None]:
        """Merge one batch into the desired state, and return the entries that it touched."""
        touched = self._batcher.merge(now_s)
        self.backlog = len(self._batcher.store)
        return touched

    def _plan(self, touched: dict[EntryId, None], now_s: float) -> None:
        """Work out the updates that may be sent now, and split them into requests.

        The reconciler examines the `touched` entries, which a batch has just changed, and the
        entries that it has marked for a recheck.
        """
        entries = self._reconciler.with_waiting(touched)
        updates = self._reconciler.plan(entries, bool(self._batcher.store), self._cost.batch)
        self._shadow.begin(updates)
        for start in range(0, len(updates), MAX_UPDATES):
            self._planned.append(updates[start : start + MAX_UPDATES])
        if self._watches:
            self._notify_done([key for _, key in entries], now_s)

    def _send(self, updates: list[Update], now_s: float) -> Write:
        self._request_id += 1
        write = Write(self._switch, self._request_id, updates)
        self._window.add(write, now_s)
        if self._watches:
            for _, _, key, _ in updates:
                if (watch := self._watches.get(key)) and not self._unplanned(key, watch.sequence):
                    for watcher in watch.watchers:
                        watcher.on_sent(now_s)
        return write

    def on_written(self, write: Write, statuses: Sequence[Status], now_s: float) -> list[Failure]:
        """Handle the response to a request in flight. Return the updates that have failed."""
        self._window.remove(write, Status.UNANSWERED not in statuses, now_s)
        failures: list[Failure] = []
        for i, update in enumerate(write.updates):
            status = statuses[i] if statuses else _OK
            if self._reconciler.on_response(update, status):
                failures.append((update, status))
        self._reconciler.wake()
        if self._watches:
            self._notify_done([key for _, _, key, _ in write.updates], now_s)
        return failures

    def sent_before(self, time_s: float) -> list[Write]:
        """Return the unacknowledged requests sent before `time_s`, including the fast path's."""
        writes = self._window.sent_before(time_s)
        if self.fast_path.in_flight and self.fast_path.sent_s < time_s:
            writes.append(self.fast_path.in_flight)
        return writes

    def retry_failed(self) -> None:
        """Retry the updates that have failed. Each poll calls this method."""
        self._reconciler.retry()

    # Watching one rule of `flows`, by its key and its sequence number.

    def _unplanned(self, key: Hashable, sequence: int) -> bool:
        """Return whether the batcher or the reconciler has yet to process this update."""
        return sequence > self.submitted - self.backlog or self._reconciler.is_waiting(_FLOWS, key)

    def is_pending(self, key: Hashable, sequence: int) -> bool:
        """Return whether the rule's update with this sequence number is yet to be applied."""
        return self._unplanned(key, sequence) or key in self._shadow.in_flight[_FLOWS]

    def watch(self, key: Hashable, sequence: int, watcher: WriteWatcher, now_s: float) -> None:
        """Tell `watcher` when a pending rule is sent, and when it is no longer pending."""
        watch = self._watches.setdefault(key, _Watch())
        watch.sequence = sequence
        watch.watchers.append(watcher)
        if not (self._planned or self._unplanned(key, sequence)):
            watcher.on_sent(now_s)

    def _notify_done(self, keys: list[Hashable], now_s: float) -> None:
        """Call `on_done` on the watchers of each key in `keys` whose rule is no longer pending."""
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

        `keys` are the keys that were read, or None for the whole table. Return the keys that
        differed.
        """
        differing = self._shadow.correct(table, found, keys)
        for key in differing:
            self._reconciler.recheck(table, key)
        return differing

    def end_read(self) -> None:
        self._shadow.end_read()

    # Connections.

    def abandon(self, now_s: float) -> None:
        """Give up on every request, so that nothing waits for a switch that has disconnected."""
        self.fast_path.abandon(now_s)
        self._window.clear()
        self._planned.clear()
        self._shadow.forget_in_flight()
        self._reconciler.forget()
        while self._batcher.store:
            self._take_batch(now_s)
        self._notify_done(list(self._watches), now_s)

    def restart(self, contents: Contents, now_s: float) -> None:
        """Take `contents` as the confirmed state of a new connection, and reconcile every entry."""
        self.abandon(now_s)
        for table, desired in self._batcher.tables.items():
            confirmed = self._shadow.confirmed[table] = dict(contents.get(table, {}))
            for key in {**confirmed, **desired}:
                self._reconciler.recheck(table, key)
