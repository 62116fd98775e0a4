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


@pytest.mark.parametrize("kind", ["bmv2"], indirect=True)
@pytest.mark.slow
def test_random_packets_and_writes_give_the_same_bytes_counters_and_errors(kind):
    theirs, ours = observe(kind), observe("embedded")
    differing = [(str(a), str(b)) for a, b in zip(theirs, ours, strict=True) if a != b]
    for pair in differing:
        at = sum(1 for _ in takewhile(bool, map(str.__eq__, *pair)))
        print(*(f"{text[:70]} ... {text[max(at - 150, 0) : at + 80]}" for text in pair), sep="\n")
    assert not len(differing)
    assert sum(isinstance(each, tuple) and each[0] == "port2" for each in ours) > 10
