"""Places traffic on the testbed: chooses each flow's sending host, and its addresses on the wire.

A capture's own addresses are never sent. Each is mapped, one to one, into the address block of a
host, so that the topology's routes apply. `Traffic` keeps the reverse mapping, because policies and
logs show the capture's own addresses.
"""

from collections import defaultdict
from dataclasses import dataclass, field, replace

import numpy as np

from controlplane.errors import InputError
from controlplane.flow import DST, IPV4_MAPPED, SRC, TRANSPORT, Flow, Prefix, is_ipv4
from controlplane.key import KeyShape
from controlplane.megaflow import Megaflow
from flowbed.inputs.network import Network, embedded_ipv4
from flowbed.inputs.traces.trace import Array, Packets, Trace, keys_of, reversed_keys
from flowbed.traffic.frames import MAX_BYTES, MIN_BYTES
from flowbed.traffic.prefixcode import SPACE, MegaflowTranslator, PrefixCode

GENERATED_ADDRESSES = 65 * 256
"""The number of addresses at the start of each host's block that are reserved for generators."""
_FIELD_BITS = 21
"""The width of each of the three numbers in a rewritten IPv6 address. See `Placement`."""

_CHUNK = 16_384

AclPrefixes = frozenset[Prefix] | None
"""The IPv6 prefixes that the ACL's rules name, or None if there is no ACL."""


@dataclass
class Traffic:
    """The packets and flows of a run. A capture's addresses have been rewritten for the hosts."""

    packets: Packets
    flows: list[Flow]
    senders: Array
    """The index of each flow's sending host."""
    pings: dict[int, int] = field(default_factory=dict)
    """Maps the index of each ping flow to the index of the host that replies."""
    ends: list[tuple[int, str]] = field(default_factory=list)
    """For each traffic source, the index just past its last flow, and the source's kind."""
    original_addresses: dict[bytes, bytes] = field(default_factory=dict)
    """Maps each address on the wire to the capture's address that it stands for."""

    modelled: bool = False
    """Whether some packet times are modelled, because the packets come from flow records."""
    original_flows: dict[Flow, Flow] = field(default_factory=dict)
    """Maps each flow on the wire to the capture's flow. This is faster than two address lookups."""
    megaflows: MegaflowTranslator | None = None
    """Translates a wildcard match from the rewritten addresses back to the capture's prefixes.

    The value is None unless the run's only source is a capture sent between one pair of hosts.
    """

    def sources(self) -> Array:
        """Return, for each flow, the index of the scenario's traffic source that produced it."""
        counts = np.diff([0, *(end for end, _ in self.ends)])
        return np.repeat(np.arange(len(counts), dtype=np.uint8), counts)

    def connections(self) -> Array:
        """Return a connection number for each flow.

        A flow and its reverse flow share one number, which is the lower of their two indexes.
        """
        count = len(self.flows)
        numbers: dict[bytes, int] = dict(zip(self.flows, range(count), strict=True))
        lowest = np.arange(count)
        for start in range(0, count, _CHUNK):  # reverse one chunk at a time, to save memory
            back = reversed_keys(keys_of(self.flows[start : start + _CHUNK]))
            others = map(numbers.get, back.view(f"V{back.itemsize}").tolist(), range(start, count))
            part = lowest[start : start + _CHUNK]
            np.minimum(part, np.fromiter(others, int, len(part)), out=part)
        return lowest

    def part(self, packets: slice, start_s: float) -> "Traffic":
        """Return a slice of the packets, timed from `start_s`.

        The result keeps only the flows of those packets, and every ping flow.
        """
        kept = self.packets.take(packets)
        used = np.union1d(kept.flow, np.array(list(self.pings), int))
        flows = [self.flows[flow] for flow in used.tolist()]
        numbers = np.searchsorted(used, kept.flow).astype(np.int32)
        return replace(
            self,
            packets=kept._replace(time_s=kept.time_s - start_s, flow=numbers),
            flows=flows,
            senders=self.senders[used],
            pings={int(np.searchsorted(used, flow)): host for flow, host in self.pings.items()},
            ends=[(int(np.searchsorted(used, end)), name) for end, name in self.ends],
            original_flows={
                flow: self.original_flows[flow] for flow in flows if flow in self.original_flows
            },
        )

    def own_flow(self, flow: Flow) -> Flow:
        """Translate a flow or a wildcard match from its wire addresses back to the capture's."""
        if isinstance(flow, Megaflow):
            return self.megaflows.original(flow) if self.megaflows else flow
        if original := self.original_flows.get(flow):
            return original
        src = flow[SRC]
        dst = flow[DST]
        return Flow(
            self.original_addresses.get(src, src)
            + self.original_addresses.get(dst, dst)
            + flow[TRANSPORT]
        )


class Placement:
    """Maps the addresses of captures, one to one, into the address blocks of hosts.

    Normally the addresses are just numbered in order of appearance. If the ACL or the rule key
    matches on prefixes, the mapping must preserve those prefixes:

    - An IPv4 address keeps its 32 bits, embedded in the host's IPv6 block.
    - If the rule key has prefix lengths, say /48 for the source and /64 for the destination, an
      IPv6 address becomes three serial numbers: for its /48, its /64 and the whole address.
    - Otherwise, under an ACL, an IPv6 address gets a `PrefixCode`.
    """

    def __init__(
        self, network: Network, shape: KeyShape, acl_prefixes: AclPrefixes, generated: bool
    ) -> None:
        self._network = network
        self._shape = shape
        self._masks_addresses = not (shape.whole_addresses or shape.wildcard)
        self._keeps_bits = acl_prefixes is not None or self._masks_addresses
        self._acl_prefixes = (
            acl_prefixes if shape.wildcard or (acl_prefixes and not self._masks_addresses) else None
        )
        self.code: PrefixCode | None = None
        self._spread = False
        self._first = 1 + GENERATED_ADDRESSES * generated
        self._mapped: defaultdict[int, dict[bytes, bytes]] = defaultdict(dict)
        self._blocks = [network.blocks(host) for host in range(len(network.hosts))]
        self._levels = [*sorted({n for n in shape.ipv6 if 0 < n < 128}), 128, 128, 128][:3]
        self._numbers: dict[tuple[int, int], int] = {}
        self._host_of_group: dict[int, int] = {}

    def split_blocks(self) -> dict[Prefix, dict[Prefix, tuple[int, int]]]:
        """Return the routes that replace each host's IPv6 block, if prefixes are preserved.

        Each block gets one route for embedded IPv4 addresses and one for IPv6 addresses. Each route
        maps to the source and destination prefix lengths that a rule must match in the rewritten
        addresses.
        """
        four = self._shape.ipv4
        src, dst = self._shape.ipv6
        if self._masks_addresses:
            wire = {
                0: 0,
                **{n: 65 + _FIELD_BITS * (self._levels.index(n) + 1) for n in self._levels},
            }
            src = wire[src]
            dst = wire[dst]
        elif not (self.code and self._shape.wildcard):
            return {}
        elif self._spread:  # With --spread, a source address may be in any host's block.
            four = four._replace(src=0)
        else:
            src = SPACE.length
        return {
            six: {
                Prefix(embedded_ipv4(six, 0), 96): four,
                Prefix(six.address | SPACE.address, SPACE.length): (src, dst),
            }
            for host, (_, six) in enumerate(self._blocks)
            if host in self._mapped
        }

    def _host_for(self, address: int) -> int:
        """Choose a host for an address under --spread.

        Hosts are assigned round-robin, but addresses that one rule could match share a host.
        """
        shortest = 96 if is_ipv4(address) else 0
        length = min((n for n in self._shape.lengths(address) if n > shortest), default=128)
        group = address >> 128 - length << 128 - length
        return self._host_of_group.setdefault(group, len(self._host_of_group) % len(self._blocks))

    def _number(self, address: int, length: int, trace: Trace) -> int:
        """Return the serial number of the address's first `length` bits. Assign one if needed."""
        number = self._numbers.setdefault((length, address >> 128 - length), len(self._numbers) + 1)
        if number >> _FIELD_BITS:
            raise InputError(
                f"{trace.name}: more than {1 << _FIELD_BITS:,} IPv6 addresses and prefixes"
            )
        return number

    def _wire_address(self, packed: bytes, host: int, trace: Trace) -> bytes:
        """Return the address in this host's blocks that stands for a capture's address."""
        four, six = self._blocks[host]
        mapped = self._mapped[host]
        address = int.from_bytes(packed)
        rank = self._first + len(mapped)
        if not is_ipv4(address) and self._masks_addresses:
            high, middle, low = (self._number(address, n, trace) for n in self._levels)
            address = (
                six.address | SPACE.address | (high << _FIELD_BITS | middle) << _FIELD_BITS | low
            )
        elif not is_ipv4(address) and self.code:
            address = six.address | self.code.of_address[address]
        elif not is_ipv4(address):
            address = six.address + rank
        elif self._keeps_bits:
            address = embedded_ipv4(six, address)
        elif (address := four.address + rank) > four.last:
            raise InputError(
                f"{trace.name}: more addresses than the {rank - 1:,} that fit a host's block"
            )
        return mapped.setdefault(packed, address.to_bytes(16))

    def place(self, trace: Trace, ends: tuple[int, int] | None) -> Traffic:
        """Place a capture between the two hosts in `ends`, or over all hosts if `ends` is None."""
        addresses = dict.fromkeys([half for f in trace.flows for half in (f[SRC], f[DST])])
        self._spread = ends is None
        if self._acl_prefixes is not None:
            self.code = _prefix_code(
                self._acl_prefixes, [int.from_bytes(address) for address in addresses]
            )
        host_of = {a: ends[1] if ends else self._host_for(int.from_bytes(a)) for a in addresses}
        wire = {packed: self._wire_address(packed, host, trace) for packed, host in host_of.items()}
        flows = [Flow(wire[flow[SRC]] + wire[flow[DST]] + flow[TRANSPORT]) for flow in trace.flows]
        senders = np.full(len(flows), ends[0]) if ends else [host_of[f[SRC]] for f in trace.flows]
        own = {placed: packed for packed, placed in wire.items()}
        own |= self._original_prefixes(own, host_of)
        original_flows = {} if self._masks_addresses else dict(zip(flows, trace.flows, strict=True))
        return Traffic(
            trace.packets,
            flows,
            np.array(senders, int),
            original_addresses=own,
            modelled=trace.modelled,
            original_flows=original_flows,
            megaflows=MegaflowTranslator(*self._blocks[ends[1]], self.code) if ends else None,
        )

    def _original_prefixes(
        self, own: dict[bytes, bytes], host_of: dict[bytes, int]
    ) -> dict[bytes, bytes]:
        """Map wire addresses back to the capture's, both truncated to the key's prefix lengths."""
        prefixes = {}
        splits = self.split_blocks()
        for placed, packed in own.items() if self._masks_addresses else ():
            address = int.from_bytes(packed)
            routes = list(splits[self._blocks[host_of[packed]][1]].items())
            route, on_wire = routes[not is_ipv4(address)]
            for wire, length in zip(on_wire, self._shape.lengths(address), strict=True):
                for kept in (wire, max(wire, route.length)):
                    prefixes[_truncated(placed, kept)] = _truncated(packed, length)
        return prefixes


def _prefix_code(acl_prefixes: frozenset[Prefix], addresses: list[int]) -> PrefixCode:
    """Build the `PrefixCode` for a capture's IPv6 addresses and the ACL's prefixes.

    Raise InputError if the capture has IPv4 traffic and an IPv6 prefix covers all of IPv4.
    """
    ipv6_addresses = [address for address in addresses if not is_ipv4(address)]
    if len(ipv6_addresses) < len(addresses):
        for prefix in (p for p in acl_prefixes if p.address <= IPV4_MAPPED <= p.last):
            raise InputError(
                f"the ACL's ::/{prefix.length} holds all of IPv4 too, so it cannot be applied to a "
                "capture with IPv4 traffic; leave the address out of that rule, or name a longer "
                "prefix"
            )
    return PrefixCode(acl_prefixes, ipv6_addresses)


def _truncated(address: bytes, length: int) -> bytes:
    return (int.from_bytes(address) >> 128 - length << 128 - length).to_bytes(16)


def combine(parts: list[tuple[str, Traffic]], duration_s: float | None) -> Traffic:
    """Merge the traffic of all sources, each given with its kind, and cut it at `duration_s`."""
    flows: list[Flow] = []
    pings: dict[int, int] = {}
    packets = []
    ends = []
    for name, part in parts:
        kept = part.packets
        if duration_s is not None:
            kept = kept.take(slice(int(np.searchsorted(kept.time_s, duration_s))))
        length = kept.length.clip(MIN_BYTES, MAX_BYTES).astype(np.uint16)
        packets.append(
            kept._replace(flow=kept.flow + len(flows) if flows else kept.flow, length=length)
        )
        pings |= {len(flows) + flow: host for flow, host in part.pings.items()}
        flows += part.flows
        ends.append((len(flows), name))
    senders = np.concatenate([np.zeros(0, int), *(part.senders for _, part in parts)])
    own = {wire: packed for _, part in parts for wire, packed in part.original_addresses.items()}
    original_flows = {wire: flow for _, part in parts for wire, flow in part.original_flows.items()}
    modelled = any(part.modelled for _, part in parts)
    megaflows = parts[0][1].megaflows if len(parts) == 1 else None
    merged = Packets.merge(packets)
    return Traffic(merged, flows, senders, pings, ends, own, modelled, original_flows, megaflows)


def distinct_times(time_s: Array) -> Array:
    """Make sorted times strictly increasing, by raising ties by the smallest float step.

    Ordering the packets by time then keeps their original order.
    """
    steps = np.arange(len(time_s))
    bits = time_s.view(np.int64) - steps
    np.maximum.accumulate(bits, out=bits)
    bits += steps
    return np.asarray(bits.view(np.float64))
