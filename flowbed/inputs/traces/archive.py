"""A tar file, whose members are the pieces of one capture, but for notes and the like."""

import io
import math
import tarfile
from collections.abc import Callable, Iterator
from typing import Any

from controlplane.errors import InputError
from flowbed.inputs.traces.builder import NotTrafficError, TraceBuilder
from flowbed.inputs.traces.streams import Rejoined, unpacked

MAX_MEMBERS = 100_000
MAX_HEADER_BYTES = 64 << 10
"""Of one member, with its long name, pax records and sparse map, which tarfile holds in memory."""
_MAGIC_AT = 257


def is_archive(head: bytes) -> bool:
    return head.startswith(b"ustar", _MAGIC_AT)


class _Measured:
    """tarfile stops in silence at a damaged header. A whole archive has only zeros left then."""

    def __init__(self, chunks: Iterator[bytes]) -> None:
        self._length = self._last_data = 0
        self.chunks = map(self._note, chunks)

    def _note(self, chunk: bytes) -> bytes:
        if data := chunk.rstrip(b"\0"):
            self._last_data = self._length + len(data)
        self._length += len(chunk)
        return chunk

    def ends_at(self, offset: int) -> bool:
        next(self.chunks, None)
        return self._last_data <= offset <= self._length - tarfile.BLOCKSIZE


class _HeaderTooLongError(Exception):
    pass


class _Bounded(Rejoined):
    """A stream that refuses to be read past `limit`, which is set while headers are parsed."""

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


def _headers(archive: tarfile.TarFile, file: _Bounded) -> Iterator[tarfile.TarInfo]:
    while True:
        file.limit = archive.offset + MAX_HEADER_BYTES
        if (member := archive.next()) is None:
            return
        file.limit = math.inf
        # tarfile would keep every member's header, and every global pax record.
        archive.members.clear()  # type: ignore[attr-defined]
        archive.pax_headers = {}
        yield member


def _members(chunks: Iterator[bytes], out: TraceBuilder) -> Iterator[tuple[str, Iterator[bytes]]]:
    """Each name with its content, as the archive streams past. A link has none."""
    name = out.name
    stream = _Measured(chunks)
    bounded = _Bounded(stream.chunks)
    try:
        with tarfile.open(fileobj=bounded, mode="r|") as archive:
            for count, member in enumerate(_headers(archive, bounded), 1):
                if count > MAX_MEMBERS:
                    raise InputError(f"{name}: more than the limit of {MAX_MEMBERS:,} members")
                whole = member.isreg() and not member.issparse()
                if not member.isdir():
                    file = archive.extractfile(member) if whole else io.BytesIO()
                    yield member.name.encode(errors="replace").decode()[:200], unpacked(file, out)
            if not stream.ends_at(archive.offset):
                raise tarfile.ReadError("it does not end where its members do")
    except _HeaderTooLongError:
        limit = f"the limit of {MAX_HEADER_BYTES >> 10} KiB"
        raise InputError(f"{name}: a member's name or header is over {limit}") from None
    except InputError:
        raise
    except (tarfile.TarError, ValueError, IndexError) as error:  # the last two, in sparse maps
        out.name = name
        out.note_nothing(f"the archive is cut off or damaged ({error})")


def read_archive(
    chunks: Iterator[bytes], out: TraceBuilder, read: Callable[[Iterator[bytes]], str]
) -> str:
    """`read` takes a member. Both return the name of a format."""
    name = out.name
    formats = dict[str, None]()
    others = dict[str, str]()
    for member, content in _members(chunks, out):
        out.begin_piece(f"{name}: {member}")
        frames = out.frames
        try:
            formats[read(content).partition(" (")[0]] = None
        except NotTrafficError as error:
            if out.frames > frames:
                raise
            others[member] = str(error)  # the exception's traceback would keep the member's data
    out.name = name
    if not formats:
        raise NotTrafficError(next(iter(others.values()), f"{name}: it has no traffic"))
    if others:
        more = f" and {len(others) - 5:,} more" * (len(others) > 5)
        out.warn(f"left out, as not traffic: {', '.join(map(repr, list(others)[:5]))}{more}")
    if out.reading and formats.keys() & {"pcap", "pcapng", "erf"}:
        out.warn("it has both captures and tables, and all count, even if they are of one traffic")
    return ", ".join(formats)
