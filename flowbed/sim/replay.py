"""Sends the traffic: at its recorded times, or each packet after the one that it answers.

Hits never reach the controller. Once a flow has hit all the way along its path, the entries that
it passed are its short cut, and its later packets only update their counters.
"""

import math
from collections.abc import Callable
from typing import Final

from flowbed.progress import report
from flowbed.sim.agenda import Agenda
from flowbed.sim.clock import QUIET_S, VirtualClock
from flowbed.sim.dataplane import DataPlane, Packet
from flowbed.traffic.causal import CausalReplay
from flowbed.traffic.placement import Traffic

_CHUNK: Final = 16_384


class Replay:
    def __init__(
        self,
        traffic: Traffic,
        plane: DataPlane,
        clock: VirtualClock,
        agenda: Agenda,
        progress: Callable[[str], None] | None,
    ) -> None:
        self.position = 0
        """The latest packet that took no short cut."""
        self._traffic = traffic
        self._plane = plane
        self._clock = clock
        self._agenda = agenda
        self._progress = progress

    def as_recorded(self) -> None:
        plane = self._plane
        clock = self._clock
        agenda = self._agenda
        flows = self._traffic.flows
        shortcuts = plane.shortcuts
        closing = plane.closing_flags
        tells_hits = plane.tells_hits
        previous_s = 0.0
        packets = self._traffic.packets._replace(time_s=plane.delivered_s)
        for first in range(0, packets.size, _CHUNK):
            self._pause(first)
            chunk = packets.take(slice(first, first + _CHUNK))
            times_s: list[float] = chunk.time_s.tolist()
            numbers: list[int] = chunk.flow.tolist()
            lengths: list[int] = chunk.length.tolist()
            tos: list[int] = chunk.tos.tolist()
            flags: list[int] = chunk.tcp_flags.tolist()
            for i, now_s in enumerate(times_s):
                if now_s >= agenda.horizon_s:
                    clock.packet_s = previous_s
                    clock.run_until(now_s)
                previous_s = now_s
                flow = numbers[i]
                entries = shortcuts[flow]
                if entries is None or (closing and flags[i] & closing):
                    clock.packet_s = now_s
                    self.position = first + i
                    packet = Packet(first + i, flows[flow], lengths[i], tos[i], flags[i])
                    plane.send(packet, flow, now_s)
                    continue
                for entry in entries:
                    entry.cell.hit_s = now_s
                    entry.packets += 1
                    entry.bytes += lengths[i]
                if tells_hits:
                    clock.packet_s = now_s
                    for entry in entries:
                        plane.tell_hit(entry, lengths[i], now_s)
        clock.packet_s = previous_s

    def causally(self, hit_s: float) -> None:
        """A packet that finds its rules takes `hit_s` from host to host."""
        plane = self._plane
        clock = self._clock
        agenda = self._agenda
        traffic = self._traffic
        packets = traffic.packets
        causal = CausalReplay(traffic, plane.delivered_s.copy(), hit_s)
        plane.listeners.append(causal.arrived)
        now_s = 0.0
        while (due_s := causal.next_s()) < math.inf:
            if due_s >= agenda.horizon_s:  # one step at a time, since an arrival may free a packet
                clock.run_until(due_s if agenda.horizon_s > now_s + QUIET_S else agenda.horizon_s)
                continue
            clock.packet_s = now_s = max(due_s, math.nextafter(now_s, math.inf))
            number = causal.take(now_s)
            if not number % _CHUNK:
                self._pause(number)
            flow: int = packets.flow.item(number)
            length: int = packets.length.item(number)
            flags: int = packets.tcp_flags.item(number)
            entries = plane.shortcuts[flow]
            if entries is None or flags & plane.closing_flags or plane.tells_hits:
                packet = Packet(
                    number, traffic.flows[flow], length, packets.tos.item(number), flags
                )
                plane.send(packet, flow, now_s)
                continue
            for entry in entries:
                entry.cell.hit_s = now_s
                entry.packets += 1
                entry.bytes += length
            plane.delivered_s[number] = now_s
            causal.arrived(number, now_s)

    def _pause(self, sent: int) -> None:
        """Compiled code notices a signal only when it calls into Python, as this does."""
        report(self._progress, sent, self._traffic.packets.size)
