"""Finds the wildcard rule that a packet hits in a modelled switch."""

from controlplane.flow import Flow
from controlplane.megaflow import Megaflow
from controlplane.megaflowindex import MegaflowIndex
from flowbed.sim.entries import Entry


class Ternaries:
    def __init__(self) -> None:
        self._index: MegaflowIndex[tuple[Entry, int]] = MegaflowIndex()
        self._hit: set[Entry] = set()

    def add(self, megaflow: Megaflow, entry: Entry) -> set[Entry]:
        """Returns those hit since the last addition, from which this one may now take packets."""
        self._index.add(megaflow, (entry, megaflow.priority))
        hit = self._hit
        self._hit = set()
        return hit

    def remove(self, megaflow: Megaflow, entry: Entry) -> None:
        self._index.remove(megaflow, (entry, megaflow.priority))

    def find(self, label: int, flow: Flow) -> Entry | None:
        best = None
        highest = 0
        for entry, priority in self._index.around(flow):
            if priority > highest and entry.key.label == label:
                best = entry
                highest = priority
        if best is not None:
            self._hit.add(best)
        return best
