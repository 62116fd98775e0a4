"""Checks the input of `flowbed ptf`, and starts the tests' process in namespaces of its own."""

import importlib.metadata
import os
import pickle
import re
import shutil
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

from finsy.proto import p4i, p4r
from google.protobuf import text_format

from controlplane.errors import InputError, RunError
from flowbed.live.checks import host_environment, require_live, unshare
from flowbed.live.folder import JOB, run_folder
from flowbed.ptf.wiring import SWITCH

P4INFO = "p4info.txtpb"
DEVICE_CONFIG = "pipeline.json"


@dataclass
class PtfJob:
    """What to test, and on which switch. It is pickled for the tests' process."""

    runner: Path
    """PTF's own `ptf` script."""
    tests: Path
    names: list[str]
    switch: str
    logs: Path | None


def python_files(tests: Path) -> list[Path]:
    """Return the files that PTF imports from a folder of tests."""
    return sorted(tests.rglob("[!.]*.py"))


def no_tests(tests: Path) -> InputError:
    return InputError(
        f"{tests} has no PTF tests to run; a test is a class with a `runTest` method, in a .py file"
    )


def read_config(p4info: Path, device_config: Path) -> p4r.ForwardingPipelineConfig:
    """Read a pipeline from its P4Info, in text format, and its BMv2 JSON."""
    return p4r.ForwardingPipelineConfig(
        p4info=text_format.Parse(p4info.read_text(), p4i.P4Info()),
        p4_device_config=device_config.read_bytes(),
    )


def _runner() -> Path:
    """Find the `ptf` script that belongs to the `ptf` package of this Python."""
    try:
        files = importlib.metadata.files("ptf") or []
    except importlib.metadata.PackageNotFoundError:
        files = []
    installed = [str(file.locate()) for file in files if file.name == "ptf"]
    for script in (*installed, shutil.which("ptf", path=host_environment()["PATH"])):
        if files and script and os.path.isfile(script):
            return Path(script)
    raise RunError(f"PTF is not installed; run {sys.executable} -m pip install 'ptf==0.10.*'")


def _qualified(name: str, files: list[Path]) -> list[str]:
    """Expand a bare class name to `module.Class`, which PTF requires. Other names pass through."""
    bare = name.removeprefix("^")
    definition = re.compile(rf"^class {re.escape(bare)}\b".encode(), re.MULTILINE)
    modules = [file.stem for file in files if definition.search(file.read_bytes())]
    return [name.replace(bare, f"{module}.{bare}") for module in modules] or [name]


def run_tests(
    tests: Path,
    names: list[str],
    config: p4r.ForwardingPipelineConfig,
    switch: str,
    logs: Path | None,
) -> int:
    """Run the PTF tests in a folder against this pipeline, and return the command's exit status."""
    if not tests.is_dir():
        cause = "is a file; give the folder that holds it" if tests.exists() else "does not exist"
        raise InputError(f"the folder of tests, {tests}, {cause}")
    if not (files := python_files(tests)):
        raise no_tests(tests)
    try:
        names = [qualified for name in names for qualified in _qualified(name, files)]
        if logs:
            logs.mkdir(parents=True, exist_ok=True)
            (logs / f"{SWITCH}.log").write_bytes(b"")
    except OSError as error:
        raise InputError(f"{error.filename}: {error.strerror}") from None
    if names and all(name.startswith("^") for name in names):
        names.insert(0, "standard")  # PTF subtracts only from what the earlier names selected
    job = PtfJob(_runner(), tests.absolute(), names, switch, logs and logs.absolute())
    require_live()
    with run_folder() as folder:
        (folder / JOB).write_bytes(pickle.dumps(job))
        (folder / P4INFO).write_text(text_format.MessageToString(config.p4info))
        (folder / DEVICE_CONFIG).write_bytes(config.p4_device_config)
        read_end, write_end = os.pipe()
        inside = [sys.executable, "-Pu", "-m", "flowbed.ptf.inside", str(folder), str(read_end)]
        process = subprocess.Popen(
            [*unshare(), *inside],
            pass_fds=[read_end],
            env=host_environment(),
            start_new_session=True,
        )
        try:
            status = process.wait()
        finally:
            os.close(read_end)
            os.close(write_end)  # end-of-file ends the tests' process, if it is still running
            process.wait()
    if status not in (0, 1, 2):
        raise RunError(f"the tests' process ended with status {status}")
    return status
