"""Tests of what applications feel, on cases that are small enough to work out on paper.

With 25 ms of control delay, a miss on one switch adds 50.7 ms: 0.4 ms for the packet-in, the round
trip, and 0.3 ms for the packet-out. The rule is in place 51.33 ms after the miss.
"""

import csv
import math

import numpy as np
import pytest

import flowbed as api
from flowbed.inputs.traces.trace import Packets, Trace
from flowbed.results.measuring import delays
from tests.rig import SAMPLE, flow, simulator

MISS_MS = 50.7
FAR = {"control_delay_s": 0.025}
THREE = {
    "hosts": ["h1", "h2"],
    "switches": ["s1", "s2", "s3"],
    "links": [["h1", "s1"], ["s1", "s2", "10ms"], ["s2", "s3", "10ms"], ["s3", "h2"]],
}


def conversation(*packets):
    """Return a trace of (time, flow) pairs. Flow 1 is the reverse of flow 0."""
    times_s, numbers = zip(*packets, strict=True)
    flows = [flow(0), flow(0).reverse(), flow(2)]
    return Trace("made", "made", len(packets), Packets.of(times_s, numbers, 100), flows)


def simulate(trace, policy="lru", replay="recorded", **settings):
    return api.simulate(trace=trace, policy=policy, replay=replay, set=FAR | settings)


def test_one_switch():
    """The second packet misses just before the rule is in place, and the third overtakes it."""
    result = simulate(conversation((0, 0), (0.05, 0), (0.06, 0), (0.5, 0), (0.6, 2)))
    assert result.packet_delay_ms == {"mean": 30.42, "p50": MISS_MS, "p99": MISS_MS, "max": MISS_MS}
    assert set(result.first_packet_delay_ms.values()) == {MISS_MS}
    # Flow 0's last packet hits, and flow 2's only packet misses.
    assert result.completion_delay_ms == {"mean": 25.35, "p50": 0, "p99": MISS_MS, "max": MISS_MS}
    assert result.reordered == 1
    assert result.to_pandas().to_numpy().tolist() == [
        ["192.0.2.1", "198.51.100.1", 17, 40_000, 80, 4, 4, 2, MISS_MS, 2 * MISS_MS],
        ["192.0.2.1", "198.51.100.1", 17, 40_002, 80, 1, 1, 1, MISS_MS, MISS_MS],
    ]


class NoRules(api.Policy):
    def timeout_s(self, miss):
        return None


@pytest.mark.filterwarnings("ignore:policy NoRules")
@pytest.mark.parametrize(("replay", "misses_on_the_way"), [("recorded", 3), ("causal", 9)])
def test_three_switches_add_up_their_misses_but_not_their_links(replay, misses_on_the_way):
    exchange = conversation((0, 0), (0.3, 1), (0.6, 0))
    result = simulate(exchange, NoRules(), replay, topology=THREE)
    assert result.miss_delay_ms["max"] == MISS_MS
    assert (
        set(result.packet_delay_ms.values()) == {152.1} == {*result.first_packet_delay_ms.values()}
    )
    assert result.completion_delay_ms["max"] == pytest.approx(misses_on_the_way * MISS_MS)
    assert result.to_pandas()["misses"].tolist() == [6, 3]


@pytest.mark.parametrize(("policy", "first_misses"), [("lru", 2), ("lru:replies=new", 1)])
def test_causal_replay_carries_a_delay_to_the_end_of_its_connection(policy, first_misses):
    result = simulate(conversation((0, 0), (0.01, 1), (0.1, 0), (0.11, 1)), policy, "causal")
    rows = result.to_pandas()
    assert rows["misses"].sum() == first_misses
    assert result.completion_delay_ms["max"] == pytest.approx(rows["total_delay_ms"].sum())


def test_a_long_pause_absorbs_the_delay():
    result = simulate(conversation((0, 0), (0.01, 1), (3, 0)), replay="causal")
    assert (result.first_packet_delay_ms["p50"], result.completion_delay_ms["max"]) == (MISS_MS, 0)


def test_lost_packets_and_the_warm_up_are_left_out(tmp_path):
    trace = conversation((0, 0), (1.5, 0), (1.6, 1), (1.7, 2))
    settings = FAR | {"acl.rules": [{"action": "deny", "src_port": 40_002}]}
    options = {"policy": "lru", "warm_up": 1, "flows": tmp_path / "new" / "flows.csv"}
    result = api.simulate(trace=trace, set=settings, **options)
    assert (result.packet_delay_ms["mean"], result.first_packet_delay_ms["mean"]) == (
        25.35,
        MISS_MS,
    )
    _, *rows = csv.reader((tmp_path / "new" / "flows.csv").read_text().splitlines())
    assert [row[5:] for row in rows] == [
        ["1", "1", "0", "", "0.0"],
        ["1", "1", "1", "50.7", "50.7"],
        ["1", "0", "0", "", "0.0"],
    ]


def test_each_source_has_its_own_and_a_pings_replies_are_a_flow():
    traffic = [{"kind": "ping", "stop_s": 0.5}, {"kind": "stream", "rate_pps": 5, "stop_s": 1}]
    result = api.simulate({"traffic": traffic, "duration_s": 2}, policy="lru", set=FAR)
    ping, stream = result.sources
    assert (ping["packet_delay_ms"]["mean"], stream["packet_delay_ms"]["mean"]) == (MISS_MS, 10.14)
    assert ping["completion_delay_ms"]["max"] == ping["median_rtt_ms"] == 2 * MISS_MS
    assert len(result.to_pandas()) == result.flows == 3


@pytest.mark.parametrize("replay", ["recorded", "causal"])
def test_many_chunks_give_what_a_loop_over_the_packets_gives(monkeypatch, replay):
    settings = {"topology": "linear,2", "cache__entries": 64, "table__size": 30, "duration_s": 3}
    settings |= {"traffic": [{"kind": "datacenter", "answered_share": 0.7}], "replay": replay}
    whole = simulator(None, None, "bmv2", control_delay_s=0.004, **settings).run()
    monkeypatch.setattr(delays, "_CHUNK_BITS", 5)
    sim = simulator(None, None, "bmv2", control_delay_s=0.004, **settings)
    assert sim.run() == whole
    latest_s, reordered = {}, 0
    for number, arrived_s in zip(
        sim.experiment.traffic.packets.flow, sim.plane.delivered_s, strict=True
    ):
        reordered += arrived_s < latest_s.get(number, -math.inf)
        latest_s[number] = max(arrived_s, latest_s.get(number, -math.inf))
    assert whole["reordered"] == reordered > 0
    assert sim.flow_totals.misses.sum() == whole["packet_ins"]
    waited_ms = whole["miss_delay_ms"]["mean"] * whole["packet_ins"]
    assert whole["packet_delay_ms"]["mean"] * whole["delivered"] == pytest.approx(waited_ms, 1e-3)


def test_completion_equals_the_difference_from_a_run_in_which_nothing_misses():
    settings = {"traffic": [{"kind": "datacenter", "answered_share": 1, "flows_per_s": 20}]}
    settings |= {"topology": THREE, "replay": "causal", "duration_s": 4, "policy": "lru"}
    delayed = simulator(None, None, "bmv2", **FAR, **settings)
    result = delayed.run()
    free = simulator(None, None, "bmv2", **settings)
    free.channel.timing = type(free.channel.timing)("free", hit_s=free.channel.timing.hit_s)
    free.run()
    traffic = delayed.experiment.traffic
    connection = traffic.connections()[traffic.packets.flow]
    late_ms = [
        1000 * (delayed.plane.delivered_s[own].max() - free.plane.delivered_s[own].max())
        for own in (connection == number for number in np.unique(connection))
    ]
    assert result["completion_delay_ms"]["mean"] == pytest.approx(np.mean(late_ms), abs=0.002)
    assert max(late_ms) > 2 * MISS_MS


def test_a_sweeps_result_has_its_flows_and_a_file_that_cannot_be_written_is_refused(tmp_path):
    (result,) = api.compare(trace=SAMPLE, policy="lru", table_size=50, duration=2)
    assert result.to_pandas()["misses"].sum() == result.packet_ins
    with pytest.raises(api.InputError, match="cannot write"):
        api.simulate(trace=SAMPLE, flows=tmp_path)


@pytest.mark.live
@pytest.mark.timed
def test_a_live_run_gives_the_simulators_delays(flowbed, kind, tmp_path):
    traffic = "traffic=[{kind: datacenter, flows_per_s: 20, answered_share: 1}, {kind: ping}]"
    options = "--set", traffic, "--set", "control_delay_s=0.025", "--duration", 2, "--json"
    options += "--replay", "causal", "--policy", "lru"
    live = flowbed("run", "--switch", kind, "--flows", "flows.csv", *options).json
    simulated = flowbed("sim", *options).json
    for key in ("first_packet_delay_ms", "completion_delay_ms"):
        assert live[key]["p50"] == pytest.approx(simulated[key]["p50"], rel=0.1)
    rows = list(csv.DictReader((tmp_path / "flows.csv").read_text().splitlines()))
    assert sum(int(row["delivered"]) for row in rows) == live["delivered"]
    assert sum(int(row["misses"]) for row in rows) == live["packet_ins"]
