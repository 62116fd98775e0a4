"""The model of chains, jumps and sets that every reader of rule sets produces.

A rule holds a set of values for each field of the five-tuple. A reader only says what the file
says, including what a five-tuple cannot express. `flatten` then decides what to refuse, because
only the chains that a packet can reach matter.
"""

import re
from bisect import bisect_left
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from operator import itemgetter
from typing import Literal

from controlplane.acl.rules import ANY, Range
from controlplane.flow import IPV4_MAPPED, Prefix, address_of, is_ipv4

SRC, DST, PROTOCOL, SRC_PORT, DST_PORT = range(5)
MAX_MASKED_RANGES = 65_536

Values = tuple[Range, ...]
"""A set of values of one field, as ascending ranges that neither overlap nor touch."""
Action = Literal["permit", "deny", "jump", "goto", "return", "none", "listed"]
"""`none` only counts or logs. `listed` has no verdict in the file, so `acl.file_action` decides."""

IPV4: Range = IPV4_MAPPED, IPV4_MAPPED | 0xFFFF_FFFF
ALL: tuple[Values, ...] = tuple((span,) for span in ANY)


def _numbers(names: str) -> dict[str, int]:
    return {name: int(number) for name, number in re.findall(r"(\S+)=(\d+)", names)}


PROTOCOL_NAMES = _numbers("""
    icmp=1 igmp=2 ipencap=4 tcp=6 egp=8 udp=17 dccp=33 ipv6=41 rsvp=46 gre=47 esp=50 ah=51
    icmpv6=58 icmp6=58 ipv6-icmp=58 eigrp=88 ospf=89 pim=103 ipcomp=108 vrrp=112 l2tp=115 sctp=132
    udplite=136
""")
PORT_NAMES = _numbers("""
    echo=7 discard=9 daytime=13 chargen=19 ftp-data=20 ftp=21 ssh=22 telnet=23 smtp=25 time=37
    whois=43 tacacs=49 domain=53 dns=53 bootps=67 bootpc=68 tftp=69 gopher=70 finger=79 http=80
    www=80 kerberos=88 pop3=110 sunrpc=111 auth=113 nntp=119 ntp=123 netbios-ns=137 netbios-dgm=138
    netbios-ssn=139 imap=143 imap2=143 snmp=161 snmp-trap=162 snmptrap=162 xdmcp=177 bgp=179
    ldap=389 https=443 microsoft-ds=445 submissions=465 isakmp=500 syslog=514 dhcpv6-client=546
    dhcpv6-server=547 rtsp=554 submission=587 ipp=631 ldaps=636 domain-s=853 rsync=873 imaps=993
    pop3s=995 socks=1080 openvpn=1194 ms-sql-s=1433 l2tp=1701 radius=1812 nfs=2049 mysql=3306
    ms-wbt-server=3389 ipsec-nat-t=4500 sip=5060 mdns=5353 postgresql=5432 http-alt=8080
""")
"""The names are listed here because /etc/services differs from one machine to the next."""


def union(ranges: Iterable[Range]) -> Values:
    merged: list[Range] = []
    for low, high in sorted(ranges):
        if merged and low <= merged[-1][1] + 1:
            merged[-1] = merged[-1][0], max(merged[-1][1], high)
        else:
            merged.append((low, high))
    return tuple(merged)


def complement(values: Values, field: int) -> Values:
    lows = [0, *(high + 1 for _, high in values)]
    highs = [*(low - 1 for low, _ in values), ANY[field][1]]
    return tuple((low, high) for low, high in zip(lows, highs, strict=True) if low <= high)


def intersection(one: Values, other: Values) -> Values:
    if len(one) > len(other):
        one, other = other, one
    if len(one) == 1 and one[0][0] <= other[0][0] and other[-1][1] <= one[0][1]:
        return other
    common = []
    for low, high in one:
        i = bisect_left(other, low, key=itemgetter(1))
        while i < len(other) and other[i][0] <= high:
            common.append((max(low, other[i][0]), min(high, other[i][1])))
            i += 1
    return tuple(common)


@dataclass
class ChainRule:
    """One rule of a chain, with the number of its line in the file."""

    line: int
    action: Action = "none"
    target: str = ""
    """The chain of a jump or a goto."""
    family: int | None = None
    """The IP version that the rule is limited to."""
    unknown: list[str] = field(default_factory=list)
    """The matches that a five-tuple cannot decide, as the file writes them."""
    never: str = ""
    """If the rule cannot match a connection's first packet, this is the reason."""
    refusal: str = ""
    """If the rule cannot be modelled, this is the reason."""
    notes: list[str] = field(default_factory=list)
    """How the rule was approximated."""
    fields: list[Values] = field(default_factory=lambda: list(ALL))

    def require(self, field: int, ranges: Iterable[Range], negate: bool = False) -> None:
        """Limit a field to these values or, with `negate`, to all the others."""
        values = union(ranges)
        if field in (SRC, DST) and values and self.family is None:
            families = {4 if is_ipv4(low) and is_ipv4(high) else 6 for low, high in values}
            self.family = families.pop() if len(families) == 1 else None
        values = complement(values, field) if negate else values
        self.fields[field] = intersection(self.fields[field], values)

    def copy(self) -> "ChainRule":
        return replace(self, unknown=[*self.unknown], notes=[*self.notes], fields=[*self.fields])


@dataclass
class Chain:
    """A chain, list or table, whose rules are tried in order."""

    rules: list[ChainRule] = field(default_factory=list)
    policy: bool | None = None
    """Whether a packet that starts in this chain is permitted if no rule decides."""
    family: int | None = None
    """The IP version of the packets that start in this chain."""
    if_unused: tuple[int, str] | None = None
    """A line and a note, which are reported unless packets start in this chain."""


@dataclass
class RuleSet:
    """Everything that a reader found in one file."""

    format: str
    chains: dict[str, Chain] = field(default_factory=dict)
    """The chains by name, which is `TABLE/CHAIN` in a format with tables."""
    start: list[str] = field(default_factory=list)
    """The chains that apply without `acl.name`. A packet must be permitted by all of them."""
    notes: list[tuple[int, str]] = field(default_factory=list)
    """The lines that were left out, each with the reason. Line 0 stands for the whole file."""
    groups: dict[str, list[str]] = field(default_factory=dict)
    """Further values of `acl.name`, such as a hook's name, each with its chains."""


def masked(value: int, mask: int, width: int) -> list[Range]:
    """Return the values that equal `value` in the bits that `mask` sets."""
    if not (0 <= value < 1 << width and 0 <= mask < 1 << width):
        raise ValueError(f"{value:#x}/{mask:#x} does not fit in {width} bits")
    size = mask & -mask or 1 << width
    gaps = [1 << bit for bit in range(size.bit_length(), width) if not mask >> bit & 1]
    if 1 << len(gaps) > MAX_MASKED_RANGES:
        raise ValueError(f"the mask stands for more than {MAX_MASKED_RANGES:,} separate ranges")
    lows = [value & mask]
    for gap in gaps:
        lows += [low | gap for low in lows]
    return [(low, low + size - 1) for low in lows]


def addresses(text: str) -> list[Range]:
    """Parse an address, a prefix, an address with any mask, or a range such as `A-B`."""
    first, dash, last = text.partition("-")
    address, _, mask = text.partition("/")
    try:
        if dash:
            low = address_of(first.strip())
            high = address_of(last.strip())
            if low > high or is_ipv4(low) != is_ipv4(high):
                raise ValueError
            return [(low, high)]
        if "." not in mask and ":" not in mask:
            prefix = Prefix.parse(text)
            return [(prefix.address, prefix.last)]
        value = address_of(address)
        bits = address_of(mask)
        if (":" in address) != (":" in mask):
            raise ValueError
    except ValueError:
        raise ValueError(f"{text[:60]!r} is not an address, a prefix or a range") from None
    if ":" in address:
        return masked(value, bits, 128)
    found = masked(value ^ IPV4_MAPPED, bits ^ IPV4_MAPPED, 32)
    return [(IPV4_MAPPED | low, IPV4_MAPPED | high) for low, high in found]


def _number(text: str, names: dict[str, int]) -> int:
    return int(text) if re.fullmatch(r"[0-9]{1,9}", text) else names.get(text.lower(), -1)


def ports(text: str) -> Range:
    """Parse a port, its name, or a range such as `80-90`, `80:90` or `1024:`."""
    low = high = _number(text, PORT_NAMES)
    if low < 0 and (found := re.fullmatch(r"(\S*?) *: *(\S*)|(\w+) *- *(\w+)", text)):
        low = _number(found[1] or found[3] or "0", PORT_NAMES)
        high = _number(found[2] or found[4] or "65535", PORT_NAMES)
    if not 0 <= low <= high <= 65_535:
        raise ValueError(f"{text[:60]!r} is not a port or a range of ports")
    return low, high


def protocol(text: str) -> int:
    """Parse an IP protocol's number or name."""
    if not 0 <= (number := _number(text, PROTOCOL_NAMES)) <= 255:
        raise ValueError(f"{text[:60]!r} is not the name or the number of an IP protocol")
    return number
