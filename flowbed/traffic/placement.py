"""Traffic on the testbed: which host sends each flow, under the testbed's own addresses."""

from collections import defaultdict
from dataclasses import dataclass, field

import numpy as np

from controlplane.errors import InputError
from controlplane.flow import Flow, is_ipv4
from flowbed.inputs.network import Network, embedded_ipv4
from flowbed.inputs.traces.trace import Array, Packets, Trace
from flowbed.traffic.frames import MAX_BYTES, MIN_BYTES

GENERATED_ADDRESSES = 65 * 256
"""At the start of a block: those that generators may use."""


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

    def own_flow(self, flow: Flow) -> Flow:
        src, dst = flow[:16], flow[16:32]
        return Flow(self.own.get(src, src) + self.own.get(dst, dst) + flow[32:])


class Placement:
    """Maps the addresses of captures, one to one, into the blocks of their receivers."""

    def __init__(self, network: Network, keep_prefixes: bool, generated: bool) -> None:
        """With `keep_prefixes`, for an ACL, IPv4 addresses keep their bits inside an IPv6 block."""
        self._network, self._keep_prefixes = network, keep_prefixes
        self._first = 1 + GENERATED_ADDRESSES * generated
        self._mapped: defaultdict[int, dict[bytes, bytes]] = defaultdict(dict)

    def place(self, trace: Trace, src: int, dst: int) -> Traffic:
        (four, six), mapped = self._network.blocks(dst), self._mapped[dst]
        for packed in dict.fromkeys(half for f in trace.flows for half in (f[:16], f[16:32])):
            address, rank = int.from_bytes(packed), self._first + len(mapped)
            if not is_ipv4(address):
                address = six.address + rank
            elif self._keep_prefixes:
                address = embedded_ipv4(six, address)
            elif (address := four.address + rank) > four.last:
                raise InputError(f"{trace.name}: more addresses than the {rank - 1:,} of a host")
            mapped.setdefault(packed, address.to_bytes(16))
        flows = [Flow(mapped[flow[:16]] + mapped[flow[16:32]] + flow[32:]) for flow in trace.flows]
        own = {wire: packed for packed, wire in mapped.items()}
        return Traffic(
            trace.packets, flows, np.full(len(flows), src), own=own, modelled=trace.modelled
        )


def combine(parts: list[tuple[str, Traffic]], duration_s: float | None) -> Traffic:
    """All the sources as one, cut at the end of the run."""
    flows: list[Flow] = []
    pings: dict[int, int] = {}
    packets, ends = [], []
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
    modelled = any(part.modelled for _, part in parts)
    return Traffic(Packets.merge(packets), flows, senders, pings, ends, own, modelled)
