"""Tells elephants from mice by their bytes over the last few seconds, at their first switch."""

from collections import OrderedDict, deque
from typing import NamedTuple

from controlplane.flow import Flow
from controlplane.settings import CacheOptions


class _Sample(NamedTuple):
    time_s: float
    size: int


class _Activity(NamedTuple):
    since_s: float
    samples: deque[_Sample]


class Elephants:
    """A flow keeps its class while it is silent, since that is when its rule is cached."""

    def __init__(self, options: CacheOptions, limit: int) -> None:
        self.known: OrderedDict[Flow, None] = OrderedDict()
        self._window_s = options.elephant_window_s
        self._limit = limit
        self._threshold = options.elephant_bytes_per_s * options.elephant_window_s
        self._recent: OrderedDict[Flow, _Activity] = OrderedDict()

    def count(self, flow: Flow, size: int, now_s: float) -> bool:
        """Add the bytes that a poll found. Returns whether the flow is an elephant."""
        start_s = now_s - self._window_s + 0.01  # the poll one window ago is outside it
        while self._recent and next(iter(self._recent.values())).samples[-1].time_s <= start_s:
            self._recent.popitem(last=False)
        activity = self._recent[flow] = self._recent.pop(flow, _Activity(now_s, deque()))
        active_since_s, samples = activity
        samples.append(_Sample(now_s, size))
        while samples[0].time_s <= start_s and len(samples) > 1:
            samples.popleft()
        if sum(size for _, size in samples) >= self._threshold:
            self.known[flow] = None
            self.known.move_to_end(flow)
            if len(self.known) > self._limit:
                self.known.popitem(last=False)
        elif active_since_s <= start_s:
            self.known.pop(flow, None)
        return flow in self.known
