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

from controlplane import messages as m
from controlplane.controller import Controller
from controlplane.flow import Flow
from flowbed.bmv2.timing import BMV2
from flowbed.live.replay.agent import number_of
from flowbed.scenario.experiment import Experiment

SETUP_S = BMV2.packet_in_s + 2 * BMV2.write_s
"""The longest nominal flow setup: the rule waits for one earlier write, and then for its own."""
ROUND_TRIPS = 3
"""Of the control channel. In a full table, a rule may wait for its victim's INSERT and DELETE."""
MEMORY_S = 1.0
"""How long a flow setup is remembered, beyond the time that it is allowed."""

E = TypeVar("E", bound=m.Event)
R = TypeVar("R")


class LateMisses:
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
