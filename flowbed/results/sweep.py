"""Runs many simulations in parallel, here or on a Dask cluster, and keeps each as it finishes."""

import concurrent.futures as futures
import ctypes
import dataclasses
import hashlib
import json
import multiprocessing
import os
import signal
import sys
from collections.abc import Callable, Iterator, Sequence
from functools import cache
from pathlib import Path

import numpy as np

import controlplane
from controlplane.errors import InputError, RunError
from controlplane.flow import host_pair
from flowbed.results import result
from flowbed.scenario.experiment import Experiment
from flowbed.live.scheduling import die_with_parent
from flowbed.sim.simulator import simulate
from flowbed.sim.timing import TIMINGS
from flowbed.inputs.textfile import make_folder
from flowbed.traffic.placement import Traffic, combine

DEFAULT_POLICIES = (
    "fixed:timeout=1",
    "fixed:timeout=10",
    "adaptive",
    "lru",
    "predictive",
    "optimal",
)

_WORKING_SET_S = 2.0
_inherited: Sequence[Experiment] = ()


def sensible_sizes(experiment: Experiment) -> list[int]:
    """From tight to roomy: half, once and twice the rules in use in a typical busy 2 s."""
    traffic = experiment.traffic
    keys = traffic.packets.flow[:2_000_000].astype(np.int64)
    if not len(keys):
        raise InputError("there is no traffic to compare on; give --trace or a scenario")
    if experiment.scenario.table.key == "host-pair":
        pairs: dict[bytes, int] = {}
        keys = np.array([pairs.setdefault(host_pair(flow), len(pairs)) for flow in traffic.flows])[
            keys
        ]
    window = np.unique(traffic.packets.time_s[: len(keys)] // _WORKING_SET_S, return_inverse=True)[
        1
    ]
    in_use = np.bincount(np.unique(window << 32 | keys) >> 32)
    typical = max(float(np.median(in_use[window])), 4)
    ladder = [step * 10**power for power in range(7) for step in (1, 2, 5)][:-2]
    nearest = min(range(1, len(ladder) - 1), key=lambda i: abs(np.log(ladder[i] / typical)))
    return ladder[nearest - 1 : nearest + 2]


@cache
def _code_hash() -> bytes:
    digest = hashlib.sha256()
    for package in (Path(controlplane.__file__).parent, Path(__file__).parents[1]):
        for path in sorted(package.rglob("*.py")):
            digest.update(path.read_bytes())
    return digest.digest()


def _traffic_hash(traffic: Traffic) -> bytes:
    digest = hashlib.sha256(b"".join(traffic.flows))
    for column in (*traffic.packets, traffic.senders):
        digest.update(np.ascontiguousarray(column).data)
    return digest.digest()


def _cell_name(experiment: Experiment, traffic_hash: bytes, timing: str) -> str:
    """Changes with anything that could change the result, flowbed's own code included."""
    rest = (
        experiment.scenario.model_dump_json(),
        timing,
        experiment.policy,
        experiment.topology,
        experiment.acl,
    )
    return hashlib.sha256(_code_hash() + traffic_hash + repr(rest).encode()).hexdigest()[:24]


def sweep(
    cells: Sequence[Experiment],
    timing: str,
    folder: Path | None = None,
    scheduler: str | None = None,
    on_done: Callable[[], None] = lambda: None,
) -> list[result.Result]:
    """The results, in the cells' order. Those already in `folder` are not run again."""
    results: dict[int, result.Result] = {}
    paths: dict[int, Path] = {}
    if folder:
        make_folder(folder)
        hashes = {
            key: _traffic_hash(t) for key, t in {id(c.traffic): c.traffic for c in cells}.items()
        }
        for i, cell in enumerate(cells):
            paths[i] = folder / f"{_cell_name(cell, hashes[id(cell.traffic)], timing)}.json"
            try:
                results[i] = result.load(paths[i])[0]
            except InputError:
                continue
            on_done()
    if left := [i for i in range(len(cells)) if i not in results]:
        jobs = [cells[i] for i in left]
        for j, done in (
            _on_cluster(jobs, timing, scheduler) if scheduler else _locally(jobs, timing)
        ):
            results[left[j]] = done
            if folder:
                result.save(paths[left[j]], done)
            on_done()
    return [results[i] for i in range(len(cells))]


def _run(experiment: Experiment, timing: str) -> result.Result:
    # Through JSON, so that a fresh result equals one that was read back.
    done: result.Result = json.loads(json.dumps(simulate(experiment, TIMINGS[timing])))
    return done


def _adopt(cells: Sequence[Experiment]) -> None:
    global _inherited
    _inherited = cells
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    die_with_parent()


def _run_inherited(i: int, timing: str) -> result.Result:
    return _run(_inherited[i], timing)


def _locally(cells: Sequence[Experiment], timing: str) -> Iterator[tuple[int, result.Result]]:
    cores = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1
    context = multiprocessing.get_context("fork")  # the workers share the traffic's memory
    pool = futures.ProcessPoolExecutor(min(cores, len(cells)), context, _adopt, (cells,))
    try:
        jobs = {pool.submit(_run_inherited, i, timing): i for i in range(len(cells))}
        for job in futures.as_completed(jobs):
            yield jobs[job], job.result()
    except futures.BrokenExecutor:
        raise RunError("a worker was killed, perhaps for memory; run again to resume") from None
    finally:
        for worker in multiprocessing.active_children():
            worker.kill()
        pool.shutdown(cancel_futures=True)


def _run_remotely(experiment: Experiment, traffic: Traffic, timing: str) -> result.Result:
    return _run(dataclasses.replace(experiment, traffic=traffic), timing)


def _on_cluster(
    cells: Sequence[Experiment], timing: str, address: str
) -> Iterator[tuple[int, result.Result]]:
    try:
        import distributed
    except ImportError:
        raise InputError("--scheduler needs Dask: install flowbed's `dask` extra") from None
    try:
        client = distributed.Client(address, timeout=10)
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
                dataclasses.replace(cell, traffic=combine([], None)),
                shared[id(cell.traffic)],
                timing,
                pure=False,
            ): i
            for i, cell in enumerate(cells)
        }
        try:
            for job in distributed.as_completed(jobs):
                yield jobs[job], job.result()
        except (distributed.KilledWorker, futures.CancelledError, ImportError, OSError) as error:
            raise RunError(
                f"the cluster failed; every worker needs this flowbed: {error}"
            ) from None
