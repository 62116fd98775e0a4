"""Traffic on the testbed: which host sends each flow, under the testbed's own addresses."""

from dataclasses import dataclass, field

import numpy as np

from controlplane.errors import InputError
from controlplane.flow import Flow, is_ipv4
from flowbed.inputs.network import Network, embedded_ipv4
from flowbed.inputs.traces.trace import Array, Packets, Trace
from flowbed.traffic.frames import MAX_BYTES, MIN_BYTES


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


def place_trace(trace: Trace, network: Network, src: int, dst: int, keep_prefixes: bool) -> Traffic:
    """Map every address, one to one, into the receiver's blocks.

    With `keep_prefixes`, for an ACL, IPv4 addresses keep their bits inside an IPv6 block.
    """
    four, six = network.blocks(dst)
    addresses = dict.fromkeys(half for flow in trace.flows for half in (flow[:16], flow[16:32]))
    mapped = {}
    for rank, packed in enumerate(addresses, 1):
        address = int.from_bytes(packed)
        if not is_ipv4(address):
            address = six.address + rank
        elif keep_prefixes:
            address = embedded_ipv4(six, address)
        elif (address := four.address + rank) > four.last:
            raise InputError(f"{trace.name}: more addresses than the {rank - 1:,} that a host has")
        mapped[packed] = address.to_bytes(16)
    flows = [Flow(mapped[flow[:16]] + mapped[flow[16:32]] + flow[32:]) for flow in trace.flows]
    return Traffic(trace.packets, flows, np.full(len(flows), src))


def combine(parts: list[tuple[str, Traffic]], duration_s: float | None) -> Traffic:
    """All the sources as one, cut at the end of the run."""
    flows: list[Flow] = []
    pings: dict[int, int] = {}
    packets, ends = [], []
    for name, part in parts:
        kept = part.packets
        if duration_s is not None:
            kept = kept.take(slice(int(np.searchsorted(kept.time_s, duration_s))))
        length = kept.length.clip(MIN_BYTES, MAX_BYTES)
        packets.append(
            kept._replace(flow=kept.flow + len(flows) if flows else kept.flow, length=length)
        )
        pings |= {len(flows) + flow: host for flow, host in part.pings.items()}
        flows += part.flows
        ends.append((len(flows), name))
    senders = np.concatenate([np.zeros(0, int), *(part.senders for _, part in parts)])
    return Traffic(Packets.merge(packets), flows, senders, pings, ends)
