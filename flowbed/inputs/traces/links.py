"""Walks from each frame's link layer to its IP header, for a whole chunk of frames at a time.

Each frame has an offset and a *kind*, which says what header is at that offset. A kind is an
EtherType, a pcap link type plus `LINK`, or one of the pseudo-types defined here. Each kind's parser
returns the kind and offset of its payload. For example, a frame with a VLAN tag goes from
`ETHERNET` at offset 0, through 0x8100 at 14, to `IPV4` at 18.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from flowbed.inputs.traces.trace import Array

MAX_LAYERS = 24
"""The limit on the tags, labels and headers before an IP header."""

IPV4 = 0x0800
IPV6 = 0x86DD
MPLS = 0x8847
BRIDGED = 0x6558
BY_VERSION, PPP, LLC, _MPLS_PAYLOAD, _ATM, _OTHER_LLC, _OTHER_PPP, _METADATA = range(
    0x10000, 0x10008
)
UNKNOWN = 0x10010
CUT = 0x10011
"""The kind of a frame whose captured bytes end inside a header."""
LINK = 0x20000
"""This is added to a pcap link type to make a kind."""
ETHERNET = LINK + 1
ERF = LINK + 197
_CISCO_HDLC = LINK + 104

_PAD = 256  # No parser reads further than this past the end of a frame.
_VLANS = 0x8100, 0x88A8, 0x9100, 0x9200
_WI_FI = 105, 119, 127, 163
_NOT_IP = {
    0x0806: "ARP", 0x8035: "RARP or SLARP", 0x88CC: "LLDP", 0x8809: "LACP", 0x888E: "802.1X",
    0x8808: "pause", 0x9000: "loopback test", 0x88F7: "PTP", 0x8863: "PPPoE discovery",
    0x8137: "IPX", 0x809B: "AppleTalk", 0x80F3: "AppleTalk", 0x8902: "Ethernet OAM",
    0x22F4: "IS-IS", 0xFEFE: "IS-IS", 0x2000: "CDP", 0x6002: "DEC MOP", 0x8906: "FCoE",
    0x8914: "FCoE", 0x8892: "PROFINET", 0x88B8: "GOOSE", 0x88BA: "sampled values",
    0x88A4: "EtherCAT", 0x0842: "wake-on-LAN", 0x893A: "IEEE 1905", 0x88E1: "HomePlug",
    0x8899: "Realtek loop detection", _OTHER_LLC: "LLC (STP, CDP and the like)",
    _OTHER_PPP: "PPP control", _METADATA: "the capture's own records",
}  # fmt: skip
"""The names of the kinds that are known to hold no IP."""


class FrameBuffer:
    """A chunk of a capture, which can be read at many unaligned offsets at once."""

    def __init__(self, data: bytes) -> None:
        self._data = data + bytes(_PAD)
        self.u8 = self.view("u1")
        self.u16 = self.view(">u2")

    def view(self, dtype: str) -> Array:
        """Return an array whose element `i` is the value of type `dtype` at byte offset `i`."""
        length = len(self._data) - np.dtype(dtype).itemsize + 1
        return np.ndarray((length,), dtype, self._data, strides=(1,))

    def byte(self, at: Array) -> Array:
        """Return the unsigned 8-bit value at each offset."""
        return self.u8[at].astype(int)

    def short(self, at: Array) -> Array:
        """Return the unsigned big-endian 16-bit value at each offset."""
        return self.u16[at].astype(int)


Payload = tuple[Any, Any]
"""The kind and the offset of each frame's next header."""
LayerParser = Callable[[FrameBuffer, Array, Array], Payload]
"""A parser takes the buffer, the layer's offset in each frame, and the end of each frame."""


def choose(key: Array, kinds: dict[int, int], otherwise: int = UNKNOWN) -> Array:
    """Look up each element of `key` in `kinds`. An element that is absent gives `otherwise`."""
    return np.select([key == value for value in kinds], list(kinds.values()), otherwise)


def _typed(type_at: int, length: int) -> LayerParser:
    """Return a parser for a header of `length` bytes that has an EtherType at `type_at`."""

    def read(data: FrameBuffer, at: Array, end: Array) -> Payload:
        kind = data.short(at + type_at)
        return np.where(kind <= 1500, LLC, kind), at + length

    return read


def _fixed(kind: int, length: int) -> LayerParser:
    """Return a parser for a header of `length` bytes whose payload is always of one kind."""
    return lambda data, at, end: (kind, at + length)


def _by_version(data: FrameBuffer, at: Array, end: Array) -> Payload:
    """Tell IPv4 from IPv6 by the version field."""
    return choose(data.u8[at] >> 4, {4: IPV4, 6: IPV6}), at


def _mpls_label(data: FrameBuffer, at: Array, end: Array) -> Payload:
    return np.where(data.u8[at + 2] & 1, _MPLS_PAYLOAD, MPLS), at + 4


def _holds_ip_or_arp(data: FrameBuffer, at: Array) -> Array:
    """Return whether the bytes at each offset look like an Ethernet frame with IP or ARP inside."""
    at = at + 12
    for _ in range(3):
        at = at + 4 * np.isin(data.u16[at], _VLANS)
    kind = data.u16[at]
    first = data.u8[at + 2]
    ip = ((kind == IPV4) & (first >= 0x45) & (first <= 0x4F)) | ((kind == IPV6) & (first >> 4 == 6))
    nested = np.isin(kind, (MPLS, 0x8864)) & (data.u8[at + 2] < 0x20)
    return np.asarray(ip | nested | ((kind == 0x0806) & (data.u16[at + 4] == IPV4)))


def _mpls_payload(data: FrameBuffer, at: Array, end: Array) -> Payload:
    """Infer what follows the last MPLS label, since MPLS has no field for the payload's type.

    The candidates are IP, and an Ethernet pseudowire with or without a control word.
    """
    nibble = data.u8[at] >> 4
    remaining = end - at
    four = (nibble == 4) & (data.u8[at] >= 0x45) & (data.u16[at + 2] >= 20)
    words = sum(data.short(at + offset) for offset in range(0, 20, 2))
    surely_ip = four & ((words % 0xFFFF == 0) | (data.u16[at + 2] == remaining))
    surely_ip |= (
        (nibble == 6) & (data.short(at + 4) + 40 == remaining) & (data.u8[at + 8] >> 5 == 1)
    )
    raw_ethernet = _holds_ip_or_arp(data, at) & ~surely_ip
    control_word = (nibble == 0) & (_holds_ip_or_arp(data, at + 4) | ~raw_ethernet)
    kind = np.select(
        [control_word | raw_ethernet, four | (nibble == 6), nibble == 1],
        [ETHERNET, BY_VERSION, _METADATA],
        UNKNOWN,
    )
    return kind, at + 4 * control_word


def _llc(data: FrameBuffer, at: Array, end: Array) -> Payload:
    snap = (data.u16[at] == 0xAAAA) & (data.u8[at + 2] == 3)
    owner = data.view(">u4")[at + 2] & 0xFFFFFF
    kind = data.short(at + 6)
    bridged = snap & (owner == 0x0080C2) & np.isin(kind, (1, 7))
    typed = snap & np.isin(owner, (0, 0xF8))
    return np.select([typed, bridged], [kind, ETHERNET], _OTHER_LLC), at + np.select(
        [typed, bridged], [8, 10], 0
    )


def _atm(data: FrameBuffer, at: Array, end: Array) -> Payload:
    """Parse an ATM payload, which is either LLC or IP on a virtual circuit of its own."""
    return np.select([data.u16[at] == 0xAAAA, data.u8[at] == 0x45], [LLC, IPV4], UNKNOWN), at


def _serial(data: FrameBuffer, at: Array, end: Array) -> Payload:
    """Tell PPP from Cisco HDLC, since captures with PPP's link types may hold either."""
    return np.where(np.isin(data.u16[at], (0x0F00, 0x8F00)), _CISCO_HDLC, PPP), at


def _ppp(data: FrameBuffer, at: Array, end: Array) -> Payload:
    at = at + 2 * (data.u16[at] == 0xFF03)
    compressed = data.u8[at] & 1
    protocol = np.where(compressed, data.u8[at], data.u16[at])
    kind = choose(protocol, {0x21: IPV4, 0x57: IPV6, 0x281: MPLS, 0x283: MPLS, 0x23: _OTHER_PPP})
    return np.where(protocol >= 0x8000, _OTHER_PPP, kind), at + 2 - compressed


def _trill(data: FrameBuffer, at: Array, end: Array) -> Payload:
    return ETHERNET, at + 6 + 4 * (data.short(at) >> 6 & 31)


def _nflog(data: FrameBuffer, at: Array, end: Array) -> Payload:
    """Find the packet among NFLOG's attributes, which are in the capturing host's byte order."""
    at = at + 4
    kind = np.full(len(at), UNKNOWN)
    # The first attribute is short, so its length shows the byte order.
    little = data.u8[at] >= data.u8[at + 1]
    left = np.arange(len(at))
    for _ in range(64):
        if not len(left := left[at[left] + 4 <= end[left]]):
            break
        size, name = (
            np.where(little[left], data.view("<u2")[at[left] + i], data.u16[at[left] + i])
            for i in (0, 2)
        )
        found = name & 0x3FFF == 9
        kind[left[found]] = BY_VERSION
        at[left] += np.where(found, 4, np.maximum(size.astype(int) + 3 & ~3, 4))
        left = left[~found]
    return kind, at


def _pktap(data: FrameBuffer, at: Array, end: Array) -> Payload:
    """Parse Apple's PKTAP header, which gives its own length and the payload's link type."""
    size, record, link = (data.view("<u4")[at + i].astype(int) for i in (0, 4, 8))
    return np.where((record == 1) & (size >= 12), LINK + (link & 0xFFFF), UNKNOWN), at + size


def _ppi(data: FrameBuffer, at: Array, end: Array) -> Payload:
    """Parse a Per-Packet Information header, which gives its length and the next link type."""
    size, link = (data.view("<u2")[at + i].astype(int) for i in (2, 4))
    return np.where(size >= 8, LINK + link, UNKNOWN), at + size


def erf_payload(data: FrameBuffer, at: Array, end: Array) -> Array:
    """Return the offset at which each ERF record's header and extension headers end."""
    more = data.u8[at + 8] >= 0x80
    at = at + 16
    for _ in range(16):
        if not (more := more & (at < end)).any():
            break
        another = data.u8[np.minimum(at, end)] >= 0x80
        at = at + 8 * more
        more = more & another
    return at


# For each ERF record type: the kind of its payload, and the number of bytes before the payload.
_ERF = dict.fromkeys((2, 11, 16, 20), (ETHERNET, 2)) | dict.fromkeys(
    (1, 10, 15, 19), (LINK + 50, 0)
)
_ERF |= {3: (_ATM, 4), 4: (_ATM, 4), 7: (_ATM, 8), 9: (_ATM, 8), 22: (IPV4, 0), 23: (IPV6, 0)}
_ERF |= {5: (LINK + 50, 4), 17: (LINK + 50, 4), 27: (_METADATA, 0), 48: (_METADATA, 0)}
_ERF_TYPES = np.array([_ERF.get(number, (UNKNOWN, 0)) for number in range(128)])


def _erf(data: FrameBuffer, at: Array, end: Array) -> Payload:
    kind, before = _ERF_TYPES[data.u8[at + 8] & 0x7F].T
    return kind, erf_payload(data, at, end) + before


_PARSERS: dict[int, LayerParser] = {
    **dict.fromkeys(_VLANS, _typed(2, 4)),
    0x8926: _typed(4, 6),  # VN-Tag
    0x893F: _typed(6, 8),  # E-Tag
    0x8909: _typed(6, 8),  # Cisco's metadata
    0x8903: _fixed(ETHERNET, 2),  # FabricPath
    0x88E7: _fixed(ETHERNET, 4),  # PBB
    0x22F3: _trill,
    0x8864: _fixed(PPP, 6),  # PPPoE
    0x880B: _ppp,
    BRIDGED: _fixed(ETHERNET, 0),
    MPLS: _mpls_label,
    0x8848: _mpls_label,
    _MPLS_PAYLOAD: _mpls_payload,
    BY_VERSION: _by_version,
    PPP: _ppp,
    LLC: _llc,
    _ATM: _atm,
    ETHERNET: _typed(12, 14),
    _CISCO_HDLC: _typed(2, 4),
    ERF: _erf,
    **dict.fromkeys((LINK + 0, LINK + 108), _fixed(BY_VERSION, 4)),  # loopback
    **dict.fromkeys((LINK + n for n in (12, 14, 101, 228, 229)), _by_version),
    **dict.fromkeys((LINK + 9, LINK + 50), _serial),
    **dict.fromkeys((LINK + 11, LINK + 100, LINK + 106), _atm),
    **dict.fromkeys((LINK + 149, LINK + 258), _pktap),
    LINK + 51: _fixed(PPP, 6),
    LINK + 113: _typed(14, 16),  # Linux cooked
    LINK + 276: _typed(0, 20),
    LINK + 123: _fixed(_ATM, 4),  # SunATM
    LINK + 192: _ppi,
    LINK + 204: _fixed(PPP, 1),  # PPP after one byte that gives the direction
    LINK + 205: _fixed(_CISCO_HDLC, 1),
    LINK + 239: _nflog,
}


def to_ip(data: FrameBuffer, kind: Array, at: Array, end: Array, ethernet: Array) -> None:
    """Advance `kind` and `at` in place until each frame reaches IP or a kind without a parser.

    `ethernet` is set to the offset of the last Ethernet header that was passed.
    """
    left = np.arange(len(at))
    for _ in range(MAX_LAYERS):
        kinds = kind[left]
        advanced = []
        while len(left):  # A chunk has few kinds, so this is faster than sorting.
            same = kinds == kinds[0]
            parser = _PARSERS.get(int(kinds[0]))
            which = left[same]
            if kinds[0] == ETHERNET:
                ethernet[which] = at[which]
            left = left[~same]
            kinds = kinds[~same]
            if parser:
                inner, inner_at = parser(data, at[which], ends := end[which])
                kind[which] = np.where(inner_at > ends, CUT, inner)
                at[which] = np.minimum(inner_at, ends)
                advanced.append(which)
            # A damaged file has many rare kinds, so drop all those without a parser at once.
            elif len(kinds) > 1000 and same.sum() < 4:
                known = np.isin(kinds, list(_PARSERS))
                left = left[known]
                kinds = kinds[known]
        if not advanced:
            break
        left = np.concatenate(advanced)
        left = left[kind[left] != IPV4]


def describe(kind: int) -> tuple[str, bool]:
    """Return a name for a skipped frame's `kind`, and whether that kind is known not to be IP."""
    if kind in _NOT_IP:
        return _NOT_IP[kind], True
    if kind - LINK in _WI_FI:
        return "Wi-Fi (802.11)", False
    if kind in _PARSERS:
        return f"over {MAX_LAYERS} layers", False
    if kind >= LINK:
        return f"link type {kind - LINK}", False
    names = {UNKNOWN: "unknown payload", 0x88E5: "MACsec"}
    names |= dict.fromkeys((CUT, IPV4, IPV6), "cut short or damaged")
    return names.get(kind, f"EtherType {kind:#06x}"), False
