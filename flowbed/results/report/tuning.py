"""Describes what `compare --tune` tried and chose, for the report and the terminal."""

from collections.abc import Mapping, Sequence
from typing import Any

from flowbed.results.metrics import metric_of
from flowbed.results.result import Result
from flowbed.results.summary.groups import grouped


def _text(values: Mapping[str, Any]) -> str:
    return ", ".join(f"{dotted.removeprefix('policy.')}={v}" for dotted, v in values.items())


def tuning_notes(results: Sequence[Result]) -> list[str]:
    """Return the sentences that say how the policies were tuned, if any policy was."""
    return list(
        dict.fromkeys(
            f"The policies' options were tuned for {tuning['better']} {tuning['metric']} "
            f"on {tuning['split_by']}"
            f"{'s' * (len(tuning['tuned_on']) > 1)} {', '.join(map(str, tuning['tuned_on']))}. "
            f"Every policy's results are from the other {tuning['split_by']}s only."
            for result in results
            if (tuning := result.get("tuning"))
        )
    )


def tuning_table(results: Sequence[Result]) -> tuple[list[str], list[list[object]]]:
    """Return the column headers, and a row for each candidate of each tuned policy and size."""
    rows: list[list[object]] = []
    for traffic, runs in grouped(results).items():
        for label, by_size in runs.items():
            for size, (run, *_) in by_size.items():
                tuning = run.get("tuning") or {}
                for tried in tuning.get("tried", ()):
                    value = metric_of(tuning["metric"]).format_with_unit(tried["mean"])
                    mark = "chosen" * (tried["values"] == run["tuned"])
                    rows.append([traffic, label, size, _text(tried["values"]), value, mark])
    return ["traffic", "policy", "size", "tried", "mean on the tuning half", "choice"], rows
