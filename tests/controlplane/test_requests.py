"""Tests `Table.install`, `Table.flow_of` and `Table.record`, in the simulator."""

import dataclasses
import math
from collections import Counter

import numpy as np
import pytest

from controlplane import Flow, Policy
from controlplane.flow import fields
from flowbed.results.objects import Results
from flowbed.results.summary.tables import flat, summary
from flowbed.scenario.policy.spec import PolicySpec
from flowbed.sim.simulator import Simulator
from tests.rig import SAMPLE, experiment, flow

TIMINGS = pytest.mark.parametrize("timing", ["ideal", "bmv2"])
FIVE_TUPLE = "src", "dst", "protocol", "src_port", "dst_port"
CAPTURE = {"traffic": [{"kind": "trace", "file": str(SAMPLE)}], "duration_s": 3}
STEADY = [(0.1 + i / 4, 0) for i in range(12)]


class Bypassing(Policy):
    def on_start(self, table):
        self.table, self.answers, self.missed = table, [], []

    def timeout_s(self, miss):
        self.missed.append(miss.flow)


class EachPoll(Bypassing):
    def on_tick(self, now_s):
        self.answers += [self.table.install(each, 30) for each in dict.fromkeys(self.missed)]


def build(policy, packets=None, **settings):
    made = dataclasses.replace(experiment(None, packets, **settings), policy=PolicySpec.of(policy))
    events = []
    sim = Simulator(made, lambda *event: events.append(event))
    return sim, sim.channel.controller.switches, events


def installs(events):
    return [(name, why, flow) for _, name, kind, why, flow, *_ in events if kind == "install"]


@TIMINGS
@pytest.mark.parametrize("entries", [0, 32])
def test_each_switch_of_a_path_installs_the_flow_that_its_policy_asks_for(timing, entries):
    sim, switches, events = build(
        EachPoll(), STEADY, timing=timing, topology="linear,3", cache__entries=entries
    )
    result = sim.run()
    assert result["delivered"] == len(STEADY)
    used = [name for name, switch in switches.items() if switch.policy.missed]
    assert len(used) > 1
    assert sorted(installs(events)) == [(name, "requested", flow(0)) for name in used]
    assert max(time_s for time_s, _, kind, *_ in events if kind == "miss") < 1.1
    answers = switches["s1"].policy.answers
    assert answers[0] is True
    assert answers[1:]
    assert not any(answers[1:])


@pytest.mark.parametrize("key", ["five-tuple", "src/24,dst/16", "destination", "wildcard"])
@pytest.mark.parametrize("acl", [[], [{"action": "deny", "protocol": "udp", "dst_port": 53}]])
def test_a_digests_five_tuple_gets_the_rule_that_its_miss_would(key, acl):
    acl = acl if key in ("five-tuple", "wildcard") else []
    sim, switches, _ = build(Bypassing(), table__key=key, acl__rules=acl, **CAPTURE)
    sim.run()
    policy, traffic = switches["s1"].policy, sim.experiment.traffic
    sent = [traffic.flows[number] for number in np.unique(traffic.packets.flow)]
    named = [policy.table.flow_of(dict(zip(FIVE_TUPLE, fields(f), strict=True))) for f in sent]
    assert named == [policy.table.flow_of({"flow": int.from_bytes(f)}) for f in sent] != sent
    if key == "five-tuple":
        assert set(policy.missed) <= set(named)
    accepted = sum(policy.table.install(each, 5) for each in named)
    sim.channel.advance(sim.channel.controller.context.now_s)
    assert {rule.flow for rule in policy.table.rules} == set(policy.missed)
    assert accepted == len(set(policy.missed))


@pytest.mark.parametrize("key", ["host-pair", "wildcard"])
def test_a_masked_flow_is_taken_as_a_miss_shows_it_even_in_a_sample(key):
    sample = 1 if key == "wildcard" else 0.5
    sim, _, events = build(EachPoll(), table__key=key, sample=sample, **CAPTURE)
    assert sim.run()["error"] is None
    early = {flow for time_s, _, kind, _, flow, *_ in events if kind == "miss" and time_s < 2}
    assert early
    assert early <= {flow for _, _, flow in installs(events)}


@TIMINGS
@pytest.mark.parametrize("key", ["five-tuple", "wildcard"])
def test_a_flow_that_was_denied_after_its_miss_never_gets_a_forwarding_rule(timing, key):
    deny = {"action": "deny", "protocol": "udp", "dst_port": 80, "at_s": 0.3}
    packets = [(0.1, 0), (2.0, 0), (2.5, 0)]
    sim, switches, _ = build(EachPoll(), packets, timing=timing, table__key=key, acl__rules=[deny])
    result = sim.run()
    assert (result["delivered"], result["dropped"]) == (1, {"denied": 2})
    assert switches["s1"].policy.answers[0] is (key == "five-tuple")


def test_an_unseen_flow_a_second_request_and_a_full_table_are_refused():
    sim, switches, _ = build(Bypassing(evict="bypass"), [(0.1, n) for n in range(3)], table__size=2)
    sim.run()
    table = switches["s1"].policy.table
    answers = [table.install(flow(n), math.inf) for n in (9, 0, 0, 1, 2)]
    assert answers == [False, True, False, True, False]


def test_a_forgotten_flow_counts_as_unseen():
    class Early(Bypassing):
        def on_miss(self, miss):
            self.table.install(flow(99), 1)

    sim, switches, _ = build(Early(), [(0.1 + n / 100, n) for n in range(30)], table__history=20)
    sim.run()
    table = switches["s1"].policy.table
    assert [table.install(flow(n), 1) for n in range(30)] == [False] * 10 + [True] * 20


@TIMINGS
def test_reinstalling_each_evicted_flow_ends(timing):
    class Stubborn(Policy):
        def on_start(self, table):
            self.table = table

        def on_remove(self, rule, reason, now_s):
            self.table.install(rule.flow, math.inf)

    packets = [(0.1 + n / 10, n) for n in range(10)]
    sim, _, events = build(Stubborn(evict="lru"), packets, timing=timing, table__size=3)
    assert sim.run()["delivered"] == 10
    assert Counter(why for _, why, _ in installs(events)) == {"miss": 10, "requested": 7}


def test_removing_and_reinstalling_each_new_rule_ends():
    class Restless(Policy):
        def on_start(self, table):
            self.table = table

        def on_install(self, rule, now_s):
            self.table.remove(rule)
            self.table.install(rule.flow, 1)

    sim, _, _ = build(Restless(), [(0.1, 0)], timing="ideal")
    assert sim.run()["installs"] == 2


@pytest.mark.parametrize(
    ("method", "arguments", "message"),
    [
        ("install", ("flow", 1), "takes a Flow"),
        *[("install", (flow(0), bad), "timeout") for bad in (0, -1, math.nan, None, "1", True)],
        ("flow_of", ({"src": 1, "dst": 2},), "lacks protocol, src_port, dst_port"),
        ("flow_of", (dict.fromkeys(FIVE_TUPLE, 256),), "'protocol' must be a number of 8 bits"),
        ("flow_of", (None,), "takes the dict"),
        *[("record", ("n", bad), "finite") for bad in (math.nan, math.inf, "1", None, 10**400)],
        *[("record", (bad, 1), "cannot name") for bad in ("", "a.b", "a\x1b", " a", "a" * 65)],
        ("record", (1, "n"), "a name and then a number"),
        ("on_digest", ("closed_t", None), "a function"),
        ("on_digest", ("closed_t", print), "must be called in on_start"),
    ],
)
def test_bad_arguments_are_refused_with_the_cause(method, arguments, message):
    _, switches, _ = build(Bypassing(), [(0.1, 0)])
    with pytest.raises((TypeError, ValueError, RuntimeError), match=message):
        getattr(switches["s1"].policy.table, method)(*arguments)


def test_flow_of_takes_the_addresses_of_an_ipv4_header():
    _, switches, _ = build(Bypassing(), topology="linear,2")
    digest = dict(zip(FIVE_TUPLE, (0x0A000001, 0x0A000002, 6, 1, 2), strict=True))
    assert switches["s1"].policy.table.flow_of(digest) == Flow.of("10.0.0.1", "10.0.0.2", 6, 1, 2)


def test_address_of_gives_the_captures_own_address():
    sim, switches, _ = build(Bypassing(), **CAPTURE)
    traffic = sim.experiment.traffic
    sent = traffic.flows[0]
    address = switches["s1"].policy.table.address_of(int.from_bytes(sent[:16]))
    assert address == traffic.own_flow(sent).src != sent.src


def test_recorded_metrics_are_summed_and_shown_and_neither_scaled_nor_reset(tmp_path):
    class Recording(Policy):
        def on_start(self, table):
            table.record("count", 99)
            table.record("count", np.int64(2))
            table.record("[b]=share²", np.float32(-0.25))
            table.record("²", 1)

    sim, _, _ = build(Recording(), topology="linear,3", sample=0.5, warm_up_s=1, **CAPTURE)
    result = sim.run()
    assert result["policy_metrics"] == {"[b]=share²": -0.75, "count": 6, "²": 3}
    assert type(result["policy_metrics"]["count"]) is int
    assert ("policy: [b]=share²", "-0.75") in summary(result)
    assert flat([result])[0]["policy_metrics.count"] == 6
    del (old := result | {"policy": "lru"})["policy_metrics"]
    assert "policy_metrics.count" not in flat([old])[0]
    assert summary(old)
    assert Results([result, old]).to_pandas()["policy_metrics.²"][0] == 3


def test_the_number_of_recorded_names_is_bounded():
    sim, switches, _ = build(Bypassing(), [(0.1, 0)])
    assert sim.run()["policy_metrics"] == {}
    table = switches["s1"].policy.table
    for n in [*range(100), 0]:
        table.record(f"n{n}", n)
    with pytest.raises(ValueError, match="at most 100"):
        table.record("one more", 1)
