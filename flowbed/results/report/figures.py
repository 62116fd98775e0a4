"""The figures for one kind of traffic."""

import math
import re
from collections.abc import Iterator, Sequence
from itertools import accumulate
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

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
from flowbed.results.summary.groups import Runs, along, every_run, varied_options
from flowbed.results.summary.intervals import (
    Estimate,
    RunSet,
    averaged,
    estimate,
    has_spread,
    mean,
    trial_name,
    trials,
)
from flowbed.results.summary.tables import fullest
from flowbed.scenario.policy.spec import OPTIMAL

_MODES = (
    (0, 0.5, "low load", "#ffffff"),
    (0.5, 0.9, "high load", "#fbf3dc"),
    (0.9, 1, "overflow avoidance", "#fbe3dc"),
)
_LONG_GAP_S = 600
_RATES = "packet_ins", "delivered_bits"
_LABELS = {"packet_ins": "packet-ins", "miss_delay_ms.p99": "miss delay p99, ms"}


def _styles(runs: Runs) -> dict[str, dict[str, Any]]:
    styles = {policy: {**style(i), "label": f" {policy}"} for i, policy in enumerate(runs)}
    for policy, by_size in runs.items():
        if next(iter(by_size.values()))[0]["policy"] == OPTIMAL:
            label = f" {policy}" + " (one-way bound)" * (policy == OPTIMAL)
            styles[policy] |= {"color": "black", "linewidth": 0.8, "marker": "", "label": label}
    return styles


def figures(runs: Runs) -> Iterator[Plot]:
    sizes = sorted({size for by_size in runs.values() for size in by_size})
    middle = sizes[(len(sizes) - 1) // 2]
    cells: dict[str, RunSet] = {
        p: by_size[middle] for p, by_size in runs.items() if middle in by_size
    }
    at_middle = {policy: averaged(cell) for policy, cell in cells.items()}
    styles = _styles(runs)
    every = every_run(runs)
    if all("size" in result for result in every):
        yield from sizes_found(runs)
        at_middle = {policy: next(iter(by_size.values()))[0] for policy, by_size in runs.items()}
        size = sizes[0] if len(sizes) == 1 else None
        yield _over_time(at_middle, styles, size, "packet_ins", "packet-ins a second", 1)
        return
    yield from by_option(runs, middle)
    if len(sizes) > 1 or len(runs) > 1:
        yield _by_size(runs, "packet_ins", "Table misses sent to the controller.", sizes)
        yield _by_size(runs, "repeat_misses", "Misses of flows that had missed before.", sizes)
        if all(result.get("hit_share") is not None for result in every):
            yield _by_size(runs, "hit_share", "Packets that passed without a miss.", sizes)
        if all(result.get("miss_delay_ms") for result in every) and any(
            result["miss_delay_ms"]["p99"] for result in every
        ):
            yield _by_size(runs, "miss_delay_ms.p99", "How long the slowest misses wait.", sizes)
        if any(result["in_flight"] for result in every):
            yield kinds_of_miss(at_middle, middle)
        if all("control_bytes" in result for result in every):
            yield _by_size(
                runs, "control_bytes", "The price: all control traffic, polls included.", sizes
            )
        yield _by_size(runs, "evictions", "Rules removed to make room.", sizes)
        yield _trade_off(runs)
    if len({len(result["sources"]) for result in every}) == 1 and every[0]["sources"][1:]:
        yield from by_source(cells, middle)
    yield occupancy(at_middle, styles)
    if all(len(result.get("switches", ())) > 1 for result in at_middle.values()):
        yield by_switch(at_middle, styles)
    yield _over_time(at_middle, styles, middle, "packet_ins", "packet-ins a second", 1)
    yield _over_time(at_middle, styles, middle, "delivered_bits", "delivered, Mbit/s", 1e-6)
    if any(any(result["series"]["queue"]) for result in at_middle.values()):
        yield _over_time(at_middle, styles, middle, "queue", "requests queued", 1)
    if any(timeout_s for result in at_middle.values() for timeout_s, _ in result["timeouts"]):
        yield timeouts(at_middle, styles)
    yield from by_trial(cells, styles, middle)


def _by_size(runs: Runs, measure: str, caption: str, sizes: list[int]) -> Plot:
    label = _LABELS.get(measure, measure.replace("_", " "))
    name = measure.replace("_", "-").replace(".", "-")
    if len(sizes) == 1:
        found = {policy: estimate(runs[policy][sizes[0]], measure) for policy in runs}
        return by_policy(name, caption, f"{label}, with {sizes[0]:,} entries", found)
    axes = new_axes("table size, entries", label, log_x=True)
    for i, (policy, look) in enumerate(_styles(runs).items()):
        cells = runs[policy]
        marker = look["marker"] or ("_" if len(cells) == 1 else "")
        points = [estimate(cell, measure) for cell in cells.values()]
        draw_estimates(
            axes, list(cells), points, {**look, "marker": marker}, place_of(i, len(runs))
        )
    floors = {mean(cell, "connections") for cells in runs.values() for cell in cells.values()}
    if measure == "packet_ins" and len(floors) == 1 and min(floors) > 0 and _has_floor(runs):
        look = {"color": "#555555", "linestyle": ":", "linewidth": 0.8}
        axes.axhline(min(floors), label="one a connection (floor)", **look)
    axes.set_xticks(sizes[:: 1 + len(sizes) // 7])
    axes.minorticks_off()
    return finish(name, caption, axes)


def _has_floor(runs: Runs) -> bool:
    """A coarser rule serves many connections, and one from a warm-up needs no packet-in."""
    every = every_run(runs)
    return all(
        r["scenario"]["table"]["key"] == "five-tuple" and not r.get("warm_up_s") for r in every
    )


def _trade_off(runs: Runs) -> Plot:
    axes = new_axes("mean occupancy, entries", "packet-ins")
    for policy, look in _styles(runs).items():
        points = [(mean(s, "mean_occupancy"), mean(s, "packet_ins")) for s in runs[policy].values()]
        axes.plot(*zip(*points, strict=True), **{**look, "marker": look["marker"] or "+"})
    axes.set_xlim(left=0)
    return finish(
        "trade-off",
        "What each policy pays in table space, a point for each size. Lower left is better.",
        axes,
    )


def _timeline(
    axes: Axes, results: dict[str, Result], styles: dict[str, Any], measure: str, scale: float
) -> str:
    """Draw a series against time, with handovers. Returns a note if long gaps were closed up."""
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
        step = 1 + len(times_s) // 6  # a few markers, each line's in other places
        look |= {
            "markevery": (i * step // len(results), step),
            "linewidth": look["linewidth"] * 0.7,
        }
        values = [value * scale for value in result["series"][measure]]
        if measure in _RATES:  # the first and the last step may be short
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
    first = next(iter(results.values()))
    axes = new_axes("time, s", f"entries in {first['watch']}")
    size = first["table_size"]
    note = _timeline(axes, results, styles, "occupancy", 1)
    if max(result["peak_occupancy"] for result in results.values()) < size / 4:
        return finish("occupancy", f"Occupancy of {size:,} entries: always low load.{note}", axes)
    for low, high, name, colour in _MODES:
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
    return finish("occupancy", f"Occupancy and load mode, with {size:,} entries.{note}", axes)


def _over_time(
    results: dict[str, Result],
    styles: dict[str, Any],
    size: int | None,
    measure: str,
    label: str,
    scale: float,
) -> Plot:
    axes = new_axes("time, s", label)
    note = _timeline(axes, results, styles, measure, scale)
    entries = f"with {size:,} entries" if size else "each at its own size"
    return finish(
        f"{measure.replace('_', '-')}-over-time",
        f"{label[0].upper()}{label[1:]}, {entries}.{note}",
        axes,
    )


def timeouts(results: dict[str, Result], styles: dict[str, Any]) -> Plot:
    axes = new_axes("idle timeout, s", "share of rules at or below", log_x=True)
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
    given = f"The timeouts given, with {next(iter(results.values()))['table_size']:,} entries."
    return finish("timeouts", f"{given} A line that ends below 1 also gave rules with none.", axes)


_MEASURES = (
    ("packet_ins", "packet-ins"),
    ("miss_delay_ms.p50", "median miss delay, ms"),
    ("loss", "share of packets lost"),
)


def _bars(labels: Sequence[str], x_label: str) -> Axes:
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


def sizes_found(runs: Runs) -> Iterator[Plot]:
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
        yield _finish_bars("size", "The table that each policy needs, to within 2%.", axes)


def by_policy(name: str, caption: str, label: str, found: dict[str, Estimate]) -> Plot:
    axes = _bars(list(found), label)
    each = list(found.values())
    look = {**bar_style(5), "hatch": "", "error_kw": {"linewidth": 0.7}}
    axes.barh(range(len(each)), [one.mean for one in each], 0.6, xerr=error_bars(each), **look)
    return _finish_bars(name, caption, axes)


def kinds_of_miss(results: dict[str, Result], size: int) -> Plot:
    axes = _bars(list(results), "packet-ins")
    left = [0] * len(results)
    for i, key in enumerate(("decisions", "in_flight", "cache_hits")):
        if any(counts := [result[key] for result in results.values()]):
            look = {**bar_style(i), "label": key.replace("_", " ")}
            axes.barh(range(len(results)), counts, 0.6, left, **look)
            left = [a + b for a, b in zip(left, counts, strict=True)]
    caption = f"With {size:,} entries. A packet in flight missed while its rule was on its way."
    return _finish_bars("kinds-of-miss", caption, axes)


def by_option(runs: Runs, size: int) -> Iterator[Plot]:
    for option in varied_options(runs):
        series = {name: line for (name, n), line in along(runs, option).items() if n == size}
        given = [cell[0]["varied"][option] for line in series.values() for cell in line]
        values = list({repr(value): value for value in given}.values())
        numeric = all(type(value) in (int, float) for value in values)
        wide = numeric and bool(values) and 0 < 30 * min(values) < max(values)
        for key, label in _MEASURES:
            if not any(mean(cell, key) for line in series.values() for cell in line):
                continue
            axes = new_axes(option, label, log_x=wide)
            for i, (name, line) in enumerate(series.items()):
                cells = {
                    x if numeric else values.index(x): cell
                    for cell in line
                    for x in [cell[0]["varied"][option]]
                }
                found = [estimate(cells[x], key) for x in sorted(cells)]
                look = {**style(i), "label": f" {name}"}
                draw_estimates(axes, sorted(cells), found, look, place_of(i, len(series)))
            if not numeric:
                axes.set_xticks(
                    range(len(values)), [str(value).replace(",", ",\n") for value in values]
                )
                axes.margins(x=0.15)
            name = re.sub(r"[^a-z0-9]+", "-", f"{key}-by-{option}".lower())
            yield finish(
                name, f"{label.capitalize()} against {option}, with {size:,} entries.", axes
            )


def by_switch(results: dict[str, Result], styles: dict[str, Any]) -> Plot:
    first = next(iter(results.values()))
    names = list(dict.fromkeys(name for result in results.values() for name in result["switches"]))
    axes = new_axes("switch", "mean occupancy, entries")
    for policy, result in results.items():
        points = [
            (names.index(name), own["mean_occupancy"]) for name, own in result["switches"].items()
        ]
        look = {**styles[policy], "linestyle": "", "marker": styles[policy]["marker"] or "+"}
        axes.plot(*zip(*points, strict=True), **look)
    step = 1 + len(names) // 24
    axes.set_xticks(range(0, len(names), step), names[::step], rotation=90 if len(names) > 6 else 0)
    caption = f"Every switch. With {next(iter(results))}, the fullest is {fullest(first)}."
    return finish("switches", caption, axes)


def by_source(cells: dict[str, RunSet], size: int) -> Iterator[Plot]:
    first = next(iter(cells.values()))[0]
    kinds = [source["kind"] for source in first["sources"]]
    for key, label in (("packet_ins", "packet-ins"), ("loss", "share of packets lost")):
        found = [
            [estimate(cell, f"sources.{i}.{key}") for cell in cells.values()]
            for i in range(len(kinds))
        ]
        if not any(each.mean > 0 for own in found for each in own):
            continue
        axes = _bars(list(cells), label)
        height = 0.8 / len(kinds)
        for i, (kind, own) in enumerate(zip(kinds, found, strict=True)):
            places = [row - 0.4 + height * (i + 0.5) for row in range(len(own))]
            errors = error_bars(own)
            look = {**bar_style(i), "label": f"source {i}, {kind}", "error_kw": {"linewidth": 0.7}}
            axes.barh(places, [each.mean for each in own], height, xerr=errors, **look)
        caption = f"Each source: {label}, with {size:,} entries."
        yield _finish_bars(f"{key.replace('_', '-')}-by-source", caption, axes)


def by_trial(cells: dict[str, RunSet], styles: dict[str, Any], size: int) -> Iterator[Plot]:
    if not any(map(has_spread, cells.values())):
        return
    first = next(iter(cells.values()))
    axes = new_axes(trial := trial_name(first), "packet-ins")
    numbers = sorted({number for cell in cells.values() for number in trials(cell)})
    for policy, cell in cells.items():
        points = [(numbers.index(n), mean(runs, "packet_ins")) for n, runs in trials(cell).items()]
        axes.plot(*zip(*points, strict=True), **styles[policy])
    step = 1 + len(numbers) // 12
    axes.set_xticks(range(0, len(numbers), step), map(str, numbers[::step]))
    caption = f"Each {trial}, with {size:,} entries: what the verdicts pair."
    yield finish(f"{trial}s", caption, axes)
