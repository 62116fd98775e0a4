"""Recognises tunnels and finds their payloads, for many packets at a time.

The parsers here follow the convention of `links`: each returns the kind and the offset of its
payload.
"""

import numpy as np

from controlplane.flow import UDP
from flowbed.inputs.traces.links import (
    BRIDGED,
    BY_VERSION,
    ETHERNET,
    IPV4,
    IPV6,
    MPLS,
    UNKNOWN,
    FrameBuffer,
    LayerParser,
    Payload,
    choose,
)
from flowbed.inputs.traces.trace import Array

MAX_DEPTH = 8
_ERSPAN_2 = 0x88BE
_ERSPAN_3 = 0x22EB


def _gre(data: FrameBuffer, at: Array, end: Array) -> Payload:
    """Parse a GRE header, and any ERSPAN header after it."""
    flags = data.short(at)
    kind = data.short(at + 2)
    enhanced = flags & 7 == 1
    sequenced = flags & 0x1000 > 0
    words = 1 + (flags & 0xC000 > 0) + (flags & 0x2000 > 0) + sequenced
    at = at + 4 * (words + (enhanced & (flags & 0x80 > 0)))
    # ERSPAN's type I has neither a sequence number nor a header.
    is_type_3 = kind == _ERSPAN_3
    type_3_flags = data.short(at + 10)
    at = at + 8 * ((kind == _ERSPAN_2) & sequenced) + is_type_3 * (12 + 8 * (type_3_flags & 1))
    mirrored = choose(type_3_flags >> 10 & 31, {0: ETHERNET, 2: BY_VERSION})
    kind = np.select(
        [is_type_3, kind == _ERSPAN_2, flags & 7 > 1], [mirrored, BRIDGED, UNKNOWN], kind
    )
    return kind, at


def _vxlan(data: FrameBuffer, at: Array, end: Array) -> Payload:
    flags = data.u8[at]
    # VXLAN-GPE has a field for the next protocol.
    named = choose(data.u8[at + 3], {1: IPV4, 2: IPV6, 3: ETHERNET, 5: MPLS})
    return np.select([flags & 0x8C == 0x0C, flags & 8 > 0], [named, ETHERNET], UNKNOWN), at + 8


def _geneve(data: FrameBuffer, at: Array, end: Array) -> Payload:
    first = data.byte(at)
    return np.where(first < 64, data.short(at + 2), UNKNOWN), at + 8 + 4 * (first & 63)


def _gtp(data: FrameBuffer, at: Array, end: Array) -> Payload:
    flags = data.byte(at)
    kind = np.where((flags >> 4 == 3) & (data.u8[at + 1] == 255), BY_VERSION, UNKNOWN)
    at = at + np.where(flags & 7, 12, 8)
    more = flags & 4 > 0
    for _ in range(16):  # Each extension header ends with the type of the next.
        if not (more := more & (at < end) & (data.u8[np.minimum(at, end) - 1] > 0)).any():
            break
        at = at + more * 4 * data.byte(np.minimum(at, end))
    return kind, at


def _tzsp(data: FrameBuffer, at: Array, end: Array) -> Payload:
    more = (data.u8[at] == 1) & (data.u8[at + 1] <= 1) & (data.u16[at + 2] == 1)
    at = at + 4
    kind = np.full(len(at), UNKNOWN)
    for _ in range(64):  # Tag 0 is padding, tag 1 ends the list, and others have a length.
        if not (more := more & (at < end)).any():
            break
        tag, size = (data.byte(np.minimum(at, end) + i) for i in (0, 1))
        at = at + more * np.where(tag <= 1, 1, 2 + size)
        kind[more & (tag == 1)] = ETHERNET
        more = more & (tag != 1)
    return kind, at


def _holding(kind: int, length: int = 0) -> LayerParser:
    """Return a parser for a tunnel whose payload is of one kind, after `length` header bytes."""
    return lambda data, at, end: (kind, at + length)


_BY_PROTOCOL: dict[int, tuple[str, LayerParser]] = {
    4: ("IP in IP", _holding(IPV4)),
    41: ("IP in IP", _holding(IPV6)),
    47: ("GRE or ERSPAN", _gre),
    97: ("EtherIP", _holding(ETHERNET, 2)),
    137: ("MPLS in IP", _holding(MPLS)),
    143: ("Ethernet in IPv6", _holding(ETHERNET)),
}
_BY_PORT: dict[int, tuple[str, LayerParser]] = {
    **dict.fromkeys((4789, 4790, 8472), ("VXLAN", _vxlan)),
    6081: ("Geneve", _geneve),
    2152: ("GTP-U", _gtp),
    37008: ("TZSP", _tzsp),
    4754: ("GRE in UDP", _gre),
    6635: ("MPLS in UDP", _holding(MPLS)),
}
TUNNELS = [("", _holding(UNKNOWN)), *_BY_PROTOCOL.values(), *_BY_PORT.values()]
"""The name and parser of each tunnel. Index 0 stands for no tunnel."""
_OF_PROTOCOL = np.zeros(256, np.uint8)
_OF_PORT = np.zeros(65_536, np.uint8)
_OF_PROTOCOL[list(_BY_PROTOCOL)] = 1 + np.arange(len(_BY_PROTOCOL))
_OF_PORT[list(_BY_PORT)] = 1 + len(_BY_PROTOCOL) + np.arange(len(_BY_PORT))


def tunnel_of(protocol: Array, ports: Array) -> Array:
    """Return each packet's index in `TUNNELS`, from its IP protocol or its UDP ports."""
    tunnel = _OF_PROTOCOL[protocol]
    udp = np.flatnonzero(protocol == UDP)
    by_dst = _OF_PORT[ports[udp] & 0xFFFF]
    by_src = _OF_PORT[ports[udp] >> 16]
    tunnel[udp] = np.where(by_dst, by_dst, by_src)
    return tunnel


def open_tunnels(data: FrameBuffer, tunnel: Array, at: Array, end: Array) -> tuple[Array, Array]:
    """Return the kind and offset of each tunnel's payload. `at` is the end of the IP header."""
    kind = np.full(len(at), UNKNOWN)
    at = np.minimum(at + 8 * (tunnel > len(_BY_PROTOCOL)), end)
    for number in np.unique(tunnel).tolist():
        which = np.flatnonzero(tunnel == number)
        kind[which], at[which] = TUNNELS[number][1](data, at[which], end[which])
    return np.where(at < end, kind, UNKNOWN), np.minimum(at, end)
