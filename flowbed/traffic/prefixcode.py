"""Maps a capture's IPv6 prefixes into a host's address block, and wildcard matches back out.

Replay moves all of a capture's addresses into one host's /64, but the ACL must still match the same
packets. So the addresses and the ACL's prefixes are arranged in a binary trie, and each is replaced
by a shorter code, which is its path from the root.

A run of bits in which the trie does not branch is compressed to a single 0 bit. A 1 in that
position stands for all the addresses that differ somewhere in the run. As a result, a wildcard rule
can cover exactly the same traffic with the codes as it could with the original addresses.
"""

from collections.abc import Collection, Iterable

from controlplane.errors import InputError
from controlplane.flow import IPV4_MAPPED, Flow, Prefix, fields
from controlplane.megaflow import Megaflow
from flowbed.inputs.network import embedded_ipv4

SPACE = Prefix(1 << 63, 65)
"""The part of a host's /64 that holds the codes."""
_ALL = Prefix(0, 0)


def _halves(prefix: Prefix) -> tuple[Prefix, Prefix]:
    length = prefix.length + 1
    return Prefix(prefix.address, length), Prefix(prefix.address | 1 << 128 - length, length)


class PrefixCode:
    """The code of each ACL prefix and of each address, relative to the start of a host's block."""

    def __init__(self, prefixes: Collection[Prefix], addresses: Iterable[int]) -> None:
        self.of_prefix: dict[Prefix, Prefix] = {}
        self.of_address: dict[int, int] = {}
        self._assign(_ALL, SPACE, sorted(prefixes), sorted(addresses))

    def _assign(
        self, original: Prefix, code: Prefix, inner: list[Prefix], addresses: list[int]
    ) -> None:
        """Give the prefix `original` its `code`, and recurse into its prefixes and addresses."""
        self.of_prefix[original] = code
        inner = [prefix for prefix in inner if prefix != original]
        if code.last - code.address < max(len(addresses) - 1, bool(inner)):
            raise InputError(
                "the capture's IPv6 addresses and the ACL's prefixes branch in too many places "
                "to fit a host's address block"
            )
        if not inner:
            self.of_address |= {address: code.address + i for i, address in enumerate(addresses)}
            return
        low = min([inner[0].address, *addresses[:1]])
        free = (low ^ max([prefix.last for prefix in inner] + addresses[-1:])).bit_length()
        if 128 - free > original.length:
            self._assign(
                Prefix(low >> free << free, 128 - free), _halves(code)[0], inner, addresses
            )
            return
        for half, half_code in zip(_halves(original), _halves(code), strict=True):
            self._assign(
                half,
                half_code,
                [prefix for prefix in inner if half.address <= prefix.address <= half.last],
                [address for address in addresses if half.address <= address <= half.last],
            )


_ALL_IPV4 = Prefix(IPV4_MAPPED, 96)
_ALL_IPV6 = Prefix(0, 0)


class MegaflowTranslator:
    """Translates a wildcard match from the addresses on the wire to the capture's own.

    This works only if the capture is the sole traffic, and all its addresses are in one host's
    blocks.
    """

    def __init__(self, ipv4_block: Prefix, ipv6_block: Prefix, code: PrefixCode | None) -> None:
        self._embedded = embedded_ipv4(ipv6_block, 0)
        self._original = {ipv4_block: _ALL_IPV4, ipv6_block: _ALL_IPV6}
        for original, (address, length) in code.of_prefix.items() if code else ():
            self._original[Prefix(ipv6_block.address | address, length)] = original

    def _original_prefix(self, wire: Prefix) -> Prefix:
        if wire.address >> 32 == self._embedded >> 32:
            return Prefix(IPV4_MAPPED | wire.address & 0xFFFF_FFFF, wire.length)
        return self._original.get(wire, wire)

    def original(self, megaflow: Megaflow) -> Megaflow:
        """Return the same wildcard match, expressed in the capture's own prefixes."""
        src, dst, *transport = fields(megaflow)
        src_length, dst_length, *lengths = megaflow.lengths
        source = self._original_prefix(Prefix(src, src_length))
        target = self._original_prefix(Prefix(dst, dst_length))
        flow = Flow.of(source.address, target.address, *transport)
        return Megaflow.around(flow, [source.length, target.length, *lengths])
