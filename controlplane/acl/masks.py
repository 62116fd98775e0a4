"""Mask generation: finds a wide megaflow around a packet, in which the ACL has a single verdict.

For example, take these rules on the destination port, with all other packets permitted:

    1  permit  80-87
    2  permit  88-95
    3  deny    0-127

A packet to port 82 matches rule 1. A mask that only tells rule 1 apart from the others covers ports
80-87. But rule 2 has the same verdict, so this module widens the mask to 80-95. One more bit would
add ports 64-79, which rule 3 denies, so the search stops at a 12-bit prefix.

A *box* is a prefix of each of the five fields. A rule *touches* a box if it matches some packet in
the box, and *covers* the box if it matches every packet in it.

The search starts from a box around the packet in which no rule begins or ends. It then shortens the
prefix of one field at a time, for as long as the newly included packets have the same verdict. The
result may span several rules that agree, and the gaps between them.

A box has a single verdict if a rule with that verdict covers it, and no earlier rule with the
opposite verdict touches it. If this test fails, although the first rule that touches the box has
the right verdict, the box is split in two and each part is checked. This can take exponential time,
so the number of splits is limited, and a box that is not proved within the limit is rejected. The
search uses one prefix tree for each field, which is built on demand. Building the trees has a work
budget too, because it is slow at first for a large rule set. Reaching either limit makes a mask
narrower, but never wrong.

A set of rules is an integer with one bit for each rule. The first rule has the highest bit, so
`bit_length()` identifies the earliest rule in a set.
"""

from collections.abc import Sequence
from typing import Final

from controlplane.acl.rules import ANY, Match, Range
from controlplane.flow import WIDTHS

SEARCH_SPLITS: Final = 64
"""The number of splits that the search for one mask may use."""
CHECK_SPLITS: Final = 2000
"""The number of splits that the check of one existing megaflow may use."""
ALL_CHECKS_SPLITS: Final = 200_000
"""The total splits for all checks against one rule set. Once they are used up, a check may use only
`SEARCH_SPLITS`.
"""
MAX_TREE_WORK: Final = 400_000
"""The initial and maximum work budget for growing the trees, in rules examined."""
TREE_WORK_PER_SEARCH: Final = 1000
"""Each search for a mask adds this much to the work budget for growing the trees."""
MAX_TREE_BITS: Final = 1 << 30
"""The limit on the number of nodes times the number of rules, which approximates the trees' memory.
Beyond this limit, the trees are discarded and grown again.
"""

_SRC, _DST, _PROTOCOL, _SRC_PORT, _DST_PORT = range(5)
_REQUEST_ORDER: Final = _SRC_PORT, _SRC, _DST, _DST_PORT, _PROTOCOL
_RESPONSE_ORDER: Final = _DST_PORT, _SRC, _DST, _SRC_PORT, _PROTOCOL
"""The orders in which fields are widened. The field that a later packet is least likely to share
comes first. That field is the client's port, which is assumed to be the higher of the two ports.
"""


class PrefixNode:
    """A prefix of one field, with bitmaps of the rules that cover it and that touch it."""

    def __init__(self, low: int, length: int, covered_by: int) -> None:
        self.low = low
        self.length = length
        self.covered_by = self.touched_by = covered_by
        self.partly: list[int] = []
        """The positions of the rules that touch the prefix without covering it. A leaf has none."""
        self.parts: tuple[PrefixNode, PrefixNode] | None = None
        """The two children, or None if the node has not been split yet."""


class WorkBudget:
    """Limits the work of growing the prefix trees, counted in ACL rules examined.

    Each field of the five-tuple has a `PrefixTree`, and all five trees share one budget.
    """

    def __init__(self, left: int) -> None:
        self.left = left


class PrefixTree:
    """A binary trie over one field of a rule set. Nodes are created when a search reaches them.

    A node normally splits into its two halves. But if the rules that partly touch the node all lie
    within one longer prefix, the node splits into that prefix and a *remainder*. The remainder
    stands for every other prefix within the node, because the rules treat them all alike.
    """

    def __init__(self, ranges: Sequence[Range], width: int, budget: WorkBudget) -> None:
        self.nodes = 0
        self._budget = budget
        self._ranges = ranges
        self._width = width
        self._root = self._node(0, 0, None, range(len(ranges)))

    def _bits(self, positions: list[int]) -> int:
        """Return a bitmap of the rules at these positions. Position 0 is the highest bit."""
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
        """Make the node for a prefix, given the rules that partly touch its parent."""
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
        """Return whether the node is already split, or the work budget allows splitting it."""
        return node.parts is not None or self._budget.left > 0

    def parts(self, node: PrefixNode) -> tuple[PrefixNode, PrefixNode]:
        """Return the two children of a node that is not a leaf, creating them if necessary."""
        if node.parts is None:
            self._budget.left -= len(node.partly) + len(self._ranges) // 512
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
        """Find the node whose touching and covering rules are those of the prefix `value/length`.

        Return the nodes from the root down to that node, and the number of leading bits of `value`
        that the search examined. If the work budget is spent, the search may stop at a wider node.
        Nodes do not point to their parents, so a discarded tree is freed without the garbage
        collector.
        """
        node = self._root
        examined = 0
        trail = [node]
        while node.partly and self.can_split(node):
            inner, remainder = self.parts(node)
            shared = self._width - (value ^ inner.low).bit_length()
            if shared >= inner.length and length >= inner.length:
                node = inner
                examined = inner.length
            elif shared < length:
                node = remainder
                examined = shared + 1
            else:
                break
            trail.append(node)
        return trail, examined


class MaskGenerator:
    """Generates and checks megaflow masks for one version of the ACL."""

    def __init__(self, matches: Sequence[Match], verdicts: Sequence[bool]) -> None:
        """Take the rules in order of precedence. A packet that matches no rule is permitted."""
        self._matches = [*matches, ANY]
        # The index is a rule bitmap's bit length. The item is the verdict of its first rule.
        self._verdicts = [False, True, *reversed(verdicts)]
        self._permits = int("".join(["1" if permit else "0" for permit in verdicts]) + "1", 2)
        self._denies = self._permits ^ (1 << len(self._matches)) - 1
        self._budget = WorkBudget(MAX_TREE_WORK)
        self._splits = 0
        self._spare_splits = ALL_CHECKS_SPLITS
        self._trees = self._new_trees()

    def _new_trees(self) -> list[PrefixTree]:
        columns = zip(*self._matches, strict=True)
        return [
            PrefixTree(c, width, self._budget) for c, width in zip(columns, WIDTHS, strict=True)
        ]

    def _find(
        self, header: Sequence[int], lengths: Sequence[int]
    ) -> list[tuple[list[PrefixNode], int]]:
        """Look up each field's prefix in its tree, after discarding trees that grew too large."""
        if sum([tree.nodes for tree in self._trees]) * len(self._matches) > MAX_TREE_BITS:
            self._trees = self._new_trees()
        return [tree.find(header[i], lengths[i]) for i, tree in enumerate(self._trees)]

    def verdict(self, header: Sequence[int], lengths: Sequence[int]) -> bool | None:
        """Return the common verdict of all packets in the megaflow `header`/`lengths`.

        Return None if their verdicts differ, or if the limit on splits prevents a proof.
        """
        # A check must not fail merely because the trees have not grown yet.
        self._budget.left = MAX_TREE_WORK * 100
        nodes = [trail[-1] for trail, _ in self._find(header, lengths)]
        self._splits = splits = max(min(CHECK_SPLITS, self._spare_splits), SEARCH_SPLITS)
        uniform = self._has_verdict(nodes, permit := self._verdicts[_touching(nodes).bit_length()])
        self._spare_splits -= splits - self._splits
        return permit if uniform else None

    def widest(self, header: Sequence[int], min_lengths: Sequence[int]) -> list[int]:
        """Return the prefix length of each field in a wide, safe mask for the packet `header`.

        No length is shorter than that field's entry in `min_lengths`.
        """
        self._budget.left = min(self._budget.left + TREE_WORK_PER_SEARCH, MAX_TREE_WORK)
        found = self._find(header, WIDTHS)
        nodes = [trail[-1] for trail, _ in found]
        lengths = [length for _, length in found]
        if any(node.partly for node in nodes):
            return list(WIDTHS)
        permit = self._verdicts[_touching(nodes).bit_length()]
        self._splits = SEARCH_SPLITS
        for field in _REQUEST_ORDER if header[_SRC_PORT] >= header[_DST_PORT] else _RESPONSE_ORDER:
            node = nodes[field]
            length = lengths[field]
            trail, _ = found[field]
            for parent in reversed(trail[:-1]):
                if length <= min_lengths[field]:
                    break
                one, other = self._trees[field].parts(parent)
                nodes[field] = other if node is one else one
                if not self._has_verdict(nodes, permit):
                    break
                node = parent
                length = parent.length
            nodes[field] = node
            lengths[field] = max(length, min_lengths[field])
        return lengths

    def _has_verdict(self, whole: list[PrefixNode], permit: bool) -> bool:
        """Return whether every packet in a box is proved to have the verdict `permit`."""
        boxes = [whole]
        opposing = self._denies if permit else self._permits
        while boxes:
            touching = _touching(box := boxes.pop())
            if self._verdicts[first := touching.bit_length()] is not permit:
                return False
            first_opposing = (touching & opposing).bit_length()
            if not first_opposing or first_opposing < _covering(box).bit_length():
                continue
            if not self._splits or self._budget.left <= 0:
                return False
            self._splits -= 1
            boxes += self._split(box, 1 << first - 1)
        return True

    def _split(self, box: list[PrefixNode], rule: int) -> list[list[PrefixNode]]:
        """Split a box in a field that `rule`, a bitmap of one rule, does not cover.

        The caller checks the last part first, so a part that the rule does not touch goes last.
        """
        field = [bool(node.covered_by & rule) for node in box].index(False)
        one, other = self._trees[field].parts(box[field])
        parts = (other, one) if other.touched_by & rule else (one, other)
        return [[*box[:field], part, *box[field + 1 :]] for part in parts]


def _touching(box: list[PrefixNode]) -> int:
    """Return a bitmap of the rules that match some packet in the box."""
    a, b, c, d, e = box
    return a.touched_by & b.touched_by & c.touched_by & d.touched_by & e.touched_by


def _covering(box: list[PrefixNode]) -> int:
    """Return a bitmap of the rules that match every packet in the box."""
    a, b, c, d, e = box
    return a.covered_by & b.covered_by & c.covered_by & d.covered_by & e.covered_by
