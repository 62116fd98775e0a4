"""Ranks the policies that ran under the same conditions, and builds `verdicts.json`."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from flowbed.results.metrics import Better, metric_of
from flowbed.results.result import Result
from flowbed.results.summary import intervals
from flowbed.results.summary.groups import Runs, RunSet, by_conditions, every_run, grouped
from flowbed.results.summary.intervals import Estimate

_VERDICT_METRICS = "packet_ins", "miss_delay_ms.p99", "loss"


class Comparison(NamedTuple):
    """Two or more policies at one table size, with all other conditions equal."""

    table_size: int
    run_sets: dict[str, RunSet]
    """Each policy's runs by its label. The policy with the fewest packet-ins comes first."""

    def mean(self, label: str, key: str) -> float:
        return intervals.mean(self.run_sets[label], key)

    def ranking(self, key: str) -> list[str]:
        """Return the policies' labels from best to worst, or [] if a result lacks the metric."""
        means = {label: self.mean(label, key) for label in self.run_sets}
        if any(map(math.isnan, means.values())):
            return []
        return sorted(means, key=means.__getitem__, reverse=metric_of(key).better is Better.HIGHER)

    def gap(self, label: str, other: str, key: str) -> Estimate:
        """Return the metric of policy `other` minus that of policy `label`, with its interval."""
        run_sets = self.run_sets
        return intervals.difference(run_sets[label], run_sets[other], key, len(run_sets))

    def pairs(self, label: str, other: str) -> int:
        """Return the number of trials (seeds or time windows) that both policies ran."""
        return len(intervals.pairs(self.run_sets[label], self.run_sets[other]))


def _on_common_trials(run_sets: dict[str, RunSet]) -> dict[str, RunSet]:
    """Keep only the seeds or time windows that every policy ran, if there are any.

    The policies' runs can differ because a sweep was interrupted.
    """
    every = {label: intervals.trials(run_set) for label, run_set in run_sets.items()}
    common = sorted(set.intersection(*map(set, every.values())))
    if not common:
        return run_sets
    return {label: [run for n in common for run in own[n]] for label, own in every.items()}


def comparisons_of(group: Runs) -> Iterator[Comparison]:
    """Yield a comparison for each table size at which several of the group's policies ran."""
    for size in sorted({size for by_size in group.values() for size in by_size}):
        run_sets = _on_common_trials({p: group[p][size] for p in group if size in group[p]})
        if len(run_sets) > 1:
            order = Comparison(size, run_sets).ranking("packet_ins")
            yield Comparison(size, {label: run_sets[label] for label in order})


def _entry(comparison: Comparison, key: str, best: str, runner_up: str) -> dict[str, Any]:
    gap = comparison.gap(best, runner_up, key)
    varied = comparison.run_sets[best][0].get("varied") or {}
    return {
        "figure": key,
        "table_size": comparison.table_size,
        "best": best,
        "runner_up": runner_up,
        "difference": gap.mean,
        "interval": gap.interval and list(gap.interval),
        "clear": gap.clear,
        "pairs": comparison.pairs(best, runner_up),
        "paired_by": intervals.trial_name(comparison.run_sets[best]),
        "policies": len(comparison.run_sets),
        "varied": {k: v for k, v in varied.items() if not k.startswith("policy.")},
    }


def entries(results: Sequence[Result]) -> list[dict[str, Any]]:
    """Return the entries of `verdicts.json`.

    The results of `flowbed size` produce no entries, because each policy in them has a different
    table size.
    """
    return [
        {"traffic": traffic, **_entry(comparison, key, *ranking[:2])}
        for traffic, runs in grouped(results).items()
        if not all("size" in result for result in every_run(runs))
        for group in by_conditions(runs)
        for comparison in comparisons_of(group)
        for key in _VERDICT_METRICS
        if (ranking := comparison.ranking(key))
    ]
