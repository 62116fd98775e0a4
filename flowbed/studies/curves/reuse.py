"""When each key of some traffic is used again, and what follows from that for one table."""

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
    """For each value of a permutation, by that value: how many greater ones stand before it."""
    places = np.arange(len(ranks), dtype=np.int32)
    counts = np.zeros(len(ranks), np.int32)
    for bit in reversed(range(max(len(ranks) - 1, 0).bit_length())):
        # Values that agree above this bit now stand together, and in their first order.
        start = places >> bit + 1 << bit + 1
        one = ranks >> bit & 1
        ones_before = np.cumsum(one, dtype=np.int32) - one - (start >> 1)
        counts += ones_before * (1 - one)
        moved = np.where(one, start + (1 << bit) + ones_before, places - ones_before)
        ranks[moved] = ranks.copy()
        counts[moved] = counts.copy()
    return counts


def stack_distances(previous: Array) -> Array:
    """Of the packets that have a previous one, given by its position. The others have -1."""
    distances = np.where(previous < 0, np.int32(-1), np.int32(0))
    # A packet that directly follows one of its key changes no other's distance.
    places = np.arange(len(previous), dtype=np.int32)
    kept = (previous < 0) | (previous != places - 1)
    position = np.cumsum(kept, dtype=np.int32) - 1
    repeats = np.flatnonzero(kept & (previous >= 0)).astype(np.int32)
    before = position[previous[repeats]]
    followed = np.zeros(len(previous), np.int32)
    followed[before] = 1
    ranks = np.cumsum(followed, dtype=np.int32)[before] - 1
    del places, kept, followed
    distances[repeats] = position[repeats] - before - 1 - _greater_before(ranks.copy())[ranks]
    return distances


class PointMetrics(NamedTuple):
    packet_ins: int
    missed_bytes: int
    installs: int
    mean_occupancy: float
    peak_occupancy: int


class ReuseAnalysis:
    def __init__(self, keys: Array, time_s: Array, length: Array, duration_s: float) -> None:
        """A number for each packet's key. Times must rise strictly."""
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
        return np.asarray((self.time_s - self._previous_s)[self._previous >= 0])

    @cached_property
    def hits_by_size(self) -> tuple[Array, Array]:
        """The packets that hit, and their bytes, in an LRU table of 0, 1, 2... entries."""
        needed = stack_distances(self._previous) + 1  # 0 for a packet that no size would hit
        hits, size = (np.bincount(needed, weights, 2) for weights in (None, self._length))
        return np.cumsum(hits) - hits[0], np.cumsum(size) - size[0]

    @cached_property
    def _firsts_s(self) -> Array:
        return np.asarray(self.time_s[self._previous < 0])

    @cached_property
    def _bytes(self) -> int:
        return int(self._length.sum(dtype=int))

    def lru(self, entries: int) -> PointMetrics:
        hits, size = (int(each[min(entries, len(each) - 1)]) for each in self.hits_by_size)
        misses = len(self.time_s) - hits
        filling_s = self._firsts_s[:entries]
        occupancy = self._occupancy(filling_s, np.full(len(filling_s), np.inf))
        return PointMetrics(misses, self._bytes - size, misses, *occupancy)

    def _runs(self, timeout_s: float) -> tuple[Array, Array]:
        """Whether each packet is the first of its key after such a silence, and the last before."""
        expiry_s = self._previous_s + min(timeout_s - TIME_TOLERANCE_S, 1e300)
        first = (self._previous < 0) | (expiry_s <= self.time_s)
        last = np.ones(len(first), bool)
        last[self._previous[~first]] = False
        return first, last

    def fixed(self, timeout_s: float) -> PointMetrics:
        first, last = self._runs(timeout_s)
        return self._counts(first, first, last, timeout_s)

    def numbered(self, timeout_s: float) -> tuple[Array, Array]:
        """Each packet's number within its run, from 1, and whether it is the last."""
        first, last = self._runs(timeout_s)
        places = np.arange(len(first), dtype=np.int32)
        numbers = np.empty_like(places)
        numbers[self._by_key] = places + 1 - np.maximum.accumulate(places * first[self._by_key])
        return numbers, last

    def threshold(
        self, packets: int, numbered: tuple[Array, Array], timeout_s: float
    ) -> PointMetrics:
        numbers, last = numbered
        packets = min(packets, len(numbers) + 1)
        ending = last & (numbers >= packets)
        return self._counts(numbers <= packets, numbers == packets, ending, timeout_s)

    def _counts(
        self, missing: Array, installing: Array, ending: Array, timeout_s: float
    ) -> PointMetrics:
        starts_s = self.time_s[installing]
        occupancy = self._occupancy(starts_s, self.time_s[ending] + (timeout_s - TIME_TOLERANCE_S))
        size = int(self._length[missing].sum(dtype=int))
        return PointMetrics(int(np.count_nonzero(missing)), size, len(starts_s), *occupancy)

    def _occupancy(self, starts_s: Array, ends_s: Array) -> tuple[float, int]:
        """The mean and the peak, of rules that come and go at these times, each in order."""
        end_s = self._duration_s
        held_s = float((ends_s.clip(max=end_s) - starts_s.clip(max=end_s)).sum())
        held = np.arange(1, len(starts_s) + 1) - np.searchsorted(ends_s, starts_s, "right")
        return held_s / end_s if end_s else 0.0, int(held.max(initial=0))


def _overlap(flows: Sequence[Flow], keys: Sequence[Flow]) -> bool:
    index: MegaflowIndex[Megaflow] = MegaflowIndex()
    for key in dict.fromkeys(keys):
        if isinstance(key, Megaflow):
            index.add(key, key)
    return any(len(index.around(flow)) > 1 for flow in flows)


def reuse_of(experiment: Experiment, warnings: list[str]) -> ReuseAnalysis:
    """Without the packets that the `acl` table drops, which need no rule."""
    traffic = experiment.traffic
    packets = experiment.traffic.packets
    packets = packets._replace(time_s=distinct_times(packets.time_s))
    numbers = np.arange(len(traffic.flows), dtype=np.int32)
    if (keys := experiment.keys(traffic.flows)) is not traffic.flows:
        ids: dict[Flow, int] = {}
        numbers[:] = [ids.setdefault(key, len(ids)) for key in keys]
    if experiment.scenario.table.shape.wildcard:
        if _overlap(traffic.flows, keys):
            warnings.append(
                "some packets lie under several wildcard rules. Each is counted for one alone, "
                "so `sim` may miss less than these curves"
            )
    elif experiment.acl or experiment.scenario.acl.default == "deny":
        matcher = TernaryMatcher(experiment.controller(make_policy=Policy).acl.entries)
        packets = packets.take(~np.array(list(map(matcher.denies, traffic.flows)))[packets.flow])
    return ReuseAnalysis(
        numbers[packets.flow], packets.time_s, packets.length, experiment.duration_s
    )
