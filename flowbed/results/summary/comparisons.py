"""Ranks the policies that ran under the same conditions, and builds `verdicts.json`."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from flowbed.results.metrics import Better, Metric
from flowbed.results.metrics.chosen import PACKET_INS, described
from flowbed.results.result import Result
from flowbed.results.summary import intervals
from flowbed.results.summary.groups import Runs, RunSet, by_conditions, every_run, grouped
from flowbed.results.summary.intervals import Estimate

_VERDICT_METRICS = [described(key) for key in ("packet_ins", "miss_delay_ms.p99", "loss")]


class Comparison(NamedTuple):
    """Two or more policies at one table size, with all other conditions equal."""

    table_size: int
    run_sets: dict[str, RunSet]
    """Each policy's runs by its label. The best policy on the compared metric comes first."""

    def mean(self, label: str, key: str) -> float:
        return intervals.mean(self.run_sets[label], key)

    def ranking(self, metric: Metric) -> list[str]:
        """Return the policies' labels from best to worst, or [] if a result lacks the metric."""
        means = {label: self.mean(label, metric.key) for label in self.run_sets}
        if any(map(math.isnan, means.values())):
            return []
        return sorted(means, key=means.__getitem__, reverse=metric.better is Better.HIGHER)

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


def comparisons_of(group: Runs, metric: Metric = PACKET_INS) -> Iterator[Comparison]:
    """Yield a comparison for each table size at which several policies have a value for `metric`.

    In a tie, the policy with fewer packet-ins comes first.
    """
    for size in sorted({size for by_size in group.values() for size in by_size}):
        run_sets: dict[str, RunSet] = {
            label: by_size[size]
            for label, by_size in group.items()
            if size in by_size and not math.isnan(intervals.mean(by_size[size], metric.key))
        }
        if len(run_sets) > 1:
            comparison = Comparison(size, _on_common_trials(run_sets))
            for each in (PACKET_INS, metric):
                ranked = {label: comparison.run_sets[label] for label in comparison.ranking(each)}
                comparison = Comparison(size, ranked)
            yield comparison


def clear_winners(runs: Runs, metric: Metric) -> Iterator[tuple[str, int]]:
    """Yield the label and table size of each policy that is clearly ahead of all its rivals."""
    for group in by_conditions(runs):
        for comparison in comparisons_of(group, metric):
            best, *others = comparison.run_sets
            if all(comparison.gap(best, other, metric.key).clear for other in others):
                yield best, comparison.table_size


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


def _group_entries(group: Runs, metrics: Sequence[Metric]) -> list[dict[str, Any]]:
    if not metrics:
        return [
            _entry(comparison, metric.key, *ranking[:2])
            for comparison in comparisons_of(group)
            for metric in _VERDICT_METRICS
            if (ranking := comparison.ranking(metric))
        ]
    found = [
        _entry(comparison, metric.key, *list(comparison.run_sets)[:2])
        for metric in metrics
        for comparison in comparisons_of(group, metric)
    ]
    return sorted(found, key=lambda entry: entry["table_size"])


def entries(results: Sequence[Result], metrics: Sequence[Metric] = ()) -> list[dict[str, Any]]:
    """Return the entries of `verdicts.json`, for the chosen metrics or else for the default three.

    The results of `flowbed size` produce no entries, because each policy in them has a different
    table size.
    """
    return [
        {"traffic": traffic, **entry}
        for traffic, runs in grouped(results).items()
        if not all("size" in result for result in every_run(runs))
        for group in by_conditions(runs)
        for entry in _group_entries(group, metrics)
    ]
