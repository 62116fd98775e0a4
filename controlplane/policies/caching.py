"""The table as a plain cache: rules never time out, and leave only to make room."""

import math
from dataclasses import dataclass, field

from controlplane.policy import Eviction, Miss, Policy


@dataclass
class Lru(Policy):
    evict: Eviction = field(default="lru", init=False)

    def timeout_s(self, miss: Miss) -> float:
        return math.inf


@dataclass
class Fifo(Lru):
    evict: Eviction = field(default="fifo", init=False)
