"""Load modes (Zhang et al.): a returning flow's timeout follows how full the table is.

    low load             μ ≤ 50%   twice the last timeout
    high load            μ ≤ 90%   the last timeout and 1 s
    overflow avoidance   μ > 90%   half the last timeout, or no rule for a slow, rare flow

The paper's Algorithm 1 prints its clamp with min and max swapped, and gives no thresholds.
"""

import math
from dataclasses import dataclass
from typing import Annotated, Literal

from pydantic import Field

from controlplane import Miss, Policy

LoadMode = Literal["low", "high", "overflow"]


def load_mode(load: float) -> LoadMode:
    return "low" if load <= 0.5 else "high" if load <= 0.9 else "overflow"


@dataclass
class Adaptive(Policy):
    initial_s: Annotated[float, Field(ge=0.001)] = 1.0
    """A new flow's timeout, and the least."""
    max_s: Annotated[float, Field(ge=0.001)] = 10.0
    """The greatest timeout."""
    bypass_below_pps: Annotated[float, Field(ge=0)] = 2.0
    """In overflow avoidance, a flow slower than this gets no rule, if it is also rare."""
    bypass_after_s: Annotated[float, Field(ge=0)] = 10.0
    """A flow is rare if its last rule was removed longer ago than this."""

    def __post_init__(self) -> None:
        if self.max_s < self.initial_s:
            raise ValueError("max_s is less than initial_s")

    def timeout_s(self, miss: Miss) -> float | None:
        flow = miss.history
        if not flow.installs:
            return self.initial_s
        mode = load_mode(miss.load)
        if mode == "low":
            timeout_s = flow.timeout_s * 2
        elif mode == "high":
            timeout_s = flow.timeout_s + 1
        elif (
            flow.rate_pps < self.bypass_below_pps
            and round(miss.now_s - flow.removed_s, 9) > self.bypass_after_s
        ):
            return None
        else:
            timeout_s = math.ceil(flow.timeout_s / 2)
        return min(max(timeout_s, self.initial_s), self.max_s)
