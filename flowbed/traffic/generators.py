"""Generates the synthetic workloads. The same seed always gives the same packets."""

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
"""The maximum number of packets that one source may generate."""

_PAYLOAD_BYTES = 1472
_UDP_HEADERS = 42
_SYN = 0x02
_ACK = 0x10
_FIN = 0x01
_SERVICES = 24
_MEDIAN_RTT_S = 0.01
_ADDRESSES_PER_HOST = 32
_FIRST_PORT = 10_000
_PORTS = 50_000


def _expand_groups(counts: Array) -> tuple[Array, Array]:
    """Return the group of each member and its position in the group, given the groups' sizes.

    For example, sizes [2, 1] give groups [0, 0, 1] and positions [0, 1, 0].
    """
    _check_size(counts.sum(dtype=float))
    group = np.repeat(np.arange(len(counts)), counts)
    return group, np.arange(len(group)) - np.repeat(np.cumsum(counts) - counts, counts)


def _check_size(packets: float) -> int:
    """Return a packet count as an integer, or raise InputError if it is over the limit."""
    if not packets <= MAX_GENERATED:
        raise InputError(
            f"this source would generate more than the limit of {MAX_GENERATED:,} packets"
        )
    return int(packets)


@dataclass
class WorkloadGenerator:
    """Generates the traffic of one source of a scenario.

    Each `kind` of source in sources.py has the method of the same name.
    """

    network: Network
    classes: ClassOptions
    random: np.random.Generator
    number: int
    """The traffic source's index in the scenario, which selects a separate range of addresses."""
    start_s: float
    span_s: float
    """The length of the time range in which the source starts flows."""

    def _traffic(
        self, packets: Packets, src: Array, dst: Array, protocol: int, serial: Array, ports: Array
    ) -> Traffic:
        """Give each flow a five-tuple, and shift the packets to the source's start time.

        `src` and `dst` are indexes of hosts, and `ports` are destination ports. Each flow's
        `serial` number determines its source address and source port.
        """
        bases = [self.network.blocks(host)[0].address for host in range(len(self.network.hosts))]
        address = (
            1
            + self.number * 256
            + serial % _ADDRESSES_PER_HOST
            + serial // (_ADDRESSES_PER_HOST * _PORTS) * _ADDRESSES_PER_HOST
        )
        src_port = (_FIRST_PORT + serial // _ADDRESSES_PER_HOST % _PORTS) * (protocol != ICMP)
        src, dst, ports = (np.broadcast_to(column, serial.shape) for column in (src, dst, ports))
        flows = [
            Flow.of(bases[s] + a, bases[d] + 1 + self.number * 256 + p % 8, protocol, sp, p)
            for s, d, a, sp, p in zip(
                *(c.tolist() for c in (src, dst, address, src_port, ports)), strict=True
            )
        ]
        packets.time_s[:] += self.start_s
        return Traffic(Packets.merge([packets]), flows, src.copy())

    def _endpoints(self, source: sources.SourceHosts) -> tuple[Array, Array]:
        """Return the indexes of the source's sending and receiving hosts."""
        return np.array(self.network.host(source.src, 0)), np.array(
            self.network.host(source.dst, -1)
        )

    def datacenter(self, source: sources.DataCentre) -> Traffic:
        """Generate TCP flows that each send in one or more active periods."""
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
        # As in real networks, some services keep their connections open and others never do.
        persistence = random.uniform(0, 1, _SERVICES)[service] ** 2
        return_probability = source.returning_share + (
            persistence - persistence.mean() if n else 0
        ) * min(source.returning_share, 1 - source.returning_share)
        elephant = random.random(n) < source.elephant_share
        returning = elephant | (random.random(n) < return_probability)
        usual_gap_s = source.return_gap_s * random.lognormal(0, 0.6, _SERVICES)[service]

        periods = 1 + returning * random.geometric(1 / max(source.returns, 1), n)
        flow, nth = _expand_groups(periods)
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

        period, i = _expand_groups(sizes)
        packet_flow = flow[period]
        first = (nth[period] == 0) & (i == 0)
        last = (nth[period] == periods[packet_flow] - 1) & (i == sizes[period] - 1)
        flags = np.where(first, _SYN, _ACK | _FIN * last)
        length = np.where(elephant[packet_flow], 1514, random.integers(60, 600, len(packet_flow)))
        packets = Packets.of(
            period_s[period] + i * spacing_s[period], packet_flow, length, 0, flags
        )
        src = random.integers(len(hosts), size=n)
        dst = (src + random.integers(1, max(len(hosts), 2), n)) % len(hosts)
        requests = self._traffic(packets, hosts[src], hosts[dst], TCP, np.arange(n), 5000 + service)
        return self._with_replies(requests, hosts[dst], source.answered_share)

    def _with_replies(self, requests: Traffic, receivers: Array, share: float) -> Traffic:
        """Give a `share` of the flows a reverse flow, which has one reply for every packet."""
        if not share:
            return requests
        count = len(requests.flows)
        answered = self.random.random(count) < share
        round_trips_s = self.random.lognormal(np.log(_MEDIAN_RTT_S), 0.5, count)
        answered_packets = requests.packets.take(answered[requests.packets.flow])
        _check_size(requests.packets.size + answered_packets.size)
        replies = Packets.of(
            answered_packets.time_s + round_trips_s[answered_packets.flow],
            count + np.cumsum(answered)[answered_packets.flow] - 1,
            self.random.integers(60, 1515, answered_packets.size),
            tcp_flags=answered_packets.tcp_flags | _ACK,
        )
        reverse_flows = [
            requests.flows[flow].reverse() for flow in np.flatnonzero(answered).tolist()
        ]
        senders = np.concatenate([requests.senders, receivers[answered]])
        return Traffic(
            Packets.merge([requests.packets, replies]), [*requests.flows, *reverse_flows], senders
        )

    def satellite(self, source: sources.Satellite) -> Traffic:
        """Generate UDP transfers of log-normal size, each on a randomly chosen flow."""
        shares = np.cumsum(source.class_shares)
        named = self.classes.named
        if len(shares) > len(named) + 1 or len(source.sources) not in (0, 1, len(shares)):
            raise InputError(
                "each entry of class_shares needs a class, and sources must name either one host "
                "or a host for each entry"
            )
        ports = np.arange(source.ports)
        classes = np.searchsorted(shares / shares[-1] * source.ports, ports + 0.5)
        senders = np.resize([self.network.host(h, 0) for h in source.sources] or [0], len(shares))
        n = _check_size(source.flows_per_s * self.span_s)
        sizes = np.ceil(self.random.choice(self.random.lognormal(7.2374, 1.9618, 100), n)).astype(
            int
        )
        flow = self.random.integers(source.ports, size=n)
        transfer, i = _expand_groups(-(-sizes // _PAYLOAD_BYTES))
        sent = i * _PAYLOAD_BYTES
        time_s = (transfer + 0.5) / source.flows_per_s + sent * 8 / source.rate_bits_per_s
        length = np.minimum(sizes[transfer] - sent, _PAYLOAD_BYTES) + _UDP_HEADERS
        tos = np.array([*(c.tos for c in named), 0])[classes][flow][transfer]
        packets = Packets.of(time_s, flow[transfer], length, tos)
        dst = np.array(self.network.host(source.dst, -1))
        return self._traffic(packets, senders[classes], dst, UDP, ports * 0, _FIRST_PORT + ports)

    def flood(self, source: sources.Flood) -> Traffic:
        """Generate bursts of UDP packets, each of which belongs to a new flow."""
        duty = source.on_s / (source.on_s + source.off_s)
        n = _check_size(source.rate_pps * (self.span_s * duty + min(source.on_s, self.span_s)))
        busy_s = (np.arange(n) + self.random.random(n)) / (source.rate_pps or 1)
        time_s = busy_s + busy_s // source.on_s * source.off_s
        serial = np.flatnonzero(time_s < self.span_s)
        packets = Packets.of(time_s[serial], serial, 60)
        return self._traffic(packets, *self._endpoints(source), UDP, serial, np.array(9))

    def overflow(self, source: sources.Overflow) -> Traffic:
        """Generate a growing set of UDP flows, each of which sends once every `interval_s`."""
        count = min(source.flows, _check_size(np.ceil(source.flows_per_s * self.span_s)))
        starts_s = (np.arange(count) + self.random.random(count)) / source.flows_per_s
        counts = np.ceil((self.span_s - starts_s).clip(0) / source.interval_s)
        _check_size(counts.sum())
        flow, i = _expand_groups(counts.astype(int))
        packets = Packets.of(starts_s[flow] + i * source.interval_s, flow, 60)
        return self._traffic(packets, *self._endpoints(source), UDP, np.arange(count), np.array(9))

    def stream(self, source: sources.Stream) -> Traffic:
        """Generate UDP flows at a constant rate."""
        i = np.arange(_check_size(source.flows * source.rate_pps * self.span_s))
        time_s = i / (source.flows * source.rate_pps)
        packets = Packets.of(time_s, i % source.flows, source.packet_bytes, source.tos)
        return self._traffic(
            packets, *self._endpoints(source), UDP, np.arange(source.flows), np.array(5001)
        )

    def ping(self, source: sources.Ping) -> Traffic:
        """Generate ICMP echo requests at a fixed interval."""
        time_s = (
            np.arange(_check_size(np.ceil(self.span_s / source.interval_s))) * source.interval_s
        )
        src, dst = self._endpoints(source)
        traffic = self._traffic(
            Packets.of(time_s, 0, 98), src, dst, ICMP, np.arange(1), np.array(0)
        )
        traffic.pings = {0: int(dst)}
        return traffic
