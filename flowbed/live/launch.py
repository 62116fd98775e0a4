"""Starts a live run in its own namespaces, and waits for the result."""

import contextlib
import os
import pickle
import signal
import subprocess
import sys
import termios
import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from controlplane.errors import InputError, RunError
from controlplane.p4runtime.pipeline import pipeline
from flowbed.live.checks import host_environment, require_live, unshare
from flowbed.live.folder import ERROR, FLOWS, JOB, RESULT, read_status, run_folder
from flowbed.results.events import event_log
from flowbed.results.flows import flow_columns
from flowbed.results.objects import Result
from flowbed.results.result import load
from flowbed.scenario.experiment import Experiment

MAX_DEFAULT_DURATION_S = 3600
"""A run that would take longer than this in real time starts only if the user gives a duration."""
MAX_SWITCHES = 200


@dataclass
class LiveJob:
    """The experiment and the options of one live run, which are pickled for the run's process."""

    experiment: Experiment
    switch: str
    cli: bool
    keep_awake: bool
    events: Path | None = None
    pcap: Path | None = None
    logs: Path | None = None
    scripted: bool = False
    """Whether a script drives the run, through `flowbed.testbed`."""
    controller: bool = True
    """Whether flowbed's controller becomes primary. If not, the switches only get the pipeline."""

    @property
    def open_ended(self) -> bool:
        """Whether the run goes on until the user ends it, and the user's programs send packets."""
        return self.cli or self.scripted


def check_runnable(experiment: Experiment, events: Path | None) -> None:
    """Raise InputError or RunError, before anything starts, if the experiment cannot run live."""
    pipeline(program=experiment.program)
    # A named pipe is not opened here, because closing it would send its reader end-of-file.
    trial = None if events and events.is_fifo() else events
    with event_log(trial, experiment.scenario.table.shape):
        experiment.controller()
    if (
        experiment.duration_s * experiment.scenario.slow > MAX_DEFAULT_DURATION_S
        and experiment.scenario.duration_s is None
    ):
        hours = experiment.duration_s * experiment.scenario.slow / 3600
        raise InputError(f"the capture lasts {hours:,.1f} hours in real time; give --duration")
    if len(experiment.network.switches) > MAX_SWITCHES:
        raise InputError(
            f"a live run has at most {MAX_SWITCHES} switches; `flowbed sim` takes more"
        )
    require_live()


@contextlib.contextmanager
def _terminal_restored() -> Iterator[None]:
    """Restore the terminal's modes afterwards, since a killed prompt leaves echo turned off."""
    modes = termios.tcgetattr(0) if os.isatty(0) else None
    try:
        yield
    finally:
        with contextlib.suppress(termios.error):  # the terminal may be gone
            if modes and termios.tcgetattr(0) != modes:
                termios.tcsetattr(0, termios.TCSANOW, modes)


class RunProcess(contextlib.ExitStack):
    """The process that does a live run in namespaces of its own, and that run's folder.

    Leaving the `with` block ends the process, if it is still running, and removes the folder.
    """

    def __init__(self, job: LiveJob) -> None:
        super().__init__()
        self._traffic = job.experiment.traffic
        with contextlib.ExitStack() as stack:
            self.folder = stack.enter_context(run_folder())
            (self.folder / JOB).write_bytes(pickle.dumps(job))
            read_end, write_end = os.pipe()
            self._pipe = stack.enter_context(open(write_end, "wb", buffering=0))
            inside = [sys.executable, "-P", "-m", "flowbed.live.inside"]
            with open(read_end, "rb"):
                self._process = subprocess.Popen(
                    [*unshare(), *inside, str(self.folder), str(read_end)],
                    stdin=None if job.cli else subprocess.DEVNULL,
                    stdout=2,  # standard output is for the result alone
                    pass_fds=[read_end],
                    env=host_environment(),
                    start_new_session=not job.cli,
                )
            self.pid = self._process.pid
            """The process id of `unshare`, which is in every namespace but the PID namespace."""
            stack.callback(self._end)
            self.push(stack.pop_all())

    def stop(self) -> None:
        """Ask the run to finish, and to keep what it has measured."""
        with contextlib.suppress(BrokenPipeError):
            self._pipe.write(b"\0")

    def wait(self, timeout_s: float | None = None) -> bool:
        """Wait for the process to end, and return whether it has ended."""
        with contextlib.suppress(subprocess.TimeoutExpired):
            self._process.wait(timeout_s)
        return self._process.returncode is not None

    def _end(self) -> None:
        self._pipe.close()
        self._process.wait()

    def result(self, error: str | None = None) -> Result:
        """Return the ended run's result, whose `error` gives the cause if the run failed.

        Without a failure, `error` is used. Raises RunError if the run failed before it had
        measured anything.
        """
        failure = (self.folder / ERROR).read_text() if (self.folder / ERROR).exists() else None
        if not (self.folder / RESULT).exists():
            raise RunError(failure or f"the testbed ended with status {self._process.returncode}")
        content = load(self.folder / RESULT)[0] | {"error": failure or error}
        totals = pickle.loads((self.folder / FLOWS).read_bytes())
        return Result(content, flows=partial(flow_columns, self._traffic, totals))


def launch(job: LiveJob, on_status: Callable[[dict[str, Any]], None] = lambda _: None) -> Result:
    """Do a live run and return its result, whose `error` gives the cause if it ended early.

    `on_status` is called with the run's status four times a second. The first interrupt stops the
    run and keeps what it has measured. A second interrupt raises KeyboardInterrupt.
    """
    interrupted = False

    def interrupt(number: int, _: object) -> None:
        nonlocal interrupted
        if not (job.cli and number == signal.SIGINT):  # the prompt handles Ctrl-C itself
            if interrupted:
                raise KeyboardInterrupt
            interrupted = True
            run.stop()

    with _terminal_restored(), RunProcess(job) as run:
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
                run.callback(signal.signal, number, signal.signal(number, interrupt))
        while not run.wait(0.25):
            if status := read_status(run.folder):
                on_status(status)
        return run.result("interrupted" if interrupted else None)
