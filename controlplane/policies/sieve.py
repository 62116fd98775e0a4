"""SIEVE (Zhang, Yang, Yue, Vigfusson and Rashmi, NSDI 2024).

Rules are queued in order of install, and a hit marks a rule as visited. A hand moves from the
oldest rule towards the newest. It clears the mark of each visited rule that it passes, and evicts
the first unvisited rule. Unlike in CLOCK, the survivors keep their places, so a new rule that is
not hit soon is evicted quickly.
"""

from collections import OrderedDict

from controlplane import Policy, Removal, Rule, Table


class Sieve(Policy):
    """Keeps the queue as two parts, which meet at the hand. Rules have no timeout."""

    def on_start(self, table: Table) -> None:
        self._passed: OrderedDict[Rule, None] = OrderedDict()  # These are behind the hand.
        self._ahead: OrderedDict[Rule, None] = OrderedDict()
        self._visited: set[Rule] = set()

    def on_install(self, rule: Rule, now_s: float) -> None:
        self._ahead[rule] = None

    def on_hit(self, rule: Rule, packets: int, now_s: float) -> None:
        self._visited.add(rule)

    def victim(self, now_s: float) -> Rule:
        while (rule := next(iter(self._ahead))) in self._visited:
            self._visited.remove(rule)
            self._passed[rule] = self._ahead.pop(rule)
            self._wrap()
        return rule

    def on_remove(self, rule: Rule, reason: Removal, now_s: float) -> None:
        del (self._ahead if rule in self._ahead else self._passed)[rule]
        self._visited.discard(rule)
        self._wrap()

    def _wrap(self) -> None:
        """Move the hand back to the oldest rule once it has passed the newest."""
        if not self._ahead:
            self._ahead, self._passed = self._passed, self._ahead
