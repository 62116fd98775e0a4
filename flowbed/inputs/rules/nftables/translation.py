"""Translates nftables rules into the shared model.

A verdict map or a concatenation gives one rule for each of its elements.
"""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import reduce
from itertools import islice
from operator import or_

from controlplane.acl.rules import ANY, Range
from flowbed.inputs.rules import model
from flowbed.inputs.rules.model import Chain, ChainRule
from flowbed.inputs.rules.nftables.declarations import DeclaredChain, DeclaredTable
from flowbed.inputs.rules.nftables.syntax import (
    Braces,
    braced,
    elements_of,
    quoted,
)

_MAX_NEGATED_ELEMENTS = 1_000
_MAX_ALTERNATIVES = 200_000
_STATES = {"invalid": 1, "established": 2, "related": 4, "new": 8, "untracked": 64}
_FLAGS = {"fin": 1, "syn": 2, "rst": 4, "psh": 8, "ack": 16, "urg": 32, "ecn": 64, "cwr": 128}
_OPERATORS = {"eq": "==", "ne": "!=", "lt": "<", "gt": ">", "le": "<=", "ge": ">=", "not": "!"}
_OPERATORS |= {"and": "&", "or": "|", "xor": "^"}
_VERDICT = r"accept|drop|continue|return|(?:jump|goto) \S+"
_SELECTOR = (
    r"(ct (original|reply)( ip6?)?|(tcp|ip) option \S+|sctp chunk \S+|ipsec (in|out)( ip6?)?"
    r"|fib \S+( \. \S+)*|rt ip6?|ip6?|tcp|udp|th|icmp|icmpv6|igmp|sctp|dccp|udplite|ah|esp|comp|gre"
    r"|ether|vlan|arp|meta|ct|rt|frag|hbh|dst|mh|exthdr|socket|osf) (?!(exists|missing) )[a-z]\S*"
    r"|(tcp|ip) option \S+|@\w+ , \d+ , \d+|numgen \w+ mod \d+( offset \d+)?"
    r"|[io]if(name|type|group)?|[io]brname|mark|sk[ug]id|pkttype|cpu|cgroup|day|hour|time"
    r"|nftrace|rtclassid"
)
_PASSIVE = (
    r"counter( name \S+| packets \d+ bytes \d+)?|comment \S+|last( used \S+)?"
    r"|flow (add|offload) \S+|log( (prefix|level|group|snaplen|queue-threshold) \S+"
    r"| flags (tcp \w+( , \w+)?|ip options|\w+))*"
)
_LIMIT = (
    r"(limit|quota) name \S+|ct count (over )?\d+"
    r"|limit rate (over )?\d+ ?([km]?bytes)? ?/ ?\w+( burst \d+ \w+)?"
    r"|quota (over |until )?\d+ \w+( used \d+ \w+)?"
)


def _number(text: str) -> int:
    """Read an integer as nft does: 0x starts hexadecimal, and 0 starts octal."""
    if not re.fullmatch(r"0[xX][0-9a-fA-F]+|0[0-7]*|[1-9][0-9]*", text):
        raise ValueError(f"{text!r} is neither a number nor a known name")
    return int(text, 8 if text[0] == "0" and text.isdigit() else 0)


def _named(names: dict[str, int]) -> Callable[[str], list[Range]]:
    """Return a reader of numbers and names, their ranges, and their unions such as `syn|ack`."""

    def value(text: str) -> int:
        parts = re.split("[|,]", text.strip("()"))
        return reduce(or_, (names[part] if part in names else _number(part) for part in parts))

    def ranges(text: str) -> list[Range]:
        low, dash, high = (text, "", "") if text in names else text.partition("-")
        if dash and value(low) > value(high):
            raise ValueError(f"the range {text} is reversed")
        return [(value(low), value(high if dash else low))]

    return ranges


@dataclass(frozen=True)
class _Key:
    """A header field or a piece of metadata that a five-tuple's first packet decides."""

    parse: Callable[[str], list[Range]]
    domain: Range  # Without a field, these are the values that a first packet can have.
    field: int | None = None
    bitmask: bool = False  # With no operator, a match on a bitmask asks for any of the given bits.


_IPV6 = ANY[model.SRC]
_MORE_PROTOCOLS = {"ip": 0, "ipip": 94, "etherip": 97, "encap": 98, "isis": 124, "mpls-in-ip": 137}
_PROTOCOL = _Key(_named(model.PROTOCOL_NAMES | _MORE_PROTOCOLS), (0, 255), model.PROTOCOL)
_NFPROTO = _Key(_named({"ipv4": 2, "ipv6": 10}), (0, 255))
_ETHERTYPE = _Key(_named({"ip": 0x800, "ip6": 0x86DD, "arp": 0x806, "vlan": 0x8100}), (0, 0xFFFF))
_VERSION_CODES = {_NFPROTO: {4: 2, 6: 10}, _ETHERTYPE: {4: 0x800, 6: 0x86DD}}
_KEYS = {
    "ip saddr": _Key(model.addresses, model.IPV4, model.SRC),
    "ip daddr": _Key(model.addresses, model.IPV4, model.DST),
    "ip6 saddr": _Key(model.addresses, _IPV6, model.SRC),
    "ip6 daddr": _Key(model.addresses, _IPV6, model.DST),
    "ip protocol": _PROTOCOL,
    "ip6 nexthdr": _PROTOCOL,
    "meta l4proto": _PROTOCOL,
    "meta nfproto": _NFPROTO,
    "meta protocol": _ETHERTYPE,
    "ct state": _Key(_named(_STATES), (8, 8), bitmask=True),
    "ct direction": _Key(_named({"original": 0, "reply": 1}), (0, 0)),
    "ip frag-off": _Key(_named({}), (0, 0)),
    "tcp flags": _Key(_named(_FLAGS), (2, 2), bitmask=True),
    **{
        f"{header} {name}": _Key(_named(model.PORT_NAMES), (0, 0xFFFF), index)
        for header in ("tcp", "udp", "th")
        for name, index in (("sport", model.SRC_PORT), ("dport", model.DST_PORT))
    },
}
# A match on a header implies that the packet has the header, even if the match is negated.
_HEADER_VERSIONS = {"ip": 4, "icmp": 4, "igmp": 4, "ip6": 6, "icmpv6": 6, "frag": 6, "hbh": 6}
_HEADER_PROTOCOLS = {"icmp": 1, "igmp": 2, "tcp": 6, "udp": 17, "dccp": 33, "gre": 47, "esp": 50}
_HEADER_PROTOCOLS |= {"ah": 51, "icmpv6": 58, "comp": 108, "sctp": 132, "udplite": 136}
_WITH_PORTS = [(6, 6), (17, 17)]

_Box = list[list[Range]]  # The values of each key of a concatenation.


def _values(key: _Key, text: str) -> list[Range]:
    ranges = key.parse(re.sub(r" ?([-|,/()]) ?", r"\1", text).strip('"'))
    low, high = key.domain
    if key.field is not None and not all(low <= first and last <= high for first, last in ranges):
        raise ValueError(f"{text!r} is outside the field's range")
    return ranges


def _hit(ranges: list[Range], value: int) -> bool:
    return any(low <= value <= high for low, high in ranges)


def _outside(boxes: list[_Box], keys: list[_Key]) -> Iterator[_Box]:
    """Yield disjoint boxes that cover the values that are in none of `boxes`."""
    if not boxes:
        yield [[key.domain] for key in keys]
    elif keys:
        low, high = keys[0].domain
        edges = {edge for box in boxes for first, last in box[0] for edge in (first, last + 1)}
        cuts = sorted(edge for edge in edges if low < edge <= high)
        for first, end in zip([low, *cuts], [*cuts, high + 1], strict=True):
            for rest in _outside([box[1:] for box in boxes if _hit(box[0], first)], keys[1:]):
                yield [[(first, end - 1)], *rest]


class _Cursor:
    """Reads a rule from left to right. Patterns see each string as "" and each block as {}."""

    def __init__(self, words: list[str]) -> None:
        self.words = words
        self.shapes = ['""' if word[0] == '"' else _OPERATORS.get(word, word) for word in words]
        self.at = 0

    def take(self, pattern: str) -> str:
        """Consume and return the next words if they match the pattern, or else return ""."""
        found = re.match(f"(?:{pattern})(?= )", " ".join(self.shapes[self.at : self.at + 32]) + " ")
        if not found:
            return ""
        self.at += found[0].count(" ") + 1
        return found[0]

    def operand(self, joiners: str = r"[|,.-]") -> str:
        """Consume a value, such as `22`, `new , related` or `( syn | ack )`."""
        start = self.at
        while True:
            if not self.take(rf"(\( )*(?!({_VERDICT}) )[^\s<>=!&]+( \))*"):
                raise ValueError("a value is missing")
            if not self.take(joiners):
                return " ".join("|" if w == "or" else w for w in self.words[start : self.at])

    def previous(self) -> str:
        """Return the last word that was consumed."""
        return self.words[self.at - 1]

    def quote(self, start: int = 0, end: int | None = None) -> str:
        """Return the words from `start` to the cursor, for a message."""
        return quoted(self.words[start : end or self.at])


class Translation:
    """Translates one table's chains. A rule is a list of alternatives, which each match narrows."""

    def __init__(
        self, table: DeclaredTable, prefix: str, version: int | None, chains: dict[str, Chain]
    ) -> None:
        self.table = table
        self.prefix = prefix
        self.version = version
        self.chains = chains

    def add_chain(self, name: str, chain: DeclaredChain) -> None:
        """Add a chain to the rule set. A rule that cannot be read becomes a refusal."""
        rules = []
        for statement in chain.rules:
            cursor = _Cursor(statement.words)
            try:
                rules += self._rule(cursor, statement.line)
            except ValueError as error:
                refusal = f"cannot model {cursor.quote(0, len(cursor.words))[:200]!r}: {error}"
                rules.append(ChainRule(statement.line, family=self.version, refusal=refusal))
        policy = chain.policy if chain.hook else None
        self.chains[self.prefix + name] = Chain(rules, policy, self.version)

    def _rule(self, cursor: _Cursor, line: int) -> list[ChainRule]:
        if "xt" in cursor.words:
            raise ValueError("nft cannot show iptables' extensions. Use `iptables-save` instead")
        rules = [ChainRule(line, family=self.version)]
        decided = False
        while cursor.at < len(cursor.words):
            start = cursor.at
            if cursor.take(_PASSIVE):
                continue
            if decided:
                raise ValueError(f"{cursor.words[start]!r} follows the verdict")
            if verdict := cursor.take(
                _VERDICT + r"|reject( with (tcp reset|icmp\w*( type)? \S+))?"
            ):
                decided = True
                if verdict.startswith("reject with"):  # The reply must suit the packet.
                    reply = verdict.split()[2]
                    rules = _depend(rules, {"icmp": "ip", "icmpv6": "ip6"}.get(reply, reply))
                if isinstance(braces := cursor.previous(), Braces):
                    name = f"{{{line}.{len(self.chains)}}}"
                    self.chains[self.prefix + name] = Chain([])
                    self.add_chain(name, DeclaredChain(line, braces.statements))
                    verdict = verdict.replace("{}", name)
                elif verdict.endswith('""'):
                    verdict = verdict.replace('""', cursor.previous())
                self._decide(rules, verdict)
            elif cursor.take(_LIMIT + r"|meter \S+( size \d+)? \{\}"):
                _unknown(rules, cursor.quote(start))
            elif cursor.take(r"(add|update|delete) @\S+ \{\}"):
                if re.search(r" (limit|quota|ct count) ", cursor.quote(start)):
                    _unknown(rules, cursor.quote(start))
            else:
                selectors = _selectors(cursor)
                for selector, _ in selectors:
                    rules = _depend(rules, selector.split()[0])
                decided = bool(cursor.take("vmap"))
                if decided:
                    rules = self._verdict_map(rules, cursor, start, selectors)
                elif cursor.take("set"):
                    _assignment(rules, cursor, start, selectors[0][0])
                else:
                    rules = self._match(rules, cursor, start, selectors)
        return rules

    def _decide(self, rules: list[ChainRule], verdict: str) -> None:
        word, _, target = verdict.partition(" ")
        target = target.strip('"')
        for rule in rules:
            if word in ("jump", "goto"):
                if target not in self.table.chains and self.prefix + target not in self.chains:
                    raise ValueError(f"the table has no chain {target!r}")
                rule.action = "jump" if word == "jump" else "goto"
                rule.target = self.prefix + target
            elif word == "return":
                rule.action = "return"
            elif word != "continue":
                rule.action = "permit" if word == "accept" else "deny"

    def _set(self, word: str) -> list[str] | None:
        """Return the elements of an anonymous or named set, or None if the word is neither."""
        if isinstance(word, Braces):
            return elements_of(word)
        if word[0] == "@" and word[1:] not in self.table.sets:
            raise ValueError(f"the table has no set {word}")
        return self.table.sets[word[1:]] if word[0] == "@" else None

    def _keys(self, selectors: list[tuple[str, str]], operand: str) -> list[_Key]:
        """Return the selectors' keys, or none if a first packet does not decide the match."""
        known = all(name in _KEYS and mask[:1] in "&" for name, mask in selectors)
        # A first packet's fragment offset is 0, but the flags in the same field are unknown.
        known &= all(mask in ("&0x1fff", "&8191") for name, mask in selectors if "frag-off" in name)
        dynamic = operand[0] == "@" and operand[1:] in self.table.dynamic
        return [_KEYS[name] for name, _ in selectors] if known and not dynamic else []

    def _match(
        self, rules: list[ChainRule], cursor: _Cursor, start: int, selectors: list[tuple[str, str]]
    ) -> list[ChainRule]:
        operator = cursor.take("[=!<>]=|[<>!]")
        operand = cursor.operand()
        elements = self._set(cursor.previous())
        if elements is not None and operand != cursor.previous():
            raise ValueError("a set cannot be combined with other values")
        if cursor.take("/"):
            value = cursor.operand()
            if selectors[0][0] in ("tcp flags", "ct state"):
                selectors = [(selectors[0][0], "&" + value)]
            else:
                operand += "/" + value
        text = cursor.quote(start)
        keys = self._keys(selectors, operand)
        if not keys:
            return _unknown(rules, text)
        masks = [mask[1:] for _, mask in selectors]
        negate = operator == "!="
        if elements is None and keys[0].bitmask and not masks[0] and operator in ("", "!"):
            masks = [operand]
            operand = "0"
            negate = not operator
        elif operator == "!" or ("," in operand and not keys[0].bitmask):
            raise ValueError("only flags take '!' or a list without braces")
        if operator[:1] in ("<", ">"):
            if elements is not None or len(keys) > 1:
                raise ValueError(f"{operator} compares one field with one value")
            boxes = [[_at_least_or_most(keys[0], masks[0], operand, operator in (">=", "<"))]]
            # x < v is read as "not x >= v", and x > v as "not x <= v".
            negate = "=" not in operator
        else:
            boxes = [
                _box(keys, masks, item) for item in ([operand] if elements is None else elements)
            ]
        return _narrow(rules, selectors, boxes, negate, text)

    def _verdict_map(
        self, rules: list[ChainRule], cursor: _Cursor, start: int, selectors: list[tuple[str, str]]
    ) -> list[ChainRule]:
        lookup = cursor.quote(start, cursor.at - 1)
        operand = cursor.operand()
        elements = self._set(cursor.previous())
        if elements is None:
            raise ValueError("vmap needs a map")
        by_verdict: dict[str, list[str]] = {}
        catch_all = ""
        for element in elements:
            found = re.fullmatch(rf"(.+?) ?: ?({_VERDICT})", element)
            if not found:
                raise ValueError(f"{element!r} has no verdict")
            if found[1] == "*":
                catch_all = found[2]
            else:
                by_verdict.setdefault(found[2], []).append(found[1])
        cases = [(verdict, items, False) for verdict, items in by_verdict.items()]
        if catch_all:
            cases.append((catch_all, [item for _, items, _ in cases for item in items], True))
        keys = self._keys(selectors, operand)
        masks = [mask[1:] for _, mask in selectors]
        result = []
        for verdict, items, negate in cases:
            text = f"{lookup} {'!= ' * negate}{braced(items)}"
            if keys:
                boxes = [_box(keys, masks, item) for item in items]
                narrowed = _narrow(rules, selectors, boxes, negate, text)
            else:
                narrowed = _unknown([rule.copy() for rule in rules], text)
            self._decide(narrowed, verdict)
            result += narrowed
        return result


def _selectors(cursor: _Cursor) -> list[tuple[str, str]]:
    """Consume the left side of a match. Return each selector with its arithmetic, such as "&3"."""
    selectors: list[tuple[str, str]] = []
    while not selectors or cursor.take(r"\."):
        if name := cursor.take("[sd]nat|masquerade|redirect|tproxy|queue|dup|fwd|notrack|synproxy"):
            raise ValueError(f"{name} does more than permit or deny the packet")
        name = cursor.take(_SELECTOR)
        if not name:
            raise ValueError(f"{' '.join(cursor.words[cursor.at :][:1])!r} is not understood")
        arithmetic = []
        while operator := cursor.take(r"[&|^]|<<|>>"):
            arithmetic.append(operator + (cursor.take(r"\( [^()]* \)") or cursor.operand("(?!)")))
        selectors.append((name, "".join(arithmetic) if len(arithmetic) < 2 else "several"))
    return selectors


def _assignment(rules: list[ChainRule], cursor: _Cursor, start: int, selector: str) -> None:
    """Consume the value of a statement such as `meta mark set 1`, which changes no verdict."""
    if selector in _KEYS:
        raise ValueError(f"it rewrites {selector}")
    while cursor.take(_SELECTOR) or cursor.operand():
        if not cursor.take(r"[&|^.]|<<|>>"):
            break
    if cursor.take(r"map \S+"):  # A failed lookup ends the rule.
        _unknown(rules, cursor.quote(start))


def _unknown(rules: list[ChainRule], text: str) -> list[ChainRule]:
    for rule in rules:
        rule.unknown.append(text)
    return rules


def _depend(rules: list[ChainRule], header: str) -> list[ChainRule]:
    """Limit the rules to packets that have the header."""
    if version := _HEADER_VERSIONS.get(header):
        rules = [rule for rule in rules if rule.family in (None, version)]
    for rule in rules:
        rule.family = version or rule.family
        if number := _HEADER_PROTOCOLS.get(header):
            rule.require(model.PROTOCOL, [(number, number)])
    return rules


def _point(key: _Key, text: str) -> int:
    (low, high), *others = _values(key, text)
    if others or low != high:
        raise ValueError(f"{text!r} is not a single value")
    return low


def _at_least_or_most(key: _Key, mask: str, bound: str, at_least: bool) -> list[Range]:
    """Return the values that are at least, or else at most, the bound."""
    value = _point(key, bound)
    low, high = key.domain
    ranges = [(value, max(high, value)) if at_least else (0, value)]
    if not mask:
        return ranges
    if low != high:
        raise ValueError("a masked address, port or protocol can only be compared with == or !=")
    return [key.domain] if _hit(ranges, low & _point(key, mask)) else []


def _box(keys: list[_Key], masks: list[str], element: str) -> _Box:
    """Return the values of each key that match one element of a set."""
    if element == "*":
        return [[key.domain] for key in keys]
    parts = element.split(" . ")
    if len(parts) != len(keys):
        raise ValueError(f"{element!r} does not have one value for each field")
    box = []
    for key, mask_text, part in zip(keys, masks, parts, strict=True):
        if not mask_text:
            box.append(_values(key, part))
            continue
        value = _point(key, part)
        mask = _point(key, mask_text)
        low, high = key.domain
        if low == high:
            box.append([key.domain] if low & mask == value else [])
        elif value & ~mask:
            box.append([])
        else:
            ranges = model.masked(value - low, mask - low, (high - low).bit_length())
            box.append([(first + low, last + low) for first, last in ranges])
    return box


def _narrow(
    rules: list[ChainRule],
    selectors: list[tuple[str, str]],
    boxes: list[_Box],
    negate: bool,
    text: str,
) -> list[ChainRule]:
    """Return copies of the rules that match only inside the boxes, or only outside them."""
    keys = [_KEYS[name] for name, _ in selectors]
    if len(keys) == 1:
        boxes = [[[values for box in boxes for values in box[0]]]]
    elif negate:
        if len(boxes) > _MAX_NEGATED_ELEMENTS:
            raise ValueError(f"a negated concatenation has over {_MAX_NEGATED_ELEMENTS:,} elements")
        boxes = list(islice(_outside(boxes, keys), _MAX_ALTERNATIVES + 1))
        negate = False
    if len(rules) * len(boxes) > _MAX_ALTERNATIVES:
        raise ValueError(f"it expands to more than {_MAX_ALTERNATIVES:,} rules")
    result = []
    for rule in rules:
        if any(name.startswith("th ") for name, _ in selectors):
            # `th` reads the same bytes of any protocol, but only TCP and UDP flows have ports.
            other = rule.copy()
            other.require(model.PROTOCOL, _WITH_PORTS, negate=True)
            others = [box for box in boxes if _allows_portless(keys, box)]
            result += _unknown([other], text) if others else []
            rule = rule.copy()
            rule.require(model.PROTOCOL, _WITH_PORTS)
        for box in boxes:
            narrowed = rule.copy()
            for key, ranges in zip(keys, box, strict=True):
                if key.field is not None:
                    narrowed.require(key.field, ranges, negate)
                elif codes := _VERSION_CODES.get(key):
                    possible = [narrowed.family] if narrowed.family else [4, 6]
                    versions = [v for v in possible if _hit(ranges, codes[v]) != negate]
                    if not versions:
                        break
                    narrowed.family = versions[0] if len(versions) == 1 else None
                elif _hit(ranges, key.domain[0]) == negate:
                    narrowed.never = f"'{text}' does not match a connection's first packet"
            else:
                result.append(narrowed)
    return result


def _allows_portless(keys: list[_Key], box: _Box) -> bool:
    protocols = (ranges for key, ranges in zip(keys, box, strict=True) if key is _PROTOCOL)
    return all(any(values not in _WITH_PORTS for values in ranges) for ranges in protocols)
