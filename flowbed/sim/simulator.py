"""Runs an experiment in virtual time.

Hits never reach the controller. Once a flow has hit all the way along its path, the entries that
it passed are kept as its short cut, and its later packets only update their counters. Everything
else is an event in one queue. Quiet stretches are skipped, so a gap of years costs nothing.
"""

import dataclasses
import gc
import math
from collections import Counter
from collections.abc import Callable
from heapq import heappop, heappush
from pathlib import Path
from typing import Any, Final

import numpy as np
from mypy_extensions import mypyc_attr

from controlplane import messages as m
from controlplane.controller import GUARD_S
from controlplane.errors import RunError
from controlplane.flow import FIN_OR_RST, Flow
from controlplane.key import WHOLE, masked
from controlplane.paths.topology import Link
from controlplane.table.flowtable import Log
from flowbed.progress import report
from flowbed.results.events import event_log
from flowbed.results.recorder import Recorder
from flowbed.results.result import Outcome, Result, build_result
from flowbed.scenario.experiment import Experiment
from flowbed.scenario.policy.running import seeded
from flowbed.scenario.scaling import scaled
from flowbed.sim.model import Entry, SwitchModel
from flowbed.sim.optimal import Future, Optimal
from flowbed.sim.timing import IDEAL, TIMINGS
from flowbed.traffic.causal import Causal

QUIET_S: Final = 12.0
"""After this long without a packet, polls can show nothing new and are not simulated."""
DRAIN_S: Final = 10.0
"""The longest wait, after the end, for packets still on their way."""
MAX_HOPS: Final = 255
_CHUNK: Final = 16_384

Packet = tuple[int, Flow, int, int, int]
"""Its number, or that of the ping that it answers, inverted; its flow, length, ToS and flags."""


def simulate(
    experiment: Experiment,
    events: Path | None = None,
    progress: Callable[[str], None] | None = None,
) -> Result:
    # The run makes millions of objects and almost no cycles, which the collector would rescan.
    collecting = gc.isenabled()
    gc.disable()
    try:
        with seeded(experiment.scenario.seed), event_log(events) as log:
            return Simulator(experiment, log, progress).run()
    finally:
        if collecting:
            gc.enable()


@mypyc_attr(allow_interpreted_subclasses=True)
class Simulator:
    def __init__(
        self,
        experiment: Experiment,
        log: Log | None = None,
        progress: Callable[[str], None] | None = None,
    ) -> None:
        scenario, topology, traffic = experiment.scenario, experiment.topology, experiment.traffic
        self.experiment, timing = experiment, TIMINGS[scenario.timing]
        self._future: Future | None = None
        self._progress = progress
        if experiment.policy.optimal:  # a bound only where nothing is ever in flight
            timing, self._future = IDEAL, Future(experiment)
        ideal, future = timing is IDEAL, self._future
        if ideal:
            topology = dataclasses.replace(topology, control_delay_s={})
        self.timing, self.topology = timing, topology
        self._shortcuts: list[list[Entry] | None] = [None] * len(traffic.flows)
        self.switches = {
            name: SwitchModel(
                name,
                topology,
                scaled(scenario).table.size_of(name),
                scenario.table.acl_size,
                self._shortcuts,
            )
            for name in topology.switches
        }
        self.controller = experiment.controller(
            topology,
            (lambda: Optimal(future, topology.host_at)) if future else None,
            (lambda name: self.switches[name].last_hit_s) if ideal else None,
            log,
            guard_s=0.0 if ideal else GUARD_S,
        )
        self._tells_hits = self.controller.switches[experiment.watch].table.hears_each_hit
        self.recorder = Recorder(experiment, self.controller)
        self.dropped: Counter[str] = Counter()
        self.delivered_s = traffic.packets.time_s.copy()
        self.answered_s: dict[int, float] = {}
        self._events: list[tuple[float, int, Callable[..., None], tuple[Any, ...]]] = []
        self._serial = 0
        self._wake_s = self._next_s = self._packet_s = 0.0
        self._travelling = 0
        self._failed: set[Link] = set()
        self._entrances = [(self.switches[h.switch], h.port) for h in topology.hosts]
        self._pings = {traffic.flows[flow]: host for flow, host in traffic.pings.items()}
        self._cached = scenario.cache.entries > 0
        self._causal: Causal | None = None
        self._closing = FIN_OR_RST if self.controller.wants_closes else 0

    def run(self) -> Result:
        """If it is interrupted, or its policy fails, what it has measured so far."""
        self._start()
        error = None
        try:
            self._finish(self._replay())
        except (KeyboardInterrupt, RunError) as failure:
            error = str(failure) or "interrupted"
            sent = np.searchsorted(self.experiment.traffic.packets.time_s, self._packet_s, "right")
            self.delivered_s = self.delivered_s[:sent]
        outcome = Outcome(
            "sim",
            self.timing.name,
            self.delivered_s,
            self.answered_s,
            self.dropped,
            partial=error is not None,
            error=error,
        )
        return build_result(self.experiment, self.recorder, outcome)

    def _replay(self) -> float:
        """Send every packet, and return when the run ends."""
        traffic, shortcuts, closing = self.experiment.traffic, self._shortcuts, self._closing
        flows, senders = traffic.flows, traffic.senders.tolist()
        # Raising equal times by the least step makes the order of hits that of the packets.
        steps, bits = np.arange(traffic.packets.size), self.delivered_s.view(np.int64)
        np.maximum.accumulate(np.subtract(bits, steps, out=bits), out=bits)
        bits += steps
        del steps
        if self.experiment.scenario.replay == "causal" and not self._future:
            return self._replay_causally(Causal(traffic, self.delivered_s.copy()))
        previous_s, packets = 0.0, traffic.packets._replace(time_s=self.delivered_s)
        for first in range(0, packets.size, _CHUNK):
            self._pause(first)
            times_s: list[float] = packets.time_s[first : first + _CHUNK].tolist()
            columns: list[list[int]] = [c[first : first + _CHUNK].tolist() for c in packets[1:]]
            numbers, lengths, classes, flags = columns[0], columns[1], columns[2], columns[3]
            for i, now_s in enumerate(times_s):
                if now_s >= self._next_s:
                    self._packet_s = previous_s
                    self._run_until(now_s)
                previous_s, flow = now_s, numbers[i]
                entries = shortcuts[flow]
                if entries is None or flags[i] & closing:
                    self._packet_s = now_s
                    packet = first + i, flows[flow], lengths[i], classes[i], flags[i]
                    self._send(packet, flow, senders[flow], now_s)
                else:
                    for entry in entries:
                        entry.hit_s = now_s
                        entry.packets += 1
                        entry.bytes += lengths[i]
                    if self._tells_hits:
                        self._packet_s = now_s
                        for entry in entries:
                            self._tell_hit(entry, lengths[i], now_s)
        self._packet_s = previous_s
        return max(self.experiment.duration_s, previous_s)

    def _replay_causally(self, causal: Causal) -> float:
        traffic, self._causal, now_s = self.experiment.traffic, causal, 0.0
        packets, senders = traffic.packets, traffic.senders.tolist()
        while (due_s := causal.next_s()) < math.inf:
            if due_s >= self._next_s:  # one step at a time, since an arrival may free a packet
                self._run_until(due_s if self._next_s > now_s + QUIET_S else self._next_s)
                continue
            self._packet_s = now_s = max(due_s, math.nextafter(now_s, math.inf))
            number = causal.take(now_s)
            if not number % _CHUNK:
                self._pause(number)
            flow, length, tos, flags = (column.item(number) for column in packets[1:])
            entries = self._shortcuts[flow]
            if entries is None or flags & self._closing or self._tells_hits:
                packet = number, traffic.flows[flow], length, tos, flags
                self._send(packet, flow, senders[flow], now_s)
            else:
                for entry in entries:
                    entry.hit_s = now_s
                    entry.packets += 1
                    entry.bytes += length
                self.delivered_s[number] = now_s
                causal.arrived(number, now_s + self.timing.hit_s)
        return max(self.experiment.duration_s, now_s)

    def _pause(self, sent: int) -> None:
        """Compiled code notices a signal only when it calls into Python, as this does."""
        report(self._progress, sent, self.experiment.traffic.packets.size)

    def _tell_hit(self, entry: Entry, length: int, now_s: float) -> None:
        if self.controller.on_hit(entry.switch, entry.key, length, now_s):
            self._advance(now_s)

    def _start(self) -> None:
        for name in self.switches:
            self.to_controller(m.Connected(name, [], {}), -DRAIN_S)
        self._run_events(0.0)
        self.controller.start(0.0, self.experiment.acl_changes)
        for time_s in self.topology.change_times_s:
            self.at(time_s, self._forget_shortcuts)
        for link, start_s, end_s in self.experiment.outages:
            self.at(start_s, self._outage, link, False)
            self.at(end_s, self._outage, link, True)
        self.recorder.sample(0.0)
        self._advance(0.0)

    def _finish(self, end_s: float) -> None:
        self._run_until(end_s)
        controller, now_s = self.controller, end_s
        while (
            self._travelling or controller.admission or controller.forwarding.held
        ) and now_s < end_s + DRAIN_S:
            now_s = max(now_s + 0.01, math.nextafter(now_s, math.inf))
            self._run_until(now_s)

    def at(self, time_s: float, action: Callable[..., None], *args: Any) -> None:
        """Call `action` with `args` and the time."""
        self._serial += 1
        heappush(self._events, (time_s, self._serial, action, args))
        if time_s < self._next_s:
            self._next_s = time_s

    def _run_events(self, until_s: float) -> None:
        while self._events and self._events[0][0] <= until_s:
            time_s, _, action, args = heappop(self._events)
            action(*args, time_s)

    def _run_until(self, until_s: float) -> None:
        events, recorder = self._events, self.recorder
        quiet_s = self._packet_s + QUIET_S
        while True:
            wake_s = self._wake_s
            if wake_s > quiet_s and until_s > quiet_s:
                wake_s = self.controller.deadline_s(polls=False)
            event_s = events[0][0] if events else math.inf
            now_s = min(min(event_s, wake_s), recorder.next_s)
            if now_s > until_s:
                break
            if now_s == recorder.next_s:
                recorder.sample(now_s, min(event_s, wake_s, until_s) if now_s > quiet_s else 0.0)
            elif now_s == event_s:
                _, _, action, args = heappop(events)
                if len(args) == 1:
                    action(args[0], now_s)
                else:
                    action(*args, now_s)
            else:
                self._advance(now_s)
        self._wake_s = max(self._wake_s, until_s)  # a skipped poll is made now, not in the past
        self._next_s = min(now_s, self._wake_s)

    def to_controller(self, event: m.Event, now_s: float) -> None:
        self.controller.handle(event, now_s)
        self._advance(now_s)

    def _advance(self, now_s: float) -> None:
        for command in self.controller.advance(now_s):
            self.carry_out(command, now_s)
        self._wake_s = wake_s = self.controller.deadline_s()
        if wake_s < self._next_s:
            self._next_s = wake_s

    def carry_out(self, command: m.Command, now_s: float) -> None:
        switch, timing = self.switches[command.switch], self.timing
        arrival_s = now_s + switch.delay_s if switch.delay_s and not m.is_near(command) else now_s
        if type(command) is m.PacketOut:
            leaves_s = arrival_s + timing.packet_out_s
            self.recorder.delays_s.append(leaves_s - command.missed_s)
            self._leave(switch, command.port, command.packet, leaves_s, None)
        elif type(command) is m.Write:
            work_s = timing.write_s + timing.change_s * len(command.changes)
            self.at(max(arrival_s, switch.reading_until_s) + work_s, self._write, switch, command)
        elif type(command) is m.SetOccupancy:
            if switch.delay_s:
                self.at(arrival_s, self._set_occupancy, switch, command)
            else:
                self._set_occupancy(switch, command, now_s)
        elif type(command) is m.Read:
            self.at(arrival_s, self._read, switch, command)
        else:
            self.at(arrival_s, lambda now_s: self.reply(switch, switch.probe(now_s), now_s))

    def reply(
        self, switch: SwitchModel, event: m.Event, now_s: float, after_s: float = 0.0
    ) -> None:
        if after_s or (switch.delay_s and not m.is_near(event)):
            self.at(now_s + after_s + switch.delay_s, self.to_controller, event)
        else:
            self.to_controller(event, now_s)

    def _set_occupancy(self, switch: SwitchModel, command: m.SetOccupancy, _: float) -> None:
        switch.installed = command.flow_entries, command.acl_entries

    def _write(self, switch: SwitchModel, write: m.Write, now_s: float) -> None:
        added: list[Entry] = []
        statuses = switch.write(write.changes, now_s, added)
        for entry in added:
            self._watch(switch, entry, now_s + entry.action.timeout_s)
        self.reply(switch, m.Written(switch.name, write.request, statuses), now_s)

    def _read(self, switch: SwitchModel, read: m.Read, now_s: float) -> None:
        if read.only is None:
            others = switch.contents(m.Table.ACL, m.Table.PATHS) if read.audit else {}
            stats = m.Stats(switch.name, read.request, switch.readings(now_s), others)
        elif read.only[0] is m.Table.FLOWS:
            stats = m.Stats(switch.name, read.request, switch.readings(now_s, read.only[1]), {})
        else:
            table, keys = read.only
            held = switch.others[table]
            stats = m.Stats(
                switch.name, read.request, [], {table: {k: held[k] for k in keys if k in held}}
            )
        work_s = self.timing.read_s(read, len(stats.flows)) / self.experiment.scenario.sample
        switch.reading_until_s = now_s + work_s
        self.reply(switch, stats, now_s, work_s)

    def _watch(self, switch: SwitchModel, entry: Entry, due_s: float) -> None:
        if due_s == math.inf:
            return
        if sweep_s := self.timing.sweep_s:  # half-way between polls, for want of the true phase
            due_s = (math.ceil(due_s / sweep_s - 0.5) + 0.5) * sweep_s
        if due_s in switch.sweeps:
            switch.sweeps[due_s].append(entry)
        else:
            switch.sweeps[due_s] = [entry]
            self.at(due_s, self._sweep, switch)

    def _sweep(self, switch: SwitchModel, now_s: float) -> None:
        idle = []
        for entry in switch.sweeps.pop(now_s, ()):
            if switch.flows.get(entry.key) is entry:
                due_s = entry.hit_s + entry.action.timeout_s
                if due_s <= now_s:
                    idle.append(entry.key)
                    due_s = max(now_s + 2, math.nextafter(now_s, math.inf))  # BMv2 repeats a notice
                self._watch(switch, entry, due_s)
        if idle:
            self.reply(switch, m.Idle(switch.name, idle), now_s, self.timing.notice_s)

    def _forget_shortcuts(self, _: float) -> None:
        for switch in self.switches.values():
            switch.forget_shortcuts()

    def _outage(self, link: Link, up: bool, now_s: float) -> None:
        (self._failed.discard if up else self._failed.add)(link)
        self._forget_shortcuts(now_s)
        self.reply(
            self.switches[link.a[0]], m.LinkChanged(*link.a, up), now_s, self.timing.carrier_s
        )

    def _send(self, packet: Packet, flow: int, host: int, now_s: float) -> None:
        if self._future:
            self._future.position = packet[0]
        self.delivered_s[packet[0]] = math.nan
        passed: list[Entry] = []
        switch, port = self._entrances[host]
        hit = self._enter(switch, port, packet, now_s, passed)
        if hit and self._shortcuts[flow] is None and packet[1] not in self._pings:
            for entry in passed:
                entry.users.append(flow)
            self._shortcuts[flow] = passed

    def _enter(
        self,
        switch: SwitchModel,
        port: int,
        packet: Packet,
        now_s: float,
        passed: list[Entry] | None,
    ) -> bool:
        """Put a packet through a switch. Returns whether hits alone delivered it at once."""
        _, flow, length, tos, flags = packet
        if switch.denies(flow):
            self.dropped["denied"] += 1
            return False
        label = switch.label(flow[16:32])
        if label is None or (passed and len(passed) > MAX_HOPS):
            self.dropped["no_route"] += 1
            return False
        if label[1] != WHOLE:
            flow = masked(flow, label[1])
        entry = switch.flows.get((port, label[0], flow))
        if entry is None:
            if (meter := switch.meters.get(port)) and meter.colour(1, now_s):
                self.dropped["throttled"] += 1
            else:
                miss = m.PacketIn(
                    switch.name, port, flow, tos, flags, length, switch.installed[0], packet, now_s
                )
                self.recorder.miss(flow)
                if self._cached and switch.delay_s:
                    self._travel(now_s + self.timing.packet_in_s, self._at_cache, miss)
                else:
                    arrival_s = now_s + switch.delay_s + self.timing.packet_in_s
                    self._travel(arrival_s, self._packet_in, miss)
            return False
        entry.hit_s = now_s
        entry.packets += 1
        entry.bytes += length
        if self._tells_hits:
            self._tell_hit(entry, length, now_s)
        if flags & self._closing:
            self.at(
                now_s + switch.delay_s + self.timing.digest_s,
                self.to_controller,
                m.Closed(switch.name, [entry.key]),
            )
        if entry.action.port == m.DISCARD:
            self.dropped["denied"] += 1
            return False
        passed = [] if passed is None else passed
        passed.append(entry)
        return self._leave(switch, entry.action.port, packet, now_s, passed)

    def _leave(
        self,
        switch: SwitchModel,
        port: int,
        packet: Packet,
        now_s: float,
        passed: list[Entry] | None,
    ) -> bool:
        """`passed` is None for a packet-out, whose time is still to come."""
        link = self.topology.link_at.get((switch.name, port))
        if link is None:
            self._deliver(packet, now_s)
            return True
        if link.up_until_s(now_s) is None or link in self._failed:
            self.dropped["link_down"] += 1
            return False
        peer, peer_port = self.topology.peer[switch.name, port]
        delay_s = 0.0 if self.timing is IDEAL else link.delay_s
        if passed is not None and not delay_s:
            return self._enter(self.switches[peer], peer_port, packet, now_s, passed)
        self._travel(now_s + delay_s, self._arrive, (self.switches[peer], peer_port, packet))
        return False

    def _deliver(self, packet: Packet, now_s: float) -> None:
        number, flow = packet[0], packet[1]
        if number < 0:
            self.answered_s[~number] = now_s
            return
        self.delivered_s[number] = now_s
        if self._causal:
            self._causal.arrived(number, now_s + self.timing.hit_s)
        if self._pings and flow in self._pings:
            self.answered_s[number] = math.nan
            answer = (~number, flow.reverse(), *packet[2:])
            self._travel(now_s, self._arrive, (*self._entrances[self._pings[flow]], answer))

    def _travel(self, arrival_s: float, action: Callable[[Any, float], None], what: Any) -> None:
        self._travelling += 1
        self.at(arrival_s, action, what)

    def _arrive(self, where: tuple[SwitchModel, int, Packet], now_s: float) -> None:
        self._travelling -= 1
        self._enter(*where, now_s, None)

    def _at_cache(self, miss: m.PacketIn, now_s: float) -> None:
        self._travelling -= 1
        if self.controller.intercept(miss, now_s):
            self._advance(now_s)
        else:
            self._travel(now_s + self.switches[miss.switch].delay_s, self._packet_in, miss)

    def _packet_in(self, miss: m.PacketIn, now_s: float) -> None:
        self._travelling -= 1
        self.to_controller(miss, now_s)
