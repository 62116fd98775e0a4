"""Shortest-path routing, by hop count, over the links that are up.

When several paths are equally short, a switch keeps the next hop that it already has, so a path
changes (a handover) only when it must. Otherwise the switch takes the link that will stay up
longest, and spreads the destinations over the links that still tie. A switch's path label for a
destination is its egress port towards that destination.
"""

import math
from collections import defaultdict
from collections.abc import Collection
from typing import Final, NamedTuple

from controlplane.flow import Prefix
from controlplane.paths.topology import Host, Link, Port, Topology

_MAX_CACHED_PATHS: Final = 16_384
"""Paths are cached by destination address, which saves a longest-prefix match for each miss."""


class Hop(NamedTuple):
    """One switch on a path."""

    switch: str
    port: int
    """The ingress port."""
    label: int
    """The path label, which equals this switch's egress port for the path."""


class Path:
    """The hops from a packet's current switch to the switch of its destination host."""

    __slots__ = ("entrance", "first", "hops", "later", "until_s")

    def __init__(self, hops: list[Hop], until_s: float) -> None:
        self.hops = hops
        self.first = hops[0]
        self.later = hops[1:]
        self.entrance: Port = self.first.switch, self.first.port
        """The first switch and its ingress port."""
        self.until_s = until_s
        """The earliest time at which one of the path's links is scheduled to go down."""


class Routes:
    """The routes to every host at one moment. A change of any link gives a new `Routes`."""

    def __init__(
        self,
        topology: Topology,
        time_s: float = 0.0,
        failed: Collection[Link] = (),
        previous: "Routes | None" = None,
        suspect: Collection[Link] = (),
    ) -> None:
        """Compute the routes at `time_s` in the links' schedule.

        A `failed` link is never used, and a `suspect` link is used only where there is no other
        path. Ties are broken in favour of the `previous` routes.
        """
        self._suspect = {end for link in suspect for end in (link.a, link.b)}
        self.topology = topology
        self.time_s = time_s
        self._until_s: dict[Port, float] = dict.fromkeys(topology.host_at, math.inf)
        self._neighbours: defaultdict[str, list[tuple[int, str]]] = defaultdict(list)
        for link in topology.links:
            if link not in failed and (until_s := link.up_until_s(time_s)) is not None:
                for (switch, port), (peer, _) in ((link.a, link.b), (link.b, link.a)):
                    self._until_s[switch, port] = until_s
                    self._neighbours[switch].append((port, peer))
        self.egress: dict[str, dict[str, int]] = {
            host.name: self._tree(i, host, previous.egress[host.name] if previous else {})
            for i, host in enumerate(topology.hosts)
        }
        """The egress port towards each host, by host name and then by switch. A switch that cannot
        reach the host is left out.
        """
        self._paths: dict[tuple[str, int, str], Path | None] = {}
        self._recent: dict[tuple[str, int, bytes], Path | None] = {}

    def _tree(self, host_index: int, host: Host, before: dict[str, int]) -> dict[str, int]:
        """Return each switch's egress port towards a host, found by breadth-first search.

        `before` holds the previous ports. A second pass allows the suspect links, for the switches
        that the first pass could not reach.
        """
        hop_count = {host.switch: 0}
        reached = [host.switch]
        barred: dict[str, Collection[Port]] = {}
        for avoided in (self._suspect, ()) if self._suspect else ((),):
            for switch in reached:
                for port, peer in self._neighbours[switch]:
                    if peer not in hop_count and (switch, port) not in avoided:
                        hop_count[peer] = hop_count[switch] + 1
                        barred[peer] = avoided
                        reached.append(peer)
        tree = {host.switch: host.port}
        for switch in reached[1:]:
            ports = [
                port
                for port, peer in self._neighbours[switch]
                if hop_count[peer] < hop_count[switch] and (switch, port) not in barred[switch]
            ]
            if before.get(switch) in ports:
                tree[switch] = before[switch]
            else:
                longest_s = max(self._until_s[switch, port] for port in ports)
                ports = [port for port in ports if self._until_s[switch, port] == longest_s]
                tree[switch] = ports[(host_index >> hop_count[switch] % 2) % len(ports)]
        return tree

    def is_up(self, switch: str, port: int) -> bool:
        return (switch, port) in self._until_s

    def path(self, switch: str, port: int, dst: bytes) -> Path | None:
        """Return the path of a packet to `dst` that came in at this port, or None."""
        if path := self._recent.get((switch, port, dst)):
            return path
        host = self.topology.host_for(dst)
        if host is None:
            return None
        key = switch, port, host.name
        if key not in self._paths:
            self._paths[key] = self._walk(switch, port, host)
        if len(self._recent) >= _MAX_CACHED_PATHS:
            self._recent.clear()
        path = self._recent[switch, port, dst] = self._paths[key]
        return path

    def _walk(self, switch: str, port: int, host: Host) -> Path | None:
        """Follow the egress ports from a switch to a host. Return None if there is no path."""
        tree = self.egress[host.name]
        hops = []
        if switch not in tree:
            return None
        until_s = self._until_s.get((switch, port), math.inf)
        while switch != host.switch:
            hops.append(Hop(switch, port, tree[switch]))
            until_s = min(until_s, self._until_s[switch, tree[switch]])
            switch, port = self.topology.peer[switch, tree[switch]]
        return Path([*hops, Hop(switch, port, host.port)], until_s)

    def labels(self, switch: str) -> dict[Prefix, int]:
        """Return this switch's path label for every prefix that it can reach."""
        return {
            prefix: self.egress[host.name][switch]
            for host in self.topology.hosts
            if switch in self.egress[host.name]
            for prefix in host.prefixes
        }

    def moves_a_path(self, before: "Routes") -> bool:
        """Return whether any two hosts have another path, or none, compared with `before`."""
        hosts = self.topology.hosts
        edge_ports = {host.switch: host.port for host in hosts}
        for host in hosts:
            if self.egress[host.name] != before.egress[host.name]:
                for switch, port in edge_ports.items():
                    old = before._walk(switch, port, host)
                    new = self._walk(switch, port, host)
                    if (old.hops if old else []) != (new.hops if new else []):
                        return True
        return False


def handover_times_s(topology: Topology, duration_s: float) -> list[float]:
    """Return the times at which the links' schedule changes the path between any two hosts."""
    times_s = [time_s for time_s in topology.change_times_s if time_s < duration_s]
    if not times_s:
        return []
    routes = Routes(topology)
    handovers = []
    for time_s in times_s:
        previous = routes
        routes = Routes(topology, time_s, (), routes)
        if routes.moves_a_path(previous):
            handovers.append(time_s)
    return handovers
