"""Detects dead links, dead switches and deaf switches, none of which P4Runtime reports.

The controller sends a probe frame over every link in both directions, as other controllers do with
LLDP. A link is *silent* when several probes in a row are lost. A switch is *deaf* when it answers
the controller but receives nothing on any port. Losses are counted in probes, not in seconds, so a
stall of the controller itself does not make a link look dead.
"""

import math
from collections import Counter
from collections.abc import Callable, Container

from controlplane.counters import Faults
from controlplane.flow import IPV4_PREFIX
from controlplane.messages import Frame
from controlplane.paths.neighbours import OWN_MAC, arp_probe
from controlplane.paths.topology import Link, Port, Topology

INTERVAL_S = 0.25
MAX_LOST_PROBES = 5
"""A link is silent once more than this many consecutive probes are lost. Probes that may still be
in flight do not count.
"""
PROBE_HEADER = bytes.fromhex("03464c4f5701") + OWN_MAC + b"\x88\xb5"
"""The Ethernet header of a probe. A 4-byte number follows, which identifies the sending port."""

_ROUNDS_PER_HOST_PROBE = 4


def _switch(port: Port) -> str:
    switch, _ = port
    return switch


class Probes:
    """Sends the probes, counts the lost ones, and reports silent links and deaf switches."""

    def __init__(
        self, topology: Topology, faults: Faults, send: Callable[[Port, bytes], None]
    ) -> None:
        self._topology = topology
        self._faults = faults
        self._send = send
        self._ends = list(topology.link_at)
        # Probes are counted at the port where they should arrive.
        self._unanswered: Counter[Port] = Counter()
        self._silent: set[Link] = set()
        self._addresses: dict[Port, bytes] = {}
        self._answered: set[Port] = set()
        self._rounds = 0

    def saw_host(self, port: Port, address: bytes) -> None:
        """Note a packet from a host. An IPv4 host is then probed with ARP, to test its port."""
        self._unanswered[port] = 0
        if port not in self._answered and address.startswith(IPV4_PREFIX):
            self._addresses[port] = address

    def on_frame(self, frame: Frame) -> bool:
        """Handle a probe or a host's reply to a probe. Return False for any other frame."""
        port = frame.switch, frame.port
        if frame.data.startswith(OWN_MAC):
            self._answered.add(port)
            self._unanswered[port] = 0
            return True
        if not frame.data.startswith(PROBE_HEADER):
            return False
        number = int.from_bytes(frame.data[len(PROBE_HEADER) : len(PROBE_HEADER) + 4])
        if number < len(self._ends):
            origin = peer, peer_port = self._ends[number]
            if self._topology.peer[origin] == port:
                self._answered.add(port)
                self._unanswered[port] = 0
            else:
                text = (
                    f"port {frame.port} is wired to {peer}-p{peer_port}, which is not what "
                    "the topology says; correct the topology's links or the wiring"
                )
                self._faults.report(frame.switch, "miswired", text)
        return True

    def step(self, connected: Container[str], time_s: float) -> set[Link]:
        """Send one round of probes, and return the links that are silent.

        `time_s` is the time in the links' schedule. A link that is scheduled to be down is not
        probed.
        """
        topology = self._topology
        unanswered = self._unanswered
        for number, end in enumerate(self._ends):
            peer = topology.peer[end]
            link = topology.link_at[end]
            if link.up_until_s(time_s) is None:
                unanswered[peer] = 0
            elif any(switch in connected for switch in link.switches):
                unanswered[peer] += 1
                self._send(end, (PROBE_HEADER + number.to_bytes(4)).ljust(60, b"\0"))
        self._rounds += 1
        if not self._rounds % _ROUNDS_PER_HOST_PROBE:
            for port, address in self._addresses.items():
                if _switch(port) in connected:
                    unanswered[port] += 2
                    self._send(port, arp_probe(address))
        self._find_deaf(connected)
        silent = {link for link in topology.links if self._lost(link.a) or self._lost(link.b)}
        for link in silent - self._silent:
            a, a_port = link.a
            b, b_port = link.b
            text = (
                f"the link from port {a_port} to {b}-p{b_port} carries no probes, so paths avoid "
                f"it where they can; check the link, and check that {a} and {b} are running"
            )
            self._faults.report(a, "silent_link", text)
        for link in self._silent - silent:
            self._faults.clear(_switch(link.a), "silent_link")
        self._silent = silent
        return silent

    def _lost(self, port: Port) -> bool:
        """Return whether too many probes in a row have failed to arrive at this port."""
        link = self._topology.link_at.get(port)
        delay_s = 2 * max(self._topology.control_delay_s.values(), default=0.0)
        delay_s += link.delay_s if link else 0.0
        return self._unanswered[port] > MAX_LOST_PROBES + math.ceil(delay_s / INTERVAL_S)

    def _find_deaf(self, connected: Container[str]) -> None:
        """Report a connected switch as deaf if every port that once worked has gone silent."""
        hearing: dict[str, bool] = {}
        for port in self._answered:
            switch = _switch(port)
            sender = _switch(self._topology.peer.get(port, port))
            if switch in connected and sender in connected:
                hearing[switch] = hearing.get(switch, False) or not self._lost(port)
        for switch, hears in hearing.items():
            if hears:
                self._faults.clear(switch, "deaf")
            else:
                text = (
                    "the switch answers, but nothing comes in on any of its ports. BMv2 stops "
                    "receiving when one of its interfaces is set down: bring the interface "
                    "up again, or restart the switch"
                )
                self._faults.report(switch, "deaf", text)
