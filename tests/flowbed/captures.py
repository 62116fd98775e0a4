"""Frames and capture files, made to order."""

import struct

from scapy.layers.inet import IP, UDP
from scapy.layers.inet6 import IPv6
from scapy.layers.l2 import Ether

from controlplane import Flow

ETH = Ether(src="02:00:00:00:00:01", dst="02:00:00:00:00:02")
V4, V6, PORTS = (
    IP(src="192.0.2.1", dst="192.0.2.2"),
    IPv6(src="2001:db8::1", dst="2001:db8::2"),
    {"sport": 7, "dport": 9},
)
UDP4, UDP6 = V4 / UDP(**PORTS), V6 / UDP(**PORTS)
FRAME = bytes(ETH / UDP4)


def four(*rest):
    return Flow.of("192.0.2.1", "192.0.2.2", *rest)


def six(*rest):
    return Flow.of("2001:db8::1", "2001:db8::2", *rest)


def pcap(records, link_type=1, order="<", ticks=10**6):
    head = struct.pack(
        order + "IHH8xII", 0xA1B2C3D4 if ticks == 10**6 else 0xA1B23C4D, 2, 4, 65_535, link_type
    )
    return head + b"".join(
        struct.pack(
            order + "4I", *divmod(round(t * ticks), ticks), len(frame), max(len(frame), 900)
        )
        + frame
        for t, frame in records
    )


def block(kind, body, order):
    body += bytes(-len(body) % 4)
    size = struct.pack(order + "I", len(body) + 12)
    return struct.pack(order + "I", kind) + size + body + size


def section(order, resolution, stamps, offset_s=0):
    options = struct.pack(order + "HHB3xHHq", 9, 1, resolution, 14, 8, offset_s)
    blocks = [
        (0x0A0D0D0A, struct.pack(order + "IHHq", 0x1A2B3C4D, 1, 0, -1)),
        (1, struct.pack(order + "HHI", 1, 0, 0) + options),
        (0xBAD, b"?"),
    ]
    for stamp in stamps:
        timed = stamp is not None and struct.pack(
            order + "5I", 0, stamp >> 32, stamp & 0xFFFFFFFF, len(FRAME), len(FRAME)
        )
        blocks.append(
            (6, timed + FRAME) if timed else (3, struct.pack(order + "I", len(FRAME)) + FRAME)
        )
    return b"".join(block(*each, order) for each in blocks)


def erf(kind, payload, time_s=0.0, extended=False):
    body = bytes(8 * extended) + payload
    body += bytes(-len(body) % 8)
    stamp = struct.pack("<Q", round((1_700_000_000 + time_s) * 2**32))
    return stamp + struct.pack(">BBHHH", kind | 0x80 * extended, 4, 16 + len(body), 0, 900) + body
