"""The testbed's control channel: it tells the sender where packets are, and stretches for `--slow`.

A slowed run stretches everything that has a time. A switch cannot be told to take longer over a
miss or a write, so the difference is waited out here: each message takes `slow` times its nominal
latency, of which the machine's real latency is a part. Nor can its ageing sweep be slowed. So
timers are set one real sweep early, and their notices are held until the scenario's next sweep.
"""

import math
import time

from controlplane import messages as m
from controlplane.p4runtime.clock import ControllerClock
from controlplane.p4runtime.driver import DelayLine, LineEnds, after
from controlplane.table.ageing import NOTIFICATION_S, SWEEP_S
from flowbed.bmv2 import BMV2
from flowbed.live.pace import LateMissCounter
from flowbed.live.sender import PacketTracker
from flowbed.results.measuring.recorder import Recorder

_SMOOTHING = 0.05
_OUTLIER_S = 0.01


class TestbedLine(DelayLine):
    def __init__(
        self,
        clock: ControllerClock,
        tracker: PacketTracker,
        recorder: Recorder,
        late: LateMissCounter,
        delay_s: float,
        ends: LineEnds,
    ) -> None:
        to_cache = late.watching(ends.to_cache) if ends.to_cache else None
        super().__init__(delay_s, LineEnds(late.watching(ends.to_core), to_cache, ends.to_switch))
        self._late = late
        self.misses = 0
        self.rise_s = 0.0
        """Misses, and the sum of the times that they took to come up, in the scenario's time."""
        self._clock = clock
        self._tracker = tracker
        self._recorder = recorder
        self._entries = 0
        self._noticed: dict[int, None] | None = None
        self._reading_until_s = self._busy_until_s = self._released_s = -math.inf
        self._written_s: dict[int, float] = {}  # by request
        self._write_s = BMV2.write_s

    def up(self, event: m.Event) -> None:
        slow = self._clock.slow
        more_s = 0.0
        if type(event) is m.PacketIn:
            self._tracker.note(event.packet)
            took_s = self._clock.now_s() - event.missed_s
            self.misses = self.misses + 1
            self.rise_s = self.rise_s + min(took_s, _OUTLIER_S)
            if slow > 1:  # and never before the miss ahead of it
                now_s = time.monotonic()
                due_s = now_s + (BMV2.packet_in_s - took_s) * slow
                self._released_s = max(due_s, self._released_s + 1e-5)
                more_s = max(self._released_s - now_s, 1e-6)
        elif slow > 1:
            if type(event) is m.IdleNotifications:
                self._hold(event)
                return
            if type(event) is m.Written:
                took_s = min(time.monotonic() - self._written_s.pop(event.request), _OUTLIER_S)
                self._write_s += _SMOOTHING * (took_s - self._write_s)
            elif type(event) is m.Stats:
                more_s = self._reading_until_s - time.monotonic()
            elif type(event) is m.Closed:
                more_s = BMV2.digest_s * (slow - 1)
        after(more_s, super().up, event)

    def _hold(self, notices: m.IdleNotifications) -> None:
        if self._noticed is None:
            sweep_s = (self._clock.now_s() / SWEEP_S + 0.5) // 1 * SWEEP_S + SWEEP_S / 2
            after(self._clock.wait_s(sweep_s) or 1e-6, self._sweep, notices.switch)
        self._noticed = (self._noticed or {}) | dict.fromkeys(notices.slots)

    def _sweep(self, switch: str) -> None:
        slots = self._noticed
        self._noticed = None
        if slots:
            after(
                NOTIFICATION_S * self._clock.slow,
                super().up,
                m.IdleNotifications(switch, list(slots)),
            )

    def _early(self, write: m.WriteTimers) -> m.WriteTimers:
        early_s = (SWEEP_S + NOTIFICATION_S) / self._clock.slow
        if noticed := self._noticed:
            for _, slot, _ in write.updates:
                noticed.pop(slot, None)
        changes = [(op, slot, max(left_s - early_s, 1e-6)) for op, slot, left_s in write.updates]
        return m.WriteTimers(write.switch, write.request, changes)

    def arrive(self, commands: list[m.Command]) -> None:
        slow = self._clock.slow
        if slow == 1:
            self._send(commands)
            return
        arrival_s = time.monotonic()
        others = list[m.Command]()
        for command in commands:
            if type(command) is m.Write:
                begins_s = max(arrival_s, self._reading_until_s, self._busy_until_s)
                self._busy_until_s = begins_s + BMV2.update_s * len(command.updates) * slow
                wait_s = self._busy_until_s - arrival_s + BMV2.write_s * slow - self._write_s
                after(wait_s, self._send, list[m.Command]([command]))
            elif type(command) is m.Read:
                self._reading_until_s = arrival_s + BMV2.read_s(command, self._entries) * slow
                self._send([command])
            elif type(command) is m.WriteTimers:
                others.append(self._early(command))
            else:
                others.append(command)
        if others:
            after(BMV2.packet_out_s * (slow - 1), self._send, others)

    def _send(self, commands: list[m.Command]) -> None:
        for command in commands:
            if type(command) is m.PacketOut:
                self._tracker.note(command.packet, outside=False)
                if command.missed_s:
                    self._recorder.note_release(command.missed_s, self._clock.now_s())
            elif type(command) is m.SetOccupancy:
                self._entries = command.flow_entries
            elif type(command) is m.Read:
                self._late.note_poll(self._clock.now_s(), BMV2.read_s(command, self._entries))
            elif type(command) is m.Write and self._clock.slow > 1:
                self._written_s[command.request] = time.monotonic()
        super().arrive(commands)
