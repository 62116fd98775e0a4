"""Records the controller's state while a run goes on, on any engine.

An engine calls `Recorder.sample` whenever `Recorder.next_s` is due. The recorder then takes a
snapshot, and ends the warm-up if the warm-up time has passed. `outcome.py` turns the snapshots into
a result.
"""

import dataclasses
import math
from array import array
from collections import Counter
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from controlplane.controller import Controller
from controlplane.flow import Flow
from controlplane.messages import Packet
from controlplane.paths.routing import handover_times_s
from controlplane.table.switch import Switch
from flowbed.scenario.experiment import Experiment
from flowbed.scenario.policy.review import shared_state
from flowbed.traffic.placement import Traffic

NumberOf = Callable[[Packet], int]
"""Returns a packet's index in the traffic, or -1. An echo reply has the index of its request."""
IsReply = Callable[[Packet], bool]
"""Returns whether a packet is an echo reply."""

AFTER_HANDOVER_S = 5.0
"""How long after a handover the misses count as `misses_first_5_s`."""


class SourceCounters:
    """Counts misses by rule key, and packet-ins and drops by traffic source."""

    def __init__(
        self, traffic: Traffic, warm_up_s: float, number_of: NumberOf, is_reply: IsReply
    ) -> None:
        self.first = int(np.searchsorted(traffic.packets.time_s, warm_up_s))
        """The index of the first packet after the warm-up."""
        self.missed: dict[Flow, int] = {}
        """How often each rule key has missed since the warm-up."""
        self.missed_before: set[Flow] = set()
        """The rule keys that missed during the warm-up."""
        self.packet_ins = [0] * len(traffic.ends)
        """The packet-ins of each source."""
        self.dropped = [Counter[str]() for _ in traffic.ends]
        """The dropped packets of each source, by reason."""
        self.strays: Counter[str] = Counter()
        """Drops, by reason, of packets that belong to no source, such as those from `run --cli`."""
        self.missed_serials = array("i")
        """The serial of the packet of each miss."""
        self._number_of = number_of
        self._is_reply = is_reply if traffic.pings else None
        self._sources: bytes = traffic.sources()[traffic.packets.flow].tobytes()

    def note_miss(self, packet: Packet, key: Flow) -> None:
        self.missed[key] = self.missed.get(key, 0) + 1
        if (serial := self.serial_of(packet)) >= 0:
            self.packet_ins[self._sources[serial >> 1]] += 1
            self.missed_serials.append(serial)

    def serial_of(self, packet: Packet) -> int:
        """Return twice a packet's index, plus 1 for an echo reply, or -1 for a stray packet."""
        if not 0 <= (number := self._number_of(packet)) < len(self._sources):
            return -1
        return 2 * number + (1 if self._is_reply and self._is_reply(packet) else 0)

    def note_drop(self, packet: Packet, reason: str) -> None:
        if not 0 <= (number := self._number_of(packet)) < len(self._sources):
            self.strays[reason] += 1
        elif number >= self.first:
            self.dropped[self._sources[number]][reason] += 1

    def end_warm_up(self) -> None:
        self.missed_before = set(self.missed)
        self.missed = {}
        self.packet_ins = [0] * len(self.packet_ins)
        self.strays.clear()

    def repeats(self) -> list[int]:
        """Return, for each key of `missed`, the number of its misses that were not its first."""
        before = self.missed_before
        return [count - (key not in before) for key, count in self.missed.items()]


def _reset(counts: Any) -> None:
    """Reset a dataclass of counters in place, because the controller keeps references to it."""
    fresh = type(counts)()
    for field in dataclasses.fields(counts):
        setattr(counts, field.name, getattr(fresh, field.name))


def _reset_switch_counters(switch: Switch) -> None:
    _reset(switch.writer.batch_counters)
    _reset(switch.counters)
    switch.occupancy.peak = switch.occupancy.highest = switch.occupancy.entries
    for rule in switch.table.rules.values():
        rule.unused_reply = False  # A later hit must not count in `reply_rules_hit`.


def _reset_counters(controller: Controller) -> None:
    """Reset the controller's counters after a warm-up, but keep its rules and other state."""
    switches = controller.switches.values()
    costs = controller.context.costs
    _reset(controller.counters)
    _reset(controller.breakdown)
    costs.messages = costs.bytes = 0
    for switch in switches:
        _reset_switch_counters(switch)
    _reset(controller.acl.batcher.counters)
    queue = controller.admission.queue
    queue.splits = queue.merges = 0
    queue.peak = len(queue)
    if throttle := controller.admission.throttle:
        throttle.decreases = 0
    if cache := controller.cache:
        cache.lookups.clear()
        cache.store.doublings = cache.store.halvings = cache.store.evictions = 0
        cache.store.peak = cache.store.size


class Snapshot(NamedTuple):
    """The state of the controller and the watched switch at one time.

    The counts are cumulative from the start of the run, or from the end of its warm-up.
    """

    time_s: float
    occupancy: int
    peak: int
    """The peak occupancy since the previous snapshot."""
    entry_seconds: float
    """The integral of the occupancy over time."""
    mode: str | None
    active: int
    queue: int
    packet_ins: int
    evictions: int
    expiries: int
    drop_flows: int
    class_misses: tuple[int, ...]


class Recorder:
    """Collects a run's snapshots and miss delays."""

    def __init__(
        self, experiment: Experiment, controller: Controller, number_of: NumberOf, is_reply: IsReply
    ) -> None:
        self.controller = controller
        self.warm_up_s = experiment.scenario.warm_up_s
        self.warm = not self.warm_up_s
        """Whether the warm-up is over."""
        self.on_warm: list[Callable[[], None]] = []
        """Callbacks that run when the warm-up ends. An engine saves its own counters in one."""
        self.handovers_s = handover_times_s(experiment.topology, experiment.duration_s)
        self.source_counters = source_counters = SourceCounters(
            experiment.traffic, self.warm_up_s, number_of, is_reply
        )
        controller.context.on_miss = source_counters.note_miss
        controller.context.on_drop = source_counters.note_drop
        self.delays_s = array("d")
        """For each miss, the time until its packet left the switch at which it missed."""
        self.waited_serials = array("i")
        """The serial of the packet of each of `delays_s`."""
        self.backlog_delays_s = array("d")
        """Delays of packets that missed during the warm-up and left the switch after it ended.

        The result uses these delays only if `delays_s` stays empty.
        """
        self.install_delays_s = array("d")
        """For each rule, the time from the decision until the switch had applied the rule."""
        controller.context.on_installed = self._note_install
        self.entry_seconds: dict[str, float] = {}
        """The integral of each switch's occupancy over the measured time. `close` sets it."""
        self._warm_entry_seconds: dict[str, float] = {}
        self.samples: list[Snapshot] = []
        self.next_s = 0.0
        """When the next snapshot is due, in seconds from the start of the run."""
        self._end_s = experiment.duration_s
        marks = {t + after for t in self.handovers_s for after in (0, AFTER_HANDOVER_S)}
        marks.add(self.warm_up_s)
        self._marks_s = sorted((t for t in marks if t < self._end_s), reverse=True)
        self._switch = controller.switches[experiment.watch]
        self.shared = shared_state(self._switch.policy)
        """The size of each shared class attribute of the policy at the start of the run."""
        self._classes = range(len(experiment.scenario.classes.names()))

    def note_release(self, packet: Packet, missed_s: float, left_s: float) -> None:
        """Record the delay of a packet that missed at `missed_s` and left at `left_s`."""
        if missed_s >= self.warm_up_s or not self.warm_up_s:
            self.delays_s.append(left_s - missed_s)
            self.waited_serials.append(self.source_counters.serial_of(packet))
        elif self.warm:
            self.backlog_delays_s.append(left_s - missed_s)

    def _note_install(self, decided_s: float, applied_s: float) -> None:
        if decided_s >= self.warm_up_s:
            self.install_delays_s.append(applied_s - decided_s)

    def close(self, time_s: float) -> None:
        """End the measurement of mean occupancy. Only the first call has an effect."""
        self.entry_seconds = self.entry_seconds or self._entry_seconds(time_s)

    def _entry_seconds(self, time_s: float) -> dict[str, float]:
        return {
            name: switch.occupancy.entry_seconds(time_s) - self._warm_entry_seconds.get(name, 0.0)
            for name, switch in self.controller.switches.items()
        }

    def end_warm_up(self, time_s: float) -> None:
        """Discard everything that has been measured so far."""
        self.warm = True
        self.samples = []
        self._warm_entry_seconds = self._entry_seconds(time_s)
        _reset_counters(self.controller)
        self.source_counters.end_warm_up()
        for callback in self.on_warm:
            callback()

    def sample(self, time_s: float, idle_until_s: float = 0.0) -> None:
        """Take a snapshot, and schedule the next one.

        Snapshots fall on whole seconds, around handovers, and at the end of the warm-up. The
        seconds before `idle_until_s` are skipped, because nothing happens in them.
        """
        if not self.warm and time_s >= self.warm_up_s:
            self.end_warm_up(time_s)
        switch = self._switch
        counters = self.controller.counters
        occupancy = switch.occupancy
        sample = Snapshot(
            time_s=time_s,
            occupancy=occupancy.entries,
            peak=occupancy.peak,
            entry_seconds=occupancy.entry_seconds(time_s),
            mode=switch.table.mode,
            active=switch.registers.active_entries,
            queue=len(self.controller.admission),
            packet_ins=counters.packet_ins,
            evictions=counters.evictions,
            expiries=counters.expiries,
            drop_flows=counters.drop_flows,
            class_misses=tuple(switch.counters.class_misses[i] for i in self._classes),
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
