"""Uses mypyc to compile the modules that handle a table miss, for `pip install` and `make native`.

This file is loaded by its path, because the build's environment lacks the libraries that the
packages import.

Compiled modules must avoid two differences between mypyc and Python:

- mypyc treats an instance of a compiled class as true unless the class has `__bool__`, even an
  IntEnum's 0 or an empty container. So these modules compare a `Status` with `is`.
- mypyc turns a generator expression into a list. So these modules never use a generator expression
  on a stream of data.
"""

import ast
import json
import os
import runpy
import shutil
import subprocess
import sys
import sysconfig
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

MODULES = {
    "controlplane": "context controller counters messages megaflowindex rule",
    "controlplane/acl": "masks",
    "controlplane/cache": "stage",
    "controlplane/p4runtime": "clock codec/decode codec/encode rpc/frames",
    "controlplane/paths": "routing",
    "controlplane/policies/predictive": "features hazard",
    "controlplane/queueing": "admission",
    "controlplane/setup": "installer intake pending wildcards",
    "controlplane/table": (
        "adapter ageing eviction flowtable hooks poller records switch timers usage"
    ),
    "controlplane/writes": "batcher cost fastpath pacing reconciler shadow writer",
    "flowbed": "bmv2 device inputs/traces/pcap traffic/causal",
    "flowbed/results/measuring": "recorder",
    "flowbed/sim": "channel dataplane eventqueue model replay",
}

_SETUP = """import sys
from mypyc.build import mypycify
from setuptools import setup
flags = ["--no-site-packages", "--ignore-missing-imports", "--follow-imports=silent"]
modules = mypycify([*flags, *sys.argv[1:]], opt_level="2", debug_level="0", group_name="flowbed")
# Floating-point results must equal Python's, and a newer compiler's warnings must not be fatal.
extra = ["-ffp-contract=off", "-fno-semantic-interposition", "-Wno-error"]
for module in modules:
    module.extra_compile_args = [*module.extra_compile_args, *extra]
arguments = ["build_ext", "--build-lib", "out", "--parallel", "2"]
setup(name="x", packages=[], ext_modules=modules, script_args=arguments)
"""
_LOADER = runpy.run_path(str(Path(__file__).with_name("__init__.py")))
_ROOT: Path = _LOADER["ROOT"]
_BUILT: Path = _LOADER["BUILT"]


class BuildError(Exception):
    """The core could not be compiled. The message gives the cause."""


def _up_to_date() -> bool:
    return not isinstance(_LOADER["libraries"](), str)


def _compiled_files() -> list[str]:
    return [f"{home}/{name}.py" for home, names in MODULES.items() for name in names.split()]


def _imported_files(path: str) -> Iterator[str]:
    """Yield each project file that `path` imports, even inside a function or only for typing."""
    for node in ast.walk(ast.parse((_ROOT / path).read_bytes())):
        modules = []
        if isinstance(node, ast.Import):
            modules = [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            package = path.split("/")[: -node.level] if node.level else []
            base = ".".join([*package, *filter(None, [node.module])])
            modules = [base, *(f"{base}.{alias.name}" for alias in node.names)]
        for module in modules:
            if module.partition(".")[0] in ("controlplane", "flowbed"):
                stem = module.replace(".", "/")
                files = f"{stem}.py", f"{stem}/__init__.py"
                yield from (file for file in files if (_ROOT / file).is_file())


def core_sources() -> set[str]:
    """Return the files that can affect the compiled core.

    mypyc builds the constants and types of imported modules into its output, and these constants
    and types may in turn come from further imports. So the set holds the compiled modules,
    everything that they import directly or indirectly, and this file, which sets the compiler's
    options.
    """
    found: set[str] = set()
    pending = _compiled_files()
    while pending:
        path = pending.pop()
        if path not in found:
            found.add(path)
            pending.extend(_imported_files(path))
    return found | {"controlplane/native/build.py"}


def _copy_core_sources(folder: Path) -> dict[str, str]:
    """Copy the core's sources to the folder, and return their hashes for the stamp.

    The compiler sees no other source, so the core cannot depend on a file that the stamp omits.
    """
    sources = core_sources()
    for path in sources:
        (folder / path).parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(_ROOT / path, folder / path)
    hashes: dict[str, str] = _LOADER["file_hashes"](folder)
    for package in {parent for path in sources for parent in Path(path).parents[:-1]}:
        (folder / package / "__init__.py").touch()
    return hashes


def _compile(folder: Path) -> Path:
    """Compile the core, and return the folder that holds its libraries and their stamp.

    Nothing is written outside `folder`, because the source may be read-only.
    """
    compiler = (os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc").split()[0]
    if not shutil.which(compiler):
        raise BuildError(f"there is no C compiler ({compiler})")
    hashes = _copy_core_sources(folder)
    command = [sys.executable, "-P", "-c", _SETUP, *_compiled_files()]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False)
    if done.returncode:
        raise BuildError((done.stdout + done.stderr)[-4000:])
    out = folder / "out"
    sums = {str(file.relative_to(out)): _LOADER["checksum"](file) for file in out.rglob("*.so")}
    stamp = {"sources": hashes, "checksums": sums}
    (out / _LOADER["STAMP"]).write_text(json.dumps(stamp))
    return out


def build_in_place() -> None:
    """Compile the core into the source tree, unless the build there is up to date."""
    if _up_to_date():
        return
    if not os.access(_BUILT.parent, os.W_OK):
        raise BuildError(f"{_BUILT.parent} is read-only")
    with tempfile.TemporaryDirectory() as folder:
        out = _compile(Path(folder))
        shutil.rmtree(_BUILT, ignore_errors=True)
        shutil.copytree(out, _BUILT)


class Hook(BuildHookInterface[Any]):
    """Hatch's build hook. It adds the compiled core to a wheel, if the core can be compiled."""

    def dependencies(self) -> list[str]:
        return [] if os.environ.get(_LOADER["PLAIN"]) else ["mypy==2.5.0", "setuptools>=68"]

    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        self._scratch = tempfile.TemporaryDirectory()
        if os.environ.get(_LOADER["PLAIN"]):
            return
        try:
            if version == "editable":
                build_in_place()
                return
            built = _BUILT if _up_to_date() else _compile(Path(self._scratch.name))
        except (BuildError, OSError) as error:
            print(f"flowbed will run as plain Python, which is slower: {error}", file=sys.stderr)
        else:
            build_data["force_include"][str(built)] = "controlplane/native/built"
            build_data.update(pure_python=False, infer_tag=True)

    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        self._scratch.cleanup()


if __name__ == "__main__":
    try:
        build_in_place()
    except (BuildError, OSError) as error:
        sys.exit(f"the core cannot be compiled: {error}")
