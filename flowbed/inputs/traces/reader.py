"""Opens a capture or a packet list, told by its content and never by its name."""

import bz2
import gzip
import io
import itertools
import lzma
import sys
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from typing import Any

import zstandard

from controlplane.errors import InputError
from flowbed.inputs.traces.pcap import PCAP_MAGICS, PCAPNG, read_pcap, read_pcapng
from flowbed.inputs.traces.trace import Trace, TraceBuilder

CHUNK_BYTES = 2 << 20
_PIECE_BYTES = 1 << 16


def _zstd(file: Any) -> Any:
    return zstandard.ZstdDecompressor().stream_reader(file, read_across_frames=True)


_COMPRESSIONS: dict[bytes, tuple[str, Callable[[Any], Any]]] = {
    b"\x1f\x8b": ("gzip", gzip.open),
    b"\xfd7zXZ\0": ("xz", lzma.open),
    b"\x28\xb5\x2f\xfd": ("zstd", _zstd),
    b"\x50\x2a\x4d\x18": ("zstd", _zstd),  # a skippable frame, as pzstd starts with
    b"BZh": ("bzip2", bz2.open),
}
_REFUSED = {
    b"PK\3\4": "a zip archive or an Excel workbook; unpack it, or save the sheet as CSV",
    b"\xd0\xcf\x11\xe0": "an Excel workbook; save the sheet as CSV",
    b"\x04\x22\x4d\x18": "compressed with lz4; unpack it first",
    b"snoop\0\0\0": "a snoop capture; convert it with editcap",
    b"GMBU": "a Network Monitor capture; convert it with editcap",
}


class Rejoined(io.RawIOBase):
    """A stream of chunks as a file, so that what was read to tell the format is not lost."""

    def __init__(self, chunks: Iterator[bytes]) -> None:
        self._chunks, self._rest = chunks, memoryview(b"")

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        self._rest = self._rest or memoryview(next(self._chunks, b""))
        size = min(len(buffer), len(self._rest))
        buffer[:size], self._rest = self._rest[:size], self._rest[size:]
        return size


def _unpacked(file: Any, out: TraceBuilder) -> Iterator[bytes]:
    """Read in small pieces, so that a damaged stream still gives all that comes before."""
    chunk = bytearray()
    try:
        while piece := file.read1(_PIECE_BYTES):
            chunk += piece
            if len(chunk) >= CHUNK_BYTES:
                yield bytes(chunk)
                chunk.clear()
    except (EOFError, OSError, zlib.error, lzma.LZMAError, zstandard.ZstdError) as error:
        if not chunk and not out.frames:
            raise InputError(f"{out.name}: cannot be unpacked: {error}") from None
        out.warnings.append(f"its compression is cut off or damaged ({error})")
    if chunk:
        yield bytes(chunk)


def read_trace(path: str) -> Trace:
    """`-` is standard input."""
    out = TraceBuilder("standard input" if path == "-" else path)
    try:
        with ExitStack() as stack:
            file = sys.stdin.buffer if path == "-" else stack.enter_context(open(path, "rb"))
            return _read(iter(lambda: file.read(CHUNK_BYTES), b""), out, "")
    except OSError as error:
        raise InputError(f"{out.name}: {error.strerror}") from None


def _read(chunks: Iterator[bytes], out: TraceBuilder, packing: str) -> Trace:
    head = next(chunks, b"")
    chunks = itertools.chain([head], chunks)
    if not head:
        raise InputError(f"{out.name}: it is empty")
    for magic, (name, unpack) in _COMPRESSIONS.items():
        if head.startswith(magic) and not packing:
            return _read(
                _unpacked(unpack(io.BufferedReader(Rejoined(chunks))), out), out, f" ({name})"
            )
    for magic, what in _REFUSED.items():
        if head.startswith(magic):
            raise InputError(f"{out.name}: it is {what}")
    if head[:4] in PCAP_MAGICS:
        read_pcap(chunks, out)
        return out.finish("pcap" + packing)
    if head.startswith(PCAPNG):
        read_pcapng(chunks, out)
        return out.finish("pcapng" + packing)
    from flowbed.inputs.traces.packetlist import read_packet_list

    read_packet_list(head, io.BufferedReader(Rejoined(chunks)), out)
    return out.finish("csv" + packing)
