"""The order in which rules leave a full table."""

from collections import defaultdict
from collections.abc import Callable, Iterable
from heapq import heapify, heappop, heappush, heapreplace
from typing import Any

from controlplane.table.records import Entry


class EvictionOrder:
    """Rules by rank, lowest first.

    Ranks that only rise, such as the last hit, need no updates: `refresh` is asked when a rule
    comes to the top, and the rule sinks again if its rank has risen. With `fair`, each owner has
    its own order, and the owner with the most rules pays.
    """

    def __init__(self, refresh: Callable[[Entry], float] | None, fair: bool) -> None:
        self._refresh, self._fair = refresh, fair
        self._heaps: defaultdict[object, list[tuple[Any, int, Entry]]] = defaultdict(list)
        self._counts: defaultdict[object, int] = defaultdict(int)
        self._serial = 0

    def place(self, rule: Entry, rank: Any) -> None:
        """Add a rule, or move it."""
        owner = rule.owner if self._fair else None
        if rule.serial < 0:
            self._counts[owner] += 1
        rule.serial = self._serial = self._serial + 1
        heap = self._heaps[owner]
        heappush(heap, (rank, rule.serial, rule))
        if len(heap) > 3 * self._counts[owner] + 64:
            heap[:] = [place for place in heap if place[2].serial == place[1]]
            heapify(heap)

    def place_all(self, rules: Iterable[Entry], ranks: Iterable[Any]) -> None:
        """Give every rule of the table a new rank."""
        self._heaps.clear()
        for rule, rank in zip(rules, ranks, strict=True):
            rule.serial = self._serial = self._serial + 1
            self._heaps[rule.owner if self._fair else None].append((rank, rule.serial, rule))
        for heap in self._heaps.values():
            heapify(heap)

    def discard(self, rule: Entry) -> None:
        if rule.serial >= 0:
            rule.serial = -1
            self._counts[rule.owner if self._fair else None] -= 1

    def lowest(self) -> tuple[Any, Entry]:
        heap = self._heaps[max(self._counts, key=self._counts.__getitem__) if self._fair else None]
        while True:
            rank, serial, rule = heap[0]
            if rule.serial != serial:
                heappop(heap)
            elif self._refresh and (risen := self._refresh(rule)) > rank:
                rule.serial = self._serial = self._serial + 1
                heapreplace(heap, (risen, rule.serial, rule))
            else:
                return rank, rule
