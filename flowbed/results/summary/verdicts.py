"""What a set of runs shows, in plain words. It compares only runs that are alike."""

import math
from collections.abc import Iterator, Sequence
from itertools import pairwise
from statistics import geometric_mean

from flowbed.results.result import Result
from flowbed.results.summary.groups import (
    AT_LEAST,
    Runs,
    along,
    by_conditions,
    differences,
    figures_of,
    grouped,
    mean,
    name_without,
)
from flowbed.scenario.policy.spec import OPTIMAL

_NOTABLE_LOSS = 0.0005
_BOUND_IGNORES = ("engine", "timing", "replay", "slow", "control_delay_s")


def verdicts(results: Sequence[Result]) -> Iterator[str]:
    for traffic, runs in grouped(results).items():
        every = _all(runs)
        if all("size" in result for result in every):
            yield from _sizes_found(traffic, runs)
        else:
            groups = by_conditions(runs) or [runs]
            bounds = [result for result in every if result["policy"] == OPTIMAL]
            if any(len(group) > 1 for group in groups) or not every[0].get("varied"):
                for group in groups:
                    yield from _contest(traffic, group, bounds)
            yield from _effects(traffic, runs)
        if any(result["partial"] for result in every):
            yield "A run was cut short, so its counts are partial."
        if samples := {r["sample"]["fraction"] for r in every if r.get("sample")}:
            shares = " or ".join(f"{100 * share:g}%" for share in sorted(samples))
            yield f"These are estimates, from {shares} of the connections."


def _all(runs: Runs) -> list[Result]:
    return [result for sizes in runs.values() for seeds in sizes.values() for result in seeds]


def _ratio(runs: Runs, policy: str, other: str, measure: str, sizes: Sequence[int]) -> float:
    """Adding 1 allows for none at all."""
    return geometric_mean(
        (mean(runs[policy][n], measure) + 1) / (mean(runs[other][n], measure) + 1) for n in sizes
    )


def _listed(numbers: Sequence[float]) -> str:
    return ", ".join(f"{number:,.0f}" for number in numbers)


def _contest(traffic: str, runs: Runs, bounds: list[Result]) -> Iterator[str]:
    """Among the most policies that share a size. The others are told of by themselves."""
    entrants = max(
        ([p for p in runs if size in runs[p]] for by_size in runs.values() for size in by_size),
        key=len,
    )
    sizes = [size for size in runs[entrants[0]] if all(size in runs[p] for p in entrants)]
    best, *rest = sorted(entrants, key=lambda p: _ratio(runs, p, entrants[0], "packet_ins", sizes))
    losses = {p: max(mean(runs[p][size], "loss") for size in sizes) for p in entrants}
    if not rest:
        counts = _listed([mean(runs[best][size], "packet_ins") for size in sizes])
        text = f"On {traffic}, {best} sent {counts} packet-ins with {_listed(sizes)} entries."
    elif (saving := 1 - _ratio(runs, best, rest[0], "packet_ins", sizes)) < 0.0005:
        text = (
            f"On {traffic}, {best} and {rest[0]} tie on packet-ins with {_listed(sizes)} entries."
        )
    else:
        verb = "sent the fewest" if losses[best] > min(losses.values()) + _NOTABLE_LOSS else "won"
        text = (
            f"On {traffic}, {best} {verb}: {saving:.1%} fewer packet-ins than {rest[0]}, "
            f"the next best, over table sizes {_listed(sizes)}."
        )
    text += _against_bound(best, [runs[best][size] for size in sizes], bounds)
    for policy in (p for p in (best, *rest) if losses[p] > _NOTABLE_LOSS):
        worst = max((runs[policy][n][0] for n in sizes), key=lambda r: figures_of(r)["loss"])
        reason = max(worst["dropped"], key=worst["dropped"].get, default="lost")
        if policy == best or losses[policy] > losses[best] + _NOTABLE_LOSS:
            text += f" {policy} dropped up to {losses[policy]:.1%} of the packets ({reason})."
    yield text
    if rest and not any(losses[p] > min(losses.values()) + _NOTABLE_LOSS for p in (best, rest[0])):
        usual = next((p for p in rest if p.partition(" (")[0] == "lru"), rest[0])
        yield from _equivalent(runs, best, usual)
    if others := {policy: runs[policy] for policy in runs if policy not in entrants}:
        yield from _contest(traffic, others, bounds)


def _against_bound(policy: str, cells: list[list[Result]], bounds: list[Result]) -> str:
    """`optimal` has no packets in flight, drops none, and installs no rule for a reply."""
    first = cells[0][0]
    if first["policy"] == OPTIMAL or any(seeds[0]["drop_flows"] for seeds in cells):
        return ""
    if first.get("reply_rules") and first["connections"]:
        each = [
            (mean(s, "packet_ins") - mean(s, "in_flight")) / mean(s, "connections") for s in cells
        ]
        ratio = geometric_mean(max(n, 1e-9) for n in each)
        return f" Apart from packets in flight, that is {ratio:.2f} a connection; 1 is the floor."
    ratios = []
    for seeds in cells:
        same = [
            bound
            for bound in bounds
            if bound["table_size"] == seeds[0]["table_size"]
            and all(key.startswith(_BOUND_IGNORES) for key in differences(bound, seeds[0]))
        ]
        if same:
            ours = mean(seeds, "packet_ins") - mean(seeds, "in_flight")
            ratios.append((ours + 1) / (mean(same, "packet_ins") + 1))
    # Across several switches, each with a table of its own, `optimal` can be beaten.
    if not ratios or (above := geometric_mean(ratios) - 1) < -0.005:
        return ""
    apart = "Apart from packets in flight, it" if any(s[0]["in_flight"] for s in cells) else "It"
    place = f"{above:.0%} above" if above >= 0.005 else "at"
    return f" {apart} is {place} the bound for one-way policies."


def _equivalent(runs: Runs, policy: str, other: str) -> Iterator[str]:
    """Read off between two sizes that were run, on logarithmic axes."""
    curve = [(size, mean(seeds, "packet_ins") + 1) for size, seeds in sorted(runs[policy].items())]
    for size, seeds in sorted(runs[other].items(), reverse=True):
        goal, needs = mean(seeds, "packet_ins") + 1, None
        if curve[0][1] <= goal and curve[0][0] < size:
            needs = f"at most {curve[0][0]:,}"
        for (small, more), (large, fewer) in pairwise(curve):
            if not needs and more > goal >= fewer and small < size:
                between = small * (large / small) ** (
                    math.log(more / goal) / math.log(more / fewer)
                )
                needs = f"about {float(f'{between:.2g}'):,.0f}"
        if needs:
            yield f"{policy} needs {needs} entries to do what {other} does with {size:,}."
            return


def _sizes_found(traffic: str, runs: Runs) -> Iterator[str]:
    for group in [*by_conditions(runs), {p: runs[p] for p in runs if p == OPTIMAL}]:
        by_limits: dict[str, list[tuple[str, Result]]] = {}
        for policy in group:
            for result in _all({policy: group[policy]}):
                limits = (
                    f"{key} at or {'above' if key in AT_LEAST else 'under'} {limit:,.10g}"
                    for key, limit in result["size"]["limits"].items()
                )
                by_limits.setdefault(" and ".join(limits), []).append((policy, result))
        for goal, answers in by_limits.items():
            found = sorted((r["table_size"], p) for p, r in answers if r["size"]["found"])
            if easy := [policy for size, policy in found if size == 1]:
                yield (
                    f"On {traffic}, even a table of one entry keeps {goal} with "
                    f"{', '.join(easy)}, so that sets no size. Try a limit on repeat_misses."
                )
                found = found[len(easy) :]
            if found:
                needs = ", ".join(f"{policy} needs {size:,}" for size, policy in found)
                yield f"On {traffic}, to keep {goal}, {needs} entries."
            usual = next(
                (each for each in found if each[1] == "lru" and each != found[0]),
                found[-1] if found else None,
            )
            if usual and (best := found[0])[0] < usual[0]:
                yield (
                    f"{best[1]} needs {best[0]:,} entries "
                    f"to do what {usual[1]} does with {usual[0]:,}."
                )
            for policy, result in answers:
                figures = figures_of(result)
                if not result["size"]["found"] and not result["error"]:
                    left = ", ".join(
                        f"{k} is {figures.get(k, 0):,.6g}" for k in result["size"]["limits"]
                    )
                    yield f"No table lets {policy} keep {goal}: with room for every rule, {left}."
                elif figures["loss"] > _NOTABLE_LOSS:
                    yield f"At that size, {policy} drops {figures['loss']:.1%} of the packets."


def _effects(traffic: str, runs: Runs) -> Iterator[str]:
    """For each varied option, from its first value to its last, with all else the same."""
    every = [
        result for result in _all(runs) if result["policy"] != OPTIMAL and result.get("varied")
    ]
    for option in dict.fromkeys(option for result in every for option in result["varied"]):
        series = along(every, option)
        if pair := max(series.values(), key=lambda results: results[0]["table_size"], default=None):
            a, b = pair[0], pair[-1]
            before, after = figures_of(a), figures_of(b)
            changes = [
                f"{name} from {before[key]:{form}} to {after[key]:{form}}{unit}"
                for name, key, form, unit in (
                    ("packet-ins", "packet_ins", ",.0f", ""),
                    ("the median miss delay", "miss_delay_ms.p50", ",.1f", " ms"),
                    ("loss", "loss", ".1%", ""),
                )
                if f"{before[key]:{form}}" != f"{after[key]:{form}}"
            ]
            yield (
                f"On {traffic}, with {name_without(a, option)} and {a['table_size']:,} entries, "
                f"{option} from {a['varied'][option]} to {b['varied'][option]} "
                + (f"takes {', and '.join(changes)}." if changes else "changes little.")
            )
