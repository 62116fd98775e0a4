"""Reroutes when links go up or down, whether as the contact plan schedules or without warning.

With `ahead.enabled`, the rules of recent flows are installed on their next path before a handover,
so that those flows do not miss after it.
"""

from functools import partial
from typing import Final

from controlplane.acl import Acl
from controlplane.changes.invalidation import Invalidator
from controlplane.context import Context
from controlplane.flow import DST, Flow, Prefix
from controlplane.megaflow import Megaflow
from controlplane.messages import LinkChanged, Route, TableId, key_of
from controlplane.paths.routing import Path, Routes
from controlplane.paths.topology import Link
from controlplane.table.switch import Switch

AHEAD_S: Final = 1.0
"""How long before a handover the next path's rules are first installed."""


def _link_change(link: Link, up: bool) -> str:
    """Describe a link's change for the event log, as in "s1-s2 down"."""
    return f"{'-'.join(link.switches)} {'up' if up else 'down'}"


class Rerouting:
    """Updates the routes and every switch's `paths` table when links go up or down."""

    def __init__(
        self,
        context: Context,
        switches: dict[str, Switch],
        acl: Acl,
        invalidator: Invalidator,
        guard_s: float,
    ) -> None:
        self._context = context
        self._switches = switches
        self._acl = acl
        self._invalidator = invalidator
        self._lead_s = max(context.topology.control_delay_s.values(), default=0.0) + guard_s
        """How long before a scheduled link change the controller acts on it."""
        self._prunes = next(iter(switches.values())).policy.handover == "prune"
        self._failed: set[Link] = set()
        self._suspect: set[Link] = set()
        for name, switch in switches.items():
            switch.writer.replace(TableId.PATHS, {}, self._labels(context.routes, name))

    def schedule_changes(self, zero_s: float, now_s: float) -> None:
        """Schedule a reroute for each change in the contact plan, whose time 0 is `zero_s`."""
        context = self._context
        context.contacts_zero_s = zero_s - self._lead_s
        for time_s in context.topology.change_times_s:
            act_s = zero_s + time_s - self._lead_s
            if context.settings.ahead.enabled and act_s - AHEAD_S > now_s:
                context.schedule.at(act_s - AHEAD_S, partial(self._install_before_handover, time_s))
            context.schedule.at(act_s, partial(self._on_scheduled_change, time_s))

    def _on_scheduled_change(self, time_s: float, now_s: float) -> None:
        """Reroute for the contact plan's change at `time_s`, and announce a handover."""
        context = self._context
        old = context.routes
        new = self._routes_at(time_s)
        if context.engine.announce and new.moves_a_path(old):
            changes = [
                _link_change(link, new.is_up(*link.a))
                for link in context.topology.links
                if new.is_up(*link.a) != old.is_up(*link.a)
            ]
            context.announce("handover", "; ".join(changes))
        self._reroute(new, self._prunes)

    def on_link(self, event: LinkChanged, now_s: float) -> None:
        """Reroute after an unscheduled failure or recovery. Both ends of a link may report it."""
        link = self._context.topology.link_at.get((event.switch, event.port))
        if link is None:
            self._context.ignore(event, "unknown_link")
        elif event.up == (link in self._failed):
            self._failed ^= {link}
            self._context.announce("link", _link_change(link, event.up))
            self._reroute(self._routes_at(self._context.routes.time_s), True)

    def avoid(self, suspect: set[Link], now_s: float) -> None:
        """Reroute around the links that no longer carry probes."""
        for link in self._context.topology.links:
            if (link in suspect) != (link in self._suspect):
                self._context.announce("link", _link_change(link, link not in suspect))
        self._suspect = suspect
        self._reroute(self._routes_at(self._context.routes.time_s), True)

    def _routes_at(self, time_s: float) -> Routes:
        context = self._context
        return Routes(context.topology, time_s, self._failed, context.routes, self._suspect)

    def _labels(self, routes: Routes, switch: str) -> dict[Prefix, Route]:
        """Return the entries of a switch's `paths` table under these routes."""
        labels = routes.labels(switch)
        masks = self._context.masks
        return {prefix: Route(label, masks[prefix]) for prefix, label in labels.items()}

    def _reroute(self, new: Routes, prune: bool) -> None:
        """Switch to new routes. With `prune`, also remove the old paths' rules."""
        context = self._context
        invalidator = self._invalidator
        old = context.routes
        context.routes = new
        for name, switch in self._switches.items():
            switch.writer.replace(TableId.PATHS, self._labels(old, name), self._labels(new, name))
        pruned = invalidator.invalidate(invalidator.off_path, "pruned" if prune else None)
        context.counters.pruned += pruned
        if context.settings.ahead.enabled:  # Try again, since pruning has freed entries.
            install_ahead(context, self._switches, self._acl, old, new)

    def _install_before_handover(self, time_s: float, now_s: float) -> None:
        context = self._context
        install_ahead(context, self._switches, self._acl, context.routes, self._routes_at(time_s))


def install_ahead(
    context: Context, switches: dict[str, Switch], acl: Acl, old: Routes, new: Routes
) -> None:
    """Install rules for the recent flows whose path changes, highest traffic class first."""
    recent_s = context.settings.ahead.recent_s
    topology = context.topology
    moving = []
    for name, host_port in {host.switch: host.port for host in topology.hosts}.items():
        for flow, history in switches[name].adapter.histories.items():
            # A megaflow matches on no ingress port, so any host port of the switch will do.
            port = host_port if isinstance(flow, Megaflow) else history.port
            if context.now_s - history.seen_s <= recent_s and (name, port) in topology.host_at:
                before, path = (routes.path(name, port, flow[DST]) for routes in (old, new))
                if path and (before is None or before.hops != path.hops) and acl.verdict(flow):
                    moving.append((history.class_index, -history.seen_s, flow, path.hops, path))
    for class_index, _, flow, _, path in sorted(moving):
        _install(context, switches, flow, class_index, path)


def _install(
    context: Context, switches: dict[str, Switch], flow: Flow, class_index: int, path: Path
) -> None:
    """Install a flow's rule at all the switches on its path that lack the rule, or at none."""
    options = context.settings.ahead
    rules = [
        (switches[hop.switch], key_of(hop.port, hop.label, flow)) for hop in reversed(path.hops)
    ]
    missing = [(switch, key) for switch, key in rules if key not in switch.table.rules]
    if all(
        switch.connected
        and not switch.writer.congested(context.now_s)
        and len(switch.table.rules) + 1 <= options.fill * switch.table.capacity
        for switch, _ in missing
    ):
        for switch, key in missing:
            history = switch.adapter.history(flow, context.now_s)
            history.class_index = class_index
            history.port = history.port or max(key.port, 0)
            timeout_s = max(history.timeout_s, options.hold_s)
            switch.table.install(key, history, path, True, timeout_s, "ahead")
        context.counters.installed_ahead += len(missing)
