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
from pathlib import Path
from typing import Any

from controlplane.errors import InputError, RunError
from controlplane.p4runtime.pipeline import pipeline
from flowbed.live.checks import require_live, search_path, unshare
from flowbed.live.folder import ERROR, JOB, RESULT, read_status, run_folder
from flowbed.results import result
from flowbed.results.events import event_log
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


def check_runnable(experiment: Experiment, events: Path | None) -> None:
    """Raise InputError or RunError, before anything starts, if the experiment cannot run live."""
    pipeline()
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


def launch(
    job: LiveJob, on_status: Callable[[dict[str, Any]], None] = lambda _: None
) -> result.Result:
    """Do a live run and return its result, whose `error` gives the cause if it ended early.

    `on_status` is called with the run's status four times a second. The first interrupt stops the
    run and keeps what it has measured. A second interrupt raises KeyboardInterrupt.
    """
    with run_folder() as folder, _terminal_restored():
        (folder / JOB).write_bytes(pickle.dumps(job))
        read_end, write_end = os.pipe()
        interrupted = False

        def interrupt(number: int, _: object) -> None:
            nonlocal interrupted
            if not (job.cli and number == signal.SIGINT):  # the prompt handles Ctrl-C itself
                if interrupted:
                    raise KeyboardInterrupt
                interrupted = True
                with contextlib.suppress(BrokenPipeError):
                    os.write(write_end, b"\0")

        signals = signal.SIGINT, signal.SIGTERM, signal.SIGHUP
        main = threading.current_thread() is threading.main_thread()
        handlers = {number: signal.signal(number, interrupt) for number in signals if main}
        process = subprocess.Popen(
            [
                *unshare(),
                sys.executable,
                "-P",
                "-m",
                "flowbed.live.inside",
                str(folder),
                str(read_end),
            ],
            stdin=None if job.cli else subprocess.DEVNULL,
            stdout=2,  # standard output is for the result alone
            pass_fds=[read_end],
            env={**os.environ, "PATH": search_path()},
            start_new_session=not job.cli,
        )
        os.close(read_end)
        try:
            while process.poll() is None:
                if status := read_status(folder):
                    on_status(status)
                with contextlib.suppress(subprocess.TimeoutExpired):
                    process.wait(0.25)
        finally:
            os.close(write_end)
            process.wait()
            for number, handler in handlers.items():
                signal.signal(number, handler)
        failure = (folder / ERROR).read_text() if (folder / ERROR).exists() else None
        if not (folder / RESULT).exists():
            raise RunError(failure or f"the testbed ended with status {process.returncode}")
        error = failure or ("interrupted" if interrupted else None)
        return result.load(folder / RESULT)[0] | {"error": error}
