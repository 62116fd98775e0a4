"""The entry point of `flowbed ptf` inside its namespaces, where this process has PID 1.

It starts the switch, loads the pipeline, and then runs PTF's own script. When this process ends,
the kernel kills the switch and removes the interfaces. End-of-file on the pipe from the launching
command means that the command was interrupted or killed.
"""

import contextlib
import os
import pickle
import shutil
import subprocess
import sys
import threading
import traceback
import unittest
from pathlib import Path
from typing import Any, NoReturn

import grpc

from controlplane.errors import InputError, RunError, suggest
from controlplane.p4runtime.pipeline import CPU_PORT
from flowbed.live.folder import DEVICE_ID, JOB, address
from flowbed.ptf.client import BlockingClient
from flowbed.ptf.launch import DEVICE_CONFIG, P4INFO, PtfJob, no_tests, python_files, read_config
from flowbed.ptf.wiring import SWITCH, switch_on_veths

PORTS = range(8)


def _exit(status: int, message: object = None) -> NoReturn:
    """Exit without waiting for the threads of PTF or of a test."""
    if message:
        print(f"flowbed: {message}", file=sys.stderr)
    os._exit(status)


def _watch_parent(pipe: int, folder: Path) -> None:
    os.read(pipe, 1)
    shutil.rmtree(folder, ignore_errors=True)
    _exit(1)


def _watch_switch(switch: subprocess.Popen[bytes], log: Path) -> None:
    status = switch.wait()
    tail = log.read_bytes()[-500:].decode(errors="replace").strip()
    _exit(1, f"the switch ended with status {status}, and its log ends: {tail}")


def _load_pipeline(folder: Path) -> None:
    """Load the pipeline, and leave the switch without a primary client."""
    config = read_config(folder / P4INFO, folder / DEVICE_CONFIG)
    with contextlib.closing(BlockingClient(address(folder, SWITCH), config.p4info)) as client:
        client.become_primary()
        try:
            client.load(config)
        except grpc.RpcError as error:
            raise InputError(f"the switch refuses the P4 program: {error.details()}") from None


def _arguments(job: PtfJob, folder: Path) -> list[str]:
    parameters = {
        "address": address(folder, SWITCH),
        "grpcaddr": address(folder, SWITCH),
        "device_id": DEVICE_ID,
        "cpu_port": CPU_PORT,
        "p4info": str(folder / P4INFO),
        "config": str(folder / DEVICE_CONFIG),
    }
    return [
        f"--test-dir={job.tests}",
        f"--log-file={(job.logs or folder) / 'ptf.log'}",
        "--test-params=" + ";".join(f"{name}={value!r}" for name, value in parameters.items()),
        *(f"--interface={port}@port{port}" for port in PORTS),
        "--",
        *job.names,
    ]


def _require_imported(tests: Path) -> None:
    """Refuse a file that PTF passed over, because a module of the same name was imported first."""
    for file in python_files(tests):
        other = getattr(sys.modules.get(file.stem), "__file__", None)
        if file.stem != "__init__" and not (other and file.samefile(other)):
            raise InputError(
                f"PTF cannot import {file}, because {other or 'a built-in module'} has the same "
                "module name; rename the file"
            )


def _unmatched(job: PtfJob, modules: dict[str, Any]) -> InputError | None:
    """Return an error if PTF's loaded modules lack the tests that the user asked for."""
    known = set()
    for module, (_, tests) in modules.items():
        for name, test in tests.items():
            known |= {name, f"{module}.{name}", *vars(test).get("_groups", ())}
    for name in job.names or ["standard"]:
        if name not in known and not name.startswith("^"):
            if name == "standard" or not known:
                return no_tests(job.tests)
            return InputError(f"no test or group {name!r}; {suggest(name, sorted(known))}")
    return None


def _run_ptf(job: PtfJob, folder: Path) -> None:
    """Run PTF's script, which ends the process with status 1 if a test fails.

    The script would report success after running no test at all, so the results are counted here.
    """
    results: list[unittest.TestResult] = []
    needs_reload = False

    class CountedResult(unittest.TextTestResult):
        """Keeps PTF's results, and hides a `PipelineTest`'s state from a plain test after it."""

        def startTestRun(self) -> None:  # noqa: N802
            _require_imported(job.tests)
            results.append(self)

        def startTest(self, test: unittest.TestCase) -> None:  # noqa: N802
            from flowbed.ptf.base import PipelineTest

            nonlocal needs_reload
            if needs_reload and not isinstance(test, PipelineTest):
                _load_pipeline(folder)
            needs_reload = isinstance(test, PipelineTest)
            super().startTest(test)

    unittest.TextTestRunner.resultclass = CountedResult  # type: ignore[assignment]
    sys.argv = [str(job.runner), *_arguments(job, folder)]
    sys.dont_write_bytecode = True  # no __pycache__ in the user's folder
    script: dict[str, Any] = {"__name__": "__main__", "__file__": str(job.runner)}
    try:
        exec(compile(job.runner.read_bytes(), job.runner, "exec"), script)
    except (SystemExit, Exception) as error:
        if "test_modules" not in script:
            traceback.print_exception(error)
            raise RunError(f"the tests in {job.tests} cannot be imported: {error}") from None
        if isinstance(error, SystemExit):
            _require_imported(job.tests)
            unknown = _unmatched(job, script["test_modules"])
            raise unknown or RunError("PTF ended before it had run the tests") from None
        raise
    _require_imported(job.tests)
    if not (started := sum(result.testsRun for result in results)) and not any(
        result.skipped for result in results
    ):
        raise no_tests(job.tests)
    if not all(result.wasSuccessful() for result in results):
        raise RunError("a test that is marked as an expected failure passed")
    if started <= sum(len(result.skipped) for result in results):
        raise RunError("every test was skipped")


def main() -> None:
    folder = Path(sys.argv[1])
    threading.Thread(target=_watch_parent, args=(int(sys.argv[2]), folder), daemon=True).start()
    job: PtfJob = pickle.loads((folder / JOB).read_bytes())
    log = (job.logs or folder) / f"{SWITCH}.log"
    subprocess.run(["ip", "link", "set", "lo", "up"], check=True)
    with switch_on_veths(job.switch, PORTS, folder, log, verbose=bool(job.logs)) as switch:
        threading.Thread(target=_watch_switch, args=(switch, log), daemon=True).start()
        try:
            _load_pipeline(folder)
            _run_ptf(job, folder)
        except (InputError, RunError) as error:
            _exit(2 if isinstance(error, InputError) else 1, error)
        except Exception as error:
            _exit(1, f"PTF could not run the tests: {error!r}")
        _exit(0)


if __name__ == "__main__":
    main()
