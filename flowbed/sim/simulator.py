"""Runs an experiment in virtual time, by connecting the replay, the data plane and the channel."""

import dataclasses
import gc
import math
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from controlplane import messages as m
from controlplane.context import Announce, Log
from controlplane.controller import GUARD_S
from controlplane.errors import RunError
from controlplane.policy import Policy
from flowbed.bmv2 import IDEAL, TIMINGS
from flowbed.device import DeviceLimits
from flowbed.results.events import event_log
from flowbed.results.measuring.delays import FlowDelays
from flowbed.results.measuring.outcome import Outcome, build_result
from flowbed.results.measuring.recorder import Recorder
from flowbed.results.result import Result
from flowbed.scenario.experiment import Experiment
from flowbed.scenario.options import scaled
from flowbed.scenario.policy.spec import seeded
from flowbed.sim.channel import Channel
from flowbed.sim.dataplane import DataPlane, is_reply, number_of
from flowbed.sim.eventqueue import EventQueue
from flowbed.sim.model import CachedPaths, SwitchModel
from flowbed.sim.optimal import FutureUses, Optimal
from flowbed.sim.replay import Replay, VirtualClock

COLLECT_AFTER_OBJECTS = 1_000_000
DRAIN_S = 10.0
"""The longest time that a run waits, after its end, for packets still in flight."""
SLOW_PROVISIONING_S = 100_000.0
"""A slow device is provisioned this long before time 0, because a large ACL takes it long."""


class Simulated(NamedTuple):
    """A simulation's result, with the policy objects that produced it."""

    result: Result
    policies: dict[str, Policy]
    """Each switch's policy, in the state in which the run left it."""
    flow_totals: FlowDelays


def simulate(experiment: Experiment) -> Result:
    return simulate_whole(experiment).result


def simulate_whole(
    experiment: Experiment,
    events: Path | None = None,
    progress: Callable[[str], None] | None = None,
) -> Simulated:
    """Simulate an experiment, and return the policies as well as the result.

    If `events` is given, the event log is written to that file.
    """
    # A run makes millions of objects and few reference cycles, so the collector runs only when
    # the number of live objects has grown a great deal, which happens if a policy leaks cycles.
    collecting = gc.isenabled()
    thresholds = gc.get_threshold()
    gc.set_threshold(COLLECT_AFTER_OBJECTS, *thresholds[1:])
    gc.enable()
    try:
        scenario = experiment.scenario
        with seeded(scenario.seed), event_log(events, scenario.table.shape) as log:
            announce = log.announce if log else None
            simulator = Simulator(experiment, log, progress, announce=announce)
            # `optimal` holds this run's future traffic, so its policy objects are not returned.
            switches = {} if experiment.policy.optimal else simulator.channel.controller.switches
            policies = {name: switch.policy for name, switch in switches.items()}
            return Simulated(simulator.run(), policies, simulator.flow_totals)
    finally:
        gc.set_threshold(*thresholds)
        if not collecting:
            gc.disable()


class Simulator:
    """Builds the controller and the simulated network for one run of an experiment."""

    def __init__(
        self,
        experiment: Experiment,
        log: Log | None = None,
        progress: Callable[[str], None] | None = None,
        channel: type[Channel] = Channel,
        announce: Announce | None = None,
    ) -> None:
        scenario = experiment.scenario
        topology = experiment.topology
        traffic = experiment.traffic
        # `optimal` is a bound only if nothing is ever in flight, so it forces ideal timing.
        future = (
            FutureUses(experiment, lambda: self._replay.position)
            if experiment.policy.optimal
            else None
        )
        timing = IDEAL if future else TIMINGS[scenario.timing]
        limits = experiment.device
        if ideal := timing is IDEAL:
            if any(limits):
                cause = "optimal runs with ideal timing, which" if future else "ideal timing"
                warning = f"{cause} has no device, so the device's limits are ignored"
                experiment = dataclasses.replace(
                    experiment, warnings=[*experiment.warnings, warning]
                )
            limits = DeviceLimits()
            topology = dataclasses.replace(topology, control_delay_s={})
        cached_paths: CachedPaths = [None] * len(traffic.flows)
        sizes = scaled(scenario).table
        self.switches = {
            name: SwitchModel(name, topology, sizes, cached_paths, ideal, limits)
            for name in topology.switches
        }
        controller = experiment.controller(
            topology,
            make_policy=(lambda: Optimal(future, topology.host_at)) if future else None,
            last_hit=(lambda name: self.switches[name].last_hit_s) if ideal else None,
            log=log,
            announce=announce,
            guard_s=0.0 if ideal else GUARD_S,
        )
        self.experiment = experiment
        self.event_queue = EventQueue()
        self.channel = channel(controller, self.switches, self.event_queue, timing, scenario.sample)
        self.recorder = Recorder(experiment, controller, number_of, is_reply)
        self.recorder.on_warm.append(self._note_arrivals)
        self._warm_arrivals = m.Arrivals()
        self.plane = DataPlane(traffic, self.channel, self.recorder, cached_paths)
        self.clock = VirtualClock(self.channel, self.recorder)
        self._replay: Replay = Replay(traffic, self.plane, self.clock, self.event_queue, progress)

    def run(self) -> Result:
        """Run the experiment. After Ctrl-C or a policy's error, return a partial result."""
        self._start()
        error = None
        plane = self.plane
        sent = self.experiment.traffic.packets.size
        try:
            if self.experiment.scenario.replay == "causal" and not self.experiment.policy.optimal:
                self._replay.causally(self.channel.timing.hit_s)
            else:
                self._replay.as_recorded()
            self._drain(max(self.experiment.duration_s, self.clock.packet_s))
        except (KeyboardInterrupt, RunError) as failure:
            error = str(failure) or "interrupted"
            times_s = self.experiment.traffic.packets.time_s
            sent = int(np.searchsorted(times_s, self.clock.packet_s, "right"))
        outcome = Outcome(
            engine="sim",
            timing=self.channel.timing.name,
            delivered_s=plane.delivered_s[:sent],
            answered_s=plane.answered_s,
            arrivals=self.switches[self.experiment.watch].arrivals().since(self._warm_arrivals),
            hit_s=self.channel.timing.hit_s,
            partial=error is not None,
            error=error,
        )
        result, self.flow_totals = build_result(self.experiment, self.recorder, outcome)
        return result

    def _note_arrivals(self) -> None:
        """Save the watched switch's counters at the end of the warm-up."""
        self._warm_arrivals = self.switches[self.experiment.watch].arrivals()

    def _start(self) -> None:
        """Connect and provision the switches before time 0, and schedule the link changes."""
        event_queue = self.event_queue
        channel = self.channel
        for name, switch in self.switches.items():
            before_s = SLOW_PROVISIONING_S if switch.device else DRAIN_S
            channel.to_controller(m.Connected(name, [], {}), -before_s)
        while event_queue.next_s <= 0:
            event_queue.step()
        channel.controller.start(0.0, self.experiment.acl_changes)
        for time_s in channel.controller.topology.change_times_s:
            event_queue.at(time_s, self.plane.invalidate_paths, None)
        for link, start_s, end_s in self.experiment.outages:
            event_queue.at(start_s, self.plane.set_link, m.LinkChanged(*link.a, False))
            event_queue.at(end_s, self.plane.set_link, m.LinkChanged(*link.a, True))
        self.recorder.sample(0.0)
        channel.advance(0.0)

    def _drain(self, end_s: float) -> None:
        """Run to the end, and then until no packet is in flight or `DRAIN_S` has passed."""
        self.clock.run_until(now_s := end_s)
        while (
            self.event_queue.packets_in_flight or self.channel.controller.waiting
        ) and now_s < end_s + DRAIN_S:
            now_s = max(now_s + 0.01, math.nextafter(now_s, math.inf))
            self.clock.run_until(now_s)
