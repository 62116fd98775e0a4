"""S3-FIFO (Yang, Zhang, Qiu, Yue and Rashmi, SOSP 2023).

A new rule enters a small FIFO queue. At its end, the rule moves to the main queue if it was hit
more than once, and otherwise leaves its flow in a ghost queue. A flow found there goes straight
to the main queue, where a rule goes round again for each hit, up to three.
"""

from collections import OrderedDict
from dataclasses import dataclass
from typing import Annotated

from pydantic import Field

from controlplane import Flow, Policy, Removal, Rule, Table


@dataclass
class S3Fifo(Policy):
    small: Annotated[float, Field(gt=0, lt=1)] = 0.1
    """The small queue's share of the table."""

    def on_start(self, table: Table) -> None:
        self._small_size = int(self.small * table.capacity)
        self._main_size = table.capacity - self._small_size
        self._filling = True
        self._small: OrderedDict[Rule, int] = OrderedDict()  # with their hits
        self._main: OrderedDict[Rule, int] = OrderedDict()
        self._ghost: OrderedDict[Flow, bool] = OrderedDict()

    def on_install(self, rule: Rule, now_s: float) -> None:
        # Until the table first fills, what the small queue has no room for goes to the main one.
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
