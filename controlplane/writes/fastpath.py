"""The flow cache's fast path."""

from collections import deque
from collections.abc import Hashable
from typing import Final

from controlplane.context import TimedCallback
from controlplane.messages import Op, Status, TableId, Update, Write, Written
from controlplane.writes.pacing import MAX_UPDATES
from controlplane.writes.shadow import UNKNOWN
from controlplane.writes.writer import Writer

_FLOWS: Final = TableId.FLOWS


class FastPath:
    def __init__(self, switch: str, writer: Writer, capacity: int) -> None:
        self.in_flight: Write | None = None
        self.sent_s = 0.0
        self.busy = False
        """Whether anything that it has taken is still to be written, or to be answered."""
        self._switch = switch
        self._writer = writer
        self._capacity = capacity
        self._removals: dict[Hashable, None] = {}
        self._additions: dict[Hashable, object] = {}
        self._requests: deque[list[Update]] = deque()
        self._waiting: list[TimedCallback] = []
        self._taken: list[TimedCallback] = []
        self._request_id = 0

    def take(self, store_from: int) -> None:
        """Apply the store's updates from that index on: a new rule, after its evictions."""
        shadow = self._writer.shadow
        held = shadow.held[_FLOWS]
        flying = shadow.changing[_FLOWS]
        updates = self._writer.batcher.store[store_from:]
        (key, value), *more = [(key, value) for op, _, key, _, value in updates if op is Op.ADD]
        removed = [old for op, _, old, _, _ in updates if op is Op.DELETE]
        gone = [old for old in removed if old in held and old not in flying]
        if more or key in held or key in flying or key in removed:
            return
        if not gone and len(held) + shadow.adding >= self._capacity:
            return
        for old in gone:
            if held.pop(old, None) is not None and self._additions.pop(old, None) is None:
                self._removals[old] = None
        held[key] = self._additions[key] = value
        self.busy = True
        shadow.cede([key, *gone])

    def when_written(self, key: Hashable, then: TimedCallback) -> bool:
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
        held = self._writer.shadow.held[_FLOWS]
        for (op, _, key, _), status in zip(changes, event.statuses, strict=False):
            if status is not Status.OK and not (op is Op.DELETE and status is Status.MISSING):
                failed += status is Status.FAILED or status is Status.UNANSWERED
                if op is Op.DELETE or status is Status.EXISTS or status is Status.UNANSWERED:
                    held[key] = UNKNOWN
                else:
                    held.pop(key, None)
                self._writer.reconciler.look_again(_FLOWS, key)
        if not self._requests:
            self._settle(now_s)
        return failed

    def _settle(self, now_s: float) -> None:
        self.busy = bool(self._additions or self._removals or self._waiting)
        self._writer.shadow.ceded = {*self._additions, *self._removals}
        self._writer.reconciler.wake()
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
