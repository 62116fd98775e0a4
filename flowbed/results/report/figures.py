"""Chooses and draws the report's figures for one workload or capture."""

import math
import re
from collections.abc import Iterator, Sequence
from itertools import accumulate
from statistics import fmean
from typing import Any

from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure

from flowbed.results.metrics import METRICS, Better, Metric, Unit, WarmUp, metric_of, value_of
from flowbed.results.metrics.chosen import COMPLETION_CAVEAT, PACKET_INS, needs_causal_replay
from flowbed.results.report.plot import (
    Plot,
    as_percentages,
    axis_title,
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
from flowbed.results.summary.comparisons import comparisons_of
from flowbed.results.summary.groups import (
    Runs,
    RunSet,
    along,
    by_conditions,
    every_run,
    varied_options,
)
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
from flowbed.results.summary.verdicts import option_metrics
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
_DELAYS = {
    "first_packet_delay_ms": ("first-packet delay", "flows"),
    "packet_delay_ms": ("packet delay", "packets"),
    "completion_delay_ms": ("completion delay", "connections"),
}
"""The label of each delay that has a distribution, and what the distribution counts."""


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


def figures(runs: Runs, chosen: Sequence[Metric] = ()) -> Iterator[Plot]:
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
    several = len(sizes) > 1 or len(runs) > 1
    headline, *further = leading = chosen or [PACKET_INS]
    for metric in leading:
        relative = list(_against_baseline(runs, metric))
        yield from relative
        if chosen or several:
            leads = metric is headline or not relative
            yield from (plot._replace(leads=leads) for plot in _by_size(runs, metric))
    yield from _by_option(runs, middle, chosen)
    for key in _DELAYS:
        leads = key == "first_packet_delay_ms" and not further
        yield from (p._replace(leads=leads) for p in _distribution(run_sets, styles, middle, key))
    if several:
        drawn = {metric.key for metric in leading}
        for metric in METRICS:
            if metric.plot and metric.key not in drawn and _is_worth_plotting(metric, every):
                yield from _by_size(runs, metric)
        if any(result["in_flight"] for result in every):
            yield _kinds_of_miss(at_middle, middle)
        yield _trade_off(runs)
    if len({len(result["sources"]) for result in every}) == 1 and every[0]["sources"][1:]:
        yield from _by_source(run_sets, middle)
    yield occupancy(at_middle, styles)._replace(leads=not several)
    if all(len(result.get("switches", ())) > 1 for result in at_middle.values()):
        yield _by_switch(at_middle, styles)
    yield _over_time(at_middle, styles, middle, "packet_ins")
    yield _over_time(at_middle, styles, middle, "delivered_bits")
    if any(any(result["series"]["queue"]) for result in at_middle.values()):
        yield _over_time(at_middle, styles, middle, "queue")
    if any(timeout_s for result in at_middle.values() for timeout_s, _ in result["timeouts"]):
        yield timeouts(at_middle, styles)
    yield from _by_trial(run_sets, styles, middle, headline)


def _is_worth_plotting(metric: Metric, results: Sequence[Result]) -> bool:
    values = [value_of(result, metric.key) for result in results]
    return None not in values and (any(values) or not metric.hide_if_zero)


def _file_name(text: str) -> str:
    return re.sub(r"[^a-z0-9]+", "-", text.lower())[:100]


def _capitalised(label: str) -> str:
    return label[0].upper() + label[1:]


def _axis_label(metric: Metric, results: Sequence[Result]) -> str:
    """Return a metric's axis label. A count says what it is per, as in "per run of 20 s"."""
    is_total = metric.warm_up is WarmUp.SUBTRACTED or metric.key.rpartition(".")[2] in (
        "flows",
        "connections",
        "reordered",
    )
    if not (is_total and metric.unit in (Unit.COUNT, Unit.BYTES, Unit.BITS)):
        return metric.axis_label
    durations_s = [result["duration_s"] for result in results]
    per = f"{metric.axis_label} per {'window' if results[0].get('window') else 'run'}"
    if max(durations_s) > 1.05 * min(durations_s):
        return per
    return f"{per} of {float(f'{fmean(durations_s):.3g}'):,g} s"


def _in_unit(axis: Axis, metric: Metric) -> None:
    if metric.unit is Unit.RATIO:
        as_percentages(axis)


def _caveat(key: str, results: Sequence[Result]) -> str:
    caveat = f" These runs have recorded replay, and {COMPLETION_CAVEAT}."
    return caveat * needs_causal_replay(key, results)


def _direction(metric: Metric) -> str:
    assumed = " assumed to be" * metric.direction_assumed
    return f"{metric.better.value.capitalize()} is{assumed} better."


def _finish_estimates(name: str, caption: str, axes: Axes, metric: Metric) -> Plot:
    """Finish a plot of a metric on the y axis. A policy's own metric may be negative."""
    limits = axes.get_ylim()
    _in_unit(axes.yaxis, metric)
    plot = finish(name, caption, axes)
    if metric.unit is Unit.NUMBER and limits[0] < 0:
        axes.set_ylim(limits)
    return plot


def _against_baseline(runs: Runs, metric: Metric) -> Iterator[Plot]:
    """Plot each policy's difference from a baseline, with the interval of the paired runs.

    The baseline is `lru` if it ran, and otherwise the first policy. The difference is a percentage
    of the baseline's mean, unless the metric is itself a ratio or that mean is not above 0.
    """
    gaps: dict[tuple[str, int], tuple[Estimate, float]] = {}
    baselines = {}
    for group in by_conditions(runs):
        for comparison in comparisons_of(group, metric):
            run_sets = comparison.run_sets
            labels = [label for label in group if label in run_sets]
            baseline = next((p for p in labels if run_sets[p][0]["policy"] == "lru"), labels[0])
            baselines[baseline] = (
                run_sets[baseline][0].get("label") or run_sets[baseline][0]["policy"]
            )
            for label in (label for label in run_sets if label != baseline):
                gap = comparison.gap(baseline, label, metric.key)
                gaps[label, comparison.table_size] = gap, comparison.mean(baseline, metric.key)
    if not gaps:
        return
    every = every_run(runs)
    names = " or ".join(dict.fromkeys(baselines.values()))
    is_ratio = metric.unit is Unit.RATIO
    is_relative = not is_ratio and all(base > 0 for _, base in gaps.values())
    quantity = f"{metric.label} relative to {names}"
    if is_ratio:
        quantity = f"{metric.label} relative to {names}, in percentage points"
    elif not is_relative:
        quantity = f"{_axis_label(metric, every)}, minus that of {names}"
    rows = list(dict.fromkeys(label for label, _ in gaps))
    sizes = sorted({size for _, size in gaps})
    axes = _bars(rows, quantity, len(sizes))
    axes.axvline(0, color="black", linewidth=0.8)
    for i, size in enumerate(sizes):
        places = []
        found = []
        for row, label in enumerate(rows):
            if (label, size) in gaps:
                gap, base = gaps[label, size]
                scale = 1 / base if is_relative else 100 if is_ratio else 1
                low, high = (scale * end for end in gap.ends)
                found.append(Estimate(scale * gap.mean, gap.interval and (low, high)))
                places.append(row + 0.4 * place_of(i, len(sizes)))
        look = {**style(i), "linestyle": "", "markersize": 4.5, "label": f"{size:,} entries"}
        means = [each.mean for each in found]
        axes.errorbar(means, places, xerr=error_bars(found), elinewidth=1, capsize=2, **look)
        for value, place in zip(means, places, strict=True):
            text = f"{value:+z,.1%}" if is_relative else f"{float(f'{value:.3g}'):+z,.10g}"
            axes.text(1.02, place, text, transform=axes.get_yaxis_transform(), size=7, va="center")
    if is_relative:
        as_percentages(axes.xaxis, "+")
        axes.locator_params(axis="x", nbins=3)
    caption = f"Each policy against the baseline, {names}, in {metric.label}. {_direction(metric)}"
    if any(gap.interval for gap, _ in gaps.values()):
        caption += (
            f" The bars are 95% intervals of the differences, paired by {trial_name(every)}. "
            "A bar that does not cross 0 shows a clear difference."
        )
    name = _file_name(f"{metric.key}-relative")
    yield _finish_bars(name, caption + _caveat(metric.key, every), axes)._replace(leads=True)


def _distribution(
    run_sets: dict[str, RunSet], styles: dict[str, Any], size: int, key: str
) -> Iterator[Plot]:
    """Plot the cumulative distribution of a delay, if any policy has a delay above 0."""
    curves = {}
    for policy, run_set in run_sets.items():
        every = [run.get("delay_quantiles") or {} for run in run_set]
        if all(own.get(key) and None not in own[key] for own in every):
            delays_ms = [fmean(each) for each in zip(*(own[key] for own in every), strict=True)]
            curves[policy] = delays_ms, every[0]["shares"]
    if not (
        positive_ms := sorted(d for delays_ms, _ in curves.values() for d in delays_ms if d > 0)
    ):
        return
    label, counted = _DELAYS[key]
    axes = new_axes(f"{label}, ms", f"{counted} with at most this delay")
    if positive_ms[-1] > 20 * (median_ms := positive_ms[len(positive_ms) // 2]):
        axes.set_xscale("symlog", linthresh=10 ** math.floor(math.log10(median_ms)))
        axes.xaxis.set_major_formatter("{x:,.10g}")
    for policy, (delays_ms, shares) in curves.items():
        axes.plot(delays_ms, shares, **{**styles[policy], "marker": ""})
    as_percentages(axes.yaxis)
    results = [run for run_set in run_sets.values() for run in run_set]
    caption = f"The distribution (CDF) of the {label} that misses add, with {size:,} entries."
    caption += " Each quantile is a mean over the runs." * (len(results) > len(run_sets))
    plot = finish(_file_name(f"{key}-distribution"), caption + _caveat(key, results), axes)
    # Most packets only hit, so the y axis starts near the share that has no delay.
    undelayed = min(
        max((s for d, s in zip(*curve, strict=True) if d <= 0), default=0)
        for curve in curves.values()
    )
    margin = 0.04 * (1 - undelayed)
    axes.set_ylim(max(undelayed - margin, 0), 1 + margin)
    yield plot


def _by_size(every_policy: Runs, metric: Metric) -> Iterator[Plot]:
    """Plot a metric against the table size, or as a bar for each policy if there is one size.

    A policy that has no value for the metric is left out.
    """
    key = metric.key
    runs = {
        policy: own
        for policy, by_size in every_policy.items()
        if (own := {n: s for n, s in by_size.items() if not math.isnan(mean(s, key))})
    }
    if not runs:
        return
    sizes = sorted({size for by_size in runs.values() for size in by_size})
    every = every_run(runs)
    label = _axis_label(metric, every)
    caption = metric.plot or f"The policies compared on {metric.label}."
    caption += f" {_direction(metric)}" * (metric.better is not Better.NEITHER) + _caveat(
        key, every
    )
    name = _file_name(key)
    if len(sizes) == 1:
        found = {policy: estimate(runs[policy][sizes[0]], key) for policy in runs}
        plot = _by_policy(name, caption, f"{label}, with {sizes[0]:,} entries", found)
        _in_unit(plot.figure.axes[0].xaxis, metric)
        yield plot
        return
    axes = new_axes("table size, entries", label, log_x=True)
    styles = _styles(every_policy)
    for i, (policy, run_sets) in enumerate(runs.items()):
        look = styles[policy]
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
    yield _finish_estimates(name, caption, axes, metric)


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
    axes = new_axes(
        metric_of("mean_occupancy").axis_label, _axis_label(PACKET_INS, every_run(runs))
    )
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
    """Plot the watched switch's occupancy over time. With `adaptive`, bands show its load modes."""
    first = next(iter(results.values()))
    axes = new_axes("time, s", f"entries in {first['watch']}")
    size = first["table_size"]
    note = _timeline(axes, results, styles, "occupancy", 1)
    if all(result["policy"].partition(":")[0] != "adaptive" for result in results.values()):
        return finish("occupancy", f"Occupancy over time, with {size:,} entries.{note}", axes)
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
        "occupancy",
        f"Occupancy over time, with {size:,} entries. The bands are adaptive's load modes.{note}",
        axes,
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
    axes = new_axes("idle timeout, s", "rules with at most this timeout", log_x=True)
    as_percentages(axes.yaxis)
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
        "If a line ends below 100%, the other rules had no timeout."
    )
    return finish("timeouts", caption, axes)


def _bars(labels: Sequence[str], x_label: str, marks_per_row: int = 1) -> Axes:
    """Return axes for a horizontal bar chart, tall enough for a row per label."""
    axes = new_axes(axis_title(x_label, 36), "")
    lines = [wrapped(label, 20) for label in labels]
    axes.set_yticks(range(len(labels)), lines)
    axes.locator_params(axis="x", nbins=4)
    tallest = max(1 + line.count("\n") for line in lines)
    if isinstance(figure := axes.get_figure(), Figure):
        row_in = 0.12 + 0.12 * max(tallest, marks_per_row * 1.2 if marks_per_row > 1 else 1)
        figure.set_figheight(max(0.75 + row_in * len(labels), 1.6))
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
    axes = _bars(list(results), _axis_label(PACKET_INS, list(results.values())))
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


def _by_option(runs: Runs, size: int, chosen: Sequence[Metric]) -> Iterator[Plot]:
    """Plot the main metrics against each varied option. A metric that is always 0 is left out."""
    for option in varied_options(runs):
        series = {name: line for (name, n), line in along(runs, option).items() if n == size}
        given = [run_set[0]["varied"][option] for line in series.values() for run_set in line]
        values = list({repr(value): value for value in given}.values())
        numeric = all(type(value) in (int, float) for value in values)
        wide = numeric and bool(values) and 0 < 30 * min(values) < max(values)
        results = [run for line in series.values() for run_set in line for run in run_set]
        for rank, metric in enumerate(option_metrics(chosen)):
            key = metric.key
            if not any(value_of(result, key) for result in results):
                continue
            axes = new_axes(option, _axis_label(metric, results), log_x=wide)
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
            name = _file_name(f"{key}-by-{option}")
            plot = _finish_estimates(name, caption + _caveat(key, results), axes, metric)
            yield plot._replace(leads=rank == 0)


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
        metric = metric_of(f"sources.*.{key}")
        found = [
            [estimate(run_set, f"sources.{i}.{key}") for run_set in run_sets.values()]
            for i in range(len(kinds))
        ]
        if not any(each.mean > 0 for own in found for each in own):
            continue
        results = [run for run_set in run_sets.values() for run in run_set]
        axes = _bars(list(run_sets), _axis_label(metric, results))
        _in_unit(axes.xaxis, metric)
        height = 0.8 / len(kinds)
        for i, (kind, own) in enumerate(zip(kinds, found, strict=True)):
            places = [row - 0.4 + height * (i + 0.5) for row in range(len(own))]
            errors = error_bars(own)
            look = {**bar_style(i), "label": f"source {i}, {kind}", "error_kw": {"linewidth": 0.7}}
            axes.barh(places, [each.mean for each in own], height, xerr=errors, **look)
        caption = f"The {metric.label} of each source, with {size:,} entries."
        yield _finish_bars(_file_name(f"{key}-by-source"), caption, axes)


def _by_trial(
    run_sets: dict[str, RunSet], styles: dict[str, Any], size: int, metric: Metric
) -> Iterator[Plot]:
    """Plot the headline metric of each time window or seed, if there are several distinct runs."""
    if not any(map(has_spread, run_sets.values())):
        return
    first = next(iter(run_sets.values()))
    axes = new_axes(trial := trial_name(first), _axis_label(metric, first))
    numbers = sorted({number for run_set in run_sets.values() for number in trials(run_set)})
    for policy, run_set in run_sets.items():
        points = [(numbers.index(n), mean(runs, metric.key)) for n, runs in trials(run_set).items()]
        axes.plot(*zip(*points, strict=True), **styles[policy])
    step = 1 + len(numbers) // 12
    axes.set_xticks(range(0, len(numbers), step), map(str, numbers[::step]))
    caption = (
        f"The {metric.label} of each {trial}, with {size:,} entries. The verdicts pair these runs."
    )
    yield _finish_estimates(f"{trial}s", caption + _caveat(metric.key, first), axes, metric)
