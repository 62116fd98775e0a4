"""The table's key: which bits of the five-tuple a rule matches.

The option `table.key` names a key, such as `host-pair`, or lists its fields, such as
`src/24,dst,dst_port`. `shape_of` parses that text. With the `wildcard` key, each rule has a mask of
its own; see `megaflow.py`.
"""

import re
from functools import cache
from typing import NamedTuple

from controlplane.errors import suggest
from controlplane.flow import FLOW_BYTES, Flow, is_ipv4
from controlplane.megaflow import mask_of

NAMED = {
    "five-tuple": "src,dst,protocol,src_port,dst_port",
    "host-pair": "src,dst",
    "destination": "dst",
}
WILDCARD = "wildcard"
WHOLE = (1 << 8 * FLOW_BYTES) - 1
"""The mask that keeps every bit of a five-tuple."""
OWN_MASK = -1
"""The value that stands in for a route's mask when each rule has a mask of its own."""

_FIELDS = NAMED["five-tuple"].split(",")
_FIELD = re.compile(r"(\w+)(?:/(\d{1,3}))?(?:/(\d{1,3}))?", re.ASCII)


class AddressLengths(NamedTuple):
    """The prefix lengths of the source and the destination, in bits of a 128-bit address."""

    src: int
    dst: int


class TransportLengths(NamedTuple):
    """The number of bits that a key matches of the protocol and of each port: all or none."""

    protocol: int
    src_port: int
    dst_port: int


class KeyShape(NamedTuple):
    """A parsed key: how many leading bits of each field a rule matches."""

    ipv4: AddressLengths
    ipv6: AddressLengths
    transport: TransportLengths
    wildcard: bool = False
    """Whether this is the wildcard key. The lengths are then minimums, which a rule may exceed."""

    @property
    def whole_addresses(self) -> bool:
        """Whether the key matches every bit of both addresses, in IPv4 and in IPv6."""
        return self.ipv4 == self.ipv6 == (128, 128)

    @property
    def reversible(self) -> bool:
        """Whether the key of a miss is enough to work out the key of its reply."""
        return self.wildcard or (
            self.whole_addresses and self.transport.src_port == self.transport.dst_port
        )

    def lengths(self, address: int) -> AddressLengths:
        """Return the prefix lengths for this address's version of IP."""
        return self.ipv4 if is_ipv4(address) else self.ipv6

    def mask(self, lengths: tuple[int, int]) -> int:
        """Return the five-tuple's mask, given the source and destination prefix lengths."""
        return OWN_MASK if self.wildcard else mask_of((*lengths, *self.transport))


def masked(flow: Flow, mask: int) -> Flow:
    """Return the flow with every bit outside the mask set to zero."""
    return flow if mask == WHOLE else Flow((int.from_bytes(flow) & mask).to_bytes(FLOW_BYTES))


def only_for_ipv6(text: str) -> int | None:
    """Return the first prefix length in a key's text that is too long for IPv4, or None."""
    return next((int(n) for _, n, _ in _FIELD.findall(text) if n and int(n) > 32), None)


@cache
def shape_of(text: str) -> KeyShape:
    """Parse the text of `table.key`. Raises ValueError with the cause if the text is invalid."""
    if text == WILDCARD:
        return KeyShape(
            AddressLengths(96, 96), AddressLengths(0, 0), TransportLengths(0, 0, 0), wildcard=True
        )
    kept: dict[str, tuple[int, int]] = {}
    for part in NAMED.get(text, text).split(","):
        found = _FIELD.fullmatch(part.strip())
        if not found or found[1] not in _FIELDS:
            name = part.strip().partition("/")[0]
            if name in (*NAMED, WILDCARD):
                raise ValueError(f"{name} is a whole key, so it must stand alone, not in a list")
            known = [*NAMED, WILDCARD, *_FIELDS]
            raise ValueError(f"{part!r} is not a key or a field; {suggest(name, known)}")
        name, ipv4, ipv6 = found.groups()
        if name in kept:
            raise ValueError(f"{name} is given twice")
        if ipv4 and name not in ("src", "dst"):
            raise ValueError(f"{part}: only src and dst take a prefix length")
        if int(ipv6 or ipv4 or 0) > 128 or (ipv6 and int(ipv4) > 32):
            raise ValueError(
                f"{part}: write src/N, or src/N/M with N up to 32 for IPv4 and M for IPv6"
            )
        kept[name] = 96 + min(int(ipv4 or 32), 32), int(ipv6 or ipv4 or 128)
    (src_ipv4, src_ipv6), (dst_ipv4, dst_ipv6) = (
        kept.get(name, (96, 0)) for name in ("src", "dst")
    )
    transport = TransportLengths(
        8 * ("protocol" in kept), 16 * ("src_port" in kept), 16 * ("dst_port" in kept)
    )
    return KeyShape(
        AddressLengths(src_ipv4, dst_ipv4), AddressLengths(src_ipv6, dst_ipv6), transport
    )
