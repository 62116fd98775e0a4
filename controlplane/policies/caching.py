"""LRU and FIFO, the textbook baselines, which treat the flow table as a plain cache.

Rules never time out, and leave only when a new rule needs the entry. The controller implements both
orders as values of `evict`, so each class only fixes that option.
"""

from dataclasses import dataclass, field
from typing import Literal

from controlplane import Policy


@dataclass
class Lru(Policy):
    """Evicts the least recently hit rule."""

    evict: Literal["lru", "bypass"] = field(default="lru", kw_only=True)


@dataclass
class Fifo(Policy):
    """Evicts the rule that was installed first."""

    evict: Literal["fifo", "bypass"] = field(default="fifo", kw_only=True)
