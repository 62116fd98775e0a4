"""Shortest paths over the links that are up.

Among equal paths a switch keeps the one that it has, so a handover happens only when it must.
Failing that it takes the longest-lived link, and spreads destinations over those that tie.
A switch's path label for a destination is its egress port.
"""

import math
from collections import defaultdict
from collections.abc import Collection
from typing import Final, NamedTuple

from controlplane.flow import Prefix
from controlplane.paths.topology import Host, Link, Port, Topology

_MAX_CACHED_PATHS: Final = 16_384  # addresses whose paths are kept, to spare a longest prefix match


class Hop(NamedTuple):
    switch: str
    port: int
    """By which the path comes in."""
    label: int
    """The port by which it leaves."""


class Path:
    __slots__ = ("entrance", "first", "hops", "later", "until_s")

    def __init__(self, hops: list[Hop], until_s: float) -> None:
        self.hops = hops
        self.first = hops[0]
        self.later = hops[1:]
        self.entrance: Port = self.first.switch, self.first.port
        self.until_s = until_s
        """When the first of its links ends."""


class Routes:
    def __init__(
        self,
        topology: Topology,
        time_s: float = 0.0,
        failed: Collection[Link] = (),
        previous: "Routes | None" = None,
        suspect: Collection[Link] = (),
    ) -> None:
        """A `suspect` link is used only where there is no other way."""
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
        """For each host, the port towards it at every switch that can reach it."""
        self._paths: dict[tuple[str, int, str], Path | None] = {}
        self._recent: dict[tuple[str, int, bytes], Path | None] = {}

    def _tree(self, host_index: int, host: Host, before: dict[str, int]) -> dict[str, int]:
        distance = {host.switch: 0}
        reached = [host.switch]
        barred: dict[str, Collection[Port]] = {}
        for avoided in (self._suspect, ()) if self._suspect else ((),):
            for switch in reached:
                for port, peer in self._neighbours[switch]:
                    if peer not in distance and (switch, port) not in avoided:
                        distance[peer] = distance[switch] + 1
                        barred[peer] = avoided
                        reached.append(peer)
        tree = {host.switch: host.port}
        for switch in reached[1:]:
            ports = [
                port
                for port, peer in self._neighbours[switch]
                if distance[peer] < distance[switch] and (switch, port) not in barred[switch]
            ]
            if before.get(switch) in ports:
                tree[switch] = before[switch]
            else:
                longest_s = max(self._until_s[switch, port] for port in ports)
                ports = [port for port in ports if self._until_s[switch, port] == longest_s]
                tree[switch] = ports[(host_index >> distance[switch] % 2) % len(ports)]
        return tree

    def is_up(self, switch: str, port: int) -> bool:
        return (switch, port) in self._until_s

    def path(self, switch: str, port: int, dst: bytes) -> Path | None:
        """The way on for a packet that came in at a port."""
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
        return {
            prefix: self.egress[host.name][switch]
            for host in self.topology.hosts
            if switch in self.egress[host.name]
            for prefix in host.prefixes
        }

    def host_paths(self) -> list[list[Hop]]:
        hosts = self.topology.hosts
        paths = (self._walk(a.switch, a.port, b) for a in hosts for b in hosts if a is not b)
        return [path.hops if path else [] for path in paths]


def handover_times_s(topology: Topology, duration_s: float) -> list[float]:
    """When the schedule changes the path between any two hosts."""
    times_s = [time_s for time_s in topology.change_times_s if time_s < duration_s]
    if not times_s:
        return []
    routes = Routes(topology)
    handovers = []
    for time_s in times_s:
        previous = routes
        routes = Routes(topology, time_s, (), routes)
        if routes.host_paths() != previous.host_paths():
            handovers.append(time_s)
    return handovers
