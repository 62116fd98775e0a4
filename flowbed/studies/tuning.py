"""Implements `compare --tune`: choose each policy's options on runs that are not reported.

The first half of the time windows, or of the seeds, is the tuning half. Every candidate runs there,
and only the best one runs on the reported half. docs/tuning.md describes the method.
"""

import dataclasses
import math
from collections.abc import Callable, Iterator, Sequence
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from controlplane.errors import InputError, RunError
from flowbed.results.metrics import Better, Metric
from flowbed.results.result import Result
from flowbed.results.summary.intervals import mean
from flowbed.scenario.builder import ExperimentBuilder
from flowbed.scenario.experiment import Experiment
from flowbed.studies.grid import (
    MAX_JOBS,
    Grid,
    Variation,
    checked_tune,
    combinations,
    jobs_by_trace,
    with_values,
)
from flowbed.traffic.sources import CaptureSource

_MIN_TRIALS = 3
"""One window or seed to tune on, and two for the reported half's confidence interval."""


class _Search(NamedTuple):
    """One policy on one trace, at one table size and one value of each varied option."""

    candidates: list[Variation]
    """The combinations of values to try. The list is empty if the policy is not tuned."""
    tuning_half: list[Experiment]
    reported_half: list[Experiment]


class Tuning:
    """The plan of a tuned comparison. Making the plan checks the input and simulates nothing."""

    def __init__(self, builder: ExperimentBuilder, grid: Grid) -> None:
        tune = checked_tune(grid)
        self._searches = [
            _search(jobs, tune)
            for of_trace in jobs_by_trace(builder, grid)
            for jobs in _repetitions(of_trace)
        ]
        self.untuned_jobs = [job for search in self._searches for job in search.reported_half]
        """The jobs of the reported half, before any value is chosen."""
        self.job_count = sum(
            len(search.candidates) * len(search.tuning_half) + len(search.reported_half)
            for search in self._searches
        )
        if self.job_count > MAX_JOBS:
            raise InputError(
                f"--tune needs {self.job_count:,} simulations, which is more than the limit of "
                f"{MAX_JOBS:,}; tune or vary fewer values"
            )
        self._candidate_jobs = [
            _with_candidate(job, values)
            for search in self._searches
            for values in search.candidates
            for job in search.tuning_half
        ]

    def reported_jobs(
        self, metric: Metric, run: Callable[[list[Experiment]], list[Result]]
    ) -> list[Experiment]:
        """Run the candidates, and return the reported half's jobs with the best values."""
        results = iter(run(self._candidate_jobs))
        jobs = []
        for search in self._searches:
            count = len(search.tuning_half)
            means = [_score(list(islice(results, count)), metric.key) for _ in search.candidates]
            jobs += _with_best(search, means, metric) if means else search.reported_half
        return jobs


def _repetitions(jobs: Sequence[Experiment]) -> list[list[Experiment]]:
    """Group the jobs of one trace that differ only in their time window and seed."""
    groups: dict[tuple[str, int, str], list[Experiment]] = {}
    for job in jobs:
        key = job.policy.shown, job.scenario.table.size, repr(job.variation)
        groups.setdefault(key, []).append(job)
    return list(groups.values())


def _trial(job: Experiment) -> int:
    return job.window.number if job.window else job.scenario.seed


def _trials(jobs: Sequence[Experiment]) -> list[int]:
    return list(dict.fromkeys(map(_trial, jobs)))


def _same_packets(a: Experiment, b: Experiment) -> bool:
    return all(map(np.array_equal, a.traffic.packets, b.traffic.packets))


def _search(jobs: list[Experiment], tune: dict[str, list[Any]]) -> _Search:
    """Split a policy's jobs into two halves. Raise InputError if either half is not usable."""
    first = jobs[0]
    if not first.window and any(isinstance(s, CaptureSource) for s in first.scenario.traffic):
        raise InputError(
            f"--tune on a capture needs --windows {_MIN_TRIALS} or more: a seed does not change a "
            "capture, so the policies would be tuned on the traffic that is reported"
        )
    if len(trials := _trials(jobs)) < _MIN_TRIALS:
        what = "windows (--windows)" if first.window else "seeds (repeat --seed)"
        raise InputError(
            f"--tune needs at least {_MIN_TRIALS} {what}, but has {len(trials)}: it tunes on the "
            "first half, and the other half needs two for a confidence interval"
        )
    tuned_on = set(trials[: len(trials) // 2])
    tuning_half = [job for job in jobs if _trial(job) in tuned_on]
    reported_half = [job for job in jobs if _trial(job) not in tuned_on]
    if not first.window and all(_same_packets(first, job) for job in reported_half):
        raise InputError(
            "--tune needs traffic that differs from seed to seed, but the seeds do not change "
            "this workload, so the policies would be tuned on the traffic that is reported"
        )
    known = {f"policy.{name}" for name in first.policy.option_names()}
    own = {dotted: values for dotted, values in tune.items() if dotted in known}
    return _Search(combinations(own) if own else [], tuning_half, reported_half)


def _with_candidate(job: Experiment, values: Variation) -> Experiment:
    """Return the job with these options of its policy. Raise InputError if the policy refuses."""
    options = {dotted.removeprefix("policy."): value for dotted, value in values.items()}
    try:
        job = job.varied(with_values(job.policy, options), job.scenario.table.size)
    except InputError as error:
        raise InputError(f"--tune: {error}") from None
    return dataclasses.replace(job, tuned=values)


def _score(results: list[Result], metric: str) -> float:
    """Return a candidate's mean on the tuning half. Raise RunError if a run gave no value."""
    policy = results[0]["policy"]
    if failure := next((result["error"] for result in results if result["error"]), None):
        raise RunError(f"--tune: the candidate {policy} failed: {failure}")
    if math.isnan(value := mean(results, metric)):
        raise RunError(
            f"--tune: a run of the candidate {policy} has no value for {metric}, so the "
            "candidates cannot be ranked by that metric"
        )
    return value


def _with_best(search: _Search, means: list[float], metric: Metric) -> list[Experiment]:
    """Return the reported half's jobs with the best candidate. In a tie, the first one wins."""
    best = max if metric.better is Better.HIGHER else min
    chosen = search.candidates[means.index(best(means))]
    first = search.reported_half[0]
    record = {
        "policy": first.policy.text,
        "metric": metric.key,
        "better": metric.better.value,
        "split_by": "window" if first.window else "seed",
        "tuned_on": _trials(search.tuning_half),
        "tried": [
            {"values": values, "mean": value}
            for values, value in zip(search.candidates, means, strict=True)
        ],
    }
    warnings = list(_edge_warnings(search, means, chosen))
    return [
        dataclasses.replace(
            _with_candidate(job, chosen), tuning=record, warnings=[*job.warnings, *warnings]
        )
        for job in search.reported_half
    ]


def _edge_warnings(search: _Search, means: list[float], chosen: Variation) -> Iterator[str]:
    """Warn of each number that is the lowest or highest one tried, unless its option had no effect.

    An option's effect is judged with the other options at their chosen values.
    """
    job = search.reported_half[0]
    for dotted, value in chosen.items():
        means_by_number = {
            values[dotted]: each
            for values, each in zip(search.candidates, means, strict=True)
            if type(values[dotted]) in (int, float) and values | {dotted: value} == chosen
        }
        if type(value) not in (int, float) or len(set(means_by_number.values())) < 2:
            continue
        if value in (min(means_by_number), max(means_by_number)):
            edge, beyond = (
                ("lowest", "lower") if value == min(means_by_number) else ("highest", "higher")
            )
            yield (
                f"--tune chose {dotted}={value} for {job.policy.shown} with "
                f"{job.scenario.table.size:,} entries. That value is at the edge of the range, as "
                f"the {edge} one tried, so a {beyond} value may be better"
            )
