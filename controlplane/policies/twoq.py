"""2Q, in its full version (Johnson and Shasha, VLDB 1994).

A new rule enters the FIFO queue A1in. Hits there are ignored, because they are usually part of the
flow's first burst. When a rule is evicted from A1in, its flow is remembered in the ghost queue
A1out. Only a flow that misses while it is in A1out gets a place in the main LRU queue, Am.
"""

from collections import OrderedDict
from dataclasses import dataclass
from typing import Annotated

from pydantic import Field

from controlplane import Flow, Policy, Removal, Rule, Table


@dataclass
class TwoQ(Policy):
    """Reserves most of the table for flows that have returned. Rules have no timeout."""

    k_in: Annotated[float, Field(gt=0, lt=1)] = 0.25
    """The size of A1in, as a fraction of the table."""
    k_out: Annotated[float, Field(ge=0, le=100)] = 0.5
    """The number of flows that A1out remembers, as a fraction of the table's size."""

    def on_start(self, table: Table) -> None:
        self._size = table.capacity
        self._a1_in: OrderedDict[Rule, None] = OrderedDict()
        self._am: OrderedDict[Rule, None] = OrderedDict()
        self._a1_out: OrderedDict[Flow, bool] = OrderedDict()

    def on_install(self, rule: Rule, now_s: float) -> None:
        (self._am if self._a1_out.pop(rule.flow, False) else self._a1_in)[rule] = None
        while len(self._a1_out) > self.k_out * self._size:
            self._a1_out.popitem(last=False)

    def on_hit(self, rule: Rule, packets: int, now_s: float) -> None:
        if rule in self._am:
            self._am.move_to_end(rule)

    def victim(self, now_s: float) -> Rule:
        if self._am and len(self._a1_in) <= self.k_in * self._size:
            return next(iter(self._am))
        rule = next(iter(self._a1_in))
        self._a1_out[rule.flow] = True
        return rule

    def on_remove(self, rule: Rule, reason: Removal, now_s: float) -> None:
        del (self._am if rule in self._am else self._a1_in)[rule]
