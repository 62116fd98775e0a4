"""A policy against what is possible, and against another's table size."""

import math
from collections.abc import Iterator, Sequence
from itertools import pairwise
from statistics import geometric_mean

from flowbed.results.result import Result
from flowbed.results.summary.evidence import Cell, mean
from flowbed.results.summary.groups import Runs, differences
from flowbed.scenario.policy.spec import OPTIMAL

_BOUND_IGNORES = ("engine", "timing", "replay", "slow", "control_delay_s")


def against_bound(cells: Sequence[Cell], bounds: list[Result]) -> str:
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
        same = [
            bound
            for bound in bounds
            if bound["table_size"] == cell[0]["table_size"]
            and all(key.startswith(_BOUND_IGNORES) for key in differences(bound, cell[0]))
        ]
        if same:
            ours = mean(cell, "packet_ins") - mean(cell, "in_flight")
            ratios.append((ours + 1) / (mean(same, "packet_ins") + 1))
    # Across several switches, each with a table of its own, `optimal` can be beaten.
    if not ratios or (above := geometric_mean(ratios) - 1) < -0.005:
        return ""
    apart = "Apart from packets in flight, it" if any(s[0]["in_flight"] for s in cells) else "It"
    place = f"{above:.0%} above" if above >= 0.005 else "at"
    return f" {apart} is {place} the bound for one-way policies."


def equivalent(runs: Runs, policy: str, other: str) -> Iterator[str]:
    """Read off between two sizes that were run, on logarithmic axes."""
    curve = [(size, mean(cell, "packet_ins") + 1) for size, cell in sorted(runs[policy].items())]
    for size, cell in sorted(runs[other].items(), reverse=True):
        goal, needs = mean(cell, "packet_ins") + 1, None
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
