"""Finds the regions that hold a flow, without going through them all.

It is a decision tree. A node tests one bit, and has a branch for the regions that want a 0 there,
one for a 1, and one for those that take either. A look-up follows the flow's bit, and the last.
A leaf splits when it grows, and a node that has shrunk becomes a leaf again.
"""

from typing import Any, Final, Generic, TypeVar

from controlplane.flow import FLOW_BYTES
from controlplane.region import Region

_LEAF: Final = 6
_EITHER: Final = 2

Item = TypeVar("Item")


class _Filed:
    def __init__(self, region: Region, item: object) -> None:
        self.mask = region.bits
        self.value = int.from_bytes(region)
        self.item = item

    def branch(self, bit: int) -> int:
        return self.value >> bit & 1 if self.mask >> bit & 1 else _EITHER


def _best_bit(regions: list[_Filed]) -> int:
    """That which parts them most evenly. -1 if they all overlap."""
    ones = zeros = 0
    for filed in regions:
        ones = ones | filed.value
        zeros = zeros | filed.mask ^ filed.value
    best = -1
    most = 0
    candidates = ones & zeros
    while candidates:
        candidates ^= 1 << (bit := candidates.bit_length() - 1)
        branches = [filed.branch(bit) for filed in regions]
        if (pairs := branches.count(0) * branches.count(1)) > most:
            best = bit
            most = pairs
    return best


class _Node:
    def __init__(self) -> None:
        self.count = self.bit = self.byte = self.shift = 0
        self.branches: list[_Node] = []
        self.regions: list[_Filed] = []
        """Those of a leaf."""

    def add(self, filed: _Filed) -> None:
        self.count += 1
        if self.branches:
            self.branches[filed.branch(self.bit)].add(filed)
            return
        self.regions.append(filed)
        if self.count > _LEAF and (bit := _best_bit(self.regions)) >= 0:
            self.bit = bit
            self.byte = FLOW_BYTES - 1 - bit // 8
            self.shift = bit % 8
            self.branches = [_Node(), _Node(), _Node()]
            for each in self.regions:
                self.branches[each.branch(bit)].add(each)
            self.regions = []

    def remove(self, filed: _Filed) -> None:
        self.count -= 1
        if not self.branches:
            self.regions = [each for each in self.regions if each.item != filed.item]
            return
        self.branches[filed.branch(self.bit)].remove(filed)
        if self.count <= _LEAF // 2:  # so its branches are leaves by now
            self.regions = [each for branch in self.branches for each in branch.regions]
            self.branches = []


class RegionIndex(Generic[Item]):
    def __init__(self) -> None:
        self._root = _Node()

    def add(self, region: Region, item: Item) -> None:
        self._root.add(_Filed(region, item))

    def remove(self, region: Region, item: Item) -> None:
        self._root.remove(_Filed(region, item))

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
            for filed in node.regions:
                if number & filed.mask == filed.value:
                    found.append(filed.item)
        return found
