"""The order in which rules leave a full table."""

import heapq
import itertools
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable

from controlplane.policy import Rule


class EvictionOrder:
    """Rules by rank, lowest first.

    Ranks that only rise, such as the last hit, need no updates: `refresh` is asked when a rule
    comes to the top, and the rule sinks again if its rank has risen. With `fair`, each owner has
    its own order, and the owner with the most rules pays.
    """

    def __init__(self, refresh: Callable[[Rule], float] | None, fair: bool) -> None:
        self._refresh, self._fair = refresh, fair
        self._heaps: defaultdict[object, list[tuple[float, int, Rule]]] = defaultdict(list)
        self._counts: Counter[object] = Counter()
        self._serial = itertools.count()

    def place(self, rule: Rule, rank: float) -> None:
        """Add a rule, or move it."""
        owner = rule._owner if self._fair else None
        if rule._ranked is None:
            self._counts[owner] += 1
        rule._ranked = entry = (rank, next(self._serial), rule)
        heap = self._heaps[owner]
        heapq.heappush(heap, entry)
        if len(heap) > 3 * self._counts[owner] + 64:
            heap[:] = [e for e in heap if e[2]._ranked is e]
            heapq.heapify(heap)

    def place_all(self, rules: Iterable[Rule], ranks: Iterable[float]) -> None:
        """Give every rule of the table a new rank."""
        self._heaps.clear()
        for entry in zip(ranks, self._serial, rules, strict=False):
            rule = entry[2]
            rule._ranked = entry
            self._heaps[rule._owner if self._fair else None].append(entry)
        for heap in self._heaps.values():
            heapq.heapify(heap)

    def discard(self, rule: Rule) -> None:
        rule._ranked = None
        self._counts[rule._owner if self._fair else None] -= 1

    def lowest(self) -> tuple[float, Rule]:
        heap = self._heaps[max(self._counts, key=self._counts.__getitem__) if self._fair else None]
        while True:
            rank, _, rule = entry = heap[0]
            if rule._ranked is not entry:
                heapq.heappop(heap)
            elif self._refresh and (risen := self._refresh(rule)) > rank:
                rule._ranked = (risen, next(self._serial), rule)
                heapq.heapreplace(heap, rule._ranked)
            else:
                return rank, rule
