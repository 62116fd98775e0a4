"""Compiles the modules that a miss passes through. Installing runs it, as does `make native`.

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

MODULES = """
controlplane.controller controlplane.costs controlplane.counters controlplane.messages
controlplane.p4runtime.clock controlplane.p4runtime.decode controlplane.p4runtime.encode
controlplane.p4runtime.frames
controlplane.paths.forwarding controlplane.paths.replies controlplane.paths.routing
controlplane.policies.predictive.hazard controlplane.policies.predictive.sightings
controlplane.queueing.admission controlplane.table.eviction controlplane.table.flowtable
controlplane.rule controlplane.table.records controlplane.table.hooks
controlplane.table.poller controlplane.table.switch controlplane.table.view
controlplane.writes.batcher controlplane.writes.express controlplane.writes.writer
flowbed.inputs.traces.pcap flowbed.results.recorder
flowbed.sim.timing flowbed.sim.model flowbed.sim.simulator flowbed.traffic.causal
""".split()

_SETUP = """import sys
from mypyc.build import mypycify
from setuptools import setup
flags = ["--no-site-packages", "--ignore-missing-imports", "--follow-imports=silent"]
modules = mypycify([*flags, *sys.argv[1:]], opt_level="3", debug_level="0", group_name="flowbed")
for module in modules:  # the same sums as Python's, and no refusal by a newer compiler
    module.extra_compile_args += ["-ffp-contract=off", "-fno-semantic-interposition", "-Wno-error"]
setup(name="x", packages=[], ext_modules=modules, script_args=["build_ext", "--build-lib", "out"])
"""
_LOADER = runpy.run_path(str(Path(__file__).with_name("__init__.py")))


def build() -> str:
    """Returns what went wrong, if anything."""
    built, source = _LOADER["BUILT"], _LOADER["source_hash"]()
    if (stamp := built / "stamp.json").exists():
        known = json.loads(stamp.read_text())
        if (known["source"], known.get("python")) == (source, sys.version):
            return ""
    compiler = (os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc").split()[0]
    if not shutil.which(compiler):
        return f"there is no C compiler ({compiler})"
    with tempfile.TemporaryDirectory() as folder:
        for package in ("controlplane", "flowbed"):
            unwanted = shutil.ignore_patterns("built", "__pycache__")
            shutil.copytree(_LOADER["ROOT"] / package, Path(folder, package), ignore=unwanted)
        paths = [f"{name.replace('.', '/')}.py" for name in MODULES]
        command = [sys.executable, "-P", "-c", _SETUP, *paths]
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False)
        if done.returncode:
            return (done.stdout + done.stderr)[-4000:]
        shutil.rmtree(built, ignore_errors=True)
        shutil.copytree(Path(folder, "out"), built)
    libraries = (str(path.relative_to(built)) for path in built.rglob("*.so"))
    files = {file.partition(".")[0].replace("/", "."): file for file in libraries}
    stamp.write_text(json.dumps({"source": source, "python": sys.version, "files": files}))
    return ""


class Hook(BuildHookInterface[Any]):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        if os.environ.get(_LOADER["PLAIN"]):
            return
        if failure := build():
            print(f"flowbed will run as plain Python, which is slower: {failure}", file=sys.stderr)
        elif version != "editable":
            build_data["force_include"][str(_LOADER["BUILT"])] = "controlplane/native/built"
            build_data.update(pure_python=False, infer_tag=True)


if __name__ == "__main__":
    sys.exit(build() or None)
