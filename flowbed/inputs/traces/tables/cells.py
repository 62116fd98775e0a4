"""The values of a table of traffic, as tshark, Wireshark and spreadsheets spell them.

Each function raises ValueError, with the reason, for what it cannot read or would have to guess.
"""

import re
import socket
from functools import lru_cache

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
_PROTOCOLS |= {"t": TCP, "u": UDP, "i": 1}  # Azure's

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
MOST = 1 << 62

_SCALED = re.compile(r"(\d+(?:[.,]\d+)?) ?([KMGT])")  # nfdump's, in powers of 1000
_EXPONENT = re.compile(r"(?i)\d([.,]\d+)?e\+?\d\d?")
DECIMAL = re.compile(r"([-+]?\d{1,19})?(?:[.,](\d+))?")
GROUPED = re.compile(r"\d{1,3}([,. '’\xa0\u202f])\d{3}(?:\1\d{3})*(?:(?!\1)[.,](\d+))?")


@lru_cache(maxsize=1 << 17)
def integer(text: str, most: int = MOST) -> int:
    """A lone point or comma is a decimal separator: `separators` has removed the other kind."""
    grouped = None if DECIMAL.fullmatch(text) else GROUPED.fullmatch(text)
    if grouped and not int(grouped[2] or 0):
        text = text[: grouped.start(2) - 1 if grouped[2] else None].replace(grouped[1], "")
    if text.lower().startswith("0x"):
        value = int(text, 16)
    elif (number := DECIMAL.fullmatch(text)) and not int(number[2] or 0):
        value = int(number[1] or 0)
    elif _EXPONENT.fullmatch(text) and (large := float(text.replace(",", "."))).is_integer():
        value = int(large)  # as Java writes large numbers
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
    return integer(text, 255)


def short(text: str) -> int:
    return integer(text, 65_535)


@lru_cache(maxsize=1 << 16)
def count(text: str) -> int:
    if scaled := _SCALED.fullmatch(text):
        return round(float(scaled[1].replace(",", ".")) * 1e3 ** ("KMGT".index(scaled[2]) + 1))
    return integer(text)


@lru_cache(maxsize=1 << 17)
def port(text: str) -> int:
    if not text[:1].isalpha():
        return short(text.strip("*"))
    try:
        return socket.getservbyname(text)
    except OSError:
        raise ValueError("not a port; export numbers, as `ra -n` does") from None


@lru_cache(maxsize=1024)
def non_ip_protocol(text: str, any_ethertype: bool) -> str | None:
    """Name the protocol if it is not carried in IP. `ra -nn` prints an EtherType for those."""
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
    """None for a name that does not tell the IP protocol."""
    if not (text[:1].isalpha() or re.fullmatch(r"\d[a-z]{2,}", text)):
        return byte(text)
    name = text.lower().split("/")[0] if len(text) > 3 else text.lower()
    return _PROTOCOLS.get(name) or _PROTOCOLS.get(re.sub(r"v?[\d.]+$", "", name))
