"""Judges whether the machine kept up with a live run, and if not, suggests a value for `--slow`.

There are four signs of a slow machine: the sender fell behind, packets were lost, packet-ins were
slow to reach the controller, or rules were installed so late that more packets missed. A *nominal*
latency is BMv2's usual latency, as `flowbed.bmv2` gives it.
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
from flowbed.live.device import delays_writes
from flowbed.live.sender import LATE_S, SenderPace, number_of
from flowbed.results.result import Result
from flowbed.scenario.experiment import Experiment

SETUP_S = BMV2.packet_in_s + 2 * BMV2.write_s
"""The longest nominal flow setup: a packet-in, a write already in flight, and the rule's write."""
ROUND_TRIPS = 3
"""A flow setup may take this many control-channel round trips. In a full table, the new rule may
have to wait for the INSERT and then the DELETE of the rule that it evicts.
"""
MEMORY_S = 1.0
"""`LateMissCounter` remembers a flow setup for this long after the setup should have finished."""

E = TypeVar("E", bound=m.Event)
R = TypeVar("R")


class LateMissCounter:
    """Counts the packet-ins that occur only because the machine is slow.

    Packets of a flow keep missing until the flow's rule is in the switch. With BMv2's nominal
    latencies, which the simulator uses, a flow setup takes about 1.3 ms. A miss is *late* if the
    flow's rule is still pending, although the packet was scheduled well over one setup time after
    the packet that started the setup. This one test covers a stalled switch, a stalled controller,
    and a stalled sender that then sends packets back to back.
    """

    def __init__(self, experiment: Experiment, controller: Controller) -> None:
        """Wrap the controller's `on_miss` callback, so the run's Recorder must be created first."""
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
        if delays_writes(experiment.device):  # rules are late on any machine
            self._allowed_s = math.inf
        # For each recent flow setup: when its first packet was scheduled, and when it missed.
        self._setups: dict[Flow, tuple[float, float]] = {}
        self._order: deque[tuple[float, Flow]] = deque()  # oldest first
        self._polls: deque[tuple[float, float]] = deque()  # each poll's nominal start and end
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
        """Record a poll of a switch, which delays writes for `takes_s`.

        Misses that a poll causes do not count as late, because they also occur in the simulator.
        """
        self._polls.append((now_s, now_s + takes_s))
        while self._polls[0][1] < now_s - MEMORY_S - min(self._allowed_s, MEMORY_S):
            self._polls.popleft()

    def watching(self, deliver: Callable[[E], R]) -> Callable[[E], R]:
        """Wrap a function that delivers events to the controller, so that misses are counted."""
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
                # A new rule for the reverse direction starts that direction's setup afresh.
                if counters.reply_rules > reply_rules:
                    self._setups.pop(self._match.reverse(), None)
            return returned

        return watched

    def _note_miss(self, event: m.PacketIn, match: Flow, pending: bool) -> None:
        """Count a miss if it is late, or else remember the flow setup that it starts."""
        self._forget_before(event.missed_s - self._allowed_s - MEMORY_S)
        if not 0 <= (number := number_of(event.packet)) < len(self._due_s):
            return  # a packet from the Mininet prompt has no schedule
        due_s = event.missed_s if self._causal else self._due_s.item(number)
        if pending and match in self._setups:
            first_due_s, first_missed_s = self._setups[match]
            over_s = due_s - first_due_s - self._allowed_s
            self.count += over_s > 0 and over_s > self._poll_delay_s(first_missed_s)
            return
        if self._rate_limited and len(self._controller.admission):
            due_s = math.inf  # the scenario's own rate limit delays this flow setup
        self._setups[match] = due_s, event.missed_s
        self._order.append((event.missed_s, match))

    def _poll_delay_s(self, missed_s: float) -> float:
        """Return how long polls nominally delay the flow setup that began at `missed_s`."""
        ends_s = [end_s for start_s, end_s in self._polls if start_s < missed_s + self._allowed_s]
        return max(ends_s, default=missed_s) - missed_s

    def _forget_before(self, time_s: float) -> None:
        while self._order and self._order[0][0] < time_s:
            missed_s, match = self._order.popleft()
            if match in self._setups and self._setups[match][1] == missed_s:
                del self._setups[match]


LATE_SHARE = 0.01
"""A run warns if the sender sent more than this share of the packets late."""
LOST_SHARE = 0.005
"""A run warns if more than this share of the packets was lost."""
EXTRA_SHARE = 0.05
"""A run warns if late misses raise the packet-ins by more than this share. On a machine that keeps
up, a live run's packet-ins are within this share of the simulator's.
"""
FEW_EXTRA = 10
"""No warning is given for up to this many late misses, which one short stall of a healthy machine
can cause.
"""
MAX_LATENCY_RATIO = 6.0
"""A run warns if the mean packet-in latency is more than this many times the nominal latency.

The nominal latency is measured for a single miss, whereas in a burst each miss waits for the
earlier misses. On a machine that keeps up, a capture's bursts alone can raise the ratio to 5, while
the number of packet-ins stays within 5% of the simulator's. At a ratio of 8, a live run has about
8% more packet-ins than the simulator.
"""

_STEPS = [step * 10**power for power in range(3) for step in (1, 2, 3, 4, 6, 8)] + [1000]
"""A warning suggests one of these values for `--slow`."""
_MARGIN = 1.5
# Late misses alone call for at most this further slow-down. At this factor, a nominal flow setup
# lasts longer than a typical stall.
_MOST_FOR_EXTRA = 8
# The slow-down suggested for high latency is the latency ratio divided by this number. A smaller
# slow-down is enough because latency comes from stalls, and slower traffic meets fewer stalls.
_ABSORBED = 4


def _keeps_up(times_s: Array, rate_pps: float) -> bool:
    """Return whether a sender limited to `rate_pps` could send nearly all packets on time."""
    spare_s = times_s - np.arange(len(times_s)) / rate_pps
    return bool((np.maximum.accumulate(spare_s) - spare_s > LATE_S).mean() <= LATE_SHARE)


def pace_warnings(
    result: Result,
    times_s: Array,
    pace: SenderPace,
    latency_ratio: float,
    late_misses: int,
    slow_device: bool = False,
) -> list[str]:
    """Return one warning that lists the signs of a slow machine, or no warning.

    `times_s` are the packets' scheduled times. `latency_ratio` is the mean packet-in latency
    divided by the nominal one. `slow_device` says whether a device's limits delayed the writes.
    """
    slow = result["scenario"]["slow"]
    causes = []
    steps = [step for step in _STEPS if step > slow]
    if pace.late > LATE_SHARE * pace.sent:
        causes.append(
            f"the sender could not keep up: {pace.late:,.0f} packets were sent "
            f"over {LATE_S * 1000:g} ms late, the worst by {pace.worst_lag_s:.2f} s"
        )
        rate_pps = pace.behind / pace.behind_s / _MARGIN
        steps = [step for step in steps if _keeps_up(times_s, rate_pps * step)]
    lost = result["dropped"].get("lost", 0)
    # A slow device, like a slow controller in the scenario, causes overload on any machine.
    if result["scenario"]["queue"]["service_rate_per_s"] is None and not slow_device:
        lost += result["dropped"].get("controller_overloaded", 0)
    # --slow does not slow the programs that the user runs at the prompt.
    lost = min(lost, sum(sum(source["dropped"].values()) for source in result["sources"]))
    if lost > LOST_SHARE * result["packets"] and not result["partial"]:
        causes.append(
            f"{lost:,} packets ({lost / result['packets']:.1%}) were lost: a switch or "
            "the controller could not keep up, or a link was down"
        )
    if latency_ratio > MAX_LATENCY_RATIO:
        causes.append(
            f"packet-ins took {latency_ratio:.1f} times their nominal latency to reach the "
            "controller, so more packets missed while their rule was pending"
        )
        steps = [step for step in steps if step >= slow * latency_ratio / _ABSORBED]
    late_misses = round(late_misses / (result["sample"] or {}).get("fraction", 1))
    extra_share = late_misses / max(result["packet_ins"] - late_misses, 1)
    if late_misses > FEW_EXTRA and extra_share > EXTRA_SHARE:
        causes.append(
            "the machine was too slow for this traffic or overloaded by other work: rules were "
            f"installed late, which added about {late_misses:,} packet-ins ({extra_share:.0%}), "
            "so this run's packet-ins and miss delays are too high"
        )
        least = slow * min(extra_share / EXTRA_SHARE, _MOST_FOR_EXTRA)
        steps = [step for step in steps if step >= least]
    remedy = f"--slow {steps[0]}" if steps else "slower traffic"
    return [f"{'; '.join(causes)}. This machine should keep up with {remedy}"] if causes else []
