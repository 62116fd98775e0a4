"""Tests the P4Runtime log and the embedded switch's log, with the switch in the same process."""

import asyncio
import contextlib
import random
import re
from pathlib import Path

import finsy as fy
import pytest
from finsy.p4entity import encode_updates
from finsy.proto import p4r

from controlplane import Flow
from controlplane import messages as m
from controlplane.p4runtime.clock import ControllerClock
from controlplane.p4runtime.codec.text import P4Text, frame_text, value_text
from controlplane.p4runtime.driver import Driver
from controlplane.p4runtime.pipeline import pipeline
from controlplane.p4runtime.session import Target
from flowbed.embedded.server import ServerConnection, Service
from flowbed.traffic.frames import build
from tests.controlplane.test_sessions import until
from tests.rig import experiment

FLOW = Flow.of("10.0.0.1", "10.0.0.2", 6, 5000, 80)
KEY = "port=1 label=2 src=10.0.0.1 dst=10.0.0.2 protocol=6 src_port=5000 dst_port=80"


class Switch:
    """An embedded switch that can be replaced by a fresh one, as if it had restarted."""

    def __init__(self):
        self.connections = []
        self.restart()

    def restart(self):
        self.service = Service(1, lambda port, frame: None, verbose=True)
        for connection in self.connections:
            connection.close()

    def accept(self):
        self.connections.append(ServerConnection(self.service.accept))
        return self.connections[-1]


@pytest.fixture
def control(tmp_path, monkeypatch):
    """Return a function that runs `story(driver, switch)`, and returns the reported faults."""
    monkeypatch.chdir(tmp_path)

    def run(story, policy="lru", **target):
        controller = experiment(policy=policy).controller()
        faults = []
        controller.faults.on_fault = lambda _, kind, text: faults.append((kind, text))

        async def main():
            switch = Switch()
            clock = ControllerClock()
            server = await asyncio.get_running_loop().create_unix_server(switch.accept, "s")
            driver = Driver(controller, {"s1": Target("unix:s", **target)}, clock)
            clock.start()
            controller.start(0.0)
            with contextlib.closing(server):
                async with driver.running():
                    await driver.provisioned(["s1"], 30)
                    await story(driver, switch)

        asyncio.run(main())
        return faults

    return run


async def set_up_a_flow(driver, switch):
    switch.service.device.receive(1, build(FLOW, 60, tcp_flags=2))
    await until(lambda: driver.controller.switches["s1"].occupancy.entries)
    switch.service.device.receive(1, build(FLOW, 60, tcp_flags=0x11))


def assert_in_order(text, *patterns):
    for pattern in patterns:
        found = re.search(rf"^\d\d:\d\d:\d\d\.\d{{6}} {pattern}", text, re.MULTILINE)
        assert found, f"{pattern} is not in:\n{text}"
        text = text[found.end() :]


def test_both_logs_show_a_flow_setup(control, capfd):
    async def story(driver, switch):
        await set_up_a_flow(driver, switch)
        await driver.sessions["s1"].rules()
        assert_in_order(  # The file is complete while it is still open.
            Path("log").read_text(),
            r"-> Arbitration device_id=1 election_id=\(2,0\)",
            r"<- Arbitration .* OK: this client is primary",
            r"<- #1 GetForwardingPipelineConfig FAILED_PRECONDITION",
            r"-> #2 SetForwardingPipelineConfig VERIFY_AND_COMMIT .* flows\[",
            r"-> #\d+ Write INSERT paths dst=10.0.0.2/32 => by_five_tuple\(label=2\)",
            r"<- PacketIn report=MISS port=1 .*\| TCP 10.0.0.1:5000 > 10.0.0.2:80 \[SYN\], 60 b",
            rf"-> #\d+ Write INSERT flows {KEY} => forward\(port=2, slot=0, elephant=0\)",
            r"<- #\d+ Write OK: 1 update",
            r"<- #\d+ Read OK: 1 entry of flows",
        )

    assert control(story, log=Path("log")) == []
    assert_in_order(
        capfd.readouterr().out,
        r"\[\d+\] in on port 1: TCP 10.0.0.1:5000 > 10.0.0.2:80 \[SYN\]",
        r"\[\d+\] table paths hit: dst=10.0.0.2 => by_five_tuple\(label=2\)",
        rf"\[\d+\] table flows miss: {KEY} => miss\(\)",
        r"\[\d+\] out to the controller",
        rf"\[\d+\] table flows hit: {KEY} => forward\(port=2, slot=0, elephant=0\)",
        r"\[\d+\] out on port 2",
    )


def test_each_update_of_a_failed_write_has_its_status(control):
    async def story(driver, _):
        key = m.Key(1, 2, FLOW)
        add = (m.Op.ADD, m.TableId.FLOWS, key, m.Action(2, 0, False, 1.0))
        driver.sessions["s1"].carry_out([m.Write("s1", 10**6, [add, add])])
        await until(lambda: "ALREADY_EXISTS" in Path("log").read_text())

    control(story, log=Path("log"))
    assert_in_order(
        Path("log").read_text(),
        rf"<- #\d+ Write OK: INSERT flows {KEY}",
        rf"<- #\d+ Write ALREADY_EXISTS \(.*\): INSERT flows {KEY}",
    )


@pytest.mark.parametrize("path", ["/dev/full", "no/such/folder"])
def test_a_log_that_cannot_be_written_is_reported_once_and_flows_are_set_up(control, path):
    ((kind, text),) = control(set_up_a_flow, log=Path(path))
    assert (kind, path in text) == ("log", True)


def test_reading_the_registers_does_not_start_a_new_period(control):
    async def story(driver, switch):
        switch.service.device.receive(1, build(FLOW, 60))
        await until(lambda: driver.controller.switches["s1"].occupancy.entries)
        driver.lines["s1"].down = lambda _: None  # From now on, the core sends no probe.
        session = driver.sessions["s1"]
        await session.registers()  # The switch has now executed every earlier packet-out.
        switch.service.device.receive(1, build(FLOW, 60))
        registers = switch.service.device._program.state.registers
        registers["installed"][:] = 7, 8
        for _ in range(2):
            assert await session.registers() == m.Registers("s1", 7, 8, 1)

    control(story)


def test_an_observer_loads_the_pipeline_again_after_a_restart(control):
    async def story(driver, switch):
        switch.restart()
        await until(lambda: switch.service.device and driver.sessions["s1"].readable)
        assert await driver.sessions["s1"].rules() == ([], {})

    control(story, observer=True, log=Path("log"))
    visit = (
        r"-> Arbitration device_id=1 election_id=\(0,1\)",
        r"<- #\d+ SetForwardingPipelineConfig OK",
        "<- StreamChannel ended with OK",
    )
    assert_in_order(Path("log").read_text(), *visit, "-- disconnected", *visit)


def test_names_come_from_the_p4info():
    p4info = type(pipeline().p4info)()
    p4info.CopyFrom(pipeline().p4info)
    match = fy.Match(src=(0xFFFF0A << 24, 2**128 - 2**24), protocol=6, dst_port=(1, 5))
    entry = fy.P4TableEntry("acl", match=match, action=fy.Action("deny"), priority=4)
    (update,) = encode_updates([+entry], fy.P4Schema(p4info))
    next(t for t in p4info.tables if t.preamble.name == "acl").preamble.alias = "mine"
    p4info.type_info.structs["closed_t"].members[1].name = "colour"
    text = P4Text(p4info)
    assert text.update(update) == (
        "INSERT mine src=10.0.0.0/8 protocol=6 dst_port=1&&&0x5 priority=4 => deny()"
    )
    message = p4r.StreamMessageResponse()
    message.digest.digest_id = p4info.digests[0].preamble.id
    members = message.digest.data.add().struct.members
    for value in (b"\1", b"\2", bytes(FLOW)):
        members.add(bitstring=value)
    assert list(text.stream(message)) == [
        "Digest closed_t list_id=0 port=1 colour=2 flow=(TCP 10.0.0.1:5000 > 10.0.0.2:80)"
    ]
    message.idle_timeout_notification.table_entry.add(table_id=7).match.add(
        field_id=9
    ).exact.value = b"\3"
    assert list(text.stream(message)) == ["IdleTimeout id_7 field_9=0x3"]


@pytest.mark.parametrize(
    ("name", "width", "text"),
    [
        ("hdr.ipv4.dstAddr", 32, "0.0.1.2"),
        ("src_mac", 48, "00:00:00:00:01:02"),
        ("src", 128, "::102"),
        ("slot", 32, "258"),
        ("skip", 32, "258"),
        ("time_us", 48, "258"),
    ],
)
def test_only_addresses_are_shown_as_addresses(name, width, text):
    assert value_text(name, width, 258) == text


def test_any_frame_has_a_summary():
    rng = random.Random(1)
    ipv6 = build(Flow.of("fd00::1", "fd00::2", 17, 1, 2), 80)
    tagged = ipv6[:12] + bytes.fromhex("8100 2005") + ipv6[12:]
    assert frame_text(tagged) == "VLAN 5 UDP [fd00::1]:1 > [fd00::2]:2, 84 bytes"
    for ether_type in ("0800", "86dd", "0806 0001 0800 0604 0001", "8100 0000 0800"):
        frame = bytes(12) + bytes.fromhex(ether_type) + rng.randbytes(70)
        for size in range(len(frame)):
            assert frame_text(frame[:size]).endswith(f"{size} bytes")
