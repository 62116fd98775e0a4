"""Moves packets through the simulated switches and links, until they arrive, miss or are dropped.

`DataPlane._enter` mirrors the ingress control in p4src/flowbed.p4, and must change with it.
"""

import math
from collections.abc import Callable
from typing import Final

from controlplane import messages as m
from controlplane.flow import DST, FIN_OR_RST, Flow
from controlplane.key import OWN_MASK, WHOLE, masked
from controlplane.paths.topology import Link, Topology
from flowbed.bmv2 import IDEAL
from flowbed.results.measuring.recorder import Recorder
from flowbed.sim.channel import Channel
from flowbed.sim.model import CachedPaths, ModelEntry, SwitchModel
from flowbed.traffic.placement import Traffic, distinct_times

MAX_HOPS: Final = 255


class Packet:
    """A simulated packet."""

    __slots__ = ("flags", "flow", "length", "number", "tos")

    def __init__(self, number: int, flow: Flow, length: int, tos: int, flags: int) -> None:
        self.number = number
        """The packet's index in the traffic. For a ping reply, it is `~` of the request's index."""
        self.flow = flow
        self.length = length
        self.tos = tos
        self.flags = flags

    def __repr__(self) -> str:
        return f"packet {self.number}"


def number_of(packet: Packet) -> int:
    """Return a packet's index in the traffic. For a ping reply, return the request's index."""
    return packet.number if packet.number >= 0 else ~packet.number


def is_reply(packet: Packet) -> bool:
    return packet.number < 0


class DataPlane:
    """The simulated network's forwarding, with a record of when each packet was delivered."""

    def __init__(
        self, traffic: Traffic, channel: Channel, recorder: Recorder, cached_paths: CachedPaths
    ) -> None:
        controller = channel.controller
        self.delivered_s = distinct_times(traffic.packets.time_s)
        """The delivery time of each packet, or NaN if it was sent but not delivered. The array
        initially holds the send times, because a packet on a cached path arrives at once.
        """
        self.answered_s: dict[int, float] = {}
        """The time at which each ping's reply arrived, by the number of the request."""
        self.listeners: list[Callable[[int, float], None]] = []
        """Callbacks that get the packet's number and the time at each delivery, except for packets
        on a cached path.
        """
        self.cached_paths = cached_paths
        self.failed = set[Link]()
        self.closing_flags = FIN_OR_RST if controller.wants_closes else 0
        """The TCP flags that make a hit send a digest, or 0 if no policy wants digests."""
        self.reports_hits = next(iter(controller.switches.values())).usage.hears_each_hit
        """Whether the controller is told of every hit, which only ideal timing allows."""
        self._channel = channel
        self._event_queue = channel.event_queue
        self._switches = channel.switches
        self._topology: Topology = controller.topology
        self._recorder = recorder
        self._instant = channel.timing is IDEAL
        self._host_ports = [(self._switches[h.switch], h.port) for h in self._topology.hosts]
        self._senders: list[int] = traffic.senders.tolist()
        self._pings = {traffic.flows[flow]: host for flow, host in traffic.pings.items()}
        channel.packet_out = self._packet_out

    def send(self, packet: Packet, flow: int, now_s: float) -> None:
        """Send a packet from its host, and cache its path if it hits a rule at every switch.

        `flow` is the number of the packet's flow.
        """
        self.delivered_s[packet.number] = math.nan
        passed: list[ModelEntry] = []
        switch, port = self._host_ports[self._senders[flow]]
        hit = self._enter(switch, port, packet, now_s, passed)
        if hit and self.cached_paths[flow] is None and packet.flow not in self._pings:
            for entry in passed:
                entry.path_flows.append(flow)
            self.cached_paths[flow] = passed

    def report_hit(self, entry: ModelEntry, length: int, now_s: float) -> None:
        if self._channel.controller.on_hit(entry.switch, entry.key, length, now_s):
            self._channel.advance(now_s)

    def invalidate_paths(self, _: None, now_s: float) -> None:
        for switch in self._switches.values():
            switch.invalidate_paths()

    def set_link(self, event: m.LinkChanged, now_s: float) -> None:
        """Fail or restore a link, and report the change to the controller."""
        link = self._topology.link_at[event.switch, event.port]
        (self.failed.discard if event.up else self.failed.add)(link)
        self.invalidate_paths(None, now_s)
        self._channel.report(event, now_s, self._channel.timing.carrier_s)

    def _enter(
        self, switch: SwitchModel, port: int, packet: Packet, now_s: float, passed: list[ModelEntry]
    ) -> bool:
        """Process a packet in a switch, and append the entry that it hits to `passed`.

        Return whether the packet was delivered at once, with no miss and no link delay.
        """
        flow = packet.flow
        if switch.denies(flow):
            switch.note_unmatched(packet.length, False)
            self._recorder.source_counters.note_drop(packet, "denied")
            return False
        route = switch.route(flow[DST])
        if route is None or len(passed) > MAX_HOPS:
            switch.note_unmatched(packet.length, False)
            self._recorder.source_counters.note_drop(packet, "no_route")
            return False
        label, mask = route
        if mask == OWN_MASK:
            entry = switch.wildcards.find(label, flow)
        else:
            flow = flow if mask == WHOLE else masked(flow, mask)
            entry = switch.flows.get((port, label, flow))
        if entry is None:
            self._miss(switch, port, flow, packet, now_s)
            return False
        entry.last_hit.hit_s = now_s
        entry.packets += 1
        entry.bytes += packet.length
        if self.reports_hits:
            self.report_hit(entry, packet.length, now_s)
        if packet.flags & self.closing_flags:
            channel = self._channel
            arrival_s = now_s + switch.delay_s + channel.timing.digest_s
            closed = m.Closed(switch.name, [m.Key(port, label, flow)])
            self._event_queue.at(arrival_s, channel.to_controller, closed)
        if entry.action.port == m.DISCARD:
            self._recorder.source_counters.note_drop(packet, "denied")
            return False
        passed.append(entry)
        return self._leave(switch, entry.action.port, packet, now_s, passed)

    def _miss(
        self, switch: SwitchModel, port: int, flow: Flow, packet: Packet, now_s: float
    ) -> None:
        switch.note_unmatched(packet.length, True)
        if switch.meters and (meter := switch.meters.get(port)) and meter.colour(1, now_s):
            self._recorder.source_counters.note_drop(packet, "throttled")
            return
        if switch.packet_in_meter and switch.packet_in_meter.colour(1, now_s):
            self._recorder.source_counters.note_drop(packet, "packet_in_limit")
            return
        miss = m.PacketIn(switch.name, port, flow, packet, packet.length)
        miss.tos = packet.tos
        miss.tcp_flags = packet.flags
        miss.flow_entries = switch.flow_entries
        miss.missed_s = now_s
        self._channel.miss(switch, miss, now_s)

    def _packet_out(self, switch: SwitchModel, command: m.PacketOut, leaves_s: float) -> None:
        self._recorder.note_release(command.packet, command.missed_s, leaves_s)
        self._leave(switch, command.port, command.packet, leaves_s, None)

    def _leave(
        self,
        switch: SwitchModel,
        port: int,
        packet: Packet,
        now_s: float,
        passed: list[ModelEntry] | None,
    ) -> bool:
        """Send a packet out of a port, and return whether it was delivered at once.

        `passed` is None for a packet-out. `now_s` is then in the future, so the packet's arrival at
        the next switch must be scheduled.
        """
        link = self._topology.link_at.get((switch.name, port))
        if link is None:
            self._deliver(packet, now_s)
            return True
        if link.up_until_s(now_s) is None or link in self.failed:
            self._recorder.source_counters.note_drop(packet, "link_down")
            return False
        peer, peer_port = self._topology.peer[switch.name, port]
        delay_s = 0.0 if self._instant else link.delay_s
        if passed is not None and not delay_s:
            return self._enter(self._switches[peer], peer_port, packet, now_s, passed)
        self._travel(self._switches[peer], peer_port, packet, now_s + delay_s)
        return False

    def _travel(self, switch: SwitchModel, port: int, packet: Packet, arrival_s: float) -> None:
        """Schedule a packet's arrival at a switch."""
        self._event_queue.packets_in_flight += 1
        self._event_queue.at(arrival_s, self._arrive, (switch, port, packet))

    def _arrive(self, where: tuple[SwitchModel, int, Packet], now_s: float) -> None:
        self._event_queue.packets_in_flight -= 1
        switch, port, packet = where
        self._enter(switch, port, packet, now_s, [])

    def _deliver(self, packet: Packet, now_s: float) -> None:
        """Record a packet's arrival at its host, and send the reply if the packet is a ping."""
        number = packet.number
        if number < 0:
            self.answered_s[~number] = now_s
            return
        self.delivered_s[number] = now_s
        for listener in self.listeners:
            listener(number, now_s)
        if self._pings and packet.flow in self._pings:
            self.answered_s[number] = math.nan
            reply = Packet(~number, packet.flow.reverse(), packet.length, packet.tos, packet.flags)
            switch, port = self._host_ports[self._pings[packet.flow]]
            self._travel(switch, port, reply, now_s)
