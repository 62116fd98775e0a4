"""SAT-FLOW (Li et al.) and the strategies that its paper compares it with.

    S1  fixed:timeout=50,evict=none     S4  exponential:handover=prune
    S2  exponential                     S5  satflow
    S3  dct

A full table refuses the flow. The paper's second algorithm, TSMM, is the `handover` option.
"""

from dataclasses import dataclass
from typing import Annotated

from pydantic import Field

from controlplane import Eviction, Handover, Miss, Policy


@dataclass
class Exponential(Policy):
    """2^N s on a flow's N-th return, but 1 s in a table that is 95% full."""

    evict: Eviction = "none"
    initial_s: Annotated[float, Field(ge=0.001)] = 1.0
    """A new flow's timeout."""

    def timeout_s(self, miss: Miss) -> float:
        if miss.load >= 0.95:
            return self.initial_s
        return self.initial_s * 2.0 ** min(miss.history.installs, 64)


@dataclass
class Dct(Policy):
    """Dynamic classified timeout.

    Stage 1 doubles the previous timeout. The paper prints T_init * 2^N, which is the same until
    a flow has been through the later stages, and then undoes them.
    """

    evict: Eviction = "none"
    initial_s: Annotated[float, Field(ge=0.001)] = 1.0
    """A new flow's timeout."""

    def timeout_s(self, miss: Miss) -> float:
        last_s = miss.history.timeout_s
        if not miss.history.installs:
            return self.initial_s
        if miss.load < 0.8:
            return last_s * 2
        if miss.load <= 0.95:
            return last_s + 1
        return last_s * miss.class_factor


@dataclass
class SatFlow(Dct):
    handover: Handover = "prune"
