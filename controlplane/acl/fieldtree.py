"""One field of a rule set, as a tree of prefixes that grows where it is looked at.

Each node knows which rules touch its prefix and which cover it, as one bit for each rule. The first
rule has the highest bit, so of two disjoint sets the greater holds the earlier rule.

A node splits in halves. But where the rules that partly touch it all lie in one longer prefix, it
splits into that and *the rest*, which stands for every prefix beside it, since those are all alike.
"""

from collections.abc import Sequence

from controlplane.acl.rules import Range


class Node:
    def __init__(self, low: int, length: int, covered_by: int) -> None:
        self.low = low
        self.length = length
        self.covered_by = self.touched_by = covered_by
        self.partly: list[int] = []
        """The positions of the rules that touch it and do not cover it. A leaf has none."""
        self.parts: tuple[Node, Node] | None = None
        """A longer prefix, and the rest of this one."""


class Credit:
    """What growing may still cost, in rules looked at. Several trees share one."""

    def __init__(self, left: int) -> None:
        self.left = left


class FieldTree:
    def __init__(self, ranges: Sequence[Range], width: int, credit: Credit) -> None:
        self.nodes = 0
        self._credit = credit
        self._ranges = ranges
        self._width = width
        self._root = self._node(0, 0, None, range(len(ranges)))

    def _bits(self, positions: list[int]) -> int:
        last = len(self._ranges) - 1
        if len(positions) < 8:
            return sum([1 << last - position for position in positions])
        bits = bytearray(last // 8 + 1)
        for position in positions:
            bits[last - position >> 3] |= 1 << (last - position & 7)
        return int.from_bytes(bits, "little")

    def _node(self, low: int, length: int, parent: Node | None, rules: Sequence[int]) -> Node:
        high = low + (1 << self._width - length) - 1
        covering = []
        partly = []
        for position in rules:
            first, last = self._ranges[position]
            if first <= low and high <= last:
                covering.append(position)
            elif first <= high and low <= last:
                partly.append(position)
        covered_by = parent.covered_by if parent else 0
        node = Node(low, length, covered_by | self._bits(covering) if covering else covered_by)
        if partly:
            node.partly = partly
            node.touched_by = node.covered_by | self._bits(partly)
        self.nodes += 1
        return node

    def can_split(self, node: Node) -> bool:
        return node.parts is not None or self._credit.left > 0

    def parts(self, node: Node) -> tuple[Node, Node]:
        """Of a node that is no leaf."""
        if node.parts is None:
            self._credit.left -= len(node.partly) + len(self._ranges) // 512
            size = 1 << self._width - node.length
            spans = [self._ranges[position] for position in node.partly]
            low = max(min([first for first, _ in spans]), node.low)
            high = min(max([last for _, last in spans]), node.low + size - 1)
            free = (low ^ high).bit_length()
            if 1 << free < size:
                inner = self._node(low >> free << free, self._width - free, node, node.partly)
                node.parts = inner, Node(node.low, node.length + 1, node.covered_by)
            else:
                lower = self._node(node.low, node.length + 1, node, node.partly)
                upper = self._node(node.low + size // 2, node.length + 1, node, node.partly)
                node.parts = lower, upper
        return node.parts

    def find(self, value: int, length: int) -> tuple[list[Node], int]:
        """Find the node that the rules treat as they treat a prefix.

        Return the nodes from the root down to it, and the prefix bits that it took to find it.
        Without credit, the search may stop at a wider node. Nodes do not point to their parents,
        so that a discarded tree is freed without the garbage collector.
        """
        node = self._root
        told = 0
        trail = [node]
        while node.partly and self.can_split(node):
            inner, rest = self.parts(node)
            shared = self._width - (value ^ inner.low).bit_length()
            if shared >= inner.length and length >= inner.length:
                node = inner
                told = inner.length
            elif shared < length:
                node = rest
                told = shared + 1
            else:
                break
            trail.append(node)
        return trail, told
