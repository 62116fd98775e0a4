"""ARC, the adaptive replacement cache (Megiddo and Modha, FAST 2003).

The list T1 holds the rules that have not been hit since their install, and T2 holds the rules that
have. Both are in LRU order. The ghost lists B1 and B2 remember the flows that were evicted from T1
and T2. The target size of T1 is p. A miss on a flow in B1 raises p, and a miss on a flow in B2
lowers p, so the split of the table follows the traffic.
"""

from collections import OrderedDict

from controlplane import Flow, Policy, Removal, Rule, Table


class Arc(Policy):
    """Balances recency against frequency. Rules have no timeout."""

    def on_start(self, table: Table) -> None:
        self._table = table
        self._p = 0.0
        self._t1: OrderedDict[Rule, None] = OrderedDict()
        self._t2: OrderedDict[Rule, None] = OrderedDict()
        self._b1: OrderedDict[Flow, bool] = OrderedDict()
        self._b2: OrderedDict[Flow, bool] = OrderedDict()

    def on_hit(self, rule: Rule, packets: int, now_s: float) -> None:
        self._forget(rule)
        self._t2[rule] = None

    def victim(self, now_s: float) -> Rule:
        """Adapt T1's target size p, then choose the victim by the ARC paper's REPLACE routine."""
        flow = self._table.incoming
        b1 = self._b1
        b2 = self._b2
        if flow in b1:
            self._p = min(self._p + max(len(b2) / len(b1), 1), self._table.capacity)
        elif flow in b2:
            self._p = max(self._p - max(len(b1) / len(b2), 1), 0)
        t1 = len(self._t1)
        from_t1 = t1 and (t1 > self._p or (flow in b2 and t1 == self._p) or not self._t2)
        rule = next(iter(self._t1 if from_t1 else self._t2))
        (b1 if from_t1 else b2)[rule.flow] = True
        return rule

    def on_install(self, rule: Rule, now_s: float) -> None:
        b1 = self._b1
        b2 = self._b2
        size = self._table.capacity
        was_ghost = b1.pop(rule.flow, False) or b2.pop(rule.flow, False)
        (self._t2 if was_ghost else self._t1)[rule] = None
        while b1 and len(self._t1) + len(b1) > size:
            b1.popitem(last=False)
        while b2 and len(self._table.rules) + len(b1) + len(b2) > 2 * size:
            b2.popitem(last=False)

    def on_remove(self, rule: Rule, reason: Removal, now_s: float) -> None:
        self._forget(rule)

    def _forget(self, rule: Rule) -> None:
        del (self._t1 if rule in self._t1 else self._t2)[rule]
