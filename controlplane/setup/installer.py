"""Gives every switch on a miss's path its rule.

All of them are written at once. The packet, and any of its flow that follow it up, are released
just behind those writes. So a set-up takes one round trip, a flow misses once and not at every
hop, and no packet is lost or sent twice. A denied flow gets only the first switch's rule, which
discards.
"""

from typing import Final

from controlplane.acl import Acl
from controlplane.context import Context
from controlplane.messages import TIME_TOLERANCE_S, Key, key_of
from controlplane.paths.routing import Hop
from controlplane.queueing.admission import Admission
from controlplane.setup.announcements import Announcement
from controlplane.setup.following import Following, first_rule_can_go
from controlplane.setup.release import Release
from controlplane.setup.replies import Replies
from controlplane.setup.request import FlowSetup
from controlplane.setup.underway import UnderWay
from controlplane.setup.wildcards import Wildcards
from controlplane.table.records import Record
from controlplane.table.switch import Switch

SAME_REFUSAL_S: Final = 1.0
MAX_BACKLOG: Final = 2000
"""Updates waiting for one switch. Beyond it, requests for that switch are shed."""


class Installer:
    def __init__(
        self,
        context: Context,
        switches: dict[str, Switch],
        acl: Acl,
        under_way: UnderWay,
        admission: Admission[FlowSetup],
        release: Release,
        wildcards: Wildcards | None,
    ) -> None:
        self._context = context
        self._switches = switches
        self._acl = acl
        self._under_way = under_way
        self._admission = admission
        self._release = release
        replies = Replies(context, switches, acl, wildcards)
        self._replies = replies if replies.wanted else None
        self._following = Following(context.schedule, self._on_clear)

    def start(self, setup: FlowSetup, now_s: float) -> None:
        for hop in setup.path.hops if setup.permit else [setup.path.first]:
            if not self._can_take(hop, setup, now_s):
                return
        if setup.permit:
            asked_upstream = setup.announced is not None and setup.announced.asked
            if self._replies and not (setup.near or asked_upstream) and setup.heard:
                for switch, key in self._replies.install(setup, now_s):
                    self._following.add(setup, switch, key, now_s)
            for hop in setup.path.later:
                self._serve_later_switch(hop, setup, now_s)
        if not setup.awaited:
            self._finish(setup, now_s)
            return
        self._under_way.hold(setup)
        if first_rule_can_go(setup):
            self._serve_first_switch(setup, now_s)

    def _can_take(self, hop: Hop, setup: FlowSetup, now_s: float) -> bool:
        """If a switch cannot take the flow, the packet is dropped."""
        switch = self._switches[hop.switch]
        if not switch.connected:
            setup.drop("switch_down")
        elif len(switch.writer.batcher.store) > MAX_BACKLOG:
            self._admission.shed(setup, setup.path.entrance)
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
        history = switch.adviser.history(setup.key.flow, now_s)
        context = self._context
        if now_s - history.refused_s >= SAME_REFUSAL_S - TIME_TOLERANCE_S:
            context.counters.drop_flows += 1
            context.breakdown.class_drop_flows[setup.history.class_index] += 1
            switch.tally.class_misses[setup.history.class_index] += 1
        history.refused_s = now_s
        history.fate = "refused"
        history.class_index = setup.history.class_index
        history.port = port
        switch.adviser.note_drop(setup.event, history, "table_full")

    def _serve_later_switch(self, hop: Hop, setup: FlowSetup, now_s: float) -> None:
        switch = self._switches[hop.switch]
        key = key_of(hop.port, hop.label, setup.key.flow)
        if key not in switch.table.rules:
            announcements = setup.downstream[0]
            if (announced := announcements.get(hop.switch)) is None:
                history = switch.adviser.note_miss(setup.event, key.flow, hop.port, now_s)
                history.expect(setup.event.length)
                announced = announcements[hop.switch] = Announcement(key.flow, history)
                switch.tally.class_misses[history.class_index] += 1
            if announced.flow == key.flow and not announced.bypassed:
                announced.bypassed = self._install(switch, key, announced.history, setup, now_s)
                announced.asked = announced.asked or not setup.near
        self._following.add(setup, switch, key, now_s)

    def _on_clear(self, setup: FlowSetup, now_s: float) -> None:
        if self._under_way.let_go(setup) and setup.reroute(self._context):
            setup.permit = self._acl.permits(setup.key.flow)  # it may have changed meanwhile
            self._finish(setup, now_s)

    def _finish(self, setup: FlowSetup, now_s: float) -> None:
        if setup.served != setup.key:
            self._serve_first_switch(setup, now_s)
        self._release.finish(setup, now_s)

    def _serve_first_switch(self, setup: FlowSetup, now_s: float) -> None:
        switch = setup.switch
        key = setup.key
        setup.served = setup.key
        # A packet may have come in by a link that has since gone. It needs no rule.
        came_by_live_link = self._context.routes.is_up(switch.name, setup.event.port)
        if not (switch.connected and came_by_live_link) or key in switch.table.rules:
            return
        if setup.announced is None:
            switch.tally.class_misses[setup.history.class_index] += 1
        elif setup.announced.bypassed and not setup.near:
            return
        if setup.heard:
            self._install(switch, key, setup.history, setup, now_s)

    def _install(
        self, switch: Switch, key: Key, history: Record, setup: FlowSetup, now_s: float
    ) -> bool:
        """Offer the switch a rule. Return whether the packet is to bypass the table instead."""
        if switch.table.evicts or not switch.table.full:
            setup.source.install(switch, key, history, setup, now_s)
            return not setup.near and key not in switch.table.rules
        if switch.table.bypasses:
            switch.adviser.note_bypass(history, "full", now_s)
        return switch.table.bypasses
