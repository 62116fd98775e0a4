"""Declares a scenario's ACL options, and turns them into timed updates for the controller."""

import re
from collections.abc import Iterable
from pathlib import Path
from typing import Literal, Self, cast

from pydantic import Field, model_validator

from controlplane.acl.rules import ANY, MAX_INDEX, AclUpdate, Match
from controlplane.errors import InputError
from controlplane.flow import ICMP, TCP, UDP, Prefix, is_ipv4
from controlplane.messages import Op
from controlplane.settings import Options
from flowbed.inputs.classbench import port_range, prefix_range
from flowbed.inputs.network import embedded_ipv4
from flowbed.inputs.rules import Flattened, RuleFile
from flowbed.inputs.rules.flatten import UnknownMatch
from flowbed.traffic.prefixcode import PrefixCode

_PROTOCOLS = {"icmp": ICMP, "tcp": TCP, "udp": UDP, "icmpv6": 58}
Verdict = Literal["permit", "deny"]


def _ports(text: str) -> tuple[int, int]:
    if not (found := re.fullmatch(r"(\d{1,9})(?:\s*[-:]\s*(\d{1,9}))?", text.strip())):
        raise ValueError(f"{text!r} is not a port, or a range such as 1024-65535")
    return port_range(int(found[1]), int(found[2] or found[1]))


def _protocol(text: str) -> tuple[int, int]:
    number = _PROTOCOLS.get(text.lower(), int(text) if re.fullmatch(r"[0-9]{1,3}", text) else -1)
    if not 0 <= number <= 255:
        raise ValueError(f"{text!r} is not {', '.join(_PROTOCOLS)} or a number up to 255")
    return number, number


class AclRule(Options):
    """Each entry adds, changes or deletes one rule. A match field that is left out matches
    anything.
    """

    action: Verdict | Literal["delete"]
    """What happens to a matching packet. `delete` instead removes the rule with this `index`."""
    index: int | None = Field(None, ge=-MAX_INDEX, le=MAX_INDEX)
    """The rule's priority: the matching rule with the lowest index decides. The rules of `acl.file`
    are numbered from 1. The default is one more than the highest index so far.
    """
    at_s: float = Field(0, ge=0)
    """The time at which the entry takes effect. An entry may give an existing index a new action,
    but not a new match.
    """
    src: str | None = None
    """The source prefix, such as `10.0.0.0/8`."""
    dst: str | None = None
    """The destination prefix."""
    protocol: str | None = None
    """The IP protocol: `tcp`, `udp`, `icmp`, `icmpv6` or a number."""
    src_port: str | None = None
    """The source port, or a range such as `1024-65535`."""
    dst_port: str | None = None
    """The destination port, or a range."""

    def match(self) -> Match:
        """Return the range of each field. Raise ValueError if a field cannot be parsed."""
        given = self.src, self.dst, self.protocol, self.src_port, self.dst_port
        parsers = prefix_range, prefix_range, _protocol, _ports, _ports
        return tuple(
            anything if text is None else parse(text)
            for text, parse, anything in zip(given, parsers, ANY, strict=True)
        )

    @model_validator(mode="after")
    def _readable(self) -> Self:
        """Reject an entry with a field that cannot be parsed, or a `delete` without an index."""
        self.match()
        if self.action == "delete" and self.index is None:
            raise ValueError("delete needs the index of a rule")
        return self


class AclOptions(Options):
    """The access control list, which permits or denies each flow."""

    file: str | None = None
    """A [rule set](rule-sets.md), whose format is recognised by its content."""
    name: str | None = None
    """The chain or list of `file` to use. For iptables and nftables, the default is the forward
    hook.
    """
    unknown_match: Literal["refuse", "true", "false"] | bool = "refuse"
    """How to take a match that a five-tuple cannot decide, such as an interface or a rate limit:
    as a reason to refuse the file, as always true, or as always false.
    """
    file_action: Verdict | Literal["alternate"] = "deny"
    """The action of the lines that name none. `alternate` permits the first rule, denies the
    second, and so on.
    """
    rules: list[AclRule] = []
    """Rules to add to those of `file`. An entry can also change or delete a rule during the run."""
    default: Verdict = "permit"
    """The action for a packet that matches no rule, unless `file` has a default of its own."""

    def flatten(self, file: RuleFile, name: str | None) -> Flattened:
        """Return the ACL of one of a file's chains, under these options."""
        unknown_match = cast(UnknownMatch, str(self.unknown_match).lower())
        return file.flatten(name, unknown_match, self.file_action, self.default)


def acl_updates(options: AclOptions, warnings: list[str]) -> list[tuple[float, AclUpdate]]:
    """Return each update with its time: first the file's rules, and then `acl.rules`."""
    updates = []
    if options.name is not None and not options.file:
        raise InputError("acl.name picks a chain or list of acl.file, but no file is given")
    if options.file:
        found = options.flatten(RuleFile(Path(options.file)), options.name)
        warnings += found.warnings()
        if found.policy and options.default == "deny":
            warnings.append(
                f"acl.default=deny applies only to packets that {options.file} does not decide, "
                "and that file's own default action is permit"
            )
        if found.policy is not None and any(rule.index is None for rule in options.rules):
            warnings.append(
                f"acl.rules: a rule without an index comes after the default action of "
                f"{options.file}; give the rule a negative index to put it first"
            )
        for number, (match, permit) in enumerate(found.rules, 1):
            updates.append((0.0, AclUpdate(Op.ADD, number, match, permit)))
    last = len(updates)
    for rule in options.rules:
        number = last + 1 if rule.index is None else rule.index
        last = max(last, number)
        if number > MAX_INDEX:
            raise InputError(f"acl.rules: an index would pass the limit of {MAX_INDEX:,}")
        if rule.action == "delete":
            updates.append((rule.at_s, AclUpdate(Op.DELETE, number)))
        else:
            updates.append(
                (rule.at_s, AclUpdate(Op.ADD, number, rule.match(), rule.action == "permit"))
            )
    matches: dict[int, Match | None] = {}
    for at_s, update in sorted(updates, key=lambda timed: timed[0]):
        if update.op is Op.DELETE and not matches.pop(update.number, None):
            raise InputError(f"acl.rules: there is no rule {update.number} to delete at {at_s:g} s")
        if update.op is Op.ADD and matches.setdefault(update.number, update.match) != update.match:
            raise InputError(
                f"acl.rules: rule {update.number} already has another match; delete it first"
            )
    return updates


def ipv6_prefixes(updates: Iterable[AclUpdate]) -> frozenset[Prefix]:
    """Return the IPv6 source and destination prefixes that the rules name."""
    spans = {span for update in updates if update.match for span in update.match[:2]} - {ANY[0]}
    return frozenset(_prefix(*span) for span in spans if not all(map(is_ipv4, span)))


def _prefix(low: int, high: int) -> Prefix:
    return Prefix(low, 128 - (high - low).bit_length())


def for_replay(update: AclUpdate, block: Prefix, code: PrefixCode | None) -> AclUpdate:
    """Translate an ACL rule's addresses into the addresses that a replayed capture uses.

    A capture's addresses are rewritten to lie in `block`, the IPv6 prefix of a host. `code` gives
    the rewritten form of each IPv6 prefix of the ACL.
    """
    if update.match is None:
        return update
    addresses = []
    for low, high in update.match[:2]:
        if (low, high) == ANY[0]:
            addresses.append((low, high))
        elif is_ipv4(low) and is_ipv4(high):
            addresses.append((embedded_ipv4(block, low), embedded_ipv4(block, high)))
        elif code:
            coded = code.of_prefix[_prefix(low, high)]
            addresses.append((block.address | coded.address, block.address | coded.last))
        else:
            raise InputError(
                f"ACL rule {update.number}: IPv6 prefixes can be applied to a capture only "
                "if the key has whole addresses, or is wildcard"
            )
    return update._replace(match=(*addresses, *update.match[2:]))
