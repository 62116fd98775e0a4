"""Finds the regions that hold a flow, without going through them all.

It is a decision tree. A node tests one bit, and has a branch for the regions that want a 0 there,
one for a 1, and one for those that take either. A look-up follows the flow's bit, and the last.
A leaf splits when it grows, and a node that has shrunk becomes a leaf again.
"""

from typing import Any, Final, Generic, TypeVar

from controlplane.flow import FLOW_BYTES
from controlplane.megaflow import Megaflow

_LEAF_SIZE: Final = 6
_EITHER: Final = 2

Item = TypeVar("Item")


class _IndexEntry:
    def __init__(self, megaflow: Megaflow, item: object) -> None:
        self.mask = megaflow.bits
        self.value = int.from_bytes(megaflow)
        self.item = item

    def branch(self, bit: int) -> int:
        return self.value >> bit & 1 if self.mask >> bit & 1 else _EITHER


def _best_bit(entries: list[_IndexEntry]) -> int:
    """That which parts them most evenly. -1 if they all overlap."""
    ones = zeros = 0
    for entry in entries:
        ones = ones | entry.value
        zeros = zeros | entry.mask ^ entry.value
    best = -1
    most_pairs = 0
    candidates = ones & zeros
    while candidates:
        candidates ^= 1 << (bit := candidates.bit_length() - 1)
        branches = [entry.branch(bit) for entry in entries]
        if (pairs := branches.count(0) * branches.count(1)) > most_pairs:
            best = bit
            most_pairs = pairs
    return best


class _IndexNode:
    def __init__(self) -> None:
        self.count = self.bit = self.byte = self.shift = 0
        self.branches: list[_IndexNode] = []
        self.entries: list[_IndexEntry] = []
        """Those of a leaf."""

    def add(self, entry: _IndexEntry) -> None:
        self.count += 1
        if self.branches:
            self.branches[entry.branch(self.bit)].add(entry)
            return
        self.entries.append(entry)
        if self.count > _LEAF_SIZE and (bit := _best_bit(self.entries)) >= 0:
            self.bit = bit
            self.byte = FLOW_BYTES - 1 - bit // 8
            self.shift = bit % 8
            self.branches = [_IndexNode(), _IndexNode(), _IndexNode()]
            for each in self.entries:
                self.branches[each.branch(bit)].add(each)
            self.entries = []

    def remove(self, entry: _IndexEntry) -> None:
        self.count -= 1
        if not self.branches:
            self.entries = [each for each in self.entries if each.item != entry.item]
            return
        self.branches[entry.branch(self.bit)].remove(entry)
        if self.count <= _LEAF_SIZE // 2:  # so its branches are leaves by now
            self.entries = [each for branch in self.branches for each in branch.entries]
            self.branches = []


class MegaflowIndex(Generic[Item]):
    def __init__(self) -> None:
        self._root = _IndexNode()

    def add(self, megaflow: Megaflow, item: Item) -> None:
        self._root.add(_IndexEntry(megaflow, item))

    def remove(self, megaflow: Megaflow, item: Item) -> None:
        self._root.remove(_IndexEntry(megaflow, item))

    def around(self, flow: bytes) -> list[Item]:
        number = int.from_bytes(flow)
        nodes = [self._root]
        found: list[Any] = []
        while nodes:
            node = nodes.pop()
            while branches := node.branches:
                if branches[_EITHER].count:
                    nodes.append(branches[_EITHER])
                node = branches[flow[node.byte] >> node.shift & 1]
            for entry in node.entries:
                if number & entry.mask == entry.value:
                    found.append(entry.item)
        return found
