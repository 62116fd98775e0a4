"""Reads OpenFlow tables, as `ovs-ofctl dump-flows` prints them and `add-flows` takes them.

A packet is permitted if some action sends it out of a port. Each table becomes a chain in order
of priority, with further chains for packets that reach it after `ct(table=N)` or in a subroutine.

The parser in Open vSwitch's `ovs` package is not used. Version 4.0 rejects add-flows lines such as
`table=0,tcp,actions=drop`, reads `output:"a b"` as two ports, and needs three more packages.
"""

import itertools
import re
from collections import defaultdict
from dataclasses import dataclass, field
from ipaddress import IPv4Address, IPv6Address
from pathlib import Path
from typing import NamedTuple

from controlplane.errors import InputError
from controlplane.flow import IPV4_MAPPED, TCP, UDP
from flowbed.inputs.rules.model import (
    DST,
    DST_PORT,
    PROTOCOL,
    SRC,
    SRC_PORT,
    Chain,
    ChainRule,
    RuleSet,
    masked,
)

_HEADER = re.compile(r"^[ \t]*(?:NXST|OFPST)_FLOW reply\b.*", re.MULTILINE)
_FLOW = re.compile(r'^((?:[^\n#"]|"[^\n"]*")*?)(?<![^\s,])actions?=(.*)', re.MULTILINE)
_TOKEN = re.compile(r'"(?:\\.|[^"\\])*"|[(),\s]')
_PAIR = re.compile(r"([^=:(]*)(?:[=:](.*)|\((.*)\))?")

_FAMILIES = {0x0800: 4, 0x86DD: 6}
_SHORTHANDS = {  # the EtherType and the IP protocol
    "ip": (0x0800,), "ipv4": (0x0800,), "ipv6": (0x86DD,), "ip6": (0x86DD,), "eth": (),
    "arp": (0x0806,), "rarp": (0x8035,), "mpls": (0x8847,), "mplsm": (0x8848,),
    "icmp": (0x0800, 1), "tcp": (0x0800, 6), "udp": (0x0800, 17), "sctp": (0x0800, 132),
    "icmp6": (0x86DD, 58), "tcp6": (0x86DD, 6), "udp6": (0x86DD, 17), "sctp6": (0x86DD, 132),
}  # fmt: skip
_ALIASES = {"eth_type": "dl_type", "ip_proto": "nw_proto", "nw_frag": "ip_frag"}
_METADATA = re.compile(
    r"add|cookie|duration|n_(offload_)?(packets|bytes)|(idle|hard)_(timeout|age)|importance"
    r"|send_flow_rem|check_overlap|reset_counts|no_(packet|byte)_counts"
)
_UNKNOWN = re.compile(
    r"in_port(_oxm)?|(dl|eth|sctp|tp)_(src|dst)|dl_vlan(_pcp)?|vlan_(tci|vid|pcp)|x{0,2}reg\d+"
    r"|metadata|(tun|ct|nd|nsh)_\w+|tunnel_id|pkt_mark|skb_priority|(nw|ip)_(tos|dscp|ecn|ttl)"
    r"|icmp(v6)?_(type|code)|ipv6_label|conj_id|actset_output|packet_type|recirc_id|dp_hash"
)
_TCP_FLAGS = "fin syn rst psh ack urg ece cwr ns [200] [400] [800]".split()
_CT_STATES = "new est rel rpl inv trk snat dnat".split()
_SYN = 0x02
_TRACKED_NEW = 0x21
_CONTROLLER = "controller", "65533", "4294967293"
_TIE = "only unknown matches tell this flow from another of its priority, so file order decides"
_NEUTRAL = re.compile(  # actions that neither forward a packet nor change its five-tuple
    r"drop|note|sample|fin_timeout|clear_actions|write_metadata|set_field|load|move|push|pop"
    r"|mod_(dl_(src|dst)|vlan_(vid|pcp)|nw_(tos|ecn|ttl))|(strip|pop|push)_vlan|dec_ttl"
    r"|set_(tunnel(64)?|queue|vlan_(vid|pcp)|nw_ttl)|pop_queue|multipath"
)
_REWRITE = re.compile(
    r"^(mod_(nw|tp)_(src|dst)|push_mpls)|^ct\(.*\bnat\(.*\b(src|dst)\b"
    r"|(->|^pop:)([no]xm_(of|nx)_)?(ip|ipv4|ipv6|nw|tcp|udp|tp)_(src|dst)",
    re.IGNORECASE,
)


@dataclass
class _Flow:
    """One line of the file, with what its match and its actions say."""

    rule: ChainRule
    table: str = "0"
    priority: int = 32768
    bits: dict[int, tuple[int, int]] = field(default_factory=dict)  # each field's value and mask
    unknown: dict[str, str] = field(default_factory=dict)
    first_packet: dict[str, str] = field(default_factory=dict)  # the matches on flags, as written
    tracked: tuple[bool, ...] = (False, True)  # whether the flow matches before and after ct()
    outputs: bool = False
    # The tables that the actions look up, and whether the packet is tracked (None: as before).
    calls: tuple[tuple[str, bool | None], ...] = ()


class _Lookup(NamedTuple):
    """A way to reach a table. Each one becomes a chain."""

    table: str
    tracked: bool = False
    resumes: bool = False  # whether an earlier flow has further actions, so that no drop is final

    def __str__(self) -> str:
        return self.table + " after ct" * self.tracked + " as a subroutine" * self.resumes

    def targets(self, flow: _Flow) -> list["_Lookup"]:
        steps = len(flow.calls) + flow.outputs
        return [
            _Lookup(table, self.tracked if state is None else state, self.resumes or step < steps)
            for step, (table, state) in enumerate(flow.calls, 1)
        ]


def recognises(text: str) -> bool:
    head = "\n".join(itertools.islice(re.findall(r"(?m)^[ \t]*[^#\s].*", text[:200_000]), 5))
    return bool(_HEADER.search(head) or _FLOW.search(head))


def read(text: str, path: Path) -> RuleSet:
    tables: dict[str, dict[object, _Flow]] = defaultdict(dict)
    finished: set[str] = set()  # the tables of earlier dumps in this file
    continues = False
    subroutines = "resubmit" in text or "ct(" in text
    for number, line in enumerate(text.split("\n"), 1):
        line = re.sub(r'("[^"]*")|#.*', r"\1", line).strip() if "#" in line else line.strip()
        if _HEADER.match(line):
            if not continues:
                finished.update(tables)
            continues = "[more]" in line
        elif line:
            try:
                parts = _FLOW.match(line)
                if not parts:
                    raise ValueError("this line is not an OpenFlow flow: it has no 'actions='")
                flow = _Flow(ChainRule(number))
                _read_match(flow, parts[1])
                _read_actions(flow, parts[2], subroutines)
                if flow.table in finished:
                    raise ValueError(f"table {flow.table} is dumped again; keep one dump in a file")
            except ValueError as error:
                raise InputError(f"{path}, line {number}: {error}") from None
            matches = (flow.bits, flow.unknown, flow.first_packet)
            key = (flow.priority, flow.rule.family, *(frozenset(m.items()) for m in matches))
            if earlier := tables[flow.table].get(key):
                flow.rule.notes.append(f"replaces line {earlier.rule.line}, as add-flows does")
            tables[flow.table][key] = flow
    # Flows with unknown matches lead their priority, so that a catch-all cannot hide an overlap.
    ordered = {
        name: sorted(flows.values(), key=lambda flow: (-flow.priority, not flow.unknown))
        for name, flows in tables.items()
    }
    return _rule_set(ordered or {"0": []})


def _split(text: str) -> list[tuple[str, str, str]]:
    """Split at commas and spaces outside quotes and brackets, into (word, name, value)."""
    words = []
    start = depth = 0
    for token in _TOKEN.finditer(text + ","):
        depth += (token[0] == "(") - (token[0] == ")")
        if not depth and token[0][0] not in '")':
            words.append(text[start : token.start()])
            start = token.end()
    pairs = [_PAIR.fullmatch(word) for word in words if word]
    if depth or not all(pairs):
        raise ValueError(f"the brackets in '{text}' do not match")
    return [(pair[0], pair[1].lower(), pair[2] or pair[3] or "") for pair in pairs if pair]


def _number(text: str, width: int) -> int:
    # Open vSwitch reads most numbers with a leading zero as octal, which people rarely mean.
    if not re.fullmatch(r"0[xX][0-9a-fA-F]+|0|[1-9][0-9]*", text) or int(text, 0) >> width:
        raise ValueError(f"'{text}' is not a {width}-bit number in decimal or hexadecimal")
    return int(text, 0)


def _masked_number(text: str, width: int) -> tuple[int, int]:
    value, slash, mask = text.partition("/")
    bits = _number(mask, width) if slash else (1 << width) - 1
    return _number(value, width) & bits, bits


def _masked_address(text: str, family: int) -> tuple[int, int]:
    kind, width = (IPv4Address, 32) if family == 4 else (IPv6Address, 128)
    address, slash, mask = text.partition("/")
    if mask.isdecimal() and int(mask) <= width:
        wildcards = (1 << width - int(mask)) - 1
    else:
        wildcards = int(kind(mask)) ^ (1 << width) - 1 if slash else 0
    value = int(kind(address)) | (IPV4_MAPPED if family == 4 else 0)
    return value & ~wildcards, (1 << 128) - 1 ^ wildcards


def _flags(text: str, names: list[str]) -> tuple[int, int]:
    """Return the value and mask of `+syn-ack`, `syn|ack` or `0x2/0x12`."""
    if text[:1].isdecimal():
        return _masked_number(text, 32)
    value = mask = 0
    for word in re.split(r"\||(?<=.)(?=[+-])", text):
        if word.lstrip("+-") not in names:
            raise ValueError(f"'{word}' is not one of the flags {', '.join(names[:9])}")
        bit = 1 << names.index(word.lstrip("+-"))
        value |= 0 if word[0] == "-" else bit
        mask |= bit
    return value, mask if text[0] in "+-" else -1


def _table(text: str) -> str:
    if not text:
        raise ValueError("a table's number is missing")
    return str(int(text)) if text.isdecimal() else text.strip('"')


def _read_match(flow: _Flow, text: str) -> None:
    rule = flow.rule
    fields = {}
    for word, name, value in _split(text):
        if name in _SHORTHANDS:
            for implied, number in zip(("dl_type", "nw_proto"), _SHORTHANDS[name], strict=False):
                fields[implied] = word, str(number)
        elif name == "table":
            flow.table = _table(value)
        elif name == "priority":
            flow.priority = _number(value, 16)
        elif value != "*" and word != "packet_type=(0,0)" and not _METADATA.fullmatch(name):
            fields[_ALIASES.get(name, name)] = word, value
    if "dl_type" in fields:
        word, value = fields.pop("dl_type")
        rule.family = _FAMILIES.get(_number(value, 16))
        if not rule.family:
            rule.never = f"'{word}' does not match IP packets"
            flow.first_packet = {"match": f"{word} {fields}"}
            return
    protocol = None
    if "nw_proto" in fields and rule.family:
        protocol = _number(fields.pop("nw_proto")[1], 8)
        flow.bits[PROTOCOL] = protocol, 0xFF
    for name, (word, value) in fields.items():
        prefix, _, end = name.partition("_")
        if end in ("src", "dst") and {"nw": 4, "ip": 4, "ipv6": 6}.get(prefix, 0) == rule.family:
            flow.bits[SRC if end == "src" else DST] = _masked_address(value, rule.family or 0)
        elif end in ("src", "dst") and prefix in ("tp", "tcp", "udp") and protocol in (TCP, UDP):
            flow.bits[SRC_PORT if end == "src" else DST_PORT] = _masked_number(value, 16)
        elif name == "ct_state":
            bits, mask = _flags(value, _CT_STATES)
            flow.first_packet[name] = word
            flow.tracked = tuple(t for t in (False, True) if _TRACKED_NEW * t & mask == bits)
            if not flow.tracked:
                rule.never = f"'{word}' does not match a connection's first packet"
        elif name == "tcp_flags" and protocol == TCP:
            bits, mask = _flags(value, _TCP_FLAGS)
            flow.first_packet[name] = word
            if _SYN & mask != bits:
                rule.never = f"'{word}' does not match a connection's first packet"
        elif name == "ip_frag" and value in ("no", "not_later", "yes", "first", "later"):
            flow.first_packet[name] = word
            if not value.startswith("no"):
                rule.never = f"'{word}' does not match a first packet, which is not a fragment"
        elif _UNKNOWN.fullmatch(name) and (prefix != "tp" or protocol in (1, 58, 132)):
            rule.unknown.append(word)
            flow.unknown[name] = value
        else:
            raise ValueError(
                f"'{word}' is not an OpenFlow match, or lacks its prerequisite, such as ip or tcp"
            )
    for index, (bits, mask) in flow.bits.items():
        width = 128 if index in (SRC, DST) else 8 if index == PROTOCOL else 16
        try:
            rule.require(index, masked(bits, mask, width))
        except ValueError as error:
            rule.refusal = str(error)


def _read_actions(flow: _Flow, text: str, subroutines: bool) -> None:
    rule = flow.rule
    actions = _split(text)
    if not subroutines and "goto_table" not in text:
        # The pipeline ends at this flow, so its action set is executed as it was written.
        actions += [a for _, name, v in actions if name == "write_actions" for a in _split(v)]
        actions = [action for action in actions if action[1] != "write_actions"]
    tracked = None
    rewrite = ""
    for word, name, value in actions:
        if name.isdecimal() or name in ("normal", "flood", "all", "local", "in_port", "controller"):
            name, value = "output", name
        if rewrites := _REWRITE.search(word):
            rewrite = word
        if name in ("output", "enqueue") and value.lower() not in ("", "none", "any", "table"):
            port = re.split("[:,]", value.removeprefix("port="))[0].lower()
            if port in _CONTROLLER:
                rule.notes.append("sending a packet to the controller does not count as forwarding")
            elif port != flow.unknown.get("in_port", "").lower():  # OpenFlow skips the input port
                flow.outputs = True
                if "[" in port:
                    rule.notes.append(f"'{word}' is taken to name a port that exists")
        elif name == "goto_table":
            flow.calls += ((_table(value), tracked),)
        elif name == "resubmit" and value.count(",") < 2:
            flow.calls += ((_table(value.partition(",")[2].strip() or flow.table), tracked),)
        elif name in ("ct", "ct_clear"):
            flow.calls += tuple((_table(v), True) for _, key, v in _split(value) if key == "table")
            tracked = False
        elif name == "meter":
            rule.notes.append(f"'{word}' is taken to let a first packet pass")
        elif not rewrites and not _NEUTRAL.fullmatch(name):
            rule.refusal = f"the action '{word}' cannot be modelled as permit or deny"
    if rewrite and flow.outputs:
        rule.notes.append(f"the packet is permitted, but '{rewrite}' is not applied")
    elif rewrite:
        rule.refusal = f"'{rewrite}' rewrites the header that later tables match"


def _refuse_overlaps(flows: list[_Flow]) -> None:
    """Refuse flows of one priority that share a packet but not an outcome.

    As in tuple space search, flows are grouped by mask, and two groups meet in a hash table.
    """
    groups = defaultdict(list)
    for flow in flows:
        bits = {**flow.bits, 5: (flow.rule.family, 7)} if flow.rule.family else flow.bits
        value = sum(v << 128 * index for index, (v, _) in bits.items())
        mask = sum(m << 128 * index for index, (_, m) in bits.items())
        unknown = frozenset((name, v.partition("/")[2]) for name, v in flow.unknown.items())
        groups[flow.outputs or flow.calls, mask, unknown].append((value, flow))
    for (one, ones), (other, others) in itertools.permutations(groups.items(), 2):
        # A flow without unknown matches stays valid if acl.unknown_match removes the other flow.
        if one[0] == other[0] or (one[2] and not other[2]):
            continue
        common = one[1] & other[1]
        names = [name for name, _ in one[2] & other[2]]
        lines: dict[int, dict[tuple[str, ...], int]] = defaultdict(dict)
        for value, flow in ones:
            lines[value & common][tuple(flow.unknown[name] for name in names)] = flow.rule.line
        for value, flow in others:
            if not (overlapping := lines.get(value & common)):
                continue
            if line := overlapping.get(tuple(flow.unknown[name] for name in names)):
                flow.rule.refusal = (
                    f"this flow overlaps line {line}, which has the same priority but another "
                    "outcome; OpenFlow leaves the result undefined, so change one priority"
                )
            elif _TIE not in flow.rule.notes:
                flow.rule.notes.append(_TIE)


def _rule_set(tables: dict[str, list[_Flow]]) -> RuleSet:
    lookups = [_Lookup(table) for table in tables]
    seen = set(lookups)
    for lookup in lookups:  # The list grows as further tables are reached.
        for flow in tables.get(lookup.table, ()):
            for target in lookup.targets(flow) if lookup.tracked in flow.tracked else ():
                if target not in seen:
                    seen.add(target)
                    lookups.append(target)
    states = {lookup[:2] for lookup in lookups}
    chains = {}
    for lookup in lookups:
        table, tracked, resumes = lookup
        flows = tables.get(table, [])
        live = [flow for flow in flows if tracked in flow.tracked and not flow.rule.never]
        for _, peers in itertools.groupby(live, key=lambda flow: flow.priority):
            _refuse_overlaps(list(peers))
        rules = []
        for flow in flows:
            rule = flow.rule.copy()
            if flow.tracked and tracked not in flow.tracked:
                if (table, not tracked) in states:
                    continue
                rule.never = f"'{flow.first_packet['ct_state']}' needs an earlier ct(table=...)"
            if tracked and any(state is None for _, state in flow.calls[1:]):
                rule.refusal = "several resubmits of a tracked packet cannot be modelled"
            elif any(t not in tables and not t.isdecimal() for t, _ in flow.calls):
                rule.refusal = "a named table without flows may be table 0; dump with --no-names"
            targets = [str(target) for target in lookup.targets(flow)]
            if len(targets) + flow.outputs > 1:
                steps = [ChainRule(rule.line, "jump", target) for target in targets]
                steps += [ChainRule(rule.line, "permit")] * flow.outputs
                targets = [f"{lookup}, actions of line {rule.line}"]
                chains[targets[0]] = Chain(steps, policy=False)
            if targets:
                # A jump is cheaper to flatten, and is enough if the target decides every packet.
                rule.action = "goto" if resumes else "jump"
                rule.target = targets[0]
            else:
                rule.action = "permit" if flow.outputs else "return" if resumes else "deny"
            rules.append(rule)
        if not resumes:  # A table miss drops the packet.
            rules.append(ChainRule(rules[-1].line if rules else 0, "deny"))
        chains[str(lookup)] = Chain(rules, policy=False)
    if "0" in tables:
        return RuleSet("OpenFlow", chains, start=["0"])
    return RuleSet("OpenFlow", chains, notes=[(0, "no flow is listed in table 0")])
