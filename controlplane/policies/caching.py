"""The table as a plain cache: rules never time out, and leave only to make room."""

from dataclasses import dataclass, field

from controlplane import Eviction, Policy


@dataclass
class Lru(Policy):
    evict: Eviction = field(default="lru", init=False)


@dataclass
class Fifo(Lru):
    evict: Eviction = field(default="fifo", init=False)
