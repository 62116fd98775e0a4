"""The match of a wildcard rule, which Open vSwitch calls a megaflow: a five-tuple under a mask.

For example, a miss may give this megaflow, which matches all TCP from one /24 to port 443:

              source          destination   protocol   source port   destination port
    packet    192.0.2.77      203.0.113.9   6          50000         443
    mask      255.255.255.0   0.0.0.0       0xff       0             0xffff
    megaflow  192.0.2.0       0.0.0.0       6          0             443

`acl/masks.py` chooses the mask, and `megaflowindex.py` finds the megaflows that match a packet.
mypyc cannot compile a subclass of `bytes`, so this module is kept apart from `megaflowindex.py`.
"""

import zlib
from collections.abc import Sequence
from ipaddress import IPv4Address, IPv6Address
from typing import Final

from controlplane.flow import DST, FLOW_BYTES, IPV4_PREFIX, SRC, WIDTHS, Flow, fields

_TIE_BITS: Final = 21


class Megaflow(Flow):
    """A masked five-tuple, with its mask and its priority in the switch.

    A megaflow is a `Flow` whose wildcarded bits are zero, so it can stand in for a flow in keys,
    histories and the cache. Two megaflows with the same bytes but different masks or priorities are
    not equal, although each equals the plain `Flow` with those bytes.
    """

    bits: int
    """The mask, as one integer over the flow's 37 bytes."""
    priority: int
    """The priority of the rule in the switch. The highest matching priority wins."""
    opposite: "Megaflow | None" = None
    """The megaflow of the opposite direction, set when reply rules are considered, or None."""

    @classmethod
    def under(cls, flow: bytes, bits: int, priority: int = 0) -> "Megaflow":
        """Make the megaflow that matches `flow` under the mask `bits`.

        Megaflows may overlap. By default the wider one gets the higher priority, so the narrower
        one falls idle and expires. A hash in the low bits breaks ties between equal widths.
        """
        megaflow = cls((int.from_bytes(flow) & bits).to_bytes(FLOW_BYTES))
        tie = zlib.crc32(megaflow + bits.to_bytes(FLOW_BYTES)) >> 32 - _TIE_BITS
        megaflow.bits = bits
        megaflow.priority = priority or 8 * FLOW_BYTES + 1 - bits.bit_count() << _TIE_BITS | tie
        return megaflow

    @classmethod
    def around(cls, flow: bytes, lengths: Sequence[int]) -> "Megaflow":
        """Make a megaflow from `flow`, given the prefix length to match in each field."""
        return cls.under(flow, mask_of(lengths))

    @property
    def lengths(self) -> list[int]:
        """The number of bits that the mask keeps of each field."""
        return lengths_of(self.bits)

    @property
    def regular(self) -> bool:
        """Whether this controller could have made this mask and priority.

        A rule that the controller finds in a switch may have any mask and any priority.
        """
        return self == Megaflow.around(self, self.lengths)

    @property
    def mask(self) -> Flow:
        """The mask as a `Flow`, so that its fields can be read by name."""
        kind = _Ipv4Mask if self[SRC][:12] == self[DST][:12] == IPV4_PREFIX else Flow
        return kind(self.bits.to_bytes(FLOW_BYTES))

    def reverse(self) -> "Megaflow":
        """Return the paired megaflow of the opposite direction, or else this one mirrored."""
        return self.opposite or Megaflow.under(
            super().reverse(), int.from_bytes(self.mask.reverse())
        )

    def __eq__(self, other: object) -> bool:
        if type(other) is Megaflow and (self.bits, self.priority) != (other.bits, other.priority):
            return False
        return super().__eq__(other)

    def __ne__(self, other: object) -> bool:
        return not self == other

    __hash__ = Flow.__hash__

    def __repr__(self) -> str:
        return f"<{super().__repr__()} under {self.mask!r}>"

    __str__ = __repr__


class _Ipv4Mask(Flow):
    """The mask of an IPv4 megaflow. Its addresses read as netmasks, such as 255.255.0.0."""

    __slots__ = ()

    @property
    def src(self) -> IPv4Address | IPv6Address:
        return IPv4Address(self[SRC][12:])

    @property
    def dst(self) -> IPv4Address | IPv6Address:
        return IPv4Address(self[DST][12:])


def mask_of(lengths: Sequence[int]) -> int:
    """Return the mask that keeps a prefix of each field, with these lengths."""
    mask = 0
    for length, width in zip(lengths, WIDTHS, strict=True):
        mask = mask << width | (1 << width) - (1 << width - length)
    return mask


def lengths_of(mask: int) -> list[int]:
    """Return the number of bits that a mask keeps of each field."""
    return [part.bit_count() for part in fields(mask.to_bytes(FLOW_BYTES))]
