"""Gives rules only to the heavy hitters that sketch.p4 reports."""

from collections.abc import Mapping
from dataclasses import dataclass

from flowbed import Flow, Miss, Policy, Table


@dataclass
class HeavyHitters(Policy):
    """Forwards every other flow through the controller, without a rule."""

    idle_s: float = 10.0

    def on_start(self, table: Table) -> None:
        self.table = table
        self.found: set[Flow] = set()
        table.on_digest("heavy_hitter_t", self.on_heavy_hitter)

    def timeout_s(self, miss: Miss) -> None:
        return None  # A miss alone earns no rule.

    def on_heavy_hitter(self, fields: Mapping[str, int], now_s: float) -> None:
        flow = self.table.flow_of(fields)
        self.table.install(flow, self.idle_s)
        self.found.add(flow)
        self.table.record("heavy_hitters", len(self.found))
