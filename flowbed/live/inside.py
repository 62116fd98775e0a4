"""The entry point of a live run inside its namespaces, where this process has PID 1.

When this process ends, for whatever reason, the kernel kills every other process in the namespaces
and removes every interface. The process watches a pipe from the command that launched it. A byte on
the pipe asks the run to stop, and end-of-file on the pipe means that the command was killed.
"""

import contextlib
import os
import pickle
import shutil
import signal
import sys
import threading
from collections.abc import Callable
from functools import partial
from pathlib import Path

from controlplane.errors import InputError, RunError
from flowbed.live.folder import ERROR, EVENTS, JOB, RESULT
from flowbed.live.launch import LiveJob
from flowbed.live.run import LiveRun
from flowbed.results.events import event_log
from flowbed.results.result import save
from flowbed.scenario.policy.spec import seeded


def _watch_parent(pipe: int, folder: Path, stop: threading.Event) -> None:
    """Set `stop` when a byte arrives on the pipe. At end-of-file, remove the folder and exit."""
    while os.read(pipe, 1):
        stop.set()
    shutil.rmtree(folder, ignore_errors=True)
    os._exit(1)


def _with_prompt(
    run: LiveRun, folder: Path, record: Callable[[], None], stop: threading.Event
) -> None:
    """Run `record` in a thread, and the Mininet prompt in this one, until either ends."""
    from flowbed.live.prompt import prompt

    def work() -> None:
        try:
            record()
        finally:
            if not prompt_ended.is_set():
                os._exit(0)  # otherwise the prompt would wait for its next line

    prompt_ended = threading.Event()
    thread = threading.Thread(target=work)
    thread.start()
    run.ready.wait()
    signal.signal(signal.SIGINT, signal.default_int_handler)
    run.warnings += prompt(run.emulation.net, folder, run.experiment.watch, run.warnings)
    run.left_by_user = True
    prompt_ended.set()
    stop.set()
    thread.join()


def _record(run: LiveRun, folder: Path, files: contextlib.ExitStack) -> None:
    """Do the run, and leave its result and any error message in the folder for `launch`."""
    try:
        with files:
            save(folder / RESULT, run.run())
        if run.failure:
            raise run.failure
    except (RunError, InputError) as error:
        (folder / ERROR).write_text(str(error))


def main() -> None:
    folder = Path(sys.argv[1])
    stop = threading.Event()
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # `launch` handles Ctrl-C for this process
    threading.Thread(
        target=_watch_parent, args=(int(sys.argv[2]), folder, stop), daemon=True
    ).start()
    job: LiveJob = pickle.loads((folder / JOB).read_bytes())
    with seeded(job.experiment.scenario.seed), contextlib.ExitStack() as files:
        try:
            events = job.events or (folder / EVENTS if job.scripted else None)
            log = files.enter_context(event_log(events, job.experiment.scenario.table.shape))
            run = LiveRun(job, folder, stop, log)
        except Exception as error:  # Mininet raises nothing more specific
            (folder / ERROR).write_text(f"the network could not be built: {error}")
        else:
            record = partial(_record, run, folder, files)
            if job.cli:
                _with_prompt(run, folder, record, stop)
            else:
                record()
    sys.stdout.flush()
    os._exit(0)


if __name__ == "__main__":
    main()
