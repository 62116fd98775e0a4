"""Tests the policies that production switches use, with their usual options and metrics."""

from dataclasses import dataclass

import pytest
from hypothesis import given
from hypothesis import strategies as st

import flowbed as api
from controlplane import Policy
from controlplane.policies import BUILT_IN
from tests.rig import SAMPLE, flow, simulate, trace

pytestmark = pytest.mark.policy


@given(st.lists(st.integers(0, 6), min_size=1, max_size=60), st.integers(1, 4))
def test_lfu_evicts_the_least_hit_and_of_those_the_first_to_get_there(requests, size):
    hits, misses = {}, 0
    for key in requests:
        misses += key not in hits
        if key not in hits and len(hits) == size:
            del hits[min(hits, key=hits.get)]
        hits[key] = hits.pop(key, -1) + 1
    packets = [(i // 3, key) for i, key in enumerate(requests)]
    assert simulate(packets=packets, policy="lfu", table__size=size)["packet_ins"] == misses


def test_threshold_counts_anew_after_a_silence():
    packets = [(t, 0) for t in (0, 1, 4, 5, 6, 7, 10, 11)]
    result = simulate(packets=packets, policy="threshold:packets=3,timeout=2")
    assert (result["packet_ins"], result["installs"], result["delivered"]) == (7, 1, 8)


def test_threshold_with_replies_counts_a_connection():
    made = trace([(t, t % 2) for t in range(8)])
    made.flows[1] = flow(0).reverse()
    result = api.simulate(trace=made, policy="threshold:packets=3,replies=always", timing="ideal")
    assert (result.packet_ins, result.installs) == (3, 2)


@pytest.mark.parametrize(("policy", "size"), [("ovs", 2), ("ovs:flow-limit=2", 100)])
def test_ovs_at_its_limit_bypasses_and_then_sweeps_out_the_idle(policy, size):
    busy = [(t / 20, 0) for t in range(40)]
    packets = [*busy, (0.1, 1), (0.2, 2), (0.3, 2), (1.2, 2), (1.3, 2)]
    result = simulate(packets=packets, policy=policy, table__size=size)
    assert (result["bypasses"], result["evictions"], result["packet_ins"]) == (2, 0, 5)


def test_ovs_below_its_limit_keeps_a_rule_for_max_idle():
    packets = [(0, 0), (1.9, 0), (4, 0)]
    assert simulate(packets=packets, policy="ovs:max-idle=2000")["packet_ins"] == 2
    with pytest.raises(api.InputError, match="max_idle is in ms"):
        simulate(packets=packets, policy="ovs:max_idle=10")


@pytest.mark.parametrize("policy", BUILT_IN)
def test_every_policy_can_bypass_a_full_table(policy):
    result = api.simulate(trace=SAMPLE, duration=3, policy=f"{policy}:evict=bypass", table_size=1)
    assert (result.evictions, result.dropped, result.warnings) == (0, {}, [])
    assert result.bypasses > 0 < result.installs


@pytest.mark.parametrize("timing", ["ideal", "bmv2"])
@pytest.mark.parametrize(
    "policy", ["lru", "fixed", "arc", "threshold:packets=1", "predictive:replies=none"]
)
def test_a_hard_timeout_ends_a_busy_rule(policy, timing):
    policy += f"{',' if ':' in policy else ':'}hard_timeout=1.55"
    result = simulate(packets=[(t / 10, 0) for t in range(50)], policy=policy, timing=timing)
    assert (result["packet_ins"], result["expiries"], result["delivered"]) == (4, 3, 50)


def test_a_hard_timeout_must_be_seconds():
    with pytest.raises(api.InputError, match=r"hard_timeout=0\.0: give seconds"):
        simulate(packets=[(0, 0)], policy="lru:hard_timeout=0")


def test_a_policy_that_has_its_own_use_for_that_name_keeps_it():
    @dataclass
    class Own(Policy):
        hard_timeout: float = 1.0

        def timeout_s(self, miss):
            return self.hard_timeout

    class Ours(Policy):
        hard_timeout = 1.25

    made = trace([(t / 2, 0) for t in range(6)])
    assert [api.simulate(trace=made, policy=p).packet_ins for p in (Own(), Ours())] == [1, 2]


def test_hit_shares_are_of_what_reaches_the_watched_switch():
    made = trace([(0, 0), (0.7, 0), (0.8, 1), (1.2, 2), (1.3, 3), (2.5, 0), (2.6, 0), (3, 4)])
    made.packets.length[5] = 1300
    first, last = (
        api.simulate(trace=made, timing="ideal", policy="lru", table_size=4, set=options)
        for options in ({}, {"topology": "linear,2", "watch": "s2"})
    )
    assert (first.hit_share, first.byte_hit_share, first.peak_installs_per_s) == (3 / 8, 0.75, 3)
    assert last.hit_share == 1


def test_reading_the_hard_timeout_does_not_turn_it_off():
    class Assigned(Policy):
        hard_timeout = 1.25

        def timeout_s(self, miss):
            return 10 * self.hard_timeout

    @dataclass
    class Declared(Assigned):
        hard_timeout: float | None = 1.25

    @dataclass
    class WithoutMethods(Policy):
        hard_timeout: float = 1.25

    made = trace([(t / 2, 0) for t in range(6)])
    for policy in (Assigned(), Declared()):
        with pytest.warns(UserWarning, match="removes each rule 1.25 s after its install"):
            assert api.simulate(trace=made, policy=policy).packet_ins == 2
    result = api.simulate(trace=made, policy=WithoutMethods())
    assert (result.packet_ins, result.warnings) == (2, [])


@pytest.mark.parametrize("value", [0, "off", {}])
def test_a_hard_timeout_that_is_no_timeout_is_the_policys_own_and_is_warned_of(value):
    class Own(Policy):
        def __init__(self):
            super().__init__()
            self.hard_timeout = value

        def timeout_s(self, miss):
            return 1.0

    with pytest.warns(UserWarning, match="applies no hard timeout"):
        assert api.simulate(trace=trace([(0, 0), (0.5, 0)]), policy=Own()).packet_ins == 1


@pytest.mark.parametrize(
    ("policy", "packet_ins"),
    [
        ("fixed:timeout=0.3", 200),
        ("fixed:timeout=0.301", 1),
        ("lru:hard_timeout=0.6", 100),
        ("threshold:packets=2,timeout=0.3", 200),
    ],
)
def test_a_gap_that_equals_the_timeout_always_misses(policy, packet_ins):
    packets = [(round(i * 0.3, 1), 0) for i in range(200)]
    assert simulate(packets=packets, policy=policy)["packet_ins"] == packet_ins
    (point,) = api.curves(trace=trace(packets), timeout=0.3).timeout
    assert (point["packet_ins"], point["peak_occupancy"]) == (200, 1)


def test_ovs_sweeps_at_the_lesser_of_its_two_periods():
    packets = [(t, 0) for t in range(10)]
    for options in ("max-idle=2000,max-revalidator=9000", "max-idle=9000,max-revalidator=2000"):
        assert simulate(packets=packets, policy=f"ovs:{options}")["polls"] == 5


def test_a_sample_scales_the_flow_limit_and_warns_of_a_policy_that_ignores_it():
    class Unaware(Policy):
        pass

    class Aware(Policy):
        def on_start(self, table):
            self.sample = table.sample

    flood = {"duration_s": 1, "traffic": [{"kind": "flood", "rate_pps": 2000}]}
    results = [
        simulate(flood, policy="ovs:flow-limit=400", table__size=4000, sample=0.5),
        api.simulate(flood, policy=Aware(), sample=0.5),
    ]
    assert [result["warnings"] for result in results] == [[], []]
    assert (results[0]["peak_occupancy"], results[1].policies["s1"].sample) == (400, 0.5)
    with pytest.warns(UserWarning, match=r"never read table\.sample"):
        api.simulate(flood, policy=Unaware(), sample=0.5)
