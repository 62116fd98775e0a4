"""The controller's core. It does no I/O and reads no clock.

An engine hands it events with `handle`, then calls `advance`, which returns the commands to carry
out, and calls `advance` again by `deadline_s` at the latest. A miss passes these stages:

    cache -> fair queue -> ACL and route -> reply -> timeout -> eviction -> batcher
      `---- a hit skips the control channel and the decision -----^
"""

import heapq
import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any, Final

from controlplane import messages as m
from controlplane.acl import Acl
from controlplane.acl.rules import AclUpdate
from controlplane.costs import LONG_TIMEOUT_S, Costs
from controlplane.counters import Breakdown, Counters
from controlplane.faults import Faults
from controlplane.paths.ahead import install_ahead
from controlplane.paths.forwarding import Forwarding
from controlplane.paths.neighbours import Neighbours, unknown_address
from controlplane.paths.probes import INTERVAL_S as PROBE_INTERVAL_S
from controlplane.paths.probes import Probes
from controlplane.paths.routing import Routes
from controlplane.paths.topology import Link, Port, Topology
from controlplane.policy import Policy, Removal
from controlplane.queueing.admission import Admission
from controlplane.settings import Settings
from controlplane.table.flowtable import Surroundings
from controlplane.table.switch import Switch

GUARD_S: Final = 0.02
"""Added to the control delay, so that a path label changes just before its link goes."""
AHEAD_S: Final = 1.0
"""How long before a handover the next path's rules are first installed."""
CACHE_SWEEP_S: Final = 10.0


class Controller:
    def __init__(
        self,
        settings: Settings,
        topology: Topology,
        make_policy: Callable[[], Policy],
        acl_rules: Iterable[AclUpdate] = (),
        permit_by_default: bool = True,
        *,
        guard_s: float = GUARD_S,
        around: Surroundings | None = None,
        discover: bool = False,
    ) -> None:
        """With `discover`, the network is someone else's, and is checked against the topology."""
        self.faults = Faults()
        self._neighbours = Neighbours(topology, self.faults, self._send_frame)
        self._probes = Probes(topology, self.faults, self._send_frame) if discover else None
        self._suspect: set[Link] = set()
        self.settings, self.topology = settings, topology
        self.counters, self.breakdown, self.costs = Counters(), Breakdown(), Costs()
        self._commands: list[m.Command] = []
        emit = self._commands.append
        self.switches = {
            name: Switch(
                name,
                topology.control_delay_s.get(name, 0.0),
                settings,
                make_policy(),
                self.counters,
                self.costs,
                emit,
                around or Surroundings(),
            )
            for name in topology.switches
        }
        self.acl = Acl(settings, permit_by_default)
        self.forwarding = Forwarding(
            settings, self.switches, Routes(topology), self.acl,
            self.counters, self.breakdown, self.costs, self._at, emit,
            lambda event: self.admission.shed(event),
        )  # fmt: skip
        self.admission: Admission = Admission(
            settings, topology.switches, self.breakdown, self.forwarding.decide, self._set_meter
        )
        self.wants_closes = bool(next(iter(self.switches.values())).table.hooks.on_close)
        """Whether the engine must turn on the close digest."""
        self._hears_misses = bool(next(iter(self.switches.values())).table.hooks.on_miss)
        self._written = self.forwarding.written
        self._lead_s = max(topology.control_delay_s.values(), default=0.0) + guard_s
        self._timers: list[tuple[float, int, Callable[[float], None]]] = []
        self._polls: list[tuple[float, int, Switch]] = []
        self._serial = itertools.count()
        self._batch_due_s = self._acl_due_s = math.inf
        self._swept_s = 0.0
        self._failed: set[Link] = set()
        self._handlers: dict[type, Callable[[Any, Switch, float], None]] = {
            m.Written: lambda event, switch, now_s: switch.on_written(event, now_s),
            m.Idle: self._on_idle,
            m.Registers: self._on_registers,
            m.Frame: self._on_frame,
            m.Stats: self._on_stats,
            m.Closed: self._on_closed,
        }
        self._masks = topology.masks(settings.table.shape)
        self._write_labels(None)
        self.acl.submit(acl_rules)
        self._apply_acl(0.0)
        while self.acl.batcher.store:
            self._apply_acl(0.0)

    def start(
        self,
        now_s: float,
        acl_changes: Sequence[tuple[float, AclUpdate]] = (),
        zero_s: float | None = None,
    ) -> None:
        """Start polling and following the schedules, whose time 0 is `zero_s`, or now."""
        zero_s = now_s if zero_s is None else zero_s
        self.forwarding.schedule_zero_s = zero_s - self._lead_s
        for i, switch in enumerate(self.switches.values()):  # spread over the second
            first_s = now_s + 1 - i / len(self.switches)
            heapq.heappush(self._polls, (first_s, next(self._serial), switch))
        if self._probes:
            self._at(now_s, partial(self._probe, self._probes))
        for time_s in self.topology.change_times_s:
            act_s = zero_s + time_s - self._lead_s
            if self.settings.ahead.enabled and act_s - AHEAD_S > now_s:
                self._at(act_s - AHEAD_S, partial(self._foresee, time_s))
            self._at(act_s, partial(self._reroute, time_s, False))
        for time_s, batch in itertools.groupby(sorted(acl_changes, key=_time), key=_time):
            self._at(zero_s + time_s, partial(self.change_acl, [update for _, update in batch]))

    def _at(self, time_s: float, action: Callable[[float], None]) -> None:
        heapq.heappush(self._timers, (time_s, next(self._serial), action))

    def handle(self, event: m.Event, now_s: float) -> None:
        if type(event) is m.PacketIn:
            if self._probes and self._from_host(event.switch, event.port):
                self._probes.saw_host((event.switch, event.port), event.flow[:16])
            if not self.forwarding.on_packet_in(event, False, now_s):
                self.admission.offer(event, now_s)
            if self._hears_misses:
                self._written[self.switches[event.switch]] = None
            return
        switch = self.switches[event.switch]
        if handler := self._handlers.get(type(event)):
            if switch.connected:
                handler(event, switch, now_s)
        elif isinstance(event, m.Connected):
            switch.on_connected(event, partial(self._outdated, switch.name), now_s)
        elif isinstance(event, m.LinkChanged):
            self._on_link((event.switch, event.port), event.up, now_s)
        else:
            switch.on_disconnected(now_s)
        self._written[switch] = None

    def intercept(self, event: m.PacketIn, now_s: float) -> bool:
        """Offer a miss to the cache, before the control delay. Returns whether that took it."""
        if not self.forwarding.in_cache(event):
            return False
        self._written[self.switches[event.switch]] = None
        return self.forwarding.on_packet_in(event, True, now_s)

    def on_hit(self, switch: str, key: m.Key, length: int, now_s: float) -> bool:
        """For a table that `hears_each_hit`. Returns whether `advance` has something to do."""
        ours = self.switches[switch]
        ours.table.on_hit(key, length, now_s)
        if ours.writer.batcher.store:
            self._written[ours] = None
        return bool(self._written)

    def advance(self, now_s: float) -> list[m.Command]:
        """Do whatever is due, and return the commands that have built up."""
        while self._timers and self._timers[0][0] <= now_s:
            heapq.heappop(self._timers)[2](now_s)
        if self._acl_due_s <= now_s:
            self._apply_acl(now_s)
        self.admission.advance(now_s)
        while self._polls and self._polls[0][0] <= now_s:
            self._poll(now_s)
        if self._written:
            self._flush(now_s)
        commands = self._commands.copy()
        self._commands.clear()
        return commands

    def deadline_s(self, polls: bool = True) -> float:
        """When `advance` is next needed. Without `polls`: when it has more to do than look."""
        due_s = min(min(self._batch_due_s, self._acl_due_s), self.admission.deadline_s)
        if self._timers:
            due_s = min(due_s, self._timers[0][0])
        return min(due_s, self._polls[0][0]) if polls and self._polls else due_s

    def _flush(self, now_s: float) -> None:
        waiting = {}
        while self._written:  # settling a write can release a set-up, which writes again
            switch = self._written.popitem()[0]
            if switch.connected:
                switch.flush(now_s)
                if (due_s := switch.writer.due_s()) < math.inf:
                    waiting[switch] = due_s
        self._batch_due_s = min(waiting.values()) if waiting else math.inf
        if waiting:
            self._written.update(dict.fromkeys(waiting))

    def _poll(self, now_s: float) -> None:
        due_s, serial, switch = self._polls[0]
        switch.table.now_s, ask = now_s, switch.table.hooks.poll_interval_s
        wanted_s = ask(now_s) if ask else 1.0
        interval_s = min(wanted_s, 1.0)  # the registers are probed every second regardless
        missed = (now_s - due_s) // interval_s
        heapq.heapreplace(self._polls, (due_s + (missed + 1) * interval_s, serial, switch))
        if switch.connected:
            switch.poll(now_s, wanted_s - interval_s)
            self._written[switch] = None
        if self.forwarding.cache and now_s - self._swept_s >= CACHE_SWEEP_S:
            self._swept_s = now_s
            self.forwarding.cache.drop_idle(now_s)

    def _on_stats(self, event: m.Stats, switch: Switch, now_s: float) -> None:
        hits = switch.on_stats(event, now_s)
        if switch.poller.unfinished:
            self._at(switch.poller.free_s, switch.poller.read_on)
        if self.forwarding.cache:
            self.forwarding.on_hits(switch, hits, now_s)

    def _on_idle(self, event: m.Idle, switch: Switch, now_s: float) -> None:
        long_timeouts = 0
        for key in event.keys:
            rule = switch.table.rules.get(key)
            long_timeouts += rule is not None and rule.action[3] > LONG_TIMEOUT_S
        self.costs.notice(len(event.keys), long_timeouts)
        switch.table.on_idle(event.keys, now_s)

    def _on_registers(self, event: m.Registers, switch: Switch, now_s: float) -> None:
        switch.on_registers(event, now_s)
        if event.unrouted and not self.topology.host_for(dst := event.unrouted[16:32]):
            self.faults.report(switch.name, "unknown_address", unknown_address(dst))

    def _from_host(self, switch: str, port: int) -> bool:
        if (switch, port) in self.topology.host_at:
            return True
        if (switch, port) not in self.topology.link_at:
            text = (
                f"packets come in on port {port}, which the topology lacks, so they get no rules; "
                f"add a link to {switch}-p{port}"
            )
            self.faults.report(switch, "unknown_port", text)
        return False

    def _on_frame(self, event: m.Frame, switch: Switch, now_s: float) -> None:
        if self._probes and self._probes.on_frame(event):
            return
        if self._from_host(event.switch, event.port) and not self._neighbours.on_frame(event):
            self.counters.malformed += 1

    def _send_frame(self, port: Port, frame: bytes) -> None:
        if self.switches[port[0]].connected:
            self._commands.append(m.PacketOut(*port, frame))

    def _probe(self, probes: Probes, now_s: float) -> None:
        self._at(now_s + PROBE_INTERVAL_S, partial(self._probe, probes))
        time_s = self.forwarding.routes.time_s
        connected = {name for name, switch in self.switches.items() if switch.connected}
        if (silent := probes.step(connected, time_s)) != self._suspect:
            self._suspect = silent
            self._reroute(time_s, True, now_s)
            self.forwarding.redirect(now_s)

    def _on_closed(self, event: m.Closed, switch: Switch, now_s: float) -> None:
        self.costs.closes(len(event.keys), now_s)
        self.counters.digests += len(event.keys)
        switch.table.on_closed(event.keys, now_s)

    def _set_meter(self, port: Port, rate_per_s: int | None) -> None:
        switch = self.switches[port[0]]
        if rate_per_s is None:
            switch.writer.remove(m.Table.METERS, port[1])
        else:
            switch.writer.put(m.Table.METERS, port[1], rate_per_s)
        self._written[switch] = None

    def _outdated(self, switch: str, key: m.Key, port: int) -> bool:
        return self.forwarding.off_path(switch, key) or self.forwarding.misjudged(key, port)

    def _remove_where(
        self, outdated: Callable[[str, m.Key, int], bool], reason: Removal | None, now_s: float
    ) -> int:
        """From the cache and, if there is a `reason`, from the switches."""
        if self.forwarding.cache:
            self.forwarding.cache.drop_if(lambda name, entry: outdated(name, entry.key, entry.port))
        if reason is None:
            return 0
        self._written.update(dict.fromkeys(self.switches.values()))
        return sum(
            switch.table.remove_if(partial(outdated, name), reason, now_s)
            for name, switch in self.switches.items()
        )

    def change_acl(self, updates: Iterable[AclUpdate], now_s: float) -> None:
        self.acl.submit(updates)
        self._acl_due_s = max(self.acl.batcher.due_s(), now_s)

    def _apply_acl(self, now_s: float) -> None:
        before = self.acl.entries
        self.acl.rebuild(now_s)
        self._acl_due_s = max(self.acl.batcher.due_s(), now_s)
        if not self.acl.batcher.store:
            self._acl_due_s = math.inf
        self.counters.withdrawn += self._remove_where(
            lambda _, key, port: self.forwarding.misjudged(key, port), "withdrawn", now_s
        )
        for name in dict.fromkeys(host.switch for host in self.topology.hosts):
            self.switches[name].writer.replace(m.Table.ACL, before, self.acl.entries)

    def _on_link(self, port: Port, up: bool, now_s: float) -> None:
        link, time_s = self.topology.link_at.get(port), self.forwarding.routes.time_s
        if link is None:
            return
        if up and link in self._failed:
            self._failed.remove(link)
        elif not up and link not in self._failed:
            self._failed.add(link)
        else:
            return
        self._reroute(time_s, True, now_s)

    def _routes_at(self, time_s: float) -> Routes:
        return Routes(self.topology, time_s, self._failed, self.forwarding.routes, self._suspect)

    def _reroute(self, time_s: float, unscheduled: bool, now_s: float) -> None:
        old, self.forwarding.routes = self.forwarding.routes, self._routes_at(time_s)
        self._write_labels(old)
        policy = next(iter(self.switches.values())).table.policy
        self.counters.pruned += self._remove_where(
            lambda name, key, _: self.forwarding.off_path(name, key),
            "pruned" if unscheduled or policy.handover == "prune" else None,
            now_s,
        )
        if self.settings.ahead.enabled:  # again, now that pruning has made room
            self._install_ahead(old, self.forwarding.routes, now_s)

    def _foresee(self, time_s: float, now_s: float) -> None:
        self._install_ahead(self.forwarding.routes, self._routes_at(time_s), now_s)

    def _install_ahead(self, old: Routes, new: Routes, now_s: float) -> None:
        self.counters.installed_ahead += install_ahead(
            self.settings.ahead, self.switches, self.forwarding, self.acl, old, new, now_s
        )

    def _write_labels(self, old: Routes | None) -> None:
        for name, switch in self.switches.items():
            before, after = (
                {p: (label, self._masks[p]) for p, label in routes.labels(name).items()}
                if routes
                else {}
                for routes in (old, self.forwarding.routes)
            )
            switch.writer.replace(m.Table.PATHS, before, after)
            self._written[switch] = None


def _time(change: tuple[float, AclUpdate]) -> float:
    return change[0]
