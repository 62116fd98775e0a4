"""Checks the metrics that a user chose with `--metric`, and gives each a label and a direction."""

import difflib
from collections.abc import Iterable, Sequence

from controlplane.errors import InputError
from flowbed.results.metrics import METRICS, Better, Metric, metric_of, value_of
from flowbed.results.result import Result

MetricNames = str | Iterable[str] | None
"""One key or several, each of which may end in `:lower` or `:higher`."""

POLICY_METRICS = "policy_metrics."
_LISTS = "periods", "timeouts", "series", "delay_quantiles"
_OPEN_ENDED = "hosts", "classes", "batches", "queue", *_LISTS
"""The parts of a result whose names or indexes are known only after the run."""
_TAKEN_HEADERS = {"traffic", "policy", "size", "source", "evicts by", *(m.header for m in METRICS)}
"""A policy's metric with one of these names is shown by its whole key."""


def _known_keys(source_count: int, switches: Sequence[str]) -> list[str]:
    """Return every key that can be known before a run."""
    owners = {
        "sources": [str(i) for i in range(source_count)],
        "switches": switches,
        "cache": ["mice", "elephants"],
    }
    keys = []
    for metric in METRICS:
        names = owners.get(metric.key.partition(".*.")[0], ["*"])
        for key in (metric.key.replace("*", name, 1) for name in names):
            keys += [key.replace("*", last) for last in metric.names] or [key]
    return [key for key in dict.fromkeys(keys) if "*" not in key]


def _is_open_ended(key: str) -> bool:
    """Return whether a key is valid, but contains a name or an index that only a run can supply."""
    try:
        pattern = metric_of(key).key.split(".")
    except KeyError:
        return False
    if key.startswith(POLICY_METRICS):
        return key != POLICY_METRICS
    names = [name for name, part in zip(key.split("."), pattern, strict=True) if part == "*"]
    if pattern[0] in _LISTS:
        return bool(names) and names[0].isdecimal()
    return pattern[0] in _OPEN_ENDED


def _hint(key: str, known: list[str], source_count: int, switches: Sequence[str]) -> str:
    owner, name, *_ = *key.split("."), ""
    if owner == "policy_metrics":
        return "give the name that the policy records, as in policy_metrics.mine"
    if owner == "sources" and not (name.isdecimal() and int(name) < source_count):
        return f"sources are numbered from 0, and this traffic has {source_count}"
    if owner == "switches" and name not in switches:
        nearest = difflib.get_close_matches(name, switches, 8, 0)
        return f"the nearest switches are {', '.join(sorted(nearest))}"
    if inner := [each for each in known if each.startswith(f"{key}.")]:
        return f"choose from {', '.join(inner)}"
    nearest = difflib.get_close_matches(key[:100], known, 3, 0)
    return f"the nearest names are {', '.join(nearest)}"


def _label(key: str, declared: Metric) -> str:
    """Return a label that names the source or switch too, such as "loss of source 1"."""
    if key.startswith(POLICY_METRICS):
        name = key.removeprefix(POLICY_METRICS)
        if name in _TAKEN_HEADERS:
            return key
        return name if name.isprintable() else repr(name)
    owner, *path = key.split(".")
    if "*" not in declared.key:
        return key if owner == "prompt" else declared.label
    if owner not in ("sources", "switches", "dropped"):
        return key
    label = f"{declared.label} as {path[-1]}" if declared.names else declared.label
    return label + {"sources": f" of source {path[0]}", "switches": f" of {path[0]}"}.get(owner, "")


def described(text: str) -> Metric:
    """Return the declaration of a valid `KEY` or `KEY:DIRECTION`, with its own key and label.

    `better` is never `NEITHER`. Without a declared or given direction, lower is assumed.
    """
    key, _, direction = text.rpartition(":")
    if direction not in ("lower", "higher") or not key:
        key = text
        direction = ""
    declared = metric_of(key)
    better = Better(direction) if direction else declared.better
    return declared._replace(
        key=key,
        label=_label(key, declared),
        better=Better.LOWER if better is Better.NEITHER else better,
        direction_assumed=better is Better.NEITHER,
        short_label="",
        latex_label="",
    )


def chosen_metrics(names: MetricNames, source_count: int, switches: Iterable[str]) -> list[Metric]:
    """Return the chosen metrics in order. For a bad key, raise InputError with a hint."""
    if names is None:
        return []
    given = [names] if isinstance(names, str) or not isinstance(names, Iterable) else names
    switches = list(dict.fromkeys(switches))
    known = _known_keys(source_count, switches)
    chosen: dict[str, Metric] = {}
    for text in given:
        if not isinstance(text, str):
            raise InputError(f"--metric {text!r}: give the key of a metric, such as installs")
        key = text.removesuffix(":lower" if text.endswith(":lower") else ":higher")
        if key not in known and not _is_open_ended(key):
            if key.rpartition(":")[0] in known:
                raise InputError(f"--metric {text}: the direction is :lower or :higher")
            hint = _hint(key, known, source_count, switches)
            raise InputError(f"--metric {text}: a result has no such number; {hint}")
        metric = described(text)
        if chosen.setdefault(key, metric).better is not metric.better:
            raise InputError(f"--metric {key} is given twice, with opposite directions")
    return list(chosen.values())


def measured_metrics(names: MetricNames, results: Sequence[Result]) -> list[Metric]:
    """Return the chosen metrics. Raise InputError if none of these results has one of them.

    If a run failed, a missing value is no error, because the failure is the cause to report.
    """
    source_count = max((len(result["sources"]) for result in results), default=0)
    switches = (name for result in results for name in result.get("switches", ()))
    metrics = chosen_metrics(names, source_count, switches)
    for key in (metric.key for metric in metrics):
        if any(result["error"] or value_of(result, key) is not None for result in results):
            continue
        if not key.startswith(POLICY_METRICS):
            raise InputError(f"--metric {key}: none of these runs has a value for this metric")
        recorded = sorted({name for result in results for name in result.get("policy_metrics", ())})
        raise InputError(
            f"--metric {key}: no policy recorded this metric; "
            f"the policies recorded {', '.join(recorded) or 'nothing'}"
        )
    return metrics


def text_of(metric: Metric) -> str:
    """Return the value of `--metric` that chooses this metric."""
    is_plain = metric.direction_assumed or metric.better is metric_of(metric.key).better
    return metric.key if is_plain else f"{metric.key}:{metric.better.value}"


def needs_causal_replay(key: str, results: Iterable[Result]) -> bool:
    """Return whether `key` is a completion delay, and one of these runs has recorded replay."""
    is_completion = "completion_delay_ms" in key.split(".") and not key.startswith(POLICY_METRICS)
    return is_completion and any(r["scenario"].get("replay") != "causal" for r in results)


COMPLETION_CAVEAT = "completion means little without causal replay"
PACKET_INS = described("packet_ins")
"""The headline metric if the user chooses none."""
