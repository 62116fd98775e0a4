"""Tests the cost of control-channel latency, the savings of the flow cache, and table sizing."""

import csv
import json
import re

import pytest

import flowbed as api
from controlplane import Policy
from tests.combinations import traffic
from tests.rig import SAMPLE, simulate

SHORT = "--trace", SAMPLE, "--duration", 5
RETURNING = [(2 * turn + flow / 10, flow) for turn in range(10) for flow in range(5)]


def test_a_miss_waits_for_the_round_trip():
    result = simulate(packets=RETURNING, timing="bmv2", control_delay_s=0.025)
    assert 50 <= result["miss_delay_ms"]["p50"] <= result["miss_delay_ms"]["max"] <= 60


def test_the_cache_answers_without_the_control_delay():
    options = {"timing": "bmv2", "control_delay_s": 0.05, "policy": "fixed:timeout=0.2"}
    plain, cached = (simulate(packets=RETURNING, cache__entries=n, **options) for n in (0, 64))
    assert plain["miss_delay_ms"]["p50"] >= 100
    assert cached["miss_delay_ms"]["p50"] < 10 < 100 <= cached["miss_delay_ms"]["max"]
    assert (cached["cache_hits"], cached["delivered"]) == (45, 50)


def test_the_cache_hears_of_a_change_to_the_acl():
    acl = {"rules": [{"action": "deny", "protocol": "udp", "at_s": 9}]}
    options = {"timing": "bmv2", "control_delay_s": 0.05, "policy": "fixed:timeout=0.2"}
    result = simulate(packets=RETURNING, cache__entries=64, acl=acl, **options)
    assert (result["delivered"], result["dropped"]) == (25, {"denied": 25})


def test_polls_are_part_of_the_price():
    class Eager(Policy):
        def poll_interval_s(self, now_s):
            return 0.1

    calm, eager = (
        api.simulate(trace=SAMPLE, duration=5, timing="ideal", policy=p) for p in ("lru", Eager())
    )
    assert eager.packet_ins == calm.packet_ins
    assert eager.control_messages >= calm.control_messages + 2 * (eager.polls - calm.polls) > 0
    assert eager.control_bytes > calm.control_bytes


@pytest.mark.slow
def test_each_varied_option_is_a_column_and_an_axis(flowbed, tmp_path):
    varied = "--vary", "control_delay_s=0,0.02", "--vary", "policy.timeout=1,5"
    done = flowbed(
        "compare", *SHORT, "--table-size", 80, "--policy", "fixed", *varied, "--out", "o"
    )
    rows = list(csv.DictReader((tmp_path / "o/results.csv").read_text().splitlines()))
    cells = {(float(r["control_delay_s"]), r["policy.timeout"]) for r in rows}
    assert cells == {(delay_s, timeout) for delay_s in (0, 0.02) for timeout in "15"}
    assert all((float(r["miss_delay_ms.p50"]) > 40) == (r["control_delay_s"] != "0") for r in rows)
    assert (tmp_path / "o/figures/miss-delay-ms-p50-by-control-delay-s.svg").exists()
    assert (tmp_path / "o/figures/packet-ins-by-policy-timeout.svg").exists()
    assert "Changing control_delay_s from 0 to 0.02 raises" in done.out


@pytest.mark.parametrize(
    ("args", "message"),
    [
        (["compare", "--vary", "policy.timout=1,2"], "timeout"),
        (["compare", "--vary", "cache.entires=0,64"], "entries"),
        (["compare", "--vary", "table.size=9,10", "--table-size", 5], "once"),
        (["compare", "--vary", "cache.entries=1,000,2,000"], "a comma separates"),
        (["compare", "--vary", "control_delay_s=0,05"], "a comma separates"),
        (["size"], "give a limit"),
        (["size", "--limit", "packetins=5"], "packet_ins"),
        (["size", "--limit", "miss_delay_ms=5"], "miss_delay_ms.p99"),
        (["size", "--limit", "packet_ins=few"], "must be a number"),
        (["sim", "--key", "src/200"], "src/200"),
    ],
)
def test_bad_questions_are_refused(flowbed, args, message):
    done = flowbed(*args, *SHORT)
    assert done.status == 2
    assert message in done.err


def test_a_repeated_flag_is_swept_or_warned_of(flowbed):
    keys = "--key", "host-pair", "--key", "destination"
    swept = flowbed("compare", *SHORT, "--policy", "lru", "--table-size", 50, *keys, "--json").json
    assert [r["scenario"]["table"]["key"] for r in swept] == ["host-pair", "destination"]
    assert swept[0]["packet_ins"] > swept[1]["packet_ins"]
    assert "--policy" in flowbed("sim", *SHORT, "--policy", "lru", "--policy", "fixed").err
    assert "delay" in flowbed("sim", *SHORT, "--timing", "ideal", "--set", "control_delay_s=1").err


def test_a_saved_scenario_keeps_its_timing(flowbed, tmp_path):
    first = flowbed("sim", *SHORT, "--timing", "ideal", "--table-size", 50, "--json").json
    (tmp_path / "again.yaml").write_text(json.dumps(first["scenario"]))
    again = flowbed("sim", "again.yaml", "--json").json
    assert (again["timing"], again["packet_ins"]) == ("ideal", first["packet_ins"])


@pytest.mark.parametrize("most", [0, 40, 900])
def test_the_size_found_holds_and_a_smaller_one_does_not(most):
    options = {"trace": api.read_trace(SAMPLE), "policy": "lru", "timing": "ideal", "duration": 8}
    (found,) = api.size(limit={"repeat_misses": most}, **options)
    smaller = api.simulate(
        table_size=min(int(found.table_size * 0.98), found.table_size - 1), **options
    )
    assert found.repeat_misses <= most < smaller.repeat_misses
    assert found.size["runs"] <= 12


def test_size_says_so_if_none_will_do(flowbed):
    done = flowbed("size", *SHORT, "--policy", "lru", "--limit", "packet_ins=3")
    assert done.status == 0
    assert "No table lets lru keep packet_ins at or under 3" in done.out


def test_size_compares_the_policies(flowbed):
    policies = "--policy", "lru", "--policy", "fixed:timeout=100,evict=fifo"
    done = flowbed("size", *SHORT, *policies, "--limit", "repeat_misses=100", "--timing", "ideal")
    assert re.search(r"lru needs \d+ entries to do what fixed\S+ does with \d+", done.out)


def test_spread_loads_every_edge_of_a_fat_tree():
    options = {"trace": SAMPLE, "duration": 5, "policy": "lru", "timing": "ideal"}
    one, spread = (api.simulate("fat-tree", spread=s, **options) for s in (False, True))
    assert one.peak_occupancy > 0
    assert spread.delivered == spread.packets == one.packets
    assert sum(bool(s["packet_ins"]) for s in one.switches.values()) <= 2
    assert sum(bool(s["packet_ins"]) for s in spread.switches.values()) == 8
    assert sum(s["packet_ins"] for s in spread.switches.values()) == spread.packet_ins


@pytest.mark.parametrize(
    "key", ["destination", "dst/24", "src/16,dst/24,protocol,dst_port", "dst/0"]
)
@pytest.mark.parametrize("spread", [False, True])
def test_a_coarse_rule_serves_all_that_it_covers(key, spread):
    trace = api.read_trace(SAMPLE)
    options = {
        "trace": trace,
        "duration": 5,
        "policy": "lru",
        "timing": "ideal",
        "table_size": 9999,
    }
    fine, coarse = (
        api.simulate(key=k, spread=spread, set={"topology": "linear,3"}, **options)
        for k in ("five-tuple", key)
    )
    assert coarse.delivered == coarse.packets
    assert coarse.packet_ins < fine.packet_ins


@pytest.mark.parametrize(("key", "warned"), [("src/33,dst", True), ("src/32/64,dst/24", False)])
def test_a_prefix_too_long_for_the_traffic_is_warned_of(flowbed, key, warned):
    assert ("is for IPv6" in flowbed("sim", "--key", key, *SHORT).err) == warned


def test_a_limit_that_one_entry_keeps_is_said_to_set_no_size(flowbed):
    out = flowbed("size", "--limit", "loss=0", "--policy", "lru", "--duration", 1).out
    assert "even a table of one entry" in out
    assert "1 entries" not in out


def test_a_duration_longer_than_the_capture_is_warned_of():
    result = simulate(packets=[(0, 0), (2, 0)], duration_s=60)
    assert result["duration_s"] == 2
    assert "after 2 s and not the 60 s" in result["warnings"][0]


def test_the_destination_key_gives_each_address_of_either_version_one_rule():
    trace = traffic()
    result = api.simulate(trace=trace, key="destination", policy="lru", timing="ideal")
    assert result.installs == len({flow.dst for flow in trace.flows})


@pytest.mark.parametrize("policy", ["fixed:timeout=0.2", "fixed:timeout=0.2,replies=always"])
def test_the_cache_costs_the_same_at_no_delay_as_at_the_least(policy):
    options = {"packets": RETURNING, "timing": "bmv2", "policy": policy, "cache__entries": 64}
    none, least = (simulate(control_delay_s=delay_s, **options) for delay_s in (0, 1e-9))
    for key in ("cache_hits", "control_messages", "control_bytes", "reply_rules"):
        assert none[key] == pytest.approx(least[key], rel=0.01)
    assert none["cache_hits"] == 45
