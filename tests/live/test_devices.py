"""Tests a device's limits on live switches, and `flowbed calibrate`."""

import asyncio
import json
import signal
import subprocess
import sys

import finsy as fy
import pytest

from controlplane import Flow
from controlplane import messages as m
from controlplane.p4runtime.clock import ControllerClock
from controlplane.p4runtime.driver import LineEnds
from controlplane.p4runtime.pipeline import pipeline
from flowbed.device import DeviceLimits
from flowbed.live.device import DeviceLine, device_warnings
from flowbed.scenario.device import DeviceOptions
from tests.p4client import Client, flow_entry
from tests.waiting import wait_for
from tests.wiring import wired_switch


def write(request, updates=1):
    return m.Write("s1", request, [(m.Op.ADD, m.TableId.FLOWS, i, None) for i in range(updates)])


class Line:
    """A connected line, which records when each message leaves either of its ends."""

    def __init__(self, slow=1, delay_s=0.0, **limits):
        self.clock = ControllerClock(slow)
        self.clock.start()
        self.seen = []
        ends = LineEnds(lambda event: self.note([event]), None, self.note)
        line = DeviceLine(self.clock, DeviceLimits(**limits), delay_s, ends)
        self.up = line.up
        self.down = line.down
        self.up(m.Connected("s1", [], {m.TableId.ACL: dict.fromkeys(range(30))}))

    def note(self, messages):
        self.seen += [(message, self.clock.now_s()) for message in messages]

    def of(self, kind):
        return [(getattr(each, "request", None), s) for each, s in self.seen if type(each) is kind]

    async def until(self, kind, count=1):
        async with asyncio.timeout(10):
            while len(self.of(kind)) < count:
                await asyncio.sleep(0.005)
        return self.of(kind)


def test_writes_and_polls_queue_at_the_device_and_other_commands_do_not():
    async def story():
        line = Line(slow=2, updates_per_s=100, request_s=0.01, entries_read_per_s=1000)
        timers = m.WriteTimers("s1", 1, [(m.Op.ADD, 0, 1.0)])
        line.down([write(1, 2), m.Read("s1", 7, True), write(-1), timers, m.Probe("s1")])
        line.up(m.Stats("s1", 7, [], {}))
        assert [type(each) for each, _ in line.seen[1:]] == [m.Read, m.WriteTimers, m.Probe]
        (first, first_s), (second, second_s) = await line.until(m.Write, 2)
        ((_, read_s),) = await line.until(m.Stats)
        assert (first, second) == (1, -1)
        assert first_s >= 0.03
        assert read_s >= 0.06
        assert second_s >= 0.08

    asyncio.run(story())


def test_a_cancelled_write_keeps_its_turn_and_its_cancellation_follows_it():
    async def story():
        line = Line(updates_per_s=100)
        line.down([cancelled := write(1), m.Cancel("s1", cancelled), write(2)])
        assert not line.of(m.Cancel)
        await line.until(m.Cancel)
        assert [request for request, _ in line.of(m.Write)] == [1, 2]

    asyncio.run(story())


def test_a_restart_discards_the_held_writes_and_a_stopped_clock_lifts_the_limits():
    async def story():
        line = Line(updates_per_s=1)
        line.down([write(1, 100)])
        line.up(m.Disconnected("s1"))
        line.up(m.Connected("s1", [], {}))
        line.down([write(2, 100)])
        assert not line.of(m.Write)
        line.clock.stop()
        line.down([write(3, 100)])
        assert [request for request, _ in line.of(m.Write)] == [2, 3]

    asyncio.run(story())


def test_a_packet_in_limit_that_a_meter_cannot_express_gets_a_warning():
    assert not device_warnings(DeviceLimits(packet_ins_per_s=100), slow=4)
    (warning,) = device_warnings(DeviceLimits(packet_ins_per_s=10), slow=20)
    assert "20 a second instead of 10" in warning


@pytest.mark.live
def test_a_slowed_run_keeps_to_the_limits_and_accounts_for_every_packet(kind, flowbed, tmp_path):
    scenario = {
        "topology": "linear,2",
        "duration_s": 1.5,
        "traffic": [{"kind": "stream", "flows": 300, "rate_pps": 1}],
        "device": {"updates_per_s": 40, "packet_ins_per_s": 100},
    }
    (file := tmp_path / "slow.json").write_text(json.dumps(scenario))
    done = flowbed("run", file, "--policy", "lru", "--slow", 2, "--switch", kind, "--json")
    result = json.loads(done.out)
    passed_the_meter = result["delivered"] - result["hit_share"] * result["packets"]
    assert passed_the_meter == pytest.approx(1.5 * 100 + 10, rel=0.2)
    assert 20 <= result["peak_installs_per_s"] <= 50
    assert result["dropped"] == {"packet_in_limit": result["packets"] - result["delivered"]}


@pytest.mark.live
@pytest.mark.slow
@pytest.mark.timed
def test_calibrate_finds_the_limits_that_were_set(kind, flowbed, tmp_path):
    limits = DeviceLimits(200, 0.01, 100, 2000)
    settings = [f"--set=device.{key}={value}" for key, value in limits._asdict().items()]
    done = flowbed("calibrate", "--switch", kind, "--out", out := tmp_path / "p", *settings)
    assert done.status == 0, done.err
    assert DeviceOptions(profile=str(out)).with_profile().limits == pytest.approx(limits, rel=0.15)


@pytest.mark.live
@pytest.mark.isolated
def test_calibrate_leaves_a_users_switch_as_it_was(kind, flowbed, tmp_path):
    with wired_switch(kind) as address:
        command = ["calibrate", "--switch", address, "--out", str(out := tmp_path / "p")]
        owner = Client(address)
        owner.become_primary()
        foreign = type(pipeline()).FromString(pipeline().SerializeToString())
        del foreign.p4info.meters[:]
        owner.load(foreign)
        assert "another client is the primary" in flowbed(*command).err
        owner.close()
        refused = flowbed(*command)
        assert (refused.status, "--replace-pipeline" in refused.err) == (2, True)

        owner = Client(address)
        owner.become_primary()
        owner.load(pipeline(flows=100))
        owner.write(+flow_entry(1, Flow.of("10.0.0.1", "10.0.0.2", 17, 1, 9)))
        owner.close()
        reader = Client(address)

        def state():
            return reader.entries(), reader.read(fy.P4MeterEntry("packet_in_meter"))

        before = state()
        limit = "--set=device.packet_ins_per_s=50"
        with subprocess.Popen([sys.executable, "-m", "flowbed", *command, limit]) as process:
            wait_for(lambda: len(state()[0]) > 1)
            process.send_signal(signal.SIGINT)
        assert (process.returncode, state(), out.exists()) == (1, before, False)
        reader.close()
