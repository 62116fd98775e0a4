import math
import os
from pathlib import Path

import grpc
import pytest
from finsy.proto import p4r

from controlplane import Flow, counters
from controlplane import messages as m
from controlplane.p4runtime.clock import ControllerClock
from controlplane.p4runtime.codec.encode import SEND, Encoder
from controlplane.p4runtime.pipeline import pipeline
from controlplane.p4runtime.session import Session, Target
from tests.p4client import Client
from tests.rig import experiment
from tests.wiring import wired_switch


@pytest.mark.live
@pytest.mark.isolated
def test_the_arbitration_rules_hold_for_a_client_without_a_stream(kind):
    with wired_switch(kind) as address:
        client = Client(address)
        client._head = {"device_id": 1}
        client.load()  # a large first request
        client._head["election_id"] = p4r.Uint128(low=7)
        with pytest.raises(grpc.RpcError, match="PERMISSION_DENIED"):
            client.load()


def test_malformed_messages_are_counted_and_skipped():
    events, controller = [], experiment().controller()
    session = Session("s1", Target("unix:/nowhere"), controller, ControllerClock(), events.append)
    counters = controller.counters
    good = {1: b"\1", 2: b"\1", 3: b"\5", 4: b"", 5: b"", 6: b"", 7: b"", 8: b"", 9: b""}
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
    assert resident_mb() - before_mb < 50  # 200 MB of payload was encoded


def test_the_control_channel_is_costed_at_its_real_sizes():
    encoder, framing = Encoder(pipeline().p4info, 1), 5
    key = m.Key(1, 2, Flow.of("10.0.0.1", "10.0.0.2", 6, 50_000, 443))
    for op, action in ((m.Op.ADD, m.Action(2, 300, False, math.inf)), (m.Op.DELETE, None)):
        counted, changes = counters.ChannelCosts(), [(op, m.TableId.FLOWS, key, action)] * 100
        counted.write(m.Write("s1", 1, changes))
        assert counted.bytes == pytest.approx(len(encoder.write(changes)), rel=0.1)
    real = len(encoder.packet_out(SEND, 2, payload=bytes(200))) - 200 + framing
    assert real == pytest.approx(counters.PACKET_OUT, rel=0.15)
    values = b"\1", b"\1", key[2].lstrip(b"\0"), b"\0", b"\2", b"\3\0", b"\0", b"\3\0", b"time"
    fields = [p4r.PacketMetadata(metadata_id=i, value=v) for i, v in enumerate(values, 1)]
    message = p4r.StreamMessageResponse(packet=p4r.PacketIn(payload=bytes(200), metadata=fields))
    assert message.ByteSize() - 200 + framing == pytest.approx(counters.PACKET_IN, rel=0.15)
