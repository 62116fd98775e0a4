"""The table as a plain cache: rules never time out, and leave only to make room."""

from dataclasses import dataclass, field
from typing import Literal

from controlplane import Policy


@dataclass
class Lru(Policy):
    evict: Literal["lru", "bypass"] = field(default="lru", kw_only=True)


@dataclass
class Fifo(Policy):
    evict: Literal["fifo", "bypass"] = field(default="fifo", kw_only=True)
