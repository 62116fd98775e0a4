"""The order in which rules leave a full table."""

import random
from collections import defaultdict
from collections.abc import Sequence
from heapq import heapify, heappop, heappush, heapreplace

from controlplane.context import Context
from controlplane.errors import RunError
from controlplane.messages import MAX_TIMEOUT_S
from controlplane.policy import Rank
from controlplane.table.hooks import Hooks
from controlplane.table.records import InstalledRule

_HeapItem = tuple[Rank, int, InstalledRule]
"""A rank, a serial number and a rule. The item is stale if the rule's `serial` has changed."""


class EvictionOrder:
    """A heap of rules, lowest rank first. The policy's `rank` hook or `evict` gives the ranks.

    A rank that can only rise, such as the time of the last hit, is updated lazily. The rule is
    ranked again when it reaches the top of the heap, and sinks if its rank has risen. With
    `protect.fair_share`, each ingress port has a heap of its own, and the victim comes from the
    port with the most rules.
    """

    def __init__(self, switch: str, evict: str, hooks: Hooks, context: Context) -> None:
        self._hooks = hooks
        self._evict = "rank" if hooks.rank else evict
        self._rises = self._evict in ("lru", "soonest")
        self._fair = context.settings.protect.fair_share
        self._true_hit_s = context.engine.last_hit(switch) if context.engine.last_hit else None
        self._random = random.Random(f"{context.settings.seed} {switch}")
        self._evicted_rank: Rank = 0.0
        self._heaps: defaultdict[object, list[_HeapItem]] = defaultdict(list)
        self._counts: defaultdict[object, int] = defaultdict(int)
        self._serial = 0

    def last_hit_s(self, rule: InstalledRule) -> float:
        """Return the rule's last known hit. With ideal timing, this is its true last hit."""
        if self._true_hit_s and (true_s := self._true_hit_s(rule.key)) is not None:
            return true_s
        return rule.last_hit_s

    def rank(self, rule: InstalledRule) -> Rank:
        if self._evict == "lru":
            return self.last_hit_s(rule)
        if self._evict == "soonest":
            timeout_s = rule.timeout_s if rule.timeout_s < MAX_TIMEOUT_S else MAX_TIMEOUT_S
            return self.last_hit_s(rule) + timeout_s
        if self._hooks.rank:
            return self._hooks.rank(rule)
        if self._evict == "random":
            # Exponential lifetimes are memoryless, so every rule is equally likely to be next.
            return self._evicted_rank + self._random.expovariate(1)
        return 0.0  # This is FIFO, because rules of equal rank leave in order of arrival.

    def _enter(self, rule: InstalledRule) -> object:
        """Make a rule's earlier heap item stale, and return the key of its heap in `_heaps`."""
        owner = rule.owner if self._fair else None
        if rule.serial < 0:
            self._counts[owner] += 1
        rule.serial = self._serial = self._serial + 1
        return owner

    def place(self, rule: InstalledRule, rank: Rank) -> None:
        """Add a rule with this rank, or change its rank."""
        owner = self._enter(rule)
        heap = self._heaps[owner]
        try:
            heappush(heap, (rank, rule.serial, rule))
            if len(heap) > 3 * self._counts[owner] + 64:
                heap[:] = [(r, serial, each) for r, serial, each in heap if each.serial == serial]
                heapify(heap)
        except TypeError as error:
            raise self._unordered(error) from None

    def place_all(self, rules: Sequence[InstalledRule], ranks: Sequence[Rank]) -> None:
        """Give every rule of the table a new rank."""
        self._heaps.clear()
        for rule, rank in zip(rules, ranks, strict=True):
            self._heaps[self._enter(rule)].append((rank, rule.serial, rule))
        try:
            for heap in self._heaps.values():
                heapify(heap)
        except TypeError as error:
            raise self._unordered(error) from None

    def discard(self, rule: InstalledRule) -> None:
        if rule.serial >= 0:
            rule.serial = -1
            self._counts[rule.owner if self._fair else None] -= 1

    def lowest(self) -> tuple[Rank, InstalledRule]:
        """Return the next victim with its rank. Raise IndexError if no rule has a rank."""
        counts = self._counts
        heap = self._heaps[max(counts, key=counts.__getitem__) if self._fair and counts else None]
        try:
            while True:
                rank, serial, rule = heap[0]
                if rule.serial != serial:
                    heappop(heap)
                elif self._rises and (risen := self.rank(rule)) > rank:
                    rule.serial = self._serial = self._serial + 1
                    heapreplace(heap, (risen, rule.serial, rule))
                else:
                    return rank, rule
        except TypeError as error:
            raise self._unordered(error) from None

    def victim(self) -> InstalledRule:
        self._evicted_rank, rule = self.lowest()
        return rule

    def _unordered(self, error: TypeError) -> RunError:
        return self._hooks.failure(f"gave ranks that cannot be compared: {error}")
