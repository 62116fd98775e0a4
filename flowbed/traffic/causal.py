"""`--replay causal`: a packet waits for the one that it answers.

A packet answers the latest packet of its reverse flow before it, if that is within a second. It is
sent as long after that one's arrival as it was recorded after it. Any other packet keeps its time.
Either way, the packets of a connection keep their order.
"""

import heapq
import math
from typing import Final

import numpy as np

from flowbed.inputs.traces.trace import Array
from flowbed.traffic.placement import Traffic

ANSWERS_WITHIN_S: Final = 1.0
PATIENCE_S: Final = 1.0
"""A packet that has not arrived this long after it was sent is answered as if it had."""


class CausalReplay:
    def __init__(self, traffic: Traffic, times_s: Array, travel_s: float = 0.0) -> None:
        """`travel_s` is added to every arrival, for an engine in which hits take no time."""
        self._travel_s = travel_s
        flow = traffic.packets.flow
        count = traffic.packets.size
        connection = traffic.connections()[flow]
        order = np.argsort(connection, kind="stable")
        joined = np.append(False, connection[order][1:] == connection[order][:-1])[:count]
        self._following = np.full(count, -1)
        self._following[order[:-1][joined[1:]]] = order[1:][joined[1:]]
        # Each turn of a connection answers the last packet of the turn before.
        turns = ~joined | np.append(True, flow[order][1:] != flow[order][:-1])[:count]
        start = np.maximum.accumulate(np.where(turns, np.arange(count), 0))
        cause = order[start - 1]
        answers = joined[start] & (times_s[order] - times_s[cause] <= ANSWERS_WITHIN_S)
        self._cause = np.full(count, -1)
        self._cause[order[answers]] = cause[answers]
        self._times_s = times_s
        self._sent_s = np.full(count, math.nan)
        self._arrived_s = np.full(count, math.inf)
        self._waiting: dict[int, int] = {}
        first = np.sort(order[~joined])
        self._due: list[tuple[float, int]] = list(
            zip(times_s[first].tolist(), first.tolist(), strict=True)
        )

    def next_s(self) -> float:
        """When the next packet is due, unless an arrival brings one forward."""
        while self._due:
            due_s, number = self._due[0]
            if math.isnan(self._sent_s.item(number)):
                return due_s
            heapq.heappop(self._due)
        return math.inf

    def take(self, now_s: float) -> int:
        """The packet of `next_s`, which is being sent."""
        _, number = heapq.heappop(self._due)
        self._sent_s[number] = now_s
        self._waiting.pop(self._cause.item(number), None)
        if (following := self._following.item(number)) >= 0:
            self._schedule(following, now_s)
        return number

    def arrived(self, number: int, now_s: float) -> None:
        now_s += self._travel_s
        self._arrived_s[number] = now_s
        if (answer := self._waiting.pop(number, None)) is not None:
            self._schedule(answer, now_s)

    def _schedule(self, number: int, earliest_s: float) -> None:
        due_s = self._times_s.item(number)
        if (cause := self._cause.item(number)) >= 0:
            if (arrived_s := self._arrived_s.item(cause)) == math.inf:
                self._waiting[cause] = number
            due_s += min(arrived_s, self._sent_s.item(cause) + PATIENCE_S) - self._times_s.item(
                cause
            )
        heapq.heappush(self._due, (max(due_s, earliest_s), number))
