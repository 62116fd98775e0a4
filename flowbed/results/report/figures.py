"""Chooses and draws the report's figures for one workload or capture."""

import math
import re
from collections.abc import Iterator, Sequence
from itertools import accumulate
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from flowbed.results.metrics import METRICS, Metric, metric_of, value_of
from flowbed.results.report.plot import (
    Plot,
    bar_style,
    draw_estimates,
    error_bars,
    finish,
    new_axes,
    place_of,
    style,
    wrapped,
)
from flowbed.results.result import Result
from flowbed.results.summary.groups import Runs, RunSet, along, every_run, varied_options
from flowbed.results.summary.intervals import (
    Estimate,
    averaged,
    estimate,
    has_spread,
    mean,
    trial_name,
    trials,
)
from flowbed.results.summary.tables import fullest
from flowbed.results.summary.verdicts import OPTION_METRICS
from flowbed.scenario.policy.spec import OPTIMAL

_LOAD_MODE_BANDS = (
    (0, 0.5, "low load", "#ffffff"),
    (0.5, 0.9, "high load", "#fbf3dc"),
    (0.9, 1, "overflow avoidance", "#fbe3dc"),
)
_LONG_GAP_S = 600
"""If a time series has a step longer than this, its plot leaves out the time with no traffic."""
_RATES = {"packet_ins": ("packet-ins per second", 1), "delivered_bits": ("delivered, Mbit/s", 1e-6)}
"""The axis label and the scale of each series that is drawn as a rate."""


def _styles(runs: Runs) -> dict[str, dict[str, Any]]:
    """Return each policy's line style.

    A label starts with a space, because Matplotlib hides a label that starts with an underscore.
    """
    styles = {policy: {**style(i), "label": f" {policy}"} for i, policy in enumerate(runs)}
    for policy, by_size in runs.items():
        if next(iter(by_size.values()))[0]["policy"] == OPTIMAL:
            label = f" {policy}" + " (bound without reply rules)" * (policy == OPTIMAL)
            styles[policy] |= {"color": "black", "linewidth": 0.8, "marker": "", "label": label}
    return styles


def figures(runs: Runs) -> Iterator[Plot]:
    """Yield every figure for which these runs have data.

    Figures that show a single table size, such as time series, use the median of the sizes run.
    """
    sizes = sorted({size for by_size in runs.values() for size in by_size})
    middle = sizes[(len(sizes) - 1) // 2]
    run_sets: dict[str, RunSet] = {
        p: by_size[middle] for p, by_size in runs.items() if middle in by_size
    }
    at_middle = {policy: averaged(run_set) for policy, run_set in run_sets.items()}
    styles = _styles(runs)
    every = every_run(runs)
    if all("size" in result for result in every):
        yield from _sizes_found(runs)
        at_middle = {policy: next(iter(by_size.values()))[0] for policy, by_size in runs.items()}
        size = sizes[0] if len(sizes) == 1 else None
        yield _over_time(at_middle, styles, size, "packet_ins")
        return
    yield from _by_option(runs, middle)
    if len(sizes) > 1 or len(runs) > 1:
        for metric in METRICS:
            if metric.plot and _is_worth_plotting(metric, every):
                yield _by_size(runs, metric, sizes)
        if any(result["in_flight"] for result in every):
            yield _kinds_of_miss(at_middle, middle)
        yield _trade_off(runs)
    if len({len(result["sources"]) for result in every}) == 1 and every[0]["sources"][1:]:
        yield from _by_source(run_sets, middle)
    yield occupancy(at_middle, styles)
    if all(len(result.get("switches", ())) > 1 for result in at_middle.values()):
        yield _by_switch(at_middle, styles)
    yield _over_time(at_middle, styles, middle, "packet_ins")
    yield _over_time(at_middle, styles, middle, "delivered_bits")
    if any(any(result["series"]["queue"]) for result in at_middle.values()):
        yield _over_time(at_middle, styles, middle, "queue")
    if any(timeout_s for result in at_middle.values() for timeout_s, _ in result["timeouts"]):
        yield timeouts(at_middle, styles)
    yield from _by_trial(run_sets, styles, middle)


def _is_worth_plotting(metric: Metric, results: Sequence[Result]) -> bool:
    values = [value_of(result, metric.key) for result in results]
    return None not in values and (any(values) or not metric.hide_if_zero)


def _file_name(text: str) -> str:
    return re.sub(r"[^a-z0-9]+", "-", text.lower())


def _capitalised(label: str) -> str:
    return label[0].upper() + label[1:]


def _by_size(runs: Runs, metric: Metric, sizes: list[int]) -> Plot:
    """Plot a metric against the table size, or as a bar for each policy if there is one size."""
    key = metric.key
    label = metric.axis_label
    caption = metric.plot
    name = _file_name(key)
    if len(sizes) == 1:
        found = {policy: estimate(runs[policy][sizes[0]], key) for policy in runs}
        return _by_policy(name, caption, f"{label}, with {sizes[0]:,} entries", found)
    axes = new_axes("table size, entries", label, log_x=True)
    for i, (policy, look) in enumerate(_styles(runs).items()):
        run_sets = runs[policy]
        marker = look["marker"] or ("_" if len(run_sets) == 1 else "")
        points = [estimate(run_set, key) for run_set in run_sets.values()]
        draw_estimates(
            axes, list(run_sets), points, {**look, "marker": marker}, place_of(i, len(runs))
        )
    connections = {
        mean(run_set, "connections") for run_sets in runs.values() for run_set in run_sets.values()
    }
    if (
        key == "packet_ins"
        and len(connections) == 1
        and min(connections) > 0
        and _has_connection_bound(runs)
    ):
        look = {"color": "#555555", "linestyle": ":", "linewidth": 0.8}
        axes.axhline(min(connections), label="lower bound: one packet-in per connection", **look)
    axes.set_xticks(sizes[:: 1 + len(sizes) // 7])
    axes.minorticks_off()
    return finish(name, caption, axes)


def _has_connection_bound(runs: Runs) -> bool:
    """Return whether one packet-in per connection is a lower bound for all these runs.

    The bound does not hold if one rule can match many connections, or if rules were already
    installed during a warm-up.
    """
    every = every_run(runs)
    return all(
        r["scenario"]["table"]["key"] == "five-tuple" and not r.get("warm_up_s") for r in every
    )


def _trade_off(runs: Runs) -> Plot:
    """Plot packet-ins against mean occupancy, with a point for each policy and table size."""
    axes = new_axes(metric_of("mean_occupancy").axis_label, metric_of("packet_ins").axis_label)
    for policy, look in _styles(runs).items():
        points = [(mean(s, "mean_occupancy"), mean(s, "packet_ins")) for s in runs[policy].values()]
        axes.plot(*zip(*points, strict=True), **{**look, "marker": look["marker"] or "+"})
    axes.set_xlim(left=0)
    return finish(
        "trade-off",
        "Packet-ins against the entries in use, with a point for each size. Lower left is better.",
        axes,
    )


def _timeline(
    axes: Axes, results: dict[str, Result], styles: dict[str, Any], key: str, scale: float
) -> str:
    """Draw a series against time, and mark the handovers. Return a note for the caption, if any."""
    note = ""
    for i, (policy, result) in enumerate(results.items()):
        times_s = result["series"]["time_s"]
        steps_s = [
            b - a for a, b in zip([result.get("warm_up_s", 0), *times_s], times_s, strict=False)
        ]
        if max(steps_s, default=0) > _LONG_GAP_S:
            times_s = list(accumulate(min(step_s, 1) for step_s in steps_s))
            note = " Time with no traffic is left out."
        look = dict(styles.get(policy, {**style(i), "label": policy}))
        step = 1 + len(times_s) // 6  # Each line gets a few markers, at its own offset.
        look |= {
            "markevery": (i * step // len(results), step),
            "linewidth": look["linewidth"] * 0.7,
        }
        values = [value * scale for value in result["series"][key]]
        if key in _RATES:  # The first and the last step may be shorter than a second.
            values = [v / (step_s or 1) for v, step_s in zip(values, steps_s, strict=True)]
            values[-1:] = values[-1:] if min(steps_s[-1:], default=1) >= 0.25 else [math.nan]
        axes.plot(times_s, values, **look)
    first = next(iter(results.values()))
    handovers_s = [period["start_s"] for period in first["periods"][1:] if not first.get("window")]
    for i, time_s in enumerate(handovers_s if not note else ()):
        axes.axvline(
            time_s, color="#555555", linestyle=":", linewidth=0.8, label=None if i else "handover"
        )
    axes.set_xlim(left=0 if note else first.get("warm_up_s", 0))
    return note


def occupancy(results: dict[str, Result], styles: dict[str, Any]) -> Plot:
    """Plot the watched switch's occupancy over time, on bands that show the load modes."""
    first = next(iter(results.values()))
    axes = new_axes("time, s", f"entries in {first['watch']}")
    size = first["table_size"]
    note = _timeline(axes, results, styles, "occupancy", 1)
    if max(result["peak_occupancy"] for result in results.values()) < size / 4:
        return finish(
            "occupancy",
            f"Occupancy over time. The table of {size:,} entries stays at low load.{note}",
            axes,
        )
    for low, high, name, colour in _LOAD_MODE_BANDS:
        axes.axhspan(low * size, high * size, color=colour, zorder=0, linewidth=0)
        axes.text(
            1.01,
            (low + high) / 2 * size,
            name.replace(" ", "\n"),
            transform=axes.get_yaxis_transform(),
            size=6.5,
            va="center",
        )
    axes.set_ylim(top=size * 1.03)
    return finish(
        "occupancy", f"Occupancy and load mode over time, with {size:,} entries.{note}", axes
    )


def _over_time(
    results: dict[str, Result], styles: dict[str, Any], size: int | None, key: str
) -> Plot:
    """Plot one time series. `size` is None if each policy has a table size of its own."""
    label, scale = _RATES.get(key) or (metric_of(f"series.{key}.*").axis_label, 1)
    axes = new_axes("time, s", label)
    note = _timeline(axes, results, styles, key, scale)
    entries = f"with {size:,} entries" if size else "with each policy at its own table size"
    subject = "Delivered traffic" if key == "delivered_bits" else _capitalised(label)
    return finish(_file_name(f"{key}-over-time"), f"{subject} over time, {entries}.{note}", axes)


def timeouts(results: dict[str, Result], styles: dict[str, Any]) -> Plot:
    """Plot the cumulative distribution of the idle timeouts that each policy gave."""
    axes = new_axes("idle timeout, s", "fraction of rules (CDF)", log_x=True)
    finite = {
        policy: [(t, n) for t, n in result["timeouts"] if t] for policy, result in results.items()
    }
    every_s = [t for pairs in finite.values() for t, _ in pairs]
    left_s = min(every_s) / 2
    right_s = max(every_s) * 5
    for i, (policy, pairs) in enumerate(finite.items()):
        if pairs:
            total = sum(n for _, n in results[policy]["timeouts"])
            shares = [0, *accumulate(n / total for _, n in pairs)]
            look = {**styles.get(policy, {**style(i), "label": policy}), "marker": ""}
            axes.step(
                [left_s, *(t for t, _ in pairs), right_s],
                [*shares, shares[-1]],
                where="post",
                **look,
            )
    size = next(iter(results.values()))["table_size"]
    caption = (
        f"The idle timeouts that each policy gave, with {size:,} entries. "
        "If a line ends below 1, the other rules had no timeout."
    )
    return finish("timeouts", caption, axes)


def _bars(labels: Sequence[str], x_label: str) -> Axes:
    """Return axes for a horizontal bar chart, tall enough for a row per label."""
    axes = new_axes(x_label, "")
    lines = [wrapped(label, 26) for label in labels]
    axes.set_yticks(range(len(labels)), lines)
    axes.locator_params(axis="x", nbins=4)
    tallest = max(1 + line.count("\n") for line in lines)
    if isinstance(figure := axes.get_figure(), Figure):
        figure.set_figheight(max(0.6 + (0.12 + 0.12 * tallest) * len(labels), 1.6))
    axes.grid(False, axis="y")
    return axes


def _finish_bars(name: str, caption: str, axes: Axes) -> Plot:
    plot = finish(name, caption, axes)
    axes.set_ylim(len(axes.get_yticks()) - 0.4, -0.6)
    return plot


def _sizes_found(runs: Runs) -> Iterator[Plot]:
    """Yield a bar chart of the sizes that `flowbed size` found, if it found any."""
    found = sorted((n, p) for p in runs for n, s in runs[p].items() if s[0]["size"]["found"])
    if found:
        axes = _bars([policy for _, policy in found], "smallest table, entries")
        ranges = [runs[p][n][0]["size"].get("range") or (n, n) for n, p in found]
        below = [n - low for (n, _), (low, _) in zip(found, ranges, strict=True)]
        above = [(high or n) - n for (n, _), (_, high) in zip(found, ranges, strict=True)]
        errors = [below, above] if any(below + above) else None
        bars = axes.barh(range(len(found)), [n for n, _ in found], 0.6, xerr=errors, **bar_style(0))
        axes.bar_label(bars, [f"{n:,}" for n, _ in found], padding=3)
        axes.margins(x=0.2)
        yield _finish_bars("size", "The table size that each policy needs, to within 2%.", axes)


def _by_policy(name: str, caption: str, label: str, found: dict[str, Estimate]) -> Plot:
    """Plot one metric as a bar for each policy."""
    axes = _bars(list(found), label)
    each = list(found.values())
    look = {**bar_style(5), "hatch": "", "error_kw": {"linewidth": 0.7}}
    axes.barh(range(len(each)), [one.mean for one in each], 0.6, xerr=error_bars(each), **look)
    return _finish_bars(name, caption, axes)


def _kinds_of_miss(results: dict[str, Result], size: int) -> Plot:
    """Plot each policy's packet-ins, split into decisions, in-flight misses and cache hits."""
    axes = _bars(list(results), "packet-ins")
    left = [0] * len(results)
    for i, key in enumerate(("decisions", "in_flight", "cache_hits")):
        if any(counts := [result[key] for result in results.values()]):
            look = {**bar_style(i), "label": metric_of(key).label}
            axes.barh(range(len(results)), counts, 0.6, left, **look)
            left = [a + b for a, b in zip(left, counts, strict=True)]
    caption = (
        f"Packet-ins by kind, with {size:,} entries. "
        "An in-flight miss happens while the flow's rule is being installed."
    )
    return _finish_bars("kinds-of-miss", caption, axes)


def _by_option(runs: Runs, size: int) -> Iterator[Plot]:
    """Plot the main metrics against each varied option. A metric that is always 0 is left out."""
    for option in varied_options(runs):
        series = {name: line for (name, n), line in along(runs, option).items() if n == size}
        given = [run_set[0]["varied"][option] for line in series.values() for run_set in line]
        values = list({repr(value): value for value in given}.values())
        numeric = all(type(value) in (int, float) for value in values)
        wide = numeric and bool(values) and 0 < 30 * min(values) < max(values)
        for key in OPTION_METRICS:
            metric = metric_of(key)
            if not any(mean(run_set, key) for line in series.values() for run_set in line):
                continue
            axes = new_axes(option, metric.axis_label, log_x=wide)
            for i, (name, line) in enumerate(series.items()):
                run_sets = {
                    x if numeric else values.index(x): run_set
                    for run_set in line
                    for x in [run_set[0]["varied"][option]]
                }
                found = [estimate(run_sets[x], key) for x in sorted(run_sets)]
                look = {**style(i), "label": f" {name}"}
                draw_estimates(axes, sorted(run_sets), found, look, place_of(i, len(series)))
            if not numeric:
                axes.set_xticks(
                    range(len(values)), [str(value).replace(",", ",\n") for value in values]
                )
                axes.margins(x=0.15)
            caption = f"The effect of {option} on {metric.label}, with {size:,} entries."
            yield finish(_file_name(f"{key}-by-{option}"), caption, axes)


def _by_switch(results: dict[str, Result], styles: dict[str, Any]) -> Plot:
    """Plot the mean occupancy of each switch."""
    first = next(iter(results.values()))
    names = list(dict.fromkeys(name for result in results.values() for name in result["switches"]))
    axes = new_axes("switch", metric_of("switches.*.mean_occupancy").axis_label)
    for policy, result in results.items():
        points = [
            (names.index(name), own["mean_occupancy"]) for name, own in result["switches"].items()
        ]
        look = {**styles[policy], "linestyle": "", "marker": styles[policy]["marker"] or "+"}
        axes.plot(*zip(*points, strict=True), **look)
    step = 1 + len(names) // 24
    axes.set_xticks(range(0, len(names), step), names[::step], rotation=90 if len(names) > 6 else 0)
    caption = (
        "The mean occupancy of each switch. "
        f"With {next(iter(results))}, the fullest switch is {fullest(first)}."
    )
    return finish("switches", caption, axes)


def _by_source(run_sets: dict[str, RunSet], size: int) -> Iterator[Plot]:
    """Plot the packet-ins and the loss of each source."""
    first = next(iter(run_sets.values()))[0]
    kinds = [source["kind"] for source in first["sources"]]
    for key in ("packet_ins", "loss"):
        label = metric_of(f"sources.*.{key}").axis_label
        found = [
            [estimate(run_set, f"sources.{i}.{key}") for run_set in run_sets.values()]
            for i in range(len(kinds))
        ]
        if not any(each.mean > 0 for own in found for each in own):
            continue
        axes = _bars(list(run_sets), label)
        height = 0.8 / len(kinds)
        for i, (kind, own) in enumerate(zip(kinds, found, strict=True)):
            places = [row - 0.4 + height * (i + 0.5) for row in range(len(own))]
            errors = error_bars(own)
            look = {**bar_style(i), "label": f"source {i}, {kind}", "error_kw": {"linewidth": 0.7}}
            axes.barh(places, [each.mean for each in own], height, xerr=errors, **look)
        caption = f"The {label} of each source, with {size:,} entries."
        yield _finish_bars(_file_name(f"{key}-by-source"), caption, axes)


def _by_trial(run_sets: dict[str, RunSet], styles: dict[str, Any], size: int) -> Iterator[Plot]:
    """Plot the packet-ins of each time window or seed, if there are several distinct runs."""
    if not any(map(has_spread, run_sets.values())):
        return
    first = next(iter(run_sets.values()))
    axes = new_axes(trial := trial_name(first), "packet-ins")
    numbers = sorted({number for run_set in run_sets.values() for number in trials(run_set)})
    for policy, run_set in run_sets.items():
        points = [
            (numbers.index(n), mean(runs, "packet_ins")) for n, runs in trials(run_set).items()
        ]
        axes.plot(*zip(*points, strict=True), **styles[policy])
    step = 1 + len(numbers) // 12
    axes.set_xticks(range(0, len(numbers), step), map(str, numbers[::step]))
    caption = f"Packet-ins for each {trial}, with {size:,} entries. The verdicts pair these runs."
    yield finish(f"{trial}s", caption, axes)
