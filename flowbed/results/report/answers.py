"""Figures that each answer one question: which size, which value of an option, which switch."""

import re
from collections.abc import Iterator, Sequence
from typing import Any

from matplotlib.axes import Axes

from flowbed.results.report.plot import Plot, finish, new_axes, style
from flowbed.results.result import Result
from flowbed.results.summary.groups import Runs, along, figures_of
from flowbed.results.summary.tables import fullest

_MEASURES = (
    ("packet_ins", "packet-ins"),
    ("miss_delay_ms.p50", "median miss delay, ms"),
    ("loss", "share of packets lost"),
)


def _bars(labels: Sequence[str], x_label: str) -> Axes:
    axes = new_axes(x_label, "")
    axes.set_yticks(
        range(len(labels)),
        [label if len(label) < 36 else f"{label[:16]}…{label[-18:]}" for label in labels],
    )
    axes.grid(False, axis="y")
    return axes


def _finish_bars(name: str, caption: str, axes: Axes) -> Plot:
    plot = finish(name, caption, axes)
    axes.set_ylim(len(axes.get_yticks()) - 0.4, -0.6)
    return plot


def sizes_found(runs: Runs) -> Iterator[Plot]:
    found = sorted((n, p) for p in runs for n, s in runs[p].items() if s[0]["size"]["found"])
    if found:
        axes = _bars(
            [policy for _, policy in found], "smallest table that keeps the limits, entries"
        )
        bars = axes.barh(range(len(found)), [n for n, _ in found], 0.6, color=style(0)["color"])
        axes.bar_label(bars, [f"{n:,}" for n, _ in found], padding=3)
        axes.margins(x=0.12)
        yield _finish_bars("size", "The table that each policy needs, to within 2%.", axes)


def kinds_of_miss(results: dict[str, Result]) -> Plot:
    axes, left = _bars(list(results), "packet-ins"), [0] * len(results)
    for i, key in enumerate(("decisions", "in_flight", "cache_hits")):
        if any(counts := [result[key] for result in results.values()]):
            look = {"color": style(i)["color"], "label": key.replace("_", " ")}
            axes.barh(range(len(results)), counts, 0.6, left, **look)
            left = [a + b for a, b in zip(left, counts, strict=True)]
    size = next(iter(results.values()))["table_size"]
    caption = f"With {size:,} entries. A packet in flight missed while its rule was on its way."
    return _finish_bars("kinds-of-miss", caption, axes)


def by_option(results: Sequence[Result], size: int) -> Iterator[Plot]:
    for option in dict.fromkeys(option for r in results for option in r.get("varied") or ()):
        series = {name: line for (name, n), line in along(results, option).items() if n == size}
        values = list(
            {
                repr(r["varied"][option]): r["varied"][option] for s in series.values() for r in s
            }.values()
        )
        numeric = all(type(value) in (int, float) for value in values)
        wide = numeric and bool(values) and 0 < 30 * min(values) < max(values)
        for key, label in _MEASURES:
            if not any(figures_of(r)[key] for line in series.values() for r in line):
                continue
            axes = new_axes(option, label, log_x=wide)
            for i, (name, line) in enumerate(series.items()):
                xs = [r["varied"][option] for r in line]
                xs = xs if numeric else [values.index(x) for x in xs]
                points = sorted(zip(xs, (figures_of(r)[key] for r in line), strict=True))
                axes.plot(
                    *zip(*points, strict=True),
                    "-" if numeric else ":",
                    label=f" {name}",
                    **style(i),
                )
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
    step = 1 + len(names) // 40
    axes.set_xticks(range(0, len(names), step), names[::step], rotation=90 if len(names) > 8 else 0)
    caption = f"Every switch. With {next(iter(results))}, the fullest is {fullest(first)}."
    return finish("switches", caption, axes)
