"""A cell's runs as one result of means, for what is drawn over time or by switch."""

from collections import Counter
from statistics import fmean

from flowbed.results.result import Result
from flowbed.results.summary.evidence import Cell


def _means(parts: list[Result]) -> Result:
    numbers = [key for key in parts[0] if all(type(p.get(key)) in (int, float) for p in parts)]
    return {key: fmean(part[key] for part in parts) for key in numbers}


def _series(cell: Cell) -> Result:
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


def averaged(cell: Cell) -> Result:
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
