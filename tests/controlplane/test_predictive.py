import dataclasses

import numpy as np
import pytest

from controlplane.policies.predictive import features
from flowbed.bmv2 import TIMINGS
from flowbed.sim.channel import Channel
from flowbed.sim.simulator import Simulator
from tests.rig import SAMPLE, experiment, simulate, simulator

pytestmark = pytest.mark.policy


def commands(plan):
    log = []

    class Listening(Channel):
        def carry_out(self, command, now_s):
            log.append((now_s, repr(command)))
            super().carry_out(command, now_s)

    Simulator(plan, channel=Listening).run()
    return log


@pytest.mark.parametrize("timing", TIMINGS)
def test_changing_the_future_changes_no_earlier_decision(timing):
    plan = experiment(
        traffic=["datacenter"], duration_s=6, policy="predictive", table__size=100, timing=timing
    )
    packets, cut_s = plan.traffic.packets, 4
    shuffled = np.where(packets.time_s < cut_s, packets.flow, packets.flow[::-1])
    other = dataclasses.replace(
        plan, traffic=dataclasses.replace(plan.traffic, packets=packets._replace(flow=shuffled))
    )
    first, second = commands(plan), commands(other)
    before = sum(time_s < cut_s for time_s, _ in first)
    assert before > 1000
    assert first[:before] == second[:before]
    assert first != second


def test_it_learns_nothing_from_hits_that_no_poll_has_shown():
    base = [(0, 0), (0.01, 1), (0.03, 2)]
    victims = set()
    for hit in (0, 1):
        sim = simulator(packets=[*base, (0.02, hit)], policy="predictive", table__size=2)
        sim.run()
        victims.add(frozenset(sim.switches["s1"].flows))
    assert len(victims) == 1


def test_it_keeps_periodic_flows_that_lru_loses():
    periodic = [(n / 10 + 5 * turn, n) for n in range(40) for turn in range(12)]
    once = [(i / 20, 40 + i) for i in range(1200)]
    ours, lru = (
        simulate(packets=periodic + once, policy=p, table__size=60) for p in ("predictive", "lru")
    )
    assert lru["repeat_misses"] == 440
    assert ours["repeat_misses"] < 150


def test_rent_trades_occupancy_for_misses():
    cheap, dear = (
        simulate(traffic=[str(SAMPLE)], policy=f"predictive:rent={rent}", table__size=5000)
        for rent in (0, 0.1)
    )
    assert cheap["repeat_misses"] == 0 < dear["repeat_misses"]
    assert dear["mean_occupancy"] < cheap["mean_occupancy"] / 2


def test_a_heavier_class_misses_less():
    def misses(weight):
        named = [
            {"tos": 48, "factor": 1, "weight": weight},
            {"tos": 56, "factor": 1},
            {"tos": 80, "factor": 1},
        ]
        result = simulate(
            traffic=["satellite"],
            duration_s=150,
            policy="predictive",
            table__size=150,
            classes__named=named,
        )
        return result["classes"]["tos 48"]["packet_ins"]

    assert misses(20) < 0.7 * misses(1)


def test_it_polls_fast_only_under_pressure_and_counts_the_cost():
    tight, roomy = (
        simulate(traffic=["datacenter"], duration_s=8, policy="predictive", table__size=n)
        for n in (50, 5000)
    )
    assert roomy["polls"] <= 8
    assert 32 < tight["polls"] <= 32 + tight["decisions"] / 8
    assert tight["entries_read"] > 1000
    assert tight["digests"] > 100


@pytest.mark.parametrize(
    "options",
    [{}, {"sample": 0.5}, {"device__request_s": 0.01}, {"topology": "linear,3"}],
    ids=["plain", "sampled", "request cost", "three switches"],
)
def test_on_a_slow_switch_it_spends_its_updates_on_the_long_flows(options):
    # Ten flows a second send 40 packets, and a hundred send 2. The switch can install 15 a second.
    long = [(n / 10 + i / 20, n) for n in range(60) for i in range(40)]
    short = [(n / 100 + i / 20, 60 + n) for n in range(600) for i in range(2)]
    ours, lru = (
        simulate(
            packets=long + short,
            timing="bmv2",
            policy=policy,
            table__size=40,
            device__updates_per_s=30,
            **options,
        )
        for policy in ("predictive", "lru")
    )
    assert ours["delivered"] == ours["packets"]
    assert ours["packet_ins"] < 0.75 * lru["packet_ins"]
    assert ours["miss_delay_ms"]["p99"] <= 50


def test_it_installs_few_reply_rules_when_nothing_answers_and_polls_are_rare():
    flows = [(n / 2000, n) for n in range(2000)]
    result = simulate(packets=flows, timing="bmv2", policy="predictive", table__size=20_000)
    assert 0 < result["reply_rules"] <= 100


def test_its_memory_is_bounded(monkeypatch):
    monkeypatch.setattr(features, "MAX_TRACKED_FLOWS", 30)
    sim = simulator(traffic=["datacenter"], duration_s=5, policy="predictive", table__size=20)
    result = sim.run()
    assert result["delivered"] == result["packets"]
    assert len(sim.channel.controller.switches["s1"].policy._tracker.tracks) == 50


@pytest.mark.parametrize("name", ["ndpi_gnutella", "ndpi_skype", "pcpp_many_protocols"])
@pytest.mark.parametrize(
    ("key", "size"), [("five-tuple", 30), ("host-pair", 10), ("host-pair", 2000)]
)
def test_it_is_never_much_worse_than_the_best_simple_policy(data, name, key, size):
    def packet_ins(policy):
        trace = str(data / "captures" / f"{name}.pcap")
        return simulate(
            traffic=[trace], timing="bmv2", policy=policy, table={"size": size, "key": key}
        )["packet_ins"]

    assert packet_ins("predictive") <= 1.03 * min(
        map(packet_ins, ["lru", "fixed:timeout=1", "fixed", "adaptive"])
    )
