"""Shortens a capture's IPv6 addresses so that they fit a host's block, and an ACL still applies.

The addresses and the ACL's prefixes form a tree, and each gets its way down it as its code. A run
of bits where the tree does not branch takes one bit, whose other value stands for all that lies
beside the run. So a wildcard rule can be as wide around a code as around its address, and no wider.
"""

from collections.abc import Collection, Iterable

from controlplane.errors import InputError
from controlplane.flow import IPV4_MAPPED, Flow, Prefix, fields
from controlplane.megaflow import Megaflow
from flowbed.inputs.network import embedded_ipv4

SPACE = Prefix(1 << 63, 65)
"""The part of a host's /64 that the codes are in."""
_ALL = Prefix(0, 0)


def _halves(prefix: Prefix) -> tuple[Prefix, Prefix]:
    length = prefix.length + 1
    return Prefix(prefix.address, length), Prefix(prefix.address | 1 << 128 - length, length)


class PrefixCode:
    def __init__(self, prefixes: Collection[Prefix], addresses: Iterable[int]) -> None:
        self.of_prefix: dict[Prefix, Prefix] = {}
        self.of_address: dict[int, int] = {}
        self._assign(_ALL, SPACE, sorted(prefixes), sorted(addresses))

    def _assign(self, own: Prefix, code: Prefix, inner: list[Prefix], addresses: list[int]) -> None:
        self.of_prefix[own] = code
        inner = [prefix for prefix in inner if prefix != own]
        if code.last - code.address < max(len(addresses) - 1, bool(inner)):
            raise InputError("its IPv6 addresses and the ACL's prefixes branch in too many places")
        if not inner:
            self.of_address |= {address: code.address + i for i, address in enumerate(addresses)}
            return
        low = min([inner[0].address, *addresses[:1]])
        free = (low ^ max([prefix.last for prefix in inner] + addresses[-1:])).bit_length()
        if 128 - free > own.length:
            self._assign(
                Prefix(low >> free << free, 128 - free), _halves(code)[0], inner, addresses
            )
            return
        for half, half_code in zip(_halves(own), _halves(code), strict=True):
            self._assign(
                half,
                half_code,
                [prefix for prefix in inner if half.address <= prefix.address <= half.last],
                [address for address in addresses if half.address <= address <= half.last],
            )


_IPV4 = Prefix(IPV4_MAPPED, 96)
_IPV6 = Prefix(0, 0)


class MegaflowTranslator:
    """For a capture that is the only traffic, and has all its addresses in one host's blocks."""

    def __init__(self, four: Prefix, six: Prefix, code: PrefixCode | None) -> None:
        self._embedded = embedded_ipv4(six, 0)
        self._own = {four: _IPV4, six: _IPV6}
        for own, (address, length) in code.of_prefix.items() if code else ():
            self._own[Prefix(six.address | address, length)] = own

    def _prefix(self, wire: Prefix) -> Prefix:
        if wire.address >> 32 == self._embedded >> 32:
            return Prefix(IPV4_MAPPED | wire.address & 0xFFFF_FFFF, wire.length)
        return self._own.get(wire, wire)

    def own(self, megaflow: Megaflow) -> Megaflow:
        src, dst, *rest = fields(megaflow)
        src_length, dst_length, *lengths = megaflow.lengths
        source = self._prefix(Prefix(src, src_length))
        target = self._prefix(Prefix(dst, dst_length))
        flow = Flow.of(source.address, target.address, *rest)
        return Megaflow.around(flow, [source.length, target.length, *lengths])
