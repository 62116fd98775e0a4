"""Turns a miss into rules along its path, and sends the packet on.

Rules go into the later switches first. The packet, and any of its flow that follow it up, wait
until those are confirmed; then the first switch gets its rule and the packets are released. So a
flow misses once, not at every hop, and no packet is lost or sent twice.

A request also waits for its reply's rules, or a quick server would answer before they are in. It
need not wait for a far switch's answer, though: it follows the write down the channel.
"""

import math
from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import Final

from controlplane.acl import Acl
from controlplane.cache.buckets import FlowCache
from controlplane.cache.elephants import Elephants
from controlplane.costs import PACKET_IN, PACKET_OUT, Costs
from controlplane.counters import Breakdown, Counters
from controlplane.flow import Flow
from controlplane.messages import DISCARD, Command, Key, PacketIn, PacketOut
from controlplane.paths.replies import Replies
from controlplane.paths.routing import Path, Routes
from controlplane.queueing.admission import MAX_BACKLOG
from controlplane.settings import Settings
from controlplane.table.flowtable import FlowTable
from controlplane.table.records import Entry, Record
from controlplane.table.switch import Switch

SAME_REFUSAL_S: Final = 1.0
MAX_HELD: Final = 4096
"""Packets of one flow that may wait for its path."""
WRITE_LEAD_S: Final = 0.0015
"""How far a request follows behind the write of its reply's rule."""


class _SetUp:
    __slots__ = ("arrived_s", "cached", "decided", "near", "packets", "path", "switches_left")

    def __init__(
        self, first: PacketIn, arrived_s: float, path: Path, cached: bool, near: bool
    ) -> None:
        self.packets, self.arrived_s, self.path, self.cached = [first], arrived_s, path, cached
        self.near = near
        """Whether the cache deals with it, beside the switches."""
        self.switches_left = 0
        self.decided = False
        """Whether its first switch has been dealt with."""


class Forwarding:
    def __init__(
        self,
        settings: Settings,
        switches: dict[str, Switch],
        routes: Routes,
        acl: Acl,
        counters: Counters,
        breakdown: Breakdown,
        costs: Costs,
        at: Callable[[float, Callable[[float], None]], None],
        emit: Callable[[Command], None],
        shed: Callable[[PacketIn], None],
    ) -> None:
        self.routes = routes
        self.schedule_zero_s = math.inf
        """The time at which the controller acts on the schedule's time 0."""
        self.written: dict[Switch, None] = {}
        """Switches that may have updates to send."""
        self.cache = FlowCache(settings.cache, settings.seed) if settings.cache.entries else None
        self.elephants = Elephants(settings.cache, settings.table.history)
        self.cache_lookups: Counter[tuple[bool, bool]] = Counter()
        """Of returning flows, by whether each was an elephant and whether it hit."""
        self._switches, self._acl = switches, acl
        self._counters, self._breakdown, self._emit, self._shed = counters, breakdown, emit, shed
        self._class_of = settings.classes.index_by_tos()
        self._set_ups: dict[tuple[str, int, Flow], _SetUp] = {}
        self._costs, self._at = costs, at
        mode = next(iter(switches.values())).table.policy.replies
        wanted = mode in ("new", "always", "learned") and settings.table.shape.reversible
        self._replies = Replies(mode, switches, acl, counters, self.put) if wanted else None
        if self.cache:
            for switch in switches.values():
                switch.table.on_retire = self._keeper(switch.name, self.cache)

    def _keeper(self, switch: str, cache: FlowCache) -> Callable[[Entry, float], None]:
        def keep(rule: Entry, now_s: float) -> None:
            port = rule.action.port
            # The timeout as the policy gave it, before any cap for a handover.
            timeout_s = rule.history.timeout_s or rule.timeout_s
            cache.put(switch, rule.key, port, timeout_s, rule.key[2] in self.elephants.known, now_s)

        return keep

    @property
    def held(self) -> int:
        return sum(len(set_up.packets) for set_up in self._set_ups.values())

    def in_cache(self, event: PacketIn) -> bool:
        """Whether the cache can answer a miss by itself."""
        switch = self._switches[event.switch]
        history = switch.table.histories.get(event.flow)
        if not (self.cache and switch.connected and history and history.installs):
            return False
        set_up = self._set_ups.get((event.switch, event.port, event.flow))
        path = self.routes.path(event.switch, event.port, event.flow[16:32])
        if path is None or (set_up and not set_up.near):
            return False
        return self.cache.holds(event.switch, (event.port, path.hops[0][2], event.flow))

    def on_packet_in(self, event: PacketIn, near: bool, now_s: float) -> bool:
        """Deal with a miss if that takes no decision. Returns whether it did."""
        table = self._switches[event.switch].table
        table.load = event.flow_entries / table.capacity
        index = self._class_of[event.tos]
        self._counters.packet_ins += 1
        table.packet_ins += 1
        self._costs.add(1, PACKET_IN + (0 if near else event.length))  # the cache only tells of it
        self._breakdown.class_packet_ins[index] += 1
        history = table.note_miss(event, event.port, index, now_s)
        path = self.routes.path(event.switch, event.port, event.flow[16:32])
        if table.log:
            self._log_miss(table, event, history, path, now_s)
        if path is None:
            self._breakdown.dropped["no_route"] += 1
            return True
        if self._under_way(event, path, near, now_s):
            return True
        if self.cache is None or not history.installs:
            return False
        cached = self.cache.get(event.switch, (event.port, path.hops[0][2], event.flow), now_s)
        self.cache_lookups[event.flow in self.elephants.known, cached is not None] += 1
        if cached is None:
            return False
        self._counters.cache_hits += 1
        self._set_up(event, path, cached.port != DISCARD, True, near, now_s, now_s)
        return True

    def _log_miss(
        self, table: FlowTable, event: PacketIn, history: Record, path: Path | None, now_s: float
    ) -> None:
        reason = history.fate
        if path is None:
            reason = "no_route"
        elif (event.port, path.hops[0][2], event.flow) in table.rules:
            reason = "in_flight"
        else:
            reason, history.fate = "rerouted" if reason == "in_flight" else reason, "waiting"
        if table.log:
            table.log(now_s, event.switch, "miss", reason, history.flow, None)

    def _under_way(self, event: PacketIn, path: Path, near: bool, now_s: float) -> bool:
        if self._set_ups and (set_up := self._set_ups.get((event.switch, event.port, event.flow))):
            if len(set_up.packets) < MAX_HELD:
                set_up.packets.append(event)
            else:
                self._shed(event)
        else:
            key = event.port, path.hops[0][2], event.flow
            table = self._switches[event.switch].table
            if (rule := table.rules.get(key)) is None:
                return False
            rule.last_hit_s = now_s
            if rule.unproven:
                table.prove(rule)
            self._send(event, rule.action.port, near)
        self._counters.in_flight += 1
        return True

    def decide(self, event: PacketIn, arrived_s: float, now_s: float) -> None:
        """Serve a request. Much may have changed while it was queued."""
        path = self.routes.path(event.switch, event.port, event.flow[16:32])
        if path is None:
            self._breakdown.dropped["no_route"] += 1
        elif arrived_s == now_s or not self._under_way(event, path, False, now_s):
            self._counters.decisions += 1
            self._set_up(event, path, self._acl.permits(event.flow), False, False, arrived_s, now_s)

    def _set_up(
        self,
        event: PacketIn,
        path: Path,
        permit: bool,
        cached: bool,
        near: bool,
        arrived_s: float,
        now_s: float,
    ) -> None:
        flow = event.flow
        hops = path.hops if permit else path.hops[:1]
        for name, port, label in hops:
            switch = self._switches[name]
            if not switch.connected:
                self._breakdown.dropped["switch_down"] += 1
                return
            if len(switch.writer.batcher.store) > MAX_BACKLOG:
                self._shed(event)
                return
            table = switch.table
            if (
                permit
                and not table.evicts
                and table.full
                and (port, label, flow) not in table.rules
            ):
                self._refuse(switch, event, now_s)
                return
        set_up, confirmed = _SetUp(event, arrived_s, path, cached, near), None
        replied: list[Switch] = []
        if self._replies and permit and not near:
            replied = self._replies.install(event, path, self.routes, now_s)
        for name, port, label in hops[1:]:
            switch, confirmed = self._switches[name], confirmed or partial(self._confirmed, set_up)
            rule, first = (
                switch.table.rules.get((port, label, flow)),
                len(switch.writer.batcher.store),
            )
            if rule is None:
                switch.table.note_miss(event, port, self._class_of[event.tos], now_s)
                rule = self._install(switch, (port, label, flow), label, set_up, now_s)
            if near:  # where it cannot be written at once, that switch's cache answers the miss
                set_up.switches_left += switch.express.take(first, confirmed)
            elif rule and rule.ticket > switch.writer.settled:
                set_up.switches_left += 1
                switch.writer.when_settled(confirmed)
        if replied and not set_up.switches_left:  # so that one write has both rules
            self._finish_path(set_up, permit, now_s)
        for switch in replied:
            set_up.switches_left += 1
            confirmed = confirmed or partial(self._confirmed, set_up)
            if 2 * switch.delay_s > WRITE_LEAD_S:
                self._follow_write(switch, self._switches[event.switch].delay_s, confirmed)
            else:
                switch.writer.when_settled(confirmed)
        if set_up.switches_left:
            self._set_ups[event.switch, event.port, flow] = set_up
        else:
            self._release(set_up, permit, now_s)

    def _follow_write(self, switch: Switch, ahead_s: float, then: Callable[[float], None]) -> None:
        """Call `then` once, when a packet that takes `ahead_s` would come after the write."""
        left = [then]

        def once(now_s: float) -> None:
            if left:
                left.pop()(now_s)

        wait_s = max(switch.delay_s - ahead_s, 0.0) + WRITE_LEAD_S
        switch.writer.when_sent(lambda now_s: self._at(now_s + wait_s, once))
        switch.writer.when_settled(once)

    def redirect(self, now_s: float) -> None:
        """Start again the set-ups whose path has changed, which may be waiting on a dead switch."""
        for key, set_up in list(self._set_ups.items()):
            path = self.routes.path(key[0], key[1], key[2][16:32])
            if path and path.hops != set_up.path.hops:
                del self._set_ups[key]
                set_up.switches_left = 0
                first, *rest = set_up.packets
                self._set_up(
                    first, path, self._acl.permits(key[2]), False, False, set_up.arrived_s, now_s
                )
                for event in rest:
                    self.decide(event, set_up.arrived_s, now_s)

    def _confirmed(self, set_up: _SetUp, now_s: float) -> None:
        set_up.switches_left -= 1
        if set_up.switches_left:  # below 0 if it was redirected
            return
        first = set_up.packets[0]
        del self._set_ups[first.switch, first.port, first.flow]
        path = self.routes.path(first.switch, first.port, first.flow[16:32])
        if path is None:
            self._breakdown.dropped["no_route"] += len(set_up.packets)
        elif not self._switches[first.switch].connected:
            self._breakdown.dropped["switch_down"] += len(set_up.packets)
        else:
            set_up.path = path
            self._release(set_up, self._acl.permits(first.flow), now_s)

    def _finish_path(self, set_up: _SetUp, permit: bool, now_s: float) -> None:
        """Give the first switch its rule."""
        first, set_up.decided = set_up.packets[0], True
        switch, label = self._switches[first.switch], set_up.path.hops[0][2]
        key = first.port, label, first.flow
        # A packet may have come in by a link that has since gone. It needs no rule.
        if key not in switch.table.rules and self.routes.is_up(first.switch, first.port):
            mark = len(switch.writer.batcher.store)
            self._install(switch, key, label if permit else DISCARD, set_up, now_s)
            if set_up.near:
                switch.express.take(mark, lambda _: None)

    def _release(self, set_up: _SetUp, permit: bool, now_s: float) -> None:
        if not set_up.decided:
            self._finish_path(set_up, permit, now_s)
        first, port = set_up.packets[0], set_up.path.hops[0][2] if permit else DISCARD
        for event in set_up.packets:
            self._send(event, port, set_up.near)
        self._breakdown.setup[first.switch, first.port].add(now_s - set_up.arrived_s)

    def _install(
        self, switch: Switch, key: Key, port: int, set_up: _SetUp, now_s: float
    ) -> Entry | None:
        table, flow, first = switch.table, key[2], set_up.packets[0]
        history = table.histories.get(flow) or table.history(flow, now_s)
        self.written[switch] = None  # the policy may remove rules, even if it adds none
        table.class_misses[history.class_index] += 1
        if not table.evicts and table.full:
            return None
        timeout_s: float | None
        if set_up.cached and self.cache:
            cached = self.cache.get(switch.name, key, now_s)
            timeout_s = cached.timeout_s if cached else None
        else:
            timeout_s = table.decide(history, first, now_s)
        if timeout_s is None:
            return None
        owner, reason = (first.switch, first.port), "cache" if set_up.cached else "miss"
        return self.put(switch, key, port, timeout_s, set_up.path, history, owner, reason, now_s)

    def put(
        self,
        switch: Switch,
        key: Key,
        port: int,
        timeout_s: float,
        path: Path,
        history: Record,
        owner: object,
        reason: str,
        now_s: float,
    ) -> Entry:
        table = switch.table
        if table.policy.handover != "none":
            timeout_s = min(timeout_s, self.schedule_zero_s + path.until_s - now_s)
        elephant = port != DISCARD and key[2] in self.elephants.known
        self.written[switch] = None
        return table.install(key, port, timeout_s, elephant, history, owner, reason, now_s)

    def _refuse(self, switch: Switch, event: PacketIn, now_s: float) -> None:
        history = switch.table.history(event.flow, now_s)
        if now_s - history.refused_s >= SAME_REFUSAL_S:
            index = self._class_of[event.tos]
            self._counters.drop_flows += 1
            self._breakdown.class_drop_flows[index] += 1
            switch.table.class_misses[index] += 1
        history.refused_s, history.fate = now_s, "refused"
        self._breakdown.dropped["table_full"] += 1

    def _send(self, event: PacketIn, port: int, near: bool) -> None:
        if port == DISCARD:
            self._breakdown.dropped["denied"] += 1
        elif self._switches[event.switch].connected:
            if not near:
                self._costs.add(1, PACKET_OUT + event.length)
            self._emit(PacketOut(event.switch, port, event.packet, event.missed_s, near))
        else:
            self._breakdown.dropped["switch_down"] += 1

    def on_hits(self, switch: Switch, hits: list[tuple[Entry, int, int]], now_s: float) -> None:
        """Classify the flows that enter the network here, and mark or unmark their rules."""
        for rule, _, size in hits:
            if (switch.name, rule.key[0]) in self.routes.topology.host_at:
                action = rule.action
                elephant = self.elephants.count(rule.key[2], size, now_s) and action.port != DISCARD
                if elephant != action.elephant and switch.table.rules.get(rule.key) is rule:
                    switch.table.rewrite(rule, action._replace(elephant=elephant), now_s)

    def off_path(self, switch: str, key: Key) -> bool:
        """Whether a rule came in by a link that is down, or has a label that is no longer used."""
        path = self.routes.path(switch, key[0], key[2][16:32])
        return path is None or path.hops[0][2] != key[1] or not self.routes.is_up(switch, key[0])

    def misjudged(self, key: Key, port: int) -> bool:
        """Whether a rule does other than the ACL and its label say."""
        return port != (key[1] if self._acl.permits(key[2]) else DISCARD)
