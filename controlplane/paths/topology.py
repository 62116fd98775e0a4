"""The network that the controller manages: switches, hosts, links, and when each link is up."""

from bisect import bisect_left
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

from controlplane.flow import Prefix
from controlplane.key import WILDCARD, KeyShape, shape_of

MAX_PORT = 509
"""The highest port that a link or a host may use. Port 510 is the CPU port, and 511 drops."""

Port = tuple[str, int]
"""A switch's name and one of its port numbers."""


class Host(NamedTuple):
    """A host, and the switch port that it is attached to."""

    name: str
    switch: str
    port: int
    prefixes: tuple[Prefix, ...]
    """The address prefixes that are routed to this host."""


class HostRoute(NamedTuple):
    """A prefix and the host that it is routed to."""

    prefix: Prefix
    host: Host


class Link(NamedTuple):
    """A link between two switch ports. `delay_s` is its one-way delay."""

    a: Port
    b: Port
    delay_s: float = 0.0
    contacts: tuple[tuple[float, float], ...] | None = None
    """The start and end times of the periods when the link is up, in order. None means always up.
    """

    @property
    def switches(self) -> tuple[str, str]:
        first, _ = self.a
        second, _ = self.b
        return first, second

    def up_until_s(self, time_s: float) -> float | None:
        """Return when the link next goes down after `time_s`, or None if it is already down."""
        if self.contacts is None:
            return float("inf")
        return next((end for start, end in self.contacts if start <= time_s < end), None)


@dataclass(frozen=True)
class Topology:
    """An immutable description of the network, with look-ups by port and by address."""

    switches: tuple[str, ...]
    hosts: tuple[Host, ...]
    links: tuple[Link, ...] = ()
    control_delay_s: dict[str, float] = field(default_factory=dict)
    """The one-way delay between the controller and each switch."""
    key_lengths: dict[Prefix, tuple[int, int]] = field(default_factory=dict)
    """Maps a route to the source and destination prefix lengths that its flow rules match on.

    These override the lengths that the match key specifies. A capture's addresses are mapped to
    testbed addresses, which moves their prefix boundaries, so the lengths must move with them.
    """

    @cached_property
    def link_at(self) -> dict[Port, Link]:
        return {end: link for link in self.links for end in (link.a, link.b)}

    @cached_property
    def peer(self) -> dict[Port, Port]:
        """The port at the other end of each linked port."""
        return {end: link.b if end == link.a else link.a for end, link in self.link_at.items()}

    @cached_property
    def host_at(self) -> dict[Port, Host]:
        return {(host.switch, host.port): host for host in self.hosts}

    @cached_property
    def change_times_s(self) -> list[float]:
        """The times after the start at which any link comes up or goes down, in order."""
        times = {t for link in self.links for contact in link.contacts or () for t in contact}
        return sorted(t for t in times if 0 < t < float("inf"))

    @cached_property
    def _by_length(self) -> list[tuple[int, dict[int, HostRoute]]]:
        """The routes in one hash table for each prefix length, longest first.

        Each item is a number of host bits and a table. A table's key is the address shifted right
        by that number.
        """
        blocks: dict[int, dict[int, HostRoute]] = {}
        for host in self.hosts:
            for prefix in host.prefixes:
                shift = 128 - prefix.length
                blocks.setdefault(shift, {})[prefix.address >> shift] = HostRoute(prefix, host)
        return sorted(blocks.items())

    def route_for(self, address: bytes) -> HostRoute | None:
        """Return the longest-prefix match for an address, or None."""
        number = int.from_bytes(address)
        for shift, routes in self._by_length:
            if route := routes.get(number >> shift):
                return route
        return None

    def host_for(self, address: bytes) -> Host | None:
        route = self.route_for(address)
        return route.host if route else None

    def masks(self, shape: KeyShape) -> dict[Prefix, int]:
        """Return the match mask of each route's flow rules, for the match key `shape`.

        The destination's prefix is lengthened where necessary, so that no rule covers addresses of
        two routes.
        """
        prefixes = [prefix for host in self.hosts for prefix in host.prefixes]
        longest = {prefix: prefix.length for prefix in prefixes}
        for inner in prefixes:
            for shift, routes in self._by_length:
                if route := routes.get(inner.address >> shift):
                    longest[route.prefix] = max(longest[route.prefix], inner.length)
        masks = {}
        for prefix in prefixes:
            src, dst = self.key_lengths.get(prefix) or shape.lengths(prefix.address)
            masks[prefix] = shape.mask((src, max(dst, longest[prefix])))
        return masks

    @cached_property
    def _borders(self) -> list[HostRoute]:
        """The routes sorted by address, omitting any route inside a wider one to the same host."""
        routes = [HostRoute(prefix, host) for host in self.hosts for prefix in host.prefixes]
        borders: list[HostRoute] = []
        enclosing: list[HostRoute] = []
        for route in sorted(routes):
            while enclosing and enclosing[-1].prefix.last < route.prefix.address:
                enclosing.pop()
            if not enclosing or enclosing[-1].host is not route.host:
                borders.append(route)
                enclosing.append(route)
        return borders

    def widest_lengths(self, dst: bytes) -> tuple[int, int]:
        """Return the shortest source and destination prefixes that a megaflow to `dst` may have.

        Either all the addresses under that destination prefix go to one host, or none of them has a
        route.
        """
        address = int.from_bytes(dst)
        borders = self._borders
        route = self.route_for(dst)
        mapped = self.key_lengths.get(route.prefix) if route else None
        src, length = mapped or shape_of(WILDCARD).lengths(address)
        above = bisect_left(borders, address + 1, key=lambda border: border.prefix.address)
        for prefix, _ in borders[max(above - 1, 0) : above + 1]:
            length = max(length, min(129 - (address ^ prefix.address).bit_length(), prefix.length))
        return src, length
