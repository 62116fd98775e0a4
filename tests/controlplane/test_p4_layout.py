"""Tests the controller with a P4 program that has extra fields and reordered fields."""

import finsy as fy
import pytest
from finsy.p4entity import decode_entity
from finsy.proto import p4i, p4r

from controlplane import Flow
from controlplane import messages as m
from controlplane.acl.ternary import Ternary
from controlplane.errors import InputError
from controlplane.flow import Prefix
from controlplane.megaflow import Megaflow
from controlplane.p4runtime.codec import decode
from controlplane.p4runtime.codec.encode import SEND, Encoder
from controlplane.p4runtime.pipeline import pipeline

FLOW = Flow.of("10.0.0.1", "10.0.0.2", 6, 1000, 80)
MASK = int.from_bytes(Flow.of(2**128 - 1, 0, 255, 0, 0xFF00))


def named(items, name):
    return next(item for item in items if item.preamble.name == name)


@pytest.fixture
def p4info():
    """Return a P4Info with fields reversed, and a new first field in each header, action and
    digest.
    """
    info = p4i.P4Info.FromString(pipeline().p4info.SerializeToString())
    extensible = [header.metadata for header in info.controller_packet_metadata]
    extensible += [action.params for action in info.actions if action.params]
    for fields in extensible:
        fields.add(name="mine", bitwidth=32)
    for fields in (*extensible, *(table.match_fields for table in info.tables)):
        fields.reverse()
        for number, field in enumerate(fields, 1):
            field.id = number
    members = info.type_info.structs["closed_t"].members
    members.add(name="mine").type_spec.bitstring.bit.bitwidth = 8
    members.reverse()
    return info


def test_packet_ins_and_digests_are_read_by_name(p4info):
    values = {"report": b"\1", "port": b"\3", "flow": FLOW, "tos": b"\x30", "mine": b"\xff\xff"}
    header = named(p4info.controller_packet_metadata, "packet_in")
    packet = p4r.PacketIn(payload=b"frame")
    for field in header.metadata:
        packet.metadata.add(metadata_id=field.id, value=bytes(values.get(field.name, b"\0")))
    decoder = decode.Decoder(p4info, "s1")
    miss, _ = decoder.packet_in(packet)
    assert (miss.port, miss.flow, miss.tos, miss.packet) == (3, FLOW, 48, b"frame")
    digest = p4r.DigestList(digest_id=named(p4info.digests, "closed_t").preamble.id)
    members = digest.data.add().struct.members
    for value in (b"\x09", bytes(FLOW), b"\2", b"\3"):
        members.add(bitstring=value)
    assert list(decoder.closed(digest).keys) == [m.Key(3, 2, FLOW)]


def test_packet_outs_are_filled_by_name(p4info):
    message = p4r.StreamMessageRequest.FromString(Encoder(p4info, 1).packet_out(SEND, 2, 3, 4))
    names = {f.id: f.name for f in named(p4info.controller_packet_metadata, "packet_out").metadata}
    sent = {names[f.metadata_id]: int.from_bytes(f.value) for f in message.packet.metadata}
    assert sent == {"command": 0, "port": 2, "flow_entries": 3, "acl_entries": 4, "mine": 0}


@pytest.mark.parametrize(
    ("table", "key", "value"),
    [
        (m.TableId.FLOWS, m.Key(1, 2, FLOW), m.Action(3, 4, True, 5.0)),
        (m.TableId.FLOWS, m.Key(1, 2, FLOW), m.Action(m.DISCARD, 4, False, 5.0)),
        (
            m.TableId.FLOWS,
            m.Key(m.ANY_PORT, 2, Megaflow.under(FLOW, MASK, 7)),
            m.Action(3, 4, True, 5),
        ),
        (m.TableId.PATHS, Prefix(1 << 127, 8), m.Route(2, MASK)),
        (m.TableId.ACL, Ternary(((0, 0), (0, 0), (6, 255), (0, 0), (80, 0xFFFF)), 3), True),
    ],
)
def test_table_entries_are_written_and_read_by_name(p4info, table, key, value):
    def written(info):
        encoder = Encoder(info, 1, wildcard=isinstance(getattr(key, "flow", None), Megaflow))
        (update,) = p4r.WriteRequest.FromString(
            encoder.write([(m.Op.ADD, table, key, value)])
        ).updates
        return update.entity, decode_entity(update.entity, fy.P4Schema(info))

    entity, entry = written(p4info)
    _, usual = written(pipeline().p4info)
    assert entry.match == usual.match
    assert entry.action.args == usual.action.args | ({"mine": 0} if usual.action.args else {})
    answer = p4r.ReadResponse(entities=[entity]).SerializeToString()
    flows, others = decode.Decoder(p4info, "s1").contents([answer], [table])
    assert (others.get(table) or dict(rule[:2] for rule in flows)) == {key: value}


def test_what_the_controller_cannot_drive_is_refused_by_name(p4info):
    def refused(text):
        with pytest.raises(InputError, match=text):
            decode.Decoder(p4info, "s1")

    flow = next(m for m in p4info.type_info.structs["closed_t"].members if m.name == "flow")
    flow.type_spec.bitstring.bit.bitwidth = 312
    refused("'flow' of the P4Info's digest closed_t has 312 bits")
    named(p4info.tables, "flows").match_fields.add(id=99, name="vlan", bitwidth=12)
    refused("table flows also matches on vlan")
    named(p4info.controller_packet_metadata, "packet_in").metadata[-1].name = "reason"
    refused("header packet_in has no field 'report'")


def test_a_drop_reason_added_to_the_p4_is_not_taken_for_loss():
    answer = p4r.ReadResponse()
    for index, count in ((2, 3), (6, 4), (7, 0)):
        element = answer.entities.add().counter_entry
        element.index.index = index
        element.data.packet_count = count
    drops = decode.drops([answer.SerializeToString()])
    assert {reason: n for reason, n in drops.items() if n} == {"denied": 3, "p4_drop_6": 4}
