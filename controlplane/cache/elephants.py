"""Tells elephants from mice by their bytes over the last few seconds, at their first switch."""

from collections import OrderedDict, deque

from controlplane.flow import Flow
from controlplane.settings import CacheOptions


class Elephants:
    """A flow keeps its class while it is silent, since that is when its rule is cached."""

    def __init__(self, options: CacheOptions, limit: int) -> None:
        self.known: OrderedDict[Flow, None] = OrderedDict()
        self._window_s, self._limit = options.elephant_window_s, limit
        self._threshold = options.elephant_bytes_per_s * options.elephant_window_s
        self._recent: OrderedDict[Flow, tuple[float, deque[tuple[float, int]]]] = OrderedDict()

    def count(self, flow: Flow, size: int, now_s: float) -> bool:
        """Add the bytes that a poll found. Returns whether the flow is an elephant."""
        start_s = now_s - self._window_s + 0.01  # the poll one window ago is outside it
        while self._recent and next(iter(self._recent.values()))[1][-1][0] <= start_s:
            self._recent.popitem(last=False)
        active_since_s, samples = self._recent.pop(flow, (now_s, deque()))
        samples.append((now_s, size))
        while samples[0][0] <= start_s and len(samples) > 1:
            samples.popleft()
        self._recent[flow] = active_since_s, samples
        if sum(size for _, size in samples) >= self._threshold:
            self.known[flow] = None
            self.known.move_to_end(flow)
            if len(self.known) > self._limit:
                self.known.popitem(last=False)
        elif active_since_s <= start_s:
            self.known.pop(flow, None)
        return flow in self.known
