"""Reads captures in the pcap, pcapng and ERF formats.

Only the walk from one record to the next is a Python loop. The records of a chunk are then parsed
together with NumPy.
"""

import math
import struct
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import chain

import numpy as np

from controlplane.errors import InputError
from flowbed.inputs.traces.builder import TraceBuilder
from flowbed.inputs.traces.dissect import dissect
from flowbed.inputs.traces.links import ERF, LINK, FrameBuffer

MAX_RECORD_BYTES = 16 << 20
PCAPNG = b"\x0a\x0d\x0d\x0a"
# For each magic number: the timestamp's ticks per second, and the length of a record's header.
_PCAP = {0xA1B2C3D4: (1e6, 16), 0xA1B23C4D: (1e9, 16), 0xA1B2CD34: (1e6, 24)}
PCAP_MAGICS = {struct.pack(order + "I", magic): order for magic in _PCAP for order in "<>"}

_SECTION = 0x0A0D0D0A
_INTERFACE = 1
_OLD_PACKET = 2
_SIMPLE_PACKET = 3
_PACKET = 6
_TSRESOL = 9
_TSOFFSET = 14

_ERF_HEADER_BYTES = 16
_ERF_LAST_TYPE = 29
_ERF_PADDING = 48
_ERF_SNIFFED_RECORDS = 20
_ERF_MAX_SPAN_S = 400 * 86_400
_erf_length_at = struct.Struct(">10xH").unpack_from


class _DamagedError(Exception):
    """The capture is damaged, so nothing after this point can be read."""


def _consume(chunks: Iterator[bytes], take: Callable[[bytes], int], out: TraceBuilder) -> None:
    """Feed a file to `take`, which parses whole records and returns how many bytes it used.

    The unused bytes are offered again with the next chunk. A file that is cut off or damaged gives
    a warning, unless the damage comes before its first frame.
    """
    rest = b""
    before = out.frames
    try:
        for chunk in chunks:
            data = rest + chunk
            rest = data[take(data) :]
    except _DamagedError as error:
        if out.frames == before:
            raise InputError(f"{out.name}: damaged before its first frame: {error}") from None
        out.warn(f"damaged after frame {out.frames - before} ({error}); the rest is left out")
        return
    if rest:
        out.warn(f"cut off after frame {out.frames - before}; the complete frames are used")


def _whole_records(data: bytes, header: int, little: bool) -> tuple[list[int], int]:
    """Return the offset of each complete pcap record, and the offset at which the last one ends."""
    offsets: list[int] = []
    at = 0
    last = len(data) - header
    # Shift the data so that a[at] to d[at] are the bytes of the length of the record at offset
    # `at`, least significant first.
    a, b, c, d = [data[offset:] for offset in ((8, 9, 10, 11) if little else (11, 10, 9, 8))]
    while at <= last:
        offsets.append(at)
        size = header + a[at] + 256 * b[at]
        at += size + 65_536 * (c[at] + 256 * d[at]) if c[at] or d[at] else size
    return (offsets, offsets.pop()) if at > len(data) else (offsets, at)


def read_pcap(chunks: Iterator[bytes], out: TraceBuilder) -> None:
    first = next(chunks)
    if len(first) < 24:
        raise InputError(f"{out.name}: cut off inside the pcap header")
    order = PCAP_MAGICS[first[:4]]
    magic, link_type = struct.unpack_from(order + "I16xI", first)
    ticks, header = _PCAP[magic]
    link_type &= 0xFFFF  # The upper bits describe a frame check sequence.
    captured_at = struct.Struct(order + "8xI").unpack_from

    def take(data: bytes) -> int:
        offsets, at = _whole_records(data, header, order == "<")
        view = FrameBuffer(data)
        record = np.fromiter(offsets, int, len(offsets))
        u32 = view.view(order + "u4")
        captured = u32[record + 8].astype(int)
        length = u32[record + 12].astype(int)
        links = np.full(len(record), link_type)
        dissect(
            out,
            view,
            record + header,
            captured,
            length,
            links,
            u32[record],
            u32[record + 4] / ticks,
        )
        if at + header <= len(data) and (size := captured_at(data, at)[0]) > MAX_RECORD_BYTES:
            raise _DamagedError(f"a record claims {size:,} bytes")
        return at

    _consume(chain([first[24:]], chunks), take, out)


@dataclass
class _Interface:
    """The contents of a pcapng interface description block."""

    link_type: int
    snap_length: int
    ticks: int = 1_000_000
    """The number of timestamp ticks in a second."""
    offset_s: int = 0


class _Pcapng:
    """Parses pcapng blocks, and keeps the current section's byte order and interfaces."""

    def __init__(self, out: TraceBuilder) -> None:
        self._out = out
        self._order = "<"
        self._interfaces: list[_Interface] = []

    def take(self, data: bytes) -> int:
        """Parse the complete blocks in `data`, and return the number of bytes used."""
        view = FrameBuffer(data)
        at = 0
        packets: list[int] = []
        block_at = struct.Struct(self._order + "II").unpack_from
        try:
            while at + 12 <= len(data):
                kind, length = block_at(data, at)
                # A section's length is in the byte order that the section itself declares.
                if kind == _SECTION:
                    self._flush(view, packets)
                    self._order = self._byte_order(data[at + 8 : at + 12])
                    block_at = struct.Struct(self._order + "II").unpack_from
                    length = block_at(data, at)[1]
                if length < 12 or length % 4 or length > MAX_RECORD_BYTES:
                    raise _DamagedError(f"a block claims {length:,} bytes")
                if at + length > len(data):
                    break
                if kind in (_PACKET, _SIMPLE_PACKET, _OLD_PACKET):
                    packets.append(at)
                elif kind == _INTERFACE:
                    self._interfaces.append(self._interface(data[at + 8 : at + length - 4]))
                elif kind == _SECTION:
                    if struct.unpack_from(self._order + "H", data + b"\0\0", at + 12)[0] != 1:
                        raise _DamagedError("a section of an unknown pcapng version")
                    self._interfaces = []
                at += length
        finally:
            self._flush(view, packets)
        return at

    @staticmethod
    def _byte_order(magic: bytes) -> str:
        if magic not in (b"\x1a\x2b\x3c\x4d", b"\x4d\x3c\x2b\x1a"):
            raise _DamagedError("a section has no byte-order mark")
        return ">" if magic[0] == 0x1A else "<"

    def _interface(self, body: bytes) -> _Interface:
        if len(body) < 8:
            raise _DamagedError("an interface block is too short")
        interface = _Interface(*struct.unpack_from(self._order + "H2xI", body))
        at = 8
        while at + 4 <= len(body):
            code, size = struct.unpack_from(self._order + "HH", body, at)
            value = body[at + 4 : at + 4 + size]
            if not code:
                break
            if code == _TSRESOL and len(value) == 1:
                interface.ticks = (2 if value[0] & 0x80 else 10) ** (value[0] & 0x7F)
            elif code == _TSOFFSET and len(value) == 8:
                interface.offset_s = struct.unpack(self._order + "q", value)[0]
            at += 4 + -(-size // 4) * 4
        return interface

    def _flush(self, view: FrameBuffer, packets: list[int]) -> None:
        """Add the packet blocks at the offsets in `packets` to the trace, and empty that list."""
        block = np.array(packets, int)
        packets.clear()
        u32 = view.view(self._order + "u4")
        kind = u32[block]
        size = u32[block + 4].astype(int)
        simple = kind == _SIMPLE_PACKET
        interface = np.where(
            kind == _PACKET, u32[block + 8], view.view(self._order + "u2")[block + 8]
        )
        interface[simple] = 0
        start = block + np.where(simple, 12, 28)
        capacity = block + size - 4 - start
        length = u32[block + np.where(simple, 8, 24)].astype(int)
        captured = np.where(simple, np.minimum(length, capacity), u32[block + 20])
        bad = (interface >= len(self._interfaces)) | (captured > capacity) | (capacity < 0)
        bad |= u32[block + size - 4] != size
        good = int(bad.argmax()) if bad.any() else len(block)
        links = np.zeros(good, int)
        seconds = np.zeros(good)
        fractions = np.zeros(good)
        stamps = u32[block + 12].astype(np.uint64) << np.uint64(32) | u32[block + 16]
        for number in np.unique(interface[:good]).tolist():
            info = self._interfaces[number]
            on_it = np.flatnonzero(interface[:good] == number)
            ticks = np.uint64(min(info.ticks, 2**64 - 1))
            links[on_it] = info.link_type
            seconds[on_it] = (stamps[on_it] // ticks).astype(float) + float(info.offset_s)
            fractions[on_it] = (stamps[on_it] % ticks).astype(float) / float(info.ticks)
            if number == 0 and info.snap_length:
                captured[simple] = np.minimum(captured[simple], info.snap_length)
        seconds[simple[:good]] = math.nan
        dissect(
            self._out, view, start[:good], captured[:good], length[:good], links, seconds, fractions
        )
        if good < len(block):
            raise _DamagedError("a packet block has wrong lengths or names an unknown interface")


def read_pcapng(chunks: Iterator[bytes], out: TraceBuilder) -> None:
    _consume(chunks, _Pcapng(out).take, out)


def is_erf(head: bytes) -> bool:
    """Return whether a file starts with plausible ERF records, since ERF has no file header."""
    at = 0
    times_s: list[int] = []
    while at + _ERF_HEADER_BYTES <= len(head) and len(times_s) < _ERF_SNIFFED_RECORDS:
        kind = head[at + 8] & 0x7F
        (length,) = _erf_length_at(head, at)
        if length < _ERF_HEADER_BYTES or not (0 < kind <= _ERF_LAST_TYPE or kind == _ERF_PADDING):
            break
        if kind != _ERF_PADDING:
            times_s.append(int.from_bytes(head[at + 4 : at + 8], "little"))
        at += length
    whole = (
        len(times_s) > 2
        or at == len(head)
        or (len(times_s) == 2 and at + _ERF_HEADER_BYTES > len(head))
    )
    return (
        bool(times_s) and whole and b"\0" in head and max(times_s) - min(times_s) < _ERF_MAX_SPAN_S
    )


def read_erf(chunks: Iterator[bytes], out: TraceBuilder) -> None:
    def take(data: bytes) -> int:
        offsets = []
        at = 0
        length = _ERF_HEADER_BYTES
        while at + _ERF_HEADER_BYTES <= len(data):
            (length,) = _erf_length_at(data, at)
            if length < _ERF_HEADER_BYTES or at + length > len(data):
                break
            offsets.append(at)
            at += length
        view = FrameBuffer(data)
        record = np.array(offsets, int)
        record = record[view.u8[record + 8] & 0x7F != _ERF_PADDING]
        sizes = view.short(record + 10)
        u32 = view.view("<u4")
        links = np.full(len(record), ERF - LINK)
        dissect(out, view, record, sizes, sizes, links, u32[record + 4], u32[record] / 2**32)
        if length < _ERF_HEADER_BYTES:
            raise _DamagedError(f"a record claims {length} bytes")
        return at

    _consume(chunks, take, out)
