"""Seeded workloads."""

from dataclasses import dataclass

import numpy as np

from controlplane.errors import InputError
from controlplane.flow import ICMP, TCP, UDP, Flow
from controlplane.settings import ClassOptions
from flowbed.inputs.network import Network
from flowbed.inputs.traces.trace import Array, Packets
from flowbed.traffic import sources
from flowbed.traffic.placement import Traffic

MAX_GENERATED = 50_000_000
"""Packets from one source."""

_PAYLOAD_BYTES = 1472
_UDP_HEADERS = 42
_SYN = 0x02
_ACK = 0x10
_FIN = 0x01
_SERVICES = 24
_ANSWER_S = 0.01
_ADDRESSES = 32  # that each host sends from
_FIRST_PORT = 10_000
_PORTS = 50_000


def _ranks(counts: Array) -> tuple[Array, Array]:
    """For groups of these sizes: each member's group, and its place in it."""
    _check_size(counts.sum(dtype=float))
    group = np.repeat(np.arange(len(counts)), counts)
    return group, np.arange(len(group)) - np.repeat(np.cumsum(counts) - counts, counts)


def _check_size(packets: float) -> int:
    if not packets <= MAX_GENERATED:
        raise InputError(f"it would make more than the limit of {MAX_GENERATED:,} packets")
    return int(packets)


@dataclass
class WorkloadGenerator:
    network: Network
    classes: ClassOptions
    random: np.random.Generator
    number: int
    """Of the source, which keeps its flows apart from other sources'."""
    start_s: float
    span_s: float

    def _traffic(
        self, packets: Packets, src: Array, dst: Array, protocol: int, serial: Array, ports: Array
    ) -> Traffic:
        """Flows that are told apart by `serial`, in their source address and port."""
        bases = [self.network.blocks(host)[0].address for host in range(len(self.network.hosts))]
        address = (
            1
            + self.number * 256
            + serial % _ADDRESSES
            + serial // (_ADDRESSES * _PORTS) * _ADDRESSES
        )
        src_port = (_FIRST_PORT + serial // _ADDRESSES % _PORTS) * (protocol != ICMP)
        src, dst, ports = (np.broadcast_to(column, serial.shape) for column in (src, dst, ports))
        flows = [
            Flow.of(bases[s] + a, bases[d] + 1 + self.number * 256 + p % 8, protocol, sp, p)
            for s, d, a, sp, p in zip(
                *(c.tolist() for c in (src, dst, address, src_port, ports)), strict=True
            )
        ]
        packets.time_s[:] += self.start_s
        return Traffic(Packets.merge([packets]), flows, src.copy())

    def _ends(self, source: sources.SourceHosts) -> tuple[Array, Array]:
        return np.array(self.network.host(source.src, 0)), np.array(
            self.network.host(source.dst, -1)
        )

    def datacenter(self, source: sources.DataCentre) -> Traffic:
        random = self.random
        hosts = np.array(
            [self.network.host(h, 0) for h in source.hosts] or range(len(self.network.hosts))
        )
        peak = max(source.profile)
        starts_s = np.sort(
            random.uniform(0, self.span_s, _check_size(source.flows_per_s * peak * self.span_s))
        )
        rate = np.interp(starts_s, np.linspace(0, self.span_s, len(source.profile)), source.profile)
        starts_s = starts_s[random.uniform(0, peak, len(starts_s)) < rate]
        n = len(starts_s)
        service = random.zipf(1.4, n) % _SERVICES
        # Some services hold connections open and some never do, as real ones.
        loyalty = random.uniform(0, 1, _SERVICES)[service] ** 2
        odds = source.returning_share + (loyalty - loyalty.mean() if n else 0) * min(
            source.returning_share, 1 - source.returning_share
        )
        elephant = random.random(n) < source.elephant_share
        returning = elephant | (random.random(n) < odds)
        usual_gap_s = source.return_gap_s * random.lognormal(0, 0.6, _SERVICES)[service]

        periods = 1 + returning * random.geometric(1 / max(source.returns, 1), n)
        flow, nth = _ranks(periods)
        busy_s = np.where(elephant, source.elephant_time_s, 0)
        steps_s = (usual_gap_s[flow] * random.lognormal(0, 0.3, len(flow)) + busy_s[flow]) * (
            nth > 0
        )
        elapsed_s = np.cumsum(steps_s)
        period_s = starts_s[flow] + elapsed_s - elapsed_s[nth == 0][flow]
        full_packets = -(-source.elephant_bytes // _PAYLOAD_BYTES)
        sizes = np.where(elephant[flow], full_packets, 1 + random.geometric(0.35, len(flow)))
        spacing_s = np.where(
            elephant[flow], busy_s[flow] / sizes, random.lognormal(-4.5, 1, len(flow))
        )

        period, i = _ranks(sizes)
        of = flow[period]
        first = (nth[period] == 0) & (i == 0)
        last = (nth[period] == periods[of] - 1) & (i == sizes[period] - 1)
        flags = np.where(first, _SYN, _ACK | _FIN * last)
        length = np.where(elephant[of], 1514, random.integers(60, 600, len(of)))
        packets = Packets.of(period_s[period] + i * spacing_s[period], of, length, 0, flags)
        src = random.integers(len(hosts), size=n)
        dst = (src + random.integers(1, max(len(hosts), 2), n)) % len(hosts)
        asked = self._traffic(packets, hosts[src], hosts[dst], TCP, np.arange(n), 5000 + service)
        return self._answered(asked, hosts[dst], source.answered_share)

    def _answered(self, asked: Traffic, receivers: Array, share: float) -> Traffic:
        if not share:
            return asked
        count = len(asked.flows)
        answered = self.random.random(count) < share
        round_trips_s = self.random.lognormal(np.log(_ANSWER_S), 0.5, count)
        asking = asked.packets.take(answered[asked.packets.flow])
        _check_size(asked.packets.size + asking.size)
        answers = Packets.of(
            asking.time_s + round_trips_s[asking.flow],
            count + np.cumsum(answered)[asking.flow] - 1,
            self.random.integers(60, 1515, asking.size),
            tcp_flags=asking.tcp_flags | _ACK,
        )
        back = [asked.flows[flow].reverse() for flow in np.flatnonzero(answered).tolist()]
        senders = np.concatenate([asked.senders, receivers[answered]])
        return Traffic(Packets.merge([asked.packets, answers]), [*asked.flows, *back], senders)

    def satellite(self, source: sources.Satellite) -> Traffic:
        shares = np.cumsum(source.class_shares)
        named = self.classes.named
        if len(shares) > len(named) + 1 or len(source.sources) not in (0, 1, len(shares)):
            raise InputError("class_shares needs a class, and sources one host or a host, for each")
        ports = np.arange(source.ports)
        classes = np.searchsorted(shares / shares[-1] * source.ports, ports + 0.5)
        senders = np.resize([self.network.host(h, 0) for h in source.sources] or [0], len(shares))
        n = _check_size(source.flows_per_s * self.span_s)
        sizes = np.ceil(self.random.choice(self.random.lognormal(7.2374, 1.9618, 100), n)).astype(
            int
        )
        flow = self.random.integers(source.ports, size=n)
        transfer, i = _ranks(-(-sizes // _PAYLOAD_BYTES))
        sent = i * _PAYLOAD_BYTES
        time_s = (transfer + 0.5) / source.flows_per_s + sent * 8 / source.rate_bits_per_s
        length = np.minimum(sizes[transfer] - sent, _PAYLOAD_BYTES) + _UDP_HEADERS
        tos = np.array([*(c.tos for c in named), 0])[classes][flow][transfer]
        packets = Packets.of(time_s, flow[transfer], length, tos)
        dst = np.array(self.network.host(source.dst, -1))
        return self._traffic(packets, senders[classes], dst, UDP, ports * 0, _FIRST_PORT + ports)

    def flood(self, source: sources.Flood) -> Traffic:
        duty = source.on_s / (source.on_s + source.off_s)
        n = _check_size(source.rate_pps * (self.span_s * duty + min(source.on_s, self.span_s)))
        busy_s = (np.arange(n) + self.random.random(n)) / (source.rate_pps or 1)
        time_s = busy_s + busy_s // source.on_s * source.off_s
        serial = np.flatnonzero(time_s < self.span_s)
        packets = Packets.of(time_s[serial], serial, 60)
        return self._traffic(packets, *self._ends(source), UDP, serial, np.array(9))

    def overflow(self, source: sources.Overflow) -> Traffic:
        count = min(source.flows, _check_size(np.ceil(source.flows_per_s * self.span_s)))
        starts_s = (np.arange(count) + self.random.random(count)) / source.flows_per_s
        counts = np.ceil((self.span_s - starts_s).clip(0) / source.interval_s)
        _check_size(counts.sum())
        flow, i = _ranks(counts.astype(int))
        packets = Packets.of(starts_s[flow] + i * source.interval_s, flow, 60)
        return self._traffic(packets, *self._ends(source), UDP, np.arange(count), np.array(9))

    def stream(self, source: sources.Stream) -> Traffic:
        i = np.arange(_check_size(source.flows * source.rate_pps * self.span_s))
        time_s = i / (source.flows * source.rate_pps)
        packets = Packets.of(time_s, i % source.flows, source.packet_bytes, source.tos)
        return self._traffic(
            packets, *self._ends(source), UDP, np.arange(source.flows), np.array(5001)
        )

    def ping(self, source: sources.Ping) -> Traffic:
        time_s = (
            np.arange(_check_size(np.ceil(self.span_s / source.interval_s))) * source.interval_s
        )
        src, dst = self._ends(source)
        traffic = self._traffic(
            Packets.of(time_s, 0, 98), src, dst, ICMP, np.arange(1), np.array(0)
        )
        traffic.pings = {0: int(dst)}
        return traffic
