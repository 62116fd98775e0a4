"""Starts a live run in namespaces of its own, and waits for it."""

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

MAX_UNASKED_S = 3600
"""A longer capture runs live only if its duration is given."""
MAX_SWITCHES = 200


@dataclass
class LiveJob:
    experiment: Experiment
    switch: str
    cli: bool
    keep_awake: bool
    events: Path | None = None
    pcap: Path | None = None


def check_runnable(experiment: Experiment, events: Path | None) -> None:
    pipeline()
    # The reader of a named pipe would take this trial for the whole log.
    trial = None if events and events.is_fifo() else events
    with event_log(trial, experiment.scenario.table.shape):
        experiment.controller()
    if (
        experiment.duration_s * experiment.scenario.slow > MAX_UNASKED_S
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
def _terminal_kept() -> Iterator[None]:
    """A prompt that is ended in mid-line leaves the terminal without echo."""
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
    """The result, whose `error` says what went wrong if the run ended early."""
    with run_folder() as folder, _terminal_kept():
        (folder / JOB).write_bytes(pickle.dumps(job))
        theirs, ours = os.pipe()
        interrupted = False

        def interrupt(number: int, _: object) -> None:
            nonlocal interrupted
            if not (job.cli and number == signal.SIGINT):  # there, Ctrl-C is for the prompt
                if interrupted:
                    raise KeyboardInterrupt
                interrupted = True
                with contextlib.suppress(BrokenPipeError):
                    os.write(ours, b"\0")

        heard = signal.SIGINT, signal.SIGTERM, signal.SIGHUP
        main = threading.current_thread() is threading.main_thread()
        handlers = {number: signal.signal(number, interrupt) for number in heard if main}
        process = subprocess.Popen(
            [
                *unshare(),
                sys.executable,
                "-P",
                "-m",
                "flowbed.live.inside",
                str(folder),
                str(theirs),
            ],
            stdin=None if job.cli else subprocess.DEVNULL,
            stdout=2,  # standard output is for the result alone
            pass_fds=[theirs],
            env={**os.environ, "PATH": search_path()},
            start_new_session=not job.cli,
        )
        os.close(theirs)
        try:
            while process.poll() is None:
                if status := read_status(folder):
                    on_status(status)
                with contextlib.suppress(subprocess.TimeoutExpired):
                    process.wait(0.25)
        finally:
            os.close(ours)
            process.wait()
            for number, handler in handlers.items():
                signal.signal(number, handler)
        trouble = (folder / ERROR).read_text() if (folder / ERROR).exists() else None
        if not (folder / RESULT).exists():
            raise RunError(trouble or f"the testbed ended with status {process.returncode}")
        error = trouble or ("interrupted" if interrupted else None)
        return result.load(folder / RESULT)[0] | {"error": error}
