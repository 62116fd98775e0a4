"""A policy against what is possible, and against another's table size."""

import math
from bisect import bisect_left
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable, Iterator, Sequence
from itertools import accumulate
from statistics import geometric_mean

from flowbed.results.result import Result
from flowbed.results.summary.groups import Runs, conditions_key, default_size, similar_durations
from flowbed.results.summary.intervals import Cell, mean
from flowbed.scenario.policy.spec import OPTIMAL

_BOUND_IGNORES = ("engine", "timing", "replay", "slow", "control_delay_s")


class Bounds:
    """The runs of `optimal`, indexed by the table size and the conditions that they bound."""

    def __init__(self, results: Iterable[Result]) -> None:
        self._runs: defaultdict[Hashable, Counter[float]] = defaultdict(Counter)
        self._packet_ins: defaultdict[Hashable, Counter[float]] = defaultdict(Counter)
        for result in results:
            if result["policy"] == OPTIMAL:
                key = self._key(result)
                self._runs[key][result["duration_s"]] += 1
                self._packet_ins[key][result["duration_s"]] += result["packet_ins"]

    @staticmethod
    def _key(result: Result) -> Hashable:
        return result["table_size"], default_size(result), conditions_key(result, _BOUND_IGNORES)

    def packet_ins(self, result: Result) -> float | None:
        """The mean of the runs that bound this result, or None if there are none."""
        key = self._key(result)
        durations_s = [s for s in self._runs[key] if similar_durations(s, result["duration_s"])]
        runs = sum(self._runs[key][s] for s in durations_s)
        return sum(self._packet_ins[key][s] for s in durations_s) / runs if runs else None


def against_bound(cells: Sequence[Cell], bounds: Bounds) -> str:
    """`optimal` has no packets in flight, drops none, and installs no rule for a reply."""
    first = cells[0][0]
    if first["policy"] == OPTIMAL or any(cell[0]["drop_flows"] for cell in cells):
        return ""
    if first.get("reply_rules") and first.get("warm_up_s"):
        return ""  # a connection may have its rules from the warm-up, so there is no floor
    if first.get("reply_rules") and first["connections"]:
        each = [
            (mean(s, "packet_ins") - mean(s, "in_flight")) / mean(s, "connections") for s in cells
        ]
        ratio = geometric_mean(max(n, 1e-9) for n in each)
        return f" Apart from packets in flight, that is {ratio:.2f} a connection; 1 is the floor."
    ratios = []
    for cell in cells:
        if (bound := bounds.packet_ins(cell[0])) is not None:
            ours = mean(cell, "packet_ins") - mean(cell, "in_flight")
            ratios.append((ours + 1) / (bound + 1))
    # Across several switches, each with a table of its own, `optimal` can be beaten.
    if not ratios or (above := geometric_mean(ratios) - 1) < -0.005:
        return ""
    apart = "Apart from packets in flight, it" if any(s[0]["in_flight"] for s in cells) else "It"
    place = f"{above:.0%} above" if above >= 0.005 else "at"
    return f" {apart} is {place} the bound for one-way policies."


def equivalent(runs: Runs, policy: str, other: str) -> Iterator[str]:
    """Read off between two sizes that were run, on logarithmic axes."""
    curve = [(size, mean(cell, "packet_ins") + 1) for size, cell in sorted(runs[policy].items())]
    fewest_so_far = list(accumulate((count for _, count in curve), min))
    for size, cell in sorted(runs[other].items(), reverse=True):
        goal = mean(cell, "packet_ins") + 1
        reached = bisect_left(fewest_so_far, -goal, key=lambda count: -count)
        small, more = curve[max(reached - 1, 0)]
        if reached == len(curve) or small >= size:
            continue
        needs = f"at most {small:,}"
        if reached:
            large, fewer = curve[reached]
            between = small * (large / small) ** (math.log(more / goal) / math.log(more / fewer))
            needs = f"about {float(f'{between:.2g}'):,.0f}"
        yield f"{policy} needs {needs} entries to do what {other} does with {size:,}."
        return
