"""Reads Endace's ERF, which has no file header: it is told by its first records making sense."""

import struct
from collections.abc import Iterator

import numpy as np

from flowbed.inputs.traces.builder import TraceBuilder
from flowbed.inputs.traces.dissect import dissect
from flowbed.inputs.traces.links import ERF, LINK, Bytes
from flowbed.inputs.traces.pcap import DamagedError, consume

_HEADER = 16
_LAST_TYPE = 29
_PADDING = 48
_LOOK_AT = 20
_MAX_STEP_S = 400 * 86_400
_length_at = struct.Struct(">10xH").unpack_from


def is_erf(head: bytes) -> bool:
    at = 0
    times_s = list[int]()
    while at + _HEADER <= len(head) and len(times_s) < _LOOK_AT:
        kind = head[at + 8] & 0x7F
        (length,) = _length_at(head, at)
        if length < _HEADER or not (0 < kind <= _LAST_TYPE or kind == _PADDING):
            break
        if kind != _PADDING:
            times_s.append(int.from_bytes(head[at + 4 : at + 8], "little"))
        at += length
    whole = len(times_s) > 2 or at == len(head) or (len(times_s) == 2 and at + _HEADER > len(head))
    return bool(times_s) and whole and b"\0" in head and max(times_s) - min(times_s) < _MAX_STEP_S


def read_erf(chunks: Iterator[bytes], out: TraceBuilder) -> None:
    def take(data: bytes) -> int:
        places = []
        at = 0
        length = _HEADER
        while at + _HEADER <= len(data):
            (length,) = _length_at(data, at)
            if length < _HEADER or at + length > len(data):
                break
            places.append(at)
            at += length
        view = Bytes(data)
        record = np.array(places, int)
        record = record[view.u8[record + 8] & 0x7F != _PADDING]
        sizes = view.short(record + 10)
        u32 = view.view("<u4")
        links = np.full(len(record), ERF - LINK)
        dissect(out, view, record, sizes, sizes, links, u32[record + 4], u32[record] / 2**32)
        if length < _HEADER:
            raise DamagedError(f"a record claims {length} bytes")
        return at

    consume(chunks, take, out)
