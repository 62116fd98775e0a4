import asyncio
import os
import time
from pathlib import Path

import grpc
import pytest
from finsy.proto import p4r, rpc_code

from controlplane.counters import Counters
from controlplane.messages import Probe, Read, Table
from controlplane.p4runtime.connection import RpcError
from controlplane.p4runtime.decode import Decoder
from controlplane.p4runtime.encode import SEND, Encoder
from controlplane.p4runtime.pipeline import pipeline
from controlplane.p4runtime.session import Session, Target
from flowbed.embedded.rpc import ServerConnection
from flowbed.embedded.server import Service
from tests.p4client import Client, flow_entry
from tests.rig import flow
from tests.waiting import wait_for
from tests.wiring import wired_switch


@pytest.mark.live
@pytest.mark.sealed
def test_the_arbitration_rules_hold_for_a_client_without_a_stream(kind):
    with wired_switch(kind) as address:
        client = Client(address)
        client._head = {"device_id": 1}
        client.load()  # a large first request
        client._head["election_id"] = p4r.Uint128(low=7)
        with pytest.raises(grpc.RpcError, match="PERMISSION_DENIED"):
            client.load()


@pytest.mark.live
@pytest.mark.sealed
def test_a_poll_gives_the_true_idle_time_whatever_the_timeout(kind):
    with wired_switch(kind) as address:
        client, p4info, started_s = Client(address), pipeline().p4info, time.monotonic()
        client.bid(1)
        client.load()
        for port, timeout_s in enumerate((60, 1000, 2_000_000)):
            client.write(+flow_entry(1, flow(port), 2, idle_timeout_ns=timeout_s * 10**9))

        def idle_times_s():
            request = p4r.ReadRequest.FromString(Encoder(p4info, 1).read([Table.FLOWS]))
            answers = [answer.SerializeToString() for answer in client.stub.Read(request)]
            readings, _ = Decoder(p4info, "s1").contents(answers, [Table.FLOWS])
            return [reading[-1] for reading in readings]

        wait_for(lambda: min(idle_times_s()) > 0.1)
        assert max(idle_times_s()) <= time.monotonic() - started_s


def test_malformed_messages_are_counted_and_skipped():
    events, counters = [], Counters()
    session = Session("s1", Target("unix:/nowhere"), pipeline(), False, counters, events.append)
    good = {1: b"\1", 2: b"\1", 3: b"\5", 4: b"", 5: b"", 6: b"", 7: b"", 8: b""}
    for fields in ({}, good | {3: b"\xff" * 38}, good | {1: b"\x09"}, good | {4: b"\1\1"}, good):
        packet = p4r.PacketIn(
            metadata=[p4r.PacketMetadata(metadata_id=i, value=v) for i, v in fields.items()]
        )
        session._on_message(p4r.StreamMessageResponse(packet=packet).SerializeToString())
    session._on_message(b"\xff\xff")
    assert (counters.malformed, [event.flow.dst_port for event in events]) == (5, [5])


def test_the_encoder_does_not_keep_what_it_has_sent():
    def resident_mb():
        return (
            int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGESIZE") / 1e6
        )

    encoder, before_mb = Encoder(pipeline().p4info, 1), resident_mb()
    sent = {encoder.packet_out(SEND, 2, payload=bytes(2000)) for _ in range(100_000)}
    assert len(sent) == 1
    assert resident_mb() - before_mb < 50  # of the 200 that went through


class Broken(Service):
    """Once it is provisioned, it cannot be read and ignores packet-outs."""

    broken = False

    def handle(self, caller, message):
        if self.broken and caller.method == "Read":
            raise RpcError(rpc_code.INTERNAL, "out of sync")
        return None if self.broken else super().handle(caller, message)


def test_failed_polls_and_a_missing_cpu_port_are_logged_once(tmp_path, caplog, monkeypatch):
    monkeypatch.chdir(tmp_path)
    counters, switch = Counters(), Broken(1, lambda *_: None)

    async def run():
        loop, events = asyncio.get_running_loop(), asyncio.Queue()
        async with await loop.create_unix_server(lambda: ServerConnection(switch.accept), "s"):
            session = Session(
                "s1", Target("unix:s"), pipeline(), False, counters, events.put_nowait
            )
            task = asyncio.create_task(session.run())
            await events.get()
            switch.broken = True
            session.carry_out([Probe("s1"), Read("s1", 1, False)] * 6)
            await session.drops()  # answered after the polls
            task.cancel()

    asyncio.run(asyncio.wait_for(run(), 30))
    assert counters.polls_failed == 6
    assert caplog.text.count("out of sync") == caplog.text.count("--cpu-port 510") == 1
