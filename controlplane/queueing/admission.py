"""Decides when each request is served: the fair queue, the cap on service, and the throttle."""

import math
from collections.abc import Callable, Sequence
from typing import Final

from controlplane.counters import Breakdown
from controlplane.messages import PacketIn
from controlplane.paths.topology import Port
from controlplane.queueing.fairqueue import FairQueue
from controlplane.queueing.throttle import INTERVAL_S, Throttle
from controlplane.settings import Settings

TURN: Final = 64
"""Decisions between two looks at the switches' channels. A longer turn would leave requests in
the channels' buffers, which are first come, first served."""

MAX_BACKLOG: Final = 2000
"""Updates waiting for one switch. Beyond it, requests for that switch are shed."""

Request = tuple[PacketIn, float]


class Admission:
    def __init__(
        self,
        settings: Settings,
        switches: Sequence[str],
        breakdown: Breakdown,
        serve: Callable[[PacketIn, float, float], None],
        set_meter: Callable[[Port, int | None], None],
    ) -> None:
        self.queue: FairQueue[Request] = FairQueue(settings.queue, switches)
        self.throttle = Throttle(settings.protect) if settings.protect.throttle else None
        self.deadline_s = math.inf
        self._breakdown, self._serve, self._set_meter = breakdown, serve, set_meter
        rate = settings.queue.service_rate_per_s
        self._service_s = 1 / rate if rate else 0.0
        self._backed_up = settings.queue.split_above
        self._in_service: Request | None = None
        self._done_s = self._step_s = math.inf
        self._turn = TURN
        self._overloaded = False
        self._least_waiting = 0

    def __len__(self) -> int:
        return len(self.queue) + (self._in_service is not None)

    def offer(self, event: PacketIn, now_s: float) -> None:
        if self.throttle:
            self.throttle.arrivals[event.switch, event.port] += 1
            if self._step_s == math.inf:
                self._step_s = now_s + INTERVAL_S
                self.deadline_s = min(self.deadline_s, self._step_s)
        if self._turn and not self._service_s and self.deadline_s > now_s:
            self._turn -= 1
            self._finish((event, now_s), now_s)
            return
        self.deadline_s = now_s
        if dropped := self.queue.push(event.switch, event.port, (event, now_s)):
            self.shed(dropped[0])

    def shed(self, event: PacketIn) -> None:
        self._breakdown.dropped["controller_overloaded"] += 1
        self._breakdown.queue_drops[event.switch, event.port] += 1
        self._overloaded = True

    def _finish(self, request: Request, now_s: float) -> None:
        if self.throttle:
            self.throttle.served += 1
        self._serve(request[0], request[1], now_s)

    def advance(self, now_s: float) -> None:
        self._turn = TURN
        if self.deadline_s > now_s:
            return
        for _ in range(TURN):
            start_s = now_s
            if self._in_service:
                if self._done_s > now_s:
                    break
                # Starting the next on time, not now, keeps the rate exact under a coarse timer.
                request, self._in_service, start_s = self._in_service, None, self._done_s
                self._finish(request, now_s)
            if not self.queue:
                self._done_s = math.inf
                break
            self._in_service = self.queue.pop()
            self._done_s = max(start_s, self._in_service[1]) + self._service_s
        self._least_waiting = min(self._least_waiting, len(self.queue))
        if self.throttle and self._step_s <= now_s:
            self._step(self.throttle, now_s)
        self.deadline_s = min(self._done_s, self._step_s)

    def _step(self, throttle: Throttle, now_s: float) -> None:
        # A burst drains within the interval. Only a queue that stands is an overload.
        overloaded = self._overloaded or self._least_waiting > self._backed_up
        active = bool(throttle.arrivals or throttle.limits)
        for port, rate in throttle.step(overloaded).items():
            self._set_meter(port, rate)
        self._overloaded, self._least_waiting = False, len(self.queue)
        self._step_s = now_s + INTERVAL_S if active else math.inf
