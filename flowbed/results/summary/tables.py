"""Sets of results as rows: for the terminal, the notebook, the report and its CSV."""

import json
import math
from collections.abc import Iterable, Iterator, Sequence
from html import escape
from statistics import median
from typing import Any, NamedTuple

from flowbed.results.result import Result
from flowbed.results.summary.groups import (
    SOURCE_FIGURES,
    default_size,
    grouped,
    metric_values,
    traffic_of,
)
from flowbed.results.summary.intervals import Estimate, RunSet, averaged, estimate, is_share, mean


class Number(str):
    """A figure as text, which is aligned as numbers are."""


def written(value: float, figure: str) -> str:
    """What is not quite 0 does not look like it."""
    if is_share(figure):
        return f"{value:.1%}" if not 0 < abs(value) < 0.001 else f"{100 * value:.1g}%"
    places = 1 if "_ms" in figure else 0
    return f"{value:.1g}" if 0 < abs(value) < 10**-places else f"{value:,.{places}f}"


def with_interval(found: Estimate, figure: str) -> str:
    """One that had to be cut to what is possible is given by its ends."""
    text = written(found.mean, figure)
    (low, high) = found.ends
    if math.isclose(low, high, abs_tol=1e-9):
        return text
    if math.isclose(found.mean - low, high - found.mean, rel_tol=0.01):
        return f"{text} ± {written((high - low) / 2, figure)}"
    return f"{text} ({written(low, figure)} to {written(high, figure)})"


def marked(cell: RunSet, text: str) -> Number:
    return Number(f"≈{text}" if cell[0].get("sample") else text)


def number(cell: RunSet, figure: str, interval: bool = True) -> Number:
    found = estimate(cell, figure)
    if math.isnan(found.mean):
        return Number("")
    return marked(cell, with_interval(found, figure) if interval else written(found.mean, figure))


_COUNTS = (
    "decisions",
    "in_flight",
    "repeat_misses",
    "bypasses",
    "evictions",
    "expiries",
    "drop_flows",
    "write_requests",
)


def _stretch(result: Result) -> str:
    start_s = result.get("start_s", 0)
    warm_up_s = result.get("warm_up_s", 0)
    since = f" from {start_s + warm_up_s:,.6g} s" * bool(start_s or warm_up_s)
    after = f", after a warm-up of {warm_up_s:,.6g} s" * bool(warm_up_s)
    return f"{result['duration_s']:,.1f} s{since}{after}"


def _share(delivered: int, packets: int) -> str:
    """Only a delivery of every packet reads as 100%, and a run without packets has no share."""
    if not packets:
        return ""
    share = delivered / packets
    return f" ({min(share, 0.9999) if delivered < packets else share:.2%})"


def _sources(result: Result) -> list[tuple[str, object]]:
    rows: list[tuple[str, object]] = []
    for i, source in enumerate(result["sources"]):
        if result["sources"][1:] and "packet_ins" in source:
            ins, dropped, loss = (
                number([result], f"sources.{i}.{key}") for key in ("packet_ins", "dropped", "loss")
            )
            figures = f"{ins} packet-ins, {dropped} dropped ({loss})"
            rows.append((f"source {i}, {source['kind']}", figures))
        if "pair" in source:
            median = f", median {source['median_rtt_ms']:.2f} ms" if source["answered"] else ""
            answered = f"{source['answered']} of {source['packets']} answered{median}"
            rows.append(("ping {} to {}".format(*source["pair"]), answered))
    if (prompt := result.get("prompt")) and prompt["packets"]:
        delivered = f"{prompt['delivered']:,} of {prompt['packets']:,} packets delivered"
        rows.append(("sent from the prompt", delivered))
    return rows


def summary(result: Result) -> list[tuple[str, object]]:
    def count(figure: str) -> str:
        return number([result], figure)

    modes = dict.fromkeys(result["series"]["load_mode"])
    timing = f", {result['timing']} timing" if result["timing"] else ""
    connections = f" and {count('connections')} connections" if "connections" in result else ""
    flows = f" in {count('flows')} flows{connections}"
    if (prompt := result.get("prompt")) and prompt["packets"]:  # its flows are not counted
        flows = f", the scenario's{flows}" if result["flows"] else ""
    rows: list[tuple[str, object]] = [
        ("engine", f"{result['engine']}{timing}" + (" (partial)" if result["partial"] else "")),
        ("policy", result["policy"] + (f" ({label})" if (label := result.get("label")) else "")),
        *([("evicts by", result["eviction"])] if "eviction" in result else []),
        ("duration", _stretch(result)),
        ("packets", count("packets") + flows),
        ("delivered", count("delivered") + _share(result["delivered"], result["packets"])),
        *((f"dropped: {reason}", count(f"dropped.{reason}")) for reason in result["dropped"]),
        *((name.replace("_", " "), count(name)) for name in ("packet_ins", *_COUNTS)),
        (
            f"occupancy of {result['watch']}",
            f"mean {count('mean_occupancy')}, peak {count('peak_occupancy')} "
            f"of {result['table_size']:,}",
        ),
        ("load modes", ", ".join(modes)),
    ]
    if result.get("hit_share") is not None:
        shares = f"{count('hit_share')} of packets, {count('byte_hit_share')} of bytes"
        rows += [("hit share", shares), ("peak installs a second", count("peak_installs_per_s"))]
    if sample := result.get("sample"):
        rows.insert(
            1, ("sample", f"{100 * sample['fraction']:g}%: ≈ is an estimate, ± its 95% interval")
        )
    if len(switches := result.get("switches", {})) > 1:
        peak = marked([result], f"{switches[name := fullest(result)]['peak_occupancy']:,}")
        rows.append(("fullest switch", f"{name}, peak {peak} of {switches[name]['table_size']:,}"))
    if "miss_delay_ms" in result:
        delays = (f"{k} {count(f'miss_delay_ms.{k}')}" for k in result["miss_delay_ms"])
        rows.append(("miss delay, ms", ", ".join(delays)))
        rows.append(
            (
                "control channel",
                f"{count('control_messages')} messages, {count('control_bytes')} bytes",
            )
        )
    if result.get("reply_rules"):
        rows.append(
            ("reply rules", f"{count('reply_rules')}, {result['reply_hit_share']:.0%} used")
        )
    for name in ("mice", "elephants") if result["cache"] else ():
        if (rate := result["cache"][name]["hit_rate"]) is not None:
            rows.append((f"cache hits, {name}", f"{rate:.1%}"))
    return rows + _sources(result)


def fullest(result: Result) -> str:
    switches: dict[str, Any] = result["switches"]
    return max(
        switches,
        key=lambda name: [
            switches[name][f"{k}_occupancy"] / switches[name]["table_size"]
            for k in ("peak", "mean")
        ],
    )


class ResultTable(NamedTuple):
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


def _cells(results: Sequence[Result]) -> Iterator[tuple[str, str, int, RunSet]]:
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


def standings(results: Sequence[Result]) -> ResultTable:
    every = [metric_values(result) for result in results]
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
    return ResultTable(["traffic", "policy", "size", *columns, "evicts by"], rows)


def sources(results: Sequence[Result]) -> ResultTable:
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
    return ResultTable(headings, rows)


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


def pings(results: Sequence[Result]) -> ResultTable:
    """Of all a cell's runs together."""
    rows = [
        [traffic, policy, size, *_ping(source)]
        for traffic, policy, size, cell in _cells(results)
        for source in zip(*(run["sources"] for run in cell), strict=True)
        if "pair" in source[0]
    ]
    times = ["first, ms", "median, ms", "slowest, ms"]
    return ResultTable(["traffic", "policy", "size", "ping", "answered", *times], rows)


def switches(results: Sequence[Result]) -> ResultTable:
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
    return ResultTable(headings, rows)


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
        row |= {k: v for k, v in metric_values(result).items() if k not in row}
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
