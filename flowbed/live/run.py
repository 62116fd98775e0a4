"""A live run, from inside the sealed namespaces, where it is process 1.

When it ends, for whatever reason, the kernel ends every other process and removes every interface.
It watches a pipe from the command that started it: a byte asks it to stop, and the pipe closing
means that the command was killed.
"""

import asyncio
import contextlib
import gc
import json
import math
import os
import pickle
import shutil
import signal
import sys
import threading
import time
from collections import Counter
from pathlib import Path

from controlplane.errors import InputError, RunError
from controlplane.messages import LinkChanged
from controlplane.p4runtime.driver import Driver, new_loop
from controlplane.paths.topology import Link
from controlplane.policies.adaptive import load_mode
from flowbed.inputs.textfile import write_atomically
from flowbed.live.agent import Agent
from flowbed.live.emulation import Emulation
from flowbed.live.folder import ERROR, JOB, RESULT, STATUS
from flowbed.live.launch import Job
from flowbed.live.scheduling import Steal, cores_awake
from flowbed.results.recorder import Recorder
from flowbed.results.result import Outcome, Result, build_result, save

START_TIMEOUT_S = 120
SETTLED_S = 0.4
"""After the traffic, the run ends when nothing has arrived for this long and the control delay."""
DRAIN_S = 10
_CARRIER_POLL_S = 0.05
_LEAD_IN_S = 0.1


class LiveRun:
    def __init__(self, job: Job, folder: Path, stop: threading.Event) -> None:
        self.experiment = experiment = job.experiment
        self._scripted = {link for link, *_ in experiment.outages}
        self._scripted |= {link for link in experiment.topology.links if link.contacts is not None}
        cabled = experiment.topology.links if job.cli else self._scripted
        self.emulation = Emulation(experiment.network, job.switch, folder, cabled)
        self.controller = experiment.controller()
        self.ready = threading.Event()
        self.failure: RunError | None = None
        self._job, self._folder, self._stop = job, folder, stop
        sockets = [self.emulation.host_socket(host.name) for host in experiment.network.hosts]
        self._agent = Agent(experiment.traffic, sockets)
        self._recorder: Recorder | None = None
        self._scheduled_up = dict.fromkeys(cabled, True)
        self._failed: set[Link] = set()
        self._dropped: Counter[str] = Counter()

    def run(self) -> Result:
        """What was measured, even if the run is stopped or fails midway."""
        gc.freeze()  # or each full collection would walk the traffic's flows, and stall the loop
        runner, steal = asyncio.Runner(loop_factory=new_loop), Steal()
        with cores_awake(self._job.keep_awake), runner:
            try:
                runner.run(self._run())
            except RunError as error:
                if self._recorder is None:
                    raise
                self.failure = error
        agent, recorder = self._agent, self._recorder
        assert recorder
        agent.stop()
        partial = recorder.next_s < math.inf
        if partial:
            recorder.sample(max(min(self._time_s(), recorder.next_s), recorder.samples[-1].time_s))
        outcome = Outcome(
            self._job.switch, None, agent.delivered_s[: agent.sent], agent.answered_s(),
            self._dropped, agent.duplicates, partial,
            [*self.emulation.warnings, *agent.warnings(), *steal.warnings()],
        )  # fmt: skip
        return build_result(self.experiment, recorder, outcome)

    def _time_s(self) -> float:
        return self.driver.now_s() - self._zero_s

    def _check(self) -> None:
        self.emulation.check()
        if not self._agent.alive:
            raise RunError("the traffic sender has ended")
        if self._stop.is_set() and self._recorder is None:
            raise RunError("interrupted before the traffic started")

    async def _run(self) -> None:
        recorder = Recorder(self.experiment, self.controller)
        self.driver = driver = Driver(
            self.controller, self.emulation.targets, recorder.on_packet_in
        )
        async with driver.running():
            await driver.provisioned(START_TIMEOUT_S, self._check)
            self._apply_links(0.0)
            self._agent.start(time.monotonic() + _LEAD_IN_S)
            self._zero_s = recorder.zero_s = driver.now_s() + _LEAD_IN_S
            self.controller.start(self._zero_s, self.experiment.acl_changes)
            driver.wake()
            times_s = {t for _, *span in self.experiment.outages for t in span if t < math.inf}
            for time_s in times_s.union(self.experiment.topology.change_times_s):
                asyncio.get_running_loop().call_later(
                    time_s - self._time_s(), self._apply_links, time_s
                )
            self._recorder = recorder
            recorder.sample(0.0)
            self._publish()
            self.ready.set()
            while not self._stop.is_set() and (self._job.cli or recorder.next_s < math.inf):
                await self._tick(recorder)
            if not self._stop.is_set():
                await self._drain()
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(2):
                    for drops in await asyncio.gather(
                        *(s.drops() for s in driver.sessions.values())
                    ):
                        self._dropped.update(drops)
            del self._dropped["not_ip"]  # stray frames, which were never offered

    async def _tick(self, recorder: Recorder) -> None:
        second = self._time_s() // 1
        await asyncio.sleep(max(min(recorder.next_s - self._time_s(), _CARRIER_POLL_S), 0))
        if self._time_s() >= recorder.next_s:
            recorder.sample(recorder.next_s)
        if self._time_s() // 1 != second:
            self._check()
            self._publish()
        for link, expected in self._scheduled_up.items():
            failed = expected and not self.emulation.cables[link].plugged
            if failed != (link in self._failed):
                self._failed ^= {link}
                self.driver.arrive(LinkChanged(*link.a, not failed))

    def _apply_links(self, time_s: float) -> None:
        out = {
            link for link, start_s, end_s in self.experiment.outages if start_s <= time_s < end_s
        }
        for link in self._scripted:
            self._scheduled_up[link] = link.up_until_s(time_s) is not None
            self.emulation.cables[link].plug(self._scheduled_up[link] and link not in out)

    async def _drain(self) -> None:
        agent, controller = self._agent, self.controller
        patience_s = SETTLED_S + 6 * max(controller.topology.control_delay_s.values(), default=0)
        give_up_s, seen = self._time_s() + DRAIN_S, None
        while not self._stop.is_set() and seen != (
            now := (agent.sent, agent.received, controller.counters.packet_ins)
        ):
            if agent.sent < self.experiment.traffic.packets.size:
                give_up_s = self._time_s() + DRAIN_S
            elif self._time_s() > give_up_s:
                return
            seen = now
            await asyncio.sleep(patience_s)

    def _publish(self) -> None:
        switches = {
            name: {
                "size": switch.table.capacity,
                "flow_entries": switch.registers.flow_entries,
                "acl_entries": switch.registers.acl_entries,
                "active_entries": switch.registers.active_entries,
                "load_mode": load_mode(switch.registers.flow_entries / switch.table.capacity),
            }
            for name, switch in self.controller.switches.items()
        }
        status = {
            "engine": self._job.switch,
            "time_s": round(max(self._time_s(), 0), 1),
            "watch": self.experiment.watch,
            "packet_ins": self.controller.counters.packet_ins,
            "sent": self._agent.sent,
            "delivered": self._agent.received,
            "switches": switches,
        }
        write_atomically(self._folder / STATUS, json.dumps(status))


def _watch_parent(pipe: int, folder: Path, stop: threading.Event) -> None:
    while os.read(pipe, 1):
        stop.set()
    shutil.rmtree(folder, ignore_errors=True)
    os._exit(1)


def _with_prompt(run: LiveRun, folder: Path, stop: threading.Event) -> None:
    from flowbed.live.prompt import prompt

    def work() -> None:
        try:
            _record(run, folder)
        finally:
            if not at_end.is_set():
                os._exit(0)  # the prompt would go on waiting for a line

    at_end = threading.Event()
    thread = threading.Thread(target=work)
    thread.start()
    run.ready.wait()
    signal.signal(signal.SIGINT, signal.default_int_handler)
    prompt(run.emulation.net)
    at_end.set()
    stop.set()
    thread.join()


def _record(run: LiveRun, folder: Path) -> None:
    try:
        save(folder / RESULT, run.run())
        if run.failure:
            raise run.failure
    except (RunError, InputError) as error:
        (folder / ERROR).write_text(str(error))


def main() -> None:
    folder, stop = Path(sys.argv[1]), threading.Event()
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the command outside hears it, and tells us
    threading.Thread(
        target=_watch_parent, args=(int(sys.argv[2]), folder, stop), daemon=True
    ).start()
    job: Job = pickle.loads((folder / JOB).read_bytes())
    try:
        run = LiveRun(job, folder, stop)
    except Exception as error:  # Mininet raises nothing more specific
        (folder / ERROR).write_text(f"the network could not be built: {error}")
    else:
        if job.cli:
            _with_prompt(run, folder, stop)
        else:
            _record(run, folder)
    sys.stdout.flush()
    os._exit(0)


if __name__ == "__main__":
    main()
