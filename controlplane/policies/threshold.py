"""A packet threshold, as used to decide when to offload a connection to Linux's flowtable.

A flow gets its rule at its N-th packet, and its earlier packets are forwarded without a rule. The
count restarts after a silence as long as the idle timeout. A full table evicts nothing and forwards
without a rule. With `replies`, the two directions of a connection share one count.

Kubernetes' KEP-4963, a proposal that was never merged, offloads after more than 20 packets.
"""

from collections import OrderedDict
from dataclasses import dataclass, field
from typing import Annotated, NamedTuple

from pydantic import Field

from controlplane import Eviction, Flow, Miss, Policy, Table

ROUNDING_S = 5e-10
"""A tolerance for rounding errors, so that a silence equal to the timeout restarts the count."""


class _Count(NamedTuple):
    """The number of packets that a flow has sent, and the time at which that count lapses."""

    packets: int
    ends_s: float


@dataclass
class Threshold(Policy):
    """Installs a rule only for a flow that has sent enough packets."""

    evict: Eviction = field(default="bypass", kw_only=True)
    packets: Annotated[int, Field(ge=1)] = 20
    """The packet at which a flow gets its rule. With 1, every flow gets a rule at once."""
    timeout: Annotated[float, Field(ge=0.001)] = 30.0
    """The idle timeout, in seconds."""

    def on_start(self, table: Table) -> None:
        self._counts: OrderedDict[Flow, _Count] = OrderedDict()  # They are in order of `ends_s`.

    def _count_key(self, flow: Flow) -> Flow:
        """Return the key of a flow's count. With `replies`, both directions have the same key."""
        return flow if self.replies == "none" else min(flow, flow.reverse())

    def on_miss(self, miss: Miss) -> None:
        counts = self._counts
        key = self._count_key(miss.flow)
        while counts and next(iter(counts.values())).ends_s <= miss.now_s + ROUNDING_S:
            counts.popitem(last=False)
        before = counts.pop(key).packets if key in counts else 0
        counts[key] = _Count(before + 1, miss.now_s + self.timeout)

    def timeout_s(self, miss: Miss) -> float | None:
        count = self._counts.get(self._count_key(miss.flow))
        return self.timeout if (count.packets if count else 1) >= self.packets else None
