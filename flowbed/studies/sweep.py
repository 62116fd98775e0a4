"""Runs many simulations in parallel, here or on a Dask cluster, and keeps each as it finishes."""

import contextlib
import hashlib
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from controlplane import Policy, native
from controlplane.errors import InputError, RunError
from flowbed.inputs.textfile import make_folder
from flowbed.results import result
from flowbed.scenario.experiment import Experiment
from flowbed.sim.simulator import simulate_whole
from flowbed.studies.policyfiles import unchanged
from flowbed.studies.workers import locally, on_cluster
from flowbed.traffic.placement import Traffic

_WORKING_SET_S = 2.0


def sensible_sizes(experiment: Experiment) -> list[int]:
    """From tight to roomy: half, once and twice the rules in use in a typical busy 2 s."""
    traffic = experiment.traffic
    keys = traffic.packets.flow[:2_000_000].astype(np.int64)
    if not len(keys):
        raise InputError("there is no traffic to compare on; give --trace or a scenario")
    ids: dict[bytes, int] = {}
    keys = np.array([ids.setdefault(key, len(ids)) for key in experiment.keys(traffic.flows)])[keys]
    window = np.unique(traffic.packets.time_s[: len(keys)] // _WORKING_SET_S, return_inverse=True)[
        1
    ]
    in_use = np.bincount(np.unique(window << 32 | keys) >> 32)
    typical = max(float(np.median(in_use[window])) / experiment.scenario.sample, 4)
    ladder = [step * 10**power for power in range(7) for step in (1, 2, 5)][:-2]
    nearest = min(range(1, len(ladder) - 1), key=lambda i: abs(np.log(ladder[i] / typical)))
    return ladder[nearest - 1 : nearest + 2]


def _traffic_hash(traffic: Traffic) -> bytes:
    digest = hashlib.sha256(b"".join([*traffic.flows, *traffic.own.values()]))
    for column in (*traffic.packets, traffic.senders):
        digest.update(np.ascontiguousarray(column).data)
    return digest.digest()


def _cell_name(experiment: Experiment, code_and_traffic: bytes) -> str:
    """Changes with anything that could change the result, flowbed's own code included."""
    rest = (
        experiment.scenario.model_dump_json(),
        experiment.policy.version,
        experiment.policy.label,
        experiment.variation,
        experiment.window,
        experiment.warnings,
        experiment.topology,
        experiment.acl,
        experiment.traffic.modelled,
    )
    return hashlib.sha256(code_and_traffic + repr(rest).encode()).hexdigest()[:24]


def _kept(path: Path) -> result.Result | None:
    with contextlib.suppress(InputError, ValueError):
        (kept,) = result.load(path)
        if unchanged(kept.pop("inputs", {})):
            return kept
    return None


def check_workers(workers: object, scheduler: str | None = None) -> None:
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
    cells: Sequence[Experiment],
    folder: Path | None = None,
    scheduler: str | None = None,
    on_done: Callable[[bool], None] = lambda reused: None,
    fresh: bool = False,
    workers: int | None = None,
) -> list[result.Result]:
    """The results, in the cells' order. Unless `fresh`, those in `folder` are not run again."""
    results: dict[int, result.Result] = {}
    paths: dict[int, Path] = {}
    if folder:
        make_folder(folder)
        code = f"{native.SOURCE} {native.source_hash()}".encode()  # some is imported only now
        hashes = {
            key: _traffic_hash(t) for key, t in {id(c.traffic): c.traffic for c in cells}.items()
        }
        for i, cell in enumerate(cells):
            paths[i] = folder / f"{_cell_name(cell, code + hashes[id(cell.traffic)])}.json"
            if cell.policy.reusable and not fresh and (kept := _kept(paths[i])):
                results[i] = kept
                on_done(True)
    if left := [i for i in range(len(cells)) if i not in results]:
        jobs = [cells[i] for i in left]
        with contextlib.closing(
            on_cluster(jobs, scheduler) if scheduler else locally(jobs, workers)
        ) as runs:
            for j, (done, inputs) in runs:
                results[left[j]] = done
                if folder and not done["error"]:
                    result.save(paths[left[j]], done | {"inputs": inputs})
                on_done(False)
    return [results[i] for i in range(len(cells))]


def final_policies(cell: Experiment, done: result.Result) -> dict[str, Policy]:
    """Those of a finished cell stayed in its worker, so it is run again here."""
    again = simulate_whole(cell)
    if any(again.result[key] != done[key] for key in ("packet_ins", "installs", "evictions")):
        raise RunError(f"{cell.policy.text} does not run the same way twice; use `simulate`")
    return again.policies
