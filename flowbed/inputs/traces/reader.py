"""Opens a traffic file, unpacks it, and passes it to the reader for its format.

The format is detected from the file's content, never from its name. Files are read as streams of
chunks, so none is held whole in memory or unpacked to disk. The members of a tar archive are read
as parts of one trace.
"""

import bz2
import gzip
import io
import itertools
import lzma
import math
import os
import sys
import tarfile
import zlib
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import nullcontext
from functools import partial
from typing import IO, Any

import zstandard

from controlplane.errors import InputError
from flowbed.inputs.traces.builder import NotTrafficError, TraceBuilder
from flowbed.inputs.traces.options import ReadOptions
from flowbed.inputs.traces.pcap import PCAP_MAGICS, PCAPNG, is_erf, read_erf, read_pcap, read_pcapng
from flowbed.inputs.traces.sampling import Sampler
from flowbed.inputs.traces.trace import Trace

CHUNK_BYTES = 2 << 20
_PIECE_BYTES = 1 << 16
_DAMAGED = EOFError, OSError, zlib.error, lzma.LZMAError, zstandard.ZstdError, tarfile.TarError

MAX_MEMBERS = 100_000
MAX_HEADER_BYTES = 64 << 10
"""The limit on the total size of a tar member's header, long name, pax records and sparse map.

The tarfile module holds them all in memory.
"""
_TAR_MAGIC_AT = 257


def _zstd(file: Any) -> Any:
    return zstandard.ZstdDecompressor().stream_reader(file, read_across_frames=True)


_COMPRESSIONS: dict[bytes, tuple[str, Callable[[Any], Any]]] = {
    b"\x1f\x8b": ("gzip", gzip.open),
    b"\xfd7zXZ\0": ("xz", lzma.open),
    b"\x28\xb5\x2f\xfd": ("zstd", _zstd),
    b"\x50\x2a\x4d\x18": ("zstd", _zstd),  # pzstd starts with this skippable frame.
    b"BZh": ("bzip2", bz2.open),
}
_REFUSED = {
    b"PK\3\4": "a zip archive or an Excel workbook; unpack it, or save the sheet as CSV",
    b"\xd0\xcf\x11\xe0": "an Excel workbook; save the sheet as CSV",
    b"\x04\x22\x4d\x18": "compressed with lz4; unpack it first",
    b"snoop\0\0\0": "a snoop capture; convert it with editcap",
    b"\x0c\xa5": "in nfdump's binary format; convert it with `nfdump -r FILE -o csv`",
    b"GMBU": "a Network Monitor capture; convert it with editcap",
}


def read_trace(
    paths: str | Sequence[str],
    options: ReadOptions | None = None,
    samplers: Collection[Sampler] = (),
    progress: Callable[[str], None] | None = None,
) -> Trace:
    """Read one trace from one or more files, in any order. The path `-` is standard input."""
    paths = [paths] if isinstance(paths, str) else list(paths)
    if not paths or len({os.path.realpath(path) for path in paths}) < len(paths):
        raise InputError(f"give each piece of a capture once, not {', '.join(paths) or 'none'}")
    out = TraceBuilder(options or ReadOptions(), samplers, progress)
    formats = []
    for path in paths:
        out.begin_file("standard input" if path == "-" else path)
        try:
            with nullcontext(sys.stdin.buffer) if path == "-" else open(path, "rb") as file:
                formats.append(_read(chunks_of(file), out, ""))
        except OSError as error:
            raise InputError(f"{out.name}: {error.strerror}") from None
    return out.finish(", ".join(dict.fromkeys(formats)))


def _read(chunks: Iterator[bytes], out: TraceBuilder, packing: str, member: bool = False) -> str:
    """Read one file or tar member, and return the name of its format.

    `packing` names the compression that has already been removed, such as ` (gzip)`.
    """
    head = next(chunks, b"")
    chunks = itertools.chain([head], chunks)
    if not head:
        raise NotTrafficError(f"{out.name}: the file is empty")
    for magic, (name, unpack) in _COMPRESSIONS.items():
        if head.startswith(magic) and not packing:
            content = _unpacked(unpack(io.BufferedReader(_ChunkStream(chunks))), out)
            return _read(content, out, f" ({name})", member)
    if _is_tar(head) and not member:
        read_member = partial(_read, out=out, packing="", member=True)
        return f"{_read_tar(chunks, out, read_member)} in a tar{packing}"
    for magic, what in _REFUSED.items():
        if head.startswith(magic):
            raise NotTrafficError(f"{out.name}: the file is {what}")
    for name, is_it, read in (
        ("pcap", head[:4] in PCAP_MAGICS, read_pcap),
        ("pcapng", head.startswith(PCAPNG), read_pcapng),
        ("erf", is_erf(head), read_erf),
    ):
        if is_it:
            read(chunks, out)
            return name + packing
    from flowbed.inputs.traces.tables import read_table

    return read_table(head, io.BufferedReader(_ChunkStream(chunks)), out) + packing


class _ChunkStream(io.RawIOBase):
    """Wraps an iterator of byte chunks as a readable file.

    The caller can thus put back the first chunk, which it has already read to detect the format.
    """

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


def _unpacked(file: Any, out: TraceBuilder) -> Iterator[bytes]:
    """Yield the chunks of a compressed file or a tar member.

    The file is read in small pieces, so that a damaged stream still gives everything before the
    damage.
    """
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
        out.warn(f"the compressed data is cut off or damaged ({error})")
    if chunk:
        yield bytes(chunk)


def _is_tar(head: bytes) -> bool:
    return head.startswith(b"ustar", _TAR_MAGIC_AT)


class _TarEndCheck:
    """Detects a damaged tar header, at which the tarfile module stops without an error.

    In an intact archive, only zeros follow the last member.
    """

    def __init__(self, chunks: Iterator[bytes]) -> None:
        self._length = self._last_data = 0
        self.chunks = map(self._note, chunks)

    def _note(self, chunk: bytes) -> bytes:
        """Record where the last non-zero byte so far is, and return the chunk unchanged."""
        if data := chunk.rstrip(b"\0"):
            self._last_data = self._length + len(data)
        self._length += len(chunk)
        return chunk

    def ends_at(self, offset: int) -> bool:
        """Return whether `offset` is followed by an end-of-archive block and only zeros."""
        next(self.chunks, None)
        return self._last_data <= offset <= self._length - tarfile.BLOCKSIZE


class _HeaderTooLongError(Exception):
    """A tar member's header is longer than `MAX_HEADER_BYTES`."""


class _BoundedStream(_ChunkStream):
    """A stream that refuses to be read past `limit`, which is set while a header is parsed."""

    def __init__(self, chunks: Iterator[bytes]) -> None:
        super().__init__(chunks)
        self.limit: float = MAX_HEADER_BYTES
        self._position = 0

    def readinto(self, buffer: Any) -> int:
        if self._position > self.limit:
            raise _HeaderTooLongError
        size = super().readinto(buffer)
        self._position += size
        return size


def _tar_headers(archive: tarfile.TarFile, file: _BoundedStream) -> Iterator[tarfile.TarInfo]:
    """Yield each member's header, within a bounded amount of memory."""
    while True:
        file.limit = archive.offset + MAX_HEADER_BYTES
        if (member := archive.next()) is None:
            return
        file.limit = math.inf
        # tarfile would keep every member's header, and every global pax record.
        archive.members.clear()  # type: ignore[attr-defined]
        archive.pax_headers = {}
        yield member


def _tar_members(
    chunks: Iterator[bytes], out: TraceBuilder
) -> Iterator[tuple[str, Iterator[bytes]]]:
    """Yield each member's name and content. A link or a sparse file is given no content."""
    name = out.name
    stream = _TarEndCheck(chunks)
    bounded = _BoundedStream(stream.chunks)
    try:
        with tarfile.open(fileobj=bounded, mode="r|") as archive:
            for count, member in enumerate(_tar_headers(archive, bounded), 1):
                if count > MAX_MEMBERS:
                    raise InputError(f"{name}: more than the limit of {MAX_MEMBERS:,} members")
                whole = member.isreg() and not member.issparse()
                if not member.isdir():
                    file = archive.extractfile(member) if whole else io.BytesIO()
                    yield member.name.encode(errors="replace").decode()[:200], _unpacked(file, out)
            if not stream.ends_at(archive.offset):
                raise tarfile.ReadError("the archive does not end after its last member")
    except _HeaderTooLongError:
        limit = f"the limit of {MAX_HEADER_BYTES >> 10} KiB"
        raise InputError(f"{name}: a member's name or header is over {limit}") from None
    except InputError:
        raise
    # A damaged sparse map raises ValueError or IndexError.
    except (tarfile.TarError, ValueError, IndexError) as error:
        out.name = name
        out.note_empty_piece(f"the archive is cut off or damaged ({error})")


def _read_tar(
    chunks: Iterator[bytes], out: TraceBuilder, read: Callable[[Iterator[bytes]], str]
) -> str:
    """Read every member with `read`, and return the names of their formats.

    Members that are not traffic, such as a README, are left out with a warning.
    """
    name = out.name
    formats = dict[str, None]()
    others = dict[str, str]()
    for member, content in _tar_members(chunks, out):
        out.begin_piece(f"{name}: {member}")
        frames = out.frames
        try:
            formats[read(content).partition(" (")[0]] = None
        except NotTrafficError as error:
            if out.frames > frames:
                raise
            # Keep only the text, since the exception's traceback would keep the member's data
            # alive.
            others[member] = str(error)
    out.name = name
    if not formats:
        raise NotTrafficError(next(iter(others.values()), f"{name}: the archive has no traffic"))
    if others:
        more = f" and {len(others) - 5:,} more" * (len(others) > 5)
        out.warn(f"left out, as not traffic: {', '.join(map(repr, list(others)[:5]))}{more}")
    if out.reading and formats.keys() & {"pcap", "pcapng", "erf"}:
        out.warn(
            "the archive has both captures and tables, and all are counted, even if they "
            "describe the same traffic"
        )
    return ", ".join(formats)
