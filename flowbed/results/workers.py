"""Where a sweep's cells run: in processes forked here, or on a Dask cluster."""

import concurrent.futures
import contextlib
import dataclasses
import json
import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Generator, Iterator, Sequence
from multiprocessing.connection import Connection, wait
from typing import Any

from controlplane.errors import InputError, RunError
from flowbed.live.scheduling import die_with_parent
from flowbed.results.result import Result
from flowbed.scenario.experiment import Experiment
from flowbed.sim.simulator import simulate
from flowbed.traffic.placement import Traffic, combine

Runs = Generator[tuple[int, Result], None, None]
"""Each result as it comes, with the number of its cell."""

_ONE_AT_A_TIME = threading.Lock()  # a worker's threads share the seeded generators


def _run(experiment: Experiment) -> Result:
    # Through JSON, so that a fresh result equals one that was read back.
    done: Result = json.loads(json.dumps(simulate(experiment)))
    return done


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


def _work(experiment: Experiment, pipe: Connection) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    die_with_parent()
    try:
        pipe.send(_run(experiment))
    except (InputError, RunError) as error:
        pipe.send(error)


def locally(cells: Sequence[Experiment]) -> Runs:
    """A process for each cell. It shares the traffic's memory, and leaves nothing to the next."""
    cores = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1
    context, left = multiprocessing.get_context("fork"), list(enumerate(cells))[::-1]
    running: dict[Any, tuple[int, Any]] = {}
    try:
        while left or running:
            while left and len(running) < cores:
                (ours, theirs), (i, cell) = context.Pipe(duplex=False), left.pop()
                worker = context.Process(target=_work, args=(cell, theirs))
                with _interrupt_held():
                    worker.start()
                    running[ours] = i, worker
                theirs.close()
            ready: Any
            for ready in wait(running):
                try:
                    done = ready.recv()
                except (EOFError, OSError):
                    done = RunError("a worker was killed, perhaps for memory; run again to resume")
                i, worker = running.pop(ready)
                worker.join()
                ready.close()
                if isinstance(done, Exception):
                    raise done
                yield i, done
    finally:
        for _, worker in running.values():
            worker.kill()
            worker.join()


def _run_remotely(experiment: Experiment, traffic: Traffic) -> Result:
    with _ONE_AT_A_TIME:
        return _run(dataclasses.replace(experiment, traffic=traffic))


def on_cluster(cells: Sequence[Experiment], address: str) -> Runs:
    try:
        import distributed
    except ImportError:
        raise InputError("--scheduler needs Dask: install flowbed's `dask` extra") from None
    try:
        client = distributed.Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise RunError(f"no Dask scheduler at {address}: {error}") from None
    with client:
        # A task, not scattered data: the scheduler can then remake it when a worker is lost.
        distinct = {id(cell.traffic): cell.traffic for cell in cells}
        shared = {
            key: client.submit(lambda t: t, traffic, pure=False)
            for key, traffic in distinct.items()
        }
        jobs = {
            client.submit(
                _run_remotely,
                dataclasses.replace(cell, traffic=combine([], None), policy=cell.policy.packed()),
                shared[id(cell.traffic)],
                pure=False,
            ): i
            for i, cell in enumerate(cells)
        }
        failures = distributed.KilledWorker, concurrent.futures.CancelledError, ImportError, OSError
        try:
            for job in distributed.as_completed(jobs, loop=client.loop):
                yield jobs[job], job.result()
        except failures as error:
            raise RunError(
                f"the cluster failed; every worker needs this flowbed: {error}"
            ) from None
