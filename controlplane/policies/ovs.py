"""A model of how Open vSwitch's revalidator manages its datapath flows (Pfaff et al., NSDI 2015).

A rule expires when it has been idle for `max_idle`. Nothing is evicted for a new flow: at the flow
limit, packets are forwarded without a rule. A revalidator pass that finds the table at the limit
removes every rule that has been idle for more than 100 ms. Open vSwitch does so only when it
exceeds its flow limit, but the table here can never exceed the limit. docs/policies.md lists the
other differences.
"""

from dataclasses import dataclass, field
from typing import Annotated

from pydantic import Field

from controlplane import Eviction, Miss, Policy, Table

CROWDED_IDLE_S = 0.1
"""At the flow limit, the revalidator removes the rules that have been idle for longer than this."""


@dataclass
class Ovs(Policy):
    """Runs a revalidator pass at each poll. The options have Open vSwitch's names and units."""

    evict: Eviction = field(default="bypass", kw_only=True)
    flow_limit: Annotated[int, Field(ge=1)] = 200_000
    """The maximum number of rules. The table's size applies instead if it is smaller."""
    max_idle: float = 10_000
    """The idle timeout, in ms."""
    max_revalidator: float = 500
    """The time between revalidator passes, in ms. `max_idle` takes its place if that is less."""

    def __post_init__(self) -> None:
        for name, least in (("max_idle", 500), ("max_revalidator", 100)):
            if not getattr(self, name) >= least:
                raise ValueError(f"{name} is in ms and at least {least}, as in Open vSwitch")

    def on_start(self, table: Table) -> None:
        self._table = table
        flow_limit = max(round(self.flow_limit * table.sample), 1)
        table.keep_free(max(table.capacity - flow_limit, 0))

    def timeout_s(self, miss: Miss) -> float:
        return self.max_idle / 1000

    def poll_interval_s(self, now_s: float) -> float:
        return min(self.max_idle, self.max_revalidator) / 1000

    def on_tick(self, now_s: float) -> None:
        if self._table.full:
            for rule in self._table.rules:
                if round(now_s - rule.last_hit_s, 9) > CROWDED_IDLE_S:
                    self._table.expire(rule)
