"""Policies that met the same conditions, set against each other on each figure."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from flowbed.results.result import Result
from flowbed.results.summary import intervals
from flowbed.results.summary.groups import Runs, by_conditions, every_run, grouped
from flowbed.results.summary.intervals import Estimate, RunSet

JUDGED = "packet_ins", "miss_delay_ms.p99", "loss"


class Comparison(NamedTuple):
    table_size: int
    cells: dict[str, RunSet]
    """By label, with the fewest packet-ins first."""

    def mean(self, label: str, figure: str) -> float:
        return intervals.mean(self.cells[label], figure)

    def ranking(self, figure: str) -> list[str]:
        """The best first. Empty if an older result lacks the figure."""
        means = {label: self.mean(label, figure) for label in self.cells}
        return [] if any(map(math.isnan, means.values())) else sorted(means, key=means.__getitem__)

    def gap(self, label: str, other: str, figure: str) -> Estimate:
        """The other's less its own."""
        return intervals.difference(self.cells[label], self.cells[other], figure, len(self.cells))

    def pairs(self, label: str, other: str) -> int:
        return len(intervals.pairs(self.cells[label], self.cells[other]))


def _on_common_trials(cells: dict[str, RunSet]) -> dict[str, RunSet]:
    """An interrupted sweep may have run some policies on more windows or seeds than others."""
    every = {label: intervals.trials(cell) for label, cell in cells.items()}
    common = sorted(set.intersection(*map(set, every.values())))
    if not common:
        return cells
    return {label: [run for n in common for run in own[n]] for label, own in every.items()}


def comparisons_of(group: Runs) -> Iterator[Comparison]:
    """One for each size that several policies of a group of like runs have."""
    for size in sorted({size for by_size in group.values() for size in by_size}):
        cells = _on_common_trials({p: group[p][size] for p in group if size in group[p]})
        if len(cells) > 1:
            order = Comparison(size, cells).ranking("packet_ins")
            yield Comparison(size, {label: cells[label] for label in order})


def _entry(comparison: Comparison, figure: str, best: str, runner_up: str) -> dict[str, Any]:
    gap = comparison.gap(best, runner_up, figure)
    varied = comparison.cells[best][0].get("varied") or {}
    return {
        "figure": figure,
        "table_size": comparison.table_size,
        "best": best,
        "runner_up": runner_up,
        "difference": gap.mean,
        "interval": gap.interval and list(gap.interval),
        "clear": gap.clear,
        "pairs": comparison.pairs(best, runner_up),
        "paired_by": intervals.trial_name(comparison.cells[best]),
        "policies": len(comparison.cells),
        "varied": {k: v for k, v in varied.items() if not k.startswith("policy.")},
    }


def entries(results: Sequence[Result]) -> list[dict[str, Any]]:
    """Those of `verdicts.json`. What `size` finds is no contest, since each has its own size."""
    return [
        {"traffic": traffic, **_entry(comparison, figure, *ranking[:2])}
        for traffic, runs in grouped(results).items()
        if not all("size" in result for result in every_run(runs))
        for group in by_conditions(runs)
        for comparison in comparisons_of(group)
        for figure in JUDGED
        if (ranking := comparison.ranking(figure))
    ]
