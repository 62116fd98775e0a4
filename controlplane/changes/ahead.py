"""Installs rules on the next path before a handover, so that the flows that matter do not miss."""

from controlplane.acl import Acl
from controlplane.context import Context
from controlplane.flow import DST, Flow
from controlplane.megaflow import Megaflow
from controlplane.messages import key_of
from controlplane.paths.routing import Path, Routes
from controlplane.table.switch import Switch


def install_ahead(
    context: Context, switches: dict[str, Switch], acl: Acl, old: Routes, new: Routes
) -> None:
    """Serve recent flows whose path changes, highest class first."""
    recent_s = context.settings.ahead.recent_s
    topology = context.topology
    moving = []
    for name, host_port in {host.switch: host.port for host in topology.hosts}.items():
        for flow, history in switches[name].adviser.histories.items():
            port = (
                host_port if isinstance(flow, Megaflow) else history.port
            )  # which serves them all
            if context.now_s - history.seen_s <= recent_s and (name, port) in topology.host_at:
                before, path = (routes.path(name, port, flow[DST]) for routes in (old, new))
                if path and (before is None or before.hops != path.hops) and acl.verdict(flow):
                    moving.append((history.class_index, -history.seen_s, flow, path.hops, path))
    for class_index, _, flow, _, path in sorted(moving):
        _install(context, switches, flow, class_index, path)


def _install(
    context: Context, switches: dict[str, Switch], flow: Flow, class_index: int, path: Path
) -> None:
    """At every switch of the path that lacks the rule, or at none."""
    options = context.settings.ahead
    places = [
        (switches[hop.switch], key_of(hop.port, hop.label, flow)) for hop in reversed(path.hops)
    ]
    missing = [(switch, key) for switch, key in places if key not in switch.table.rules]
    if all(
        switch.connected and len(switch.table.rules) + 1 <= options.fill * switch.table.capacity
        for switch, _ in missing
    ):
        for switch, key in missing:
            history = switch.adviser.history(flow, context.now_s)
            history.class_index = class_index
            timeout_s = max(history.timeout_s, options.hold_s)
            switch.table.install(key, history, path, True, timeout_s, "ahead")
        context.counters.installed_ahead += len(missing)
