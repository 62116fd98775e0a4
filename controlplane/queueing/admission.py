"""Decides when each request is served: the fair queue, the cap on service, and the throttle."""

import math
from collections.abc import Callable, Sequence
from typing import Final, Generic, TypeVar

from controlplane.counters import Breakdown
from controlplane.paths.topology import Port
from controlplane.queueing.fairqueue import FairQueue
from controlplane.queueing.throttle import INTERVAL_S, Throttle
from controlplane.settings import Settings

DECISIONS_PER_TURN: Final = 64
"""Decisions between two looks at the switches' channels. A longer turn would leave requests in
the channels' buffers, which are first come, first served."""

T = TypeVar("T")


class _QueuedRequest(Generic[T]):
    __slots__ = ("arrived_s", "port", "request")

    def __init__(self, request: T, port: Port, arrived_s: float) -> None:
        self.request = request
        self.port = port
        self.arrived_s = arrived_s


class Admission(Generic[T]):
    def __init__(
        self,
        settings: Settings,
        switches: Sequence[str],
        breakdown: Breakdown,
        serve: Callable[[T, float], None],
        drop: Callable[[T, str], None],
        set_meter: Callable[[Port, int | None], None],
    ) -> None:
        """`serve` is given each request that has had to wait, when its turn comes."""
        self.queue: FairQueue[_QueuedRequest[T]] = FairQueue(settings.queue, switches)
        self.throttle = Throttle(settings.protect) if settings.protect.throttle else None
        self.deadline_s = math.inf
        self._breakdown = breakdown
        self._serve = serve
        self._set_meter = set_meter
        self._drop = drop
        rate = settings.queue.service_rate_per_s
        self._service_s = 1 / rate if rate else 0.0
        self._standing_queue_length = settings.queue.split_above
        self._in_service: _QueuedRequest[T] | None = None
        self._done_s = self._step_s = math.inf
        self._decisions_left = DECISIONS_PER_TURN
        self._overloaded = False
        self._min_queue_length = 0

    def __len__(self) -> int:
        return len(self.queue) + (self._in_service is not None)

    def admits(self, request: T, port: Port, now_s: float) -> bool:
        """Whether a request may be served at once. If not, it is queued."""
        if self.throttle:
            self.throttle.arrivals[port] += 1
            if self._step_s == math.inf:
                self._step_s = now_s + INTERVAL_S
                self.deadline_s = min(self.deadline_s, self._step_s)
        if self._decisions_left and not self._service_s and self.deadline_s > now_s:
            self._decisions_left -= 1
            if self.throttle:
                self.throttle.served += 1
            return True
        self.deadline_s = now_s
        if dropped := self.queue.push(*port, _QueuedRequest(request, port, now_s)):
            self.shed(dropped.request, dropped.port)
        return False

    def shed(self, request: T, port: Port) -> None:
        """Drop a request from that port for overload."""
        self._drop(request, "controller_overloaded")
        self._breakdown.queue_drops[port] += 1
        self._overloaded = True

    def advance(self, now_s: float) -> None:
        self._decisions_left = DECISIONS_PER_TURN
        if self.deadline_s > now_s:
            return
        for _ in range(DECISIONS_PER_TURN):
            start_s = now_s
            if self._in_service:
                if self._done_s > now_s:
                    break
                # Starting the next on time, not now, keeps the rate exact under a coarse timer.
                request = self._in_service.request
                self._in_service = None
                start_s = self._done_s
                if self.throttle:
                    self.throttle.served += 1
                self._serve(request, now_s)
            if not self.queue:
                self._done_s = math.inf
                break
            self._in_service = self.queue.pop()
            self._done_s = max(start_s, self._in_service.arrived_s) + self._service_s
        self._min_queue_length = min(self._min_queue_length, len(self.queue))
        if self.throttle and self._step_s <= now_s:
            self._step(self.throttle, now_s)
        self.deadline_s = min(self._done_s, self._step_s)

    def _step(self, throttle: Throttle, now_s: float) -> None:
        # A burst drains within the interval. Only a queue that stands is an overload.
        overloaded = self._overloaded or self._min_queue_length > self._standing_queue_length
        active = bool(throttle.arrivals or throttle.limits)
        for port, rate in throttle.step(overloaded).items():
            self._set_meter(port, rate)
        self._overloaded = False
        self._min_queue_length = len(self.queue)
        self._step_s = now_s + INTERVAL_S if active else math.inf
