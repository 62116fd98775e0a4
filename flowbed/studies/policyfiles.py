"""The files that a user's policy read in a run, so that a kept result can be told to be stale.

Python announces every file that it opens and every folder that it lists. A library in C does not,
so whatever an option of the policy names is taken as read too.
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

Inputs = dict[str, str | None]
"""A hash for each path as the policy gave it, or None if nothing was there."""

_NOT_DATA = "/dev/", "/proc/", "/sys/", *(f"{ROOT / name}/" for name in ("controlplane", "flowbed"))
_watch = threading.local()


def _hash(path: str) -> str | None:
    try:
        if os.path.isdir(path):
            return hashlib.sha256(repr(sorted(os.listdir(path))).encode()).hexdigest()
        if os.path.isfile(path):
            with open(path, "rb") as file:
                return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError:
        pass
    return None


def unchanged(inputs: Inputs) -> bool:
    return all(_hash(path) == known for path, known in inputs.items())


def _imports(frame: FrameType) -> bool:
    """An import lists the working folder, where much else changes. Code has its own hash."""
    return frame.f_code.co_filename.startswith("<frozen importlib")


def _on_audit(event: str, args: tuple[Any, ...]) -> None:
    if event not in ("open", "os.listdir", "os.scandir"):
        return
    if (inputs := getattr(_watch, "inputs", None)) is None or isinstance(args[0], int):
        return
    if event == "open" and args[2] & (os.O_WRONLY | os.O_TRUNC):
        return
    if (ours := inspect.currentframe()) and (caller := ours.f_back) and _imports(caller):
        return
    _watch.inputs = None  # hashing opens the file too
    try:
        path = os.fsdecode(args[0] or ".")
        if not (path in inputs or path.startswith(_NOT_DATA) or is_installed(path)):
            inputs[path] = _hash(path)
    finally:
        _watch.inputs = inputs


@cache
def _listen() -> None:
    sys.addaudithook(_on_audit)


def _named_by(values: Iterable[object]) -> Iterator[str]:
    for value in values:
        if isinstance(value, (str, os.PathLike)) and (path := os.fspath(value)):
            yield path
            if os.path.isdir(path):
                yield from (str(inner) for inner in Path(path).iterdir() if inner.is_file())


@contextlib.contextmanager
def watched(option_values: Iterable[object]) -> Iterator[Inputs]:
    """Gives what this thread reads meanwhile, each as it was when it was first opened."""
    inputs = {path: _hash(path) for path in _named_by(option_values)}
    _listen()
    _watch.inputs = inputs
    try:
        yield inputs
    finally:
        _watch.inputs = None
