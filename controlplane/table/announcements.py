"""Remembers the packets that a switch's policy has heard of before they reach that switch.

A flow setup asks the policy of every switch on the path at once, so the policies downstream hear of
a packet that has only missed upstream. If the packet later misses at one of those switches, as it
must where it got no rule, the policy must not count the packet again.
"""

import math
from collections import OrderedDict
from typing import Final

from controlplane.flow import Flow
from controlplane.messages import Packet
from controlplane.table.records import Record

LIFETIME_S: Final = 10.0
"""A packet that has not missed at the switch after this long is taken to have hit a rule."""
MAX_PACKETS: Final = 50_000


class Announcement:
    """What a switch's policy has been told of one packet, and what it has answered."""

    def __init__(self, flow: Flow, history: Record) -> None:
        self.flow = flow
        """The match under which the policy heard of the packet."""
        self.history = history
        self.asked = False
        """Whether the policy has been asked for a rule. It is not asked on a flow cache hit."""
        self.bypassed = False
        """Whether the packet is to pass the switch without a rule."""
        self.copies = 1
        """On a live switch, packets with the same bytes cannot be told apart."""
        self.expires_s = math.inf


def _identity(packet: Packet) -> object:
    """Return a key for the packet that does not keep a live frame's bytes in memory."""
    return hash(packet) if type(packet) is bytes else packet


class Announcements:
    """The announcements of one switch, from the oldest to the newest."""

    def __init__(self) -> None:
        self._by_packet: OrderedDict[object, Announcement] = OrderedDict()

    def add(self, packet: Packet, announcement: Announcement, now_s: float) -> None:
        known = self._by_packet
        while known and (len(known) >= MAX_PACKETS or known[next(iter(known))].expires_s < now_s):
            known.popitem(last=False)
        earlier = known.pop(_identity(packet), None)
        if earlier and earlier.bypassed:
            announcement.copies += earlier.copies
        announcement.expires_s = now_s + LIFETIME_S
        known[_identity(packet)] = announcement

    def find(self, packet: Packet, now_s: float) -> Announcement | None:
        found = self._by_packet.get(_identity(packet)) if self._by_packet else None
        return found if found and found.expires_s >= now_s else None

    def claim(self, packet: Packet, now_s: float) -> Announcement | None:
        """Return and use up the announcement of a packet that has now missed at this switch."""
        if found := self.find(packet, now_s):
            found.copies -= 1
            if not found.copies:
                del self._by_packet[_identity(packet)]
        return found
