"""Results as rows: for the terminal, the notebook, the report and its CSV."""

import json
import math
from collections.abc import Iterable, Iterator, Sequence
from html import escape
from typing import Any

from flowbed.results.result import Result
from flowbed.results.summary.groups import AT_LEAST, figures_of, grouped, mean, traffic_of

Table = tuple[list[str], list[list[object]]]
"""Headings, and rows."""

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


class Number(str):
    """A figure as text, which is aligned as numbers are."""


def _count(seeds: Sequence[Result], key: str, value: float | None = None) -> Number:
    """Marked, and with its interval if it has one, where it is an estimate."""
    value = mean(seeds, key) if value is None else value
    if math.isnan(value):
        return Number("")
    share = key == "loss" or key in AT_LEAST
    text = f"{value:.1%}" if share else f"{value:,.1f}" if "_ms" in key else f"{value:,.0f}"
    if not (sample := seeds[0].get("sample")):
        return Number(text)
    error = sample["errors"].get(key)
    return Number(f"≈{text}" + (f" ± {error:,.0f}" if error else ""))


def summary(result: Result) -> list[tuple[str, object]]:
    def count(key: str, value: float | None = None) -> str:
        return _count([result], key, value)

    modes = dict.fromkeys(result["series"]["load_mode"])
    timing = f", {result['timing']} timing" if result["timing"] else ""
    connections = f" and {count('connections')} connections" if "connections" in result else ""
    rows: list[tuple[str, object]] = [
        ("engine", f"{result['engine']}{timing}" + (" (partial)" if result["partial"] else "")),
        ("policy", result["policy"]),
        ("duration", f"{result['duration_s']:,.1f} s"),
        ("packets", f"{count('packets')} in {count('flows')} flows{connections}"),
        ("delivered", f"{count('delivered')} ({1 - figures_of(result)['loss']:.2%})"),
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
        peak = count("peak", switches[name := fullest(result)]["peak_occupancy"])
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
    for source in result["sources"]:
        if "pair" in source:
            median = f", median {source['median_rtt_ms']:.2f} ms" if source["answered"] else ""
            answered = f"{source['answered']} of {source['packets']} answered{median}"
            rows.append(("ping {} to {}".format(*source["pair"]), answered))
    return rows


def fullest(result: Result) -> str:
    switches: dict[str, Any] = result["switches"]
    return max(
        switches,
        key=lambda name: [
            switches[name][f"{k}_occupancy"] / switches[name]["table_size"]
            for k in ("peak", "mean")
        ],
    )


def _cells(results: Sequence[Result]) -> Iterator[tuple[str, str, int, list[Result]]]:
    """Traffic, policy, size and seeds, with the fewest packet-ins first at each size."""
    for traffic, runs in grouped(results).items():
        cells = [(size, mean(s, "packet_ins"), p) for p in runs for size, s in runs[p].items()]
        yield from ((traffic, p, size, runs[p][size]) for size, _, p in sorted(cells))


def standings(results: Sequence[Result]) -> Table:
    """Means over the seeds."""
    every = [figures_of(result) for result in results]
    columns = {
        heading: key
        for heading, key in _COLUMNS.items()
        if key not in _SHOWN_IF_ANY or any(figures.get(key) for figures in every)
    }
    return ["traffic", "policy", "size", *columns], [
        [
            traffic,
            policy,
            size if seeds[0].get("size", {}).get("found", True) else Number("none"),
            *(_count(seeds, key) for key in columns.values()),
        ]
        for traffic, policy, size, seeds in _cells(results)
    ]


def pings(results: Sequence[Result]) -> Table:
    """Of each cell's first seed."""
    rows: list[list[object]] = []
    for traffic, policy, size, (first, *_) in _cells(results):
        for source in (source for source in first["sources"] if "pair" in source):
            rtts = [rtt for rtt in source["rtts_ms"] if rtt is not None]
            times = (rtts[0], source["median_rtt_ms"], max(rtts)) if rtts else ()
            answered = Number(f"{source['answered']:,} of {source['packets']:,}")
            texts = [Number(f"{t:,.1f}") for t in times] or [Number("")] * 3
            rows.append([traffic, policy, size, " to ".join(source["pair"]), answered, *texts])
    return [
        "traffic",
        "policy",
        "size",
        "ping",
        "answered",
        "first, ms",
        "median, ms",
        "slowest, ms",
    ], rows


def switches(results: Sequence[Result]) -> Table:
    """Of each cell's first seed, where there are several switches."""
    keys = ("peak_occupancy", "mean_occupancy", "packet_ins", "installs", "evictions")
    return ["traffic", "policy", "size", "switch", *(key.replace("_", " ") for key in keys)], [
        [traffic, policy, own["table_size"], name + " (fullest)" * (name == top)]
        + [_count([first], "one switch", own[key]) for key in keys]
        for traffic, policy, _, (first, *_) in _cells(results)
        if len(first.get("switches", ())) > 1
        for top in [fullest(first)]
        for name, own in first["switches"].items()
    ]


def flat(results: Sequence[Result]) -> list[dict[str, Any]]:
    """A row of plain values for each run."""
    rows = []
    for result in results:
        row: dict[str, Any] = {"traffic": traffic_of(result)}
        row |= {
            k: v
            for k, v in result.items()
            if not isinstance(v, (dict, list)) and k not in ("cache", "sample")
        }
        row |= {
            k: json.dumps(v) if isinstance(v, (dict, list)) else v
            for k, v in (result.get("varied") or {}).items()
        }
        row |= {k: v for k, v in figures_of(result).items() if k not in row}
        if "size" in result:
            row["size.found"] = result["size"]["found"]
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
        kinds = (' class="number"' * number for number in numbers)
        pairs = zip(kinds, texts, strict=False)
        return f"<tr>{''.join(f'<{tag}{kind}>{text}</{tag}>' for kind, text in pairs)}</tr>"

    return "\n".join(["<table>", line("th", headings), *(line("td", r) for r in body), "</table>"])
