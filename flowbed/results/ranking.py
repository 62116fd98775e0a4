"""Groups results by traffic, policy and table size, and says which policy won."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import PurePath
from statistics import fmean, geometric_mean
from typing import Any

from flowbed.inputs.traces.builder import name_of
from flowbed.results.result import Result
from flowbed.scenario.policy.spec import OPTIMAL

Runs = dict[str, dict[int, list[Result]]]
"""By policy and table size: one result for each seed."""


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


def _conditions(result: Result) -> dict[str, str | None]:
    """How to name each thing that sets a run apart, beyond its policy, size and seed."""
    options = {
        dotted: f"{dotted}={value}"
        for dotted, value in _leaves(result["scenario"], "")
        if dotted not in ("policy", "table.size", "seed", "name", "description", "timing")
    }
    timing = result["timing"] and f"{result['timing']} timing"
    return {"engine": result["engine"], "timing": timing, **options}


def grouped(results: Sequence[Result]) -> dict[str, Runs]:
    names = {name: PurePath(name).name or name for name in map(traffic_of, results)}
    if len(set(names.values())) < len(names):
        names = {name: name for name in names}
    groups: dict[str, Runs] = defaultdict(lambda: defaultdict(lambda: defaultdict(list)))
    described = [(result, traffic_of(result), _conditions(result)) for result in results]
    peers, versions = defaultdict(list), defaultdict(set)
    for result, traffic, conditions in described:
        peers[traffic, result["policy"] == OPTIMAL].append(conditions)
        versions[result["policy"]].add(result.get("policy_version"))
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
        label = ", ".join(filter(None, parts))
        policy = f"{result['policy']} ({label})" if label else result["policy"]
        groups[names[traffic]][policy][result["table_size"]].append(result)
    return groups


def mean(seeds: Sequence[Result], measure: str) -> float:
    return fmean(result[measure] for result in seeds)


def _ratio(runs: Runs, policy: str, other: str, measure: str) -> float:
    """Over the sizes that both were run at. Adding 1 allows for none at all."""
    sizes = runs[policy].keys() & runs[other].keys()
    ratios = [
        (mean(runs[policy][n], measure) + 1) / (mean(runs[other][n], measure) + 1) for n in sizes
    ]
    return geometric_mean(ratios) if ratios else 1.0


def verdicts(results: Sequence[Result]) -> Iterator[str]:
    for traffic, runs in grouped(results).items():
        rivals = [policy for policy in runs if policy.partition(" (")[0] != OPTIMAL] or list(runs)
        best, *rest = sorted(
            rivals, key=lambda p: geometric_mean(_ratio(runs, p, o, "packet_ins") for o in rivals)
        )
        sizes = ", ".join(f"{size:,}" for size in runs[best])
        if not rest:
            counts = ", ".join(f"{mean(seeds, 'packet_ins'):,.0f}" for seeds in runs[best].values())
            text = f"On {traffic}, {best} sent {counts} packet-ins with {sizes} entries."
        elif (saving := 1 - _ratio(runs, best, rest[0], "packet_ins")) < 0.0005:
            text = f"On {traffic}, {best} and {rest[0]} tie on packet-ins with {sizes} entries."
        else:
            repeats = 1 - _ratio(runs, best, rest[0], "repeat_misses")
            text = (
                f"On {traffic}, {best} won: {saving:.1%} fewer packet-ins than {rest[0]}, "
                f"the next best, and {abs(repeats):.0%} {'fewer' if repeats >= 0 else 'more'} "
                f"repeat misses, over table sizes {sizes}."
            )
        # Across several switches, each with a table of its own, `optimal` can be beaten.
        above = _ratio(runs, best, OPTIMAL, "packet_ins") - 1 if OPTIMAL in runs else -1
        if best != OPTIMAL and above >= 0:
            text += f" It is {above:.0%} above the bound."
        if any(result["drop_flows"] for seeds in runs[best].values() for result in seeds):
            text += " It refused some flows for a full table."
        if any(
            result["partial"]
            for sizes in runs.values()
            for seeds in sizes.values()
            for result in seeds
        ):
            text += " A run was cut short, so its counts are partial."
        yield text
