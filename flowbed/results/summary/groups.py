"""Groups results by traffic, policy and table size."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import PurePath
from typing import Any

from flowbed.inputs.traces.builder import name_of
from flowbed.results.result import Result
from flowbed.scenario.policy.spec import OPTIMAL

DROP_REASONS = (
    "denied",
    "no_route",
    "table_full",
    "controller_overloaded",
    "throttled",
    "link_down",
    "switch_down",
    "still_waiting",
    "lost",
)
AT_LEAST = "hit_share", "byte_hit_share"
"""The figures of which more is better, so that a limit on one is the least that it may be."""
Runs = dict[str, dict[int, list[Result]]]
"""By policy and table size, a cell: one result for each seed and window."""
SOURCE_FIGURES = "packets", "delivered", "packet_ins", "dropped", "loss"
_NOT_FIGURES = "format", "seed", "start_s", "warm_up_s", "reply_hit_share"


def _name(file: str | list[str]) -> str:
    return file if isinstance(file, str) else name_of(file)


def traffic_of(result: Result) -> str:
    scenario = result["scenario"]
    return (
        ", ".join(_name(s["file"]) for s in scenario["traffic"] if "file" in s)
        or scenario["name"]
        or "traffic"
    )


def _leaves(value: Any, dotted: str) -> Iterator[tuple[str, Any]]:
    if isinstance(value, (dict, list)) and value:
        for key, inner in value.items() if isinstance(value, dict) else enumerate(value):
            yield from _leaves(inner, f"{dotted}.{key}".lstrip("."))
    else:
        yield dotted, value


def conditions_of(result: Result) -> dict[str, str | None]:
    """How to name each thing that sets a run apart, beyond its policy, size, seed and window."""
    scenario = {"start_s": 0.0, "warm_up_s": 0.0, **result["scenario"]}
    if window := result.get("window"):
        scenario |= {key: window[key] for key in ("start_s", "duration_s")}
    options = {
        dotted: f"{dotted}={value}"
        for dotted, value in _leaves(scenario, "")
        if dotted not in ("policy", "table.size", "seed", "name", "description", "timing")
    }
    timing = result["timing"] and f"{result['timing']} timing"
    windows = f"{window['of']} windows" if window else ""
    return {"engine": result["engine"], "timing": timing, "windows": windows, **options}


def label_of(result: Result) -> str:
    return str(result.get("label") or result["policy"])


def every_cell(runs: Runs) -> list[list[Result]]:
    return [cell for by_size in runs.values() for cell in by_size.values()]


def every_run(runs: Runs) -> list[Result]:
    return [result for cell in every_cell(runs) for result in cell]


def grouped(results: Sequence[Result]) -> dict[str, Runs]:
    names = {name: PurePath(name).name or name for name in map(traffic_of, results)}
    if len(set(names.values())) < len(names):
        names = {name: name for name in names}
    groups: dict[str, Runs] = defaultdict(lambda: defaultdict(lambda: defaultdict(list)))
    described = [(result, traffic_of(result), conditions_of(result)) for result in results]
    peers, versions, policies = defaultdict(list), defaultdict(set), defaultdict(set)
    for result, traffic, conditions in described:
        peers[traffic, result["policy"] == OPTIMAL].append(conditions)
        versions[result["policy"]].add(result.get("policy_version"))
        policies[label_of(result)].add(result["policy"])
    varying = {
        group: [
            key
            for key in dict.fromkeys(key for each in every for key in each)
            if len({each.get(key, "") for each in every} - {None}) > 1
        ]
        for group, every in peers.items()
    }
    for result, traffic, conditions in sorted(described, key=lambda each: each[0]["table_size"]):
        keys = varying[traffic, result["policy"] == OPTIMAL]
        parts = [conditions.get(key) for key in keys]
        if len(versions[result["policy"]]) > 1:
            parts.append(f"version {result.get('policy_version') or 'unknown'}")
        if len(policies[label := label_of(result)]) > 1:
            parts.insert(0, result["policy"])
        apart = ", ".join(filter(None, parts))
        policy = f"{label} ({apart})" if apart else label
        groups[names[traffic]][policy][result["table_size"]].append(result)
    return groups


def by_conditions(runs: Runs) -> list[Runs]:
    """Apart from `optimal`: the groups whose runs differ only in policy, size and seed."""
    groups: list[tuple[Result, Runs]] = []
    for label, by_size in runs.items():
        for size, cell in by_size.items():
            if (run := cell[0])["policy"] != OPTIMAL:
                group = next((group for first, group in groups if alike(first, run)), None)
                if group is None:
                    groups.append((run, group := {}))
                group.setdefault(label, {})[size] = cell
    return [group for _, group in groups]


def differences(a: Result, b: Result) -> set[str]:
    """The conditions in which two runs differ. An option that only one release has is not one."""
    ours, theirs = conditions_of(a), conditions_of(b)
    found = {key for key in ours.keys() & theirs.keys() if ours[key] != theirs[key]}
    for key in ours.keys() ^ theirs.keys():
        if key.partition(".")[0] in ("traffic", "acl", "topology"):
            found.add(key)
    if abs(a["duration_s"] - b["duration_s"]) > 0.5:
        found.add("duration_s")
    return found


def alike(a: Result, b: Result) -> bool:
    return not differences(a, b)


def figures_of(result: Result) -> dict[str, float]:
    """Every number of a run as a whole, by its dotted key."""
    figures = {k: v for k, v in result.items() if type(v) in (int, float)}
    dropped = result["dropped"]
    figures["dropped"] = sum(dropped.values())
    figures["loss"] = 1 - result["delivered"] / result["packets"] if result["packets"] else 0.0
    figures |= {f"dropped.{r}": dropped.get(r, 0) for r in dict.fromkeys([*DROP_REASONS, *dropped])}
    figures |= {f"miss_delay_ms.{k}": v for k, v in result.get("miss_delay_ms", {}).items()}
    # Misses of a flow that had missed before, and whose rule was not on its way.
    figures["repeat_decisions"] = max(result["repeat_misses"] - result["in_flight"], 0)
    for i, source in enumerate(result["sources"]):
        own = source | ({"dropped": sum(source["dropped"].values())} if "dropped" in source else {})
        figures |= {f"sources.{i}.{key}": own[key] for key in SOURCE_FIGURES if key in own}
        figures |= {f"sources.{i}.dropped.{r}": n for r, n in source.get("dropped", {}).items()}
    return {k: v for k, v in figures.items() if k not in _NOT_FIGURES}


def name_without(result: Result, option: str) -> str:
    """The policy and the other varied options."""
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
    """By name and table size, the cells that differ in that option alone."""
    series: dict[tuple[str, int], list[list[Result]]] = {}
    for by_size in runs.values():
        for size, cell in by_size.items():
            if option in (cell[0].get("varied") or ()):
                series.setdefault((name_without(cell[0], option), size), []).append(cell)
    return {name: line for name, line in series.items() if len(line) > 1}


def varied_options(runs: Runs) -> list[str]:
    return list(dict.fromkeys(option for r in every_run(runs) for option in r.get("varied") or ()))
