"""Compiles the modules that a miss passes. `pip install` runs it, as does `make native`.

It is loaded by its path, since the build's environment lacks what the packages import.

mypyc takes an instance of a compiled class as true unless it has `__bool__`, even an IntEnum's 0 or
something empty. So these modules compare a `Status` with `is`. It also makes a list of a generator
expression, so they never put one over a stream.
"""

import json
import os
import runpy
import shutil
import subprocess
import sys
import sysconfig
import tempfile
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
    "controlplane/writes": "batcher fastpath pacing reconciler shadow writer",
    "flowbed": "bmv2 inputs/traces/pcap traffic/causal",
    "flowbed/results/measuring": "recorder",
    "flowbed/sim": "channel dataplane eventqueue model replay",
}

_SETUP = """import sys
from mypyc.build import mypycify
from setuptools import setup
flags = ["--no-site-packages", "--ignore-missing-imports", "--follow-imports=silent"]
modules = mypycify([*flags, *sys.argv[1:]], opt_level="2", debug_level="0", group_name="flowbed")
for module in modules:  # the same sums as Python's, and no refusal by a newer compiler
    module.extra_compile_args += ["-ffp-contract=off", "-fno-semantic-interposition", "-Wno-error"]
arguments = ["build_ext", "--build-lib", "out", "--parallel", "2"]
setup(name="x", packages=[], ext_modules=modules, script_args=arguments)
"""
_LOADER = runpy.run_path(str(Path(__file__).with_name("__init__.py")))
_BUILT: Path = _LOADER["BUILT"]


class BuildError(Exception):
    pass


def _up_to_date() -> bool:
    return not isinstance(_LOADER["libraries"](), str)


def _compile(folder: Path) -> Path:
    """Works in that folder alone, since the source may be read-only. Returns the libraries'."""
    compiler = (os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc").split()[0]
    if not shutil.which(compiler):
        raise BuildError(f"there is no C compiler ({compiler})")
    for package in ("controlplane", "flowbed"):
        for source in (_LOADER["ROOT"] / package).rglob("*.py"):
            copy = folder / source.relative_to(_LOADER["ROOT"])
            copy.parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(source, copy)
    paths = [f"{home}/{name}.py" for home, names in MODULES.items() for name in names.split()]
    command = [sys.executable, "-P", "-c", _SETUP, *paths]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False)
    if done.returncode:
        raise BuildError((done.stdout + done.stderr)[-4000:])
    out = folder / "out"
    sums = {str(file.relative_to(out)): _LOADER["checksum"](file) for file in out.rglob("*.so")}
    stamp = {"source": _LOADER["SOURCE"], "checksums": sums}
    (out / _LOADER["STAMP"]).write_text(json.dumps(stamp))
    return out


def build_in_place() -> None:
    if _up_to_date():
        return
    if not os.access(_BUILT.parent, os.W_OK):
        raise BuildError(f"{_BUILT.parent} is read-only")
    with tempfile.TemporaryDirectory() as folder:
        out = _compile(Path(folder))
        shutil.rmtree(_BUILT, ignore_errors=True)
        shutil.copytree(out, _BUILT)


class Hook(BuildHookInterface[Any]):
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
