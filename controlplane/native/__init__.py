"""Loads the core's modules as mypyc compiled them, if that was from exactly this source.

There is one source. Where nothing was compiled, or any file has changed since, Python runs it.
"""

import hashlib
import json
import os
import sys
from importlib.machinery import EXTENSION_SUFFIXES, ModuleSpec
from importlib.util import spec_from_file_location
from pathlib import Path

ROOT = Path(__file__).parents[2]
BUILT = Path(__file__).with_name("built")
PLAIN = "FLOWBED_PLAIN"
"""Set in the environment, it turns off both compiling and the use of what was compiled."""

why_plain = ""
"""Why the compiled modules are not in use, if they are not."""


def source_hash() -> str:
    digest = hashlib.sha256()
    for package in ("controlplane", "flowbed"):
        for folder, inner, names in os.walk(ROOT / package):
            inner[:] = sorted(name for name in inner if name not in ("__pycache__", "data"))
            for name in sorted(name for name in names if name.endswith(".py")):
                with open(os.path.join(folder, name), "rb") as file:
                    digest.update(file.read())
    return digest.hexdigest()


class _Finder:
    def __init__(self, files: dict[str, str]) -> None:
        self._files = files

    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        file = self._files.get(name)
        return spec_from_file_location(name, BUILT / file) if file else None


def _usable() -> dict[str, str] | str:
    """The files of the modules, or why there are none."""
    if os.environ.get(PLAIN):
        return f"{PLAIN} is set"
    try:
        stamp = json.loads((BUILT / "stamp.json").read_bytes())
    except (OSError, ValueError):
        return "nothing was compiled when it was installed, which takes a C compiler"
    files: dict[str, str] = stamp["files"]
    if not all(f.endswith(EXTENSION_SUFFIXES[0]) and (BUILT / f).exists() for f in files.values()):
        return "it was compiled for another Python"
    if stamp["source"] != source_hash():
        return "the source has changed since it was compiled; `make native` compiles it again"
    return files


def install() -> None:
    global why_plain
    if isinstance(found := _usable(), str):
        why_plain = found
    else:
        sys.meta_path.insert(0, _Finder(found))
