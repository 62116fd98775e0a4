"""Loads the compiled core: the modules that mypyc has built from this same source.

The build writes a stamp file, which holds a hash of each source file that the compiler read and a
checksum of each library. Python runs the source instead if nothing was compiled, if one of the
hashed files has changed, or if a library is damaged. Loading a truncated library would crash the
process.
"""

import ctypes
import hashlib
import json
import os
import sys
import zlib
from importlib.machinery import EXTENSION_SUFFIXES, ModuleSpec
from importlib.util import spec_from_file_location
from pathlib import Path

ROOT = Path(__file__).parents[2]
BUILT = Path(__file__).with_name("built")
PLAIN = "FLOWBED_PLAIN"
"""The environment variable that turns off both compiling and the use of the compiled core."""
STAMP = "stamp.json"

why_plain = ""
"""Why the compiled core is not in use, and the remedy. It is empty if the core is in use."""


def file_hashes(root: Path = ROOT) -> dict[str, str]:
    """Return the SHA-256 of each Python file in controlplane/ and flowbed/, by relative path."""
    hashes = {}
    for package in ("controlplane", "flowbed"):
        for folder, inner, names in os.walk(root / package):
            inner[:] = [name for name in inner if name not in ("__pycache__", "data")]
            prefix = os.path.relpath(folder, root)
            for name in names:
                if name.endswith(".py"):
                    with open(os.path.join(folder, name), "rb") as file:
                        hashes[f"{prefix}/{name}"] = hashlib.sha256(file.read()).hexdigest()
    return hashes


def _combine(hashes: dict[str, str]) -> str:
    return hashlib.sha256(json.dumps(hashes, sort_keys=True).encode()).hexdigest()


def source_hash() -> str:
    """Return one hash of all the source as it is on disk now, compiled or not."""
    return _combine(file_hashes())


_HASHES_AT_START = file_hashes()
SOURCE = _combine(_HASHES_AT_START)
"""The hash of all the source when this process started. The files may have been edited since."""


def checksum(library: Path) -> int:
    return zlib.crc32(library.read_bytes())


def libraries() -> dict[str, Path] | str:
    """Return the library of each compiled module, or the reason why the core cannot be used."""
    if not (BUILT / STAMP).exists():
        return "the core has not been compiled"
    try:
        stamp = json.loads((BUILT / STAMP).read_bytes())
        if "sources" not in stamp or dict(stamp["sources"]).items() - _HASHES_AT_START.items():
            return "the source has changed since it was compiled"
        files = {name: BUILT / name for name in stamp["checksums"]}
        if not all(name.endswith(EXTENSION_SUFFIXES[0]) for name in files):
            return "the core was compiled for another Python"
        if {name: checksum(file) for name, file in files.items()} != stamp["checksums"]:
            return "a compiled library is damaged"
        ctypes.CDLL(str(min(files.values(), key=lambda file: len(file.parts))), os.RTLD_NOW)
    except (OSError, ValueError, LookupError, TypeError) as error:
        return f"the compiled core cannot be loaded ({error})"
    return {name.partition(".")[0].replace("/", "."): file for name, file in files.items()}


class _Finder:
    """An import hook that finds a compiled module's library before Python finds its source."""

    def __init__(self, files: dict[str, Path]) -> None:
        self._files = files

    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        file = self._files.get(name)
        return spec_from_file_location(name, file) if file else None


def install() -> None:
    """Make later imports use the compiled core, or set `why_plain` if they cannot."""
    global why_plain
    if os.environ.get(PLAIN):
        why_plain = f"{PLAIN} is set"
    elif isinstance(found := libraries(), str):
        cure = "`make native`" if (ROOT / ".ci").exists() else "installing flowbed again"
        why_plain = f"{found}; with a C compiler, {cure} compiles it"
    else:
        sys.meta_path.insert(0, _Finder(found))
