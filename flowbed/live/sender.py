"""Sends every host's packets at their scheduled times, and records when each one arrives.

The sender is a separate process, so that the controller's work does not delay it. It writes its
records to shared memory, where the run can read them at any moment, even after an interrupt.

BMv2's queues hold 64 packets, and overflow as soon as one of BMv2's threads has to wait for a core.
The sender therefore has a send window: it keeps at most `WINDOW` packets inside the switches. A
packet counts as inside from when it is sent until it is delivered, reaches the controller or enters
a delayed link. After a packet-out, the packet counts as inside again.
"""

import contextlib
import gc
import math
import mmap
import multiprocessing
import select
import socket
import time
from collections import deque
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from flowbed.inputs.traces.trace import Array
from flowbed.traffic import frames
from flowbed.traffic.causal import CausalReplay
from flowbed.traffic.placement import Traffic

LATE_S = 0.05
"""A packet is late if it is sent over this many seconds of scenario time behind schedule."""
WINDOW = 48
LOST_AFTER_S = 0.5
"""After this time, a packet is presumed lost and no longer counts towards the `WINDOW` limit."""

_REPLY = 1 << 39  # this bit of a packet's serial number marks the reply to a ping
# These index the shared array of the sender's state. The last four are `SenderPace`'s fields.
_START, _SENT, _RECEIVED, _DUPLICATES, _WINDOW_FULL, _DROPPED = range(6)
_LATE, _WORST_LAG, _BEHIND, _BEHIND_S = range(6, 10)
_RECEIVE_EVERY = 16  # a busy sender reads arrivals after this many packets
_BEHIND_FROM_S = 0.005
_LONGEST_WAIT_S = 0.02


def _shared(size: int, value: float, kind: Any = np.float64) -> Array:
    """Return an array filled with `value`, in memory that forked processes share."""
    array: Array = np.frombuffer(mmap.mmap(-1, max(size, 1) * np.dtype(kind).itemsize), kind)[:size]
    array[:] = value
    return array


def number_of(frame: bytes) -> int:
    """Return a frame's serial number, or -1 if the sender did not build the frame.

    The reply to a ping has the serial number of that ping.
    """
    return int.from_bytes(frame[7:12]) & ~_REPLY if frame.startswith(frames.MARK) else -1


def is_reply(frame: bytes) -> bool:
    return bool(int.from_bytes(frame[7:12]) & _REPLY)


class SenderPace(NamedTuple):
    """How well the sender kept to its schedule."""

    sent: int
    late: float
    """The number of packets that were sent more than `LATE_S` behind schedule."""
    worst_lag_s: float
    behind: float
    """The number of packets sent while the sender was behind schedule and running at top speed."""
    behind_s: float
    """The wall-clock time that it took to send the packets counted in `behind`."""


class PacketTracker:
    """Records which packets have left the switches, in memory that forked processes share."""

    def __init__(self, packets: int) -> None:
        self.outside = _shared(packets, 0, np.uint8)

    def note(self, frame: bytes, outside: bool = True) -> None:
        """Record that a frame has left the switches, or with `outside=False` has re-entered."""
        number = int.from_bytes(frame[7:12])
        if frame.startswith(frames.MARK) and number < len(self.outside):
            self.outside[number] = outside


class TrafficSender:
    """Starts, controls and reads the process that sends and receives the traffic."""

    def __init__(
        self,
        traffic: Traffic,
        sockets: Sequence[socket.socket],
        slow: float = 1,
        causal: bool = False,
        window: int = WINDOW,
    ) -> None:
        """Fork the sending process. Call this before the event loop starts.

        `sockets` has one packet socket for each host. Nothing is sent until `start` is called.
        """
        self._traffic = traffic
        self._sockets = sockets
        self._slow = slow
        self._window = window
        self._causal = CausalReplay(traffic, traffic.packets.time_s) if causal else None
        self.tracker = PacketTracker(traffic.packets.size)
        self.delivered_s = _shared(traffic.packets.size, math.nan)
        self._answered_s = _shared(traffic.packets.size if traffic.pings else 0, math.nan)
        self._state = _shared(10, 0)
        self._state[_START] = math.inf
        self._process = multiprocessing.get_context("fork").Process(target=self._run, daemon=True)
        self._process.start()

    def start(self, zero_s: float) -> None:
        """Start or resume sending. `zero_s` is the traffic's time 0 on the monotonic clock."""
        self._state[_START] = zero_s

    def pause(self) -> None:
        self._state[_START] = math.inf

    def report_drops(self, packets: float) -> None:
        """Set how many recent packets the switches dropped. These do not count towards `WINDOW`."""
        self._state[_DROPPED] = packets
        self._state[_WINDOW_FULL] = 0

    def stop(self) -> None:
        self._process.kill()
        self._process.join()

    @property
    def alive(self) -> bool:
        return self._process.is_alive()

    @property
    def window_full(self) -> bool:
        """Whether the `WINDOW` limit has made the sender wait since the last `report_drops`."""
        return bool(self._state[_WINDOW_FULL])

    @property
    def sent(self) -> int:
        return int(self._state[_SENT])

    @property
    def received(self) -> int:
        return int(self._state[_RECEIVED])

    @property
    def duplicates(self) -> int:
        return int(self._state[_DUPLICATES])

    @property
    def pace(self) -> SenderPace:
        return SenderPace(self.sent, *self._state[_LATE:].tolist())

    def answered_s(self) -> dict[int, float]:
        """Map each delivered ping's serial number to its reply's arrival time, or NaN if none."""
        pinged = np.isin(self._traffic.packets.flow, list(self._traffic.pings))
        return {
            i: float(self._answered_s[i])
            for i in np.flatnonzero(pinged & ~np.isnan(self.delivered_s)).tolist()
        }

    def _run(self) -> None:
        """Send each packet on schedule and record arrivals. This is the forked process's body."""
        gc.disable()
        traffic = self._traffic
        state = self._state
        sockets = self._sockets
        slow = self._slow
        flows = traffic.flows
        senders = traffic.senders.tolist()
        self._poller = select.epoll()
        self._by_number = {sock.fileno(): sock for sock in sockets}
        for sock in sockets:
            self._poller.register(sock, select.EPOLLIN)
        self._zero_s = math.inf
        self._marks = deque([(0.0, 0)])  # pairs of (time, packets sent by that time)
        packets = traffic.packets
        causal = self._causal
        credit = 0
        previous_s = 0.0
        self._order = np.arange(packets.size)  # serial numbers, in the order of sending
        for sent in range(packets.size):
            if sent % _RECEIVE_EVERY == 0:
                self._listen(0)
            while True:
                now_s = time.monotonic()
                zero_s = state.item(_START)
                time_s = causal.next_s() if causal else packets.time_s.item(sent)
                if (lag_s := now_s - zero_s - time_s * slow) < 0:
                    self._listen(min(-lag_s, _LONGEST_WAIT_S))
                elif credit <= 0 and (credit := self._credit(sent, now_s)) <= 0:
                    state[_WINDOW_FULL] = 1
                    self._listen(0.0005)
                else:
                    break
            number = self._order[sent] = causal.take((now_s - zero_s) / slow) if causal else sent
            flow = packets.flow.item(number)
            details = packets.length.item(number), packets.tos.item(number)
            frame = frames.build(flows[flow], *details, packets.tcp_flags.item(number), number)
            if lag_s > _BEHIND_FROM_S:
                state[_BEHIND] += 1
                state[_BEHIND_S] += min(now_s - previous_s, lag_s)
                if lag_s > LATE_S * slow:
                    state[_LATE] += 1
                    state[_WORST_LAG] = max(state[_WORST_LAG], lag_s / slow)
            credit -= 1
            previous_s = now_s
            self._zero_s = zero_s
            state[_SENT] = sent + 1
            _send(sockets[senders[flow]], frame)
        while True:
            self._listen(1)

    def _credit(self, sent: int, now_s: float) -> int:
        """Return how many packets may be sent before the `WINDOW` limit must be checked again."""
        marks = self._marks
        if marks[-1][1] != sent:
            marks.append((now_s, sent))
        while len(marks) > 1 and marks[1][0] < now_s - LOST_AFTER_S:
            marks.popleft()
        places = slice(marks[0][1], sent)
        recent = self.tracker.outside[self._order[places] if self._causal else places]
        inside = len(recent) - np.count_nonzero(recent) - self._state[_DROPPED]
        return min(int(self._window - inside), _RECEIVE_EVERY)

    def _listen(self, wait_s: float) -> None:
        """Wait up to `wait_s` for frames to reach any host, and record every frame that arrived."""
        # epoll's timeout is in whole milliseconds, so the finer select() does the waiting.
        if select.select([self._poller], [], [], wait_s)[0]:
            for descriptor, _ in self._poller.poll(0):
                sock = self._by_number[descriptor]
                with contextlib.suppress(OSError):
                    while True:
                        self._on_frame(sock, sock.recv(12))

    def _on_frame(self, sock: socket.socket, head: bytes) -> None:
        """Record the arrival of a frame from its first 12 bytes, and reply if it is a ping."""
        if not head.startswith(frames.MARK):
            return
        number = int.from_bytes(head[7:])
        traffic = self._traffic
        times_s = self._answered_s if number & _REPLY else self.delivered_s
        if not math.isnan(times_s.item(number & ~_REPLY)):
            self._state[_DUPLICATES] += 1
            return
        times_s[number & ~_REPLY] = (time.monotonic() - self._zero_s) / self._slow
        self.tracker.outside[number & ~_REPLY] = True
        self._state[_RECEIVED] = self._state.item(_RECEIVED) + 1
        if self._causal and not number & _REPLY:
            self._causal.arrived(number, times_s.item(number))
        if (
            traffic.pings
            and not number & _REPLY
            and (flow := traffic.packets.flow[number]) in traffic.pings
        ):
            length = int(traffic.packets.length[number])
            _send(sock, frames.build(traffic.flows[flow].reverse(), length, number=number | _REPLY))


def _send(sock: socket.socket, frame: bytes) -> None:
    try:
        sock.send(frame)
    except OSError:  # the link is down, and the packet counts as lost
        return
