"""S3-FIFO (Yang, Zhang, Qiu, Yue and Rashmi, SOSP 2023).

A new rule enters the small FIFO queue. When it reaches the end, the rule moves to the main queue if
it was hit more than once. Otherwise it is evicted, and its flow is remembered in the ghost queue. A
flow that misses while it is in the ghost queue goes straight to the main queue. At the end of the
main queue, a rule is reinserted once for each hit, counting up to three hits.
"""

from collections import OrderedDict
from dataclasses import dataclass
from typing import Annotated

from pydantic import Field

from controlplane import Flow, Policy, Removal, Rule, Table


@dataclass
class S3Fifo(Policy):
    """Quickly evicts new rules that are seldom hit. Rules have no timeout."""

    small: Annotated[float, Field(gt=0, lt=1)] = 0.1
    """The fraction of the table that the small queue takes."""

    def on_start(self, table: Table) -> None:
        self._small_size = int(self.small * table.capacity)
        self._main_size = table.capacity - self._small_size
        self._filling = True
        self._small: OrderedDict[Rule, int] = OrderedDict()  # The values count hits.
        self._main: OrderedDict[Rule, int] = OrderedDict()
        self._ghost: OrderedDict[Flow, bool] = OrderedDict()

    def on_install(self, rule: Rule, now_s: float) -> None:
        # Until the table first fills, rules that overflow the small queue go to the main queue.
        overflows = self._filling and len(self._small) >= self._small_size
        (self._main if self._ghost.pop(rule.flow, False) or overflows else self._small)[rule] = 0
        while len(self._ghost) > self._main_size:
            self._ghost.popitem(last=False)

    def on_hit(self, rule: Rule, packets: int, now_s: float) -> None:
        queue = self._small if rule in self._small else self._main
        queue[rule] = min(queue[rule] + packets, 3)

    def victim(self, now_s: float) -> Rule:
        self._filling = False
        if len(self._main) <= self._main_size:
            while self._small:
                rule, hits = self._small.popitem(last=False)
                if hits <= 1:
                    self._ghost[rule.flow] = True
                    return rule
                self._main[rule] = 0
        while True:
            rule, hits = self._main.popitem(last=False)
            if not hits:
                return rule
            self._main[rule] = hits - 1

    def on_remove(self, rule: Rule, reason: Removal, now_s: float) -> None:
        self._small.pop(rule, None)
        self._main.pop(rule, None)
