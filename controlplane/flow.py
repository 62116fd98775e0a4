"""Five-tuples and IP addresses, in the form in which the switch matches them.

Every address is 128 bits wide. An IPv4 address is stored as an IPv4-mapped IPv6 address, in
::ffff:0:0/96, so one table serves both versions of IP.
"""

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
"""The widths in bits of the source, destination, protocol, source port and destination port."""
SRC: Final = slice(0, 16)
DST: Final = slice(16, 32)
"""These slices select a field's packed bytes from a flow, as in `flow[DST]`."""
ADDRESSES: Final = slice(0, 32)
PROTOCOL: Final = slice(32, 33)
SRC_PORT: Final = slice(33, 35)
DST_PORT: Final = slice(35, 37)
TRANSPORT: Final = slice(32, 37)


class Prefix(NamedTuple):
    """A prefix of a 128-bit address. An IPv4 /24 therefore has the length 120."""

    address: int
    length: int

    @classmethod
    def parse(cls, text: str) -> "Prefix":
        """Parse CIDR notation, ignoring any host bits. Raises ValueError for other text."""
        network = ip_network(text, strict=False)
        if network.version == 4:
            return cls(IPV4_MAPPED | int(network.network_address), 96 + network.prefixlen)
        return cls(int(network.network_address), network.prefixlen)

    @property
    def last(self) -> int:
        """The highest address in the prefix."""
        return self.address | (1 << 128 - self.length) - 1


def address_of(text: str) -> int:
    """Return the 128-bit form of an IPv4 or IPv6 address."""
    address = ip_address(text)
    return int(address) | (IPV4_MAPPED if address.version == 4 else 0)


def is_ipv4(address: int) -> bool:
    return address >> 32 == 0xFFFF


def ip_of(packed: bytes) -> IPv4Address | IPv6Address:
    """Return the IPv4 or IPv6 address that 16 packed bytes stand for."""
    address = IPv6Address(packed)
    return address.ipv4_mapped or address


class Flow(bytes):
    """One direction of a connection, identified by its five-tuple.

        >>> flow = Flow.of("192.0.2.1", "192.0.2.2", 6, 50000, 443)
        >>> flow.dst, flow.dst_port
        (IPv4Address('192.0.2.2'), 443)
        >>> flow.reverse()
        Flow.of('192.0.2.2', '192.0.2.1', 6, 443, 50000)

    A flow is immutable and makes a fast dict key, because it is the 37 bytes that the switch
    matches. When a capture is replayed, policies see the capture's own addresses.
    """

    __slots__ = ()

    @classmethod
    def of(
        cls, src: str | int, dst: str | int, protocol: int = 0, src_port: int = 0, dst_port: int = 0
    ) -> "Flow":
        """Make a flow. Each address is IPv4 or IPv6 text, or a 128-bit number."""
        source, target = (address_of(a) if isinstance(a, str) else a for a in (src, dst))
        packed = source << 168 | target << 40 | protocol << 32 | src_port << 16 | dst_port
        return cls(packed.to_bytes(FLOW_BYTES))

    @property
    def src(self) -> IPv4Address | IPv6Address:
        """The source address."""
        return ip_of(self[SRC])

    @property
    def dst(self) -> IPv4Address | IPv6Address:
        """The destination address."""
        return ip_of(self[DST])

    @property
    def protocol(self) -> int:
        """The IP protocol number, such as 6 for TCP or 17 for UDP."""
        return self[32]

    @property
    def src_port(self) -> int:
        """The source port, or 0 if the protocol has no ports."""
        return self[33] << 8 | self[34]

    @property
    def dst_port(self) -> int:
        """The destination port, or 0 if the protocol has no ports."""
        return self[35] << 8 | self[36]

    def reverse(self) -> "Flow":
        """Return the opposite direction's flow, with the addresses and the ports swapped."""
        return Flow(self[DST] + self[SRC] + self[PROTOCOL] + self[DST_PORT] + self[SRC_PORT])

    def __repr__(self) -> str:
        addresses = f"{str(self.src)!r}, {str(self.dst)!r}"
        return f"Flow.of({addresses}, {self.protocol}, {self.src_port}, {self.dst_port})"

    __str__ = __repr__


def fields(flow: bytes) -> tuple[int, int, int, int, int]:
    """Return a flow's five fields as integers, in the order of `WIDTHS`."""
    src = int.from_bytes(flow[SRC])
    dst = int.from_bytes(flow[DST])
    return src, dst, flow[32], flow[33] << 8 | flow[34], flow[35] << 8 | flow[36]
