"""Groups results by traffic, policy and table size, and finds the runs that are comparable."""

from collections import defaultdict
from collections.abc import Hashable, Iterator, Mapping, Sequence
from functools import cache
from pathlib import PurePath
from typing import Any, cast

from pydantic import BaseModel

from flowbed.inputs.traces.builder import name_of
from flowbed.results.result import Result
from flowbed.scenario.options import Scenario
from flowbed.scenario.policy.spec import OPTIMAL

RunSet = Sequence[Result]
"""The runs of one policy at one table size: one result for each seed and time window."""
Runs = dict[str, dict[int, list[Result]]]
"""The runs on one workload or capture, by the policy's label and then by the table size."""

_NOT_CONDITIONS = "policy", "table.size", "seed", "name", "description", "timing"
_DURATION_TOLERANCE_S = 0.5


def _name(file: str | list[str]) -> str:
    return file if isinstance(file, str) else name_of(file)


def traffic_of(result: Result) -> str:
    """Name a run's traffic by its files, or else by its scenario."""
    scenario = result["scenario"]
    return (
        ", ".join(_name(s["file"]) for s in scenario["traffic"] if "file" in s)
        or scenario["name"]
        or "traffic"
    )


def _leaves(value: Any, dotted: str) -> Iterator[tuple[str, Any]]:
    """Yield each scalar or empty container in a nested value, with its dotted path."""
    if isinstance(value, (dict, list)) and value:
        for key, inner in value.items() if isinstance(value, dict) else enumerate(value):
            yield from _leaves(inner, f"{dotted}.{key}".lstrip("."))
    else:
        yield dotted, value


def _options(defaults: BaseModel, given: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Return each option by its dotted name. An option missing from `given` gets its default."""
    options: dict[str, Any] = {}
    for name, default in defaults:
        if isinstance(default, BaseModel):
            options |= _options(default, given.get(name, {}), f"{prefix}{name}.")
        elif name in given:
            options[prefix + name] = given[name]
        else:
            options[prefix + name] = defaults.model_dump(mode="json", include={name})[name]
    newer = [name for name in given if name not in type(defaults).model_fields]
    return options | {prefix + name: given[name] for name in newer}


def _scenario_conditions(result: Result) -> dict[str, Any]:
    """Return the options that must be equal in runs that are compared.

    For a time window, the start and duration are those of the whole run, so that all windows of one
    run have equal conditions.
    """
    options = _options(_default_scenario(), result["scenario"])
    if window := result.get("window"):
        options |= {key: window[key] for key in ("start_s", "duration_s")}
    return {dotted: value for dotted, value in options.items() if dotted not in _NOT_CONDITIONS}


@cache
def _default_scenario() -> Scenario:
    return Scenario()


def _run_conditions(result: Result) -> dict[str, str | None]:
    timing = result["timing"] and f"{result['timing']} timing"
    windows = f"{window['of']} windows" if (window := result.get("window")) else ""
    return {"engine": result["engine"], "timing": timing, "windows": windows}


def conditions_of(result: Result) -> dict[str, str | None]:
    """Describe each condition of a run, as in "control_delay_s=0.01", for use in labels.

    The conditions are all settings except the policy, table size, seed and window number.
    """
    leaves = _leaves(_scenario_conditions(result), "")
    return _run_conditions(result) | {dotted: f"{dotted}={value}" for dotted, value in leaves}


def conditions_key(result: Result, ignored: Sequence[str] = ()) -> Hashable:
    """Return a key that is equal for runs under the same conditions, apart from those `ignored`."""
    conditions = _run_conditions(result) | _scenario_conditions(result)
    return _frozen({name: value for name, value in conditions.items() if name not in ignored})


def _frozen(value: Any) -> Hashable:
    """Return a hashable copy of a JSON value."""
    if isinstance(value, dict):
        return frozenset((key, _frozen(inner)) for key, inner in value.items())
    return tuple(map(_frozen, value)) if isinstance(value, list) else cast(Hashable, value)


def similar_durations(a_s: float, b_s: float) -> bool:
    """Return whether two runs lasted equally long. They do unless one was cut short."""
    return abs(a_s - b_s) <= _DURATION_TOLERANCE_S


def label_of(result: Result) -> str:
    return str(result.get("label") or result["policy"])


def _competitor(result: Result) -> str:
    """Name a run's policy. A tuned policy has one name, whichever values were chosen for it."""
    tuning = result.get("tuning")
    return f"{tuning['policy']}, tuned" if tuning else str(result["policy"])


def every_run_set(runs: Runs) -> list[list[Result]]:
    return [run_set for by_size in runs.values() for run_set in by_size.values()]


def every_run(runs: Runs) -> list[Result]:
    return [result for run_set in every_run_set(runs) for result in run_set]


def default_size(result: Result) -> int:
    """Return the run's `--table-size`, which applies to each switch not in `table.sizes`."""
    return int(result["scenario"]["table"]["size"])


def _compared_sizes(results: Sequence[Result]) -> list[int]:
    """Return the table size under which each run is listed, plotted and compared.

    This is normally the size of the watched switch's table. If `table.sizes` fixes that size while
    `--table-size` varies, all runs on the same traffic are listed under their `--table-size`.
    """
    default_sizes = defaultdict(set)
    for result in results:
        default_sizes[traffic_of(result), result["table_size"]].add(default_size(result))
    ambiguous = {traffic for (traffic, _), sizes in default_sizes.items() if len(sizes) > 1}
    return [default_size(r) if traffic_of(r) in ambiguous else r["table_size"] for r in results]


def grouped(results: Sequence[Result]) -> dict[str, Runs]:
    """Group results by traffic, then by policy label, and then by table size.

    Runs that differ only in their seed or time window are put in one list. If runs on the same
    traffic differ in another setting, the setting is added to their labels, as in "lru
    (control_delay_s=0.01)".
    """
    names = {name: PurePath(name).name or name for name in map(traffic_of, results)}
    if len(set(names.values())) < len(names):
        names = {name: name for name in names}
    groups: dict[str, Runs] = defaultdict(lambda: defaultdict(lambda: defaultdict(list)))
    described = [(result, traffic_of(result), conditions_of(result)) for result in results]
    peers = defaultdict(list)
    versions = defaultdict(set)
    policies = defaultdict(set)
    for result, traffic, conditions in described:
        peers[traffic, result["policy"] == OPTIMAL].append(conditions)
        versions[result["policy"]].add(result.get("policy_version"))
        policies[label_of(result)].add(_competitor(result))
    varying = {
        group: [
            key
            for key in dict.fromkeys(key for each in every for key in each)
            if len({each.get(key, "") for each in every} - {None}) > 1
        ]
        for group, every in peers.items()
    }
    sized = zip(_compared_sizes(results), described, strict=True)
    for size, (result, traffic, conditions) in sorted(sized, key=lambda each: each[0]):
        keys = varying[traffic, result["policy"] == OPTIMAL]
        parts = [conditions.get(key) for key in keys]
        if len(versions[result["policy"]]) > 1:
            parts.append(f"version {result.get('policy_version') or 'unknown'}")
        if len(policies[label := label_of(result)]) > 1:
            parts.insert(0, _competitor(result))
        apart = ", ".join(filter(None, parts))
        policy = f"{label} ({apart})" if apart else label
        groups[names[traffic]][policy][size].append(result)
    return groups


def by_conditions(runs: Runs) -> list[Runs]:
    """Split runs into groups of comparable runs, leaving out the policy `optimal`.

    Within a group, runs differ only in their policy, table size, seed and time window.
    """
    groups: list[Runs] = []
    index: defaultdict[Hashable, dict[float, Runs]] = defaultdict(dict)
    for label, by_size in runs.items():
        for size, run_set in by_size.items():
            if (run := run_set[0])["policy"] == OPTIMAL:
                continue
            by_duration = index[conditions_key(run)]
            known_s = (s for s in by_duration if similar_durations(s, run["duration_s"]))
            duration_s = next(known_s, run["duration_s"])
            if duration_s not in by_duration:
                groups.append(by_duration.setdefault(duration_s, {}))
            by_duration[duration_s].setdefault(label, {})[size] = run_set
    return groups


def name_without(result: Result, option: str) -> str:
    """Name a run by its policy and by every varied option except `option`."""
    own = option.removeprefix("policy.") if option.startswith("policy.") else None
    if label := result.get("label"):
        name = label.replace(f", {own}={result['varied'][option]}", "")
    else:
        name, _, options = result["policy"].partition(":")
        kept = [each for each in options.split(",") if each and each.partition("=")[0] != own]
        name += f":{','.join(kept)}" if kept else ""
    others = [
        f"{k}={v}"
        for k, v in result["varied"].items()
        if k != option and not k.startswith("policy.")
    ]
    return ", ".join([name, *others])


def along(runs: Runs, option: str) -> dict[tuple[str, int], list[list[Result]]]:
    """Collect the run sets that differ only in `option`, such as the points of one plotted line.

    The keys are the name from `name_without` and the table size. Lists of one run set are omitted.
    """
    series: dict[tuple[str, int], list[list[Result]]] = {}
    for by_size in runs.values():
        for size, run_set in by_size.items():
            if option in (run_set[0].get("varied") or ()):
                series.setdefault((name_without(run_set[0], option), size), []).append(run_set)
    return {name: line for name, line in series.items() if len(line) > 1}


def varied_options(runs: Runs) -> list[str]:
    return list(dict.fromkeys(option for r in every_run(runs) for option in r.get("varied") or ()))
