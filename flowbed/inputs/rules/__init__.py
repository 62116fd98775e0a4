"""Reads a rule set in any format that flowbed knows, and turns it into one list of ACL rules."""

import importlib
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Literal

from controlplane.acl.rules import Classifier, Match
from controlplane.errors import InputError
from flowbed.inputs import classbench
from flowbed.inputs.rules.flatten import Flattener, UnknownMatch
from flowbed.inputs.rules.model import RuleSet
from flowbed.inputs.rules.others import refuse_other_format, unknown_format
from flowbed.inputs.textfile import read_text

READERS: list[str] = [
    # iptables

    # nftables

    # openflow

    # cisco, table, prefixes
]
"""The modules that read a format, in the order in which they are asked to recognise a file."""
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
    chains: dict[str, int]
    """The number of rules that each chain or list has in the file."""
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


def load(
    path: Path,
    name: str | None = None,
    unknown_match: UnknownMatch = "refuse",
    file_action: FileAction = "deny",
    default: Literal["permit", "deny"] = "permit",
) -> Flattened:
    """Read and flatten a rule set. The arguments are the scenario's `acl` options."""
    text = read_text(path, lenient=True)
    if classbench.recognises(text):
        return _classbench(path, name, file_action, default == "permit")
    refuse_other_format(text, path)
    readers = (importlib.import_module(f"{__name__}.{reader}") for reader in READERS)
    if not (reader := next((each for each in readers if each.recognises(text)), None)):
        raise unknown_format(text, path)
    rule_set: RuleSet = reader.read(text, path)
    start = _start(rule_set, name, path)
    chains = rule_set.chains
    listed = [rule for chain in chains.values() for rule in chain.rules if rule.action == "listed"]
    numbers = {line: n for n, line in enumerate(sorted({rule.line for rule in listed}), 1)}
    for rule in listed:
        rule.action = "permit" if _permits(file_action, numbers[rule.line]) else "deny"
    flattener = Flattener(rule_set, path, unknown_match)
    rules = flattener.rules(start, default == "permit")
    policies = [chains[each].policy for each in start if chains[each].policy is not None]
    return Flattened(
        path,
        rule_set.format,
        rules,
        {each: len({rule.line for rule in chain.rules}) for each, chain in chains.items()},
        start,
        all(policies) if policies else None,
        default == "permit",
        sorted(flattener.notes),
    )


def _permits(file_action: FileAction, number: int) -> bool:
    """Return the verdict of the rule with this number, if its line has no action."""
    return file_action == "permit" or (file_action == "alternate" and number % 2 == 1)


def _classbench(path: Path, name: str | None, file_action: FileAction, default: bool) -> Flattened:
    """Read a ClassBench file, whose lines already are ACL rules, and keep their numbers."""
    if name is not None:
        raise InputError(f"acl.name: {path} is a ClassBench rule set, which has no named lists")
    read, has_flags = classbench.read_rules(path)
    rules = [
        (match, _permits(file_action, number) if permit is None else permit)
        for number, (match, permit) in enumerate(read, 1)
    ]
    notes = [(0, "the flags column is not matched")] if has_flags else []
    return Flattened(path, "ClassBench", rules, {}, [], None, default, notes)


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
