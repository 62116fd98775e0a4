"""Virtual time. Quiet stretches are skipped, so a gap of years costs nothing."""

from typing import Final

from flowbed.results.measuring.recorder import Recorder
from flowbed.sim.channel import Channel

QUIET_S: Final = 12.0
"""After this long without a packet, polls can show nothing new and are not simulated."""


class VirtualClock:
    def __init__(self, channel: Channel, recorder: Recorder) -> None:
        self.packet_s = 0.0
        """When the latest packet was sent."""
        self._channel = channel
        self._agenda = channel.agenda
        self._recorder = recorder

    def run_until(self, until_s: float) -> None:
        """Take every event, every deadline of the controller and every sample, in order."""
        channel = self._channel
        agenda = self._agenda
        recorder = self._recorder
        quiet_s = self.packet_s + QUIET_S
        while True:
            event_s = agenda.next_s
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
                agenda.step()
            else:
                channel.advance(now_s)
        if channel.wake_s < until_s:  # a skipped poll is made now, not in the past
            channel.wake_s = until_s
        agenda.horizon_s = now_s if now_s < channel.wake_s else channel.wake_s
