"""Load modes: a returning flow's idle timeout depends on the table's occupancy μ.

Source: Zhang, Huang, Li, Xue, Sun and Lu, "A Dynamic Flow Table Management Method Based on
Real-time Traffic Monitoring".

A new flow gets 1 s. A returning flow's timeout is computed from its previous one, and is then
clamped to between 1 s and 10 s:

    low load             μ ≤ 50%   the previous timeout, doubled
    high load            μ ≤ 90%   the previous timeout plus 1 s
    overflow avoidance   μ > 90%   the previous timeout, halved and rounded up

In overflow avoidance, a flow that has a low packet rate and has long been without a rule is
forwarded without one. A full table evicts the rule that would expire soonest.

The paper gives no thresholds for the low rate or the long time, so the defaults were chosen by
measurement. The paper's Algorithm 1 prints the clamp with min and max swapped.
"""

import math
from dataclasses import dataclass
from typing import Annotated, Literal

from pydantic import Field

from controlplane import Miss, Policy, Table

LoadMode = Literal["low", "high", "overflow"]


def load_mode(load: float) -> LoadMode:
    """Return the paper's mode for an occupancy between 0 and 1."""
    return "low" if load <= 0.5 else "high" if load <= 0.9 else "overflow"


@dataclass
class Adaptive(Policy):
    """Lengthens returning flows' timeouts until the table is nearly full, then shortens them."""

    initial_s: Annotated[float, Field(ge=0.001)] = 1.0
    """A new flow's idle timeout, which is also the minimum for a returning flow."""
    max_s: Annotated[float, Field(ge=0.001)] = 10.0
    """The maximum idle timeout."""
    bypass_below_pps: Annotated[float, Field(ge=0)] = 2.0
    """In overflow avoidance, a flow gets no rule if its packet rate is below this value and it also
    meets `bypass_after_s`.
    """
    bypass_after_s: Annotated[float, Field(ge=0)] = 10.0
    """`bypass_below_pps` applies only to a flow whose last rule was removed more than this many
    seconds ago.
    """

    def __post_init__(self) -> None:
        if self.max_s < self.initial_s:
            raise ValueError("max_s is less than initial_s; raise max_s or lower initial_s")

    def on_start(self, table: Table) -> None:
        table.show_mode(load_mode)

    def timeout_s(self, miss: Miss) -> float | None:
        history = miss.history
        if not history.installs:
            return self.initial_s
        mode = load_mode(miss.load)
        if mode == "low":
            timeout_s = history.timeout_s * 2
        elif mode == "high":
            timeout_s = history.timeout_s + 1
        elif (
            history.rate_pps < self.bypass_below_pps
            and round(miss.now_s - history.removed_s, 9) > self.bypass_after_s
        ):
            return None
        else:
            timeout_s = math.ceil(history.timeout_s / 2)
        return min(max(timeout_s, self.initial_s), self.max_s)
