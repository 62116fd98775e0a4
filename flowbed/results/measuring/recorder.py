"""Samples the controller as a run goes on, whatever the engine."""

import math
from array import array
from typing import NamedTuple

from controlplane.controller import Controller
from controlplane.flow import Flow
from controlplane.paths.routing import handover_times_s
from flowbed.scenario.experiment import Experiment
from flowbed.scenario.policy.review import shared_state

AFTER_HANDOVER_S = 5.0


class Sample(NamedTuple):
    """Counts are from the start of the run."""

    time_s: float
    occupancy: int
    peak: int
    """Since the sample before."""
    entry_seconds: float
    active: int
    queue: int
    packet_ins: int
    evictions: int
    expiries: int
    drop_flows: int
    class_misses: tuple[int, ...]


class Recorder:
    def __init__(self, experiment: Experiment, controller: Controller) -> None:
        self.controller = controller
        self.handovers_s = handover_times_s(experiment.topology, experiment.duration_s)
        self.missed: dict[Flow, int] = {}
        """How often each key has."""
        controller.context.missed = self.missed
        self.delays_s = array("d")
        """From each miss until its packet left that switch."""
        self.entry_seconds: dict[str, float] = {}
        """Of each switch, at the end."""
        self.samples: list[Sample] = []
        self.next_s = 0.0
        """When the next sample is due, in the run's time."""
        self._end_s = experiment.duration_s
        marks = {t + after for t in self.handovers_s for after in (0, AFTER_HANDOVER_S)}
        self._marks_s = sorted((t for t in marks if t < self._end_s), reverse=True)
        self._switch = controller.switches[experiment.watch]
        self.shared = shared_state(self._switch.policy)
        """As it was at the start."""
        self._classes = range(len(experiment.scenario.classes.names()))

    def close(self, time_s: float) -> None:
        self.entry_seconds = self.entry_seconds or {
            name: switch.occupancy.entry_seconds(time_s)
            for name, switch in self.controller.switches.items()
        }

    def sample(self, time_s: float, idle_until_s: float = 0.0) -> None:
        """Take a sample, and schedule the next: in a second, unless nothing happens until later."""
        switch, counters = self._switch, self.controller.counters
        occupancy = switch.occupancy
        sample = Sample(
            time_s=time_s,
            occupancy=occupancy.entries,
            peak=occupancy.peak,
            entry_seconds=occupancy.entry_seconds(time_s),
            active=switch.registers.active_entries,
            queue=len(self.controller.admission),
            packet_ins=counters.packet_ins,
            evictions=counters.evictions,
            expiries=counters.expiries,
            drop_flows=counters.drop_flows,
            class_misses=tuple(switch.tally.class_misses[i] for i in self._classes),
        )
        self.samples.append(sample)
        occupancy.peak = occupancy.entries
        if time_s >= self._end_s:
            self.close(time_s)
        while self._marks_s and self._marks_s[-1] <= time_s:
            self._marks_s.pop()
        second_s = max(
            math.floor(time_s) + 1,
            min(idle_until_s, self._end_s) // 1,
            math.nextafter(time_s, math.inf),
        )
        self.next_s = (
            min(second_s, self._end_s, *self._marks_s[-1:]) if time_s < self._end_s else math.inf
        )
