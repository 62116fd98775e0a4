"""Batch update (Cui et al.): queue updates, merge them as a batch, and rebuild once per batch.

Updates wait in a queue, the paper's sequential store, until a count (its QC) or a time (its TC) is
reached. The updates are then merged into the full rule table, which holds every entry under an
index, and the caller rebuilds whatever depends on the changed tables. An update is merged as
follows:

                      index known                          index unknown
    add, modify       overwrite if the match is equal      add
    delete            delete                               refuse
"""

import math
from collections import Counter
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field
from typing import Final, Generic, TypeVar

from controlplane.messages import Op
from controlplane.settings import BatchOptions

_DELETE: Final = Op.DELETE

Name = TypeVar("Name", bound=Hashable)
Index = TypeVar("Index", bound=Hashable)
Match = TypeVar("Match")
Value = TypeVar("Value")


def _match_of(entry: tuple[object, object]) -> object:
    match, _ = entry
    return match


@dataclass(slots=True)
class BatchCounters:
    """What a batcher has merged and refused."""

    batches: int = 0
    merged: int = 0
    """The number of updates that were accepted, over all batches."""
    refused: Counter[str] = field(default_factory=Counter)
    """The number of updates that were refused, by reason."""


class Batcher(Generic[Name, Index, Match, Value]):
    """An update queue and the tables into which it is merged, as in Cui et al."""

    def __init__(self, tables: Iterable[Name], options: BatchOptions) -> None:
        self.tables: dict[Name, dict[Index, tuple[Match, Value]]] = {name: {} for name in tables}
        """The full rule table: a match and an action for each index."""
        self.store: list[tuple[Op, Name, Index, Match | None, Value | None]] = []
        """The sequential store: the updates that have not been merged, oldest first."""
        self.counters = BatchCounters()
        self._one_by_one = options.mode == "one-by-one"
        self._count = options.count if options.mode == "threshold" else 1
        self._time_s = options.time_s
        self._merged_s = -math.inf

    def due_s(self) -> float:
        """Return when the queued updates are to be merged, or infinity if there are none."""
        if len(self.store) >= self._count:
            return -math.inf
        return self._merged_s + self._time_s if self.store else math.inf

    def merge(self, now_s: float) -> dict[tuple[Name, Index], None]:
        """Merge a batch from the store. Return the table and index of each entry it touched."""
        if self._one_by_one:
            updates = self.store[:1]
            del self.store[:1]
        else:
            updates = self.store
            self.store = []
        touched: dict[tuple[Name, Index], None] = {}
        for op, name, index, match, action in updates:
            table = self.tables.get(name)
            if table is None:
                refusal = "unknown table"
            elif op is _DELETE:
                refusal = "" if table.pop(index, None) else "unknown index"
            elif match is None or action is None:
                refusal = "empty entry"
            elif index in table and _match_of(table[index]) != match:
                refusal = "match differs"
            else:
                table[index] = match, action
                refusal = ""
            if refusal:
                self.counters.refused[refusal] += 1
            else:
                self.counters.merged += 1
                touched[name, index] = None
        self.counters.batches += 1
        self._merged_s = now_s
        return touched
