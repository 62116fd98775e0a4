"""Files as streams of chunks, so that none is ever whole in memory or unpacked to disk."""

import io
import lzma
import tarfile
import zlib
from collections.abc import Iterator
from functools import partial
from typing import IO, Any

import zstandard

from controlplane.errors import InputError
from flowbed.inputs.traces.builder import TraceBuilder

CHUNK_BYTES = 2 << 20
_PIECE_BYTES = 1 << 16
_DAMAGED = EOFError, OSError, zlib.error, lzma.LZMAError, zstandard.ZstdError, tarfile.TarError


class Rejoined(io.RawIOBase):
    """A stream of chunks as a file, so that what was read to tell the format is not lost."""

    def __init__(self, chunks: Iterator[bytes]) -> None:
        self._chunks = chunks
        self._rest = memoryview(b"")

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        self._rest = self._rest or memoryview(next(self._chunks, b""))
        size = min(len(buffer), len(self._rest))
        buffer[:size] = self._rest[:size]
        self._rest = self._rest[size:]
        return size


def chunks_of(file: IO[bytes]) -> Iterator[bytes]:
    return iter(partial(file.read, CHUNK_BYTES), b"")


def unpacked(file: Any, out: TraceBuilder) -> Iterator[bytes]:
    """Read in small pieces, so that a damaged stream still gives all that comes before."""
    chunk = bytearray()
    try:
        while piece := file.read1(_PIECE_BYTES):
            chunk += piece
            if len(chunk) >= CHUNK_BYTES:
                yield bytes(chunk)
                chunk.clear()
    except _DAMAGED as error:
        if not chunk and not out.frames:
            raise InputError(f"{out.name}: cannot be unpacked: {error}") from None
        out.warn(f"its compression is cut off or damaged ({error})")
    if chunk:
        yield bytes(chunk)
