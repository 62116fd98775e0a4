"""An index that finds the megaflows that match a packet, without testing all of them.

The index is a decision tree. An inner node tests one bit of the five-tuple and has three branches:
for the megaflows that require a 0 there, those that require a 1, and those that wildcard the bit.
For example, with four-bit headers, a node that tests the first bit holds:

    megaflows   A = 00**   B = 01*1   C = 1***   D = **11
    branches    0: A, B    1: C       either: D

A look-up of 0111 follows the branches "0" and "either". It tests A, B and D, and returns B and D. A
leaf splits when it grows too large, and a node that has shrunk becomes a leaf again.
"""

from typing import Any, Final, Generic, TypeVar

from controlplane.flow import FLOW_BYTES
from controlplane.megaflow import Megaflow

_LEAF_SIZE: Final = 6
_EITHER: Final = 2

Item = TypeVar("Item")


class _IndexEntry:
    """A megaflow's value and mask as integers, with the item that is stored under it."""

    def __init__(self, megaflow: Megaflow, item: object) -> None:
        self.mask = megaflow.bits
        self.value = int.from_bytes(megaflow)
        self.item = item

    def branch(self, bit: int) -> int:
        """Return the branch that holds this entry at a node that tests `bit`."""
        return self.value >> bit & 1 if self.mask >> bit & 1 else _EITHER


def _best_bit(entries: list[_IndexEntry]) -> int:
    """Return the bit that separates the most pairs of entries, or -1 if no bit separates any."""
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
    """A leaf with entries, or an inner node with three branches."""

    def __init__(self) -> None:
        self.count = self.bit = self.byte = self.shift = 0
        self.branches: list[_IndexNode] = []
        self.entries: list[_IndexEntry] = []
        """A leaf's entries. An inner node has none."""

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
        if self.count <= _LEAF_SIZE // 2:  # The branches have become leaves by now.
            self.entries = [each for branch in self.branches for each in branch.entries]
            self.branches = []


class MegaflowIndex(Generic[Item]):
    """Stores items under megaflows, which may overlap, and looks them up by packet."""

    def __init__(self) -> None:
        self._root = _IndexNode()

    def add(self, megaflow: Megaflow, item: Item) -> None:
        self._root.add(_IndexEntry(megaflow, item))

    def remove(self, megaflow: Megaflow, item: Item) -> None:
        self._root.remove(_IndexEntry(megaflow, item))

    def around(self, flow: bytes) -> list[Item]:
        """Return the item of every megaflow that matches this five-tuple."""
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
