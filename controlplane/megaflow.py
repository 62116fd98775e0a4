"""The flows that one wildcard rule matches."""

import zlib
from collections.abc import Sequence
from ipaddress import IPv4Address, IPv6Address
from typing import Final

from controlplane.flow import DST, FLOW_BYTES, IPV4_PREFIX, SRC, WIDTHS, Flow, fields

_TIE_BITS: Final = 21


class Megaflow(Flow):
    """As a `Flow` it is the lowest of them, so whatever is kept by flow can be kept by region.

    Two regions may begin at the same flow. They are not equal, though each equals that flow.
    """

    bits: int
    """The mask, as a number."""
    priority: int
    opposite: "Megaflow | None" = None
    """That of the reply to its latest miss, or of the request that it was last to answer."""

    @classmethod
    def under(cls, flow: bytes, bits: int, priority: int = 0) -> "Megaflow":
        """Regions overlap. The wider wins, so that the narrower falls idle, and none ever tie."""
        megaflow = cls((int.from_bytes(flow) & bits).to_bytes(FLOW_BYTES))
        tie = zlib.crc32(megaflow + bits.to_bytes(FLOW_BYTES)) >> 32 - _TIE_BITS
        megaflow.bits = bits
        megaflow.priority = priority or 8 * FLOW_BYTES + 1 - bits.bit_count() << _TIE_BITS | tie
        return megaflow

    @classmethod
    def around(cls, flow: bytes, lengths: Sequence[int]) -> "Megaflow":
        """With a prefix of each field."""
        return cls.under(flow, mask_of(lengths))

    @property
    def lengths(self) -> list[int]:
        return lengths_of(self.bits)

    @property
    def regular(self) -> bool:
        """Whether this controller could have made it. A switch may hold any mask and priority."""
        return self == Megaflow.around(self, self.lengths)

    @property
    def mask(self) -> Flow:
        kind = _Ipv4Mask if self[SRC][:12] == self[DST][:12] == IPV4_PREFIX else Flow
        return kind(self.bits.to_bytes(FLOW_BYTES))

    def reverse(self) -> "Megaflow":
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
    """It gives its addresses as netmasks, such as 255.255.0.0."""

    __slots__ = ()

    @property
    def src(self) -> IPv4Address | IPv6Address:
        return IPv4Address(self[SRC][12:])

    @property
    def dst(self) -> IPv4Address | IPv6Address:
        return IPv4Address(self[DST][12:])


def mask_of(lengths: Sequence[int]) -> int:
    mask = 0
    for length, width in zip(lengths, WIDTHS, strict=True):
        mask = mask << width | (1 << width) - (1 << width - length)
    return mask


def lengths_of(mask: int) -> list[int]:
    return [part.bit_count() for part in fields(mask.to_bytes(FLOW_BYTES))]
