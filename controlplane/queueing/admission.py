"""Decides when the controller serves each flow setup request.

A request is served at once if the controller is keeping up. Otherwise it waits in the fair queue
(`fairqueue.py`). If `queue.service_rate_per_s` is set, every request passes through the queue and
takes a fixed service time. If `protect.throttle` is set, a standing queue also makes the throttle
(`throttle.py`) limit the misses of the busiest ports.
"""

import math
from collections.abc import Callable, Sequence
from typing import Final, Generic, TypeVar

from controlplane.counters import Breakdown
from controlplane.paths.topology import Port
from controlplane.queueing.fairqueue import FairQueue
from controlplane.queueing.throttle import INTERVAL_S, Throttle
from controlplane.settings import Settings

DECISIONS_PER_TURN: Final = 64
"""The maximum number of requests served in one turn, before the control channels are read again.

A longer turn would leave requests in the channels' buffers, which are first come, first served.
"""

T = TypeVar("T")


class _QueuedRequest(Generic[T]):
    """A waiting request, with its ingress port and its time of arrival."""

    __slots__ = ("arrived_s", "port", "request")

    def __init__(self, request: T, port: Port, arrived_s: float) -> None:
        self.request = request
        self.port = port
        self.arrived_s = arrived_s


class Admission(Generic[T]):
    """Serves, queues or drops each request. `len()` counts the requests not yet served."""

    def __init__(
        self,
        settings: Settings,
        switches: Sequence[str],
        breakdown: Breakdown,
        serve: Callable[[T, float], None],
        drop: Callable[[T, str], None],
        set_meter: Callable[[Port, int | None], None],
    ) -> None:
        """Take the callbacks through which this class acts.

        `serve` receives each queued request when its turn comes. `drop` receives a dropped request
        and the reason. `set_meter` sets a port's limit in misses per second, or lifts it with None.
        """
        self.queue: FairQueue[_QueuedRequest[T]] = FairQueue(settings.queue, switches)
        self.throttle = Throttle(settings.protect) if settings.protect.throttle else None
        self.deadline_s = math.inf
        """The next time at which `advance` must be called."""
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
        """Return True if the caller may serve this request now. Otherwise queue the request."""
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
        """Drop a request from this port because the controller is overloaded."""
        self._drop(request, "controller_overloaded")
        self._breakdown.queue_drops[port] += 1
        self._overloaded = True

    def advance(self, now_s: float) -> None:
        """Start a new turn: serve the queued requests that are due, and run the throttle."""
        self._decisions_left = DECISIONS_PER_TURN
        if self.deadline_s > now_s:
            return
        for _ in range(DECISIONS_PER_TURN):
            start_s = now_s
            if self._in_service:
                if self._done_s > now_s:
                    break
                # The next service starts when this one was due to end, not now, so that a coarse
                # timer does not lower the service rate.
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
        """End one of the throttle's intervals, and set the meters whose limits have changed."""
        # A burst drains within the interval. Only a standing queue counts as overload.
        overloaded = self._overloaded or self._min_queue_length > self._standing_queue_length
        active = bool(throttle.arrivals or throttle.limits)
        for port, rate in throttle.step(overloaded).items():
            self._set_meter(port, rate)
        self._overloaded = False
        self._min_queue_length = len(self.queue)
        self._step_s = now_s + INTERVAL_S if active else math.inf
