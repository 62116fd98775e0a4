"""Flows and addresses, in the form that the switch holds them."""

from ipaddress import IPv4Address, IPv6Address, ip_address, ip_network
from typing import Final, NamedTuple

IPV4_MAPPED = 0xFFFF << 32
IPV4_PREFIX = bytes(10) + b"\xff\xff"
ICMP = 1
TCP = 6
UDP = 17
FIN_OR_RST = 0x05
FLOW_BYTES = 37
WIDTHS: Final = (128, 128, 8, 16, 16)
"""Of source, destination, protocol, source port and destination port, in bits."""
SRC: Final = slice(0, 16)
DST: Final = slice(16, 32)
"""With `SRC`: where a flow has its packed addresses, as in `flow[DST]`."""
ADDRESSES: Final = slice(0, 32)
PROTOCOL: Final = slice(32, 33)
SRC_PORT: Final = slice(33, 35)
DST_PORT: Final = slice(35, 37)
TRANSPORT: Final = slice(32, 37)


class Prefix(NamedTuple):
    """A block of 128-bit addresses. IPv4 lies in ::ffff:0:0/96."""

    address: int
    length: int

    @classmethod
    def parse(cls, text: str) -> "Prefix":
        network = ip_network(text, strict=False)
        if network.version == 4:
            return cls(IPV4_MAPPED | int(network.network_address), 96 + network.prefixlen)
        return cls(int(network.network_address), network.prefixlen)

    @property
    def last(self) -> int:
        return self.address | (1 << 128 - self.length) - 1


def address_of(text: str) -> int:
    address = ip_address(text)
    return int(address) | (IPV4_MAPPED if address.version == 4 else 0)


def is_ipv4(address: int) -> bool:
    return address >> 32 == 0xFFFF


def ip_of(packed: bytes) -> IPv4Address | IPv6Address:
    address = IPv6Address(packed)
    return address.ipv4_mapped or address


class Flow(bytes):
    """A one-way five-tuple. It is the switch's own 37-byte key, so it hashes and compares fast."""

    __slots__ = ()

    @classmethod
    def of(
        cls, src: str | int, dst: str | int, protocol: int = 0, src_port: int = 0, dst_port: int = 0
    ) -> "Flow":
        """Make a flow from addresses given as text or as 128-bit numbers."""
        source, target = (address_of(a) if isinstance(a, str) else a for a in (src, dst))
        packed = source << 168 | target << 40 | protocol << 32 | src_port << 16 | dst_port
        return cls(packed.to_bytes(FLOW_BYTES))

    @property
    def src(self) -> IPv4Address | IPv6Address:
        return ip_of(self[SRC])

    @property
    def dst(self) -> IPv4Address | IPv6Address:
        return ip_of(self[DST])

    @property
    def protocol(self) -> int:
        return self[32]

    @property
    def src_port(self) -> int:
        return self[33] << 8 | self[34]

    @property
    def dst_port(self) -> int:
        return self[35] << 8 | self[36]

    def reverse(self) -> "Flow":
        """The other direction of the same connection."""
        return Flow(self[DST] + self[SRC] + self[PROTOCOL] + self[DST_PORT] + self[SRC_PORT])

    def __repr__(self) -> str:
        ends = f"{str(self.src)!r}, {str(self.dst)!r}"
        return f"Flow.of({ends}, {self.protocol}, {self.src_port}, {self.dst_port})"

    __str__ = __repr__


def fields(flow: bytes) -> tuple[int, int, int, int, int]:
    """Source, destination, protocol and ports, as numbers."""
    src = int.from_bytes(flow[SRC])
    dst = int.from_bytes(flow[DST])
    return src, dst, flow[32], flow[33] << 8 | flow[34], flow[35] << 8 | flow[36]
