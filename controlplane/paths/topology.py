"""The network that the controller runs: switches, hosts, links, and when each link is up."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

from controlplane.flow import Prefix

MAX_PORT = 509
"""510 is the CPU port, and 511 drops."""

Port = tuple[str, int]


class Host(NamedTuple):
    name: str
    switch: str
    port: int
    prefixes: tuple[Prefix, ...]
    """What is routed to it."""


class Link(NamedTuple):
    a: Port
    b: Port
    delay_s: float = 0.0
    contacts: tuple[tuple[float, float], ...] | None = None
    """When it is up, as starts and ends in order. None means always."""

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
    def _by_length(self) -> list[tuple[int, dict[int, Host]]]:
        blocks: dict[int, dict[int, Host]] = {}
        for host in self.hosts:
            for address, length in host.prefixes:
                blocks.setdefault(128 - length, {})[address >> 128 - length] = host
        return sorted(blocks.items())

    def host_for(self, address: bytes) -> Host | None:
        """The longest prefix match."""
        number = int.from_bytes(address)
        for shift, hosts in self._by_length:
            if host := hosts.get(number >> shift):
                return host
        return None
