"""A fixed idle timeout.

This is the baseline in the paper by Zhang et al. that `adaptive.py` cites. SAT-FLOW calls it
strategy S1.
"""

from dataclasses import dataclass
from typing import Annotated

from pydantic import Field

from controlplane import Miss, Policy


@dataclass
class Fixed(Policy):
    """Gives every rule the same idle timeout. A full table evicts the rule that expires soonest."""

    timeout: Annotated[float, Field(ge=0.001)] = 10.0
    """The idle timeout, in seconds."""

    def timeout_s(self, miss: Miss) -> float:
        return self.timeout
