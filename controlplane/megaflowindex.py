"""Finds the regions that hold a flow, without going through them all.

It is a decision tree. A node tests one bit, and has a branch for the regions that want a 0 there,
one for a 1, and one for those that take either. A look-up follows the flow's bit, and the last.
A leaf splits when it grows, and a node that has shrunk becomes a leaf again.
"""

from typing import Any, Final, Generic, TypeVar

from controlplane.flow import FLOW_BYTES
from controlplane.megaflow import Megaflow

_LEAF: Final = 6
_EITHER: Final = 2

Item = TypeVar("Item")


class _Filed:
    def __init__(self, megaflow: Megaflow, item: object) -> None:
        self.mask = megaflow.bits
        self.value = int.from_bytes(megaflow)
        self.item = item

    def branch(self, bit: int) -> int:
        return self.value >> bit & 1 if self.mask >> bit & 1 else _EITHER


def _best_bit(megaflows: list[_Filed]) -> int:
    """That which parts them most evenly. -1 if they all overlap."""
    ones = zeros = 0
    for filed in megaflows:
        ones = ones | filed.value
        zeros = zeros | filed.mask ^ filed.value
    best = -1
    most = 0
    candidates = ones & zeros
    while candidates:
        candidates ^= 1 << (bit := candidates.bit_length() - 1)
        branches = [filed.branch(bit) for filed in megaflows]
        if (pairs := branches.count(0) * branches.count(1)) > most:
            best = bit
            most = pairs
    return best


class _Node:
    def __init__(self) -> None:
        self.count = self.bit = self.byte = self.shift = 0
        self.branches: list[_Node] = []
        self.megaflows: list[_Filed] = []
        """Those of a leaf."""

    def add(self, filed: _Filed) -> None:
        self.count += 1
        if self.branches:
            self.branches[filed.branch(self.bit)].add(filed)
            return
        self.megaflows.append(filed)
        if self.count > _LEAF and (bit := _best_bit(self.megaflows)) >= 0:
            self.bit = bit
            self.byte = FLOW_BYTES - 1 - bit // 8
            self.shift = bit % 8
            self.branches = [_Node(), _Node(), _Node()]
            for each in self.megaflows:
                self.branches[each.branch(bit)].add(each)
            self.megaflows = []

    def remove(self, filed: _Filed) -> None:
        self.count -= 1
        if not self.branches:
            self.megaflows = [each for each in self.megaflows if each.item != filed.item]
            return
        self.branches[filed.branch(self.bit)].remove(filed)
        if self.count <= _LEAF // 2:  # so its branches are leaves by now
            self.megaflows = [each for branch in self.branches for each in branch.megaflows]
            self.branches = []


class MegaflowIndex(Generic[Item]):
    def __init__(self) -> None:
        self._root = _Node()

    def add(self, megaflow: Megaflow, item: Item) -> None:
        self._root.add(_Filed(megaflow, item))

    def remove(self, megaflow: Megaflow, item: Item) -> None:
        self._root.remove(_Filed(megaflow, item))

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
            for filed in node.megaflows:
                if number & filed.mask == filed.value:
                    found.append(filed.item)
        return found
