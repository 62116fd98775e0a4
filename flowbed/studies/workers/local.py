"""A process for each cell. It shares the traffic's memory, and leaves nothing to the next.

They are forked by hand: multiprocessing refuses to, in a worker of a user's own pool.
"""

import contextlib
import os
import signal
import sys
import threading
from collections.abc import Iterator, Sequence
from multiprocessing.connection import Connection, Pipe, wait
from typing import NoReturn

from controlplane.errors import RunError
from flowbed.scenario.experiment import Experiment
from flowbed.studies.workers.cell import Runs, name_of, run_cell
from flowbed.system.scheduling import die_with_parent


@contextlib.contextmanager
def _interrupt_held() -> Iterator[None]:
    """Python swallows an interrupt that falls in a fork's handlers."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    held: list[int] = []
    before = signal.signal(signal.SIGINT, lambda number, _: held.append(number))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, before)
        if held:
            signal.raise_signal(signal.SIGINT)


def _flush_output() -> None:
    for stream in (sys.stdout, sys.stderr):
        with contextlib.suppress(AttributeError, ValueError, OSError):
            stream.flush()


def _work(cell: Experiment, pipe: Connection) -> NoReturn:
    try:
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        die_with_parent()
        done = run_cell(cell)
        _flush_output()
        pipe.send(done)
    finally:
        os._exit(0)


def _death(cell: Experiment, status: int) -> RunError:
    if status == -signal.SIGKILL:
        how = "was killed twice, perhaps for memory"
    elif status < 0:
        how = f"ended on signal {-status} ({signal.strsignal(-status)})"
    else:
        how = f"ended its process, with status {status}"
    return RunError(f"{name_of(cell)} {how}; the cells that had finished are kept")


def _side_by_side(
    cells: Sequence[Experiment], numbers: list[int], workers: int, killed: list[int] | None
) -> Runs:
    """The cells whose worker was killed are added to `killed`, or fail if `killed` is None."""
    left = numbers[::-1]
    running: dict[Connection, tuple[int, int]] = {}
    try:
        while left or running:
            while left and len(running) < workers:
                (ours, theirs) = Pipe(duplex=False)
                number = left.pop()
                _flush_output()
                with _interrupt_held():
                    running[ours] = number, os.fork() or _work(cells[number], theirs)
                theirs.close()
            ready = wait(running)
            for pipe in [pipe for pipe in running if pipe in ready]:
                done = None
                with pipe, contextlib.suppress(EOFError, OSError):
                    done = pipe.recv()
                number, process = running.pop(pipe)
                status = os.waitstatus_to_exitcode(os.waitpid(process, 0)[1])
                if isinstance(done, Exception):
                    raise done
                if done:
                    yield number, done
                elif status == -signal.SIGKILL and killed is not None:
                    killed.append(number)
                else:
                    raise _death(cells[number], status)
    finally:
        for _, process in running.values():
            os.kill(process, signal.SIGKILL)
            os.waitpid(process, 0)


def locally(cells: Sequence[Experiment], workers: int | None = None) -> Runs:
    """Run `workers` cells at a time, or by default one on each core.

    A cell whose worker is killed runs again at the end, alone, with all the memory.
    """
    cores = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1
    killed: list[int] = []
    yield from _side_by_side(cells, list(range(len(cells))), workers or cores, killed)
    yield from _side_by_side(cells, killed, 1, None)
