"""Figures that each answer one question: which size, which value of an option, which switch."""

import re
from collections.abc import Iterator, Sequence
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
from flowbed.results.summary.groups import Runs, along, varied_options
from flowbed.results.summary.intervals import (
    Cell,
    Estimate,
    estimate,
    has_spread,
    mean,
    trial_name,
    trials,
)
from flowbed.results.summary.tables import fullest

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


def by_source(cells: dict[str, Cell], size: int) -> Iterator[Plot]:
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


def by_trial(cells: dict[str, Cell], styles: dict[str, Any], size: int) -> Iterator[Plot]:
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
