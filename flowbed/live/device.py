"""Makes a live switch as slow as the scenario's device, outside the controller's core.

Writes and polls are held in the control channel, at the switch's end. Packet-ins are limited by a
meter in the switch itself.
"""

import asyncio
import dataclasses
from collections import Counter, deque

from controlplane import messages as m
from controlplane.p4runtime.clock import ControllerClock
from controlplane.p4runtime.codec.encode import MeterRate
from controlplane.p4runtime.driver import DelayLine, LineEnds, after
from controlplane.p4runtime.session import Target
from flowbed.device import DeviceLimits, SlowDevice

_CANCEL_AFTER_S = 0.5
"""The time that a switch gets to apply a write that was cancelled while it was held."""
_METER_TOLERANCE = 0.02
_GROWTH = {m.Op.ADD: 1, m.Op.MODIFY: 0, m.Op.DELETE: -1}


def delays_writes(limits: DeviceLimits) -> bool:
    return bool(limits.updates_per_s or limits.request_s or limits.entries_read_per_s)


def packet_in_meter(limits: DeviceLimits, slow: float = 1) -> MeterRate | None:
    """Return the meter for the packet-in limit, whose rate P4Runtime requires to be an integer."""
    if not limits.packet_ins_per_s:
        return None
    return MeterRate(max(round(limits.packet_ins_per_s / slow), 1), limits.packet_in_burst)


def metered(target: Target, limits: DeviceLimits, slow: float = 1) -> Target:
    return dataclasses.replace(target, packet_in_meter=packet_in_meter(limits, slow))


def device_warnings(limits: DeviceLimits, slow: float = 1, controller: bool = True) -> list[str]:
    """Return a warning for each limit that a live run cannot apply as it is given."""
    warnings = []
    if (wanted := limits.packet_ins_per_s) and (meter := packet_in_meter(limits, slow)):
        actual = meter.packets_per_s * slow
        if abs(actual / wanted - 1) > _METER_TOLERANCE:
            warnings.append(
                f"the packet-in limit is {actual:g} a second instead of {wanted:g}, because a "
                "meter's rate is a whole number of packets in each real second"
                + ("; choose a --slow that divides the limit" if slow > 1 else "")
            )
    if delays_writes(limits) and not controller:
        warnings.append(
            "the device's limits on writes and reads apply only to flowbed's controller, which is "
            "turned off"
        )
    return warnings


class DeviceLine(DelayLine):
    """A control channel that ends at a slow device.

    A write reaches the switch when `SlowDevice` says that it is done. A poll reaches the switch at
    once, and its response is held instead. No limit applies while the clock is stopped.
    """

    def __init__(
        self, clock: ControllerClock, limits: DeviceLimits, delay_s: float, ends: LineEnds
    ) -> None:
        super().__init__(delay_s, ends)
        self._clock = clock
        self._limits = limits
        self._limited = delays_writes(limits)
        self._device: SlowDevice | None = None
        """The device's agent, while the switch is connected and has a limit."""
        self._held: deque[tuple[float, m.Write]] = deque()
        """The writes that the device has queued, each with the time at which it is done."""
        self._cancelled: dict[int, m.Cancel] = {}
        self._timer: asyncio.TimerHandle | None = None
        self._reads: dict[int, tuple[float, m.Read]] = {}
        """When each unanswered read is done, by its request id."""
        self._sizes: Counter[m.TableId] = Counter()
        """The entries in each table, as last read and adjusted for the writes since."""

    def up(self, event: m.Event) -> None:
        if self._limited:
            if type(event) is m.Stats and event.request in self._reads:
                if not self._reads[event.request][1].only:
                    self._note_sizes(event)
                self._answer_when_done(event)
                return
            if type(event) is m.Connected:
                self._device = SlowDevice(self._limits)
                self._note_sizes(event)
            elif type(event) is m.Disconnected:  # The queued requests end with the connection.
                self._device = None
                self._held.clear()
                self._cancelled.clear()
                self._reads.clear()
                self._release()
        super().up(event)

    def _note_sizes(self, contents: m.Connected | m.Stats) -> None:
        self._sizes[m.TableId.FLOWS] = len(contents.flows)
        for table, entries in contents.others.items():
            self._sizes[table] = len(entries)

    def _answer_when_done(self, stats: m.Stats) -> None:
        if stats.request not in self._reads:
            return
        if wait_s := self._wait_s(self._reads[stats.request][0]):
            after(wait_s, self._answer_when_done, stats)
        else:
            del self._reads[stats.request]
            super().up(stats)

    def _wait_s(self, done_s: float) -> float:
        return self._clock.wait_s(done_s) if self._clock.running else 0.0

    def arrive(self, commands: list[m.Command]) -> None:
        """Queue the writes and polls at the device, and execute the other commands at once."""
        if (device := self._device) is None:
            self.execute(commands)
            return
        now_s = self._clock.now_s()
        running = self._clock.running
        immediate = list[m.Command]()
        for command in commands:
            if type(command) is m.Write:
                done_s = device.write_done_s(len(command.updates), now_s) if running else now_s
                self._held.append((done_s, command))
                continue
            if type(command) is m.Cancel and any(command.write is w for _, w in self._held):
                # As in the simulator, a write that the device has queued is still applied.
                self._cancelled[command.write.request] = command
                continue
            if type(command) is m.Read:
                entries = self._entries_of(command)
                done_s = device.read_done_s(entries, now_s) if running else now_s
                self._reads[command.request] = done_s, command
            immediate.append(command)
        if immediate:
            self.execute(immediate)
        if self._held and not (self._timer and running):
            self._release()

    def _entries_of(self, read: m.Read) -> int:
        if read.only:
            return len(read.only.keys)
        others = self._sizes[m.TableId.ACL] + self._sizes[m.TableId.PATHS]
        return self._sizes[m.TableId.FLOWS] + (others if read.all_tables else 0)

    def _release(self) -> None:
        """Execute the held writes that are due, and set the timer for the next one."""
        if self._timer:
            self._timer.cancel()
            self._timer = None
        while self._held:
            done_s, write = self._held[0]
            if wait_s := self._wait_s(done_s):
                self._timer = asyncio.get_running_loop().call_later(wait_s, self._release)
                return
            self._held.popleft()
            for op, table, _, _ in write.updates:
                self._sizes[table] += _GROWTH[op]
            self.execute([write])
            if cancel := self._cancelled.pop(write.request, None):
                after(_CANCEL_AFTER_S * self._clock.slow, self.execute, list[m.Command]([cancel]))

    def execute(self, commands: list[m.Command]) -> None:
        """Hand commands to the session, once the device has no more reason to hold them."""
        super().arrive(commands)
