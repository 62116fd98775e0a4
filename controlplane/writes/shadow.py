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
        self.held: Contents = {table: {} for table in TableId}
        self.changing: dict[TableId, set[Hashable]] = {table: set() for table in TableId}
        """The keys of changes that are planned or sent, and not yet answered."""
        self.adding = self.removing = 0
        """The entries that those add to `flows`, and that they remove."""
        self.ceded: set[Hashable] = set()
        """The keys of `flows` that the express way is changing. `held` is ahead of its answers."""
        self._unsure: set[tuple[TableId, Hashable]] | None = None  # during a read

    def begin(self, changes: list[Update]) -> None:
        for op, table, key, _ in changes:
            self.changing[table].add(key)
            self._count(op, table, 1)

    def end(self, change: Update, status: Status) -> bool:
        """Take in the answer to a change. Returns whether the switch is now as that asked."""
        op, table, key, value = change
        self.changing[table].discard(key)
        self._count(op, table, -1)
        if self._unsure is not None:
            self._unsure.add((table, key))
        held = self.held[table]
        if status is Status.MISSING or (status is Status.OK and op is _DELETE):
            held.pop(key, None)
            return op is _DELETE
        if status is Status.OK:
            held[key] = value
            return True
        # An unanswered entry may be in, and a poll by keys would otherwise never find it.
        if status is Status.EXISTS or status is Status.UNANSWERED:
            held[key] = UNKNOWN
        return False

    def _count(self, op: Op, table: TableId, step: int) -> None:
        if table is _FLOWS:
            if op is _ADD:
                self.adding += step
            elif op is _DELETE:
                self.removing += step

    def forget_changes(self) -> None:
        self.changing = {table: set() for table in TableId}
        self.adding = 0
        self.removing = 0

    def cede(self, keys: list[Hashable]) -> None:
        self.ceded.update(keys)
        if self._unsure is not None:
            self._unsure.update([(_FLOWS, key) for key in keys])

    def begin_read(self) -> None:
        self._unsure = {(_FLOWS, key) for key in self.ceded}

    def end_read(self) -> None:
        self._unsure = None

    def unsure_of(self, table: TableId) -> set[Hashable]:
        """The keys of a table for which the read under way may be out of date."""
        return self.changing[table] | {key for name, key in self._unsure or () if name is table}

    def correct(
        self, table: TableId, found: dict[Hashable, object], keys: Iterable[Hashable] | None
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
        return surprises
