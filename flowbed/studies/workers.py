"""Runs a sweep's jobs, in forked processes or on a Dask cluster."""

import concurrent.futures
import contextlib
import dataclasses
import json
import os
import pickle
import signal
import sys
import threading
from collections.abc import Generator, Iterator, Sequence
from multiprocessing.connection import Connection, Pipe, wait
from typing import NamedTuple, NoReturn

from controlplane.errors import InputError, RunError, explain
from controlplane.native import SOURCE
from flowbed.results.result import Result
from flowbed.scenario.experiment import Experiment
from flowbed.sim.simulator import simulate
from flowbed.studies.policyfiles import Inputs, watched
from flowbed.system.scheduling import die_with_parent
from flowbed.traffic.placement import combine


class JobOutput(NamedTuple):
    result: Result
    inputs: Inputs


Runs = Generator[tuple[int, JobOutput], None, None]
"""Each cell as it finishes, with its number."""


def name_of(cell: Experiment) -> str:
    return f"the run of {cell.policy.text} with {cell.scenario.table.size:,} entries"


def run_job(cell: Experiment) -> JobOutput | InputError | RunError:
    """A failure is returned, as one of the two kinds that can be sent to any process."""
    try:
        if cell.policy.sources:
            with watched(cell.policy.option_values()) as inputs:
                result = simulate(cell)
        else:
            result = simulate(cell)
            inputs = {}
        # Through JSON, so that a fresh result equals one that was read back.
        return JobOutput(json.loads(json.dumps(result)), inputs)
    except (InputError, RunError) as error:
        return error
    except MemoryError:
        return RunError(f"{name_of(cell)} ran out of memory")
    except BaseException as error:
        return RunError(f"{name_of(cell)} failed: {explain(error)}")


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
        done = run_job(cell)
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


_ONE_AT_A_TIME = threading.Lock()  # a worker's threads share the seeded generators


def run_packed(cell: bytes, traffic: bytes) -> bytes:
    with _ONE_AT_A_TIME:
        whole = dataclasses.replace(pickle.loads(cell), traffic=pickle.loads(traffic))
        return pickle.dumps(run_job(whole))


def on_cluster(cells: Sequence[Experiment], address: str) -> Runs:
    try:
        import distributed
    except ImportError:
        raise InputError("--scheduler needs Dask: install flowbed's `dask` extra") from None

    def remotely(source: str, module: str, cell: bytes, traffic: bytes) -> bytes | str:
        """Text is a refusal."""
        import importlib

        worker = f"worker {distributed.get_worker().address}"
        try:
            native = importlib.import_module("controlplane.native")
            if {getattr(native, "SOURCE", None), native.source_hash()} != {source}:
                return f"{worker} has other code, or had when it was started"
            return bytes(importlib.import_module(module).run_packed(cell, traffic))
        except Exception as error:
            return f"{worker} failed with {type(error).__name__}: {error}"

    packed = [pickle.dumps(dataclasses.replace(c, traffic=combine([], None))) for c in cells]
    try:
        client = distributed.Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise RunError(f"no Dask scheduler at {address}: {error}") from None
    with client:
        # A task, not scattered data: the scheduler can then remake it when a worker is lost.
        shared = {
            key: client.submit(bytes, pickle.dumps(traffic), pure=False)
            for key, traffic in {id(cell.traffic): cell.traffic for cell in cells}.items()
        }
        jobs = {
            client.submit(
                remotely, SOURCE, __name__, packed[i], shared[id(c.traffic)], pure=False
            ): i
            for i, c in enumerate(cells)
        }
        try:
            for job in distributed.as_completed(jobs, loop=client.loop):
                if isinstance(answer := job.result(), str):
                    raise RunError(f"every worker needs this same flowbed, but {answer}")
                if isinstance(done := pickle.loads(answer), Exception):
                    raise done
                yield jobs[job], done
        except (distributed.KilledWorker, concurrent.futures.CancelledError, OSError) as error:
            raise RunError(f"the cluster at {address} failed: {error}") from None
