"""A packet threshold, which is how connections can be offloaded to Linux's flowtable.

A flow gets its rule at its N-th packet, and the earlier ones are forwarded without. The count
starts again after a silence that a rule would not have outlasted. A full table evicts nothing.
With `replies`, the two directions of a connection are counted together.
"""

from collections import OrderedDict
from dataclasses import dataclass, field
from typing import Annotated, NamedTuple

from pydantic import Field

from controlplane import Eviction, Flow, Miss, Policy, Table

ROUNDING_S = 5e-10
"""A silence that equals the timeout restarts the count, however its times were rounded."""


class _Count(NamedTuple):
    packets: int
    ends_s: float


@dataclass
class Threshold(Policy):
    evict: Eviction = field(default="bypass", kw_only=True)
    packets: Annotated[int, Field(ge=1)] = 20
    timeout: Annotated[float, Field(ge=0.001)] = 30.0
    """In seconds."""

    def on_start(self, table: Table) -> None:
        self._counts: OrderedDict[Flow, _Count] = OrderedDict()  # the first to end comes first

    def _name(self, flow: Flow) -> Flow:
        return flow if self.replies == "none" else min(flow, flow.reverse())

    def on_miss(self, miss: Miss) -> None:
        counts = self._counts
        name = self._name(miss.flow)
        while counts and next(iter(counts.values())).ends_s <= miss.now_s + ROUNDING_S:
            counts.popitem(last=False)
        before = counts.pop(name).packets if name in counts else 0
        counts[name] = _Count(before + 1, miss.now_s + self.timeout)

    def timeout_s(self, miss: Miss) -> float | None:
        count = self._counts.get(self._name(miss.flow))
        return self.timeout if (count.packets if count else 1) >= self.packets else None
