"""The network that the controller runs: switches, hosts, links, and when each link is up."""

from bisect import bisect_left
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

from controlplane.flow import Prefix
from controlplane.key import WILDCARD, KeyShape, shape_of

MAX_PORT = 509
"""510 is the CPU port, and 511 drops."""

Port = tuple[str, int]
"""A switch, and the number of one of its ports."""


class Host(NamedTuple):
    name: str
    switch: str
    port: int
    prefixes: tuple[Prefix, ...]
    """What is routed to it."""


class HostRoute(NamedTuple):
    prefix: Prefix
    host: Host


class Link(NamedTuple):
    a: Port
    b: Port
    delay_s: float = 0.0
    contacts: tuple[tuple[float, float], ...] | None = None
    """When it is up, as starts and ends in order. None means always."""

    @property
    def switches(self) -> tuple[str, str]:
        (first, _) = self.a
        (second, _) = self.b
        return first, second

    def up_until_s(self, time_s: float) -> float | None:
        """The end of the contact under way, or None if the link is down."""
        if self.contacts is None:
            return float("inf")
        return next((end for start, end in self.contacts if start <= time_s < end), None)


@dataclass(frozen=True)
class Topology:
    switches: tuple[str, ...]
    hosts: tuple[Host, ...]
    links: tuple[Link, ...] = ()
    control_delay_s: dict[str, float] = field(default_factory=dict)
    """One way, between the controller and a switch."""
    key_lengths: dict[Prefix, tuple[int, int]] = field(default_factory=dict)
    """Routes whose addresses stand for others: the key's prefix lengths, as they are laid out."""

    @cached_property
    def link_at(self) -> dict[Port, Link]:
        return {end: link for link in self.links for end in (link.a, link.b)}

    @cached_property
    def peer(self) -> dict[Port, Port]:
        return {end: link.b if end == link.a else link.a for end, link in self.link_at.items()}

    @cached_property
    def host_at(self) -> dict[Port, Host]:
        return {(host.switch, host.port): host for host in self.hosts}

    @cached_property
    def change_times_s(self) -> list[float]:
        """When links come or go, after the start."""
        times = {t for link in self.links for contact in link.contacts or () for t in contact}
        return sorted(t for t in times if 0 < t < float("inf"))

    @cached_property
    def _by_length(self) -> list[tuple[int, dict[int, HostRoute]]]:
        blocks: dict[int, dict[int, HostRoute]] = {}
        for host in self.hosts:
            for prefix in host.prefixes:
                shift = 128 - prefix.length
                blocks.setdefault(shift, {})[prefix.address >> shift] = HostRoute(prefix, host)
        return sorted(blocks.items())

    def route_for(self, address: bytes) -> HostRoute | None:
        """The longest prefix match."""
        number = int.from_bytes(address)
        for shift, routes in self._by_length:
            if route := routes.get(number >> shift):
                return route
        return None

    def host_for(self, address: bytes) -> Host | None:
        route = self.route_for(address)
        return route.host if route else None

    def masks(self, shape: KeyShape) -> dict[Prefix, int]:
        """For each route, what its rules match. None may cover an address of another route."""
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
        """In order: the routes that lead elsewhere than any route just around them."""
        routes = [HostRoute(prefix, host) for host in self.hosts for prefix in host.prefixes]
        borders: list[HostRoute] = []
        around: list[HostRoute] = []
        for route in sorted(routes):
            while around and around[-1].prefix.last < route.prefix.address:
                around.pop()
            if not around or around[-1].host is not route.host:
                borders.append(route)
                around.append(route)
        return borders

    def widest_lengths(self, dst: bytes) -> tuple[int, int]:
        """The shortest source and destination prefixes of a wildcard rule for this destination.

        All the addresses under the latter go to one host, or else none has a route.
        """
        address = int.from_bytes(dst)
        borders = self._borders
        route = self.route_for(dst)
        laid_out = self.key_lengths.get(route.prefix) if route else None
        src, length = laid_out or shape_of(WILDCARD).lengths(address)
        above = bisect_left(borders, address + 1, key=lambda border: border.prefix.address)
        for prefix, _ in borders[max(above - 1, 0) : above + 1]:
            length = max(length, min(129 - (address ^ prefix.address).bit_length(), prefix.length))
        return src, length
