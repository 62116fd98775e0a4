"""The flow cache's fast path."""

from collections import deque
from collections.abc import Callable, Hashable
from typing import Final

from controlplane.messages import MAX_UPDATES, Op, Status, TableId, Update, Write, Written
from controlplane.writes.batcher import Batcher
from controlplane.writes.reconciler import Reconciler
from controlplane.writes.shadow import UNKNOWN, ShadowTable

_FLOWS: Final = TableId.FLOWS


class FastPath:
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
        """Whether anything that it has taken is still to be written, or to be answered."""
        self._switch = switch
        self._batcher = batcher
        self._shadow = shadow
        self._reconciler = reconciler
        self._capacity = capacity
        self._removals: dict[Hashable, None] = {}
        self._additions: dict[Hashable, object] = {}
        self._requests: deque[list[Update]] = deque()
        self._waiting: list[Callable[[float], None]] = []
        self._taken: list[Callable[[float], None]] = []
        self._request_id = 0

    def take(self, store_from: int) -> None:
        """Apply the store's updates from that index on: a new rule, after its evictions."""
        shadow = self._shadow
        confirmed = shadow.confirmed[_FLOWS]
        flying = shadow.in_flight[_FLOWS]
        updates = self._batcher.store[store_from:]
        (key, value), *more = [(key, value) for op, _, key, _, value in updates if op is Op.ADD]
        removed = [old for op, _, old, _, _ in updates if op is Op.DELETE]
        gone = [old for old in removed if old in confirmed and old not in flying]
        if more or key in confirmed or key in flying or key in removed:
            return
        if not gone and len(confirmed) + shadow.adding >= self._capacity:
            return
        for old in gone:
            if confirmed.pop(old, None) is not None and self._additions.pop(old, None) is None:
                self._removals[old] = None
        confirmed[key] = self._additions[key] = value
        self.busy = True
        shadow.give_to_fast_path([key, *gone])

    def when_written(self, key: Hashable, then: Callable[[float], None]) -> bool:
        """Returns whether it has just taken that rule. Only then is `then` called."""
        if key in self._additions:
            self._waiting.append(then)
        return key in self._additions

    def next_write(self, now_s: float) -> Write | None:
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
            self._taken = self._waiting
            self._waiting = []
        if not self._requests:
            self._settle(now_s)
            return None
        self._request_id -= 1
        self.in_flight = Write(self._switch, self._request_id, self._requests.popleft())
        self.sent_s = now_s
        return self.in_flight

    def on_written(self, event: Written, now_s: float) -> int:
        """Hand refused changes to the writer. Return how many failed for more than a race."""
        if self.in_flight is None or self.in_flight.request != event.request:
            return 0
        changes = self.in_flight.updates
        self.in_flight = None
        failed = 0
        confirmed = self._shadow.confirmed[_FLOWS]
        for (op, _, key, _), status in zip(changes, event.statuses, strict=False):
            if status is not Status.OK and not (op is Op.DELETE and status is Status.MISSING):
                failed += status is Status.FAILED or status is Status.UNANSWERED
                if op is Op.DELETE or status is Status.EXISTS or status is Status.UNANSWERED:
                    confirmed[key] = UNKNOWN
                else:
                    confirmed.pop(key, None)
                self._reconciler.recheck(_FLOWS, key)
        if not self._requests:
            self._settle(now_s)
        return failed

    def _settle(self, now_s: float) -> None:
        self.busy = bool(self._additions or self._removals or self._waiting)
        self._shadow.fast_path_keys = {*self._additions, *self._removals}
        self._reconciler.wake()
        taken = self._taken
        self._taken = []
        for then in taken:
            then(now_s)

    def abandon(self, now_s: float) -> None:
        self.in_flight = None
        self._removals = {}
        self._additions = {}
        self._requests.clear()
        self._taken = self._taken + self._waiting
        self._waiting = []
        self._settle(now_s)
