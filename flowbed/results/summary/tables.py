"""Lays results out as rows of text, for the terminal, the notebook, the report and its CSV.

The declarations in `metrics/catalog.py` say which metrics each table has, and how they are written.
"""

import json
import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from html import escape
from statistics import median
from typing import Any, NamedTuple

from flowbed.results.metrics import (
    METRICS,
    Better,
    Metric,
    Unit,
    columns,
    metric_of,
    metric_values,
    value_of,
)
from flowbed.results.metrics.chosen import (
    COMPLETION_CAVEAT,
    PACKET_INS,
    described,
    needs_causal_replay,
)
from flowbed.results.result import Result
from flowbed.results.summary.comparisons import clear_winners
from flowbed.results.summary.groups import RunSet, default_size, grouped, traffic_of
from flowbed.results.summary.intervals import Estimate, averaged, estimate, mean

SummaryRows = list[tuple[str, object]]


class Number(str):
    """A number that is already formatted. Tables align it to the right."""


class Winner(Number):
    """The number of a policy that is clearly ahead of all its rivals on that metric."""


class ResultTable(NamedTuple):
    """The column headers and the rows of a table."""

    headings: list[str]
    rows: list[list[object]]


def _with_interval(found: Estimate, write: Callable[[float], str]) -> str:
    """Write "mean ± error", or "mean (low to high)" if the interval is not symmetric."""
    text = write(found.mean)
    low, high = found.ends
    if math.isclose(low, high, abs_tol=1e-9):
        return text
    if math.isclose(found.mean - low, high - found.mean, rel_tol=0.01):
        return f"{text} ± {write((high - low) / 2)}"
    return f"{text} ({write(low)} to {write(high)})"


def _mark_if_sampled(run_set: RunSet, text: str) -> Number:
    return Number(f"≈{text}" if run_set[0].get("sample") else text)


def number(run_set: RunSet, key: str, interval: bool = True) -> Number:
    """Write a metric's mean over the runs. The text is empty if a run lacks the metric."""
    metric = metric_of(key)
    found = estimate(run_set, key)
    if math.isnan(found.mean):
        return Number("")
    text = _with_interval(found, metric.format) if interval else metric.format(found.mean)
    return _mark_if_sampled(run_set, text)


def rounded(run_set: RunSet, key: str) -> Number:
    """Write a metric's mean and interval, rounded to two significant digits of the error.

    Without an interval, a time or a ratio has at least three significant digits.
    """
    metric = metric_of(key)
    found = estimate(run_set, key)
    if math.isnan(found.mean):
        return Number("")
    error = max(abs(end - found.mean) for end in found.ends)
    write: Callable[[float], str] = metric.format
    if error > 1e-9:
        write = partial(metric.format_to, resolution=error)
    elif found.mean and (metric.time_unit or metric.unit is Unit.RATIO):
        coarsest = 0.01 if metric.unit is Unit.RATIO else 1
        write = partial(metric.format_to, resolution=min(abs(found.mean) / 10, coarsest))
    return _mark_if_sampled(run_set, _with_interval(found, write))


def fullest(result: Result) -> str:
    """Return the switch with the highest peak occupancy for its size. The mean breaks a tie."""

    def load(name: str) -> list[float]:
        switch = result["switches"][name]
        return [switch[key] / switch["table_size"] for key in ("peak_occupancy", "mean_occupancy")]

    names: Iterable[str] = result["switches"]
    return max(names, key=load)


def _duration(result: Result) -> str:
    start_s = result.get("start_s", 0)
    warm_up_s = result.get("warm_up_s", 0)
    since = f" from {start_s + warm_up_s:,.6g} s" * bool(start_s or warm_up_s)
    after = f", after a warm-up of {warm_up_s:,.6g} s" * bool(warm_up_s)
    return f"{result['duration_s']:,.1f} s{since}{after}"


def _delivered_percent(delivered: int, packets: int) -> str:
    """Write the delivered percentage, which reads as 100% only if every packet arrived."""
    if not packets:
        return ""
    ratio = delivered / packets
    return f" ({min(ratio, 0.9999) if delivered < packets else ratio:.2%})"


def _setting_rows(result: Result) -> SummaryRows:
    """Return the summary's rows for the engine, sampling, policy, eviction order and duration."""
    timing = f", {result['timing']} timing" if result["timing"] else ""
    rows: SummaryRows = [("engine", result["engine"] + timing + " (partial)" * result["partial"])]
    if sample := result.get("sample"):
        legend = "≈ marks an estimate, and ± gives its 95% interval"
        rows.append(("sample", f"{100 * sample['fraction']:g}% of the connections; {legend}"))
    label = f" ({result['label']})" if result.get("label") else ""
    rows.append(("policy", result["policy"] + label))
    if "eviction" in result:
        rows.append(("evicts by", result["eviction"]))
    return [*rows, ("duration", _duration(result))]


def _packet_rows(result: Result) -> SummaryRows:
    flows = f" in {number([result], 'flows')} flows"
    if "connections" in result:
        flows += f" and {number([result], 'connections')} connections"
    if (prompt := result.get("prompt")) and prompt["packets"]:  # `flows` omits these packets.
        flows = f", the scenario's{flows}" if result["flows"] else ""
    percentage = _delivered_percent(result["delivered"], result["packets"])
    return [
        ("packets", number([result], "packets") + flows),
        ("delivered", number([result], "delivered") + percentage),
        *((f"dropped: {why}", number([result], f"dropped.{why}")) for why in result["dropped"]),
    ]


def _metric_rows(result: Result) -> SummaryRows:
    """Return a row for each metric, or group of metrics, that is declared for the summary."""
    rows = defaultdict(list)
    for metric in METRICS:
        if metric.summary and (text := number([result], metric.key)):
            if metric.rare and not value_of(result, metric.key):
                continue
            title = ", ".join(filter(None, [metric.group or metric.label, metric.time_unit]))
            rows[title].append(f"{metric.key.rpartition('.')[2]} {text}" if metric.group else text)
            if metric.key.endswith(".max") and needs_causal_replay(metric.key, [result]):
                rows[title][-1] += f" ({COMPLETION_CAVEAT})"
    return [(title, ", ".join(texts)) for title, texts in rows.items()]


def printable(text: str) -> str:
    """Escape the characters of a user's text that a terminal would act on, such as ESC."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def _modes(result: Result) -> list[str]:
    """Return the modes of the watched switch's policy, in the order in which they first came."""
    series = result["series"]
    # A result from an earlier release has only `load_mode`, which has the modes of `adaptive`.
    adaptive = result["policy"].partition(":")[0] == "adaptive"
    modes = series.get("mode", series["load_mode"] if adaptive else [])
    return [mode for mode in dict.fromkeys(modes) if mode]


def _flow_table_rows(result: Result) -> SummaryRows:
    occupancy = (
        f"mean {number([result], 'mean_occupancy')}, "
        f"peak {number([result], 'peak_occupancy')} of {result['table_size']:,}"
    )
    rows: SummaryRows = [(f"occupancy of {result['watch']}", occupancy)]
    if modes := _modes(result):
        rows.append(("load modes", printable(", ".join(modes))))
    if len(result.get("switches", {})) > 1:
        name = fullest(result)
        switch = result["switches"][name]
        peak = _mark_if_sampled([result], f"{switch['peak_occupancy']:,}")
        rows.append(("fullest switch", f"{name}, peak {peak} of {switch['table_size']:,}"))
    if result.get("reply_rules"):
        used = f"{number([result], 'reply_rules')}, {result['reply_hit_share']:.0%} used"
        rows.append((metric_of("reply_rules").label, used))
    for kind in ("mice", "elephants"):
        metric = metric_of(key := f"cache.{kind}.hit_rate")
        if (ratio := value_of(result, key)) is not None:
            rows.append((f"{metric.label}, {kind}", metric.format(ratio)))
    return rows


def _source_rows(result: Result) -> SummaryRows:
    rows: SummaryRows = []
    for i, source in enumerate(result["sources"]):
        if result["sources"][1:] and "packet_ins" in source:
            packet_ins, dropped, loss = (
                number([result], f"sources.{i}.{key}") for key in ("packet_ins", "dropped", "loss")
            )
            text = f"{packet_ins} packet-ins, {dropped} dropped ({loss})"
            rows.append((f"source {i}, {source['kind']}", text))
        if "pair" in source:
            rtt = f", median {source['median_rtt_ms']:.2f} ms" if source["answered"] else ""
            answered = f"{source['answered']} of {source['packets']} answered{rtt}"
            rows.append(("ping {} to {}".format(*source["pair"]), answered))
    if (prompt := result.get("prompt")) and prompt["packets"]:
        delivered = f"{prompt['delivered']:,} of {prompt['packets']:,} packets delivered"
        rows.append(("sent from the prompt", delivered))
    return rows


def _policy_metric_rows(result: Result) -> SummaryRows:
    """Return a row for each name that the policy recorded. Sampling never scales these values."""
    return [
        (f"policy: {printable(name)}", Number(metric_of("policy_metrics.*").format(value)))
        for name, value in result.get("policy_metrics", {}).items()
    ]


def summary(result: Result) -> SummaryRows:
    """Describe one run in rows of a title and a text, as `run` and `sim` print it."""
    parts = _setting_rows, _packet_rows, _metric_rows, _flow_table_rows, _source_rows
    return [row for part in (*parts, _policy_metric_rows) for row in part(result)]


def _ranked_run_sets(
    results: Sequence[Result], chosen: Sequence[Metric]
) -> Iterator[tuple[str, str, int, RunSet]]:
    """Yield (traffic, policy, size, runs), by size and then from best to worst on the headline.

    A policy that has no value for the headline metric comes last.
    """
    headline = chosen[0] if chosen else PACKET_INS

    def badness(run_set: RunSet) -> tuple[float, float]:
        value = mean(run_set, headline.key) * (-1 if headline.better is Better.HIGHER else 1)
        return math.inf if math.isnan(value) else value, mean(run_set, "packet_ins")

    for traffic, runs in grouped(results).items():
        order = sorted(
            (size, badness(run_set), policy)
            for policy, by_size in runs.items()
            for size, run_set in by_size.items()
        )
        for size, _, policy in order:
            yield traffic, policy, size, runs[policy][size]


def _size_field(size: int, result: Result) -> object:
    """Return a row's table size, with the range or "none" that `flowbed size` may have found."""
    search = result.get("size", {})
    if not search.get("found", True):
        return Number("none")
    return Number(f"≈{size:,} ({size_range(result)})") if "range" in search else size


def size_range(result: Result) -> str:
    """Write the range of table sizes that `flowbed size` found from a sample."""
    low, high = result["size"]["range"]
    return f"{low:,} to {high:,}" if high else f"{low:,} or more"


def _chosen_first(chosen: Sequence[Metric], usual: Iterable[Metric]) -> list[Metric]:
    keys = {metric.key for metric in chosen}
    return [*chosen, *(metric for metric in usual if metric.key not in keys)]


def terminal_headers(of: str = "", chosen: Sequence[Metric] = ()) -> list[str]:
    """Return the headers of the metrics that a terminal shows, the most important first."""
    return [metric.header for metric in _chosen_first(chosen, columns("terminal", of))]


def standings(results: Sequence[Result], chosen: Sequence[Metric] = ()) -> ResultTable:
    """Return the main table, which has a row for each traffic, table size and policy.

    In a row that averages several runs, only the chosen metrics and those of the LaTeX table show
    their confidence interval. The table would otherwise be too wide to read.
    """
    usual = [
        metric
        for metric in columns("table")
        if not metric.hide_if_zero or any(value_of(result, metric.key) for result in results)
    ]
    metrics = _chosen_first(chosen, usual)

    def field(run_set: RunSet, metric: Metric) -> Number:
        if metric in chosen and metric.unit is not Unit.COUNT:
            return rounded(run_set, metric.key)
        return number(
            run_set, metric.key, bool(metric in chosen or metric.latex or not run_set[1:])
        )

    rows = [
        [
            traffic,
            policy,
            _size_field(size, run_set[0]),
            *(field(run_set, metric) for metric in metrics),
            run_set[0].get("eviction", ""),
        ]
        for traffic, policy, size, run_set in _ranked_run_sets(results, chosen)
    ]
    headers = [metric.header for metric in metrics]
    return ResultTable(["traffic", "policy", "size", *headers, "evicts by"], rows)


def paper_columns(chosen: Sequence[Metric], of: str = "") -> list[Metric]:
    """Return the metrics of a LaTeX table. Chosen metrics replace all but packet-ins and loss."""
    usual = columns("latex", of)
    if of or not chosen:
        return usual
    return _chosen_first(chosen, (m for m in usual if m.key in ("packet_ins", "loss")))


def paper_table(results: Sequence[Result], chosen: Sequence[Metric], of: str = "") -> ResultTable:
    """Return the main table, or with `of="sources"` the sources' table, as LaTeX shows it.

    The numbers are rounded, and a clear winner's number is a `Winner`.
    """
    metrics = paper_columns(chosen, of)
    groups = grouped(results)
    winners: dict[tuple[str, str], set[tuple[str, int]]] = {}
    rows = []
    for traffic, policy, size, run_set in _ranked_run_sets(results, chosen):
        kinds = [source["kind"] for source in run_set[0]["sources"]] if of else [""]
        for i, kind in enumerate(kinds if kinds[1:] or not of else ()):
            row = [traffic, policy, _size_field(size, run_set[0]), *[f"{i}, {kind}"] * bool(of)]
            for metric in metrics:
                own = described(metric.key.replace("*", str(i))) if of else metric
                if (traffic, own.key) not in winners:
                    winners[traffic, own.key] = set(clear_winners(groups[traffic], own))
                text = rounded(run_set, own.key)
                row.append(Winner(text) if (policy, size) in winners[traffic, own.key] else text)
            rows.append(row)
    headers = ["traffic", "policy", "size", *["source"] * bool(of), *(m.header for m in metrics)]
    return ResultTable(headers, rows)


def sources(results: Sequence[Result], chosen: Sequence[Metric] = ()) -> ResultTable:
    """Return a row for each source of the runs that have several sources."""
    metrics = columns("table", "sources")
    rows: list[list[object]] = [
        [traffic, policy, size, f"{i}, {source['kind']}"]
        + [number(run_set, metric.key.replace("*", str(i))) for metric in metrics]
        for traffic, policy, size, run_set in _ranked_run_sets(results, chosen)
        if run_set[0]["sources"][1:]
        for i, source in enumerate(run_set[0]["sources"])
    ]
    return ResultTable(["traffic", "policy", "size", "source", *(m.header for m in metrics)], rows)


def _ping_fields(repeats: Sequence[Result]) -> list[object]:
    """Summarise one ping source, given that source's object from each run."""
    by_run = [[rtt for rtt in source["rtts_ms"] if rtt is not None] for source in repeats]
    rtts_ms = [rtt for own in by_run for rtt in own]
    times = [""] * 3
    if rtts_ms:
        first_ms = median(own[0] for own in by_run if own)
        times = [f"{time_ms:,.1f}" for time_ms in (first_ms, median(rtts_ms), max(rtts_ms))]
    answered = f"{len(rtts_ms):,} of {sum(source['packets'] for source in repeats):,}"
    return [" to ".join(repeats[0]["pair"]), *map(Number, [answered, *times])]


def pings(results: Sequence[Result], chosen: Sequence[Metric] = ()) -> ResultTable:
    """Return a row for each ping source. The round trips of all seeds and windows are pooled."""
    rows = [
        [traffic, policy, size, *_ping_fields(repeats)]
        for traffic, policy, size, run_set in _ranked_run_sets(results, chosen)
        for repeats in zip(*(run["sources"] for run in run_set), strict=True)
        if "pair" in repeats[0]
    ]
    times = ["first RTT, ms", "median RTT, ms", "slowest RTT, ms"]
    return ResultTable(["traffic", "policy", "size", "ping", "answered", *times], rows)


def switches(results: Sequence[Result], chosen: Sequence[Metric] = ()) -> ResultTable:
    """Return a row for each switch of the runs that have several switches."""
    metrics = columns("table", "switches")
    rows: list[list[object]] = []
    for traffic, policy, _, run_set in _ranked_run_sets(results, chosen):
        if len(run_set[0].get("switches", ())) > 1:
            means = averaged(run_set)
            fullest_name = fullest(means)
            for name, switch in means["switches"].items():
                title = name + " (fullest)" * (name == fullest_name)
                row = [traffic, policy, round(switch["table_size"]), title]
                for metric in metrics:
                    value = value_of(means, metric.key.replace("*", name))
                    text = "" if value is None else _mark_if_sampled(run_set, metric.format(value))
                    row.append(Number(text))
                rows.append(row)
    return ResultTable(["traffic", "policy", "size", "switch", *(m.header for m in metrics)], rows)


def flat(results: Sequence[Result]) -> list[dict[str, Any]]:
    """Return a row of plain values for each run, as `results.csv` has them."""
    rows = []
    two_sizes = any(default_size(result) != result["table_size"] for result in results)
    for result in results:
        row: dict[str, Any] = {"traffic": traffic_of(result)}
        row |= {
            key: value
            for key, value in result.items()
            if not isinstance(value, (dict, list)) and key not in ("cache", "sample")
        }
        if two_sizes:
            row["table.size"] = default_size(result)
        row["window"] = result.get("window") and result["window"]["number"]
        row |= {
            option: json.dumps(value) if isinstance(value, (dict, list)) else value
            for option, value in (result.get("varied") or {}).items()
        }
        row |= {f"tuned.{option}": value for option, value in result.get("tuned", {}).items()}
        row |= {key: value for key, value in metric_values(result).items() if key not in row}
        if "size" in result:
            row["size.found"] = result["size"]["found"]
            row |= zip(("size.least", "size.most"), result["size"].get("range", ()), strict=False)
        if sample := result.get("sample"):
            row["sample.fraction"] = sample["fraction"]
            row |= {f"sample.errors.{key}": error for key, error in sample["errors"].items()}
        rows.append(row)
    return rows


def html_table(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """Return an HTML table with every text escaped. Under headers, numbers align to the right."""
    body = list(rows)
    first_row = body[0] if body else ()
    is_number = [bool(headings) and isinstance(field, (int, float, Number)) for field in first_row]

    def line(tag: str, fields: Sequence[object]) -> str:
        texts = (f"{f:,}" if isinstance(f, (int, float)) else escape(str(f)) for f in fields)
        attributes = (' class="number"' * right for right in is_number)
        pairs = zip(attributes, texts, strict=False)
        return (
            f"<tr>{''.join(f'<{tag}{attribute}>{text}</{tag}>' for attribute, text in pairs)}</tr>"
        )

    return "\n".join(["<table>", line("th", headings), *(line("td", r) for r in body), "</table>"])
