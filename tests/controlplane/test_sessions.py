"""Tests the controller against misbehaving switches that run in the same process."""

import asyncio
import contextlib
import itertools
import math
import time

import pytest
from finsy.proto import p4r, rpc_code

from controlplane import Flow
from controlplane.p4runtime import session
from controlplane.p4runtime.clock import ControllerClock
from controlplane.p4runtime.driver import DelayLine, Driver
from controlplane.p4runtime.pipeline import pipeline
from controlplane.p4runtime.rpc.connection import RpcError
from controlplane.table import poller
from flowbed.embedded.server import ServerConnection, Service
from flowbed.traffic.frames import build
from tests.rig import experiment


def frame(port, dst="10.0.0.2"):
    return build(Flow.of("10.0.0.1", dst, 17, port, 9), 60)


async def until(condition):
    async with asyncio.timeout(30):
        while not condition():
            await asyncio.sleep(0.005)


class Switch(Service):
    """A switch that passes each request to `meddle`, and skips the request if that returns True."""

    def __init__(self, meddle=lambda *_: False, device_id=1):
        super().__init__(device_id, lambda port, frame: None)
        self.meddle, self.methods = meddle, []

    def handle(self, caller, message):
        self.methods.append(caller.method)
        return None if self.meddle(caller, message) else super().handle(caller, message)


@pytest.fixture
def control(tmp_path, monkeypatch):
    """Return a function that runs the controller against a switch while `story` runs.

    `story` is a coroutine function. It receives the driver and the list of reported faults.
    """
    monkeypatch.chdir(tmp_path)

    def run(switch, story, connection=ServerConnection, line=DelayLine, **settings):
        controller, told, clock = (
            experiment(**settings).controller(discover=True),
            [],
            ControllerClock(),
        )
        controller.faults.on_fault = lambda _, kind, text: told.append((kind, text))

        async def main():
            loop = asyncio.get_running_loop()
            server = await loop.create_unix_server(lambda: connection(switch.accept), "s")
            driver = Driver(controller, {"s1": session.Target("unix:s")}, clock, line)
            clock.start()
            controller.start(0.0)
            driver.wake()
            with contextlib.closing(server):
                async with driver.running():
                    await story(driver, told)

        asyncio.run(main())
        return controller, told

    return run


def test_no_table_that_traffic_hits_is_swept():
    tables = pipeline().p4info.tables
    assert [table.preamble.name for table in tables if table.idle_timeout_behavior] == ["timers"]


def test_a_false_idle_notice_leaves_a_busy_rule_and_a_true_one_expires_it(control):
    switch = Switch()

    async def story(driver, _):
        await driver.provisioned(["s1"], 30)
        counters, device = driver.controller.counters, switch.device
        device.receive(1, frame(1))
        await until(lambda: device.entities.scan_timeouts(math.inf))  # the rule has its idle timer
        old_s = time.monotonic() + 1.5
        while time.monotonic() < old_s:
            device.receive(1, frame(1))
            notice = p4r.IdleTimeoutNotification(
                table_entry=device.entities.scan_timeouts(math.inf)
            )
            switch._notify(p4r.StreamMessageResponse(idle_timeout_notification=notice))
            await asyncio.sleep(0)
        assert (counters.packet_ins, counters.expiries) == (1, 0)
        await until(lambda: device.scan_timeouts() or counters.expiries)
        assert counters.lost_notices == 0

    control(switch, story, policy="fixed:timeout=1")


def test_a_poll_gives_the_time_of_the_last_hit(control):
    switch = Switch()

    async def story(driver, _):
        await driver.provisioned(["s1"], 30)
        ours = driver.controller.switches["s1"]
        switch.device.receive(1, frame(1))
        await until(lambda: ours.occupancy.entries)
        before_s = driver.clock.now_s()
        switch.device.receive(1, frame(1))
        after_s, (rule,) = driver.clock.now_s(), ours.table.rules.values()
        await until(lambda: rule.packets)
        assert before_s - 0.001 <= rule.last_hit_s <= after_s + 0.1

    control(switch, story, policy="lru")


def test_an_unanswered_poll_has_a_deadline_and_is_cancelled_and_counted(control, monkeypatch):
    for module in (poller, session):
        monkeypatch.setattr(module, "ANSWER_TIMEOUT_S", 0.5)
    switch, seen = Switch(), []

    class Watching(ServerConnection):
        def _on_event(self, event):
            if b"Read" in dict(getattr(event, "headers", ())).get(b":path", b""):
                seen.append(dict(event.headers).get(b"grpc-timeout"))
            elif type(event).__name__ == "StreamReset":
                seen.append("cancelled")
            super()._on_event(event)

        def _end(self, call, error):  # never finish a read
            if call.unsent or error:
                super()._end(call, error)

    async def story(driver, _):
        await driver.provisioned(["s1"], 30)
        switch.meddle = lambda caller, _: caller.method == "Read"
        seen.clear()
        await until(lambda: driver.controller.counters.polls_failed >= 2 and len(seen) >= 4)

    _, told = control(switch, story, Watching)
    assert seen[:4] == [b"500m", "cancelled"] * 2
    assert [kind for kind, _ in told] == ["failed_poll"]


def test_a_large_table_is_read_by_its_keys_and_still_repaired(control, monkeypatch):
    monkeypatch.setattr(poller, "WHOLE_ENTRIES", 1)
    monkeypatch.setattr(poller, "SLICE_ENTRIES", 2)
    switch = Switch()

    async def story(driver, _):
        await driver.provisioned(["s1"], 30)
        ours = driver.controller.switches["s1"]
        for entries in (5, 5):
            for port in range(entries):
                switch.device.receive(1, frame(port))
            await until(lambda entries=entries: ours.occupancy.entries == entries)
        await until(lambda: [rule.packets for rule in ours.table.rules.values()] == [1] * 5)
        flows = switch.device._program.state.tables["flows"]
        flows.remove(next(iter(flows.entries)))
        await until(lambda: len(ours.table.rules) == 4)

    assert control(switch, story, policy="lru")[0].counters.repairs == 1


def refuse_writes(caller, message):
    if caller.method == "Write":
        raise RpcError(rpc_code.PERMISSION_DENIED, "read only")


def refuse_packets(caller, message):
    if caller.method == "StreamChannel" and p4r.StreamMessageRequest.FromString(message).HasField(
        "packet"
    ):
        error = p4r.StreamError(canonical_code=3, message="bad metadata")
        caller.push(p4r.StreamMessageResponse(error=error).SerializeToString())


def ignore_packets(caller, message):
    streamed = caller.method == "StreamChannel"
    return streamed and p4r.StreamMessageRequest.FromString(message).HasField("packet")


@pytest.mark.parametrize(
    ("switch", "kind", "words"),
    [
        (Switch(refuse_writes), "refused_write", "read only"),
        (Switch(refuse_packets), "stream_error", "bad metadata"),
        (Switch(ignore_packets), "cpu_port", "--cpu-port 510"),
        (Switch(device_id=0), "device_id", "unix:s,0"),
    ],
)
def test_a_fault_is_counted_each_time_and_told_once(control, monkeypatch, switch, kind, words):
    monkeypatch.setattr(session, "UNANSWERED_PROBES", 2)

    async def story(driver, _):
        counts = driver.controller.faults.counts
        await until(lambda: counts["s1", kind] >= 1 + (kind != "cpu_port"))
        if kind == "refused_write":
            with pytest.raises(Exception, match="does not accept its rules"):
                await driver.provisioned(["s1"], 0.2)

    ((told_kind, text),) = control(switch, story)[1]
    assert told_kind == kind
    assert words in text


def test_a_peer_that_accepts_and_stays_silent_is_named(control, monkeypatch):
    monkeypatch.setattr(session, "HANDSHAKE_TIMEOUT_S", 0.1)

    async def story(driver, _):
        await until(lambda: driver.controller.faults.counts["s1", "silent"] >= 2)

    ((_, text),) = control(Switch(), story, lambda _: asyncio.Protocol())[1]
    assert "unix:s does not answer" in text


def test_ports_and_addresses_that_the_topology_lacks_are_named(control):
    switch = Switch()

    async def story(driver, told):
        await driver.provisioned(["s1"], 30)
        for port, dst in [(7, "10.0.0.2"), (1, "192.0.2.9")] * 2:
            switch.device.receive(port, frame(1, dst))
        await until(lambda: len(told) == 2)

    told = dict(control(switch, story)[1])
    assert "s1-p7" in told["unknown_port"]
    assert "192.0.2.9" in told["unknown_address"]


def test_a_distance_that_it_was_not_told_of_is_measured_and_covered_with_writes(control):
    switch = Switch()

    async def story(driver, _):
        await driver.provisioned(["s1"], 30)
        ours = driver.controller.switches["s1"]
        assert ours.latency.rtt_s >= 0.4
        ports = itertools.count()

        def miss_again():
            switch.device.receive(1, frame(next(ports)))
            return len(ours.writer.in_flight) > 2

        await until(miss_again)
        sent = next(ports)
        await until(lambda: ours.occupancy.entries == min(sent, ours.table.capacity))

    controller, told = control(
        switch, story, line=lambda _, ends: DelayLine(0.2, ends), policy="lru"
    )
    assert (controller.counters.updates_failed, told) == (0, [])
