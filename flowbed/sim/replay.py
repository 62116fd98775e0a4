"""The simulator's main loop, which sends the traffic and advances virtual time.

Packets are sent at their recorded times or, in causal replay, each after the delivery of the packet
that it answers. Once a packet has hit a rule at every switch, the entries that it hit become its
flow's cached path. The flow's later packets only update the counters and last-hit times of those
entries.
"""

import math
from collections.abc import Callable
from typing import Final

from flowbed.progress import report
from flowbed.results.measuring.recorder import Recorder
from flowbed.sim.channel import Channel
from flowbed.sim.dataplane import DataPlane, Packet
from flowbed.sim.eventqueue import EventQueue
from flowbed.traffic.causal import CausalReplay
from flowbed.traffic.placement import Traffic

_CHUNK_PACKETS: Final = 16_384
QUIET_S: Final = 12.0
"""After this long without a packet, polls can show nothing new and are not simulated. A gap of
years in the traffic therefore costs nothing.
"""


class VirtualClock:
    """Advances virtual time between packets."""

    def __init__(self, channel: Channel, recorder: Recorder) -> None:
        self.packet_s = 0.0
        """The time at which the latest packet was sent."""
        self._channel = channel
        self._event_queue = channel.event_queue
        self._recorder = recorder

    def run_until(self, until_s: float) -> None:
        """Run all events, controller deadlines and recorder samples up to `until_s`, in order."""
        channel = self._channel
        event_queue = self._event_queue
        recorder = self._recorder
        quiet_s = self.packet_s + QUIET_S
        while True:
            event_s = event_queue.next_s
            wake_s = channel.wake_s
            sample_s = recorder.next_s
            if wake_s > quiet_s and until_s > quiet_s:
                wake_s = channel.controller.deadline_s(polls=False)
            now_s = event_s if event_s < wake_s else wake_s
            if sample_s <= now_s:
                now_s = sample_s
            if now_s > until_s:
                break
            if now_s == sample_s:
                recorder.sample(now_s, min(event_s, wake_s, until_s) if now_s > quiet_s else 0.0)
            elif now_s == event_s:
                event_queue.step()
            else:
                channel.advance(now_s)
        if channel.wake_s < until_s:  # A skipped poll is made now, not in the past.
            channel.wake_s = until_s
        event_queue.horizon_s = now_s if now_s < channel.wake_s else channel.wake_s


class Replay:
    """Sends an experiment's packets into the data plane."""

    def __init__(
        self,
        traffic: Traffic,
        plane: DataPlane,
        clock: VirtualClock,
        event_queue: EventQueue,
        progress: Callable[[str], None] | None,
    ) -> None:
        self.position = 0
        """The number of the latest packet that was sent without a cached path."""
        self._traffic = traffic
        self._plane = plane
        self._clock = clock
        self._event_queue = event_queue
        self._progress = progress

    def as_recorded(self) -> None:
        """Send each packet at its recorded time."""
        plane = self._plane
        clock = self._clock
        event_queue = self._event_queue
        flows = self._traffic.flows
        cached_paths = plane.cached_paths
        closing = plane.closing_flags
        reports_hits = plane.reports_hits
        previous_s = 0.0
        packets = self._traffic.packets._replace(time_s=plane.delivered_s)
        for first in range(0, packets.size, _CHUNK_PACKETS):
            self._report_progress(first)
            chunk = packets.take(slice(first, first + _CHUNK_PACKETS))
            times_s: list[float] = chunk.time_s.tolist()
            numbers: list[int] = chunk.flow.tolist()
            lengths: list[int] = chunk.length.tolist()
            tos: list[int] = chunk.tos.tolist()
            flags: list[int] = chunk.tcp_flags.tolist()
            for i, now_s in enumerate(times_s):
                if now_s >= event_queue.horizon_s:
                    clock.packet_s = previous_s
                    clock.run_until(now_s)
                previous_s = now_s
                flow = numbers[i]
                entries = cached_paths[flow]
                if entries is None or (closing and flags[i] & closing):
                    clock.packet_s = now_s
                    self.position = first + i
                    packet = Packet(first + i, flows[flow], lengths[i], tos[i], flags[i])
                    plane.send(packet, flow, now_s)
                    continue
                for entry in entries:
                    entry.last_hit.hit_s = now_s
                    entry.packets += 1
                    entry.bytes += lengths[i]
                if reports_hits:
                    clock.packet_s = now_s
                    for entry in entries:
                        plane.report_hit(entry, lengths[i], now_s)
        clock.packet_s = previous_s

    def causally(self, hit_s: float) -> None:
        """Send each packet after the packet that it answers has been delivered.

        A packet that hits a rule at every switch takes `hit_s` from host to host.
        """
        plane = self._plane
        clock = self._clock
        event_queue = self._event_queue
        traffic = self._traffic
        packets = traffic.packets
        causal = CausalReplay(traffic, plane.delivered_s.copy(), hit_s)
        plane.listeners.append(causal.arrived)
        now_s = 0.0
        while (due_s := causal.next_s()) < math.inf:
            if due_s >= event_queue.horizon_s:
                # Advance one event at a time, because a delivery may make another packet due.
                clock.run_until(
                    due_s if event_queue.horizon_s > now_s + QUIET_S else event_queue.horizon_s
                )
                continue
            clock.packet_s = now_s = max(due_s, math.nextafter(now_s, math.inf))
            number = causal.take(now_s)
            if not number % _CHUNK_PACKETS:
                self._report_progress(number)
            flow: int = packets.flow.item(number)
            length: int = packets.length.item(number)
            flags: int = packets.tcp_flags.item(number)
            entries = plane.cached_paths[flow]
            if entries is None or flags & plane.closing_flags or plane.reports_hits:
                packet = Packet(
                    number, traffic.flows[flow], length, packets.tos.item(number), flags
                )
                plane.send(packet, flow, now_s)
                continue
            for entry in entries:
                entry.last_hit.hit_s = now_s
                entry.packets += 1
                entry.bytes += length
            plane.delivered_s[number] = now_s
            causal.arrived(number, now_s)

    def _report_progress(self, sent: int) -> None:
        """Report progress. This call into Python also lets compiled code notice Ctrl-C."""
        report(self._progress, sent, self._traffic.packets.size)
