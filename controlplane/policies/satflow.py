"""SAT-FLOW, and the strategies that its paper compares it with.

Source: Li, Zhou, Luo, You and Xu, "SAT-FLOW: Multi-Strategy Flow Table Management for Software
Defined Satellite Networks".

SAT-FLOW combines two algorithms. DCT, the dynamic classified timeout, sets a returning flow's idle
timeout from the table's occupancy and the flow's traffic class. TSMM caps that timeout at the time
left until the next handover. The controller implements TSMM as the `handover` option, so any policy
can use it. A full table evicts nothing and refuses the flow, which the paper calls a drop-flow.

The paper's five strategies are these policies:

    S1  fixed:timeout=50,evict=none     S4  exponential:handover=prune
    S2  exponential                     S5  satflow
    S3  dct
"""

from dataclasses import dataclass
from typing import Annotated

from pydantic import Field

from controlplane import Eviction, Handover, Miss, Policy, Table


def _exponential_stage(load: float) -> str:
    return "doubling" if load < 0.95 else "minimum"


def _dct_stage(load: float) -> str:
    return "doubling" if load < 0.8 else "additive" if load <= 0.95 else "by class"


@dataclass
class Exponential(Policy):
    """Gives a flow 2^N s on its N-th return, but only 1 s if the table is at least 95% full."""

    evict: Eviction = "none"
    initial_s: Annotated[float, Field(ge=0.001)] = 1.0
    """A new flow's idle timeout."""

    def on_start(self, table: Table) -> None:
        table.show_mode(_exponential_stage)

    def timeout_s(self, miss: Miss) -> float:
        if _exponential_stage(miss.load) == "minimum":
            return self.initial_s
        return self.initial_s * 2.0 ** min(miss.history.installs, 64)


@dataclass
class Dct(Policy):
    """The dynamic classified timeout. A returning flow's timeout follows one of three stages.

        doubling   occupancy below 80%   the previous timeout, doubled
        additive   from 80% to 95%       the previous timeout plus 1 s
        by class   above 95%             the previous timeout times the factor of the flow's class

    For the first stage the paper prints T_init * 2^N. The formula is the same as doubling while a
    flow has only seen the first stage. But it would discard any change that the other two stages
    have made to the flow's timeout, so we double the previous timeout instead.
    """

    evict: Eviction = "none"
    initial_s: Annotated[float, Field(ge=0.001)] = 1.0
    """A new flow's idle timeout."""

    def on_start(self, table: Table) -> None:
        table.show_mode(_dct_stage)

    def timeout_s(self, miss: Miss) -> float:
        last_s = miss.history.timeout_s
        if not miss.history.installs:
            return self.initial_s
        stage = _dct_stage(miss.load)
        if stage == "doubling":
            return last_s * 2
        if stage == "additive":
            return last_s + 1
        return last_s * miss.class_factor


@dataclass
class SatFlow(Dct):
    """DCT with TSMM: timeouts are capped, and a path's rules are removed at its handover."""

    handover: Handover = "prune"
