"""Opens a capture, a packet list or flow records, told by its content and never by its name."""

import bz2
import gzip
import io
import itertools
import lzma
import os
import sys
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import nullcontext
from functools import partial
from typing import Any

import zstandard

from controlplane.errors import InputError
from flowbed.inputs.traces.archive import is_archive, read_archive
from flowbed.inputs.traces.builder import NotTrafficError, TraceBuilder
from flowbed.inputs.traces.erf import is_erf, read_erf
from flowbed.inputs.traces.options import ReadOptions
from flowbed.inputs.traces.pcap import PCAP_MAGICS, PCAPNG, read_pcap, read_pcapng
from flowbed.inputs.traces.sampling import Sampler
from flowbed.inputs.traces.streams import Rejoined, chunks_of, unpacked
from flowbed.inputs.traces.trace import Trace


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
    b"\x0c\xa5": "nfdump's own file; convert it with `nfdump -r FILE -o csv`",
    b"GMBU": "a Network Monitor capture; convert it with editcap",
}


def read_trace(
    paths: str | Sequence[str],
    options: ReadOptions | None = None,
    samplers: Collection[Sampler] = (),
    progress: Callable[[str], None] | None = None,
) -> Trace:
    """A file, or the pieces of one in any order. `-` is standard input."""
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
    """Returns the format's name."""
    head = next(chunks, b"")
    chunks = itertools.chain([head], chunks)
    if not head:
        raise NotTrafficError(f"{out.name}: it is empty")
    for magic, (name, unpack) in _COMPRESSIONS.items():
        if head.startswith(magic) and not packing:
            content = unpacked(unpack(io.BufferedReader(Rejoined(chunks))), out)
            return _read(content, out, f" ({name})", member)
    if is_archive(head) and not member:
        read_member = partial(_read, out=out, packing="", member=True)
        return f"{read_archive(chunks, out, read_member)} in a tar{packing}"
    for magic, what in _REFUSED.items():
        if head.startswith(magic):
            raise NotTrafficError(f"{out.name}: it is {what}")
    for name, is_it, read in (
        ("pcap", head[:4] in PCAP_MAGICS, read_pcap),
        ("pcapng", head.startswith(PCAPNG), read_pcapng),
        ("erf", is_erf(head), read_erf),
    ):
        if is_it:
            read(chunks, out)
            return name + packing
    from flowbed.inputs.traces.tables import read_table

    return read_table(head, io.BufferedReader(Rejoined(chunks)), out) + packing
