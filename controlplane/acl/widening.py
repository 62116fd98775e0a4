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

from controlplane.acl.fieldtree import Credit, FieldTree, Node
from controlplane.acl.rules import ANY, Match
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


class Widener:
    def __init__(self, matches: Sequence[Match], verdicts: Sequence[bool]) -> None:
        """The rules are in order. What matches none is permitted."""
        self._matches = [*matches, ANY]
        self._verdicts = [False, True, *reversed(verdicts)]  # by the bit length of a set of rules
        self._permits = int("".join(["1" if permit else "0" for permit in verdicts]) + "1", 2)
        self._denies = self._permits ^ (1 << len(self._matches)) - 1
        self._credit = Credit(MOST_CREDIT)
        self._splits = 0
        self._spare_splits = ALL_CHECKS_SPLITS
        self._trees = self._plant()

    def _plant(self) -> list[FieldTree]:
        columns = zip(*self._matches, strict=True)
        return [FieldTree(c, width, self._credit) for c, width in zip(columns, WIDTHS, strict=True)]

    def _find(self, header: Sequence[int], lengths: Sequence[int]) -> list[tuple[list[Node], int]]:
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

    def _all(self, whole: list[Node], permit: bool) -> bool:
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

    def _split(self, box: list[Node], rule: int) -> list[list[Node]]:
        """In a field that the rule does not cover. A part that it misses is to be judged first."""
        field = [bool(node.covered_by & rule) for node in box].index(False)
        one, other = self._trees[field].parts(box[field])
        parts = (other, one) if other.touched_by & rule else (one, other)
        return [[*box[:field], part, *box[field + 1 :]] for part in parts]


def _touching(box: list[Node]) -> int:
    a, b, c, d, e = box
    return a.touched_by & b.touched_by & c.touched_by & d.touched_by & e.touched_by


def _covering(box: list[Node]) -> int:
    a, b, c, d, e = box
    return a.covered_by & b.covered_by & c.covered_by & d.covered_by & e.covered_by
