"""The simulated control channel, which carries events to the controller and commands back.

Each message is delayed by the switch's control delay and by the latencies of the timing model.
"""

from collections.abc import Callable
from typing import assert_never

from mypy_extensions import mypyc_attr

from controlplane import messages as m
from controlplane.controller import Controller
from flowbed.bmv2 import IDEAL, TimingModel
from flowbed.sim.eventqueue import EventQueue
from flowbed.sim.model import ExactExpiry, SwitchModel, TimersTable

_Deferred = m.SetOccupancy | m.Read | m.ReadHits | m.WriteTimers | m.Probe | m.Cancel
"""The commands that a switch executes as soon as they have crossed the channel."""


@mypyc_attr(allow_interpreted_subclasses=True)
class Channel:
    """Connects the controller to all simulated switches. Tests subclass it to inject faults."""

    def __init__(
        self,
        controller: Controller,
        switches: dict[str, SwitchModel],
        event_queue: EventQueue,
        timing: TimingModel,
        sample: float,
    ) -> None:
        """`sample` is the fraction of flows that the run keeps. A read of a sampled table takes as
        long as a read of the whole table would.
        """
        self.controller = controller
        self.switches = switches
        self.event_queue = event_queue
        self.timing = timing
        self._sample = sample
        self.wake_s = 0.0
        """The time at which the controller must next be advanced."""
        self.packet_out: Callable[[SwitchModel, m.PacketOut, float], None]
        """The data plane's packet-out handler. Its last argument is when the packet leaves."""
        self.timers = {n: TimersTable(s, event_queue, self._notify) for n, s in switches.items()}
        ideal = switches if timing is IDEAL else {}
        self._exact_expiry = {
            n: ExactExpiry(s, event_queue, self._notify) for n, s in ideal.items()
        }

    # From the switches to the controller.

    def miss(self, switch: SwitchModel, miss: m.PacketIn, now_s: float) -> None:
        """Send a packet-in to the controller, through the flow cache if there is one."""
        self.event_queue.packets_in_flight += 1
        if self.controller.cache:
            self.event_queue.at(now_s + self.timing.packet_in_s, self._at_cache, miss)
        else:
            self.event_queue.at(
                now_s + switch.delay_s + self.timing.packet_in_s, self._packet_in, miss
            )

    def _at_cache(self, miss: m.PacketIn, now_s: float) -> None:
        """Offer a packet-in to the flow cache, and pass it on to the controller on a cache miss."""
        if self.controller.intercept(miss, now_s):
            self.event_queue.packets_in_flight -= 1
            self.advance(now_s)
        elif delay_s := self.switches[miss.switch].delay_s:
            self.event_queue.at(now_s + delay_s, self._packet_in, miss)
        else:
            self._packet_in(miss, now_s)

    def _packet_in(self, miss: m.PacketIn, now_s: float) -> None:
        self.event_queue.packets_in_flight -= 1
        self.to_controller(miss, now_s)

    def _notify(self, event: m.Event, now_s: float) -> None:
        """Send an idle-timeout notification, after the time for which a switch buffers one."""
        self.report(event, now_s, self.timing.notification_s)

    def report(self, event: m.Event, now_s: float, after_s: float = 0.0) -> None:
        """Send an event to the controller. The switch takes `after_s` to produce the event."""
        delay_s = self.switches[event.switch].delay_s
        if after_s or (delay_s and not m.is_fast_path(event)):
            self.event_queue.at(now_s + after_s + delay_s, self.to_controller, event)
        else:
            self.to_controller(event, now_s)

    def to_controller(self, event: m.Event, now_s: float) -> None:
        """Hand an event to the controller now, without any delay."""
        self.controller.handle(event, now_s)
        self.advance(now_s)

    def advance(self, now_s: float) -> None:
        """Advance the controller, send its commands, and note its next deadline."""
        for command in self.controller.advance(now_s):
            self.carry_out(command, now_s)
        self.wake_s = wake_s = self.controller.deadline_s()
        if wake_s < self.event_queue.horizon_s:
            self.event_queue.horizon_s = wake_s

    # From the controller to the switches.

    def carry_out(self, command: m.Command, now_s: float) -> None:
        """Send a command to its switch, and schedule its execution."""
        switch = self.switches[command.switch]
        timing = self.timing
        arrival_s = (
            now_s + switch.delay_s if switch.delay_s and not m.is_fast_path(command) else now_s
        )
        if isinstance(command, m.PacketOut):
            self.packet_out(switch, command, arrival_s + timing.packet_out_s)
        elif isinstance(command, m.Write):
            if arrival_s > now_s:
                self.event_queue.at(arrival_s, self._begin_write, command)
            else:
                self._begin_write(command, now_s)
        elif not switch.delay_s and isinstance(command, m.SetOccupancy):
            switch.flow_entries = command.flow_entries
            switch.acl_entries = command.acl_entries
        else:
            self.event_queue.at(arrival_s, self._execute, command)

    def _begin_write(self, write: m.Write, now_s: float) -> None:
        """Schedule an arriving write to run after the switch's earlier reads and writes."""
        switch = self.switches[write.switch]
        timing = self.timing
        work_s = timing.update_s * len(write.updates)
        switch.busy_until_s = max(now_s, switch.busy_until_s) + work_s
        if switch.device:
            done_s = switch.device.write_done_s(len(write.updates), now_s)
            switch.busy_until_s = max(switch.busy_until_s, done_s)
        self.event_queue.at(switch.busy_until_s + timing.write_s, self._finish_write, write)

    def apply(self, write: m.Write, now_s: float) -> list[m.Status]:
        """Apply a write's updates in order, as BMv2 does."""
        return self.switches[write.switch].write(write.updates, now_s)

    def _finish_write(self, write: m.Write, now_s: float) -> None:
        """Apply a write whose latency has passed, and send the response."""
        statuses = self.apply(write, now_s)
        if self._exact_expiry:
            self._exact_expiry[write.switch].on_write(write.updates, now_s)
        self.report(m.Written(write.switch, write.request, statuses), now_s)

    def _execute(self, command: _Deferred, now_s: float) -> None:
        """Execute a command that has reached its switch, and send the response if there is one."""
        switch = self.switches[command.switch]
        timing = self.timing
        if isinstance(command, m.SetOccupancy):
            switch.flow_entries = command.flow_entries
            switch.acl_entries = command.acl_entries
        elif isinstance(command, m.Read):
            stats = switch.read(command)
            work_s = timing.read_s(command, len(stats.flows)) / self._sample
            if switch.device:
                entries = len(stats.flows) + sum(map(len, stats.others.values()))
                done_s = switch.device.read_done_s(entries, now_s)
                work_s = max(work_s, done_s - now_s)
            switch.busy_until_s = max(switch.busy_until_s, now_s + work_s)
            self.report(stats, now_s, work_s)
        elif isinstance(command, m.ReadHits):
            hits = switch.read_hits(command, now_s + timing.packet_out_s)
            self.report(hits, now_s, timing.packet_out_s + timing.packet_in_s)
        elif isinstance(command, m.WriteTimers):
            statuses = self.timers[switch.name].write(command.updates, now_s)
            self.report(
                m.TimersWritten(switch.name, command.request, statuses), now_s, timing.write_s
            )
        elif isinstance(command, m.Probe):
            self.report(switch.probe(now_s), now_s)
        elif isinstance(command, m.Cancel):
            pass  # A simulated write cannot be stopped once it has been sent.
        else:
            assert_never(command)
