"""Relays ARP and IPv6 neighbour discovery between hosts.

The controller does not answer as a proxy. It sends each message out of the port of the target host,
and the owner of the address answers. The topology therefore needs no Ethernet addresses, and the
controller can never claim an address that belongs to someone else.
"""

from collections import OrderedDict
from collections.abc import Callable
from typing import NamedTuple

from controlplane.counters import Faults
from controlplane.flow import IPV4_PREFIX, ip_of
from controlplane.messages import Frame
from controlplane.paths.topology import Port, Topology

MAX_MAC_ADDRESSES = 65_536
OWN_MAC = bytes.fromhex("02464c4f5701")
"""The source Ethernet address of the controller's probes."""

_VLANS = b"\x81\x00", b"\x88\xa8"
_ARP = b"\x08\x06"
_IPV6 = b"\x86\xdd"
_ARP_FOR_IPV4 = bytes.fromhex("0001 0800 06 04")
_ICMPV6 = 58
_SOLICITATION = 135


class _NeighbourMessage(NamedTuple):
    """An ARP or neighbour discovery message, reduced to what decides where it goes."""

    is_request: bool
    target: bytes
    """For a request, the IP address being resolved. Otherwise, the destination IP address."""


def _parse(frame: bytes) -> _NeighbourMessage | None:
    """Parse an Ethernet frame, skipping VLAN tags. Return None unless it is ARP or ICMPv6."""
    offset = 12
    while frame[offset : offset + 2] in _VLANS:
        offset += 4
    ether_type = frame[offset : offset + 2]
    body = frame[offset + 2 :]
    if ether_type == _ARP and len(body) >= 28 and body.startswith(_ARP_FOR_IPV4):
        return _NeighbourMessage(body[7] == 1, IPV4_PREFIX + body[24:28])
    if ether_type == _IPV6 and len(body) >= 64 and body[6] == _ICMPV6:
        is_request = body[40] == _SOLICITATION
        return _NeighbourMessage(is_request, body[48:64] if is_request else body[24:40])
    return None


def arp_probe(address: bytes) -> bytes:
    """Return an ARP request for `address` from 0.0.0.0, which changes no ARP cache (RFC 5227)."""
    body = _ARP_FOR_IPV4 + b"\0\1" + OWN_MAC + bytes(10) + address[12:]
    return (b"\xff" * 6 + OWN_MAC + _ARP + body).ljust(60, b"\0")


def unknown_address(address: bytes) -> str:
    """Return the fault text for traffic to an address that belongs to no host."""
    return (
        f"packets go to {ip_of(address)}, which the topology lacks; give a host that address, "
        "a subnet that contains it, or `gateway: true`"
    )


class Neighbours:
    """Relays each message by a learned Ethernet address, or else by its target IP address."""

    def __init__(
        self, topology: Topology, faults: Faults, send: Callable[[Port, bytes], None]
    ) -> None:
        self._topology = topology
        self._faults = faults
        self._send = send
        self._port_by_mac: OrderedDict[bytes, Port] = OrderedDict()

    def on_frame(self, frame: Frame) -> bool:
        """Relay a frame that came from a host. Return False if the frame could not be parsed."""
        data = frame.data
        source = (frame.switch, frame.port)
        if (message := _parse(data)) is None:
            return False
        if data.startswith(OWN_MAC):  # This is a reply to one of the controller's probes.
            return True
        self._port_by_mac.pop(data[6:12], None)
        self._port_by_mac[data[6:12]] = source
        if len(self._port_by_mac) > MAX_MAC_ADDRESSES:
            self._port_by_mac.popitem(last=False)
        for port in self._ports_for(frame, message):
            if port != source:
                self._send(port, data)
        return True

    def _ports_for(self, frame: Frame, message: _NeighbourMessage) -> list[Port]:
        """Return the ports to send a message out of. A link-local target goes to every host."""
        if port := self._port_by_mac.get(frame.data[:6]):
            return [port]
        address = ip_of(message.target)
        if address.is_link_local or address.is_multicast:
            return list(self._topology.host_at)
        if host := self._topology.host_for(message.target):
            return [(host.switch, host.port)]
        if message.is_request:
            self._faults.report(frame.switch, "unknown_address", unknown_address(message.target))
        return []
