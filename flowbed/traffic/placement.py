"""Traffic on the testbed: which host sends each flow, under the testbed's own addresses."""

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
"""At the start of a block: those that generators may use."""
_BITS = 21

_CHUNK = 16_384

AclPrefixes = frozenset[Prefix] | None
"""The IPv6 prefixes that an ACL names. None if there is no ACL."""


@dataclass
class Traffic:
    packets: Packets
    flows: list[Flow]
    senders: Array
    """For each flow, the index of its host."""
    pings: dict[int, int] = field(default_factory=dict)
    """For each flow that is answered, the host that answers."""
    ends: list[tuple[int, str]] = field(default_factory=list)
    """For each source, the number of flows up to its last, and its name."""
    own: dict[bytes, bytes] = field(default_factory=dict)
    """A capture's own address, for each that stands for one on the wire."""

    modelled: bool = False
    """Whether some of it comes from flow records."""
    originals: dict[Flow, Flow] = field(default_factory=dict)
    """The same as `own` gives, for whole flows, which is quicker."""
    megaflows: MegaflowTranslator | None = None
    """Without it, no prefix of a capture's stands for that of a wildcard rule."""

    def sources(self) -> Array:
        """For each flow, the number of its source."""
        counts = np.diff([0, *(end for end, _ in self.ends)])
        return np.repeat(np.arange(len(counts), dtype=np.uint8), counts)

    def connections(self) -> Array:
        """For each flow, the number of its connection: the lower of its own and its reverse's."""
        count = len(self.flows)
        numbers: dict[bytes, int] = dict(zip(self.flows, range(count), strict=True))
        lowest = np.arange(count)
        for start in range(0, count, _CHUNK):  # so that not all reverses are held at once
            back = reversed_keys(keys_of(self.flows[start : start + _CHUNK]))
            others = map(numbers.get, back.view(f"V{back.itemsize}").tolist(), range(start, count))
            part = lowest[start : start + _CHUNK]
            np.minimum(part, np.fromiter(others, int, len(part)), out=part)
        return lowest

    def part(self, packets: slice, start_s: float) -> "Traffic":
        """These packets, timed from `start_s`, with only their own flows and every ping's flow."""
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
            originals={flow: self.originals[flow] for flow in flows if flow in self.originals},
        )

    def own_flow(self, flow: Flow) -> Flow:
        if isinstance(flow, Megaflow):
            return self.megaflows.own(flow) if self.megaflows else flow
        if original := self.originals.get(flow):
            return original
        src = flow[SRC]
        dst = flow[DST]
        return Flow(self.own.get(src, src) + self.own.get(dst, dst) + flow[TRANSPORT])


class Placement:
    """Maps the addresses of captures, one to one, into the blocks of the hosts that have them.

    Where an ACL or the key looks at prefixes, an IPv4 address keeps its bits, inside an IPv6 block.
    For such a key, an IPv6 address is numbered by its shorter prefix, its longer one, and itself.
    For an ACL it gets a `PrefixCode`.
    """

    def __init__(
        self, network: Network, shape: KeyShape, named: AclPrefixes, generated: bool
    ) -> None:
        self._network = network
        self._shape = shape
        self._cut = not (shape.whole_addresses or shape.wildcard)
        self._keeps_bits = named is not None or self._cut
        self._named = named if shape.wildcard or (named and not self._cut) else None
        self.code: PrefixCode | None = None
        self._spread = False
        self._first = 1 + GENERATED_ADDRESSES * generated
        self._mapped: defaultdict[int, dict[bytes, bytes]] = defaultdict(dict)
        self._blocks = [network.blocks(host) for host in range(len(network.hosts))]
        self._levels = [*sorted({n for n in shape.ipv6 if 0 < n < 128}), 128, 128, 128][:3]
        self._numbers: dict[tuple[int, int], int] = {}
        self._homes: dict[int, int] = {}

    def split_blocks(self) -> dict[Prefix, dict[Prefix, tuple[int, int]]]:
        """The routes that take the place of an IPv6 block, with the key's lengths in each."""
        four = self._shape.ipv4
        (src, dst) = self._shape.ipv6
        if self._cut:
            wire = {0: 0, **{n: 65 + _BITS * (self._levels.index(n) + 1) for n in self._levels}}
            src = wire[src]
            dst = wire[dst]
        elif not (self.code and self._shape.wildcard):
            return {}
        elif self._spread:  # the sources are in every host's block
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

    def _home(self, address: int) -> int:
        """The hosts take turns. Addresses that a rule may cover together stay together."""
        floor = 96 if is_ipv4(address) else 0
        length = min((n for n in self._shape.lengths(address) if n > floor), default=128)
        group = address >> 128 - length << 128 - length
        return self._homes.setdefault(group, len(self._homes) % len(self._blocks))

    def _number(self, address: int, length: int, trace: Trace) -> int:
        number = self._numbers.setdefault((length, address >> 128 - length), len(self._numbers) + 1)
        if number >> _BITS:
            raise InputError(f"{trace.name}: over {1 << _BITS:,} IPv6 addresses and prefixes")
        return number

    def _wire(self, packed: bytes, host: int, trace: Trace) -> bytes:
        (four, six) = self._blocks[host]
        mapped = self._mapped[host]
        address = int.from_bytes(packed)
        rank = self._first + len(mapped)
        if not is_ipv4(address) and self._cut:
            high, middle, low = (self._number(address, n, trace) for n in self._levels)
            address = six.address | SPACE.address | (high << _BITS | middle) << _BITS | low
        elif not is_ipv4(address) and self.code:
            address = six.address | self.code.of_address[address]
        elif not is_ipv4(address):
            address = six.address + rank
        elif self._keeps_bits:
            address = embedded_ipv4(six, address)
        elif (address := four.address + rank) > four.last:
            raise InputError(f"{trace.name}: more addresses than the {rank - 1:,} of a host")
        return mapped.setdefault(packed, address.to_bytes(16))

    def place(self, trace: Trace, ends: tuple[int, int] | None) -> Traffic:
        """From one host to another, or for None between all."""
        addresses = dict.fromkeys([half for f in trace.flows for half in (f[SRC], f[DST])])
        self._spread = ends is None
        if self._named is not None:
            self.code = _code(self._named, [int.from_bytes(address) for address in addresses])
        homes = {a: ends[1] if ends else self._home(int.from_bytes(a)) for a in addresses}
        wire = {packed: self._wire(packed, host, trace) for packed, host in homes.items()}
        flows = [Flow(wire[flow[SRC]] + wire[flow[DST]] + flow[TRANSPORT]) for flow in trace.flows]
        senders = np.full(len(flows), ends[0]) if ends else [homes[f[SRC]] for f in trace.flows]
        own = {placed: packed for packed, placed in wire.items()}
        own |= self._own_prefixes(own, homes)
        originals = {} if self._cut else dict(zip(flows, trace.flows, strict=True))
        return Traffic(
            trace.packets,
            flows,
            np.array(senders, int),
            own=own,
            modelled=trace.modelled,
            originals=originals,
            megaflows=MegaflowTranslator(*self._blocks[ends[1]], self.code) if ends else None,
        )

    def _own_prefixes(self, own: dict[bytes, bytes], homes: dict[bytes, int]) -> dict[bytes, bytes]:
        """The same, for addresses as the key cuts them."""
        prefixes = {}
        splits = self.split_blocks()
        for placed, packed in own.items() if self._cut else ():
            address = int.from_bytes(packed)
            routes = list(splits[self._blocks[homes[packed]][1]].items())
            route, on_wire = routes[not is_ipv4(address)]
            for wire, length in zip(on_wire, self._shape.lengths(address), strict=True):
                for kept in (wire, max(wire, route.length)):
                    prefixes[_cut(placed, kept)] = _cut(packed, length)
        return prefixes


def _code(named: frozenset[Prefix], addresses: list[int]) -> PrefixCode:
    sixes = [address for address in addresses if not is_ipv4(address)]
    if len(sixes) < len(addresses):
        for prefix in (p for p in named if p.address <= IPV4_MAPPED <= p.last):
            raise InputError(
                f"the ACL's ::/{prefix.length} holds all of IPv4 too, and cannot follow a capture "
                "that has some; leave the address out of that rule, or name a longer prefix"
            )
    return PrefixCode(named, sixes)


def _cut(address: bytes, length: int) -> bytes:
    return (int.from_bytes(address) >> 128 - length << 128 - length).to_bytes(16)


def combine(parts: list[tuple[str, Traffic]], duration_s: float | None) -> Traffic:
    """All the sources as one, cut at the end of the run."""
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
    own = {wire: packed for _, part in parts for wire, packed in part.own.items()}
    originals = {wire: flow for _, part in parts for wire, flow in part.originals.items()}
    modelled = any(part.modelled for _, part in parts)
    megaflows = parts[0][1].megaflows if len(parts) == 1 else None
    merged = Packets.merge(packets)
    return Traffic(merged, flows, senders, pings, ends, own, modelled, originals, megaflows)


def distinct_times(time_s: Array) -> Array:
    """Equal times raised by the least step, so that the order of hits is that of the packets."""
    steps = np.arange(len(time_s))
    bits = time_s.view(np.int64) - steps
    np.maximum.accumulate(bits, out=bits)
    bits += steps
    return np.asarray(bits.view(np.float64))
