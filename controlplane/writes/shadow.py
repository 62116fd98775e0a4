"""The shadow table."""

from collections.abc import Hashable, Iterable
from typing import Final

from controlplane.messages import Contents, Op, Status, TableId, Update

_FLOWS: Final = TableId.FLOWS
_ADD: Final = Op.ADD
_DELETE: Final = Op.DELETE
UNKNOWN: Final = object()
"""Held, but with a value that the switch has not told."""


class ShadowTable:
    def __init__(self) -> None:
        self.confirmed: Contents = {table: {} for table in TableId}
        self.in_flight: dict[TableId, set[Hashable]] = {table: set() for table in TableId}
        """The keys of changes that are planned or sent, and not yet answered."""
        self.adding = self.removing = 0
        """The entries that those add to `flows`, and that they remove."""
        self.fast_path_keys: set[Hashable] = set()
        """The keys that the fast path is writing. `confirmed` already shows those writes."""
        self._written_during_read: set[tuple[TableId, Hashable]] | None = None  # during a read

    def begin(self, changes: list[Update]) -> None:
        for op, table, key, _ in changes:
            self.in_flight[table].add(key)
            self._count(op, table, 1)

    def end(self, change: Update, status: Status) -> bool:
        """Take in the answer to a change. Returns whether the switch is now as that asked."""
        op, table, key, value = change
        self.in_flight[table].discard(key)
        self._count(op, table, -1)
        if self._written_during_read is not None:
            self._written_during_read.add((table, key))
        confirmed = self.confirmed[table]
        if status is Status.MISSING or (status is Status.OK and op is _DELETE):
            confirmed.pop(key, None)
            return op is _DELETE
        if status is Status.OK:
            confirmed[key] = value
            return True
        # An unanswered entry may be in, and a poll by keys would otherwise never find it.
        if status is Status.EXISTS or status is Status.UNANSWERED:
            confirmed[key] = UNKNOWN
        return False

    def _count(self, op: Op, table: TableId, step: int) -> None:
        if table is _FLOWS:
            if op is _ADD:
                self.adding += step
            elif op is _DELETE:
                self.removing += step

    def forget_in_flight(self) -> None:
        self.in_flight = {table: set() for table in TableId}
        self.adding = 0
        self.removing = 0

    def give_to_fast_path(self, keys: list[Hashable]) -> None:
        self.fast_path_keys.update(keys)
        if self._written_during_read is not None:
            self._written_during_read.update([(_FLOWS, key) for key in keys])

    def begin_read(self) -> None:
        self._written_during_read = {(_FLOWS, key) for key in self.fast_path_keys}

    def end_read(self) -> None:
        self._written_during_read = None

    def written_during_read(self, table: TableId) -> set[Hashable]:
        """The keys of a table for which the read under way may be out of date."""
        return self.in_flight[table] | {
            key for name, key in self._written_during_read or () if name is table
        }

    def correct(
        self, table: TableId, found: dict[Hashable, object], keys: Iterable[Hashable] | None
    ) -> list[Hashable]:
        """Take what a read of `keys`, or of all, found as the truth. Returns the surprises."""
        confirmed = self.confirmed[table]
        if keys is None and found == confirmed:
            return []
        unsure = self.written_during_read(table)
        asked = {**confirmed, **found} if keys is None else keys
        surprises = [k for k in asked if confirmed.get(k) != found.get(k) and k not in unsure]
        for key in surprises:
            if key in found:
                confirmed[key] = found[key]
            else:
                del confirmed[key]
        return surprises
