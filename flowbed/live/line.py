"""The testbed's control channel: it tells the sender where packets are, and stretches for `--slow`.

A slowed run stretches everything that has a time. A switch cannot be told to take longer over a
miss or a write, so the difference is waited out here: each message takes `slow` times its nominal
latency, of which the machine's real latency is a part.
"""

import math
import time

from controlplane import messages as m
from controlplane.p4runtime.clock import Clock
from controlplane.p4runtime.line import Ends, Line, after
from flowbed.live.agent import Whereabouts
from flowbed.results.recorder import Recorder
from flowbed.sim.timing import BMV2

_SMOOTHING = 0.05
_OUTLIER_S = 0.01


class TestbedLine(Line):
    def __init__(
        self,
        clock: Clock,
        whereabouts: Whereabouts,
        recorder: Recorder,
        delay_s: float,
        ends: Ends,
    ) -> None:
        super().__init__(delay_s, ends)
        self.misses, self.rise_s = 0, 0.0
        """Misses, and the sum of the times that they took to come up, in the scenario's time."""
        self._clock, self._whereabouts, self._recorder = clock, whereabouts, recorder
        self._entries = 0
        self._reading_until_s = self._released_s = -math.inf
        self._written_s, self._write_s = 0.0, BMV2.write_s

    def up(self, event: m.Event) -> None:
        slow, more_s = self._clock.slow, 0.0
        if type(event) is m.PacketIn:
            self._whereabouts.note(event.packet)
            self._recorder.miss(event.flow)
            took_s = self._clock.now_s() - event.missed_s
            self.misses, self.rise_s = self.misses + 1, self.rise_s + min(took_s, _OUTLIER_S)
            if slow > 1:  # and never before the miss ahead of it
                now_s = time.monotonic()
                due_s = now_s + (BMV2.packet_in_s - took_s) * slow
                self._released_s = max(due_s, self._released_s + 1e-5)
                more_s = max(self._released_s - now_s, 1e-6)
        elif slow > 1:
            if type(event) is m.Written:
                took_s = min(time.monotonic() - self._written_s, _OUTLIER_S)
                self._write_s += _SMOOTHING * (took_s - self._write_s)
            elif type(event) is m.Stats:
                more_s = self._reading_until_s - time.monotonic()
            elif type(event) is m.Closed:
                more_s = BMV2.digest_s * (slow - 1)
        after(more_s, super().up, event)

    def arrive(self, commands: list[m.Command]) -> None:
        slow = self._clock.slow
        if slow == 1:
            self._send(commands)
            return
        arrival_s, others = time.monotonic(), []
        for command in commands:
            if type(command) is m.Write:
                work_s = (BMV2.write_s + BMV2.change_s * len(command.changes)) * slow
                held_s = max(self._reading_until_s - arrival_s, 0.0)
                after(held_s + work_s - self._write_s, self._send, [command])
            elif type(command) is m.Read:
                self._reading_until_s = arrival_s + BMV2.read_s(command, self._entries) * slow
                self._send([command])
            else:
                others.append(command)
                if type(command) is m.SetOccupancy:
                    self._entries = command.flow_entries
        if others:
            after(BMV2.packet_out_s * (slow - 1), self._send, others)

    def _send(self, commands: list[m.Command]) -> None:
        for command in commands:
            if type(command) is m.PacketOut:
                self._whereabouts.note(command.packet, outside=False)
                if command.missed_s:
                    self._recorder.delays_s.append(self._clock.now_s() - command.missed_s)
            elif type(command) is m.Write:
                self._written_s = time.monotonic()
        super().arrive(commands)
