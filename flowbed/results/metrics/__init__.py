"""Looks up the declared metrics, and reads their values from results.

A key such as `sources.1.loss` matches the declaration `sources.*.loss`. The declarations form a
tree with the same shape as a result, so that the two can be walked together.
"""

import textwrap
from collections.abc import Callable, Iterator, Mapping
from functools import lru_cache
from typing import Any, Literal

from flowbed.results.metrics.catalog import DROP_REASONS, RUN_FIELDS, SECTIONS
from flowbed.results.metrics.schema import Better, Metric, Sampling, Section, Unit, WarmUp, percent
from flowbed.results.result import Result

__all__ = [
    "METRICS", "Better", "Metric", "Sampling", "Unit", "WarmUp", "columns", "map_numbers",
    "metric_keys", "metric_of", "metric_values", "percent", "reference", "value_of",
]  # fmt: skip

METRICS = [metric for section in SECTIONS for metric in section.metrics]


class _MetricTree:
    """The declarations under one key of a result."""

    def __init__(self, sections: list[Section]) -> None:
        self.metric: Metric | None = None
        self.children: dict[str, _MetricTree] = {}
        for metric in (metric for section in sections for metric in section.metrics):
            node = self
            for name in metric.key.split("."):
                node = node.children.setdefault(name, _MetricTree([]))
            if node.metric:
                raise ValueError(f"the metric {metric.key} is declared twice")
            node.metric = metric

    def child(self, name: object) -> "_MetricTree":
        return self.children.get(str(name)) or self.children.get("*") or _UNDECLARED


_UNDECLARED = _MetricTree([])
_ALL = _MetricTree(SECTIONS)
_WITHOUT_BREAKDOWNS = _MetricTree([section for section in SECTIONS if not section.breakdown])


def _path(key: str) -> list[str]:
    """Split a key at its dots. The name of a policy's own metric may itself contain dots."""
    return key.split(".", 1 if key.startswith("policy_metrics.") else -1)


@lru_cache(maxsize=1024)
def metric_of(key: str) -> Metric:
    """Return the declaration that a key matches. Raise KeyError if there is none."""
    node = _ALL
    for name in _path(key):
        node = node.child(name)
    if node.metric is None:
        raise KeyError(key)
    return node.metric


def columns(view: Literal["table", "terminal", "latex"], of: str = "") -> list[Metric]:
    """Return the metrics that a table shows, in order.

    `of` is "" for the main table, "sources" for the table with a row for each source, or "switches"
    for the table with a row for each switch.
    """
    shown = [m for m in METRICS if getattr(m, view) and m.key.rpartition(".*.")[0] == of]
    return sorted(shown, key=lambda metric: getattr(metric, view))


def _item(owner: Any, name: str) -> Any:
    """Return an element of a list or a dict by its index or key, or None if it is absent."""
    if isinstance(owner, list):
        return owner[int(name)] if int(name) < len(owner) else None
    return owner.get(name) if owner else None


def _read(metric: Metric, owner: Any, name: str) -> float | None:
    value = metric.derive(owner) if metric.derive and owner else _item(owner, name)
    return metric.default if value is None else value


def value_of(result: Result, key: str) -> float | None:
    """Return a metric's value, or None if it is null or an older flowbed did not record it."""
    *path, name = _path(key)
    owner = result
    for step in path:
        owner = _item(owner, step)
    return _read(metric_of(key), owner, name)


def _known_names(node: _MetricTree) -> tuple[str, ...]:
    return node.metric.names if node.metric else ()


def _values(tree: _MetricTree, owner: Any, prefix: str) -> Iterator[tuple[str, float]]:
    """Yield the dotted key and the value of each metric of `tree` that `owner` contains."""
    for pattern, node in tree.children.items():
        names = [pattern]
        if pattern == "*":
            present = map(str, range(len(owner))) if isinstance(owner, list) else owner
            names = list(dict.fromkeys([*_known_names(node), *present]))
        for name in names:
            if node.metric and (value := _read(node.metric, owner, name)) is not None:
                yield prefix + name, value
            if node.children and (inner := _item(owner, name)) is not None:
                yield from _values(node, inner, f"{prefix}{name}.")


@lru_cache(maxsize=1024)
def _column_order(key: str) -> tuple[list[int], int]:
    """Return a sort key that orders metrics by traffic source, and then in declaration order."""
    names = [] if key.startswith("policy_metrics.") else key.split(".")
    return [int(name) for name in names if name.isdigit()], METRICS.index(metric_of(key))


def metric_values(result: Result) -> dict[str, float]:
    """Return a result's metrics by key, except those of the sections marked `breakdown`."""
    values = dict(_values(_WITHOUT_BREAKDOWNS, result, ""))
    return {key: values[key] for key in sorted(values, key=_column_order)}


def metric_keys(source_count: int) -> list[str]:
    """Return the keys that `metric_values` can have for a scenario with that many sources."""

    def keys(tree: _MetricTree, prefix: str) -> Iterator[str]:
        for pattern, node in tree.children.items():
            matches = range(source_count) if prefix == "sources." else _known_names(node)
            for name in matches if pattern == "*" else [pattern]:
                if node.metric:
                    yield f"{prefix}{name}"
                yield from keys(node, f"{prefix}{name}.")

    return list(keys(_WITHOUT_BREAKDOWNS, ""))


def map_numbers(result: Result, change: Callable[[Metric, float], float]) -> Result:
    """Return a copy of a result with `change` applied to every metric, nested ones included.

    Raise LookupError for a number that is not declared, so that none is passed over in silence.
    """

    def walk(node: _MetricTree, value: Any, path: tuple[object, ...]) -> Any:
        if isinstance(value, Mapping):
            return {k: walk(node.child(k), inner, (*path, k)) for k, inner in value.items()}
        if isinstance(value, list):
            return [walk(node.child(i), inner, (*path, i)) for i, inner in enumerate(value)]
        if isinstance(value, bool) or not isinstance(value, (int, float)):
            return value
        if node.metric is None:
            raise LookupError(f"{'.'.join(map(str, path))} is not declared in metrics/catalog.py")
        return change(node.metric, value)

    return {
        key: value if key in RUN_FIELDS else walk(_ALL.child(key), value, (key,))
        for key, value in result.items()
    }


def _markdown_table(header: str, rows: list[list[str]]) -> list[str]:
    rule = "|---" * (header.count("|") + 1) + "|"
    return [f"| {header} |", rule, *(f"| {' | '.join(row)} |" for row in rows), ""]


def reference() -> str:
    """Return the generated part of docs/results.md."""
    lines = ["## The run", ""]
    lines += _markdown_table("Key | Meaning", [[f"`{k}`", text] for k, text in RUN_FIELDS.items()])
    for section in SECTIONS:
        if section.breakdown and "## Breakdowns" not in lines:
            note = "The metrics below are in the JSON, but not in `results.csv` or `--limit`."
            lines += ["## Breakdowns", "", note, ""]
        lines += [f"{'###' if section.breakdown else '##'} {section.title}", ""]
        lines += [textwrap.fill(section.introduction, 100, break_on_hyphens=False), ""]
        rows = [
            [
                f"`{metric.key}`",
                metric.description,
                metric.unit.value,
                metric.better.value,
                "scaled ±" if metric.sampling.has_interval else metric.sampling.value,
                metric.warm_up.value,
            ]
            for metric in section.metrics
        ]
        lines += _markdown_table("Key | Meaning | Unit | Better | Sample | Warm-up", rows)
    lines += ["## Drop reasons", ""]
    lines += _markdown_table("Reason | Meaning", [[f"`{k}`", t] for k, t in DROP_REASONS.items()])
    return "\n".join(lines).rstrip()
