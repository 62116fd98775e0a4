"""Installs rules on the next path before a handover, so that the flows that matter do not miss."""

from controlplane.acl import Acl
from controlplane.paths.forwarding import Forwarding
from controlplane.paths.routing import Routes
from controlplane.settings import AheadOptions
from controlplane.table.switch import Switch


def install_ahead(
    options: AheadOptions,
    switches: dict[str, Switch],
    forwarding: Forwarding,
    acl: Acl,
    old: Routes,
    new: Routes,
    now_s: float,
) -> int:
    """Serve recent flows whose path changes, highest class first. Returns the rules installed."""
    moving = []
    for name in dict.fromkeys(host.switch for host in new.topology.hosts):
        for flow, history in switches[name].table.histories.items():
            port = history.port
            if now_s - history.seen_s <= options.recent_s and (name, port) in new.topology.host_at:
                before, path = (routes.path(name, port, flow[16:32]) for routes in (old, new))
                if path and (before is None or before.hops != path.hops) and acl.permits(flow):
                    moving.append((history.class_index, -history.seen_s, flow, path))
    installed = 0
    for class_index, _, flow, path in sorted(moving):
        missing = [
            (switches[name], (port, label, flow))
            for name, port, label in reversed(path.hops)
            if (port, label, flow) not in switches[name].table.rules
        ]
        if all(
            switch.connected and len(switch.table.rules) + 1 <= options.fill * switch.table.capacity
            for switch, _ in missing
        ):
            for switch, key in missing:
                history = switch.table.history(flow, now_s)
                history.class_index = class_index
                timeout_s = max(history.timeout_s, options.hold_s)
                forwarding.put(
                    switch, key, key[1], timeout_s, path, history, path.hops[0][:2], "ahead", now_s
                )
            installed += len(missing)
    return installed
