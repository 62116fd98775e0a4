"""Runs the jobs of a sweep, in forked processes or on a Dask cluster. A job is one simulation.

On this machine, each job has a process of its own. The process shares the traffic's memory with its
parent, and leaves no state behind for the next job. It is created with `os.fork`, because
multiprocessing refuses to start a process inside a worker of the user's own pool.

A Dask scheduler unpickles whatever it is given, but may not have flowbed installed. The scheduler
is therefore given only bytes, and functions that are pickled by value. Each task checks that its
worker has the same flowbed code, because a worker may join at any time.
"""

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
from flowbed.studies.policyfiles import FileHashes, recording_reads
from flowbed.system.scheduling import die_with_parent
from flowbed.traffic.placement import combine


class JobOutput(NamedTuple):
    """A job's result, with the hashes of the files that its policy read."""

    result: Result
    inputs: FileHashes


FinishedJobs = Generator[tuple[int, JobOutput], None, None]
"""Yields the index and the output of each job, in the order in which the jobs finish."""


def _describe(job: Experiment) -> str:
    return f"the run of {job.policy.text} with {job.scenario.table.size:,} entries"


def run_job(job: Experiment) -> JobOutput | InputError | RunError:
    """Simulate one job.

    A failure is returned and not raised. The failure is always an InputError or a RunError, because
    any flowbed process can unpickle these two types.
    """
    try:
        if job.policy.sources:
            with recording_reads(job.policy.option_values()) as inputs:
                result = simulate(job)
        else:
            result = simulate(job)
            inputs = {}
        # The round trip through JSON makes a fresh result equal to one that was saved and loaded.
        return JobOutput(json.loads(json.dumps(result)), inputs)
    except (InputError, RunError) as error:
        return error
    except MemoryError:
        return RunError(f"{_describe(job)} ran out of memory")
    except BaseException as error:
        return RunError(f"{_describe(job)} failed: {explain(error)}")


@contextlib.contextmanager
def _interrupt_deferred() -> Iterator[None]:
    """Delay Ctrl-C until the block ends, because Python loses a SIGINT during a fork."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    deferred: list[int] = []
    before = signal.signal(signal.SIGINT, lambda number, _: deferred.append(number))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, before)
        if deferred:
            signal.raise_signal(signal.SIGINT)


def _flush_output() -> None:
    for stream in (sys.stdout, sys.stderr):
        with contextlib.suppress(AttributeError, ValueError, OSError):
            stream.flush()


def _worker_main(job: Experiment, pipe: Connection) -> NoReturn:
    """Run a job in a forked child, send its output to the parent, and exit."""
    try:
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        die_with_parent()
        output = run_job(job)
        _flush_output()
        pipe.send(output)
    finally:
        os._exit(0)


def _crash_error(job: Experiment, status: int) -> RunError:
    """Return the error for a worker that ended with this exit status and sent no output."""
    if status == -signal.SIGKILL:
        how = "was killed twice, perhaps for lack of memory"
    elif status < 0:
        how = f"ended on signal {-status} ({signal.strsignal(-status)})"
    else:
        how = f"ended its process, with status {status}"
    return RunError(f"{_describe(job)} {how}; the simulations that had finished are kept")


def _run_in_parallel(
    jobs: Sequence[Experiment], numbers: list[int], workers: int, killed: list[int] | None
) -> FinishedJobs:
    """Run the jobs with these indexes, `workers` at a time.

    If a job's worker gets SIGKILL, the job's index is added to `killed`. If `killed` is None,
    RunError is raised instead.
    """
    waiting = numbers[::-1]
    running: dict[Connection, tuple[int, int]] = {}
    try:
        while waiting or running:
            while waiting and len(running) < workers:
                reader, writer = Pipe(duplex=False)
                number = waiting.pop()
                _flush_output()
                with _interrupt_deferred():
                    running[reader] = number, os.fork() or _worker_main(jobs[number], writer)
                writer.close()
            ready = wait(running)
            for pipe in [pipe for pipe in running if pipe in ready]:
                output = None
                with pipe, contextlib.suppress(EOFError, OSError):
                    output = pipe.recv()
                number, process = running.pop(pipe)
                status = os.waitstatus_to_exitcode(os.waitpid(process, 0)[1])
                if isinstance(output, Exception):
                    raise output
                if output:
                    yield number, output
                elif status == -signal.SIGKILL and killed is not None:
                    killed.append(number)
                else:
                    raise _crash_error(jobs[number], status)
    finally:
        for _, process in running.values():
            os.kill(process, signal.SIGKILL)
            os.waitpid(process, 0)


def locally(jobs: Sequence[Experiment], workers: int | None = None) -> FinishedJobs:
    """Run `workers` jobs at a time on this machine, or by default one on each core.

    A worker that is killed has probably run out of memory, so its job runs again at the end, alone.
    """
    cores = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1
    killed: list[int] = []
    yield from _run_in_parallel(jobs, list(range(len(jobs))), workers or cores, killed)
    yield from _run_in_parallel(jobs, killed, 1, None)


_ONE_AT_A_TIME = threading.Lock()  # a Dask worker's threads share the random generators


def run_packed(job: bytes, traffic: bytes) -> bytes:
    """Run a pickled job on a Dask worker, and return the pickled output."""
    with _ONE_AT_A_TIME:
        whole = dataclasses.replace(pickle.loads(job), traffic=pickle.loads(traffic))
        return pickle.dumps(run_job(whole))


def on_cluster(jobs: Sequence[Experiment], address: str) -> FinishedJobs:
    """Run the jobs on the Dask cluster whose scheduler is at `address`."""
    try:
        import distributed
    except ImportError:
        raise InputError("--scheduler needs Dask: install flowbed's `dask` extra") from None

    def remotely(source: str, module: str, job: bytes, traffic: bytes) -> bytes | str:
        """Return a job's pickled output, or a str that says why this worker cannot run it."""
        import importlib

        worker = f"worker {distributed.get_worker().address}"
        try:
            native = importlib.import_module("controlplane.native")
            if {getattr(native, "SOURCE", None), native.source_hash()} != {source}:
                return f"{worker} has other code, or had other code when it started"
            return bytes(importlib.import_module(module).run_packed(job, traffic))
        except Exception as error:
            return f"{worker} failed with {type(error).__name__}: {error}"

    packed = [pickle.dumps(dataclasses.replace(c, traffic=combine([], None))) for c in jobs]
    try:
        client = distributed.Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise RunError(f"no Dask scheduler at {address}: {error}") from None
    with client:
        # The traffic is submitted as a task, so the scheduler can recreate it when a worker is
        # lost. The scheduler could not recreate data that was sent with `Client.scatter`.
        shared = {
            key: client.submit(bytes, pickle.dumps(traffic), pure=False)
            for key, traffic in {id(job.traffic): job.traffic for job in jobs}.items()
        }
        futures = {
            client.submit(
                remotely, SOURCE, __name__, packed[i], shared[id(c.traffic)], pure=False
            ): i
            for i, c in enumerate(jobs)
        }
        try:
            for future in distributed.as_completed(futures, loop=client.loop):
                if isinstance(response := future.result(), str):
                    raise RunError(f"every worker needs this same flowbed, but {response}")
                if isinstance(output := pickle.loads(response), Exception):
                    raise output
                yield futures[future], output
        except (distributed.KilledWorker, concurrent.futures.CancelledError, OSError) as error:
            raise RunError(f"the cluster at {address} failed: {error}") from None
