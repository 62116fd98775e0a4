"""The flow cache's fast path, which writes a cached rule without crossing the control channel.

The cache submits its updates to the writer as usual, and then asks the fast path to apply them
early. The fast path records the updates in the shadow table at once, as if the switch had
acknowledged them, so the reconciler later finds nothing to send. An update that could conflict with
a write in flight on the control channel is left to the writer.
"""

from collections import deque
from collections.abc import Callable, Hashable
from typing import Final

from controlplane.messages import MAX_UPDATES, Op, Status, TableId, Update, Write, Written
from controlplane.writes.batcher import Batcher
from controlplane.writes.reconciler import Reconciler
from controlplane.writes.shadow import UNKNOWN, ShadowTable

_FLOWS: Final = TableId.FLOWS


class FastPath:
    """Writes cached rules to one switch, one request at a time. Its request ids are negative."""

    def __init__(
        self,
        switch: str,
        batcher: Batcher[TableId, Hashable, Hashable, object],
        shadow: ShadowTable,
        reconciler: Reconciler,
        capacity: int,
    ) -> None:
        self.in_flight: Write | None = None
        self.sent_s = 0.0
        self.busy = False
        """Whether an update that the fast path has taken is unsent or unacknowledged."""
        self._switch = switch
        self._batcher = batcher
        self._shadow = shadow
        self._reconciler = reconciler
        self._capacity = capacity
        self._removals: dict[Hashable, None] = {}
        self._additions: dict[Hashable, object] = {}
        self._requests: deque[list[Update]] = deque()
        self._next_callbacks: list[Callable[[float], None]] = []
        self._callbacks: list[Callable[[float], None]] = []
        self._request_id = 0

    @property
    def pending(self) -> int:
        """The number of updates that are unsent or unacknowledged."""
        if not self.busy:
            return 0
        sent = len(self.in_flight.updates) if self.in_flight else 0
        return sent + len(self._removals) + len(self._additions) + sum(map(len, self._requests))

    def take(self, store_from: int) -> None:
        """Take a new rule's INSERT and its evictions' DELETEs from the writer, if that is safe.

        `store_from` is the writer's `backlog` just before the rule was installed, and so the index
        of the first of these updates in the batcher's queue.
        """
        shadow = self._shadow
        confirmed = shadow.confirmed[_FLOWS]
        in_flight = shadow.in_flight[_FLOWS]
        submitted = self._batcher.store[store_from:]
        (key, value), *more = [(key, value) for op, _, key, _, value in submitted if op is Op.ADD]
        removed = [old for op, _, old, _, _ in submitted if op is Op.DELETE]
        evicted = [old for old in removed if old in confirmed and old not in in_flight]
        if more or key in confirmed or key in in_flight or key in removed:
            return
        if not evicted and len(confirmed) + shadow.adding >= self._capacity:
            return
        for old in evicted:
            if confirmed.pop(old, None) is not None and self._additions.pop(old, None) is None:
                self._removals[old] = None
        confirmed[key] = self._additions[key] = value
        self.busy = True
        shadow.give_to_fast_path([key, *evicted])

    def when_written(self, key: Hashable, callback: Callable[[float], None]) -> bool:
        """Return whether the rule waits for the fast path's next request.

        If so, `callback` is called with the time once that request has ended.
        """
        if key in self._additions:
            self._next_callbacks.append(callback)
        return key in self._additions

    def next_write(self, now_s: float) -> Write | None:
        """Return the next request, or None. DELETEs go in requests before the INSERTs."""
        if self.in_flight:
            return None
        if not self._requests:
            removals: list[Update] = [(Op.DELETE, _FLOWS, key, None) for key in self._removals]
            additions: list[Update] = [(Op.ADD, _FLOWS, *pair) for pair in self._additions.items()]
            for phase in (removals, additions):
                self._requests += (
                    phase[i : i + MAX_UPDATES] for i in range(0, len(phase), MAX_UPDATES)
                )
            self._removals = {}
            self._additions = {}
            self._callbacks = self._next_callbacks
            self._next_callbacks = []
        if not self._requests:
            self._finish_batch(now_s)
            return None
        self._request_id -= 1
        self.in_flight = Write(self._switch, self._request_id, self._requests.popleft())
        self.sent_s = now_s
        return self.in_flight

    def on_written(self, event: Written, now_s: float) -> int:
        """Process a response, and hand the refused updates back to the reconciler.

        Return the number of updates that were FAILED or UNANSWERED. Other refusals can result from
        a race with another write, and are not counted.
        """
        if self.in_flight is None or self.in_flight.request != event.request:
            return 0
        updates = self.in_flight.updates
        self.in_flight = None
        failed = 0
        confirmed = self._shadow.confirmed[_FLOWS]
        for (op, _, key, _), status in zip(updates, event.statuses, strict=False):
            if status is not Status.OK and not (op is Op.DELETE and status is Status.MISSING):
                failed += status is Status.FAILED or status is Status.UNANSWERED
                if op is Op.DELETE or status is Status.EXISTS or status is Status.UNANSWERED:
                    confirmed[key] = UNKNOWN
                else:
                    confirmed.pop(key, None)
                self._reconciler.recheck(_FLOWS, key)
        if not self._requests:
            self._finish_batch(now_s)
        return failed

    def _finish_batch(self, now_s: float) -> None:
        """Give the written keys back to the reconciler, and run the waiting callbacks."""
        self.busy = bool(self._additions or self._removals or self._next_callbacks)
        self._shadow.fast_path_keys = {*self._additions, *self._removals}
        self._reconciler.wake()
        callbacks = self._callbacks
        self._callbacks = []
        for callback in callbacks:
            callback(now_s)

    def abandon(self, now_s: float) -> None:
        """Give up on every update, because the switch has disconnected."""
        self.in_flight = None
        self._removals = {}
        self._additions = {}
        self._requests.clear()
        self._callbacks = self._callbacks + self._next_callbacks
        self._next_callbacks = []
        self._finish_batch(now_s)
