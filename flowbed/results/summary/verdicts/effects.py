"""What each varied option does, from its first value to its last, with all else the same."""

import math
from collections.abc import Iterator

from flowbed.results.result import Result
from flowbed.results.summary.groups import Runs, along, name_without, varied_options
from flowbed.results.summary.intervals import Cell, difference, mean, pairs
from flowbed.results.summary.verdicts.winners import amount, interval_of
from flowbed.scenario.policy.spec import OPTIMAL

_NAMES = {"packet_ins": "packet-ins", "miss_delay_ms.p50": "the median miss delay", "loss": "loss"}
_FEW = 4


def _changes(a: Cell, b: Cell) -> Iterator[str]:
    sources = range(len(a[0]["sources"])) if a[0]["sources"][1:] else ()
    of_sources = {f"sources.{i}.packet_ins": f"those of source {i}" for i in sources[:_FEW]}
    for figure, name in ({"packet_ins": ""} | of_sources | _NAMES).items():
        before, after = (amount(mean(cell, figure), figure) for cell in (a, b))
        if before == after or "nan" in (before, after):
            continue
        gap = difference(a, b, figure)
        text = f"{name} from {before} to {after}"
        if gap.interval is None:
            yield text
        elif gap.clear:
            yield f"{text} (a change with {interval_of(gap, figure, len(pairs(a, b)), a)})"
        else:
            yield f"{text} (no clear difference)"


def _weight(size: int, line: list[list[Result]]) -> tuple[int, float]:
    """The largest table is told of, and there the policy and setting that it changes most."""
    before, after = (mean(cell, "packet_ins") + 1 for cell in (line[0], line[-1]))
    return size, round(abs(math.log(after / before)), 3)


def effects(traffic: str, runs: Runs) -> Iterator[str]:
    for option in varied_options(runs):
        lines = [
            (size, line)
            for (_, size), line in along(runs, option).items()
            if line[0][0]["policy"] != OPTIMAL
        ]
        if lines:
            size, line = max(lines, key=lambda each: _weight(*each))
            first = line[0][0]
            last = line[-1][0]
            changes = list(_changes(line[0], line[-1]))
            once = ", in one run" * (len(pairs(line[0], line[-1])) == 1)
            most = " That is where it matters most." * (
                bool(changes) and sum(other == size for other, _ in lines) > 1
            )
            yield (
                f"On {traffic}, with {name_without(first, option)} and {size:,} "
                f"entries, {option} from {first['varied'][option]} to {last['varied'][option]} "
                + (f"takes {', and '.join(changes)}" if changes else "changes little")
                + f"{once}.{most}"
            )
