"""One live run: plays the scenario, records the metrics, and restarts any switch that dies."""

import asyncio
import contextlib
import dataclasses
import gc
import math
import pickle
import threading
import time
from collections import deque
from collections.abc import Awaitable, Callable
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
from flowbed.live.control import Handlers, serving
from flowbed.live.counters import HostCounters, SwitchCounts
from flowbed.live.device import delays_writes, device_warnings, metered
from flowbed.live.emulation import Emulation
from flowbed.live.folder import FLOWS, STATUS
from flowbed.live.inspection import inspectors
from flowbed.live.launch import LiveJob
from flowbed.live.pace import LateMissCounter, pace_warnings
from flowbed.live.sender import LOST_AFTER_S, TrafficSender, is_reply, number_of
from flowbed.live.status import LiveStatus
from flowbed.live.switch import logging_warnings
from flowbed.results.events import EventLog
from flowbed.results.measuring.outcome import Outcome, build_result
from flowbed.results.measuring.recorder import Recorder
from flowbed.results.result import Result
from flowbed.system.scheduling import StealTime, cores_awake

START_TIMEOUT_S = 120
QUIET_S = 0.4
"""After the last packet is sent, the run ends once nothing has arrived for this long, plus an
allowance for the control and link delays.
"""
DRAIN_S = 10
"""The run ends at most this long after the last packet is sent."""
REROUTE_S = 2.0
"""A request to unplug a link waits about this long for the rerouting to be acknowledged."""
MAX_RESTARTS = 5
RESTARTS_WITHIN_S = 5.0
"""The run fails if a switch dies again after `MAX_RESTARTS` restarts within this time."""
_TICK_S = 0.025
_REPORTED_FAULTS = "refused_write", "failed_poll", "stream_error", "malformed", "log"
_FEW_MISSES = 1000


class LiveRun:
    """Runs one experiment on an emulated network, from inside the testbed's namespaces.

    The constructor builds the network and forks the helper processes. `run` then drives the
    controller on an event loop until the traffic ends or `stop` is set.
    """

    def __init__(
        self, job: LiveJob, folder: Path, stop: threading.Event, log: EventLog | None = None
    ) -> None:
        self.experiment = experiment = job.experiment
        self._scripted = {link for link, *_ in experiment.outages}
        self._scripted |= {link for link in experiment.topology.links if link.contacts is not None}
        cabled = experiment.topology.links if job.open_ended else self._scripted
        self._clock = ControllerClock(slow := experiment.scenario.slow)
        self.emulation = Emulation(
            experiment.network, job.switch, folder, cabled, slow, job.open_ended, job.logs
        )
        self._capture = PortCapture(experiment.network, job.pcap) if job.pcap else None
        self.status = LiveStatus(
            experiment,
            folder / STATUS,
            job.switch,
            not job.open_ended,
            log.announce if log else None,
        )
        self.controller = experiment.controller(log=log, announce=self.status.announce)
        self.controller.faults.on_fault = self._on_fault
        self.ready = threading.Event()
        self.failure: RunError | None = None
        self.left_by_user = job.scripted
        """Whether the run ends because the user has left the prompt or the `with` block."""
        self._job = job
        self._folder = folder
        self._stop = stop
        sockets = [self.emulation.host_socket(host.name) for host in experiment.network.hosts]
        self.sender = TrafficSender(
            experiment.traffic, sockets, slow, experiment.scenario.replay == "causal"
        )
        self.emulation.start_relay(self.sender.tracker.note)
        self._recorder = Recorder(experiment, self.controller, number_of, is_reply)
        self._late = LateMissCounter(experiment, self.controller)
        self._recorder.on_warm.append(self._late.end_warm_up)
        self._host_counters = HostCounters(self.emulation) if job.open_ended else None
        self._recorder.on_warm.append(self._forget_prompt_traffic)
        self._log = log
        self._scheduled_up = dict.fromkeys(cabled, True)
        self._failed: set[Link] = set()
        self._counts = SwitchCounts(experiment.watch)
        self._warm_duplicates = 0
        self._restarts: list[Result] = []
        self.warnings = self.emulation.warnings
        self.warnings += device_warnings(experiment.device, slow, job.controller)
        if job.logs:
            self.warnings += logging_warnings(job.switch)

    def run(self) -> Result:
        """Run the scenario and return its result, even if the run is stopped or fails midway."""
        # A full garbage collection stalls the event loop while it walks the traffic's flows and
        # a large table's rules. A timed run is short enough to skip full collections.
        gc.freeze()
        if not self._job.open_ended:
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
        self.warnings += self._capture.stop() if self._capture else []
        if cut_short := recorder.next_s < math.inf:
            time_s = min(self._clock.now_s(), recorder.next_s)
            recorder.sample(max(time_s, recorder.samples[-1].time_s))
        if self.left_by_user and (unsent := self.experiment.traffic.packets.size - sender.sent):
            left = "the testbed was closed" if self._job.scripted else "the prompt was left"
            self.warnings.append(f"{left} before the last {unsent:,} packets were sent")
        outcome = Outcome(
            engine=self._job.switch,
            timing=None,
            delivered_s=sender.delivered_s[: sender.sent],
            answered_s=sender.answered_s(),
            arrivals=self._counts.arrivals,
            dropped=self._counts.dropped,
            prompt=self._host_counters.take() if self._host_counters else None,
            duplicates=sender.duplicates - self._warm_duplicates,
            partial=cut_short and (not self.left_by_user or self.failure is not None),
            restarts=self._restarts,
            warnings=[*self.warnings, *steal.warnings()],
        )
        result, flows = build_result(self.experiment, recorder, outcome)
        (self._folder / FLOWS).write_bytes(pickle.dumps(flows))
        times_s = self.experiment.traffic.packets.time_s[: sender.sent]
        result["warnings"] += pace_warnings(
            result,
            times_s,
            sender.pace,
            self._latency_ratio(),
            self._late.count,
            delays_writes(self.experiment.device),
        )
        return result

    def _forget_prompt_traffic(self) -> None:
        """Reset the count of packets that programs at the Mininet prompt have sent."""
        if self._host_counters:
            self._host_counters.take()

    def _latency_ratio(self) -> float:
        """Return the ratio of mean to nominal packet-in latency, or 1 if there were few misses."""
        lines = [line for line in self.driver.lines.values() if isinstance(line, TestbedLine)]
        misses = sum(line.misses for line in lines)
        if misses < _FEW_MISSES:
            return 1.0
        return sum(line.total_latency_s for line in lines) / misses / BMV2.packet_in_s

    def _on_fault(self, switch: str, kind: str, text: str) -> None:
        if kind in _REPORTED_FAULTS:
            self.warnings.append(f"switch {switch}: {text}")

    def _check(self) -> None:
        """Raise RunError if a switch has died or the user has interrupted the run."""
        self.emulation.check()
        if self._stop.is_set():
            raise RunError("interrupted while the switches were starting")

    async def _run(self) -> None:
        clock = self._clock
        recorder = self._recorder
        job = self._job
        limits = self.experiment.device
        targets = {
            name: dataclasses.replace(
                metered(target, limits, clock.slow),
                observer=not job.controller,
                program=self.experiment.program,
                log=job.logs and job.logs / f"{name}-p4runtime.txt",
            )
            for name, target in self.emulation.targets.items()
        }
        line = partial(TestbedLine, clock, limits, self.sender.tracker, recorder, self._late)
        self.driver = driver = Driver(self.controller, targets, clock, line)
        async with driver.running(), serving(self._folder, self._handlers()):
            await driver.provisioned(targets, START_TIMEOUT_S, self._check)
            self._apply_links(0.0)
            self.controller.start(0.0, self.experiment.acl_changes)
            recorder.sample(0.0)
            self.status.start(driver)
            self.status.write(**self._progress())
            self._play()
            tasks = list(map(asyncio.create_task, (self._follow_links(), self._report_drops())))
            self.ready.set()
            while not self._stop.is_set() and (job.open_ended or recorder.next_s < math.inf):
                await self._tick()
            await self._until_quiet(self._tick)
            for task in tasks:
                task.cancel()
            await self._counts.read(driver)

    def _progress(self) -> dict[str, int]:
        return {"sent": self.sender.sent, "delivered": self.sender.received}

    def _handlers(self) -> Handlers:
        """Return the handlers of the control socket's requests."""

        async def hosts() -> list[object]:
            return [(h.name, h.IP(), h.MAC(), h.pid) for h in self.emulation.net.hosts]

        async def flush() -> None:
            if self._log:
                self._log.flush()

        async def wait() -> None:
            await self._until_quiet(partial(asyncio.sleep, _TICK_S))

        reads = inspectors(
            self.driver, self._folder, lambda: self.status.current(**self._progress())
        )
        return {**reads, "hosts": hosts, "flush": flush, "wait": wait, "link": self._set_link}

    async def _set_link(self, a: str, b: str, up: bool) -> None:
        """Plug or unplug the cables between two nodes, and give the controller time to react."""
        for cable in self.emulation.cables_between(a, b):
            cable.plug(up)
        self._report_links()
        delay_s = max(self.controller.topology.control_delay_s.values(), default=0)
        await asyncio.sleep(_TICK_S + delay_s * self._clock.slow)
        # Under heavy traffic, there may be no moment at which every write is acknowledged.
        with contextlib.suppress(RunError):
            timeout_s = (REROUTE_S + 4 * delay_s) * self._clock.slow
            await self.driver.provisioned(self.driver.sessions, timeout_s)

    def _play(self) -> None:
        """Start or resume the scenario's clock and the traffic."""
        self._clock.start()
        self.sender.start(time.monotonic() - self._clock.now_s() * self._clock.slow)
        self.driver.wake()

    async def _tick(self) -> None:
        """Wait briefly, then take any sample that is due and react to dead switches and links."""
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
                self.status.end_warm_up(self._counts.arrivals)
                self._counts.end_warm_up()
        self.status.write_if_due(**self._progress())
        if clock.now_s() // 1 != second and not self.sender.alive:
            raise RunError("the traffic sender has ended")
        if any(switch.exit_reason() for switch in self.emulation.switches.values()):
            await self._restart_dead_switches()
        self._report_links()

    def _report_links(self) -> None:
        """Tell the controller of each link that has failed or recovered without being scheduled."""
        for link, expected in self._scheduled_up.items():
            failed = expected and not self.emulation.cables[link].plugged
            if failed != (link in self._failed):
                self._failed ^= {link}
                self.driver.arrive(LinkChanged(*link.a, not failed))

    async def _restart_dead_switches(self) -> None:
        """Stop the scenario's clock until every switch is running and has its rules again."""
        self.sender.pause()
        self._clock.stop()
        time_s = self._clock.now_s()
        switches = self.emulation.switches
        restarted: set[str] = set()
        while dead := {name: why for name, each in switches.items() if (why := each.exit_reason())}:
            for name, why in dead.items():
                recent = (r for r in self._restarts if r["time_s"] > time_s - RESTARTS_WITHIN_S)
                if sum(restart["switch"] == name for restart in recent) >= MAX_RESTARTS:
                    raise RunError(f"switch {name} keeps dying: it {why}")
                self._restarts.append({"switch": name, "time_s": round(time_s, 3), "cause": why})
                self.warnings.append(
                    f"switch {name} was restarted at {time_s:.1f} s because it {why}; the "
                    "traffic was paused until the switch had its rules again"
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
        """Keep telling the sender how many packets the switches have dropped on purpose.

        The sender limits the number of packets inside the switches. Without these reports, packets
        that were denied, were metered or had no route would use up that limit.
        """
        hosts = self.experiment.network.hosts
        recent = deque[tuple[float, int]]()
        dropping = {hosts[i].switch for i in set(self.experiment.traffic.senders.tolist())}
        if self.experiment.device.packet_ins_per_s:  # Any switch on a path may reach its limit.
            dropping = set(self.driver.sessions)
        read_drops = partial(self._counts.read_drops, self.driver)
        while True:
            await asyncio.sleep(_TICK_S)
            while recent and recent[0][0] < time.monotonic() - LOST_AFTER_S:
                recent.popleft()
            new = 0
            if (recent or self.sender.window_full) and (
                new := sum(await asyncio.gather(*map(read_drops, dropping)))
            ):
                recent.append((time.monotonic(), new))
            # Allow also for the packets that will be dropped before the next read.
            self.sender.report_drops(sum(count for _, count in recent) + 2 * new)

    async def _follow_links(self) -> None:
        """Plug and unplug links at the times that the contact plan and the outages give."""
        times_s = {t for _, *span in self.experiment.outages for t in span if t < math.inf}
        for time_s in sorted(times_s.union(self.experiment.topology.change_times_s)):
            await self._clock.sleep_until(time_s)
            self._apply_links(time_s)

    def _apply_links(self, time_s: float) -> None:
        """Plug or unplug each link that has contacts or outages, as scheduled for `time_s`."""
        out = {
            link for link, start_s, end_s in self.experiment.outages if start_s <= time_s < end_s
        }
        for link in self._scripted:
            self._scheduled_up[link] = link.up_until_s(time_s) is not None
            self.emulation.cables[link].plug(self._scheduled_up[link] and link not in out)

    async def _until_quiet(self, pause: Callable[[], Awaitable[None]]) -> None:
        """Wait for the remaining packets to be sent and to arrive, by awaiting `pause`."""
        sender = self.sender
        clock = self._clock
        topology = self.controller.topology
        delays_s = 6 * max(topology.control_delay_s.values(), default=0)
        delays_s += 2 * max((link.delay_s for link in topology.links), default=0)
        slow_device = delays_writes(self.experiment.device)
        seen = None
        sent_s = clock.now_s()
        progress_s = clock.now_s()
        while not self._stop.is_set():
            now = sender.sent, sender.received, self.controller.counters.packet_ins
            if now != seen:
                seen = now
                progress_s = clock.now_s()
            if sender.sent < self.experiment.traffic.packets.size:
                sent_s = progress_s = clock.now_s()
            elif slow_device and self.controller.waiting:  # Packets wait for held writes.
                progress_s = clock.now_s()
            if clock.now_s() > min(progress_s + QUIET_S / clock.slow + delays_s, sent_s + DRAIN_S):
                return
            await pause()
