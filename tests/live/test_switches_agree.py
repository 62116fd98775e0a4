import json
import random
import select
import time
from itertools import takewhile

import finsy as fy
import grpc
import pytest
from finsy.proto import p4r

from controlplane import Flow
from controlplane.p4runtime.pipeline import pipeline
from flowbed.system import rawsocket
from flowbed.traffic.frames import build
from tests.extensions import HASH_FRAMES, extended_pipeline, frame_for
from tests.p4client import HOST, Client, default_path, flow_entry, path_action
from tests.waiting import wait_for
from tests.wiring import PORTS, wired_switch

pytestmark = [pytest.mark.live, pytest.mark.isolated]


def random_flow(rng):
    ends = rng.choice([("10.0.0.1", "10.0.0.2"), ("fd00::1", "fd00::2")])
    protocol = rng.choice([6, 17, 1, 60])
    return Flow.of(*ends, protocol, *((rng.randrange(2), 80) if protocol in (6, 17) else ()))


def random_frame(rng):
    frame = bytearray(
        build(random_flow(rng), rng.randrange(60, 200), rng.randrange(256), rng.randrange(64))
    )
    for _ in range(rng.choice([0, 0, 0, 1, 2, 3])):
        frame[12:12] = bytes.fromhex(rng.choice(["8100", "88a8"])) + rng.randbytes(2)
    for _ in range(rng.choice([0, 0, 0, 1, 4])):
        frame[rng.randrange(14, 60)] = rng.choice(
            [0, 1, 0x44, 0x46, 0x4F, 43, 44, 51, 60, rng.randrange(256)]
        )
    return bytes(frame[: rng.choice([999, 999, 999, rng.randrange(30, 80)])])


def random_update(rng, schema):
    entry = rng.choice(
        [
            *[
                flow_entry(
                    1,
                    random_flow(rng),
                    rng.choice([None, 2, 2, 3]),
                    rng.randrange(2),
                    rng.randrange(10),
                )
            ]
            * 5,
            fy.P4TableEntry(
                "acl",
                match=fy.Match(protocol=rng.choice([1, 17]), src_port=(rng.randrange(2), 1)),
                action=fy.Action(rng.choice(["permit", "deny"])),
                priority=rng.randrange(4),
            ),
            fy.P4TableEntry(
                "paths",
                match=fy.Match(dst=(0xFD << 120, rng.choice([8, 64]))),
                action=path_action(
                    rng.choice([2, 2, 3]), **rng.choice([{}, {"src": HOST, "dst": HOST}])
                ),
            ),
        ]
    )
    update = p4r.Update(type=rng.choice([1, 1, 1, 1, 2, 3]), entity=entry.encode(schema))
    raw = update.entity.table_entry
    flaws = [
        lambda: raw.match.pop(),
        lambda: raw.match.add(field_id=99),
        lambda: raw.ClearField("action"),
        lambda: raw.action.action.params.add(param_id=9),
        lambda: setattr(raw, "priority", rng.choice([5, -1])),
        lambda: setattr(raw.counter_data, "packet_count", 3),
        lambda: setattr(raw.meter_config, "pir", 3),
        lambda: setattr(raw, "idle_timeout_ns", 10**12),
        lambda: setattr(raw.match[0].exact, "value", b"\xff\xff"),
        lambda: setattr(raw, "table_id", 7),
        lambda: setattr(raw, "idle_timeout_ns", -1),
        lambda: setattr(update, "type", 0),
        lambda: setattr(raw.action.action, "action_id", schema.actions["miss"].id),
    ]
    if rng.random() < 0.3:
        rng.choice(flaws)()
    return update


def random_cell(rng, schema):
    update = p4r.Update(type=rng.choice([1, 2, 2, 2, 3]))
    if rng.random() < 0.5:
        cell = update.entity.counter_entry
        cell.counter_id, cell.data.packet_count = schema.counters["drops"].id, 7
        cell.data.byte_count = 9
    else:
        cell = update.entity.meter_entry
        cell.meter_id = schema.meters["miss_meter"].id
        cell.config.cir = cell.config.pir = rng.choice([10**6, 10**6, -2])
        cell.config.cburst = cell.config.pburst = rng.choice([100, 2**33])
    if (index := rng.choice([None, 0, 0, 4, -1, 9999])) is not None:
        cell.index.index = index
    return update


def random_read(rng, schema):
    entity, kind = p4r.Entity(), rng.choice(["table", "table", "direct", "direct", "counter"])
    if kind == "counter":
        entity.counter_entry.counter_id = rng.choice([0, schema.counters["drops"].id])
        return entity
    entry = entity.table_entry if kind == "table" else entity.direct_counter_entry.table_entry
    entry.table_id = rng.choice([0, 7, *(table.id for table in schema.tables)])
    if rng.random() < 0.3:
        entry.CopyFrom(flow_entry(1, random_flow(rng)).encode(schema).table_entry)
        entry.ClearField("action")
    for part in (entry.counter_data, entry.time_since_last_hit) if kind == "table" else ():
        if rng.random() < 0.4:
            part.SetInParent()
    return entity


def answer_to(client, entity):
    try:
        answers = client.stub.Read(p4r.ReadRequest(device_id=1, entities=[entity]))
        return sorted(" ".join(str(e).split()) for answer in answers for e in answer.entities)
    except grpc.RpcError as error:
        return error.code()


def revealing(original):
    """Return the pipeline with an egress that writes the packet length into the source MAC."""
    config = p4r.ForwardingPipelineConfig.FromString(original.SerializeToString())
    program = json.loads(config.p4_device_config)
    fields = ["ethernet", "src_addr"], ["standard_metadata", "packet_length"]
    assign = {"op": "assign", "parameters": [{"type": "field", "value": f} for f in fields]}
    program["actions"].append(
        {"name": "tell", "id": 999, "runtime_data": [], "primitives": [assign]}
    )
    keyless = next(table for table in program["pipelines"][0]["tables"] if not table["key"])
    table = keyless | {"name": "tell", "id": 999, "action_ids": [999], "actions": ["tell"]}
    table |= {"base_default_next": None, "next_tables": {"tell": None}}
    table["default_entry"] = keyless["default_entry"] | {"action_id": 999}
    program["pipelines"][1] |= {"tables": [table], "init_table": "tell"}
    config.p4_device_config = json.dumps(program).encode()
    return config


def observe(kind):
    rng, seen, started_s = random.Random(1), [], time.monotonic()

    def age_s():
        return time.monotonic() - started_s

    with wired_switch(kind) as address:
        client, sockets = (
            Client(address),
            {port: rawsocket.open_interface(f"port{port}") for port in PORTS},
        )
        client.arbitrate(1)
        client.load(revealing(pipeline(10, 3)))
        client.write(+default_path())

        def outcome(drops):
            for sock in select.select(sockets.values(), [], [], 0)[0]:
                return sock.getsockname()[0], rawsocket.receive(sock)
            if client.has_packet():
                miss = client.receive()
                return miss.metadata | {"time_us": miss["time_us"] < 10**6 * age_s()}, miss.payload
            return (now := client.drops()) != drops and now

        for _ in range(60):
            seen.append(client.try_write(*(random_update(rng, client.schema) for _ in range(8))))
            seen.append(client.try_write(random_cell(rng, client.schema)))
            for _ in range(3):
                request = random_read(rng, client.schema)
                seen.append((" ".join(str(request).split()), answer_to(client, request)))
            for _ in range(12):
                drops = client.drops()
                sockets[1].send(random_frame(rng))
                seen.append(wait_for(lambda drops=drops: outcome(drops)))
            seen += [sorted(map(repr, client.entries(table))) for table in ("flows", "acl")]
        client.close()
    return seen


def random_extension_entry(rng, schema):
    """Return an entry for one of the extension's tables. Few keys exist, so that they recur."""
    level = rng.randrange(4)
    entry = p4r.TableEntry()
    name = rng.choice(["services", "services", "prefixes", "prefixes", "knocks", "classes"])
    entry.table_id = schema.tables[name].id
    if name in ("services", "knocks"):
        low, high = [(0, 150), (100, 255), (40, 60), rng.choice([(9, 3), (0, 255)])][level]
        entry.match.add(field_id=1, range={"low": bytes([low]), "high": bytes([high])})
        entry.priority = level + 1  # Overlapping entries of equal priority have no defined order.
        if name == "services":
            if level == 2:
                entry.match.add(field_id=2, optional={"value": b"\x11"})
            entry.match.add(field_id=3, exact={"value": bytes([rng.randrange(2)])})
    elif name == "prefixes":
        value = rng.choice([0, 0x8000]).to_bytes(2)
        entry.match.add(field_id=1, lpm={"value": value, "prefix_len": level % 2 + 1})
        entry.match.add(field_id=2, exact={"value": bytes([rng.randrange(2)])})
    else:
        entry.match.add(field_id=1, lpm={"value": b"\x80", "prefix_len": level + 1})
    return entry


def random_extension_update(rng, schema):
    entry = random_extension_entry(rng, schema)
    # A meter that never refills gives the same colours at any speed.
    limit = p4r.MeterConfig(cburst=rng.choice([1, 150]), pburst=rng.choice([2, 400]))
    update = p4r.Update(type=rng.choice([1, 2, 2, 2, 3]))
    entity = update.entity
    kind = rng.randrange(10)
    if kind == 0:
        entity.meter_entry.meter_id = schema.meters["source_meter"].id
        entity.meter_entry.index.index = rng.randrange(4)
        entity.meter_entry.config.CopyFrom(limit)
    elif kind == 1:
        entity.direct_meter_entry.table_entry.CopyFrom(entry)
        entity.direct_meter_entry.config.CopyFrom(limit)
    elif kind == 2:
        entity.direct_counter_entry.table_entry.CopyFrom(entry)
        entity.direct_counter_entry.data.packet_count = 5
    else:
        update.type = rng.choice([1, 1, 1, 2, 3])
        if kind == 3:
            entry = p4r.TableEntry(table_id=entry.table_id, is_default_action=True)
            update.type = p4r.Update.MODIFY
        elif kind <= 6:
            entry.meter_config.CopyFrom(limit)
        if action := rng.choice(["tag", "tag", "tag", "police", "limit", None]):
            entry.action.action.action_id = schema.actions[action].id
            if action != "limit":
                entry.action.action.params.add(param_id=1, value=rng.randbytes(1))
        entity.table_entry.CopyFrom(entry)
    return update


def extension_reads(rng, schema):
    yield p4r.Entity(counter_entry={})
    yield p4r.Entity(meter_entry={"meter_id": schema.meters["source_meter"].id})
    tables = [
        {"table_id": schema.tables[n].id} for n in ("services", "prefixes", "knocks", "classes")
    ]
    for selector in [*tables, random_extension_entry(rng, schema)]:
        yield p4r.Entity(direct_counter_entry={"table_entry": selector})
        yield p4r.Entity(direct_meter_entry={"table_entry": selector})
    for selector in tables:
        yield p4r.Entity(table_entry=selector | {"counter_data": {}, "meter_config": {}})


def random_extension_frame(rng):
    part = rng.randrange(16)
    value = rng.getrandbits(48)
    frame = random_frame(rng)
    if part == 15:  # The bounds of `random` are equal or the wrong way round.
        value &= ~(0xFF << 32)
    if part <= 1:  # P4 does not define the fields of an invalid header, such as IPv6's TTL.
        frame = build(Flow.of("10.0.0.1", "10.0.0.2", 6, rng.randrange(999), 80), 70)
    return frame_for(part, value, rng.randrange(8), frame)


def observe_extension(kind, min_digests=0):
    rng = random.Random(2)
    seen = []
    with wired_switch(kind) as address:
        client = Client(address)
        config = extended_pipeline()
        schema = client.schema = fy.P4Schema(config.p4info)
        sender = rawsocket.open_interface("port1")
        client.arbitrate(1)
        client.load(config)
        client.write(+default_path())
        for name in ("heavy_t", "odd_t"):
            client.write(+fy.P4DigestEntry(name, max_list_size=1, ack_timeout_ns=10**12))

        def outcome(frame):
            """Send a frame. No rule matches, so it comes back as a packet-in or is dropped."""
            drops = client.drops()
            sender.send(frame)
            wait_for(lambda: client.has_packet() or client.drops() != drops)
            return frame.hex(), client.receive().payload.hex() if client.has_packet() else None

        seen += map(outcome, HASH_FRAMES)
        for _ in range(15):
            for update in [random_extension_update(rng, schema) for _ in range(12)]:
                seen.append((" ".join(str(update).split()), client.try_write(update)))
            seen += [outcome(random_extension_frame(rng)) for _ in range(40)]
            for request in extension_reads(rng, schema):
                seen.append((" ".join(str(request).split()), answer_to(client, request)))
        digests = []
        outcome(frame_for(11, 0x1FFFF))  # This frame's digest is the last to be generated.
        # BMv2 can send digests late, if the P4 program sends one struct from two places.
        while len(digests) < min_digests or all(d.get("dst_port") != 0xFFFF for d in digests):
            digests += client.receive("digest")
        client.close()
    return [*seen, sorted(map(str, digests))]


def assert_same(theirs, ours):
    differing = [(str(a), str(b)) for a, b in zip(theirs, ours, strict=True) if a != b]
    for pair in differing:
        at = sum(1 for _ in takewhile(bool, map(str.__eq__, *pair)))
        print(*(f"{text[:70]} ... {text[max(at - 150, 0) : at + 80]}" for text in pair), sep="\n")
    assert not len(differing)


@pytest.mark.parametrize("kind", ["bmv2"], indirect=True)
@pytest.mark.slow
def test_random_packets_and_writes_give_the_same_bytes_counters_and_errors(kind):
    ours = observe("embedded")
    assert_same(observe(kind), ours)
    assert sum(isinstance(each, tuple) and each[0] == "port2" for each in ours) > 10


@pytest.mark.parametrize("kind", ["bmv2"], indirect=True)
@pytest.mark.slow
def test_an_extension_gives_the_same_packets_digests_counters_and_errors(kind):
    ours = observe_extension("embedded")
    assert_same(observe_extension(kind, len(ours[-1])), ours)
    assert len(ours[-1]) > 10
