"""Finds the flow of each frame, for a whole chunk of a capture at a time, with NumPy."""

from typing import NamedTuple

import numpy as np

from controlplane.flow import TCP, UDP
from flowbed.inputs.traces.trace import KEY, Array

MAX_ENCAPSULATIONS = 16
"""Tags and labels before the IP header, and IPv6 extension headers after it."""

_PAD = 128  # no read goes further than this past a frame's end
_IPV4, _IPV6, _MPLS, _PPPOE = 0x0800, 0x86DD, 0x8847, 0x8864
_VLANS = (0x8100, 0x88A8, 0x9100, 0x9200)
_BY_VERSION, _PPP, _NOTHING = 0x10000, 0x10001, 0x10002  # kinds that are no EtherType
_FRAGMENT, _AUTHENTICATION = 44, 51
EXTENSIONS = (0, 43, _FRAGMENT, _AUTHENTICATION, 60)

# By link type: where the EtherType is, or what to assume, and where the payload starts.
_ETHER_TYPE_AT = {1: (12, 14), 113: (14, 16), 276: (0, 20), 104: (2, 4)}
_ASSUMED = {0: (_BY_VERSION, 4), 108: (_BY_VERSION, 4), 9: (_PPP, 0), 50: (_PPP, 0)}
_ASSUMED |= dict.fromkeys((12, 14, 101, 228, 229), (_BY_VERSION, 0))
_WI_FI = (105, 119, 127, 163, 192)


def unsupported(link_type: int) -> str:
    """What frames of this link type are, if they cannot be read."""
    if link_type in _WI_FI:
        return "they are Wi-Fi (802.11) frames; capture on a wired or non-monitor interface"
    known = link_type in _ETHER_TYPE_AT or link_type in _ASSUMED
    return "" if known else f"link type {link_type} is not supported"


class Bytes:
    """A buffer that can be read at many unaligned places at once."""

    def __init__(self, data: bytes) -> None:
        self._data = data + bytes(_PAD)
        self.u8, self.u16 = self.view("u1"), self.view(">u2")

    def view(self, kind: str) -> Array:
        length = len(self._data) - np.dtype(kind).itemsize + 1
        return np.ndarray((length,), kind, self._data, strides=(1,))


class Dissected(NamedTuple):
    frame: Array
    """Which of the frames are IP."""
    keys: list[bytes]
    header_bytes: Array
    """Before the IP header."""
    tos: Array
    tcp_flags: Array


def dissect(data: Bytes, start: Array, end: Array, link_type: Array) -> Dissected:
    kind, at = _network_layer(data, start, end, link_type)
    version = data.u8[np.minimum(at, end)] >> 4
    is_4 = (kind == _IPV4) & (version == 4) & (at + 20 <= end)
    is_6 = (kind == _IPV6) & (version == 6) & (at + 40 <= end)
    is_4[is_4] = data.u8[at[is_4]] & 15 >= 5
    frame = np.flatnonzero(is_4 | is_6)
    at, end, six = at[frame], end[frame], np.flatnonzero(is_6[frame])

    # Everything is read as IPv4, and the IPv6 packets are then done again.
    keys = np.zeros(len(frame), KEY)
    words = (
        np.ndarray((len(frame), 8), ">u4", keys, strides=(KEY.itemsize, 4)) if len(frame) else None
    )
    u32 = data.view(">u4")
    if words is not None:
        words[:, 2] = words[:, 6] = 0xFFFF
        words[:, 3], words[:, 7] = u32[at + 12], u32[at + 16]
    protocol, tos = data.u8[at + 9], data.u8[at + 1]
    transport = at + (data.u8[at] & 15) * 4
    first = data.u16[at + 6] & 0x1FFF == 0
    if len(six):
        addresses = data.view("V16")
        keys["src"][six], keys["dst"][six] = addresses[at[six] + 8], addresses[at[six] + 24]
        tos[six] = data.u16[at[six]] >> 4 & 0xFF
        protocol[six], transport[six], first[six] = _ipv6_payload(data, at[six], end[six])
    transport = np.minimum(transport, end)
    has_ports = first & ((protocol == TCP) | (protocol == UDP)) & (transport + 4 <= end)
    keys["protocol"], keys["ports"] = protocol, u32[transport] * has_ports
    flags = data.u8[transport + 13] * (has_ports & (protocol == TCP) & (transport + 14 <= end))
    return Dissected(frame, keys.view(f"V{KEY.itemsize}").tolist(), at - start[frame], tos, flags)


def _network_layer(data: Bytes, start: Array, end: Array, link_type: Array) -> tuple[Array, Array]:
    kind, at = np.full(len(start), _NOTHING), start.copy()
    for link in np.flatnonzero(np.bincount(link_type)).tolist():
        of_link = np.flatnonzero(link_type == link)
        if link in _ETHER_TYPE_AT:
            kind[of_link] = data.u16[start[of_link] + _ETHER_TYPE_AT[link][0]]
            at[of_link] += _ETHER_TYPE_AT[link][1]
        elif link in _ASSUMED:
            kind[of_link] = _ASSUMED[link][0]
            at[of_link] += _ASSUMED[link][1]
    left = np.arange(len(start))
    for _ in range(MAX_ENCAPSULATIONS):
        outer = kind[left]
        left = left[
            (outer != _IPV4) & (outer != _IPV6) & (outer != _NOTHING) & (at[left] < end[left])
        ]
        if not len(left):
            break
        kind[left], step = _unwrap(data, kind[left], at[left])
        at[left] += step
    return kind, at


def _unwrap(data: Bytes, kind: Array, at: Array) -> tuple[Array, Array]:
    """What is inside one layer, and that layer's length."""
    first, second = data.u16[at].astype(int), data.u16[at + 2].astype(int)
    inner, step = np.full(len(at), _NOTHING), np.zeros(len(at), int)

    def layer(which: Array, holds: Array | int, length: int) -> None:
        np.copyto(inner, holds, where=which)
        step[which] = length

    layer(np.isin(kind, _VLANS), second, 4)
    layer(kind | 0xF == _MPLS | 0xF, np.where(second & 0x100, _BY_VERSION, _MPLS), 4)
    layer(kind == _PPPOE, _PPP, 6)
    layer((kind <= 1500) & (first == 0xAAAA) & (second == 0x0300), data.u16[at + 6], 8)  # SNAP
    layer((kind == _BY_VERSION) & (first >> 12 == 4), _IPV4, 0)
    layer((kind == _BY_VERSION) & (first >> 12 == 6), _IPV6, 0)
    for number, holds in ((0xFF03, _PPP), (0x0021, _IPV4), (0x0057, _IPV6), (0x0281, _MPLS)):
        layer((kind == _PPP) & (first == number), holds, 2)
    return inner, step


def _ipv6_payload(data: Bytes, at: Array, end: Array) -> tuple[Array, Array, Array]:
    """The protocol after the extension headers, where it starts, and whether it has its header."""
    protocol, at, first = data.u8[at + 6], at + 40, np.ones(len(at), bool)
    for _ in range(MAX_ENCAPSULATIONS):
        left = np.flatnonzero(np.isin(protocol, EXTENSIONS) & first & (at + 8 <= end))
        if not len(left):
            break
        here, kind = at[left], protocol[left]
        length = data.u8[here + 1].astype(int)
        first[left] = (kind != _FRAGMENT) | (data.u16[here + 2] >> 3 == 0)
        protocol[left] = data.u8[here]
        at[left] += 8 + length * np.select([kind == _FRAGMENT, kind == _AUTHENTICATION], [0, 4], 8)
    return protocol, at, first
