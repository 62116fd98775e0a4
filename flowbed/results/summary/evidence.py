"""The one statistic that every table, plot and verdict shows: a mean, with its 95% interval.

A cell's runs fall into trials. Where there are windows each is a trial, whose seeds are averaged,
since they share its traffic. Otherwise each seed is one, unless the seeds change nothing.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from statistics import fmean, stdev
from typing import NamedTuple

from flowbed.results.result import Result
from flowbed.results.summary.groups import AT_LEAST, figures_of
from flowbed.results.summary.student import critical_t

RISK = 0.05
Cell = Sequence[Result]
Interval = tuple[float, float]


class Estimate(NamedTuple):
    mean: float
    interval: Interval | None

    @property
    def ends(self) -> Interval:
        return self.interval or (self.mean, self.mean)

    @property
    def clear(self) -> bool | None:
        """Whether the interval leaves out 0."""
        return None if self.interval is None else not self.interval[0] <= 0 <= self.interval[1]


def is_share(figure: str) -> bool:
    return figure.rpartition(".")[2] == "loss" or figure in AT_LEAST


def mean(cell: Cell, figure: str) -> float:
    """NaN if a result is from a release that did not have the figure."""
    return fmean(figures_of(result).get(figure, math.nan) for result in cell)


def trial_name(cell: Cell) -> str:
    return "window" if cell[0].get("window") else "seed"


def trials(cell: Cell) -> dict[int, list[Result]]:
    """By the number of the window, or by the seed."""
    found = defaultdict(list)
    for result in cell:
        window = result.get("window")
        found[window["number"] if window else result["seed"]].append(result)
    return dict(sorted(found.items()))


def _same(runs: Cell) -> bool:
    first = figures_of(runs[0]), runs[0]["series"]
    return all((figures_of(run), run["series"]) == first for run in runs[1:])


def seeds_change_nothing(cell: Cell) -> bool:
    stretches = trials(cell).values() if cell[0].get("window") else [cell]
    return len({run["seed"] for run in cell}) > 1 and all(map(_same, stretches))


def has_spread(cell: Cell) -> bool:
    """Whether its trials are several, and say more than one would."""
    return len(trials(cell)) > 1 and (bool(cell[0].get("window")) or not _same(cell))


def _interval(values: Sequence[float], risk: float, possible: Interval) -> Interval:
    half = critical_t(len(values) - 1, risk) * stdev(values) / math.sqrt(len(values))
    return max(fmean(values) - half, possible[0]), min(fmean(values) + half, possible[1])


def _most(cell: Cell, figure: str) -> float:
    if figure.endswith("_occupancy"):
        return float(cell[0]["table_size"])
    return 1.0 if is_share(figure) else math.inf


def estimate(cell: Cell, figure: str) -> Estimate:
    """The interval is over its trials. A sampled run that stands alone has its own."""
    value = mean(cell, figure)
    most = _most(cell, figure)
    if not math.isnan(value) and has_spread(cell):
        values = [mean(runs, figure) for runs in trials(cell).values()]
        return Estimate(value, _interval(values, RISK, (0, most)))
    sample = cell[0].get("sample") or {}
    if ends := sample.get("intervals", {}).get(figure):
        return Estimate(value, tuple(ends))
    if error := sample.get("errors", {}).get(figure):
        return Estimate(value, (max(value - error, 0), min(value + error, most)))
    return Estimate(value, None)


def pairs(a: Cell, b: Cell) -> list[tuple[Cell, Cell]]:
    """The trials that both have. Seeds that change neither count once."""
    ours = trials(a)
    theirs = trials(b)
    found: list[tuple[Cell, Cell]] = [(ours[n], theirs[n]) for n in ours if n in theirs]
    return found if has_spread(a) or has_spread(b) else found[:1]


def difference(a: Cell, b: Cell, figure: str, rivals: int = 2) -> Estimate:
    """`b` less `a`. The risk is split among all the pairs of rivals (Bonferroni).

    So the interval holds although these two were picked by looking at the figures.
    """
    gaps = [mean(theirs, figure) - mean(ours, figure) for ours, theirs in pairs(a, b)]
    if len(gaps) < 2 or math.isnan(gaps[0]) or any(run["partial"] for run in (*a, *b)):
        return Estimate(mean(b, figure) - mean(a, figure), None)
    most = _most(a, figure)
    return Estimate(fmean(gaps), _interval(gaps, RISK / math.comb(rivals, 2), (-most, most)))
