"""Sends the traffic at its times from every host, and notes when each packet arrives.

It is a process of its own, so that the controller's work does not delay it. What it sees goes into
shared memory, where the run can read it at any moment, also when interrupted.
"""

import contextlib
import gc
import math
import mmap
import multiprocessing
import select
import socket
import time
from collections.abc import Sequence

import numpy as np

from controlplane.flow import reverse
from flowbed.inputs.traces.trace import Array
from flowbed.traffic import frames
from flowbed.traffic.placement import Traffic

LATE_S = 0.05

_ANSWER = 1 << 39  # in a packet's number
_START, _SENT, _RECEIVED, _DUPLICATES, _LATE, _WORST_LAG = range(6)
_LOOK_EVERY = 16  # packets sent, when there is no time to wait


def _shared(size: int, value: float) -> Array:
    array = np.frombuffer(mmap.mmap(-1, max(size, 1) * 8), np.float64)[:size]
    array[:] = value
    return array


class Agent:
    def __init__(self, traffic: Traffic, sockets: Sequence[socket.socket]) -> None:
        """Call it before the event loop starts, since it forks."""
        self._traffic, self._sockets = traffic, sockets
        self.delivered_s = _shared(traffic.packets.size, math.nan)
        self._answered_s = _shared(traffic.packets.size if traffic.pings else 0, math.nan)
        self._state = _shared(6, 0)
        context = multiprocessing.get_context("fork")
        self._go = context.Event()
        self._process = context.Process(target=self._run, daemon=True)
        self._process.start()

    def start(self, zero_s: float) -> None:
        """`zero_s` is when, by the monotonic clock, the traffic's time 0 is."""
        self._state[_START] = zero_s
        self._go.set()

    def stop(self) -> None:
        self._process.kill()
        self._process.join()

    @property
    def alive(self) -> bool:
        return self._process.is_alive()

    @property
    def sent(self) -> int:
        return int(self._state[_SENT])

    @property
    def received(self) -> int:
        return int(self._state[_RECEIVED])

    @property
    def duplicates(self) -> int:
        return int(self._state[_DUPLICATES])

    def answered_s(self) -> dict[int, float]:
        pinged = np.isin(self._traffic.packets.flow, list(self._traffic.pings))
        return {
            i: float(self._answered_s[i])
            for i in np.flatnonzero(pinged & ~np.isnan(self.delivered_s)).tolist()
        }

    def warnings(self) -> list[str]:
        late, worst_s = int(self._state[_LATE]), self._state[_WORST_LAG]
        if late <= 0.01 * self.sent:
            return []
        return [
            f"the sender could not keep up: {late:,} packets left "
            f"over {LATE_S * 1000:g} ms late, one by {worst_s:.2f} s"
        ]

    def _run(self) -> None:
        gc.disable()
        traffic, state, sockets = self._traffic, self._state, self._sockets
        flows, senders = traffic.flows, traffic.senders.tolist()
        self._poller, self._by_number = select.epoll(), {sock.fileno(): sock for sock in sockets}
        for sock in sockets:
            self._poller.register(sock, select.EPOLLIN)
        self._go.wait()
        self._zero_s = zero_s = float(state[_START])
        for number, (time_s, flow, length, tos, flags) in enumerate(
            frames.rows(traffic.packets, 1024)
        ):
            frame = frames.build(flows[flow], length, tos, flags, number)
            if number % _LOOK_EVERY == 0:
                self._listen(0)
            while (lag_s := time.monotonic() - zero_s - time_s) < 0:
                self._listen(-lag_s)
            if lag_s > LATE_S:
                state[_LATE] += 1
                state[_WORST_LAG] = max(state[_WORST_LAG], lag_s)
            state[_SENT] = number + 1
            _send(sockets[senders[flow]], frame)
        while True:
            self._listen(1)

    def _listen(self, wait_s: float) -> None:
        # epoll's own wait is in whole milliseconds, so select waits on it.
        if select.select([self._poller], [], [], wait_s)[0]:
            for descriptor, _ in self._poller.poll(0):
                sock = self._by_number[descriptor]
                with contextlib.suppress(OSError):
                    while True:
                        self._on_frame(sock, sock.recv(12))

    def _on_frame(self, sock: socket.socket, head: bytes) -> None:
        if not head.startswith(frames.MARK):
            return
        number, traffic = int.from_bytes(head[7:]), self._traffic
        times_s = self._answered_s if number & _ANSWER else self.delivered_s
        if not math.isnan(times_s[number & ~_ANSWER]):
            self._state[_DUPLICATES] += 1
            return
        times_s[number & ~_ANSWER] = time.monotonic() - self._zero_s
        self._state[_RECEIVED] += 1
        if (
            traffic.pings
            and not number & _ANSWER
            and (flow := traffic.packets.flow[number]) in traffic.pings
        ):
            length = int(traffic.packets.length[number])
            _send(sock, frames.build(reverse(traffic.flows[flow]), length, number=number | _ANSWER))


def _send(sock: socket.socket, frame: bytes) -> None:
    try:
        sock.send(frame)
    except OSError:  # the link is down, and the packet counts as lost
        return
