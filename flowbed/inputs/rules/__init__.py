"""Reads a rule set in any format that flowbed knows, and turns it into one list of ACL rules."""

import importlib
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, Literal

from controlplane.acl.rules import Classifier, Match
from controlplane.errors import InputError
from flowbed.inputs import classbench
from flowbed.inputs.rules.flatten import Flattener, UnknownMatch
from flowbed.inputs.rules.model import RuleSet
from flowbed.inputs.rules.others import refuse_other_format, unknown_format
from flowbed.inputs.textfile import read_text

_READERS = "iptables", "nftables", "openflow", "cisco", "table", "prefixes"
"""The modules that read a format, in the order in which they are asked to recognise a file.

They are imported on demand, so that a scenario without a rule set starts sooner.
"""
FileAction = Literal["permit", "deny", "alternate"]
_MAX_SHOWN = 20
_MAX_WARNINGS = 5


@dataclass
class Flattened:
    """A rule set as an ACL, with an account of how the file was read."""

    path: Path
    format: str
    rules: list[tuple[Match, bool]]
    """Each rule's match, and whether it permits. The first matching rule decides."""
    used: list[str]
    """The chains in which packets start."""
    policy: bool | None
    """Whether the file permits a packet that no rule decides, or None if the file does not say."""
    default: bool
    """The verdict for a packet that matches none of `rules`."""
    notes: list[tuple[int, str]]
    """Each line that was approximated or left out, with the reason. Line 0 is the whole file."""

    @cached_property
    def _classifier(self) -> Classifier:
        return Classifier([match for match, _ in self.rules])

    def permits(self, header: Sequence[int]) -> bool:
        first = self._classifier.first(header)
        return self.default if first is None else self.rules[first][1]

    def warnings(self) -> list[str]:
        """Return a warning for each kind of note, up to a limit."""
        lines = defaultdict(list)
        for line, note in self.notes:
            lines[note].append(line)
        found = []
        for note, (first, *others) in lines.items():
            place = f", line {first}" if first else ""
            more = f" and {len(others):,} more" if others else ""
            found.append(f"{self.path}{place}{more}: {note}")
        if len(found) > _MAX_WARNINGS:
            rest = len(found) - _MAX_WARNINGS + 1
            found[_MAX_WARNINGS - 1 :] = [
                f"{self.path}: `flowbed acl info` has {rest:,} more notes"
            ]
        return found


class RuleFile:
    """A rule set that has been parsed, and from which any chain can be flattened."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._text = read_text(path, lenient=True)
        self._set = rule_set = _parse(self._text, path)
        self.format = rule_set.format if rule_set else "ClassBench"
        chains = rule_set.chains if rule_set else {}
        self.chains = {name: len({r.line for r in chain.rules}) for name, chain in chains.items()}
        """The number of rules that each chain or list has in the file."""
        self.needs_name = bool(rule_set and not rule_set.start and len(chains) > 1)
        """Whether the file has several chains and no default among them."""

    def flatten(
        self,
        name: str | None = None,
        unknown_match: UnknownMatch = "refuse",
        file_action: FileAction = "deny",
        default: Literal["permit", "deny"] = "permit",
    ) -> Flattened:
        """Return the ACL of one chain or hook. The arguments are the scenario's `acl` options."""
        if self._set is None:
            return _classbench(self._text, self._path, name, file_action, default == "permit")
        start = _start(self._set, name, self._path)
        chains = [self._set.chains[each] for each in start]
        lines = sorted({r.line for chain in chains for r in chain.rules if r.action == "listed"})
        listed = {line: _permits(file_action, number) for number, line in enumerate(lines, 1)}
        flattener = Flattener(self._set, self._path, unknown_match, listed)
        rules = flattener.rules(start, default == "permit")
        policies = [chain.policy for chain in chains if chain.policy is not None]
        policy = all(policies) if policies else None
        unused = (chain for each, chain in self._set.chains.items() if each not in start)
        notes = sorted([*flattener.notes, *(c.if_unused for c in unused if c.if_unused)])
        return Flattened(self._path, self.format, rules, start, policy, default == "permit", notes)


def load(path: Path, *options: Any, **named: Any) -> Flattened:
    """Read and flatten a rule set, with the options of `RuleFile.flatten`."""
    return RuleFile(path).flatten(*options, **named)


def _parse(text: str, path: Path) -> RuleSet | None:
    """Return the chains of a file, or None for a ClassBench file, which needs no flattening."""
    if classbench.recognises(text):
        return None
    refuse_other_format(text, path)
    for name in _READERS:
        if (reader := importlib.import_module(f"{__name__}.{name}")).recognises(text):
            rule_set: RuleSet = reader.read(text, path)
            return rule_set
    raise unknown_format(text, path)


def _permits(file_action: FileAction, number: int) -> bool:
    """Return the verdict of the rule with this number, if its line has no action."""
    return file_action == "permit" or (file_action == "alternate" and number % 2 == 1)


def _classbench(
    text: str, path: Path, name: str | None, file_action: FileAction, default: bool
) -> Flattened:
    """Read a ClassBench file, whose lines already are ACL rules, and keep their numbers."""
    if name is not None:
        raise InputError(f"acl.name: {path} is a ClassBench rule set, which has no named lists")
    read, has_flags = classbench.read_rules(path, text)
    rules = [
        (match, _permits(file_action, number) if permit is None else permit)
        for number, (match, permit) in enumerate(read, 1)
    ]
    notes = [(0, "the flags column is not matched")] if has_flags else []
    return Flattened(path, "ClassBench", rules, [], None, default, notes)


def _start(rule_set: RuleSet, name: str | None, path: Path) -> list[str]:
    """Return the chains that `acl.name` chooses."""
    chains = list(rule_set.chains)
    if not chains:
        raise InputError(f"{path}: the file has no rules")
    if name is None:
        if rule_set.start or len(chains) == 1:
            return rule_set.start or chains
        raise InputError(f"{path}: choose a chain or list with acl.name: {_listed(chains)}")
    if name in rule_set.chains:
        return [name]
    if name in rule_set.groups:
        return rule_set.groups[name]
    found = [chain for chain in chains if chain.rpartition("/")[2] == name]
    if len(found) == 1:
        return found
    problem = "several chains" if found else "no chain or list"
    choices = _listed(found or [*rule_set.groups, *chains])
    raise InputError(f"acl.name: {path} has {problem} named {name[:60]!r}; choose from {choices}")


def _listed(names: list[str]) -> str:
    more = f" and {len(names) - _MAX_SHOWN:,} more" if len(names) > _MAX_SHOWN else ""
    return ", ".join(repr(name[:60]) for name in names[:_MAX_SHOWN]) + more
