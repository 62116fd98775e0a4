"""Judges whether the machine kept up with a run, and works out the `--slow` at which it would."""

from typing import NamedTuple

import numpy as np

from flowbed.inputs.traces.trace import Array
from flowbed.results.result import Result

LATE_S = 0.05
LATE_SHARE = 0.01
LOST_SHARE = 0.005
EXTRA_SHARE = 0.05
"""The share by which late misses may raise the packet-ins. Live runs agree with the simulator
within this share."""
FEW_EXTRA = 10
"""One short stall of a healthy machine can cause this many late misses."""
SLUGGISH = 6.0
"""How many times their nominal latency misses may take to come up, on average.

The nominal latency is that of a lone miss, and in a burst each waits for those before it. That
alone takes a capture's average up to 5 on a machine that keeps up, with packet-ins within 5% of the
simulator's, so a warning at 2 would come with every run. At 8 they are about 8% above it.
"""

_STEPS = [step * 10**power for power in range(3) for step in (1, 2, 3, 4, 6, 8)] + [1000]
_MARGIN = 1.5
_MOST_FOR_EXTRA = 8  # this stretches a nominal flow setup beyond the usual stall
_ABSORBED = 4  # the delay comes in stalls, which slower traffic mostly misses


class Pace(NamedTuple):
    sent: int
    late: float
    worst_lag_s: float
    behind: float
    """Packets sent while the sender was behind, and so as fast as it could."""
    behind_s: float
    """The real time that those took."""


def _keeps_up(times_s: Array, rate_pps: float) -> bool:
    spare_s = times_s - np.arange(len(times_s)) / rate_pps
    return bool((np.maximum.accumulate(spare_s) - spare_s > LATE_S).mean() <= LATE_SHARE)


def pace_warnings(
    result: Result, times_s: Array, pace: Pace, sluggishness: float, late_misses: int
) -> list[str]:
    """`times_s` are when the packets were due."""
    slow = result["scenario"]["slow"]
    causes = []
    steps = [step for step in _STEPS if step > slow]
    if pace.late > LATE_SHARE * pace.sent:
        causes.append(
            f"the sender could not keep up: {pace.late:,.0f} packets left "
            f"over {LATE_S * 1000:g} ms late, one by {pace.worst_lag_s:.2f} s"
        )
        rate_pps = pace.behind / pace.behind_s / _MARGIN
        steps = [step for step in steps if _keeps_up(times_s, rate_pps * step)]
    lost = result["dropped"].get("lost", 0)
    if result["scenario"]["queue"]["service_rate_per_s"] is None:
        lost += result["dropped"].get("controller_overloaded", 0)
    # --slow does not slow the programs that the user runs at the prompt.
    lost = min(lost, sum(sum(source["dropped"].values()) for source in result["sources"]))
    if lost > LOST_SHARE * result["packets"] and not result["partial"]:
        causes.append(
            f"{lost:,} packets ({lost / result['packets']:.1%}) were lost: a switch or "
            "the controller could not keep up, or a link was down"
        )
    if sluggishness > SLUGGISH:
        causes.append(
            f"misses took {sluggishness:.1f} times as long to reach the controller as a lone one "
            "does, so more packets missed while their rule was on its way"
        )
        steps = [step for step in steps if step >= slow * sluggishness / _ABSORBED]
    late_misses = round(late_misses / (result["sample"] or {}).get("fraction", 1))
    extra_share = late_misses / max(result["packet_ins"] - late_misses, 1)
    if late_misses > FEW_EXTRA and extra_share > EXTRA_SHARE:
        causes.append(
            f"the machine was overloaded, so do not trust this run's packet-ins and delays: rules "
            f"were installed late, which added about {late_misses:,} packet-ins ({extra_share:.0%})"
        )
        least = slow * min(extra_share / EXTRA_SHARE, _MOST_FOR_EXTRA)
        steps = [step for step in steps if step >= least]
    cure = f"--slow {steps[0]}" if steps else "slower traffic"
    return [f"{'; '.join(causes)}. This machine should keep up with {cure}"] if causes else []
