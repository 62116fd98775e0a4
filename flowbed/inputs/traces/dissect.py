"""Extracts each frame's five-tuple, with NumPy, for a whole chunk of a capture at a time."""

from typing import NamedTuple

import numpy as np

from controlplane.errors import InputError
from controlplane.flow import TCP, UDP
from flowbed.inputs.traces.builder import TraceBuilder
from flowbed.inputs.traces.links import (
    ERF,
    IPV4,
    IPV6,
    LINK,
    FrameBuffer,
    describe,
    erf_payload,
    to_ip,
)
from flowbed.inputs.traces.trace import KEY, Array
from flowbed.inputs.traces.tunnels import MAX_DEPTH, TUNNELS, open_tunnels, tunnel_of

MAX_EXTENSIONS = 16
_FRAGMENT = 44
_AUTHENTICATION = 51
EXTENSIONS = (0, 43, _FRAGMENT, _AUTHENTICATION, 60)
"""The protocol numbers of the IPv6 extension headers that are skipped."""
_ETHERNET_BYTES = 14
# With `read.hosts=ethernet`, each MAC address becomes an IPv6 address in this prefix.
_ETHERNET_HOSTS = 0xFD00_4D41_4300_0000
_MIX = np.uint64(0x9E3779B97F4A7C15)


class _IpHeaders(NamedTuple):
    """The parsed headers of the IP packets in a chunk.

    Each array has one element for each packet.
    """

    frame: Array
    """The index of the packet's frame."""
    at: Array
    """The offset of the IP header."""
    ethernet: Array
    """The offset of the last Ethernet header before the IP header, or -1."""
    is_ipv6: Array
    protocol: Array
    transport: Array
    """The offset of the transport header."""
    ports: Array
    """The source port in the upper 16 bits, and the destination port in the lower 16."""
    tunnel: Array
    """An index into `TUNNELS`, or 0 if the packet does not carry a tunnel."""


def _headers(data: FrameBuffer, kind: Array, at: Array, end: Array, ethernet: Array) -> _IpHeaders:
    """Find and parse each frame's IP header.

    `kind` is updated in place to the type of the last header reached, as `links` defines it.
    """
    to_ip(data, kind, at, end, ethernet)
    first_byte = data.u8[at]
    is_4 = (kind == IPV4) & (first_byte >= 0x45) & (first_byte <= 0x4F) & (at + 20 <= end)
    is_6 = (kind == IPV6) & (first_byte >> 4 == 6) & (at + 40 <= end)
    frame = np.flatnonzero(is_4 | is_6)
    at = at[frame]
    end = end[frame]
    is_ipv6 = is_6[frame]
    # Parse every packet as IPv4 first, and then overwrite the results for the IPv6 packets.
    protocol = data.u8[at + 9]
    transport = at + (first_byte[frame] & 15) * 4
    first_fragment = data.u16[at + 6] & 0x1FFF == 0
    if is_ipv6.any():
        protocol[is_ipv6], transport[is_ipv6], first_fragment[is_ipv6] = _ipv6_payload(
            data, at[is_ipv6], end[is_ipv6]
        )
    transport = np.minimum(transport, end)
    has_ports = first_fragment & ((protocol == TCP) | (protocol == UDP)) & (transport + 4 <= end)
    ports = data.view(">u4")[transport] * has_ports
    tunnel = tunnel_of(protocol, ports) * first_fragment
    return _IpHeaders(frame, at, ethernet[frame], is_ipv6, protocol, transport, ports, tunnel)


def _enter_tunnels(data: FrameBuffer, ip: _IpHeaders, end: Array, out: TraceBuilder) -> None:
    """Count the tunnelled packets or, when decapsulating, put the inner headers into `ip`."""
    for depth in range(MAX_DEPTH + 1):
        if not len(which := np.flatnonzero(ip.tunnel)):
            return
        ends = end[ip.frame[which]]
        kind, at = open_tunnels(data, ip.tunnel[which], ip.transport[which], ends)
        inner = _headers(data, kind, at, ends, ip.ethernet[which])
        which = which[inner.frame]
        if not out.options.decapsulate:
            for number, count in enumerate(np.bincount(ip.tunnel[which]).tolist()):
                out.tunnelled[TUNNELS[number][0]] += count
            return
        if depth == MAX_DEPTH and len(which):
            number = out.frames - len(end) + 1 + ip.frame[which[0]]
            raise InputError(
                f"{out.name}, frame {number}: tunnels nested past the limit of {MAX_DEPTH}"
            )
        ip.tunnel[:] = 0
        for outer_column, inner_column in zip(ip[1:], inner[1:], strict=True):
            outer_column[which] = inner_column


def _keys(data: FrameBuffer, ip: _IpHeaders, out: TraceBuilder) -> Array:
    """Return each packet's flow, as an array of type `KEY`."""
    keys = np.zeros(len(ip.at), KEY)
    if out.options.hosts == "ethernet":
        if (ip.ethernet < 0).any():
            raise InputError(
                f"{out.name}: some IP packets have no Ethernet addresses, which "
                "read.hosts=ethernet needs"
            )
        halves = np.ndarray((len(keys), 4), ">u8", keys, strides=(KEY.itemsize, 8))
        halves[:, 0] = halves[:, 2] = _ETHERNET_HOSTS
        for half, offset in ((1, 6), (3, 0)):
            halves[:, half] = data.view(">u8")[ip.ethernet + offset] >> np.uint64(16)
    else:
        words = np.ndarray((len(keys), 8), ">u4", keys, strides=(KEY.itemsize, 4))
        u32 = data.view(">u4")
        words[:, 2] = words[:, 6] = 0xFFFF
        words[:, 3] = u32[ip.at + 12]
        words[:, 7] = u32[ip.at + 16]
        if len(is_ipv6 := np.flatnonzero(ip.is_ipv6)):
            addresses = data.view("V16")
            at = ip.at[is_ipv6]
            keys["src"][is_ipv6] = addresses[at + 8]
            keys["dst"][is_ipv6] = addresses[at + 24]
    keys["protocol"] = ip.protocol
    keys["ports"] = ip.ports
    return keys


def _signatures(data: FrameBuffer, ip: _IpHeaders, end: Array, inspected: slice) -> Array:
    """Hash the packets in `inspected`.

    Two copies of a packet get the same hash, even if a router forwarded the packet in between.
    """
    at = ip.at[inspected]
    transport = ip.transport[inspected]
    end = end[inspected]
    u64 = data.view(">u8")
    addresses = np.where(ip.is_ipv6[inspected], u64[at + 16] ^ u64[at + 32] * _MIX, u64[at + 12])
    signature = addresses * _MIX ^ data.view(">u4")[at + 2].astype(np.uint64)
    # Include the fragment offset, which in IPv6 is in the last extension header.
    fragment = data.u16[np.where(ip.is_ipv6[inspected], transport - 6, at + 6)]
    signature = signature * _MIX ^ fragment.astype(np.uint64)
    for offset in range(0, 32, 8):
        word = u64[transport + offset] * (transport + offset + 8 <= end)
        signature = (signature ^ signature >> np.uint64(29)) * _MIX ^ word
    return np.asarray(signature)


def dissect(
    out: TraceBuilder,
    data: FrameBuffer,
    start: Array,
    captured: Array,
    length: Array,
    link_type: Array,
    seconds: Array,
    fractions: Array,
) -> None:
    """Add a chunk of frames to a trace.

    For each frame, `start` is its offset in `data`, `captured` is its captured length, and `length`
    is its length on the wire.
    """
    out.frames += len(start)
    kind = link_type + LINK
    end = start + captured
    wire_end = start + np.maximum(length, captured)
    # ERF records are padded, and their header gives the true length.
    if (erf := kind == ERF).any():
        wire_end[erf] = erf_payload(data, start[erf], end[erf]) + data.u16[start[erf] + 14]
    ip = _headers(data, kind, start.copy(), end, np.full(len(start), -1))
    if len(ip.frame) < len(start):
        kinds, counts = np.unique(np.delete(kind, ip.frame), return_counts=True)
        for other, count in zip(kinds.tolist(), counts.tolist(), strict=True):
            out.leave_out(*describe(other), count)
    if not len(ip.frame):
        return
    _enter_tunnels(data, ip, end, out)
    end = end[ip.frame]
    seconds = seconds[ip.frame].astype(float)
    fractions = fractions[ip.frame]
    inspected = out.artefacts.to_inspect()
    out.artefacts.find_duplicates(
        _signatures(data, ip, end, inspected), seconds[inspected], fractions[inspected]
    )
    tos = np.where(ip.is_ipv6, data.u16[ip.at] >> 4 & 0xFF, data.u8[ip.at + 1])
    flagged = (ip.protocol == TCP) & (ip.ports > 0) & (ip.transport + 14 <= end)
    on_ethernet = np.maximum(wire_end[ip.frame] - ip.at, 0) + _ETHERNET_BYTES
    out.artefacts.follow_clock(seconds)
    out.artefacts.find_oversize(on_ethernet, ip.protocol)
    flags = data.u8[ip.transport + 13] * flagged
    out.add(seconds, fractions, _keys(data, ip, out), on_ethernet, tos, flags)


def _ipv6_payload(data: FrameBuffer, at: Array, end: Array) -> tuple[Array, Array, Array]:
    """Skip IPv6 extension headers.

    Return each packet's transport protocol, the offset of its payload, and whether the payload
    starts with the transport header, which is false for later fragments.
    """
    protocol = data.u8[at + 6]
    at = at + 40
    first = np.ones(len(at), bool)
    for _ in range(MAX_EXTENSIONS):
        left = np.flatnonzero(np.isin(protocol, EXTENSIONS) & first & (at + 8 <= end))
        if not len(left):
            break
        here = at[left]
        kind = protocol[left]
        length = data.u8[here + 1].astype(int)
        first[left] = (kind != _FRAGMENT) | (data.u16[here + 2] >> 3 == 0)
        protocol[left] = data.u8[here]
        at[left] += 8 + length * np.select([kind == _FRAGMENT, kind == _AUTHENTICATION], [0, 4], 8)
    return protocol, at, first
