"""Records which files a user's policy reads, so that a sweep can tell when a saved result is stale.

Python raises an audit event for each file that it opens and each folder that it lists. A C library
raises no such event, so any path in the policy's options also counts as read.
"""

import contextlib
import hashlib
import inspect
import os
import sys
import threading
from collections.abc import Iterable, Iterator
from functools import cache
from pathlib import Path
from types import FrameType
from typing import Any

from controlplane.native import ROOT
from flowbed.scenario.policy.sources import is_installed

FileHashes = dict[str, str | None]
"""The hash of each path, spelled as the policy gave it. None means that the path did not exist."""

_NOT_DATA = "/dev/", "/proc/", "/sys/", *(f"{ROOT / name}/" for name in ("controlplane", "flowbed"))
_recording = threading.local()


def _hash(path: str) -> str | None:
    """Return the hash of a file's content or of a folder's listing, or None if there is neither."""
    try:
        if os.path.isdir(path):
            return hashlib.sha256(repr(sorted(os.listdir(path))).encode()).hexdigest()
        if os.path.isfile(path):
            with open(path, "rb") as file:
                return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError:
        pass
    return None


def files_unchanged(hashes: FileHashes) -> bool:
    """Return whether every path still has its recorded hash."""
    return all(_hash(path) == known for path, known in hashes.items())


def _is_importing(frame: FrameType) -> bool:
    """Return whether a frame belongs to the import system.

    An import lists the working folder, where unrelated files change. An import's reads can be
    ignored, because the policy's code is hashed separately.
    """
    return frame.f_code.co_filename.startswith("<frozen importlib")


def _on_audit(event: str, args: tuple[Any, ...]) -> None:
    """Record the path of an audit event that opens a file for reading or lists a folder."""
    if event not in ("open", "os.listdir", "os.scandir"):
        return
    if (hashes := getattr(_recording, "hashes", None)) is None or isinstance(args[0], int):
        return
    if event == "open" and args[2] & (os.O_WRONLY | os.O_TRUNC):
        return
    if (
        (hook_frame := inspect.currentframe())
        and (caller := hook_frame.f_back)
        and _is_importing(caller)
    ):
        return
    _recording.hashes = None  # hashing opens the file, which would call this hook again
    try:
        path = os.fsdecode(args[0] or ".")
        if not (path in hashes or path.startswith(_NOT_DATA) or is_installed(path)):
            hashes[path] = _hash(path)
    finally:
        _recording.hashes = hashes


@cache
def _install_audit_hook() -> None:
    """Install the hook once, because Python cannot remove an audit hook."""
    sys.addaudithook(_on_audit)


def _paths_named_by(values: Iterable[object]) -> Iterator[str]:
    """Yield each value that could be a path, and for a folder also the files directly in it."""
    for value in values:
        if isinstance(value, (str, os.PathLike)) and (path := os.fspath(value)):
            yield path
            if os.path.isdir(path):
                yield from (str(inner) for inner in Path(path).iterdir() if inner.is_file())


@contextlib.contextmanager
def recording_reads(option_values: Iterable[object]) -> Iterator[FileHashes]:
    """Yield a dict that collects the files which this thread reads within the block.

    Each hash is taken when the file is first opened.
    """
    hashes = {path: _hash(path) for path in _paths_named_by(option_values)}
    _install_audit_hook()
    _recording.hashes = hashes
    try:
        yield hashes
    finally:
        _recording.hashes = None
