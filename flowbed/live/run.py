"""One live run: it plays the scenario, records it, and restarts any switch that dies."""

import asyncio
import gc
import math
import threading
import time
from collections import deque
from functools import partial
from pathlib import Path

from controlplane.errors import RunError
from controlplane.messages import LinkChanged
from controlplane.p4runtime.clock import ControllerClock
from controlplane.p4runtime.driver import Driver, new_loop
from controlplane.paths.topology import Link
from flowbed.bmv2 import BMV2
from flowbed.live.capture import PortCapture
from flowbed.live.channel import TestbedLine
from flowbed.live.counters import HostCounters, SwitchCounts
from flowbed.live.emulation import Emulation
from flowbed.live.folder import STATUS
from flowbed.live.inspection import publish, serving_rules
from flowbed.live.launch import LiveJob
from flowbed.live.pace import LateMissCounter, pace_warnings
from flowbed.live.sender import LOST_AFTER_S, TrafficSender, number_of
from flowbed.results.events import EventLog
from flowbed.results.measuring.outcome import Outcome, build_result
from flowbed.results.measuring.recorder import Recorder
from flowbed.results.result import Result
from flowbed.system.scheduling import StealTime, cores_awake

START_TIMEOUT_S = 120
SETTLED_S = 0.4
"""After the traffic, the run ends when nothing has arrived for this long and the delays."""
DRAIN_S = 10
MAX_RESTARTS = 5
RESTARTS_WITHIN_S = 5.0
"""A switch that dies more often than this ends the run."""
_TICK_S = 0.025
_TOLD_FAULTS = "refused_write", "failed_poll", "stream_error", "malformed"
_FEW_MISSES = 1000


class LiveRun:
    def __init__(
        self, job: LiveJob, folder: Path, stop: threading.Event, log: EventLog | None = None
    ) -> None:
        self.experiment = experiment = job.experiment
        self._scripted = {link for link, *_ in experiment.outages}
        self._scripted |= {link for link in experiment.topology.links if link.contacts is not None}
        cabled = experiment.topology.links if job.cli else self._scripted
        self._clock = ControllerClock(slow := experiment.scenario.slow)
        self.emulation = Emulation(experiment.network, job.switch, folder, cabled, slow)
        self._capture = PortCapture(experiment.network, job.pcap) if job.pcap else None
        self.controller = experiment.controller(log=log)
        self.controller.faults.on_fault = self._on_fault
        self.ready = threading.Event()
        self.failure: RunError | None = None
        self.prompt_left = False
        """Whether the user has ended it there, which is how such a run ends."""
        self._job = job
        self._folder = folder
        self._stop = stop
        sockets = [self.emulation.host_socket(host.name) for host in experiment.network.hosts]
        self.sender = TrafficSender(
            experiment.traffic, sockets, slow, experiment.scenario.replay == "causal"
        )
        self.emulation.start_relay(self.sender.tracker.note)
        self._recorder = Recorder(experiment, self.controller, number_of)
        self._late = LateMissCounter(experiment, self.controller)
        self._recorder.on_warm.append(self._late.end_warm_up)
        self._host_counters = HostCounters(self.emulation) if job.cli else None
        self._recorder.on_warm.append(self._forget_prompt_traffic)
        self._log = log
        self._scheduled_up = dict.fromkeys(cabled, True)
        self._failed: set[Link] = set()
        self._counts = SwitchCounts(experiment.watch)
        self._warm_duplicates = 0
        self._restarts: list[Result] = []
        self._warnings = self.emulation.warnings

    def run(self) -> Result:
        """What was measured, even if the run is stopped or fails midway."""
        gc.freeze()  # or each full collection would walk the traffic's flows, and stall the loop
        if not self._job.cli:  # nor a large table's rules: this process ends soon enough
            gc.set_threshold(*gc.get_threshold()[:2], 1 << 30)
        runner = asyncio.Runner(loop_factory=new_loop)
        steal = StealTime()
        with cores_awake(self._job.keep_awake), runner:
            try:
                runner.run(self._run())
            except RunError as error:
                if not self.ready.is_set():
                    raise
                self.failure = error
        sender = self.sender
        recorder = self._recorder
        sender.stop()
        self._warnings += self._capture.stop() if self._capture else []
        if cut_short := recorder.next_s < math.inf:
            time_s = min(self._clock.now_s(), recorder.next_s)
            recorder.sample(max(time_s, recorder.samples[-1].time_s))
        if self.prompt_left and (unsent := self.experiment.traffic.packets.size - sender.sent):
            self._warnings.append(f"the prompt was left with {unsent:,} packets still to be sent")
        outcome = Outcome(
            engine=self._job.switch,
            timing=None,
            delivered_s=sender.delivered_s[: sender.sent],
            answered_s=sender.answered_s(),
            arrivals=self._counts.arrivals,
            dropped=self._counts.dropped,
            prompt=self._host_counters.take() if self._host_counters else None,
            duplicates=sender.duplicates - self._warm_duplicates,
            partial=cut_short and (not self.prompt_left or self.failure is not None),
            restarts=self._restarts,
            warnings=[*self._warnings, *steal.warnings()],
        )
        result = build_result(self.experiment, recorder, outcome)
        times_s = self.experiment.traffic.packets.time_s[: sender.sent]
        result["warnings"] += pace_warnings(
            result, times_s, sender.pace, self._sluggishness(), self._late.count
        )
        return result

    def _forget_prompt_traffic(self) -> None:
        if self._host_counters:
            self._host_counters.take()

    def _sluggishness(self) -> float:
        lines = [line for line in self.driver.lines.values() if isinstance(line, TestbedLine)]
        misses = sum(line.misses for line in lines)
        if misses < _FEW_MISSES:
            return 1.0
        return sum(line.rise_s for line in lines) / misses / BMV2.packet_in_s

    def _on_fault(self, switch: str, kind: str, text: str) -> None:
        if kind in _TOLD_FAULTS:
            self._warnings.append(f"switch {switch}: {text}")

    def _check(self) -> None:
        self.emulation.check()
        if self._stop.is_set():
            raise RunError("interrupted while the switches were starting")

    async def _run(self) -> None:
        clock = self._clock
        recorder = self._recorder
        targets = self.emulation.targets
        line = partial(TestbedLine, clock, self.sender.tracker, recorder, self._late)
        self.driver = driver = Driver(self.controller, targets, clock, line)
        async with driver.running(), serving_rules(driver, self._folder):
            await driver.provisioned(targets, START_TIMEOUT_S, self._check)
            self._apply_links(0.0)
            self.controller.start(0.0, self.experiment.acl_changes)
            recorder.sample(0.0)
            self._publish()
            self._play()
            jobs = [
                asyncio.create_task(job) for job in (self._follow_links(), self._report_drops())
            ]
            self.ready.set()
            while not self._stop.is_set() and (self._job.cli or recorder.next_s < math.inf):
                await self._tick()
            await self._drain()
            for job in jobs:
                job.cancel()
            await self._counts.read(driver)

    def _play(self) -> None:
        self._clock.start()
        self.sender.start(time.monotonic() - self._clock.now_s() * self._clock.slow)
        self.driver.wake()

    async def _tick(self) -> None:
        clock = self._clock
        recorder = self._recorder
        second = clock.now_s() // 1
        await asyncio.sleep(min(clock.wait_s(recorder.next_s), _TICK_S))
        if self._log:
            self._log.flush()  # for `tail -f`
        if clock.now_s() >= recorder.next_s:
            warm = recorder.warm
            recorder.sample(recorder.next_s)
            if recorder.warm and not warm:
                self._warm_duplicates = self.sender.duplicates
                await self._counts.read(self.driver)
                self._counts.end_warm_up()
        if clock.now_s() // 1 != second:
            self._publish()
            if not self.sender.alive:
                raise RunError("the traffic sender has ended")
        if any(switch.exit_reason() for switch in self.emulation.switches.values()):
            await self._restart_dead_switches()
        for link, expected in self._scheduled_up.items():
            failed = expected and not self.emulation.cables[link].plugged
            if failed != (link in self._failed):
                self._failed ^= {link}
                self.driver.arrive(LinkChanged(*link.a, not failed))

    async def _restart_dead_switches(self) -> None:
        """Stop the scenario's time until every switch runs and has its rules again."""
        self.sender.pause()
        self._clock.stop()
        time_s = self._clock.now_s()
        switches = self.emulation.switches
        restarted: set[str] = set()
        while dead := {name: why for name, each in switches.items() if (why := each.exit_reason())}:
            for name, why in dead.items():
                lately = (r for r in self._restarts if r["time_s"] > time_s - RESTARTS_WITHIN_S)
                if sum(restart["switch"] == name for restart in lately) >= MAX_RESTARTS:
                    raise RunError(f"switch {name} keeps dying: it {why}")
                self._restarts.append({"switch": name, "time_s": round(time_s, 3), "cause": why})
                self._warnings.append(
                    f"switch {name} was restarted at {time_s:.1f} s, with its rules, while the "
                    f"traffic was held: it {why}"
                )
                self._counts.on_death(name)
                while self.controller.switches[name].connected:
                    await asyncio.sleep(_TICK_S)
                switches[name].start()
                restarted.add(name)
            try:
                await self.driver.provisioned(restarted, START_TIMEOUT_S, self._check)
            except RunError:
                if not any(switch.exit_reason() for switch in switches.values()):
                    raise
        self._play()

    async def _report_drops(self) -> None:
        """Tell the sender of packets that a switch denied, throttled or had no route for."""
        hosts = self.experiment.network.hosts
        recent = deque[tuple[float, int]]()
        first = {hosts[i].switch for i in set(self.experiment.traffic.senders.tolist())}
        read_drops = partial(self._counts.read_drops, self.driver)
        while True:
            await asyncio.sleep(_TICK_S)
            while recent and recent[0][0] < time.monotonic() - LOST_AFTER_S:
                recent.popleft()
            new = 0
            if (recent or self.sender.window_full) and (
                new := sum(await asyncio.gather(*map(read_drops, first)))
            ):
                recent.append((time.monotonic(), new))
            # With room for those that it will drop before it is next asked.
            self.sender.report_drops(sum(count for _, count in recent) + 2 * new)

    async def _follow_links(self) -> None:
        times_s = {t for _, *span in self.experiment.outages for t in span if t < math.inf}
        for time_s in sorted(times_s.union(self.experiment.topology.change_times_s)):
            await self._clock.sleep_until(time_s)
            self._apply_links(time_s)

    def _apply_links(self, time_s: float) -> None:
        out = {
            link for link, start_s, end_s in self.experiment.outages if start_s <= time_s < end_s
        }
        for link in self._scripted:
            self._scheduled_up[link] = link.up_until_s(time_s) is not None
            self.emulation.cables[link].plug(self._scheduled_up[link] and link not in out)

    async def _drain(self) -> None:
        sender = self.sender
        clock = self._clock
        topology = self.controller.topology
        delays_s = 6 * max(topology.control_delay_s.values(), default=0)
        delays_s += 2 * max((link.delay_s for link in topology.links), default=0)
        seen = None
        sent_s = clock.now_s()
        moved_s = clock.now_s()
        while not self._stop.is_set():
            now = sender.sent, sender.received, self.controller.counters.packet_ins
            if now != seen:
                seen = now
                moved_s = clock.now_s()
            if sender.sent < self.experiment.traffic.packets.size:
                sent_s = moved_s = clock.now_s()
            if clock.now_s() > min(moved_s + SETTLED_S / clock.slow + delays_s, sent_s + DRAIN_S):
                return
            await self._tick()

    def _publish(self) -> None:
        publish(
            self._folder / STATUS,
            self.controller,
            self._clock.now_s(),
            engine=self._job.switch,
            watch=self.experiment.watch,
            sent=self.sender.sent,
            delivered=self.sender.received,
        )
