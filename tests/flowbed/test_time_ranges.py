"""Tests runs over a part of the traffic: a warm-up, a later start, and time windows."""

import dataclasses
import re
import runpy
from random import Random

import pytest

import flowbed as api
from controlplane.counters import Counters
from flowbed.scenario.builder import ExperimentBuilder
from flowbed.studies.grid import Grid, jobs_of
from tests.rig import ROOT, SAMPLE, simulate, trace

TWO_WAY = ROOT / "traces" / "two-way.pcap.gz"
COUNTS = {field.name for field in dataclasses.fields(Counters)} | {
    "packets", "delivered", "repeat_misses", "control_messages", "control_bytes",
}  # fmt: skip


@pytest.mark.parametrize("policy", ["lru", "adaptive", "dct", "predictive", "optimal"])
def test_a_run_with_a_warm_up_is_the_whole_less_its_beginning(policy):
    options = {"trace": TWO_WAY, "policy": policy, "table_size": 150, "timing": "ideal"}
    whole, first = (api.simulate(duration=s, **options) for s in (9, 4.25))
    rest = api.simulate(duration=9, warm_up=4.25, **options)
    assert rest.duration_s == 4.75
    assert rest.packets == rest.delivered + sum(rest.dropped.values())
    assert rest.packet_ins == sum(rest.series["packet_ins"]) == rest.sources[0]["packet_ins"]
    assert min(rest.series["time_s"]) > 4.25
    assert (rest.reply_hit_share or 0) <= 1
    if policy != "optimal":  # `optimal` looks ahead, past the end of the first part
        for key in COUNTS - {"reply_rules_hit"}:
            assert rest[key] == whole[key] - first[key], key
        entry_seconds = whole.mean_occupancy * 9 - first.mean_occupancy * 4.25
        assert rest.mean_occupancy == pytest.approx(entry_seconds / 4.75, abs=0.03)
        assert rest.switches["s1"]["mean_occupancy"] == rest.mean_occupancy
    assert rest.hit_share == pytest.approx(1 - rest.packet_ins / rest.packets)


def test_a_flood_within_the_warm_up_leaves_no_trace_in_any_metric():
    traffic = [
        {"kind": "flood", "rate_pps": 3000, "stop_s": 1},
        {"kind": "stream", "flows": 3, "start_s": 9},
    ]
    queue = {"service_rate_per_s": 500, "room": 100}
    options = {"traffic": traffic, "queue": queue, "cache": {"entries": 64}}
    result = api.simulate(set=options, policy="fixed:timeout=1", duration=12, warm_up=8)
    assert (result.dropped, result.flows, result.peak_occupancy) == ({}, 3, 3)
    assert result.peak_installs_per_s == sum(count for _, count in result.timeouts) == 3
    assert result.miss_delay_ms["max"] < 10
    assert result.queue["peak_length"] <= 1
    assert result.queue["drops"] == {}
    assert sum(host["setups"] for host in result.hosts.values()) == 3
    assert result.cache["evictions"] == result.sources[0]["packets"] == 0


def test_start_is_the_same_as_a_time_range_of_the_trace():
    whole = api.read_trace(SAMPLE)
    started = api.simulate(trace=SAMPLE, start=3, duration=4, table_size=50)
    cut = api.simulate(trace=whole.between(3, 7), table_size=50)
    assert (started.packets, started.series) == (cut.packets, cut.series)
    assert started.packets == whole.to_pandas().query("3 <= time_s < 7").shape[0]


def test_start_moves_the_schedules_with_the_traffic():
    made = trace([(t + 0.5, 0) for t in range(10)])
    rules = [{"action": "deny", "at_s": 2}, {"action": "delete", "index": 1, "at_s": 6}]
    assert api.simulate(trace=made, start=4, set={"acl.rules": rules}).dropped == {"denied": 2}
    outage = {"topology": "linear,2", "outages": [{"link": ["s1", "s2"], "start_s": 1, "end_s": 7}]}
    assert api.simulate(trace=made, start=4, set=outage).delivered == 3


def test_windows_hold_every_packet_once():
    results = api.compare(trace=SAMPLE, policy="lru", table_size=50, start=1.1, windows=7)
    assert [result.window["number"] for result in results] == list(range(1, 8))
    assert sum(r.packets for r in results) == api.simulate(trace=SAMPLE, start=1.1).packets
    assert len({round(result.duration_s, 6) for result in results}) == 1


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"start": 9}, "--start 9 is past the end"),
        ({"start": 2, "duration": 1}, "no packet comes"),
        ({"start": -1}, "start_s"),
        ({"warm_up": 8}, "leaves nothing to measure"),
        ({"warm_up": 4, "windows": 2}, "each of the 2 windows lasts 4 s"),
        ({"windows": 4}, "more than the traffic can fill: 2 of"),
        ({"windows": 0}, "from 1 up"),
        ({"windows": 10**9}, "limit of 10,000"),
        ({"windows": 2, "trace": None}, "is for a capture"),
    ],
)
def test_a_time_range_that_cannot_be_is_refused(options, cause):
    with pytest.raises(api.InputError, match=cause):
        api.compare(**{"trace": trace([(0, 0), (1, 0), (8, 0)]), "policy": "lru"} | options)


def test_a_run_that_ends_within_its_warm_up_has_measured_nothing():
    class Failing(api.Policy):
        def on_miss(self, miss):
            assert miss.now_s < 2

    with pytest.raises(api.RunError) as failure:
        api.simulate(trace=SAMPLE, policy=Failing(), warm_up=5)
    result = failure.value.result
    assert (result.packets, result.packet_ins, result.hit_share) == (0, 0, None)
    assert "within its warm-up" in result.warnings[-1]


def test_a_trace_as_a_table_and_in_halves():
    whole = api.read_trace(SAMPLE)
    halves = whole.between(0, 5), whole.between(5, whole.duration_s)
    assert sum(half.packets.size for half in halves) == whole.packets.size
    assert [half.duration_s for half in halves] == [5, whole.duration_s - 5]
    ours, theirs = halves[1].to_pandas().iloc[-1], whole.to_pandas().iloc[-1]
    assert ours.time_s == theirs.time_s - 5
    assert ours.src == theirs.src == str(whole.flows[theirs.flow].src)
    with pytest.raises(api.InputError, match="not a valid time range"):
        whole.between(3, 2)


def test_a_result_has_its_policies_as_the_run_left_them():
    class Counting(api.Policy):
        misses = 0

        def on_miss(self, miss):
            self.misses += 1

    given, options = Counting(), {"trace": SAMPLE, "duration": 2, "table_size": 50}
    for result in (api.simulate(policy=given, **options), api.compare(policy=given, **options)[0]):
        assert result.policies["s1"].misses == result.packet_ins > given.misses == 0
    assert not hasattr(api.Result(simulate(packets=[(0, 0)])), "policies")


def test_the_example_trains_on_one_half_and_tests_on_the_other(capsys):
    runpy.run_path(str(ROOT / "examples" / "train_and_test.py"))["main"](str(TWO_WAY))
    out, first = capsys.readouterr().out, api.simulate(trace=TWO_WAY, duration=15).packets
    assert int(re.search(r"on ([\d,]+) packets", out)[1].replace(",", "")) == pytest.approx(
        first, abs=5
    )
    assert re.search(r"packet_ins: (Trained|LRU) leads by .* \(95% interval", out)


@pytest.mark.policy
@pytest.mark.parametrize("name", ["predictive", "arc"])
def test_a_policy_that_a_run_has_left_can_run_again_with_what_it_has_learnt(name):
    whole = api.read_trace(TWO_WAY)
    used = api.simulate(trace=whole.between(0, 8), policy=name, table_size=200).policies["s1"]
    options = {"trace": whole.between(8, 11), "table_size": 200}
    fresh, again = (api.simulate(policy=policy, **options).packet_ins for policy in (name, used))
    assert (again < fresh) if name == "predictive" else (again == fresh)
    assert api.compare(policy=used, **options)[0].packet_ins == again


def test_a_backlog_from_the_warm_up_is_not_taken_for_no_delay():
    slow = {"queue.service_rate_per_s": 50}
    with pytest.warns(UserWarning, match="still waited at the end"):
        result = api.simulate(trace=TWO_WAY, duration=4, warm_up=2, set=slow)
    assert result.miss_delay_ms["p50"] > 1000


WORKLOADS = [
    {"kind": "datacenter", "flows_per_s": 15, "profile": [0, 3, 1], "answered_share": 0.5},
    {"kind": "satellite", "class_shares": [1], "ports": 20},
    {"kind": "flood", "rate_pps": 40, "on_s": 0.7, "off_s": 0.4},
    {"kind": "overflow", "flows_per_s": 9, "interval_s": 0.3, "start_s": 1},
    {"kind": "stream", "flows": 4, "rate_pps": 10, "stop_s": 4},
    {"kind": "ping", "interval_s": 2.5},
]


def every_packet(experiment):
    """Return a tuple for each packet, with everything about the packet except its time.

    The tuple includes the traffic source, the sending host, the flow as sent and as captured, the
    length and the flags.
    """
    traffic = experiment.traffic
    own = map(traffic.own_flow, traffic.flows)
    flows = list(zip(traffic.sources(), traffic.senders, traffic.flows, own, strict=True))
    _, numbers, *rest = (column.tolist() for column in traffic.packets)
    return [
        (*flows[n], traffic.pings.get(n), *more) for n, *more in zip(numbers, *rest, strict=True)
    ]


@pytest.mark.parametrize("seed", range(40))
def test_windows_partition_the_packets_of_the_whole_run(tmp_path, seed):
    """Times are multiples of 0.1 s, so that many packets fall on the edge of a window."""
    random = Random(seed)
    records = random.random() < 0.5
    rows = [
        f"{i // 8 / 10},192.0.2.{random.randint(1, 9)},198.51.100.{random.randint(1, 9)},"
        f"udp,{1000 + random.randrange(50)},53" + f",{random.randint(1, 4)},0.3" * records
        for i in range(8 * 61)
    ]
    header = "time,src,dst,proto,sport,dport" + ",packets,duration" * records
    (file := tmp_path / "traffic.csv").write_text("\n".join([header, *rows, ""]))
    sample = random.choice([None, 0.7])
    workloads = random.sample(WORKLOADS[: -1 if sample else None], random.randint(0, 3))
    builder = ExperimentBuilder(
        {"traffic": [{"file": str(file)}, *workloads], "topology": "linear,3"},
        {
            "start": random.choice([None, 0.3, 1.1]),
            "duration": random.choice([None, 3, 4.2, 6]),
            "spread": random.random() < 0.5,
            "sample": sample,
            "seed": seed,
        },
    )
    whole = builder.experiment()
    windows = jobs_of(builder, Grid([], ["lru"], [50], [], {}, random.choice([1, 3, 6, 7, 10])))
    assert [packet for window in windows for packet in every_packet(window)] == every_packet(whole)
    times_s = [
        time_s + window.scenario.start_s - whole.scenario.start_s
        for window in windows
        for time_s in window.traffic.packets.time_s
    ]
    assert times_s == pytest.approx(whole.traffic.packets.time_s.tolist())
    assert all(0 <= t <= w.duration_s for w in windows for t in w.traffic.packets.time_s)


def test_the_results_of_windows_add_up_for_every_source_and_keep_the_schedules():
    outages = [{"link": ["s1", "s2"], "start_s": 2.2, "end_s": 3.1}]
    scenario = {"traffic": [str(SAMPLE), *WORKLOADS], "topology": "linear,2", "outages": outages}
    options = {"policy": "lru", "table_size": 500, "duration": 4, "timing": "ideal"}
    whole = api.simulate(scenario, **options)
    windows = api.compare(scenario, windows=4, **options)
    for i, source in enumerate(whole.sources):
        assert sum(window.sources[i]["packets"] for window in windows) == source["packets"] > 0
    assert [bool(window.dropped) for window in windows] == [False, False, True, True]
