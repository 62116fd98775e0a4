"""Builds synthetic frames for replay to send, so that no captured frame reaches an interface."""

import gzip
import struct
from collections.abc import Iterator, Sequence
from pathlib import Path

from controlplane.flow import ADDRESSES, ICMP, IPV4_PREFIX, TCP, UDP, Flow
from flowbed.inputs.textfile import write_atomically
from flowbed.inputs.traces.dissect import EXTENSIONS
from flowbed.inputs.traces.trace import Packets

MIN_BYTES = 60
MAX_BYTES = 1514
MARK = bytes.fromhex("02464c4f5700 02")
"""The first seven bytes of every replayed frame.

The first six are a destination MAC address that no host has, so that no kernel responds. The
seventh starts the source MAC address, whose other five bytes hold the packet's serial number.
"""

_IPV4 = struct.Struct("!HBBH4xBBH4s4s")
_IPV6 = struct.Struct("!HIHBB32s")
_TCP = struct.Struct("!4s8xBBH4x")
_ECHO_REQUEST = b"\x08\0\xf7\xff\0\0\0\0"
_ZEROS = bytes(MAX_BYTES)


def build(flow: Flow, length: int, tos: int = 0, tcp_flags: int = 0, number: int = 0) -> bytes:
    """Return a frame of `length` bytes, or a longer one if its headers need more."""
    protocol = flow.protocol
    ipv4 = flow.startswith(IPV4_PREFIX)
    size = length - (34 if ipv4 else 54)
    if protocol == TCP:
        payload = _TCP.pack(flow[33:], 0x50, tcp_flags, 0xFFFF)
    elif protocol == UDP:
        payload = flow[33:] + (max(size, 8) << 16).to_bytes(4)
    elif ipv4 or protocol not in EXTENSIONS:
        payload = _ECHO_REQUEST if protocol == ICMP else b""
    else:  # only a later fragment can name an extension header as its protocol
        payload = bytes([protocol, 0, 0, 8, 0, 0, 0, 0])
        protocol = 44
    size = max(size, len(payload))
    if ipv4:
        src = flow[12:16]
        dst = flow[28:32]
        total = 0x4500 + tos + size + 20 + 0x4000 + protocol + int.from_bytes(src + dst)
        header = _IPV4.pack(0x0800, 0x45, tos, size + 20, 64, protocol, -total % 0xFFFF, src, dst)
    else:
        header = _IPV6.pack(0x86DD, 6 << 28 | tos << 20, size, protocol, 64, flow[ADDRESSES])
    return MARK + number.to_bytes(5) + header + payload + _ZEROS[: size - len(payload)]


def rows(packets: Packets, chunk: int = 16_384) -> Iterator[tuple[float, int, int, int, int]]:
    """Yield each packet as Python numbers, converting a chunk at a time to save memory."""
    for start in range(0, packets.size, chunk):
        yield from zip(*(column[start : start + chunk].tolist() for column in packets), strict=True)


def write_pcap(path: Path, packets: Packets, flows: Sequence[Flow], snap_bytes: int = 96) -> None:
    """Write the packets as a pcap, which is compressed if the file's name ends in .gz."""
    data = bytearray(struct.pack("<IHH8xII", 0xA1B23C4D, 2, 4, snap_bytes, 1))
    record = struct.Struct("<IIII").pack
    for time_s, flow, length, tos, flags in rows(packets):
        frame = build(flows[flow], length, tos, flags)
        data += record(*divmod(round(time_s * 1e9), 10**9), min(len(frame), snap_bytes), len(frame))
        data += frame[:snap_bytes]
    write_atomically(path, gzip.compress(data, mtime=0) if path.suffix == ".gz" else bytes(data))
