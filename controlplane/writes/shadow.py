"""The shadow table: the controller's copy of what one switch is known to hold."""

from collections.abc import Hashable, Iterable
from typing import Final

from controlplane.messages import Contents, Op, Status, TableId, Update

_FLOWS: Final = TableId.FLOWS
_ADD: Final = Op.ADD
_DELETE: Final = Op.DELETE
UNKNOWN: Final = object()
"""The shadow table's value for an entry that may be in the switch, but whose action is unknown."""


class ShadowTable:
    """The entries that one switch is known to hold, and the keys that have updates in flight."""

    def __init__(self) -> None:
        self.confirmed: Contents = {table: {} for table in TableId}
        """The entries that the switch has acknowledged or a read has found."""
        self.in_flight: dict[TableId, set[Hashable]] = {table: set() for table in TableId}
        """The keys of the updates that are planned or sent, and not yet acknowledged."""
        self.adding = self.removing = 0
        """The numbers of INSERTs and DELETEs of `flows` among the updates in flight."""
        self.fast_path_keys: set[Hashable] = set()
        """The keys that the fast path is writing. `confirmed` already shows those writes."""
        self._written_during_read: set[tuple[TableId, Hashable]] | None = None
        """The entries written since the pending read was sent, or None if no read is pending."""

    def begin(self, updates: list[Update]) -> None:
        """Mark updates as in flight."""
        for op, table, key, _ in updates:
            self.in_flight[table].add(key)
            self._count(op, table, 1)

    def end(self, update: Update, status: Status) -> bool:
        """Record an update's status. Return whether the entry is now in the requested state."""
        op, table, key, value = update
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
        # An update that timed out may have been applied. List the entry, because a poll of a
        # large table reads only the keys that the shadow table lists.
        if status is Status.EXISTS or status is Status.UNANSWERED:
            confirmed[key] = UNKNOWN
        return False

    def _count(self, op: Op, table: TableId, step: int) -> None:
        """Add `step` to `adding` or `removing` if this is an INSERT or a DELETE of `flows`."""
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
        """Mark keys as owned by the fast path, so that the reconciler leaves them alone."""
        self.fast_path_keys.update(keys)
        if self._written_during_read is not None:
            self._written_during_read.update([(_FLOWS, key) for key in keys])

    def begin_read(self) -> None:
        """Start recording which entries are written while a read is in flight."""
        self._written_during_read = {(_FLOWS, key) for key in self.fast_path_keys}

    def end_read(self) -> None:
        self._written_during_read = None

    def written_during_read(self, table: TableId) -> set[Hashable]:
        """Return the keys of a table for which the pending read may be out of date."""
        return self.in_flight[table] | {
            key for name, key in self._written_during_read or () if name is table
        }

    def correct(
        self, table: TableId, found: dict[Hashable, object], keys: Iterable[Hashable] | None
    ) -> list[Hashable]:
        """Copy what a read found into the confirmed state. Return the keys that differed.

        `keys` are the keys that were read, or None for the whole table. A key whose update raced
        with the read is left as it is.
        """
        confirmed = self.confirmed[table]
        if keys is None and found == confirmed:
            return []
        racing = self.written_during_read(table)
        read_keys = {**confirmed, **found} if keys is None else keys
        differing = [k for k in read_keys if confirmed.get(k) != found.get(k) and k not in racing]
        for key in differing:
            if key in found:
                confirmed[key] = found[key]
            else:
                del confirmed[key]
        return differing
