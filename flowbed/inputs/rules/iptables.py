"""Reads the output of `iptables-save`, `ip6tables-save` and `iptables -S`."""

import re
from dataclasses import dataclass, field
from pathlib import Path

from controlplane.errors import InputError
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
    ports,
    protocol,
)

_HOOKS = {
    "forward": "raw/PREROUTING mangle/PREROUTING mangle/FORWARD filter/FORWARD security/FORWARD "
    "mangle/POSTROUTING",
    "input": "raw/PREROUTING mangle/PREROUTING mangle/INPUT filter/INPUT security/INPUT",
    "output": "raw/OUTPUT mangle/OUTPUT filter/OUTPUT security/OUTPUT mangle/POSTROUTING",
}
"""The chains that can drop a packet that is forwarded, received or sent, in the kernel's order."""
_BUILT_IN = ("PREROUTING", "INPUT", "FORWARD", "OUTPUT", "POSTROUTING")
_NON_TERMINATING = frozenset(
    "AUDIT CHECKSUM CLASSIFY CONNMARK CONNSECMARK CT DSCP ECN FLOWOFFLOAD HL HMARK IDLETIMER LED "
    "LOG MARK NFLOG NOTRACK RATEEST SECMARK SET TCPMSS TCPOPTSTRIP TEE TOS TRACE TTL ULOG".split()
)
_NAT = frozenset("DNAT DNPT MASQUERADE NETMAP REDIRECT SNAT SNPT".split())
_STATES = frozenset("NEW ESTABLISHED RELATED INVALID UNTRACKED SNAT DNAT".split())
_FLAGS = {"FIN": 1, "SYN": 2, "RST": 4, "PSH": 8, "ACK": 16, "URG": 32, "ALL": 63, "NONE": 0}
_ADDRESSES = {"-s": SRC, "--src-range": SRC, "-d": DST, "--dst-range": DST}
_PORTS = {"--sport": SRC_PORT, "--dport": DST_PORT}
_ALIASES = {
    alias: name
    for name, aliases in {
        "-s": "--source --src",
        "-d": "--destination --dst",
        "-p": "--protocol",
        "-i": "--in-interface",
        "-o": "--out-interface",
        "-f": "--fragment",
        "-m": "--match",
        "-j": "--jump",
        "-g": "--goto",
        "-c": "--set-counters",
        "-4": "--ipv4",
        "-6": "--ipv6",
        "--sport": "--sports --source-port --source-ports",
        "--dport": "--dports --destination-port --destination-ports",
        "--state": "--ctstate",
        "--icmp-type": "--icmpv6-type",
    }.items()
    for alias in aliases.split()
}
_VALUE_COUNTS = {
    **dict.fromkeys("-f -4 -6 --syn".split(), 0),
    **dict.fromkeys([*_ADDRESSES, *_PORTS, *"-p -i -o -m -j -g --ports --state".split()], 1),
    **dict.fromkeys("--comment --reject-with --icmp-type --tcp-option".split(), 1),
    **dict.fromkeys("-c --tcp-flags".split(), 2),
}
"""The options that this module understands. Any other belongs to an unknown match or a target."""
_FREE_TEXT = frozenset("--comment --log-prefix --nflog-prefix --ulog-prefix --string".split())
_KNOWN_MODULES = frozenset(
    "tcp udp udplite sctp dccp icmp icmp6 icmpv6 multiport iprange state conntrack comment".split()
)
_WORD = re.compile(r'(?:[^\s"]|"(?:[^"\\]|\\.)*")+|"')
_COUNTERS = re.compile(r"^\[\d+:\d+\]\s*")


def recognises(text: str) -> bool:
    table = r"\*(filter|nat|mangle|raw|security)[ \t]*$"
    command = r"-P[ \t]+[A-Z]+[ \t]+(ACCEPT|DROP)\b|-N[ \t]+\S+[ \t]*$|-A[ \t]+\S+[ \t]+[-!]"
    return bool(re.search(rf"^[ \t]*({table}|{command})", text, re.MULTILINE))


@dataclass
class _Option:
    """One option of a rule, such as `! --dport 22`. `text` is the option as it was written."""

    name: str
    negated: bool
    text: str
    values: list[str] = field(default_factory=list)


def _options(words: list[str]) -> list[_Option]:
    options: list[_Option] = []
    negated = False
    for word in words:
        last = options[-1] if options else None
        # iptables-save does not quote a comment such as -j, so free text is taken as it comes.
        is_text = last and last.name in _FREE_TEXT and not last.values
        if word == '"':
            raise ValueError("a quotation mark is not closed")
        if word == "!" and not is_text:
            if last and _VALUE_COUNTS.get(last.name) and not last.values:
                last.negated = True  # Before version 1.4.3, the ! followed the option.
                last.text += " !"
            else:
                negated = True
        elif word.startswith("-") and not is_text:
            options.append(_Option(_ALIASES.get(word, word), negated, "! " * negated + word))
            negated = False
        elif last and not negated:
            last.values.append(word.strip('"'))
            last.text += f" {word}"
        else:
            raise ValueError(f"expected an option, but found {word!r}")
    if negated:
        raise ValueError("the rule ends in '!'")
    for option in options:
        count = _VALUE_COUNTS.get(option.name, len(option.values))
        if count != len(option.values):
            raise ValueError(f"{option.text!r} should have {count} value{'s' * (count != 1)}")
    return options


def _set_target(rule: ChainRule, option: _Option, table: str, chains: dict[str, Chain]) -> None:
    name = option.values[0]
    if f"{table}/{name}" in chains:
        rule.action = "jump" if option.name == "-j" else "goto"
        rule.target = f"{table}/{name}"
    elif option.name == "-g":
        raise ValueError(f"the chain {name!r} is not declared")
    elif name == "ACCEPT":
        rule.action = "permit"
    elif name in ("DROP", "REJECT", "TARPIT"):
        rule.action = "deny"
    elif name == "RETURN":
        rule.action = "return"
    elif name in _NAT:
        rule.refusal = f"{name} rewrites packets, and NAT is not modelled"
    elif name not in _NON_TERMINATING:
        rule.refusal = f"{name!r} is neither a declared chain nor a target with a known verdict"


def _names(text: str, known: frozenset[str], kind: str) -> set[str]:
    names = set(text.upper().split(","))
    if not names <= known:
        raise ValueError(f"{min(names - known)!r} is not a {kind}")
    return names


def _first_packet(option: _Option, states: set[str]) -> set[bool]:
    """Return the results that a test of state, flags or fragments can have, before negation.

    `states` are the conntrack states that a connection's first packet can have at this rule.
    """
    if option.name == "--state":
        listed = _names(option.values[0], _STATES, "connection state")
        by_nat = {True} if listed & {"SNAT", "DNAT"} else set()
        return {state in listed for state in states} | by_nat
    if option.name == "--tcp-flags":
        flags = [_names(value, frozenset(_FLAGS), "TCP flag") for value in option.values]
        mask, expected = (min(63, sum(_FLAGS[name] for name in names)) for names in flags)
        return {_FLAGS["SYN"] & mask == expected}
    return {option.name == "--syn"}


def _set_protocol(rule: ChainRule, options: list[_Option]) -> int | None:
    """Apply -p, and return the protocol if the rule has exactly one."""
    for option in options:
        if option.name == "-p":
            name = option.values[0].lower()
            if number := 0 if name in ("all", "ip") else protocol(name):
                rule.require(PROTOCOL, [(number, number)], option.negated)
                return None if option.negated else number
            if option.negated:
                raise ValueError(f"{option.text!r} can never match")
    return None


def _rules(
    line: int, words: list[str], table: str, chains: dict[str, Chain], states: set[str]
) -> list[ChainRule]:
    """Translate one rule. The result has several rules if --ports makes it an OR."""
    rule = ChainRule(line)
    options = _options(words)
    names = [option.name.replace("-g", "-j") for option in options]
    for name in ("-s", "-d", "-p", "-j"):
        if names.count(name) > 1:
            raise ValueError(f"the rule has more than one {'target' if name == '-j' else name}")
    number = _set_protocol(rule, options)
    either_port = []
    owner = ""  # The latest -m or -j, to which the options that follow belong
    unknown_module = 0
    for option in options:
        name = option.name
        value = option.values[0] if option.values else ""
        if name in ("-j", "-g"):
            _set_target(rule, option, table, chains)
            owner = "target"
        elif name == "-m":
            owner = value if value in _KNOWN_MODULES else "unknown"
            if owner == "unknown":
                unknown_module = len(rule.unknown)
                rule.unknown.append(option.text)
        elif name in _ADDRESSES:
            ranges = [span for part in value.split(",") for span in addresses(part)]
            # An IPv6 rule for ::ffff:0:0/96 must not act on IPv4 packets.
            rule.family = rule.family or (6 if ":" in value else 4)
            rule.require(_ADDRESSES[name], ranges, option.negated)
        elif name in _PORTS or name == "--ports":
            ranges = [ports(part) for part in value.split(",")]
            if number in (33, 132, 136):  # Flows of DCCP, SCTP and UDP-Lite have no ports here.
                rule.unknown.append(option.text)
            elif number not in (6, 17):
                raise ValueError(f"{option.text!r} needs -p tcp or -p udp")
            elif name in _PORTS:
                rule.require(_PORTS[name], ranges, option.negated)
            elif option.negated:
                rule.require(SRC_PORT, ranges, negate=True)
                rule.require(DST_PORT, ranges, negate=True)
            else:
                either_port.append(ranges)
        elif name in ("--state", "--tcp-flags", "--syn", "-f"):
            if name in ("--tcp-flags", "--syn") and number != 6:
                raise ValueError(f"{option.text!r} needs -p tcp")
            results = _first_packet(option, states)
            if len(results) > 1:
                rule.unknown.append(option.text)
            elif results == {option.negated}:
                rule.never = f"'{option.text}' does not match a connection's first packet"
        elif name in ("-4", "-6"):
            rule.family = int(name[1])
        elif name in ("-i", "-o", "--icmp-type", "--tcp-option"):
            if option.negated or value != ("any" if name == "--icmp-type" else "+"):
                rule.unknown.append(option.text)
        elif name in _VALUE_COUNTS or (owner == "target" and rule.action == "none"):
            pass  # A comment, a counter or an option of the target does not change the verdict.
        elif owner == "unknown":
            rule.unknown[unknown_module] += f" {option.text}"
        elif owner in ("conntrack", "sctp", "dccp"):
            rule.unknown.append(option.text)
        else:
            raise ValueError(f"the option {option.text!r} is not understood")
    if len(either_port) > 1:
        raise ValueError("the rule has more than one --ports")
    if not either_port:
        return [rule]
    by_destination = rule.copy()
    rule.require(SRC_PORT, either_port[0])
    by_destination.require(SRC_PORT, either_port[0], negate=True)
    by_destination.require(DST_PORT, either_port[0])
    return [rule, by_destination]


class _Listing:
    """A file's chains, each with its rules as words. The lines are given to `add` in order."""

    def __init__(self, text: str) -> None:
        self.chains: dict[str, Chain] = {}
        self.words: dict[str, list[tuple[int, list[str]]]] = {}
        self.notes: list[tuple[int, str]] = []
        self.tables: list[str] = []
        self.table = ""
        if not re.search(r"^\s*\*", text, re.MULTILINE):
            # `iptables -S` does not name its table, but the built-in chains tell them apart.
            hooks = set(re.findall(r"^-P (\w+)", text, re.MULTILINE))
            self.table = "filter"
            if "PREROUTING" in hooks:
                self.table = "nat" if "POSTROUTING" in hooks else "raw"
                self.table = "mangle" if "FORWARD" in hooks else self.table

    def add(self, line: int, text: str) -> None:
        if re.match(r"# Table .* (is incompatible|contains incompatible)", text):
            raise ValueError("iptables could not list this table; save it with `nft list ruleset`")
        if text.startswith("# Warning:"):
            self.notes.append((line, f"the file may lack rules: {text[2:]}"))
        if not text or text.startswith("#"):
            return
        if text.startswith("*"):
            self.check_committed()
            self.table = text[1:]
            if self.table not in ("filter", "nat", "mangle", "raw", "security"):
                raise ValueError(f"{self.table!r} is not a table of iptables")
            if self.table in self.tables:
                raise ValueError(
                    f"the table {self.table} comes twice; give IPv4 and IPv6 a file each"
                )
            self.tables.append(self.table)
            return
        if not self.table:
            raise ValueError(f"expected a table, such as *filter, but found {text[:60]!r}")
        match _WORD.findall(re.sub("^:", "-P ", _COUNTERS.sub("", text))):
            case ["COMMIT"]:
                self.table = ""
            case ["-N" | "--new-chain", name]:
                self._declare(name, "-")
            case ["-P" | "--policy", name, policy, *counters] if re.fullmatch(
                r"(\[\d+:\d+\]|-c \d+ \d+)?", " ".join(counters)
            ):
                self._declare(name, policy)
            case ["-A" | "--append", name, *words]:
                self._rules_of(name).append((line, words))
            case ["-I" | "--insert", name, *words]:
                position = int(words.pop(0)) if words and words[0].isdecimal() else 1
                if not 1 <= position <= len(self._rules_of(name)) + 1:
                    raise ValueError(f"the chain {name} has no position {position}")
                self._rules_of(name).insert(position - 1, (line, words))
            case _:
                raise ValueError(f"{text[:60]!r} is not a line of iptables-save or iptables -S")

    def check_committed(self) -> None:
        if self.tables and self.table:
            raise ValueError(f"the table {self.table} has no COMMIT, so it may be cut short")

    def _declare(self, name: str, policy: str) -> None:
        key = f"{self.table}/{name}"
        if key in self.chains:
            raise ValueError(f"the chain {name} is declared twice, or after its rules")
        if policy not in ("ACCEPT", "DROP", "-"):
            raise ValueError(f"the policy {policy!r} is neither ACCEPT nor DROP")
        if policy != "-" and name not in _BUILT_IN:
            raise ValueError(f"{name} is not a built-in chain, so it cannot have a policy")
        self.chains[key] = Chain([], policy=None if policy == "-" else policy == "ACCEPT")
        self.words[key] = []

    def _rules_of(self, name: str) -> list[tuple[int, list[str]]]:
        key = f"{self.table}/{name}"
        if key not in self.chains:
            if name not in _BUILT_IN:
                raise ValueError(f"the chain {name} is not declared")
            self._declare(name, "-")
        return self.words[key]


def _can_drop(chains: dict[str, Chain], start: str) -> bool:
    reached = [start]
    for name in reached:
        if any(rule.action == "deny" or rule.refusal for rule in chains[name].rules):
            return True
        reached += {rule.target for rule in chains[name].rules if rule.target} - set(reached)
    return chains[start].policy is False


def _family(text: str, chains: dict[str, Chain]) -> int | None:
    """Return the file's IP version, from its header and addresses, or None if they do not agree."""
    families = {rule.family for chain in chains.values() for rule in chain.rules if rule.family}
    for six in re.findall(r"^# Generated by ip(6?)tables", text, re.MULTILINE):
        families.add(6 if six else 4)
    return families.pop() if len(families) == 1 else None


def read(text: str, path: Path) -> RuleSet:
    listing = _Listing(text)
    line = 1
    try:
        for line, content in enumerate(text.rstrip().split("\n"), 1):
            listing.add(line, content.strip())
        listing.check_committed()
    except ValueError as error:
        raise InputError(f"{path}, line {line}: {error}") from None
    chains = listing.chains
    notrack = any(
        "NOTRACK" in words or "--notrack" in words
        for rules in listing.words.values()
        for _, words in rules
    )
    for name, chain in chains.items():
        table = name.partition("/")[0]
        # The raw table comes before conntrack, where every packet's state reads as INVALID.
        states = {"INVALID" if table == "raw" else "NEW"} | ({"UNTRACKED"} if notrack else set())
        for line, words in listing.words[name]:
            try:
                chain.rules += _rules(line, words, table, chains, states)
            except ValueError as error:
                chain.rules.append(ChainRule(line, refusal=str(error)))
    family = _family(text, chains)
    for chain in chains.values():
        chain.family = family
    hooks = {
        hook: [
            name
            for name in names.split()
            if name in chains and (name.startswith("filter/") or _can_drop(chains, name))
        ]
        for hook, names in _HOOKS.items()
    }
    for name, chain in chains.items():
        table, _, hook = name.partition("/")
        if hook in _BUILT_IN and chain.rules and name not in _HOOKS["forward"].split():
            reason = (
                "is left out, because NAT is not modelled"
                if table == "nat"
                else "does not see forwarded packets, so it is left out unless acl.name selects it"
            )
            chain.if_unused = chain.rules[0].line, f"the chain {name} {reason}"
    groups = {hook: names for hook, names in hooks.items() if names}
    # As in iptables, a built-in chain that is named without its table is the filter table's.
    groups |= {name: [f"filter/{name}"] for name in _BUILT_IN if f"filter/{name}" in chains}
    return RuleSet("iptables", chains, hooks["forward"], sorted(listing.notes), groups)
