"""Tests a session that leaves a real switch to a user's own client."""

import asyncio
import math

import finsy as fy
import pytest
from finsy.proto import rpc_code

from controlplane import Flow
from controlplane import messages as m
from controlplane.p4runtime.clock import ControllerClock
from controlplane.p4runtime.driver import Driver
from controlplane.p4runtime.session import Target
from tests.p4client import Client, flow_entry
from tests.rig import experiment
from tests.wiring import wired_switch

pytestmark = pytest.mark.isolated
FLOW = Flow.of("10.0.0.1", "10.0.0.2", 17, 5, 9)


def write_own_rules(address):
    client = Client(address)
    assert client.arbitrate(1) == rpc_code.OK
    assert client.entries() == client.entries("paths") == []
    wildcard = fy.P4TableEntry(
        "wildcards",
        match=fy.Match(label=2, dst_port=(1, 5)),
        action=fy.Action("discard", slot=2**32 - 1),
        priority=3,
        metadata=b"my own note",
    )
    acl = fy.P4TableEntry("acl", match=fy.Match(protocol=1), action=fy.Action("deny"), priority=1)
    client.write(+flow_entry(1, FLOW, 2, slot=99_999), +wildcard, +acl)
    client.close()


def test_a_client_with_the_lowest_election_id_writes_and_the_observer_reads(kind):
    async def main(address):
        controller = experiment().controller()
        driver = Driver(controller, {"s1": Target(address, observer=True)}, ControllerClock())
        session = driver.sessions["s1"]
        async with driver.running():
            await driver.provisioned(["s1"], 30)
            await asyncio.to_thread(write_own_rules, address)
            rules, idle_s = await session.rules()
            assert {action for _, action, *_ in rules} == {
                m.Action(2, 99_999, False, math.inf),
                m.Action(m.DISCARD, 2**32 - 1, False, math.inf),
            }
            assert idle_s == {}
            assert await session.registers() == m.Registers("s1", 2, 1, 0)
            assert (await session.drops())["denied"] == 0
            assert not controller.switches["s1"].connected

    with wired_switch(kind) as address:
        asyncio.run(main(address))
