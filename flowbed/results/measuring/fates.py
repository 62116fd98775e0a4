"""Whose packets missed, and whose were dropped."""

from collections import Counter
from collections.abc import Callable

import numpy as np

from controlplane.flow import Flow
from controlplane.messages import Packet
from flowbed.traffic.placement import Traffic

NumberOf = Callable[[Packet], int]
"""Gives a packet's place in the traffic; for a ping's answer, the ping's. -1 if it has none."""


class Fates:
    def __init__(self, traffic: Traffic, warm_up_s: float, number_of: NumberOf) -> None:
        self.first = int(np.searchsorted(traffic.packets.time_s, warm_up_s))
        """The first packet after the warm-up."""
        self.missed: dict[Flow, int] = {}
        """How often each key has, since the warm-up."""
        self.missed_before: set[Flow] = set()
        self.packet_ins = [0] * len(traffic.ends)
        """By source, as is `dropped`."""
        self.dropped = [Counter[str]() for _ in traffic.ends]
        self.strays: Counter[str] = Counter()
        """Dropped packets of no source, such as those that a user sends from the prompt."""
        self._number_of = number_of
        self._sources: bytes = traffic.sources()[traffic.packets.flow].tobytes()

    def note_miss(self, packet: Packet, key: Flow) -> None:
        self.missed[key] = self.missed.get(key, 0) + 1
        if 0 <= (number := self._number_of(packet)) < len(self._sources):
            self.packet_ins[self._sources[number]] += 1

    def note_drop(self, packet: Packet, reason: str) -> None:
        if not 0 <= (number := self._number_of(packet)) < len(self._sources):
            self.strays[reason] += 1
        elif number >= self.first:
            self.dropped[self._sources[number]][reason] += 1

    def end_warm_up(self) -> None:
        self.missed_before = set(self.missed)
        self.missed = {}
        self.packet_ins = [0] * len(self.packet_ins)
        self.strays.clear()

    def repeats(self) -> list[int]:
        """For each key of `missed`, the misses that were not its first."""
        before = self.missed_before
        return [count - (key not in before) for key, count in self.missed.items()]
