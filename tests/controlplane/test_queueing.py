from collections import Counter, defaultdict

import pytest
from hypothesis import given
from hypothesis import strategies as st

from controlplane.messages import TableId
from controlplane.queueing.fairqueue import FairQueue
from controlplane.settings import QueueOptions
from flowbed.studies.reproduce.mlfq import fails
from tests.rig import simulate, simulator

SWITCHES = [f"s{i}" for i in range(8)]
bursts = st.lists(
    st.tuples(st.sampled_from([*SWITCHES, None, None, None]), st.integers(1, 3), st.integers(1, 25))
)


@given(bursts, st.sampled_from(["fifo", "slfq", "mlfq"]), st.sampled_from([20, 10_000]))
def test_no_request_is_lost_or_reordered_within_its_port(bursts, discipline, room):
    queue = FairQueue(
        QueueOptions(discipline=discipline, room=room, alpha=0.3, split_above=4), SWITCHES
    )
    sent, served, dropped = [], [], []
    for switch, port, count in [*bursts, (None, 0, 10_000)]:
        for _ in range(count if switch else min(count, len(queue))):
            if switch:
                sent.append((switch, port, len(sent)))
                dropped += filter(None, [queue.push(switch, port, sent[-1])])
            else:
                served.append(queue.pop())
            assert len(queue) <= room
    assert sorted(served + dropped) == sorted(sent)
    assert room == 20 or not dropped
    by_port = defaultdict(list)
    for switch, port, number in served:
        by_port[switch, port].append(number)
    assert all(numbers == sorted(numbers) for numbers in by_port.values())
    assert queue.splits == queue.merges


@given(
    st.lists(st.integers(1, 5), min_size=3, max_size=3),
    st.sampled_from(["group", "switch", "port"]),
)
def test_service_follows_the_weights(weights, layer):
    ports = {
        "group": [("s0", 1), ("s1", 1), ("s2", 1)],
        "switch": [("s0", 1), ("s1", 1), ("s2", 1)],
        "port": [("s0", 1), ("s0", 2), ("s0", 3)],
    }[layer]
    names = {
        "group": ["g0", "g1", "g2"],
        "switch": ["s0", "s1", "s2"],
        "port": ["s0:1", "s0:2", "s0:3"],
    }[layer]
    groups = {f"g{i}": [f"s{i}"] for i in range(3)} if layer == "group" else {}
    queue = FairQueue(
        QueueOptions(weights=dict(zip(names, weights, strict=True)), groups=groups), SWITCHES
    )
    for port in ports * 200:
        queue.push(*port, port)
    served = Counter(queue.pop() for _ in range(10 * sum(weights)))
    assert [served[port] for port in ports] == [10 * weight for weight in weights]


def test_a_burst_of_47_does_not_split_a_queue_but_48_does():
    queue = FairQueue(QueueOptions(), SWITCHES)
    for number in range(47):
        queue.push("s0", 1, number)
    assert queue.splits == 0
    queue.push("s0", 1, 47)
    assert queue.splits == 1


def test_a_full_buffer_drops_from_the_longest_queue():
    queue = FairQueue(QueueOptions(room=100), SWITCHES)
    for _ in range(100):
        queue.push("s0", 1, "flood")
    assert queue.push("s0", 2, "ping") == "flood"


SMALL_FLOOD = {
    "duration_s": 10,
    "queue__service_rate_per_s": 200,
    "queue__room": 200,
    "timing": "bmv2",
}


@pytest.mark.parametrize(
    ("discipline", "failed"),
    [("fifo", [True, True]), ("slfq", [True, False]), ("mlfq", [False, False])],
)
def test_which_ping_pairs_a_flood_fails(discipline, failed):
    result = simulate(
        "flood", **SMALL_FLOOD, queue__discipline=discipline, traffic__0__rate_pps=400
    )
    assert [fails(ping) for ping in result["sources"][1:]] == failed
    assert result["decisions"] <= 200 * 11.1


def test_throttling_stops_a_flood_in_the_switch_and_is_lifted_after_it():
    sim = simulator(
        "flood",
        **SMALL_FLOOD,
        protect__throttle=True,
        traffic__0__rate_pps=2000,
        traffic__0__stop_s=6,
    )
    result = sim.run()
    assert result["dropped"]["throttled"] > 0.85 * 12_000
    assert not any(map(fails, result["sources"][1:]))
    assert sim.switches["e1"].others[TableId.METERS] == {}


@pytest.mark.parametrize("fair", [True, False])
def test_a_flood_cannot_flush_another_ports_rules(fair):
    traffic = [
        {"kind": "stream", "src": "h2", "flows": 30, "rate_pps": 2},
        {"kind": "flood", "rate_pps": 500, "start_s": 1},
    ]
    result = simulate(
        topology="single,3",
        traffic=traffic,
        duration_s=6,
        timing="bmv2",
        policy="lru",
        table__size=100,
        protect__fair_share=fair,
    )
    assert (result["hosts"]["h2"]["setups"] == 30) == fair


def test_an_uncapped_controller_queues_a_burst_and_serves_other_ports_first():
    from controlplane import messages as m
    from tests.rig import experiment

    plan = experiment(
        topology="single,3", traffic=[{"kind": "flood", "rate_pps": 1000}], duration_s=1
    )
    controller = plan.controller()
    controller.handle(m.Connected("s1", [], {}), 0)
    for number, flow in enumerate(plan.traffic.flows):
        controller.handle(m.PacketIn("s1", 2 if number == 999 else 1, flow, number, 60), 0)
    sent = [command.packet for command in controller.advance(0) if isinstance(command, m.PacketOut)]
    assert 999 in sent
    assert len(sent) < 200
    assert controller.deadline_s() == 0
