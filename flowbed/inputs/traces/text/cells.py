"""The values of a table of traffic, as tshark, Wireshark and spreadsheets spell them.

Each function raises ValueError, with the reason, for what it cannot read or would have to guess.
"""

import re
from functools import lru_cache

from controlplane.flow import IPV4_MAPPED, TCP, UDP, address_of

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

_WHOLE = re.compile(r"(-?\d{1,39}|-?\d{1,3}(?:[, '’\xa0\u202f]\d{3})+)(?:[.,]0+)?", re.ASCII)
_MAC = re.compile(r"(?i)(.*[:_])?[\da-f]{2}(:[\da-f]{2}){2}( \(.*\))?|broadcast|.*_\d\d|[\w-]+/.*")
DECIMAL = re.compile(r"([-+]?\d{1,19})?(?:[.,](\d+))?")
GROUPED = re.compile(r"\d{1,3}([,. '’\xa0\u202f])\d{3}(?:\1\d{3})*(?:(?!\1)[.,](\d+))?")


@lru_cache(maxsize=1 << 16)
def address(text: str) -> int | None:
    """None for a frame that is not IP. tshark lists a tunnel's addresses outermost first."""
    if not text:
        return None
    if whole := _WHOLE.fullmatch(text):
        value = int(re.sub(r"[^-\d]", "", whole[1]))
        if not -(1 << 31) <= value < 1 << 128:
            raise ValueError("too large for an IP address")
        return IPV4_MAPPED | value & 0xFFFFFFFF if value < 1 << 32 else value
    try:
        return address_of(text.split(",")[0].strip())
    except ValueError:
        if _MAC.fullmatch(text):
            return None
        raise ValueError(
            "not an IP address; if it is a name, export without name resolution"
        ) from None


@lru_cache(maxsize=1 << 17)
def integer(text: str, most: int, repeats: bool = False) -> int:
    """With `repeats`, a comma separates the values of nested headers, as tshark writes them."""
    if repeats:
        text = text.split(",")[0]
    if (grouped := GROUPED.fullmatch(text)) and not int(grouped[2] or 0):
        text = text[: grouped.start(2) - 1 if grouped[2] else None].replace(grouped[1], "")
    if text.lower().startswith("0x"):
        value = int(text, 16)
    elif (number := DECIMAL.fullmatch(text)) and not int(number[2] or 0):
        value = int(number[1] or 0)
    else:
        raise ValueError("not a whole number")
    if not 0 <= value <= most:
        raise ValueError(f"not between 0 and {most}")
    return value


@lru_cache(maxsize=1024)
def protocol(text: str, repeats: bool) -> int | None:
    """None for a name that does not tell the IP protocol."""
    if not text[:1].isalpha():
        return integer(text, 255, repeats)
    name = text.lower().split("/")[0]
    return _PROTOCOLS.get(name) or _PROTOCOLS.get(re.sub(r"v?[\d.]+$", "", name))
