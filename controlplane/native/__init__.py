"""Loads the core's modules as mypyc compiled them, if that was from exactly this source.

There is one source. Python runs it where nothing was compiled, where any file has changed since,
and where a library is damaged: loading one that is cut short would end the process.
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
"""Set in the environment, it turns off both compiling and the use of what was compiled."""
STAMP = "stamp.json"

why_plain = ""
"""Why the compiled modules are not in use and how to get them, if they are not."""


def source_hash() -> str:
    digest = hashlib.sha256()
    for package in ("controlplane", "flowbed"):
        for folder, inner, names in os.walk(ROOT / package):
            inner[:] = sorted(name for name in inner if name not in ("__pycache__", "data"))
            for name in sorted(name for name in names if name.endswith(".py")):
                with open(os.path.join(folder, name), "rb") as file:
                    digest.update(name.encode() + file.read())
    return digest.hexdigest()


SOURCE = source_hash()
"""That of the code in this process, which the files may since have left behind."""


def checksum(library: Path) -> int:
    return zlib.crc32(library.read_bytes())


def libraries() -> dict[str, Path] | str:
    """The file of each compiled module, or why they cannot be used."""
    if not (BUILT / STAMP).exists():
        return "the core has not been compiled"
    try:
        stamp = json.loads((BUILT / STAMP).read_bytes())
        if stamp["source"] != SOURCE:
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
    def __init__(self, files: dict[str, Path]) -> None:
        self._files = files

    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        file = self._files.get(name)
        return spec_from_file_location(name, file) if file else None


def install() -> None:
    global why_plain
    if os.environ.get(PLAIN):
        why_plain = f"{PLAIN} is set"
    elif isinstance(found := libraries(), str):
        cure = "`make native`" if (ROOT / ".ci").exists() else "installing flowbed again"
        why_plain = f"{found}; with a C compiler, {cure} compiles it"
    else:
        sys.meta_path.insert(0, _Finder(found))
