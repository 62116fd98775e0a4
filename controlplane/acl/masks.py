"""Finds a wide box of prefixes around a packet, in all of which a rule set has one verdict.

It starts from the packet's own cell, where no rule begins or ends. One field at a time then goes up
its tree, for as long as the part that this adds has the same verdict throughout. That may take in
other rules that agree, and the gaps between them.

A box has one verdict if a rule with that verdict covers it, and no earlier one of the other touches
it. Where the first rule to touch it agrees but does not cover it, the box is split, and each part
is judged. That can take exponential time, so splits are rationed: with none left, the answer is no.
So is the growing of the trees, which is slow at first for a large set.
"""

from collections.abc import Sequence
from typing import Final

from controlplane.acl.rules import ANY, Match, Range
from controlplane.flow import WIDTHS

SEARCH_SPLITS: Final = 64
CHECK_SPLITS: Final = 2000
ALL_CHECKS_SPLITS: Final = 200_000
"""Once one rule set's checks have used these, each has only those of a search."""
MOST_CREDIT: Final = 400_000
SEARCH_CREDIT: Final = 1000
MAX_TREE_BITS: Final = 1 << 30
"""Nodes times rules, which is about their memory. Beyond it, the trees start afresh."""

_SRC, _DST, _PROTOCOL, _SRC_PORT, _DST_PORT = range(5)
_REQUEST: Final = _SRC_PORT, _SRC, _DST, _DST_PORT, _PROTOCOL
_RESPONSE: Final = _DST_PORT, _SRC, _DST, _SRC_PORT, _PROTOCOL
"""What a later packet is least likely to share is freed first. The higher port is the client's."""


class PrefixNode:
    def __init__(self, low: int, length: int, covered_by: int) -> None:
        self.low = low
        self.length = length
        self.covered_by = self.touched_by = covered_by
        self.partly: list[int] = []
        """The positions of the rules that touch it and do not cover it. A leaf has none."""
        self.parts: tuple[PrefixNode, PrefixNode] | None = None
        """A longer prefix, and the rest of this one."""


class WorkBudget:
    """What growing may still cost, in rules looked at. Several trees share one."""

    def __init__(self, left: int) -> None:
        self.left = left


class PrefixTree:
    def __init__(self, ranges: Sequence[Range], width: int, credit: WorkBudget) -> None:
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

    def _node(
        self, low: int, length: int, parent: PrefixNode | None, rules: Sequence[int]
    ) -> PrefixNode:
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
        node = PrefixNode(
            low, length, covered_by | self._bits(covering) if covering else covered_by
        )
        if partly:
            node.partly = partly
            node.touched_by = node.covered_by | self._bits(partly)
        self.nodes += 1
        return node

    def can_split(self, node: PrefixNode) -> bool:
        return node.parts is not None or self._credit.left > 0

    def parts(self, node: PrefixNode) -> tuple[PrefixNode, PrefixNode]:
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
                node.parts = inner, PrefixNode(node.low, node.length + 1, node.covered_by)
            else:
                lower = self._node(node.low, node.length + 1, node, node.partly)
                upper = self._node(node.low + size // 2, node.length + 1, node, node.partly)
                node.parts = lower, upper
        return node.parts

    def find(self, value: int, length: int) -> tuple[list[PrefixNode], int]:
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


class MaskGenerator:
    def __init__(self, matches: Sequence[Match], verdicts: Sequence[bool]) -> None:
        """The rules are in order. What matches none is permitted."""
        self._matches = [*matches, ANY]
        self._verdicts = [False, True, *reversed(verdicts)]  # by the bit length of a set of rules
        self._permits = int("".join(["1" if permit else "0" for permit in verdicts]) + "1", 2)
        self._denies = self._permits ^ (1 << len(self._matches)) - 1
        self._credit = WorkBudget(MOST_CREDIT)
        self._splits = 0
        self._spare_splits = ALL_CHECKS_SPLITS
        self._trees = self._plant()

    def _plant(self) -> list[PrefixTree]:
        columns = zip(*self._matches, strict=True)
        return [
            PrefixTree(c, width, self._credit) for c, width in zip(columns, WIDTHS, strict=True)
        ]

    def _find(
        self, header: Sequence[int], lengths: Sequence[int]
    ) -> list[tuple[list[PrefixNode], int]]:
        if sum([tree.nodes for tree in self._trees]) * len(self._matches) > MAX_TREE_BITS:
            self._trees = self._plant()
        return [tree.find(header[i], lengths[i]) for i, tree in enumerate(self._trees)]

    def verdict(self, header: Sequence[int], lengths: Sequence[int]) -> bool | None:
        """Of all the packets with those prefixes. None if they differ, or it is hard to tell."""
        self._credit.left = MOST_CREDIT * 100  # a young tree must not make a check fail
        nodes = [trail[-1] for trail, _ in self._find(header, lengths)]
        self._splits = splits = max(min(CHECK_SPLITS, self._spare_splits), SEARCH_SPLITS)
        alike = self._all(nodes, permit := self._verdicts[_touching(nodes).bit_length()])
        self._spare_splits -= splits - self._splits
        return permit if alike else None

    def widest(self, header: Sequence[int], least: Sequence[int]) -> list[int]:
        """The length of each field's prefix. None is shorter than its `least`."""
        self._credit.left = min(self._credit.left + SEARCH_CREDIT, MOST_CREDIT)
        found = self._find(header, WIDTHS)
        nodes = [trail[-1] for trail, _ in found]
        lengths = [length for _, length in found]
        if any(node.partly for node in nodes):
            return list(WIDTHS)
        permit = self._verdicts[_touching(nodes).bit_length()]
        self._splits = SEARCH_SPLITS
        for field in _REQUEST if header[_SRC_PORT] >= header[_DST_PORT] else _RESPONSE:
            node = nodes[field]
            length = lengths[field]
            trail, _ = found[field]
            for parent in reversed(trail[:-1]):
                if length <= least[field]:
                    break
                one, other = self._trees[field].parts(parent)
                nodes[field] = other if node is one else one
                if not self._all(nodes, permit):
                    break
                node = parent
                length = parent.length
            nodes[field] = node
            lengths[field] = max(length, least[field])
        return lengths

    def _all(self, whole: list[PrefixNode], permit: bool) -> bool:
        """Whether every packet in a box is known to have this verdict."""
        boxes = [whole]
        against = self._denies if permit else self._permits
        while boxes:
            touching = _touching(box := boxes.pop())
            if self._verdicts[first := touching.bit_length()] is not permit:
                return False
            dissent = (touching & against).bit_length()
            if not dissent or dissent < _covering(box).bit_length():
                continue
            if not self._splits or self._credit.left <= 0:
                return False
            self._splits -= 1
            boxes += self._split(box, 1 << first - 1)
        return True

    def _split(self, box: list[PrefixNode], rule: int) -> list[list[PrefixNode]]:
        """In a field that the rule does not cover. A part that it misses is to be judged first."""
        field = [bool(node.covered_by & rule) for node in box].index(False)
        one, other = self._trees[field].parts(box[field])
        parts = (other, one) if other.touched_by & rule else (one, other)
        return [[*box[:field], part, *box[field + 1 :]] for part in parts]


def _touching(box: list[PrefixNode]) -> int:
    a, b, c, d, e = box
    return a.touched_by & b.touched_by & c.touched_by & d.touched_by & e.touched_by


def _covering(box: list[PrefixNode]) -> int:
    a, b, c, d, e = box
    return a.covered_by & b.covered_by & c.covered_by & d.covered_by & e.covered_by
