"""Parses single values and units, as tshark, Wireshark, flow exporters and spreadsheets write them.
Each parser raises ValueError, with the reason, for a value that it cannot read without guessing.
"""

import re
import socket
from functools import lru_cache
from typing import NamedTuple

from controlplane.flow import TCP, UDP

_PROTOCOLS = {"icmp": 1, "igmp": 2, "tcp": TCP, "udp": UDP, "gre": 47, "esp": 50, "ah": 51}
_PROTOCOLS |= {"icmpv6": 58, "ipv6-icmp": 58, "ospf": 89, "pim": 103, "vrrp": 112, "sctp": 132}
_PROTOCOLS |= {"icmp6": 58, "ipip": 4, "ipv6": 41, "rsvp": 46, "eigrp": 88, "l2tp": 115, "udt": UDP}
# Wireshark's Protocol column names the application, where it knows one.
_PROTOCOLS |= dict.fromkeys(
    "http http2 tls ssl ssh ftp ftp-data smtp imap pop smb telnet bgp ldap mysql pgsql mqtt "
    "websocket ocsp rdp dcerpc".split(), TCP,
)  # fmt: skip
_PROTOCOLS |= dict.fromkeys(
    "dns mdns llmnr nbns ntp dhcp dhcpv6 quic gquic ssdp snmp stun rtp rtcp dtls tftp syslog "
    "isakmp radius wireguard browser".split(), UDP,
)  # fmt: skip
_PROTOCOLS |= {"t": TCP, "u": UDP, "i": 1}  # Azure abbreviates the names.

_NOT_IP = frozenset(
    "arp rarp llc lldp ipx ipx/spx stp rstp mstp isis decnet cdp dtp lacp loop eapol udld".split()
)
_ETHERTYPES = {0x0806: "arp", 0x8035: "rarp", 0x8137: "ipx", 0x88CC: "lldp", 0x888E: "eapol"}
_ETHERTYPES |= {0x8809: "lacp", 0x9000: "loop", 0x6003: "decnet"}
_LEAST_ETHERTYPE = 0x0600
_IP_ETHERTYPES = 0x0800, 0x86DD
EMPTY = frozenset(("", "-", "(empty)", "\\N", "–", "—")).union(
    *((word, word.upper(), word.title()) for word in ("na", "n/a", "nan", "nat", "null", "none")),
    ("NaN", "NaT", "<NA>"),
)
"""The spellings of a missing value."""
MOST = 1 << 62

_SCALED = re.compile(r"(\d+(?:[.,]\d+)?) ?([KMGT])")  # nfdump scales by powers of 1000.
_EXPONENT = re.compile(r"(?i)\d([.,]\d+)?e\+?\d\d?")
DECIMAL = re.compile(r"([-+]?\d{1,19})?(?:[.,](\d+))?")
GROUPED = re.compile(r"\d{1,3}([,. '’\xa0\u202f])\d{3}(?:\1\d{3})*(?:(?!\1)[.,](\d+))?")

PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
_UNITS = {
    "ms": "ms|msec|msecs|millis|milliseconds?",
    "us": "us|µs|μs|\ufffds|usec|usecs|micros|microseconds?",
    "ns": "ns|nsec|nsecs|nanos|nanoseconds?",
    "s": "s|sec|secs|seconds?",
}
_IN_WORD = r"a-z\dµμ\ufffd/"
_ANY_UNIT = "|".join(f"(?P<{unit}>{words})" for unit, words in _UNITS.items())
_WITH_TIME_UNIT = re.compile(rf"(.|.*?[{_IN_WORD}])[^{_IN_WORD}]++(?:{_ANY_UNIT})\W*+")
_CAMEL_CASE = re.compile(r"(?<=[a-z])(?=[A-Z])")
_WITH_COUNT_UNIT = re.compile(
    r"(?i)(.*?\S)\s*+[(\[](bytes?|b|octets|packets|pkts|count|utc|#)[)\]]"
)
_SUFFIX = re.compile(r"(.*\d) ?([mµμun]?s)")
_REFUSED = re.compile(r"(?i)\b(min(ute)?s?|h(ou)?rs?|^h$|days?|[kmg]i?b(ytes?|its?)?|bits?|k)\b")


@lru_cache(maxsize=1 << 17)
def integer(text: str, most: int = MOST) -> int:
    """Parse a whole number from 0 to `most`.

    An empty string is 0. A single point or comma is a decimal separator, because the module
    `separators` has already removed any thousands separator that could be mistaken for one.
    """
    grouped = None if DECIMAL.fullmatch(text) else GROUPED.fullmatch(text)
    if grouped and not int(grouped[2] or 0):
        text = text[: grouped.start(2) - 1 if grouped[2] else None].replace(grouped[1], "")
    if text.lower().startswith("0x"):
        value = int(text, 16)
    elif (number := DECIMAL.fullmatch(text)) and not int(number[2] or 0):
        value = int(number[1] or 0)
    elif _EXPONENT.fullmatch(text) and (large := float(text.replace(",", "."))).is_integer():
        value = int(large)  # Java writes large numbers with an exponent.
    elif GROUPED.fullmatch(text) and number:
        raise ValueError(
            "not a whole number; if the separator marks thousands, "
            f"give --set read.decimal={'comma' if '.' in text else 'point'}"
        )
    else:
        raise ValueError("not a whole number")
    if not 0 <= value <= most:
        raise ValueError(f"not between 0 and {most}")
    return value


def byte(text: str) -> int:
    """Parse a whole number that fits in 8 bits."""
    return integer(text, 255)


def short(text: str) -> int:
    """Parse a whole number that fits in 16 bits."""
    return integer(text, 65_535)


@lru_cache(maxsize=1 << 16)
def count(text: str) -> int:
    """Parse a count of packets or bytes, which may be scaled, as in `1.5 M`."""
    if scaled := _SCALED.fullmatch(text):
        return round(float(scaled[1].replace(",", ".")) * 1e3 ** ("KMGT".index(scaled[2]) + 1))
    return integer(text)


@lru_cache(maxsize=1 << 17)
def port(text: str) -> int:
    """Parse a port number or a service name."""
    if not text[:1].isalpha():
        return short(text.strip("*"))
    try:
        return socket.getservbyname(text)
    except OSError:
        raise ValueError("not a port; export numbers, as `ra -n` does") from None


@lru_cache(maxsize=1024)
def non_ip_protocol(text: str, any_ethertype: bool) -> str | None:
    """Return the name of a protocol that is not carried in IP, and otherwise None.

    `ra -nn` prints an EtherType for such protocols. With `any_ethertype`, unknown EtherTypes are
    accepted too.
    """
    if text.lower() in _NOT_IP:
        return text.upper()
    try:
        number = short(text)
    except ValueError:
        return None
    if number in _ETHERTYPES:
        return _ETHERTYPES[number].upper()
    if any_ethertype and number >= _LEAST_ETHERTYPE and number not in _IP_ETHERTYPES:
        return f"EtherType {number:#06x}"
    return None


@lru_cache(maxsize=1024)
def protocol(text: str) -> int | None:
    """Parse an IP protocol's number or name. Return None for a name that is not known here."""
    if not (text[:1].isalpha() or re.fullmatch(r"\d[a-z]{2,}", text)):
        return byte(text)
    name = text.lower().split("/")[0] if len(text) > 3 else text.lower()
    return _PROTOCOLS.get(name) or _PROTOCOLS.get(re.sub(r"v?[\d.]+$", "", name))


class SplitHeader(NamedTuple):
    """A column header, split into its name and its unit."""

    name: str
    unit: str | None
    """The unit of time, if the header has one."""


@lru_cache(maxsize=1 << 14)
def split_unit(header: str) -> SplitHeader:
    """Split the unit from a header such as `Time (ms)`, `startMillis` or `Length [bytes]`."""
    spaced = _CAMEL_CASE.sub(" ", header.strip()).lower()
    if found := _WITH_TIME_UNIT.fullmatch(spaced):
        return SplitHeader(found[1], found.lastgroup)
    return SplitHeader(found[1] if (found := _WITH_COUNT_UNIT.fullmatch(spaced)) else header, None)


def split_suffix(text: str) -> tuple[str, str | None]:
    """Split a value such as `250ms` into number and unit. This unit overrides the column's."""
    if text.endswith("s") and (found := _SUFFIX.fullmatch(text)):
        return found[1], found[2] if found[2] in PER_SECOND else "us"
    return text, None


def unit_in(value: str) -> str | None:
    """Return the unit of time in a value such as `(ms)`, or None if the value has none.

    Some tables list such units in a row below the headers. Raise ValueError for an unsupported
    unit, such as minutes or kilobytes.
    """
    if _REFUSED.search(value.strip("()[] ")):
        raise ValueError(
            "this unit is not supported; give times in seconds or a finer unit, and sizes in bytes"
        )
    words = re.findall(r"[^\s()\[\],]+", value.lower())
    return next((u for u, known in _UNITS.items() for w in words if re.fullmatch(known, w)), None)
