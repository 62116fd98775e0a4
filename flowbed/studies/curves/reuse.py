"""Computes a single flow table's misses and occupancy from the reuse of keys in the traffic.

No simulation is needed, because with ideal timing each packet's outcome follows from the earlier
packets with the same key:

- Under LRU, a packet hits if its stack distance is less than the table size. The stack distance
  (Mattson et al., 1970) is the number of other keys seen since the last packet with its key.
- Under an idle timeout, a packet hits if the gap since that last packet is less than the timeout.
  A *burst* is a series of packets with one key and no gap as long as the timeout.
- Under a threshold of N packets, the first N packets of each burst miss.

Times are compared with the simulator's own arithmetic, so the two agree even when a gap equals the
timeout.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from controlplane.acl.ternary import TernaryMatcher
from controlplane.flow import Flow
from controlplane.megaflow import Megaflow
from controlplane.megaflowindex import MegaflowIndex
from controlplane.messages import TIME_TOLERANCE_S
from controlplane.policy import Policy
from flowbed.inputs.traces.trace import Array
from flowbed.scenario.experiment import Experiment
from flowbed.traffic.placement import distinct_times


def _greater_before(ranks: Array) -> Array:
    """Count, for each value of a permutation, the greater values that come before it.

    The result is indexed by value. All the counts come from one radix sort, which reorders `ranks`.
    """
    positions = np.arange(len(ranks), dtype=np.int32)
    counts = np.zeros(len(ranks), np.int32)
    for bit in reversed(range(max(len(ranks) - 1, 0).bit_length())):
        # Values with the same higher bits are now adjacent, and still in their original order.
        start = positions >> bit + 1 << bit + 1
        one = ranks >> bit & 1
        ones_before = np.cumsum(one, dtype=np.int32) - one - (start >> 1)
        counts += ones_before * (1 - one)
        moved = np.where(one, start + (1 << bit) + ones_before, positions - ones_before)
        ranks[moved] = ranks.copy()
        counts[moved] = counts.copy()
    return counts


def stack_distances(previous: Array) -> Array:
    """Return each packet's stack distance, or -1 for the first packet of a key.

    For each packet, `previous` holds the position of its predecessor, which is the last earlier
    packet with the same key, or -1. Consider the range between a packet P and its predecessor. Each
    packet in the range adds a distinct key, unless its own predecessor is in the range too. So P's
    distance is the number of packets in the range, minus the number of packets before P whose
    predecessor comes after P's predecessor.
    """
    distances = np.where(previous < 0, np.int32(-1), np.int32(0))
    # A packet with the same key as the one just before it affects no other distance, so skip it.
    positions = np.arange(len(previous), dtype=np.int32)
    kept = (previous < 0) | (previous != positions - 1)
    position = np.cumsum(kept, dtype=np.int32) - 1
    repeats = np.flatnonzero(kept & (previous >= 0)).astype(np.int32)
    before = position[previous[repeats]]
    followed = np.zeros(len(previous), np.int32)
    followed[before] = 1
    ranks = np.cumsum(followed, dtype=np.int32)[before] - 1
    del positions, kept, followed
    distances[repeats] = position[repeats] - before - 1 - _greater_before(ranks.copy())[ranks]
    return distances


class PointMetrics(NamedTuple):
    """The metrics at one point of a curve, before they are scaled up for sampling."""

    packet_ins: int
    missed_bytes: int
    installs: int
    mean_occupancy: float
    peak_occupancy: int


class ReuseAnalysis:
    """Evaluates policies by linking each packet to the previous packet with the same rule key."""

    def __init__(self, keys: Array, time_s: Array, length: Array, duration_s: float) -> None:
        """The arrays give each packet's key number, time and length. Times must rise strictly."""
        self.time_s = time_s
        self._length = length
        self._duration_s = duration_s
        self._by_key = np.argsort(keys, kind="stable").astype(np.int32)
        same = np.diff(keys[self._by_key]) == 0
        self._previous = np.full(len(keys), -1, np.int32)
        self._previous[self._by_key[1:][same]] = self._by_key[:-1][same]
        self.keys = len(keys) - int(same.sum())

    @cached_property
    def _previous_s(self) -> Array:
        return np.where(self._previous < 0, -np.inf, self.time_s[self._previous])

    def gaps_s(self) -> Array:
        """Return the time since the previous packet of the same key, wherever there is one."""
        return np.asarray((self.time_s - self._previous_s)[self._previous >= 0])

    @cached_property
    def hits_by_size(self) -> tuple[Array, Array]:
        """The number of packets, and of bytes, that hit in an LRU table of 0, 1, 2... entries."""
        needed = stack_distances(self._previous) + 1  # 0 marks a packet that always misses
        hits, size = (np.bincount(needed, weights, 2) for weights in (None, self._length))
        return np.cumsum(hits) - hits[0], np.cumsum(size) - size[0]

    @cached_property
    def _first_packets_s(self) -> Array:
        return np.asarray(self.time_s[self._previous < 0])

    @cached_property
    def _bytes(self) -> int:
        return int(self._length.sum(dtype=int))

    def lru(self, entries: int) -> PointMetrics:
        """Return the metrics of an LRU table of this size, whose rules never time out."""
        hits, size = (int(each[min(entries, len(each) - 1)]) for each in self.hits_by_size)
        misses = len(self.time_s) - hits
        filling_s = self._first_packets_s[:entries]
        occupancy = self._occupancy(filling_s, np.full(len(filling_s), np.inf))
        return PointMetrics(misses, self._bytes - size, misses, *occupancy)

    def _burst_edges(self, timeout_s: float) -> tuple[Array, Array]:
        """Return two masks over the packets: the first of each burst, and the last."""
        expiry_s = self._previous_s + min(timeout_s - TIME_TOLERANCE_S, 1e300)
        first = (self._previous < 0) | (expiry_s <= self.time_s)
        last = np.ones(len(first), bool)
        last[self._previous[~first]] = False
        return first, last

    def fixed(self, timeout_s: float) -> PointMetrics:
        """Return the metrics of a fixed idle timeout, in a table that never fills."""
        first, last = self._burst_edges(timeout_s)
        return self._metrics(first, first, last, timeout_s)

    def burst_positions(self, timeout_s: float) -> tuple[Array, Array]:
        """Return each packet's position in its burst, from 1, and whether it ends the burst."""
        first, last = self._burst_edges(timeout_s)
        positions = np.arange(len(first), dtype=np.int32)
        numbers = np.empty_like(positions)
        numbers[self._by_key] = (
            positions + 1 - np.maximum.accumulate(positions * first[self._by_key])
        )
        return numbers, last

    def threshold(
        self, packets: int, burst_positions: tuple[Array, Array], timeout_s: float
    ) -> PointMetrics:
        """Return the metrics when a rule is installed at packet number `packets` of a burst."""
        numbers, last = burst_positions
        packets = min(packets, len(numbers) + 1)
        ending = last & (numbers >= packets)
        return self._metrics(numbers <= packets, numbers == packets, ending, timeout_s)

    def _metrics(
        self, missing: Array, installing: Array, ending: Array, timeout_s: float
    ) -> PointMetrics:
        """Compute the metrics from three boolean masks over the packets.

        `missing` marks the misses, `installing` marks the packets that cause an install, and
        `ending` marks the last packet that each rule sees before it expires.
        """
        starts_s = self.time_s[installing]
        occupancy = self._occupancy(starts_s, self.time_s[ending] + (timeout_s - TIME_TOLERANCE_S))
        size = int(self._length[missing].sum(dtype=int))
        return PointMetrics(int(np.count_nonzero(missing)), size, len(starts_s), *occupancy)

    def _occupancy(self, starts_s: Array, ends_s: Array) -> tuple[float, int]:
        """Return the mean and peak occupancy, given the sorted install and removal times."""
        end_s = self._duration_s
        entry_seconds = float((ends_s.clip(max=end_s) - starts_s.clip(max=end_s)).sum())
        occupancy = np.arange(1, len(starts_s) + 1) - np.searchsorted(ends_s, starts_s, "right")
        return entry_seconds / end_s if end_s else 0.0, int(occupancy.max(initial=0))


def _any_overlap(flows: Sequence[Flow], keys: Sequence[Flow]) -> bool:
    """Return whether any flow matches more than one of the wildcard keys."""
    index: MegaflowIndex[Megaflow] = MegaflowIndex()
    for key in dict.fromkeys(keys):
        if isinstance(key, Megaflow):
            index.add(key, key)
    return any(len(index.around(flow)) > 1 for flow in flows)


def reuse_of(experiment: Experiment, warnings: list[str]) -> ReuseAnalysis:
    """Analyse an experiment's traffic as if all of it went through one switch.

    Packets that the `acl` table drops are left out, because they need no rule.
    """
    traffic = experiment.traffic
    packets = experiment.traffic.packets
    packets = packets._replace(time_s=distinct_times(packets.time_s))
    numbers = np.arange(len(traffic.flows), dtype=np.int32)
    if (keys := experiment.keys(traffic.flows)) is not traffic.flows:
        ids: dict[Flow, int] = {}
        numbers[:] = [ids.setdefault(key, len(ids)) for key in keys]
    if experiment.scenario.table.shape.wildcard:
        if _any_overlap(traffic.flows, keys):
            warnings.append(
                "some packets match several wildcard rules, but the curves count each packet for "
                "one rule only, so `sim` may show fewer misses"
            )
    elif experiment.acl or experiment.scenario.acl.default == "deny":
        matcher = TernaryMatcher(experiment.controller(make_policy=Policy).acl.entries)
        packets = packets.take(~np.array(list(map(matcher.denies, traffic.flows)))[packets.flow])
    return ReuseAnalysis(
        numbers[packets.flow], packets.time_s, packets.length, experiment.duration_s
    )
