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
from controlplane.setup.request import SetUp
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
        admission: Admission[SetUp],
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

    def start(self, set_up: SetUp, now_s: float) -> None:
        for hop in set_up.path.hops if set_up.permit else [set_up.path.first]:
            if not self._can_take(hop, set_up, now_s):
                return
        if set_up.permit:
            asked_upstream = set_up.announced is not None and set_up.announced.asked
            if self._replies and not (set_up.near or asked_upstream) and set_up.heard:
                for switch, key in self._replies.install(set_up, now_s):
                    self._following.add(set_up, switch, key, now_s)
            for hop in set_up.path.later:
                self._serve_later_switch(hop, set_up, now_s)
        if not set_up.awaited:
            self._finish(set_up, now_s)
            return
        self._under_way.hold(set_up)
        if first_rule_can_go(set_up):
            self._serve_first_switch(set_up, now_s)

    def _can_take(self, hop: Hop, set_up: SetUp, now_s: float) -> bool:
        """If a switch cannot take the flow, the packet is dropped."""
        switch = self._switches[hop.switch]
        if not switch.connected:
            set_up.drop("switch_down")
        elif len(switch.writer.batcher.store) > MAX_BACKLOG:
            self._admission.shed(set_up, set_up.path.entrance)
        elif (
            switch.table.evicts
            or switch.table.bypasses
            or not (set_up.permit and switch.table.full)
            or key_of(hop.port, hop.label, set_up.key.flow) in switch.table.rules
        ):
            return True
        else:
            self._refuse(switch, hop.port, set_up, now_s)
        return False

    def _refuse(self, switch: Switch, port: int, set_up: SetUp, now_s: float) -> None:
        history = switch.adviser.history(set_up.key.flow, now_s)
        context = self._context
        if now_s - history.refused_s >= SAME_REFUSAL_S - TIME_TOLERANCE_S:
            context.counters.drop_flows += 1
            context.breakdown.class_drop_flows[set_up.history.class_index] += 1
            switch.tally.class_misses[set_up.history.class_index] += 1
        history.refused_s = now_s
        history.fate = "refused"
        history.class_index = set_up.history.class_index
        history.port = port
        switch.adviser.note_drop(set_up.event, history, "table_full")

    def _serve_later_switch(self, hop: Hop, set_up: SetUp, now_s: float) -> None:
        switch = self._switches[hop.switch]
        key = key_of(hop.port, hop.label, set_up.key.flow)
        if key not in switch.table.rules:
            announcements = set_up.downstream[0]
            if (announced := announcements.get(hop.switch)) is None:
                history = switch.adviser.note_miss(set_up.event, key.flow, hop.port, now_s)
                history.expect(set_up.event.length)
                announced = announcements[hop.switch] = Announcement(key.flow, history)
                switch.tally.class_misses[history.class_index] += 1
            if announced.flow == key.flow and not announced.bypassed:
                announced.bypassed = self._install(switch, key, announced.history, set_up, now_s)
                announced.asked = announced.asked or not set_up.near
        self._following.add(set_up, switch, key, now_s)

    def _on_clear(self, set_up: SetUp, now_s: float) -> None:
        if self._under_way.let_go(set_up) and set_up.reroute(self._context):
            set_up.permit = self._acl.permits(set_up.key.flow)  # it may have changed meanwhile
            self._finish(set_up, now_s)

    def _finish(self, set_up: SetUp, now_s: float) -> None:
        if set_up.served != set_up.key:
            self._serve_first_switch(set_up, now_s)
        self._release.finish(set_up, now_s)

    def _serve_first_switch(self, set_up: SetUp, now_s: float) -> None:
        switch = set_up.switch
        key = set_up.key
        set_up.served = set_up.key
        # A packet may have come in by a link that has since gone. It needs no rule.
        came_by_live_link = self._context.routes.is_up(switch.name, set_up.event.port)
        if not (switch.connected and came_by_live_link) or key in switch.table.rules:
            return
        if set_up.announced is None:
            switch.tally.class_misses[set_up.history.class_index] += 1
        elif set_up.announced.bypassed and not set_up.near:
            return
        if set_up.heard:
            self._install(switch, key, set_up.history, set_up, now_s)

    def _install(
        self, switch: Switch, key: Key, history: Record, set_up: SetUp, now_s: float
    ) -> bool:
        """Offer the switch a rule. Return whether the packet is to bypass the table instead."""
        if switch.table.evicts or not switch.table.full:
            set_up.source.install(switch, key, history, set_up, now_s)
            return not set_up.near and key not in switch.table.rules
        if switch.table.bypasses:
            switch.adviser.note_bypass(history, "full", now_s)
        return switch.table.bypasses
