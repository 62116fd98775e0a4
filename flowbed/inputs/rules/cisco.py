"""Cisco IOS access lists, from a configuration or from `show access-lists`."""

import re
from collections import deque
from dataclasses import dataclass, field
from ipaddress import IPv4Address
from pathlib import Path

from controlplane.acl.rules import ANY, Range
from controlplane.errors import InputError
from controlplane.flow import address_of
from flowbed.inputs.rules.model import (
    DST,
    DST_PORT,
    PROTOCOL,
    SRC,
    SRC_PORT,
    Chain,
    ChainRule,
    RuleSet,
    addresses,
    masked,
    ports,
    protocol,
)

_PROTOCOLS = {"ahp": 51, "eigrp": 88, "igrp": 9, "ipinip": 4, "nos": 94, "ospf": 89, "pcp": 108}
_PORTS = {
    name: int(number)
    for name, number in re.findall(
        r"(\S+)=(\d+)",
        """bgp=179 biff=512 bootpc=68 bootps=67 chargen=19 cmd=514 daytime=13 discard=9 dnsix=195
        domain=53 drip=3949 echo=7 exec=512 finger=79 ftp=21 ftp-data=20 gopher=70 hostname=101
        ident=113 irc=194 isakmp=500 klogin=543 kshell=544 login=513 lpd=515 mobile-ip=434
        msrpc=135 nameserver=42 netbios-dgm=138 netbios-ns=137 netbios-ss=139 nntp=119
        non500-isakmp=4500 ntp=123 onep-plain=15001 onep-tls=15002 pim-auto-rp=496 pop2=109
        pop3=110 rip=520 ripv6=521 smtp=25 snmp=161 snmptrap=162 sunrpc=111 syslog=514 tacacs=49
        talk=517 telnet=23 tftp=69 time=37 uucp=540 who=513 whois=43 www=80 xdmcp=177""",
    )
}
_OPERATORS = ("eq", "neq", "lt", "gt", "range")
_TCP_FLAGS = ("syn", "ack", "fin", "rst", "psh", "urg")
_KEYWORDS = (
    "log",
    "log-input",
    "established",
    "fragments",
    "reflect",
    "match-any",
    "match-all",
    *_TCP_FLAGS,
)
# Keywords that start a match on something outside the five-tuple.
_UNKNOWN = re.compile(
    r"dscp|precedence|tos|ttl|option|time-range|flow-label|routing(-type)?|mobility(-type)?"
    r"|dest-option(-type)?|auth|hbh|undetermined-transport|packet-length"
)

_PROMPT = re.compile(r"^[\w.:/-]+(\([\w-]+\))?#")
_COUNTERS = re.compile(r"\(\d+ match(es)?\)|\[match[ =].*?\]|\((in)?active\)|, wildcard bits")
_NUMBERED = re.compile(r"access-list (\d+) (.+)", re.I)
_NAMED = re.compile(
    r"(?P<ip>ip|ipv4|ipv6) access-list (?:(?P<kind>standard|extended) )?"
    r"(?!(?:log-update|logging|persistent|role-based|match-local-traffic)\b)(?P<name>\S+)",
    re.I,
)
_SHOWN = re.compile(
    r"(?:(?P<kind>standard|extended) )?(?P<ip>ip|ipv6) access list (?P<name>\S+)(?: \(.*\))?", re.I
)
_GROUP = re.compile(r"object-group (?:v6-)?(network|service) (\S+)", re.I)
_ENTRY = re.compile(r"(?:(?:sequence )?(\d+) )?((?:permit|deny|evaluate|dynamic)\b.*)")
_INERT = re.compile(r"((sequence )?\d+ )?remark\b|description\b|(statistics|counters) per-entry")
# A line that holds an entry, although its start is abbreviated, mistyped or damaged.
_STRAY = re.compile(
    r"(?!route-map|description|remark|alias|action|privilege|seq |ip |ipv6 )"
    r"(\S+ \d+ (per|perm|permit|den|deny) |.*\b(permit|deny) (ip|ipv6|tcp|udp|icmp|any|host|\d+\.))"
)
_FOREIGN = re.compile(r"(extended )?(mac|arp|reflexive ip|ethernet-services) access|.*role-based ")
_ASA = re.compile(
    r"^[ \t]*((ASA|PIX|FWSM) Version |nameif |access-group \S+ (global|(in|out) interface)"
    r"|access-list \S+ +(line \d+ +)?(extended|standard|advanced) "
    r"|access-list [a-z_]\S* +(permit|deny) )",
    re.I | re.M,
)
_SIGNATURE = re.compile(
    r"^(\S+#)?[ \t]*(access-list[ \t]+\S+[ \t]+\w|ip(v[46])?[ \t]+access-list[ \t]"
    r"|((standard|extended) )?ip(v6)? access list )",
    re.I | re.M,
)

Words = deque[str]
Groups = dict[tuple[str, str], list[str]]
"""The members of each object group, by the group's kind and name."""


@dataclass
class _List:
    """An access list, whose entries are not yet parsed."""

    standard: bool
    entries: dict[int, tuple[int, str]] = field(default_factory=dict)
    """The line number and the text of each entry, by sequence number."""
    last_sequence: int = 0

    def edit(self, number: int, line: str) -> None:
        """Add an entry, or remove one with `no`. Unreadable text is kept, to be refused later."""
        line = " ".join(_COUNTERS.sub("", line).split())
        if _INERT.match(line.lower()):
            return
        if line.lower().startswith("no "):
            for sequence, (_, text) in self.entries.items():
                if line[3:] in (str(sequence), f"sequence {sequence}", text):
                    del self.entries[sequence]
                    self.last_sequence = max(self.entries, default=0)
                    return
        sequence = self.last_sequence + 10
        if shown := re.fullmatch(r"(.*) sequence (\d+)", line):
            line = f"{shown[2]} {shown[1]}"
        if (entry := _ENTRY.fullmatch(line.lower())) and entry[1]:
            sequence = int(entry[1])
            line = line[entry.start(2) :]
        if sequence in self.entries:
            raise ValueError(
                f"line {self.entries[sequence][0]} already has sequence number {sequence}"
            )
        self.entries[sequence] = (number, line)
        self.last_sequence = max(self.last_sequence, sequence)


def recognises(text: str) -> bool:
    return _SIGNATURE.search(text) is not None


def read(text: str, path: Path) -> RuleSet:
    if asa := _ASA.search(text):
        number = text.count("\n", 0, asa.end()) + 1
        raise InputError(
            f"{path}, line {number}: this is a Cisco ASA or PIX configuration, whose masks are "
            "subnet masks. Only IOS access lists, with wildcard masks, are read. Convert the list "
            "to a CSV with the columns src, dst, protocol, src_port, dst_port and action"
        )
    lists, groups, notes = _scan(text, path)
    if not lists:
        raise InputError(f"{path}: the configuration has no IP access list")
    chains = {}
    for (family, name), found in lists.items():
        rules = [
            rule
            for _, (number, entry) in sorted(found.entries.items())
            for rule in _rules(number, entry, found.standard, family, groups)
        ]
        if rules and family == 6:
            rules[-1].notes.append("IOS's implicit permits for neighbour discovery are left out")
        both = (4, name) in lists and (6, name) in lists
        # A list ends in an implicit deny, but a list with no entries permits everything.
        chains[f"ipv{family}/{name}" if both else name] = Chain(rules, not rules, family)
    return RuleSet("Cisco IOS", chains, start=[], notes=notes)


def _scan(
    text: str, path: Path
) -> tuple[dict[tuple[int, str], _List], Groups, list[tuple[int, str]]]:
    """Collect the lists (by IP version and name), the object groups and the lines left out."""
    lists: dict[tuple[int, str], _List] = {}
    groups: Groups = {}
    notes = []
    block: _List | list[str] | None = None  # the named list or object group that is open
    block_indent = 0
    foreign = False  # inside a list of another kind, such as a MAC access list
    # Banners hold free text, which may look like entries.
    text = re.sub(
        r"(?ms)^banner [\w-]+ +(\^C|\S).*?\1", lambda banner: "\n" * banner[0].count("\n"), text
    )
    for number, raw in enumerate(text.split("\n"), 1):
        raw = _PROMPT.sub("", raw)
        line = " ".join(re.sub(r"(^|\s)[!#].*", "", raw).split())
        if not line:
            continue
        lower = line.lower()
        indent = len(raw) - len(raw.lstrip())
        command = line[3:] if lower.startswith("no ") else line
        removal = command != line
        try:
            if removal and (gone := re.match(r"access-list (\d+)", command)):
                lists.pop((4, gone[1]), None)  # IOS removes the whole list, whatever follows
                block = None
            elif numbered := _NUMBERED.fullmatch(line):
                block = None
                value = int(numbered[1])
                if value < 200 or 1300 <= value < 2700:
                    standard = value < 100 or 1300 <= value < 2000
                    lists.setdefault((4, numbered[1]), _List(standard)).edit(number, numbered[2])
                else:
                    notes.append((number, f"list {value} is not an IP access list"))
            elif named := _NAMED.fullmatch(command) or _SHOWN.fullmatch(line):
                key = (6 if named["ip"].lower() == "ipv6" else 4, named["name"])
                block = lists.setdefault(key, _List((named["kind"] or "").lower() == "standard"))
                block_indent = indent
                if removal:
                    del lists[key]
                    block = None
            elif re.match(r"ip(v6)? access-list (resequence|\S+ (permit|deny)) ", lower):
                raise ValueError("this command is not read. Use the output of `show access-lists`")
            elif group := _GROUP.fullmatch(line):
                block = groups.setdefault((group[1].lower(), group[2]), [])
                block_indent = indent
            elif lower in ("exit", "end"):
                block = None
            elif isinstance(block, _List) and (
                indent > block_indent
                or _INERT.match(lower)
                or re.match(r"(no )?(\d+\b|sequence |permit |deny |evaluate |dynamic )", lower)
            ):
                block.edit(number, line)
            elif isinstance(block, list) and (
                indent > block_indent
                or re.match(r"\d|(host|range|any|group-object|description|tcp|udp|icmp)\b", lower)
            ):
                if not _INERT.match(lower):
                    block.append(line)
            elif foreign and (_ENTRY.fullmatch(lower) or _INERT.match(lower)):
                continue
            elif _STRAY.match(lower):
                raise ValueError(f"{line!r} looks like an entry, but belongs to no access list")
            else:
                block = None
                foreign = bool(_FOREIGN.match(lower))
                continue
            foreign = False
        except ValueError as error:
            raise InputError(f"{path}, line {number}: {error}") from None
    return lists, groups, notes


def _rules(number: int, entry: str, standard: bool, family: int, groups: Groups) -> list[ChainRule]:
    """Parse one entry. A service object group gives a rule for each of its members."""
    words = Words(entry.split())
    rule = ChainRule(number, family=family)
    try:
        action = words.popleft().lower()
        if action == "evaluate":
            rule.never = "a reflexive list does not match a connection's first packet"
            return [rule]
        if action not in ("permit", "deny"):
            raise ValueError("an entry must start with permit or deny")
        rule.action = "permit" if action == "permit" else "deny"
        if standard:
            if words[0][0].isdigit() and "/" not in words[0] and not _mask_follows(words):
                words.appendleft("host")
            rule.require(SRC, _address(words, family, groups))
            _options(rule, words, None)
            return [rule]
        services = []
        carried = None
        if _take(words, "object-group"):
            services = _members(groups, "service", words.popleft())
        else:
            carried = _protocol(rule, words.popleft())
        for address_field, port_field in ((SRC, SRC_PORT), (DST, DST_PORT)):
            rule.require(address_field, _address(words, family, groups))
            _port_match(rule, port_field, words, carried)
        _options(rule, words, carried)
        return [each for member in services for each in _service(rule, member)] or [rule]
    except (IndexError, ValueError) as error:
        reason = "the entry is incomplete" if isinstance(error, IndexError) else error
        return [ChainRule(number, refusal=f"cannot read {entry!r}: {reason}")]


def _take(words: Words, *keywords: str) -> str:
    """Remove and return the next word if it is one of the keywords. Otherwise return ''."""
    return words.popleft().lower() if words and words[0].lower() in keywords else ""


def _mask_follows(words: Words) -> bool:
    return len(words) > 1 and words[1][0].isdigit()


def _protocol(rule: ChainRule, word: str) -> int | None:
    name = word.lower()
    if name in ("ip", "ipv4", "ipv6"):
        return None
    number = 58 if (name, rule.family) == ("icmp", 6) else _PROTOCOLS.get(name) or protocol(name)
    rule.require(PROTOCOL, [(number, number)])
    return number


def _address(words: Words, family: int, groups: Groups) -> list[Range]:
    if _take(words, "any"):
        return [ANY[SRC]]
    if _take(words, "object-group", "addrgroup"):
        members = _members(groups, "network", words.popleft())
        return [each for member in members for each in _network(member)]
    if _take(words, "host") or "/" in words[0]:
        if (":" in words[0]) != (family == 6):
            raise ValueError(f"{words[0]} is not an IPv{family} address")
        return addresses(words.popleft())
    base = words.popleft()
    value = int(IPv4Address(base))
    mask = IPv4Address(words.popleft())
    compared = int(mask) ^ 0xFFFFFFFF
    # IOS would accept a subnet mask here, but it stores an address with the ignored bits cleared.
    if compared < 1 << 24 and compared & (compared + 1) == 0 and value & ~compared:
        raise ValueError(
            f"{mask} is a subnet mask, as on an ASA. IOS needs the wildcard mask "
            f"{IPv4Address(compared)}"
        )
    offset = address_of("0.0.0.0")
    return [(offset + low, offset + high) for low, high in masked(value, compared, 32)]


def _members(groups: Groups, kind: str, name: str) -> list[str]:
    """Return the members of an object group and of the groups nested in it."""
    members = []
    names = [name]
    for each in names:
        if not groups.get((kind, each)):
            raise ValueError(f"the file lists no members of the {kind} object group {each}")
        for member in groups[kind, each]:
            keyword, _, nested = member.partition(" ")
            if keyword != "group-object":
                members.append(member)
            elif nested not in names:
                names.append(nested)
    if not members:
        raise ValueError(f"the object group {name} holds only other groups, in a loop")
    return members


def _network(member: str) -> list[Range]:
    """Parse a member of a network object group. Unlike an entry, it has a subnet mask."""
    match member.split():
        case ["any"]:
            return [ANY[SRC]]
        case ["host", address] | [address]:
            return addresses(address)
        case ["range", low, high]:
            return addresses(f"{low}-{high}")
        case [address, mask] if not mask.startswith("0.") or mask == address:
            return addresses(f"{address}/{mask.lstrip('/')}")
    raise ValueError(f"{member!r} is not a host, a range, or a network with its subnet mask")


def _service(entry: ChainRule, member: str) -> list[ChainRule]:
    """Narrow an entry to one member of a service object group, such as `tcp-udp eq 53`."""
    first, *rest = member.split()
    rules = []
    for name in ("tcp", "udp") if first == "tcp-udp" else (first,):
        rule = entry.copy()
        words = Words(rest)
        carried = _protocol(rule, name)
        if _take(words, "source"):
            if words[0] not in _OPERATORS:
                words.appendleft("eq")
            _port_match(rule, SRC_PORT, words, carried, several=False)
        if carried in (6, 17) and words and words[0] not in _OPERATORS:
            words.appendleft("eq")
        _port_match(rule, DST_PORT, words, carried)
        _options(rule, words, carried)
        rules.append(rule)
    return rules


def _port(word: str) -> int:
    low, high = ports(str(_PORTS.get(word.lower(), word.lower())))
    if low != high:
        raise ValueError(f"{word} is not one port")
    return low


def _port_match(
    rule: ChainRule, port_field: int, words: Words, carried: int | None, several: bool = True
) -> None:
    if not (operator := _take(words, *_OPERATORS)):
        return
    values = [_port(words.popleft())]
    if operator == "range":
        values.append(_port(words.popleft()))
        if values[0] > values[1]:
            raise ValueError("the port range ends before it starts")
        ranges = [(values[0], values[1])]
    elif operator in ("lt", "gt"):
        low, high = (0, values[0] - 1) if operator == "lt" else (values[0] + 1, 65535)
        ranges = [(low, high)] if low <= high else []
    else:
        while several and words:
            try:
                values.append(_port(words[0]))
            except ValueError:
                break
            words.popleft()
        ranges = [(value, value) for value in values]
    if carried == 132:
        rule.unknown.append(f"sctp {operator} {' '.join(map(str, values))}")
    elif carried in (6, 17):
        rule.require(port_field, ranges, negate=operator == "neq")
    else:
        raise ValueError("only tcp, udp and sctp entries have ports")


def _options(rule: ChainRule, words: Words, carried: int | None) -> None:
    """Parse the words after the addresses and ports."""
    while words:
        word = words.popleft().lower()
        if word in ("log", "log-input"):
            if len(words) == 1 and not (words[0] in _KEYWORDS or _UNKNOWN.fullmatch(words[0])):
                words.clear()  # a tag for the log message
        elif word == "fragments" or (word, carried) == ("established", 6):
            rule.never = f"'{word}' does not match a connection's first packet"
        elif word == "reflect":
            rule.notes.append(f"the reflexive list {words.popleft()} is not filled")
            if _take(words, "timeout"):
                words.popleft()
        elif carried == 6 and word in (*_TCP_FLAGS, "match-any", "match-all"):
            flags = [word] if word in _TCP_FLAGS else [words.popleft().lower()]
            while words and words[0].lower().lstrip("+-") in _TCP_FLAGS:
                flags.append(words.popleft().lower())
            if flags[0].lstrip("+-") not in _TCP_FLAGS:
                raise ValueError(f"{flags[0]} is not a TCP flag")
            # A first packet has SYN set and the other flags clear.
            holds = [flag.endswith("syn") != flag.startswith("-") for flag in flags]
            if not (all(holds) if word == "match-all" else any(holds)):
                rule.never = f"'{' '.join(flags)}' does not match a connection's first packet"
            elif word in _TCP_FLAGS and not all(holds):
                rule.unknown.append(" ".join(flags))  # platforms differ on "any" or "all"
        elif _UNKNOWN.fullmatch(word) or carried in (1, 2, 58):  # or an ICMP or IGMP type
            match = [word]
            while words and words[0].lower() not in _KEYWORDS:
                match.append(words.popleft())
            rule.unknown.append(" ".join(match))
        else:
            raise ValueError(f"{word!r} is not understood here")
