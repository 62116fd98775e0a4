"""Schedules packets for `--replay causal`, in which a reply waits for its request to arrive.

For example, a SYN-ACK was recorded 2 ms after its SYN. If a table miss delays the SYN by 50 ms, the
SYN-ACK is sent 2 ms after the SYN arrives, and not at its recorded time.

A packet counts as a reply to the latest earlier packet of its reverse flow, if that packet was
recorded at most a second before. Any other packet keeps its recorded time. In both cases, the
packets of a connection keep their order.
"""

import heapq
import math
from typing import Final

import numpy as np

from flowbed.inputs.traces.trace import Array
from flowbed.traffic.placement import Traffic

REPLY_WITHIN_S: Final = 1.0
ARRIVAL_TIMEOUT_S: Final = 1.0
"""If a request has not arrived this long after it was sent, its reply stops waiting for it."""


class CausalReplay:
    """Tells an engine which packet to send next, given the arrivals that the engine reports.

    Only the next packet of each connection is scheduled at any time. Packets are identified by
    their index in the traffic.
    """

    def __init__(self, traffic: Traffic, times_s: Array, travel_s: float = 0.0) -> None:
        """`travel_s` is added to each arrival time, for an engine that forwards hits instantly."""
        self._travel_s = travel_s
        flow = traffic.packets.flow
        count = traffic.packets.size
        connection = traffic.connections()[flow]
        order = np.argsort(connection, kind="stable")
        continues = np.append(False, connection[order][1:] == connection[order][:-1])[:count]
        self._next_in_connection = np.full(count, -1)
        self._next_in_connection[order[:-1][continues[1:]]] = order[1:][continues[1:]]
        # A turn is a series of packets in one direction. Each packet of a turn replies to the last
        # packet of the turn before.
        turns = ~continues | np.append(True, flow[order][1:] != flow[order][:-1])[:count]
        start = np.maximum.accumulate(np.where(turns, np.arange(count), 0))
        cause = order[start - 1]
        is_reply = continues[start] & (times_s[order] - times_s[cause] <= REPLY_WITHIN_S)
        self._cause = np.full(count, -1)
        self._cause[order[is_reply]] = cause[is_reply]
        self._times_s = times_s
        self._sent_s = np.full(count, math.nan)
        self._arrived_s = np.full(count, math.inf)
        self._waiting: dict[int, int] = {}
        first = np.sort(order[~continues])
        self._due: list[tuple[float, int]] = list(
            zip(times_s[first].tolist(), first.tolist(), strict=True)
        )

    def next_s(self) -> float:
        """Return when the next packet is due. An arrival may bring that time forward."""
        while self._due:
            due_s, number = self._due[0]
            if math.isnan(self._sent_s.item(number)):
                return due_s
            heapq.heappop(self._due)
        return math.inf

    def take(self, now_s: float) -> int:
        """Mark the packet that is due at `next_s` as sent, and return its index."""
        _, number = heapq.heappop(self._due)
        self._sent_s[number] = now_s
        self._waiting.pop(self._cause.item(number), None)
        if (successor := self._next_in_connection.item(number)) >= 0:
            self._schedule(successor, now_s)
        return number

    def arrived(self, number: int, now_s: float) -> None:
        """Record a packet's arrival, and reschedule any reply that was waiting for it."""
        now_s += self._travel_s
        self._arrived_s[number] = now_s
        if (reply := self._waiting.pop(number, None)) is not None:
            self._schedule(reply, now_s)

    def _schedule(self, number: int, earliest_s: float) -> None:
        """Queue a packet, to be sent no sooner than `earliest_s`.

        If the packet is a reply to a request that is still in flight, it is queued as if the
        request arrived at `ARRIVAL_TIMEOUT_S`. `arrived` queues it again if the request is earlier.
        """
        due_s = self._times_s.item(number)
        if (cause := self._cause.item(number)) >= 0:
            if (arrived_s := self._arrived_s.item(cause)) == math.inf:
                self._waiting[cause] = number
            deadline_s = self._sent_s.item(cause) + ARRIVAL_TIMEOUT_S
            due_s += min(arrived_s, deadline_s) - self._times_s.item(cause)
        heapq.heappush(self._due, (max(due_s, earliest_s), number))


class _Connection:
    """The latest packet of a connection, and how far its current turn is shifted in time.

    The times that are named `undelayed` are those that the packets would have if nothing missed.
    """

    def __init__(self) -> None:
        self.flow = -1
        self.recorded_s = self.sent_s = self.undelayed_sent_s = -math.inf
        self.arrived_s = self.undelayed_arrived_s = 0.0
        self.cause_s = -math.inf
        """The recorded time of the packet that the current turn replies to."""
        self.shift_s = self.undelayed_shift_s = 0.0


class UndelayedReplay:
    """Works out when the packets of a finished causal replay would have arrived without misses.

    It repeats the schedule of `CausalReplay` twice: with the real arrivals, and with each packet's
    time in the network reduced by the delay that its misses added.
    """

    def __init__(self, flows: int, travel_s: float) -> None:
        self._connections: list[_Connection | None] = [None] * flows
        self._travel_s = travel_s

    def arrivals_s(
        self,
        flows: list[int],
        connections: list[int],
        times_s: list[float],
        arrivals_s: list[float],
        added_s: list[float],
    ) -> list[float]:
        """Return the undelayed arrival time of each of the next packets, or NaN for a lost one."""
        undelayed_s: list[float] = []
        for i, flow in enumerate(flows):
            state = self._connections[connections[i]]
            if state is None:
                state = self._connections[connections[i]] = _Connection()
            if flow != state.flow:
                state.flow = flow
                state.cause_s = state.recorded_s
                state.shift_s = state.arrived_s - state.recorded_s
                state.undelayed_shift_s = state.undelayed_arrived_s - state.recorded_s
            state.recorded_s = sent_s = undelayed_sent_s = times_s[i]
            if sent_s - state.cause_s <= REPLY_WITHIN_S:
                sent_s += state.shift_s
                undelayed_sent_s += state.undelayed_shift_s
            state.sent_s = sent_s = max(sent_s, state.sent_s)
            state.undelayed_sent_s = undelayed_sent_s = max(
                undelayed_sent_s, state.undelayed_sent_s
            )
            took_s = arrivals_s[i] - sent_s
            undelayed_took_s = took_s - added_s[i]
            undelayed_s.append(undelayed_sent_s + undelayed_took_s)
            state.arrived_s = sent_s + self._waited_for_s(took_s)
            state.undelayed_arrived_s = undelayed_sent_s + self._waited_for_s(undelayed_took_s)
        return undelayed_s

    def _waited_for_s(self, took_s: float) -> float:
        """Return how long a reply waits for a request that takes `took_s`, which is NaN if lost."""
        took_s += self._travel_s
        return took_s if took_s < ARRIVAL_TIMEOUT_S else ARRIVAL_TIMEOUT_S
