"""The control channel of a live run. It applies `--slow`, and tracks packets for the sender.

With `--slow N`, everything must take N times as long, but a switch cannot be told to take longer
over a packet-in or a write. The channel therefore delays each message. For example, suppose that an
operation's nominal latency (its value in `flowbed.bmv2`) is 1 ms, N is 4, and the switch really
took 1.5 ms. The channel then adds 2.5 ms, so that the total is 4 ms.

The switch's periodic scan for idle entries cannot be slowed either. The channel shortens each idle
timer by one real scan interval, so that the idle-timeout notification arrives early. The channel
then holds the notification until the time at which a switch N times slower would have scanned.
"""

import math
import time

from controlplane import messages as m
from controlplane.messages import NOTIFICATION_S
from controlplane.p4runtime.clock import ControllerClock
from controlplane.p4runtime.driver import LineEnds, after
from controlplane.table.ageing import SWEEP_S
from flowbed.bmv2 import BMV2
from flowbed.device import DeviceLimits
from flowbed.live.device import DeviceLine
from flowbed.live.pace import LateMissCounter
from flowbed.live.sender import PacketTracker
from flowbed.results.measuring.recorder import Recorder

_SMOOTHING = 0.05
_OUTLIER_S = 0.01


class TestbedLine(DeviceLine):
    """The control channel to one switch of the testbed."""

    def __init__(
        self,
        clock: ControllerClock,
        limits: DeviceLimits,
        tracker: PacketTracker,
        recorder: Recorder,
        late: LateMissCounter,
        delay_s: float,
        ends: LineEnds,
    ) -> None:
        to_cache = late.watching(ends.to_cache) if ends.to_cache else None
        watched = LineEnds(late.watching(ends.to_core), to_cache, ends.to_switch)
        super().__init__(clock, limits, delay_s, watched)
        self._late = late
        self.misses = 0
        self.total_latency_s = 0.0
        """The total latency of the packet-ins counted in `misses`, in scenario time. Each packet-in
        adds at most `_OUTLIER_S`.
        """
        self._tracker = tracker
        self._recorder = recorder
        self._entries = 0
        self._idle_slots: dict[int, None] | None = None
        self._reading_until_s = self._busy_until_s = self._last_packet_in_s = -math.inf
        self._written_s: dict[int, float] = {}  # when each pending request was sent
        self._write_s = BMV2.write_s

    def up(self, event: m.Event) -> None:
        """Pass an event from the switch towards the controller, with the delay for `--slow`."""
        slow = self._clock.slow
        extra_s = 0.0
        if type(event) is m.PacketIn:
            self._tracker.note(event.packet)
            took_s = self._clock.now_s() - event.missed_s
            self.misses += 1
            self.total_latency_s += min(took_s, _OUTLIER_S)
            if slow > 1:  # stretch the latency, and keep the packet-ins in order
                now_s = time.monotonic()
                due_s = now_s + (BMV2.packet_in_s - took_s) * slow
                self._last_packet_in_s = max(due_s, self._last_packet_in_s + 1e-5)
                extra_s = max(self._last_packet_in_s - now_s, 1e-6)
        elif slow > 1:
            if type(event) is m.IdleNotifications:
                self._queue_notifications(event)
                return
            if type(event) is m.Written:
                took_s = min(time.monotonic() - self._written_s.pop(event.request), _OUTLIER_S)
                self._write_s += _SMOOTHING * (took_s - self._write_s)
            elif type(event) is m.Stats:
                extra_s = self._reading_until_s - time.monotonic()
            elif type(event) is m.Closed:
                extra_s = BMV2.digest_s * (slow - 1)
        after(extra_s, super().up, event)

    def _queue_notifications(self, notifications: m.IdleNotifications) -> None:
        """Hold idle-timeout notifications until the slowed switch's next ageing scan."""
        if self._idle_slots is None:
            scan_s = (self._clock.now_s() / SWEEP_S + 0.5) // 1 * SWEEP_S + SWEEP_S / 2
            after(
                self._clock.wait_s(scan_s) or 1e-6,
                self._deliver_notifications,
                notifications.switch,
            )
        self._idle_slots = (self._idle_slots or {}) | dict.fromkeys(notifications.slots)

    def _deliver_notifications(self, switch: str) -> None:
        slots = self._idle_slots
        self._idle_slots = None
        if slots:
            after(
                NOTIFICATION_S * self._clock.slow,
                super().up,
                m.IdleNotifications(switch, list(slots)),
            )

    def _early(self, write: m.WriteTimers) -> m.WriteTimers:
        """Shorten idle timers by one real scan interval, and drop notifications held for them."""
        early_s = (SWEEP_S + NOTIFICATION_S) / self._clock.slow
        if idle_slots := self._idle_slots:
            for _, slot, _ in write.updates:
                idle_slots.pop(slot, None)
        updates = [(op, slot, max(left_s - early_s, 1e-6)) for op, slot, left_s in write.updates]
        return m.WriteTimers(write.switch, write.request, updates)

    def execute(self, commands: list[m.Command]) -> None:
        """Pass the controller's commands to the switch, with the delays for `--slow`."""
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
        """Pass commands to the switch, and record those that the run's measurements need."""
        for command in commands:
            if type(command) is m.PacketOut:
                self._tracker.note(command.packet, outside=False)
                if command.missed_s:
                    self._recorder.note_release(
                        command.packet, command.missed_s, self._clock.now_s()
                    )
            elif type(command) is m.SetOccupancy:
                self._entries = command.flow_entries
            elif type(command) is m.Read:
                self._late.note_poll(self._clock.now_s(), BMV2.read_s(command, self._entries))
            elif type(command) is m.Write and self._clock.slow > 1:
                self._written_s[command.request] = time.monotonic()
        super().execute(commands)
