"""Runs many simulations in parallel, and saves each result so that a sweep can be resumed."""

import contextlib
import hashlib
from collections.abc import Callable, Sequence
from functools import cache
from pathlib import Path

import numpy as np

from controlplane import native
from controlplane.errors import InputError, RunError
from flowbed.inputs.textfile import make_folder
from flowbed.results import result
from flowbed.results.flows import flow_columns
from flowbed.results.objects import Result
from flowbed.scenario.experiment import Experiment
from flowbed.sim.simulator import Simulated, simulate_whole
from flowbed.studies.policyfiles import files_unchanged
from flowbed.studies.workers import locally, on_cluster
from flowbed.traffic.placement import Traffic

_WORKING_SET_S = 2.0


def sensible_sizes(experiment: Experiment) -> list[int]:
    """Return three round table sizes that suit the traffic: a tight, a middling and a large one.

    The sizes are about 0.5, 1 and 2 times the working set. The working set is the number of
    distinct rules used in a 2 s period. It is the median over the periods, weighted by their packet
    counts.
    """
    traffic = experiment.traffic
    keys = traffic.packets.flow[:2_000_000].astype(np.int64)
    if not len(keys):
        raise InputError("there is no traffic to compare on; give --trace or a scenario")
    ids: dict[bytes, int] = {}
    keys = np.array([ids.setdefault(key, len(ids)) for key in experiment.keys(traffic.flows)])[keys]
    periods = traffic.packets.time_s[: len(keys)] // _WORKING_SET_S
    _, window = np.unique(periods, return_inverse=True)
    in_use = np.bincount(np.unique(window << 32 | keys) >> 32)
    typical = max(float(np.median(in_use[window])) / experiment.scenario.sample, 4)
    round_sizes = [step * 10**power for power in range(7) for step in (1, 2, 5)][:-2]
    nearest = min(
        range(1, len(round_sizes) - 1), key=lambda i: abs(np.log(round_sizes[i] / typical))
    )
    return round_sizes[nearest - 1 : nearest + 2]


def _traffic_hash(traffic: Traffic) -> bytes:
    digest = hashlib.sha256(b"".join([*traffic.flows, *traffic.original_addresses.values()]))
    for column in (*traffic.packets, traffic.senders):
        digest.update(np.ascontiguousarray(column).data)
    return digest.digest()


def _job_file_stem(experiment: Experiment, code_and_traffic: bytes) -> str:
    """Return a hash of everything that could change a job's result, including flowbed's code."""
    settings = (
        experiment.scenario.model_dump_json(),
        experiment.policy.version,
        experiment.policy.label,
        experiment.variation,
        experiment.tuned,
        experiment.tuning,
        experiment.window,
        experiment.warnings,
        experiment.topology,
        experiment.acl,
        experiment.traffic.modelled,
    )
    return hashlib.sha256(code_and_traffic + repr(settings).encode()).hexdigest()[:24]


def _saved_result(path: Path) -> result.Result | None:
    """Return a job's saved result, or None if it is missing, damaged or stale."""
    with contextlib.suppress(InputError, ValueError):
        (saved,) = result.load(path)
        if files_unchanged(saved.pop("inputs", {})):
            return saved
    return None


def check_workers(workers: object, scheduler: str | None = None) -> None:
    """Raise InputError if --workers is not a positive integer, or comes with --scheduler."""
    if workers is None:
        return
    if isinstance(workers, bool) or not isinstance(workers, (int, np.integer)) or workers < 1:
        raise InputError(f"--workers {workers!r}: give a whole number, from 1 up")
    if scheduler:
        raise InputError(
            "--workers limits the processes on this machine, but --scheduler runs the sweep on a "
            "cluster; give one of the two"
        )


def sweep(
    jobs: Sequence[Experiment],
    folder: Path | None = None,
    scheduler: str | None = None,
    on_done: Callable[[bool], None] = lambda reused: None,
    fresh: bool = False,
    workers: int | None = None,
) -> list[result.Result]:
    """Run the jobs, and return their results in the same order.

    Each result is saved in `folder` as soon as it is ready. A job that already has a result there
    is not run again, unless `fresh` is true. `on_done` is called after each job, with whether its
    result was reused.
    """
    results: dict[int, result.Result] = {}
    paths: dict[int, Path] = {}
    if folder:
        make_folder(folder)
        # Hash the code as it was at start-up and as it is now, since some modules load late.
        code = f"{native.SOURCE} {native.source_hash()}".encode()
        hashes = {
            key: _traffic_hash(t) for key, t in {id(c.traffic): c.traffic for c in jobs}.items()
        }
        for i, job in enumerate(jobs):
            paths[i] = folder / f"{_job_file_stem(job, code + hashes[id(job.traffic)])}.json"
            if job.policy.reusable and not fresh and (saved := _saved_result(paths[i])):
                results[i] = saved
                on_done(True)
    if missing := [i for i in range(len(jobs)) if i not in results]:
        to_run = [jobs[i] for i in missing]
        with contextlib.closing(
            on_cluster(to_run, scheduler) if scheduler else locally(to_run, workers)
        ) as runs:
            for j, (content, inputs) in runs:
                results[missing[j]] = content
                if folder and not content["error"]:
                    result.save(paths[missing[j]], content | {"inputs": inputs})
                on_done(False)
    return [results[i] for i in range(len(jobs))]


def result_of(job: Experiment, content: result.Result) -> Result:
    """Return a finished job's `Result`.

    Its policies and its flows stayed in the job's worker process, so the job is simulated again if
    they are asked for.
    """

    @cache
    def again() -> Simulated:
        run = simulate_whole(job)
        if any(run.result[key] != content[key] for key in ("packet_ins", "installs", "evictions")):
            raise RunError(
                f"{job.policy.text} does not run the same way twice, so its final state cannot be "
                "recreated; use `simulate`"
            )
        return run

    return Result(
        content, lambda: again().policies, lambda: flow_columns(job.traffic, again().flow_totals)
    )
