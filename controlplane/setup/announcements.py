"""Remembers the packets that a switch's policy has heard of before they reach that switch.

A flow setup asks the policy of every switch on the path at once, so the policies downstream hear of
a packet that has only missed upstream. If the packet later misses at one of those switches, as it
must where it got no rule, the policy must not count the packet again.
"""

from collections import deque
from typing import Final

from controlplane.flow import Flow
from controlplane.messages import Packet, PacketIn
from controlplane.paths.topology import Topology
from controlplane.table.records import Record

SLACK_S: Final = 0.5
"""How long after its expected arrival a packet is taken to have hit rules all the way."""


class Announcement:
    """What one switch's policy has been told of a packet, and what the policy has answered."""

    def __init__(self, flow: Flow, history: Record) -> None:
        self.flow = flow
        """The match under which the policy heard of the packet."""
        self.history = history
        self.asked = False
        """Whether the policy has been asked for a rule. It is not asked on a flow cache hit."""
        self.bypassed = False
        """Whether the packet is to pass the switch without a rule."""


Announcements = dict[str, Announcement]
"""The announcements of one packet, by switch."""


def _identity(packet: Packet) -> object:
    """Return a key for the packet that does not keep a live frame's bytes in memory."""
    return hash(packet) if type(packet) is bytes else packet


class InTransit:
    """The announcements of the packets that the controller has lately sent out."""

    def __init__(self, topology: Topology) -> None:
        self._host_ports = topology.host_at
        self._hop_s = max([link.delay_s for link in topology.links], default=0.0)
        self._control_rtt_s = 2 * max(topology.control_delay_s.values(), default=0.0)
        # On a live switch, several packets may have the same bytes. The oldest comes first.
        self._by_packet: dict[object, list[Announcements]] = {}
        self._expiries: deque[tuple[float, object, Announcements]] = deque()

    def add(self, packet: Packet, announcements: Announcements, hops: int, now_s: float) -> None:
        self._forget_expired(now_s)
        identity = _identity(packet)
        self._by_packet.setdefault(identity, []).append(announcements)
        expires_s = now_s + hops * self._hop_s + self._control_rtt_s + SLACK_S
        self._expiries.append((expires_s, identity, announcements))

    def claim(self, event: PacketIn, now_s: float) -> Announcements:
        """Return the announcements of a packet that has missed again, further along its path."""
        if not self._by_packet or (event.switch, event.port) in self._host_ports:
            return {}
        self._forget_expired(now_s)
        identity = _identity(event.packet)
        return dict(self._take(identity)) if identity in self._by_packet else {}

    def _forget_expired(self, now_s: float) -> None:
        while self._expiries:
            expires_s, identity, announcements = self._expiries[0]
            if expires_s >= now_s:
                return
            self._expiries.popleft()
            copies = self._by_packet.get(identity)
            if copies and copies[0] is announcements:
                self._take(identity)

    def _take(self, identity: object) -> Announcements:
        copies = self._by_packet[identity]
        if len(copies) == 1:
            del self._by_packet[identity]
        return copies.pop(0)
