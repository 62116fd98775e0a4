"""Counts the packet-ins that a run has only because the machine is slow.

Packets of a flow keep missing until the flow's rule is in the switch. With BMv2's nominal
latencies, which the simulator uses, that takes about 1.3 ms. A miss is *late* if its rule was still
pending although the packet was due well over that time after the packet that asked for the rule.
This one test covers a stalled switch, a stalled controller, and a stalled sender that then sends
packets back to back.
"""

import math
from collections import deque
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from controlplane import messages as m
from controlplane.controller import Controller
from controlplane.flow import Flow
from flowbed.bmv2 import BMV2
from flowbed.inputs.traces.trace import Array
from flowbed.live.sender import LATE_S, SenderPace, number_of
from flowbed.results.result import Result
from flowbed.scenario.experiment import Experiment

SETUP_S = BMV2.packet_in_s + 2 * BMV2.write_s
"""The longest nominal flow setup: the rule waits for one earlier write, and then for its own."""
ROUND_TRIPS = 3
"""Of the control channel. In a full table, a rule may wait for its victim's INSERT and DELETE."""
MEMORY_S = 1.0
"""How long a flow setup is remembered, beyond the time that it is allowed."""

E = TypeVar("E", bound=m.Event)
R = TypeVar("R")


class LateMissCounter:
    def __init__(self, experiment: Experiment, controller: Controller) -> None:
        """Create it after the run's Recorder, whose `on_miss` callback it extends."""
        self.count = 0
        scenario = experiment.scenario
        self._controller = controller
        self._due_s = experiment.traffic.packets.time_s
        self._causal = scenario.replay == "causal"
        self._rate_limited = scenario.queue.service_rate_per_s is not None
        rtt_s = 2 * max(controller.topology.control_delay_s.values(), default=0)
        self._allowed_s = SETUP_S + ROUND_TRIPS * rtt_s
        if scenario.batch.mode == "threshold":
            self._allowed_s += scenario.batch.time_s
        elif scenario.batch.mode == "one-by-one":  # writes queue up on any machine
            self._allowed_s = math.inf
        # For each recent flow setup: when its packet was due, and when it missed.
        self._setups: dict[Flow, tuple[float, float]] = {}
        self._order: deque[tuple[float, Flow]] = deque()  # oldest first
        self._polls: deque[tuple[float, float]] = deque()  # the nominal start and end of each
        self._match: Flow | None = None
        record = controller.context.on_miss

        def on_miss(packet: m.Packet, match: Flow) -> None:
            self._match = match
            if record:
                record(packet, match)

        controller.context.on_miss = on_miss

    def end_warm_up(self) -> None:
        self.count = 0

    def note_poll(self, now_s: float, takes_s: float) -> None:
        """A poll holds up writes in the simulator too, so the misses behind it are not late."""
        self._polls.append((now_s, now_s + takes_s))
        while self._polls[0][1] < now_s - MEMORY_S - min(self._allowed_s, MEMORY_S):
            self._polls.popleft()

    def watching(self, deliver: Callable[[E], R]) -> Callable[[E], R]:
        """Wrap a function that hands events to the controller."""
        if self._allowed_s == math.inf:
            return deliver
        counters = self._controller.counters

        def watched(event: E) -> R:
            self._match = None
            in_flight = counters.in_flight
            reply_rules = counters.reply_rules
            returned = deliver(event)
            if self._match is not None and isinstance(event, m.PacketIn):
                self._note_miss(event, self._match, counters.in_flight > in_flight)
                if counters.reply_rules > reply_rules:  # so an earlier setup of the reply is over
                    self._setups.pop(self._match.reverse(), None)
            return returned

        return watched

    def _note_miss(self, event: m.PacketIn, match: Flow, pending: bool) -> None:
        self._forget_before(event.missed_s - self._allowed_s - MEMORY_S)
        if not 0 <= (number := number_of(event.packet)) < len(self._due_s):
            return  # sent from the prompt, so there is no schedule to be late for
        due_s = event.missed_s if self._causal else self._due_s.item(number)
        if pending and match in self._setups:
            first_due_s, first_missed_s = self._setups[match]
            over_s = due_s - first_due_s - self._allowed_s
            self.count += over_s > 0 and over_s > self._held_by_polls_s(first_missed_s)
            return
        if self._rate_limited and len(self._controller.admission):
            due_s = math.inf  # the scenario itself makes this flow setup wait
        self._setups[match] = due_s, event.missed_s
        self._order.append((event.missed_s, match))

    def _held_by_polls_s(self, missed_s: float) -> float:
        ends_s = [end_s for start_s, end_s in self._polls if start_s < missed_s + self._allowed_s]
        return max(ends_s, default=missed_s) - missed_s

    def _forget_before(self, time_s: float) -> None:
        while self._order and self._order[0][0] < time_s:
            missed_s, match = self._order.popleft()
            if match in self._setups and self._setups[match][1] == missed_s:
                del self._setups[match]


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


def _keeps_up(times_s: Array, rate_pps: float) -> bool:
    spare_s = times_s - np.arange(len(times_s)) / rate_pps
    return bool((np.maximum.accumulate(spare_s) - spare_s > LATE_S).mean() <= LATE_SHARE)


def pace_warnings(
    result: Result, times_s: Array, pace: SenderPace, sluggishness: float, late_misses: int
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
