"""Computes what applications feel: the delay that misses add to packets, flows and connections.

The recorder notes each packet's wait after each of its misses. A packet's *added delay* is the sum
of its waits over its whole path. Packets are processed in chunks, and only totals for each flow are
kept, so that the memory does not grow with the number of packets.
"""

import copy
import math
from typing import NamedTuple

import numpy as np

from flowbed.inputs.traces.trace import Array
from flowbed.results.measuring.recorder import Recorder
from flowbed.results.result import Result
from flowbed.traffic.causal import UndelayedReplay
from flowbed.traffic.placement import Traffic

SHARES = [*(n / 20 for n in range(19)), 0.925, 0.95, 0.975, 0.99, 0.995, 0.999, 1.0]
"""The points of each distribution in `delay_quantiles`."""
_CHUNK_BITS = 14
"""Chunks of 2^14 packets stay in the CPU's cache. Chunks of 2^16 take twice as long."""
_NEVER_S = -1.0


class Delays(NamedTuple):
    """A set of delays. Most packets never miss, so delays of 0 may be only counted."""

    values_s: Array
    zeros: int = 0

    def _at_ms(self, positions: list[int]) -> list[float]:
        """Return the delays that have these positions in ascending order."""
        ordered_s = np.sort(self.values_s)
        found_s = (ordered_s[i - self.zeros] if i >= self.zeros else 0.0 for i in positions)
        return [round(max(float(delay_s), 0.0) * 1000, 3) for delay_s in found_s]

    @property
    def _last(self) -> int:
        return len(self.values_s) + self.zeros - 1

    def statistics(self) -> Result:
        """Return the mean, median, 99th percentile and maximum in ms, or zeros for no delays."""
        if (last := self._last) < 0:
            return dict.fromkeys(("mean", "p50", "p99", "max"), 0.0)
        p50, p99, most = self._at_ms([last // 2, math.ceil(last * 0.99), last])
        mean = round(float((np.maximum(self.values_s, 0) * 1000).sum()) / (last + 1), 3)
        return {"mean": mean, "p50": p50, "p99": p99, "max": most}

    def quantiles_ms(self) -> list[float]:
        """Return the delay at each of `SHARES`, or an empty list for no delays."""
        last = self._last
        return self._at_ms([round(last * share) for share in SHARES]) if last >= 0 else []


class FlowDelays:
    """The totals of each flow of a run. A ping's replies count as a flow of their own.

    The arrays are indexed by flow number. The reply flows come after the traffic's own flows.
    """

    def __init__(self, traffic: Traffic, first: int) -> None:
        """`first` is the index of the first packet after the warm-up."""
        self.reply_to = list(traffic.pings)
        """The number of the ping flow that each reply flow answers."""
        count = len(traffic.flows) + len(self.reply_to)
        self.packets = np.zeros(count, np.int64)
        self.delivered = np.zeros(count, np.int64)
        self.misses = np.zeros(count, np.int64)
        self.reordered = np.zeros(count, np.int64)
        self.total_s = np.zeros(count)
        self.first_s = np.full(count, math.nan)
        """The first packet's added delay, or NaN if it was lost or sent during the warm-up."""
        self.last_arrival_s = np.full(count, _NEVER_S)
        self.last_undelayed_s = np.full(count, _NEVER_S)
        """The latest time at which a packet would have arrived if nothing had missed."""
        self._started = np.zeros(count, bool)
        self.first = first

    def add(
        self, numbers: Array, flows: Array, arrivals_s: Array, added_s: Array, undelayed_s: Array
    ) -> None:
        """Count some packets, given in the order in which they were sent.

        `numbers` are their indexes in the traffic. A packet that did not arrive has NaN times.
        """
        # Sorting one combined key is several times faster than a stable argsort.
        key = np.sort(flows.astype(np.int64) << 32 | np.arange(len(flows)))
        order = key & 0xFFFFFFFF
        flows = key >> 32
        starts = np.flatnonzero(np.append(True, flows[1:] != flows[:-1]))
        own = flows[starts]
        measured = numbers[order] >= self.first
        arrivals_s = arrivals_s[order]
        arrived = ~np.isnan(arrivals_s) & measured
        added_s = np.where(arrived, added_s[order], 0.0)
        arrivals_s = np.where(arrived, arrivals_s, _NEVER_S)

        new = ~self._started[own] & arrived[starts]
        self.first_s[own[new]] = added_s[starts[new]]
        self._started[own] = True
        self.packets[own] += np.add.reduceat(measured, starts, dtype=np.int64)
        self.delivered[own] += np.add.reduceat(arrived, starts, dtype=np.int64)
        self.total_s[own] += np.add.reduceat(added_s, starts)

        # NumPy orders complex numbers by their real parts first. So this is a running maximum of
        # the arrival times that restarts at each flow.
        pairs = flows.astype(complex)
        pairs.imag = arrivals_s
        pairs.imag[starts] = np.maximum(arrivals_s[starts], self.last_arrival_s[own])
        latest_s = np.maximum.accumulate(pairs).imag
        overtook = arrived & (arrivals_s < latest_s)
        self.reordered[own] += np.add.reduceat(overtook, starts, dtype=np.int64)
        self.last_arrival_s[own] = latest_s[np.append(starts[1:], len(flows)) - 1]
        undelayed_s = np.maximum.reduceat(np.where(arrived, undelayed_s[order], _NEVER_S), starts)
        self.last_undelayed_s[own] = np.maximum(self.last_undelayed_s[own], undelayed_s)


class ApplicationDelays:
    """The delays of one finished run."""

    def __init__(
        self,
        traffic: Traffic,
        connections: Array,
        recorder: Recorder,
        delivered_s: Array,
        answered_s: dict[int, float],
        causal: UndelayedReplay | None,
    ) -> None:
        """The times are those of an `Outcome`. `causal` is given for a run with causal replay."""
        self._traffic = traffic
        first = recorder.source_counters.first
        self.flows = flows = FlowDelays(traffic, first)
        self._connections = connections
        """The connection of each of the traffic's own flows."""
        waited = np.frombuffer(recorder.waited_serials, np.int32)
        self._serials, which = np.unique(waited, return_inverse=True)
        """The serial of each packet that waited, as `SourceCounters.serial_of` gives it."""
        waits_s = np.frombuffer(recorder.delays_s)[: len(waited)]  # Ctrl-C may leave one more.
        self._added_s = np.bincount(which, np.maximum(waits_s, 0))
        self._delayed: list[tuple[Array, Array]] = []
        """The flows and the added delays of the delivered packets that waited."""
        for start in range(0, len(delivered_s), 1 << _CHUNK_BITS):
            arrivals_s = delivered_s[start : start + (1 << _CHUNK_BITS)]
            self._add_chunk(start, arrivals_s, answered_s, causal)
        missed = np.frombuffer(recorder.source_counters.missed_serials, np.int32)
        missed = missed[missed >> 1 >= first]
        flows.misses += np.bincount(self._flows_of(missed), minlength=len(flows.misses))

    def _flows_of(self, serials: Array) -> Array:
        flows: Array = self._traffic.packets.flow[serials >> 1]
        replies = np.flatnonzero(serials & 1)
        reply_flow = {f: len(self._traffic.flows) + i for i, f in enumerate(self.flows.reply_to)}
        flows[replies] = [reply_flow[flow] for flow in flows[replies].tolist()]
        return flows

    def _add_chunk(
        self,
        start: int,
        arrivals_s: Array,
        answered_s: dict[int, float],
        causal: UndelayedReplay | None,
    ) -> None:
        """Count the packets from index `start` on, and the replies to those that are pings."""
        end = start + len(arrivals_s)
        low, high = np.searchsorted(self._serials, [2 * start, 2 * end])
        both_s = np.zeros(2 * len(arrivals_s))
        both_s[self._serials[low:high] - 2 * start] = self._added_s[low:high]
        added_s = both_s[::2]
        flows = self._traffic.packets.flow[start:end]
        if causal:
            times_s = self._traffic.packets.time_s[start:end]
            columns = flows, self._connections[flows], times_s, arrivals_s, added_s
            undelayed_s = np.array(causal.arrivals_s(*(column.tolist() for column in columns)))
        else:
            undelayed_s = arrivals_s - added_s
        self._add(np.arange(start, end), flows, arrivals_s, added_s, undelayed_s)
        pinged = np.isin(flows, self.flows.reply_to) if answered_s else np.zeros(0, bool)
        if pings := [n for n in (start + np.flatnonzero(pinged)).tolist() if n in answered_s]:
            numbers = np.array(pings)
            replies_s = np.array([answered_s[number] for number in pings])
            added_s = both_s[1::2][numbers - start]
            late_s = (arrivals_s - undelayed_s)[numbers - start] + added_s
            flows = self._flows_of(2 * numbers + 1)
            self._add(numbers, flows, replies_s, added_s, replies_s - late_s)

    def _add(
        self, numbers: Array, flows: Array, arrivals_s: Array, added_s: Array, undelayed_s: Array
    ) -> None:
        self.flows.add(numbers, flows, arrivals_s, added_s, undelayed_s)
        delayed = np.flatnonzero(added_s)
        delayed = delayed[~np.isnan(arrivals_s[delayed]) & (numbers[delayed] >= self.flows.first)]
        self._delayed.append((flows[delayed], added_s[delayed]))

    def _delays(self, chosen: Array) -> dict[str, Delays]:
        """Return the three sets of delays for the flows that a boolean mask selects."""
        flows = self.flows
        waits_s = np.concatenate([[], *(added_s[chosen[own]] for own, added_s in self._delayed)])
        first_s = flows.first_s[chosen]
        arrived = chosen & (flows.delivered > 0)
        connections = np.append(self._connections, self._connections[flows.reply_to])[arrived]
        ends_s = np.full((2, len(self._connections)), _NEVER_S)
        np.maximum.at(ends_s[0], connections, flows.last_arrival_s[arrived])
        np.maximum.at(ends_s[1], connections, flows.last_undelayed_s[arrived])
        late_s = (ends_s[0] - ends_s[1])[ends_s[0] != _NEVER_S]
        return {
            "packet_delay_ms": Delays(waits_s, int(flows.delivered[chosen].sum()) - len(waits_s)),
            "first_packet_delay_ms": Delays(first_s[~np.isnan(first_s)]),
            "completion_delay_ms": Delays(late_s),
        }

    def _metrics(self, chosen: Array, delays: dict[str, Delays]) -> Result:
        reordered = int(self.flows.reordered[chosen].sum())
        return {**{key: each.statistics() for key, each in delays.items()}, "reordered": reordered}

    def metrics(self) -> tuple[Result, list[Result]]:
        """Return the result's keys for the whole traffic, and for each traffic source."""
        every = np.ones(len(self.flows.packets), bool)
        delays = self._delays(every)
        whole = self._metrics(every, delays)
        quantiles = {key: each.quantiles_ms() for key, each in delays.items()}
        of_sources = [copy.deepcopy(whole)]
        if (count := len(self._traffic.ends)) != 1:
            sources = self._traffic.sources()
            sources = np.append(sources, sources[self.flows.reply_to])
            masks = (sources == source for source in range(count))
            of_sources = [self._metrics(chosen, self._delays(chosen)) for chosen in masks]
        return whole | {"delay_quantiles": {"shares": SHARES, **quantiles}}, of_sources
