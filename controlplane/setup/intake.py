"""Turns a packet-in into a `FlowSetup`, which the later stages pass along.

A flow setup asks the policy of every switch on the path at once. So a downstream switch's `on_miss`
is called for a packet that has only missed upstream. Such an early call is an *announcement*. The
packet may later miss at the downstream switch too, and always does if that switch got no rule. The
policy must not then count the packet again. `InTransit` remembers the announcements for that
purpose.
"""

from collections import deque
from typing import Final

from controlplane.context import Context
from controlplane.counters import PACKET_IN
from controlplane.flow import DST, Flow
from controlplane.messages import Key, Packet, PacketIn, key_of
from controlplane.paths.routing import Path
from controlplane.paths.topology import Topology
from controlplane.table.records import FlowHistory
from controlplane.table.switch import Switch
from controlplane.writes.writer import WriteWatcher

SLACK_S: Final = 0.5
"""This long after its expected arrival, a packet is assumed to have hit rules all the way."""


class Announcement:
    """What one switch's policy has been told of a packet, and what the policy has answered."""

    def __init__(self, flow: Flow, history: FlowHistory) -> None:
        self.flow = flow
        """The flow or megaflow that the policy's `on_miss` was given for the packet."""
        self.history = history
        self.asked = False
        """Whether the policy has been asked for a rule. A flow cache hit skips the policy."""
        self.bypassed = False
        """Whether the packet is to pass the switch without a rule."""


Announcements = dict[str, Announcement]
"""The announcements of one packet, by switch."""


def _identity(packet: Packet) -> object:
    """Return a key for the packet that does not keep a live frame's bytes in memory."""
    return hash(packet) if type(packet) is bytes else packet


class InTransit:
    """Remembers which downstream policies were told of each recent packet-out's packet."""

    def __init__(self, topology: Topology) -> None:
        self._host_ports = topology.host_at
        self._hop_s = max([link.delay_s for link in topology.links], default=0.0)
        self._control_rtt_s = 2 * max(topology.control_delay_s.values(), default=0.0)
        # On a live switch, several packets may have the same bytes. The oldest comes first.
        self._by_packet: dict[object, list[Announcements]] = {}
        self._expiries: deque[tuple[float, object, Announcements]] = deque()

    def add(self, packet: Packet, announcements: Announcements, hops: int, now_s: float) -> None:
        """Remember a packet's announcements until the packet must have crossed `hops` links."""
        self._forget_expired(now_s)
        identity = _identity(packet)
        self._by_packet.setdefault(identity, []).append(announcements)
        expires_s = now_s + hops * self._hop_s + self._control_rtt_s + SLACK_S
        self._expiries.append((expires_s, identity, announcements))

    def claim(self, event: PacketIn, now_s: float) -> Announcements:
        """Return the announcements of a packet that has missed again, further along its path."""
        if not self._by_packet or (event.switch, event.port) in self._host_ports:
            return {}
        self._forget_expired(now_s)
        identity = _identity(event.packet)
        return dict(self._take(identity)) if identity in self._by_packet else {}

    def _forget_expired(self, now_s: float) -> None:
        while self._expiries:
            expires_s, identity, announcements = self._expiries[0]
            if expires_s >= now_s:
                return
            self._expiries.popleft()
            copies = self._by_packet.get(identity)
            if copies and copies[0] is announcements:
                self._take(identity)

    def _take(self, identity: object) -> Announcements:
        copies = self._by_packet[identity]
        if len(copies) == 1:
            del self._by_packet[identity]
        return copies.pop(0)


class RuleSource:
    """Supplies a switch's rule by asking its policy, and writes it over the control channel.

    The flow cache is the other source of rules, and overrides both methods.
    """

    def install(
        self, switch: Switch, key: Key, history: FlowHistory, setup: "FlowSetup", now_s: float
    ) -> None:
        """Install the rule, unless the policy chooses to forward the packet without one."""
        timeout_s = switch.adapter.timeout_s(history, setup.event, now_s)
        if timeout_s is not None:
            switch.table.install(key, history, setup.path, setup.permit, timeout_s, "miss")

    def watch(self, switch: Switch, key: Key, watcher: WriteWatcher, now_s: float) -> bool:
        """Return whether the rule is pending and due soon. If so, `watcher` hears of it."""
        rule = switch.table.rules.get(key)
        if rule is None or not switch.writer.is_pending(key, rule.sequence):
            return False
        if not switch.writer.is_prompt(now_s):
            return False
        switch.writer.watch(key, rule.sequence, watcher, now_s)
        return True


_POLICY = RuleSource()


class FlowSetup:
    """One miss as it passes the stages, with its path, its key and the packets that wait for it."""

    def __init__(
        self,
        event: PacketIn,
        flow: Flow,
        switch: Switch,
        history: FlowHistory,
        path: Path,
        announcements: Announcements,
        now_s: float,
    ) -> None:
        """`flow` is what the rules are to match: the packet's flow, or its megaflow."""
        self.event = event
        self.arrived_s = now_s
        self.switch = switch
        self.history = history
        self.path = path
        self.key = key_of(event.port, path.first.label, flow)
        self.packets = [event]
        """The first packet, followed by any of its flow that missed while the setup was pending."""
        self.heard_as = flow
        """The flow or megaflow under which this miss was reported to the first switch's policy."""
        self.announced: Announcement | None = None
        """This switch's announcement of the packet, if the packet has already missed upstream."""
        self.downstream = [announcements]
        """For each of `packets`, the announcements made to the downstream switches' policies."""
        self.permit = True
        self.source = _POLICY
        self.fast_path = False
        """Whether the flow cache handles the miss, in which case there is no control delay."""
        self.awaited = 0
        """The number of rules that the packets still wait for."""
        self.max_rtt_s = 0.0
        """The highest control-channel RTT among the switches whose rules the packets wait for."""
        self.served: Key | None = None
        """The key of the rule that the first switch has been offered, or None before any offer."""

    @property
    def heard(self) -> bool:
        """Whether the policy's `on_miss` was given the match that `key` now has.

        The policy is never asked for a rule with any other match.
        """
        return self.heard_as is self.key.flow or self.heard_as == self.key.flow

    def reroute(self, context: Context) -> bool:
        """Move to the flow's current path. If there is none, drop the packets and return False."""
        event = self.event
        path = context.routes.path(event.switch, event.port, event.flow[DST])
        if path is None:
            self.drop("no_route")
            return False
        if path is not self.path:
            self.path = path
            self.key = key_of(event.port, path.first.label, self.key.flow)
        return True

    def drop(self, reason: str) -> None:
        for event in self.packets:
            self.switch.adapter.note_drop(event, self.history, reason)

    def split(self) -> "list[FlowSetup]":
        """Return a fresh flow setup for each of the packets."""
        return [
            FlowSetup(
                event,
                self.heard_as,
                self.switch,
                self.history,
                self.path,
                announcements,
                self.arrived_s,
            )
            for event, announcements in zip(self.packets, self.downstream, strict=True)
        ]


class Intake:
    """The first stage: counts a miss, adds it to its flow's history, and finds its path."""

    def __init__(
        self, context: Context, switches: dict[str, Switch], in_transit: InTransit
    ) -> None:
        self._in_transit = in_transit
        self._context = context
        self._switches = switches
        self._log = context.engine.log

    def receive(
        self, event: PacketIn, flow: Flow, fast_path: bool, now_s: float
    ) -> FlowSetup | None:
        """Return the flow setup for a packet-in, or None if the packet is dropped for no route.

        `flow` is what the packet's rule is to match. With `fast_path`, the packet stays at the flow
        cache, so the control channel's cost is that of a packet-in without a payload.
        """
        context = self._context
        switch = self._switches[event.switch]
        switch.table.set_occupancy(event.flow_entries)
        context.counters.packet_ins += 1
        switch.counters.packet_ins += 1
        if context.on_miss:
            context.on_miss(event.packet, flow)
        context.costs.add(1, PACKET_IN if fast_path else PACKET_IN + event.length)
        announcements = self._in_transit.claim(event, now_s)
        announced = announcements.pop(event.switch, None)
        if announced:
            history = announced.history
            history.discount(1, event.length)
        else:
            history = switch.adapter.note_miss(event, flow, event.port, now_s)
        context.breakdown.class_packet_ins[history.class_index] += 1
        path = context.routes.path(event.switch, event.port, event.flow[DST])
        if path is None:
            switch.adapter.note_drop(event, history, "no_route")
            switch.table.log("miss", "no_route", history)
            return None
        setup = FlowSetup(event, flow, switch, history, path, announcements, now_s)
        setup.fast_path = fast_path
        if announced:
            setup.announced = announced
            setup.heard_as = announced.flow
        if self._log:
            _log_miss(setup)
        return setup


def _log_miss(setup: FlowSetup) -> None:
    """Log a miss, with the reason why its flow has no rule."""
    history = setup.history
    reason = "in_flight"
    if setup.key not in setup.switch.table.rules:
        reason = "rerouted" if history.miss_reason == "installed" else history.miss_reason
        history.miss_reason = "waiting"
    setup.switch.table.log("miss", reason, history)
