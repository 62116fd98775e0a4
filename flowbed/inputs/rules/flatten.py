"""Flattens chains of rules into one list, in which the first matching rule decides.

A *box* is a set of values for each field. Each chain is flattened once, into boxes with verdicts.
A packet that is in none of them returns to the calling chain. A jump is replaced by the target's
boxes, each narrowed to the jump's own box. A `return` is subtracted from the chain's later boxes.
Only at the end is each box multiplied out into ACL rules, which have one range for each field.

IPv4 and IPv6 are flattened separately. The IPv4 rules come first and end with a rule for all IPv4
packets, so that an IPv6 rule can match any address.
"""

import itertools
import math
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Literal

from controlplane.acl.rules import ANY, Match
from controlplane.acl.ternary import expand_range
from controlplane.errors import InputError
from flowbed.inputs.classbench import MAX_RULES
from flowbed.inputs.rules.model import (
    ALL,
    IPV4,
    ChainRule,
    RuleSet,
    Values,
    complement,
    intersection,
)

UnknownMatch = Literal["refuse", "true", "false"]
MAX_DEPTH = 256
MAX_STEPS = 2_000_000
"""The limit on comparisons of boxes, which keeps a refusal within a few seconds."""

_Box = tuple[Values, ...]
_Decided = dict[_Box, bool]
"""Boxes in order of precedence, each with whether it is permitted."""
_EVERY: dict[int, _Box] = {4: ((IPV4,), (IPV4,), *ALL[2:]), 6: ALL}


def _overlap(one: _Box, other: _Box) -> _Box | None:
    """Return the packets that are in both boxes, or None if there are none."""
    common = []
    for ours, theirs in zip(one, other, strict=True):
        if not (values := ours if ours is theirs else intersection(ours, theirs)):
            return None
        common.append(values)
    return tuple(common)


def _difference(box: _Box, hole: _Box) -> Iterator[_Box]:
    """Yield disjoint boxes that together hold the packets of `box` outside `hole`."""
    if (common := _overlap(box, hole)) is None:
        yield box
        return
    for field, inside in enumerate(common):
        if inside != box[field]:
            outside = intersection(box[field], complement(inside, field))
            yield *common[:field], outside, *box[field + 1 :]


class Flattener:
    """Flattens the chains of one file, and collects the notes about the lines that it reaches."""

    def __init__(
        self, rule_set: RuleSet, path: Path, unknown_match: UnknownMatch, listed: dict[int, bool]
    ) -> None:
        """`listed` says, by line, whether a rule that has no verdict in the file permits."""
        self._listed = listed
        self.notes = dict.fromkeys(rule_set.notes)
        """Each line that was approximated or left out, with the reason."""
        self._chains = rule_set.chains
        self._path = path
        self._unknown_match = unknown_match
        self._done: dict[tuple[str, int], _Decided] = {}
        self._steps = 0

    def rules(self, start: list[str], default: bool) -> list[tuple[Match, bool]]:
        """Return the ACL for packets that must pass every chain of `start`.

        `default` is the verdict for a packet that the file does not decide.
        """
        ipv4 = self._in_series(start, 4)
        ipv6 = self._in_series(start, 6)
        if [(_overlap(box, _EVERY[4]), permit) for box, permit in ipv6.items()] == [*ipv4.items()]:
            ipv4 = {}  # The IPv6 rules name no addresses, and so serve both versions.
        elif ipv6:
            ipv4.setdefault(_EVERY[4], default)
        decided = [(_as_ipv4(box), permit) for box, permit in ipv4.items()]
        decided += [(self._as_ipv6(box), permit) for box, permit in ipv6.items()]
        self._check_size(sum(math.prod(map(len, box)) for box, _ in decided))
        return [(match, permit) for box, permit in decided for match in itertools.product(*box)]

    def _check_size(self, rules: int) -> None:
        if rules > MAX_RULES:
            raise InputError(
                f"{self._path}: the rule set flattens to more than the limit of {MAX_RULES:,} rules"
            )

    def _spend(self, steps: int) -> None:
        self._steps += steps
        if self._steps > MAX_STEPS:
            raise InputError(
                f"{self._path}: flattening the jumps and returns takes more than the limit of "
                f"{MAX_STEPS:,} steps; choose a smaller chain with acl.name"
            )

    def _as_ipv6(self, box: _Box) -> _Box:
        """Cut the address ranges into prefixes, which is how a replay translates IPv6 rules."""
        prefixes = [
            tuple(
                (low, low | ANY[0][1] ^ mask)
                for span in spans
                for low, mask in expand_range(span, 128)
            )
            for spans in box[:2]
        ]
        self._spend(sum(map(len, prefixes)))
        return *prefixes, *box[2:]

    def _in_series(self, start: list[str], family: int) -> _Decided:
        """Flatten chains that a packet passes in turn. Any of them may deny the packet."""
        names = [name for name in start if self._chains[name].family in (None, family)]
        decided: _Decided = {}
        for name in names:
            own = dict(self._chain([name], family))
            if (policy := self._chains[name].policy) is not None:
                own.setdefault(_EVERY[family], policy)
            permitted: list[_Box] = []
            for box, permit in own.items():
                if permit and name != names[-1]:
                    permitted.append(box)
                else:
                    self._add(decided, [box], permitted, permit)
        return decided

    def _add(self, decided: _Decided, boxes: list[_Box], holes: list[_Box], permit: bool) -> None:
        """Give a verdict to the packets of `boxes` that are in none of `holes`."""
        for hole in holes:
            self._spend(sum(sum(map(len, box)) for box in boxes) // 5)
            if not (boxes := [part for box in boxes for part in _difference(box, hole)]):
                return
        for box in boxes:
            decided.setdefault(box, permit)
        self._check_size(len(decided))

    def _chain(self, trail: list[str], family: int) -> _Decided:
        """Flatten the last chain of `trail`, which lists the chains that lead to it."""
        if (done := self._done.get((trail[-1], family))) is not None:
            return done
        decided: _Decided = {}
        returned: list[_Box] = []
        every = _EVERY[family]
        for rule in self._chains[trail[-1]].rules:
            if (box := self._box(rule, family)) is None:
                continue
            for part, permit in self._verdicts(rule, box, trail, family):
                self._add(decided, [part], returned, permit)
            if rule.action in ("return", "goto"):
                returned.append(box)
            if every in decided or every in returned[-1:]:
                break
        self._done[trail[-1], family] = decided
        return decided

    def _box(self, rule: ChainRule, family: int) -> _Box | None:
        """Return the packets on which a rule acts, or None if there are none."""
        if rule.family not in (None, family):
            return None
        if rule.never:
            self.notes[rule.line, f"left out: {rule.never}"] = None
            return None
        if (box := _overlap(tuple(rule.fields), _EVERY[family])) is None:
            return None
        if rule.action == "none" and not rule.refusal:
            return None
        if rule.unknown:
            matches = ", ".join(repr(match[:60]) for match in rule.unknown)
            if self._unknown_match == "refuse" and not rule.refusal:
                raise self._error(
                    rule,
                    f"a five-tuple cannot decide {matches}; set acl.unknown_match to true if "
                    "such matches hold for your traffic, or to false if they do not",
                )
            note = f"acl.unknown_match takes {matches} as {self._unknown_match}"
            self.notes[rule.line, note] = None
            if self._unknown_match == "false":
                return None
        if rule.refusal:
            raise self._error(rule, rule.refusal)
        self.notes.update(dict.fromkeys((rule.line, note) for note in rule.notes))
        return box

    def _verdicts(
        self, rule: ChainRule, box: _Box, trail: list[str], family: int
    ) -> Iterable[tuple[_Box, bool]]:
        """Return the parts of a rule's box that get a verdict from the rule or from its target."""
        if rule.action not in ("jump", "goto"):
            permit = self._listed[rule.line] if rule.action == "listed" else rule.action == "permit"
            return [] if rule.action == "return" else [(box, permit)]
        if rule.target not in self._chains:
            raise self._error(rule, f"the file has no chain {rule.target[:60]!r}")
        if rule.target in trail:
            loop = " -> ".join([*trail[trail.index(rule.target) :], rule.target])
            raise self._error(rule, f"the jumps form a loop: {loop[:300]}")
        if len(trail) >= MAX_DEPTH:
            raise self._error(rule, f"the jumps are nested deeper than the limit of {MAX_DEPTH}")
        target = self._chain([*trail, rule.target], family)
        self._spend(len(target))
        parts = ((_overlap(box, other), permit) for other, permit in target.items())
        return ((part, permit) for part, permit in parts if part)

    def _error(self, rule: ChainRule, reason: str) -> InputError:
        return InputError(f"{self._path}, line {rule.line}: {reason}")


def _as_ipv4(box: _Box) -> _Box:
    """Leave out an address that only says "IPv4", so that a coarse key can enforce the rule."""
    src, dst, *rest = box
    if src == (IPV4,):
        return ALL[0], dst, *rest
    return src, ALL[1] if dst == (IPV4,) else dst, *rest
