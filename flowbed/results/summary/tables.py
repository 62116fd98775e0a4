"""Sets of results as rows: for the terminal, the notebook, the report and its CSV."""

import json
from collections.abc import Iterable, Iterator, Sequence
from html import escape
from statistics import median
from typing import Any, NamedTuple

from flowbed.results.result import Result
from flowbed.results.summary.averages import averaged
from flowbed.results.summary.evidence import Cell, mean
from flowbed.results.summary.groups import (
    SOURCE_FIGURES,
    default_size,
    figures_of,
    grouped,
    traffic_of,
)
from flowbed.results.summary.numbers import Number, marked, number
from flowbed.results.summary.run import fullest


class Table(NamedTuple):
    headings: list[str]
    rows: list[list[object]]


_COLUMNS = {
    "packet-ins": "packet_ins",
    "decisions": "decisions",
    "in flight": "in_flight",
    "cache hits": "cache_hits",
    "repeat misses": "repeat_misses",
    "hit share": "hit_share",
    "of bytes": "byte_hit_share",
    "loss": "loss",
    "miss delay p50, ms": "miss_delay_ms.p50",
    "p99, ms": "miss_delay_ms.p99",
    "evictions": "evictions",
    "peak installs/s": "peak_installs_per_s",
    "mean occupancy": "mean_occupancy",
    "control messages": "control_messages",
    "control bytes": "control_bytes",
}
_SHOWN_IF_ANY = ("in_flight", "cache_hits", "miss_delay_ms.p50", "miss_delay_ms.p99")
_WITH_INTERVAL = ("packet_ins", "hit_share", "loss", "miss_delay_ms.p99", "control_bytes")
"""Over windows or seeds. All of them would make the table too wide to read."""


def _cells(results: Sequence[Result]) -> Iterator[tuple[str, str, int, Cell]]:
    """Traffic, policy, size and runs, with the fewest packet-ins first at each size."""
    for traffic, runs in grouped(results).items():
        cells = [(size, mean(s, "packet_ins"), p) for p in runs for size, s in runs[p].items()]
        yield from ((traffic, p, size, runs[p][size]) for size, _, p in sorted(cells))


def _size(size: int, result: Result) -> object:
    search = result.get("size", {})
    if not search.get("found", True):
        return Number("none")
    return Number(f"≈{size:,} ({size_range(result)})") if "range" in search else size


def size_range(result: Result) -> str:
    low, high = result["size"]["range"]
    return f"{low:,} to {high:,}" if high else f"{low:,} or more"


def standings(results: Sequence[Result]) -> Table:
    every = [figures_of(result) for result in results]
    columns = {
        heading: key
        for heading, key in _COLUMNS.items()
        if key not in _SHOWN_IF_ANY or any(figures.get(key) for figures in every)
    }
    rows = [
        [
            traffic,
            policy,
            _size(size, cell[0]),
            *(number(cell, key, key in _WITH_INTERVAL or not cell[1:]) for key in columns.values()),
            cell[0].get("eviction", ""),
        ]
        for traffic, policy, size, cell in _cells(results)
    ]
    return Table(["traffic", "policy", "size", *columns, "evicts by"], rows)


def sources(results: Sequence[Result]) -> Table:
    """Where there are several."""
    figures = [key for key in SOURCE_FIGURES if key != "delivered"]
    rows: list[list[object]] = [
        [traffic, policy, size, f"{i}, {source['kind']}"]
        + [number(cell, f"sources.{i}.{key}") for key in figures]
        for traffic, policy, size, cell in _cells(results)
        if cell[0]["sources"][1:]
        for i, source in enumerate(cell[0]["sources"])
    ]
    headings = ["traffic", "policy", "size", "source", *(key.replace("_", "-") for key in figures)]
    return Table(headings, rows)


def _ping(runs: Sequence[Result]) -> list[object]:
    """One source, as each run of a cell has it."""
    each = [[rtt for rtt in run["rtts_ms"] if rtt is not None] for run in runs]
    rtts = [rtt for own in each for rtt in own]
    times = [""] * 3
    if rtts:
        first = median(own[0] for own in each if own)
        times = [f"{time:,.1f}" for time in (first, median(rtts), max(rtts))]
    answered = f"{len(rtts):,} of {sum(run['packets'] for run in runs):,}"
    return [" to ".join(runs[0]["pair"]), *map(Number, [answered, *times])]


def pings(results: Sequence[Result]) -> Table:
    """Of all a cell's runs together."""
    rows = [
        [traffic, policy, size, *_ping(source)]
        for traffic, policy, size, cell in _cells(results)
        for source in zip(*(run["sources"] for run in cell), strict=True)
        if "pair" in source[0]
    ]
    times = ["first, ms", "median, ms", "slowest, ms"]
    return Table(["traffic", "policy", "size", "ping", "answered", *times], rows)


def switches(results: Sequence[Result]) -> Table:
    """Where there are several."""
    keys = ("peak_occupancy", "mean_occupancy", "packet_ins", "installs", "evictions")
    rows: list[list[object]] = []
    for traffic, policy, _, cell in _cells(results):
        if len(cell[0].get("switches", ())) > 1:
            top = fullest(means := averaged(cell))
            for name, own in means["switches"].items():
                shown = name + " (fullest)" * (name == top)
                counts = (marked(cell, f"{own[key]:,.0f}") for key in keys)
                rows.append([traffic, policy, round(own["table_size"]), shown, *counts])
    headings = ["traffic", "policy", "size", "switch", *(key.replace("_", " ") for key in keys)]
    return Table(headings, rows)


def flat(results: Sequence[Result]) -> list[dict[str, Any]]:
    """A row of plain values for each run."""
    rows = []
    two_sizes = any(default_size(result) != result["table_size"] for result in results)
    for result in results:
        row: dict[str, Any] = {"traffic": traffic_of(result)}
        row |= {
            k: v
            for k, v in result.items()
            if not isinstance(v, (dict, list)) and k not in ("cache", "sample")
        }
        if two_sizes:
            row["table.size"] = default_size(result)
        row["window"] = result.get("window") and result["window"]["number"]
        row |= {
            k: json.dumps(v) if isinstance(v, (dict, list)) else v
            for k, v in (result.get("varied") or {}).items()
        }
        row |= {k: v for k, v in figures_of(result).items() if k not in row}
        if "size" in result:
            row["size.found"] = result["size"]["found"]
            row |= zip(("size.least", "size.most"), result["size"].get("range", ()), strict=False)
        if sample := result.get("sample"):
            row["sample.fraction"] = sample["fraction"]
            row |= {f"sample.errors.{key}": error for key, error in sample["errors"].items()}
        rows.append(row)
    return rows


def html_table(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    body = list(rows)
    numbers = (
        [bool(headings) and isinstance(cell, (int, float, Number)) for cell in body[0]]
        if body
        else []
    )

    def line(tag: str, cells: Sequence[object]) -> str:
        texts = (f"{c:,}" if isinstance(c, (int, float)) else escape(str(c)) for c in cells)
        kinds = (' class="number"' * right for right in numbers)
        pairs = zip(kinds, texts, strict=False)
        return f"<tr>{''.join(f'<{tag}{kind}>{text}</{tag}>' for kind, text in pairs)}</tr>"

    return "\n".join(["<table>", line("th", headings), *(line("td", r) for r in body), "</table>"])
