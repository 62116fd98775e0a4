"""Tests how digests reach a policy, against a switch that runs in the same process."""

import asyncio
import contextlib
import dataclasses
import time

import pytest
from finsy.proto import p4d, p4i, p4r
from google.protobuf import text_format

import flowbed
from controlplane import Flow, Policy
from controlplane.context import EngineCallbacks
from controlplane.controller import Controller
from controlplane.errors import InputError, RunError
from controlplane.p4runtime import digests
from controlplane.p4runtime.clock import ControllerClock
from controlplane.p4runtime.driver import Driver
from controlplane.p4runtime.pipeline import P4Layout, pipeline
from controlplane.p4runtime.session import Target
from flowbed.embedded.server import ServerConnection
from tests.controlplane.test_sessions import Switch, frame, until
from tests.rig import SAMPLE, experiment

FLOW = Flow.of("10.0.0.1", "10.0.0.2", 17, 1, 9)


@dataclasses.dataclass
class Listening(Policy):
    name: str = "closed_t"
    work_s: float = 0.0

    def on_start(self, table):
        self.table, self.heard = table, []
        table.on_digest(self.name, self.hear)

    def timeout_s(self, miss):
        return None

    def hear(self, fields, now_s):
        self.heard.append(fields)
        self.table.install(self.table.flow_of(fields), 10 / fields["port"])
        time.sleep(self.work_s)


def controller_for(policy):
    made = experiment()
    engine = EngineCallbacks(digests={"closed_t": ["port", "label", "flow"]})
    return Controller(made.scenario, made.topology, lambda: policy, engine=engine)


def send(switch, ports):
    """Make the switch send a list of `closed_t`, with one digest for each of these ports."""
    digest = p4r.DigestList(digest_id=P4Layout(pipeline().p4info).closed_digest.id, list_id=1)
    for port in ports:
        members = digest.data.add().struct.members
        for value in (port.to_bytes(2), b"\2", bytes(FLOW)):
            members.add(bitstring=value)
    switch._notify(p4r.StreamMessageResponse(digest=digest))


@pytest.fixture
def control(tmp_path, monkeypatch):
    """Return a function that runs a policy against a switch while `story` runs."""
    monkeypatch.chdir(tmp_path)

    def run(policy, story):
        controller, clock, switch = controller_for(policy), ControllerClock(), Switch()

        async def main():
            loop = asyncio.get_running_loop()
            server = await loop.create_unix_server(lambda: ServerConnection(switch.accept), "s")
            driver = Driver(controller, {"s1": Target("unix:s")}, clock)
            clock.start()
            controller.start(0.0)
            with contextlib.closing(server):
                async with driver.running():
                    await driver.provisioned(["s1"], 30)
                    await story(switch, driver)

        asyncio.run(main())
        return controller.counters

    return run


def test_a_digest_that_overtakes_its_packet_in_still_gets_its_rule(control):
    async def story(switch, driver):
        send(switch, [1])
        switch.device.receive(1, frame(1))
        await until(lambda: driver.controller.switches["s1"].occupancy.entries)

    counters = control(policy := Listening(), story)
    assert policy.heard == [{"port": 1, "label": 2, "flow": int.from_bytes(FLOW)}]
    assert [rule.flow for rule in policy.table.rules] == [FLOW]
    assert (counters.digests, counters.digests_delivered, counters.digests_dropped) == (1, 1, 0)


@pytest.mark.parametrize(("policy", "enabled"), [(Policy, 0), (Listening, 1)])
def test_a_digest_is_enabled_only_for_a_listener_and_again_on_reconnecting(
    control, policy, enabled
):
    async def story(switch, driver):
        assert len(switch.device.entities.digests) == enabled
        switch.device.entities.digests.clear()
        session = driver.sessions["s1"]
        session._channel.close("the test cut the connection")
        await until(lambda: not session.ready)
        await driver.provisioned(["s1"], 30)
        assert len(switch.device.entities.digests) == enabled

    control(policy(), story)


def test_a_flood_is_bounded_and_counted_and_a_miss_does_not_wait_for_it(control, monkeypatch):
    monkeypatch.setattr(digests, "MAX_QUEUED", 1000)

    async def story(switch, driver):
        counters = driver.controller.counters
        send(switch, [1] * 1500)
        await until(lambda: counters.digests_delivered)
        assert counters.digests_dropped == 500
        switch.device.receive(1, frame(2))
        await until(lambda: counters.bypasses)
        assert counters.digests_delivered < 1000

    counters = control(Listening(work_s=0.002), story)
    assert counters.digests_delivered + counters.digests_dropped == 1500


def test_an_exception_in_the_callback_ends_the_run_with_its_line(control):
    async def story(switch, _):
        send(switch, [0])
        await asyncio.sleep(30)

    with pytest.raises(
        RunError, match=r"Listening raised ZeroDivisionError.*test_digests.py, line"
    ):
        control(Listening(), story)


def test_an_unknown_name_is_bad_input_and_the_programs_digests_are_listed():
    with pytest.raises(InputError, match=r"Listening listens to the digest 'mine_t'.*: closed_t"):
        controller_for(Listening("mine_t"))


def test_the_simulator_refuses_a_policy_that_needs_a_digest():
    with pytest.raises(InputError, match="use `flowbed run`"):
        flowbed.simulate(trace=SAMPLE, duration=1, policy=Listening())


def test_a_malformed_digest_is_refused():
    p4info = pipeline().p4info
    layout = digests.DigestFormat(p4info.digests[0], p4info.type_info)
    with pytest.raises(ValueError, match="0 bit strings instead of 3"):
        layout.decode(p4d.P4Data())


@pytest.mark.parametrize("kind", ["bool {}", "bitstring { int { bitwidth: 8 } }", "struct {}"])
def test_a_field_that_bmv2_cannot_send_is_refused(kind):
    p4info = p4i.P4Info()
    p4info.CopyFrom(pipeline().p4info)
    text_format.Parse(kind, p4info.type_info.structs["closed_t"].members.add(name="odd").type_spec)
    with pytest.raises(InputError, match="'odd' of the digest closed_t is not a bit<N>"):
        P4Layout(p4info)
