"""Installs a flow's rules on every switch of its path, and reply rules if the policy asks.

All switches are written at once, and the packet-outs follow just behind those writes. So a flow
setup takes one round trip, a flow misses once and not at every hop, and no packet is lost or sent
twice. A denied flow gets only a drop rule at its first switch.
"""

from typing import Final

from controlplane.acl import Acl
from controlplane.context import Context
from controlplane.flow import DST, Flow
from controlplane.megaflow import Megaflow
from controlplane.messages import TIME_TOLERANCE_S, Key, key_of
from controlplane.paths.routing import Hop, Path
from controlplane.setup.intake import Announcement, FlowSetup
from controlplane.setup.pending import (
    PacketOutScheduler,
    PacketOutSender,
    PendingSetups,
    first_rule_can_go,
)
from controlplane.setup.wildcards import MegaflowSelector
from controlplane.table.records import FlowHistory
from controlplane.table.switch import Switch

SAME_REFUSAL_S: Final = 1.0
"""A full table's refusals of one flow count as one dropped flow if they are closer than this."""


class Installer:
    """The stage that installs a flow's rules along its path, and then sends the packet-outs."""

    def __init__(
        self,
        context: Context,
        switches: dict[str, Switch],
        acl: Acl,
        pending: PendingSetups,
        sender: PacketOutSender,
        wildcards: MegaflowSelector | None,
    ) -> None:
        self._context = context
        self._switches = switches
        self._acl = acl
        self._pending = pending
        self._sender = sender
        replies = ReplyInstaller(context, switches, acl, wildcards)
        self._replies = replies if replies.enabled else None
        self._packet_outs = PacketOutScheduler(context.schedule, self._on_ready)

    def start(self, setup: FlowSetup, now_s: float) -> None:
        """Install the rules of a setup that has its ACL verdict. Hold its packets if need be."""
        for hop in setup.path.hops if setup.permit else [setup.path.first]:
            if not self._can_take(hop, setup, now_s):
                return
        if setup.permit:
            asked_upstream = setup.announced is not None and setup.announced.asked
            if self._replies and not (setup.fast_path or asked_upstream) and setup.heard:
                for switch, key in self._replies.install(setup, now_s):
                    self._packet_outs.add(setup, switch, key, now_s)
            for hop in setup.path.later:
                self._serve_later_switch(hop, setup, now_s)
        if not setup.awaited:
            self._finish(setup, now_s)
            return
        self._pending.hold(setup)
        if first_rule_can_go(setup):
            self._serve_first_switch(setup, now_s)

    def _can_take(self, hop: Hop, setup: FlowSetup, now_s: float) -> bool:
        """Return whether a switch can take the flow. If it cannot, drop the packet."""
        switch = self._switches[hop.switch]
        if not switch.connected:
            setup.drop("switch_down")
        elif (
            switch.table.evicts
            or switch.table.bypasses
            or not (setup.permit and switch.table.full)
            or key_of(hop.port, hop.label, setup.key.flow) in switch.table.rules
        ):
            return True
        else:
            self._refuse(switch, hop.port, setup, now_s)
        return False

    def _refuse(self, switch: Switch, port: int, setup: FlowSetup, now_s: float) -> None:
        """Drop a packet because this switch's table is full and its policy does not evict."""
        history = switch.adapter.history(setup.key.flow, now_s)
        context = self._context
        if now_s - history.refused_s >= SAME_REFUSAL_S - TIME_TOLERANCE_S:
            context.counters.drop_flows += 1
            context.breakdown.class_drop_flows[setup.history.class_index] += 1
            switch.counters.class_misses[setup.history.class_index] += 1
        history.refused_s = now_s
        history.miss_reason = "refused"
        history.class_index = setup.history.class_index
        history.port = port
        switch.adapter.note_drop(setup.event, history, "table_full")

    def _serve_later_switch(self, hop: Hop, setup: FlowSetup, now_s: float) -> None:
        """Tell a downstream switch's policy of the upstream miss, and install the rule there."""
        switch = self._switches[hop.switch]
        key = key_of(hop.port, hop.label, setup.key.flow)
        if key not in switch.table.rules:
            announcements = setup.downstream[0]
            if (announced := announcements.get(hop.switch)) is None:
                history = switch.adapter.note_miss(setup.event, key.flow, hop.port, now_s)
                history.expect(setup.event.length)
                announced = announcements[hop.switch] = Announcement(key.flow, history)
                switch.counters.class_misses[history.class_index] += 1
            if announced.flow == key.flow and not announced.bypassed:
                announced.bypassed = self._install(switch, key, announced.history, setup, now_s)
                announced.asked = announced.asked or not setup.fast_path
        self._packet_outs.add(setup, switch, key, now_s)

    def _on_ready(self, setup: FlowSetup, now_s: float) -> None:
        """Finish a held setup, after checking its route and its ACL verdict again."""
        if self._pending.release(setup) and setup.reroute(self._context):
            setup.permit = self._acl.permits(setup.key.flow)
            self._finish(setup, now_s)

    def _finish(self, setup: FlowSetup, now_s: float) -> None:
        """Offer the first switch its rule if that is still to be done, and send the packets."""
        if setup.served != setup.key:
            self._serve_first_switch(setup, now_s)
        self._sender.finish(setup, now_s)

    def _serve_first_switch(self, setup: FlowSetup, now_s: float) -> None:
        """Install the rule at the switch where the packet missed, if one is still needed there."""
        switch = setup.switch
        key = setup.key
        setup.served = setup.key
        # A flow needs no rule for an ingress link that has gone down since its packet arrived.
        came_by_live_link = self._context.routes.is_up(switch.name, setup.event.port)
        if not (switch.connected and came_by_live_link) or key in switch.table.rules:
            return
        if setup.announced is None:
            switch.counters.class_misses[setup.history.class_index] += 1
        elif setup.announced.bypassed and not setup.fast_path:
            return
        if setup.heard:
            self._install(switch, key, setup.history, setup, now_s)

    def _install(
        self, switch: Switch, key: Key, history: FlowHistory, setup: FlowSetup, now_s: float
    ) -> bool:
        """Offer the switch a rule. Return whether the packet is to bypass the table instead."""
        if switch.writer.congested(now_s):
            switch.adapter.note_bypass(history, "backlog")
            return True
        if switch.table.evicts or not switch.table.full:
            setup.source.install(switch, key, history, setup, now_s)
            return not setup.fast_path and key not in switch.table.rules
        if switch.table.bypasses:
            switch.adapter.note_bypass(history, "full")
        return switch.table.bypasses


class ReplyInstaller:
    """Installs the reverse flow's rules along with a request's, so that the reply does not miss.

    The request's packet-out waits for the reply rules as well as for the request's rules. Otherwise
    a quick server would answer before the reply rules are applied.
    """

    def __init__(
        self,
        context: Context,
        switches: dict[str, Switch],
        acl: Acl,
        wildcards: MegaflowSelector | None,
    ) -> None:
        self._wildcards = wildcards
        self._context = context
        self._switches = switches
        self._acl = acl
        self._mode: object = next(iter(switches.values())).policy.replies
        reversible = context.settings.table.shape.reversible
        self.enabled = reversible and self._mode in ("new", "always", "learned")

    def _path(self, path: Path, reply: Flow) -> Path | None:
        """Return the path from the request's destination host back to its source.

        If the source and the destination address belong to the same host, one port carries both
        directions, as with a mirror port or a replayed capture. The reply then takes the request's
        own path.
        """
        last = path.hops[-1]
        if (source := self._context.topology.host_for(reply[DST])) is None:
            return None
        if source.switch == last.switch and source.port == last.label:
            return path
        return self._context.routes.path(last.switch, last.label, reply[DST])

    def install(self, setup: FlowSetup, now_s: float) -> list[tuple[Switch, Key]]:
        """Install the reply's rules if the policy wants them. Return each one's switch and key."""
        event = setup.event
        request = setup.history
        reply = setup.event.flow.reverse()
        first = not request.asked
        request.asked = True
        if reply == event.flow or (self._mode == "new" and not first):
            return []
        if (back := self._path(setup.path, reply)) is None:
            return []
        if self._wildcards:
            reply = self._wildcards.megaflow_for(back.first.switch, back.first.port, reply)
            if reply == setup.key.flow:  # One rule serves both directions.
                return []
        missing = []
        for hop in reversed(back.hops):
            switch = self._switches[hop.switch]
            key = key_of(hop.port, hop.label, reply)
            if key not in switch.table.rules:
                if not _has_free_entry(switch) or switch.writer.congested(now_s):
                    return []
                missing.append((switch, key, hop.port))
        if not missing:
            return []
        own_flow = self._context.engine.own_flow
        _pair(request.flow, own_flow(reply) if own_flow and self._wildcards else reply)
        if self._mode == "learned" and not setup.switch.adapter.wants_reply(request, event, now_s):
            return []
        if not self._acl.permits(reply):
            return []
        written = []
        for switch, key, port in missing:
            history = switch.adapter.history(reply, now_s)
            history.class_index = request.class_index
            history.port = port
            history.asked = True
            _pair(history.flow, request.flow)
            timeout_s = switch.adapter.timeout_s(history, event, now_s, reply=True)
            if timeout_s is not None:
                rule = switch.table.install(key, history, back, True, timeout_s, "reply")
                rule.unused_reply = True
                self._context.counters.reply_rules += 1
                written.append((switch, key))
        return written


def _pair(flow: Flow, opposite: Flow) -> None:
    """Make `flow.reverse()` return `opposite`.

    The megaflows of a request and of its reply are not mirror images, but a policy expects to find
    one from the other.
    """
    if isinstance(flow, Megaflow) and isinstance(opposite, Megaflow):
        flow.opposite = Megaflow.under(opposite, opposite.bits)


def _has_free_entry(switch: Switch) -> bool:
    """Return whether a reply rule fits. Without eviction, one entry is kept for the request."""
    table = switch.table
    return switch.connected and (table.evicts or len(table.rules) + 2 <= table.limit)
