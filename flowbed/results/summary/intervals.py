"""Student's t, in closed form for whole degrees of freedom (Abramowitz and Stegun, 26.7.3-4)."""

import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from functools import cache
from statistics import fmean, stdev
from typing import NamedTuple

from flowbed.results.result import Result
from flowbed.results.summary.groups import AT_LEAST, metric_values


def _within(angle: float, freedom: int) -> float:
    """The chance that |t| is under sqrt(freedom) * tan(angle)."""
    odd = freedom % 2
    cosine = math.cos(angle)
    total = 0.0
    term = cosine**odd
    for power in range(odd, freedom - 1, 2):
        total += term
        term *= cosine**2 * (power + 1) / (power + 2)
    total *= math.sin(angle)
    return (angle + total) * 2 / math.pi if odd else total


@cache
def critical_t(freedom: int, risk: float) -> float:
    """What |t| exceeds with that chance."""
    low = 0.0
    high = math.pi / 2
    for _ in range(50):
        middle = (low + high) / 2
        low, high = (middle, high) if _within(middle, freedom) < 1 - risk else (low, middle)
    return math.sqrt(freedom) * math.tan(high)


RISK = 0.05
RunSet = Sequence[Result]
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


def mean(cell: RunSet, figure: str) -> float:
    """NaN if a result is from a release that did not have the figure."""
    return fmean(metric_values(result).get(figure, math.nan) for result in cell)


def trial_name(cell: RunSet) -> str:
    return "window" if cell[0].get("window") else "seed"


def trials(cell: RunSet) -> dict[int, list[Result]]:
    """By the number of the window, or by the seed."""
    found = defaultdict(list)
    for result in cell:
        window = result.get("window")
        found[window["number"] if window else result["seed"]].append(result)
    return dict(sorted(found.items()))


def _same(runs: RunSet) -> bool:
    first = metric_values(runs[0]), runs[0]["series"]
    return all((metric_values(run), run["series"]) == first for run in runs[1:])


def seeds_change_nothing(cell: RunSet) -> bool:
    stretches = trials(cell).values() if cell[0].get("window") else [cell]
    return len({run["seed"] for run in cell}) > 1 and all(map(_same, stretches))


def has_spread(cell: RunSet) -> bool:
    """Whether its trials are several, and say more than one would."""
    return len(trials(cell)) > 1 and (bool(cell[0].get("window")) or not _same(cell))


def _interval(values: Sequence[float], risk: float, possible: Interval) -> Interval:
    half = critical_t(len(values) - 1, risk) * stdev(values) / math.sqrt(len(values))
    return max(fmean(values) - half, possible[0]), min(fmean(values) + half, possible[1])


def _most(cell: RunSet, figure: str) -> float:
    if figure.endswith("_occupancy"):
        return float(cell[0]["table_size"])
    return 1.0 if is_share(figure) else math.inf


def estimate(cell: RunSet, figure: str) -> Estimate:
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


def pairs(a: RunSet, b: RunSet) -> list[tuple[RunSet, RunSet]]:
    """The trials that both have. Seeds that change neither count once."""
    ours = trials(a)
    theirs = trials(b)
    found: list[tuple[RunSet, RunSet]] = [(ours[n], theirs[n]) for n in ours if n in theirs]
    return found if has_spread(a) or has_spread(b) else found[:1]


def difference(a: RunSet, b: RunSet, figure: str, rivals: int = 2) -> Estimate:
    """`b` less `a`. The risk is split among all the pairs of rivals (Bonferroni).

    So the interval holds although these two were picked by looking at the figures.
    """
    gaps = [mean(theirs, figure) - mean(ours, figure) for ours, theirs in pairs(a, b)]
    if len(gaps) < 2 or math.isnan(gaps[0]) or any(run["partial"] for run in (*a, *b)):
        return Estimate(mean(b, figure) - mean(a, figure), None)
    most = _most(a, figure)
    return Estimate(fmean(gaps), _interval(gaps, RISK / math.comb(rivals, 2), (-most, most)))


def _means(parts: list[Result]) -> Result:
    numbers = [key for key in parts[0] if all(type(p.get(key)) in (int, float) for p in parts)]
    return {key: fmean(part[key] for part in parts) for key in numbers}


def _series(cell: RunSet) -> Result:
    """At the times that every run has."""
    every = [run["series"] for run in cell]
    places = [{round(time_s, 6): i for i, time_s in enumerate(own["time_s"])} for own in every]
    times_s = [time_s for time_s in places[0] if all(time_s in at for at in places)]
    return {
        name: [
            fmean(own[name][at[t]] for own, at in zip(every, places, strict=True)) for t in times_s
        ]
        for name in every[0].keys() - {"load_mode"}
    }


def averaged(cell: RunSet) -> Result:
    first = cell[0]
    if len(cell) == 1:
        return first
    timeouts = sum((Counter(dict(run["timeouts"])) for run in cell), Counter[float | None]())
    switches = {
        name: _means([run["switches"][name] for run in cell])
        for name in first.get("switches", ())
        if all("switches" in run for run in cell)
    }
    return (
        first
        | _means(list(cell))
        | {
            "table_size": first["table_size"],
            "series": _series(cell),
            "switches": switches,
            "timeouts": sorted(timeouts.items(), key=lambda pair: pair[0] or 0),
        }
    )
