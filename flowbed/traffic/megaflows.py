"""Gives a wildcard rule a capture's own prefixes back, in place of those on the wire."""

from controlplane.flow import IPV4_MAPPED, Flow, Prefix, fields
from controlplane.megaflow import Megaflow
from flowbed.inputs.network import embedded_ipv4
from flowbed.traffic.prefixcode import PrefixCode

_IPV4 = Prefix(IPV4_MAPPED, 96)
_IPV6 = Prefix(0, 0)


class OwnMegaflows:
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
