"""Results as rows: for the terminal, the notebook, the report and its CSV."""

from collections.abc import Iterable, Iterator, Sequence
from html import escape
from typing import Any

from flowbed.results.ranking import grouped, mean, traffic_of
from flowbed.results.result import Result

MEASURES = (
    "packet_ins",
    "repeat_misses",
    "evictions",
    "drop_flows",
    "mean_occupancy",
    "polls",
    "entries_read",
    "digests",
)
HEADINGS = ("traffic", "policy", "size", *(name.replace("_", " ") for name in MEASURES))


def summary(result: Result) -> list[tuple[str, object]]:
    modes = dict.fromkeys(result["series"]["load_mode"])
    share = result["delivered"] / result["packets"] if result["packets"] else 1
    timing = f", {result['timing']} timing" if result["timing"] else ""
    rows: list[tuple[str, object]] = [
        ("engine", f"{result['engine']}{timing}" + (" (partial)" if result["partial"] else "")),
        ("policy", result["policy"]),
        ("duration", f"{result['duration_s']:,.1f} s"),
        ("packets", f"{result['packets']:,} in {result['flows']:,} flows"),
        ("delivered", f"{result['delivered']:,} ({share:.2%})"),
        *((f"dropped: {reason}", count) for reason, count in result["dropped"].items()),
        *(
            (name.replace("_", " "), result[name])
            for name in (
                "packet_ins",
                "repeat_misses",
                "bypasses",
                "evictions",
                "expiries",
                "drop_flows",
                "write_requests",
            )
        ),
        (
            f"occupancy of {result['watch']}",
            "mean {mean_occupancy:,.0f}, peak {peak_occupancy:,} of {table_size:,}".format(
                **result
            ),
        ),
        ("load modes", ", ".join(modes)),
    ]
    for name in ("mice", "elephants") if result["cache"] else ():
        if (rate := result["cache"][name]["hit_rate"]) is not None:
            rows.append((f"cache hits, {name}", f"{rate:.1%}"))
    for source in result["sources"]:
        if "pair" in source:
            median = f", median {source['median_rtt_ms']:.2f} ms" if source["answered"] else ""
            rows.append(
                (
                    "ping {} to {}".format(*source["pair"]),
                    f"{source['answered']} of {source['packets']} answered{median}",
                )
            )
    return rows


def standings(results: Sequence[Result]) -> Iterator[list[object]]:
    """Rows for `HEADINGS`: means over the seeds, with the fewest packet-ins first at each size."""
    for traffic, runs in grouped(results).items():
        cells = [
            (size, mean(seeds, "packet_ins"), policy)
            for policy in runs
            for size, seeds in runs[policy].items()
        ]
        for size, _, policy in sorted(cells):
            yield [traffic, policy, size, *(round(mean(runs[policy][size], m)) for m in MEASURES)]


def flat(results: Sequence[Result]) -> list[dict[str, Any]]:
    """A row of plain values for each run."""
    return [
        {"traffic": traffic_of(result)}
        | {k: v for k, v in result.items() if not isinstance(v, (dict, list)) and k != "cache"}
        for result in results
    ]


def html_table(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    body = list(rows)
    numbers = (
        [bool(headings) and isinstance(cell, (int, float)) for cell in body[0]] if body else []
    )

    def line(tag: str, cells: Sequence[object]) -> str:
        texts = (f"{c:,}" if isinstance(c, (int, float)) else escape(str(c)) for c in cells)
        kinds = (' class="number"' * number for number in numbers)
        pairs = zip(kinds, texts, strict=False)
        return f"<tr>{''.join(f'<{tag}{kind}>{text}</{tag}>' for kind, text in pairs)}</tr>"

    return "\n".join(["<table>", line("th", headings), *(line("td", r) for r in body), "</table>"])
