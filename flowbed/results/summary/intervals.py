"""The statistic that every table, plot and verdict shows: a mean with its 95% interval.

The runs of one policy at one table size are divided into trials. If the traffic is cut into time
windows, each window is a trial, and its seeds are averaged because they share the window's traffic.
Otherwise each seed is a trial, unless the seeds change nothing.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from functools import cache
from statistics import fmean, stdev
from typing import NamedTuple

from flowbed.results.metrics import Unit, metric_of, metric_values, value_of
from flowbed.results.result import Result
from flowbed.results.summary.groups import RunSet

RISK = 0.05
"""The chance that an interval misses the true value."""
Interval = tuple[float, float]


def _t_probability(angle: float, freedom: int) -> float:
    """Return the chance that Student's |t| is below sqrt(freedom) * tan(angle).

    This is the closed form for whole degrees of freedom (Abramowitz and Stegun, 26.7.3-4).
    """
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
    """Return the value that Student's |t| exceeds with probability `risk`."""
    low = 0.0
    high = math.pi / 2
    for _ in range(50):
        middle = (low + high) / 2
        if _t_probability(middle, freedom) < 1 - risk:
            low = middle
        else:
            high = middle
    return math.sqrt(freedom) * math.tan(high)


class Estimate(NamedTuple):
    """A mean, and its confidence interval if there is enough evidence for one."""

    mean: float
    interval: Interval | None

    @property
    def ends(self) -> Interval:
        """The interval, or the mean twice if there is no interval."""
        return self.interval or (self.mean, self.mean)

    @property
    def clear(self) -> bool | None:
        """Whether the interval excludes 0, or None if there is no interval."""
        return None if self.interval is None else not self.interval[0] <= 0 <= self.interval[1]


def mean(run_set: RunSet, key: str) -> float:
    """Return a metric's mean over the runs, or NaN if a run has no value for the metric."""
    values = (value_of(result, key) for result in run_set)
    return fmean(math.nan if value is None else value for value in values)


def trial_name(run_set: RunSet) -> str:
    """Return "window" if these runs were repeated over time windows, and otherwise "seed"."""
    return "window" if run_set[0].get("window") else "seed"


def trials(run_set: RunSet) -> dict[int, list[Result]]:
    """Group the runs by the number of their window, or else by their seed."""
    found = defaultdict(list)
    for result in run_set:
        window = result.get("window")
        found[window["number"] if window else result["seed"]].append(result)
    return dict(sorted(found.items()))


def _all_identical(runs: RunSet) -> bool:
    first = metric_values(runs[0]), runs[0]["series"]
    return all((metric_values(run), run["series"]) == first for run in runs[1:])


def seeds_change_nothing(run_set: RunSet) -> bool:
    """Return whether there are several seeds, and all give the same result in each window."""
    windows = trials(run_set).values() if run_set[0].get("window") else [run_set]
    return len({run["seed"] for run in run_set}) > 1 and all(map(_all_identical, windows))


def has_spread(run_set: RunSet) -> bool:
    """Return whether there are several trials, and they are not all copies of one run."""
    windowed = bool(run_set[0].get("window"))
    return len(trials(run_set)) > 1 and (windowed or not _all_identical(run_set))


def _t_interval(values: Sequence[float], risk: float, possible: Interval) -> Interval:
    """Return Student's interval for the mean, clipped to the possible values."""
    half = critical_t(len(values) - 1, risk) * stdev(values) / math.sqrt(len(values))
    return max(fmean(values) - half, possible[0]), min(fmean(values) + half, possible[1])


def _highest_possible(run_set: RunSet, key: str) -> float:
    unit = metric_of(key).unit
    if unit is Unit.ENTRIES:
        switch = key.rpartition(".")[0] + "." if key.startswith("switches.") else ""
        return float(value_of(run_set[0], f"{switch}table_size") or math.inf)
    return 1.0 if unit is Unit.RATIO else math.inf


def estimate(run_set: RunSet, key: str) -> Estimate:
    """Return a metric's mean and its interval over the trials.

    A single run with `--sample` has only one trial, so its interval comes from the sampling error.
    """
    value = mean(run_set, key)
    highest = _highest_possible(run_set, key)
    if not math.isnan(value) and has_spread(run_set):
        values = [mean(runs, key) for runs in trials(run_set).values()]
        lowest = -math.inf if metric_of(key).unit is Unit.NUMBER else 0
        return Estimate(value, _t_interval(values, RISK, (lowest, highest)))
    sample = run_set[0].get("sample") or {}
    if ends := sample.get("intervals", {}).get(key):
        return Estimate(value, tuple(ends))
    if error := sample.get("errors", {}).get(key):  # Earlier releases stored only the errors.
        return Estimate(value, (max(value - error, 0), min(value + error, highest)))
    return Estimate(value, None)


def pairs(a: RunSet, b: RunSet) -> list[tuple[RunSet, RunSet]]:
    """Pair the runs of `a` and `b` that have the same seed or time window.

    If the seed changes the results of neither `a` nor `b`, return only one pair.
    """
    ours = trials(a)
    theirs = trials(b)
    found: list[tuple[RunSet, RunSet]] = [(ours[n], theirs[n]) for n in ours if n in theirs]
    return found if has_spread(a) or has_spread(b) else found[:1]


def difference(a: RunSet, b: RunSet, key: str, policy_count: int = 2) -> Estimate:
    """Return `b` minus `a` on one metric, with the interval of the paired differences.

    The significance level, `RISK`, is divided among all pairs of the compared policies
    (Bonferroni's correction). The interval therefore holds even if these two policies were picked
    for being the best.
    """
    gaps = [mean(theirs, key) - mean(ours, key) for ours, theirs in pairs(a, b)]
    if len(gaps) < 2 or math.isnan(gaps[0]) or any(run["partial"] for run in (*a, *b)):
        return Estimate(mean(b, key) - mean(a, key), None)
    highest = _highest_possible(a, key)
    risk = RISK / math.comb(policy_count, 2)
    return Estimate(fmean(gaps), _t_interval(gaps, risk, (-highest, highest)))


def _mean_numbers(objects: Sequence[Result]) -> Result:
    """Average the keys whose value is a number in every one of the objects."""
    keys = [k for k in objects[0] if all(type(each.get(k)) in (int, float) for each in objects)]
    return {key: fmean(each[key] for each in objects) for key in keys}


def _mean_series(run_set: RunSet) -> Result:
    """Average the time series at the times that every run has."""
    every = [run["series"] for run in run_set]
    indexes = [{round(time_s, 6): i for i, time_s in enumerate(own["time_s"])} for own in every]
    times_s = [time_s for time_s in indexes[0] if all(time_s in index for index in indexes)]
    return {
        name: [
            fmean(own[name][index[time_s]] for own, index in zip(every, indexes, strict=True))
            for time_s in times_s
        ]
        for name in every[0].keys() - {"load_mode", "mode"}
    }


def averaged(run_set: RunSet) -> Result:
    """Average several runs into one result, for time series and per-switch tables and plots."""
    first = run_set[0]
    if len(run_set) == 1:
        return first
    timeouts = sum((Counter(dict(run["timeouts"])) for run in run_set), Counter[float | None]())
    switches = {
        name: _mean_numbers([run["switches"][name] for run in run_set])
        for name in first.get("switches", ())
        if all("switches" in run for run in run_set)
    }
    return (
        first
        | _mean_numbers(run_set)
        | {
            "table_size": first["table_size"],
            "series": _mean_series(run_set),
            "switches": switches,
            "timeouts": sorted(timeouts.items(), key=lambda pair: pair[0] or 0),
        }
    )
