"""Tests the wildcard key against a linear search of the ACL, over a small header space.

The space is small enough to check every header.
"""

import copy
import csv
import itertools
import pickle
import random
from ipaddress import ip_address, ip_network

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import flowbed as api
from controlplane import Flow, Policy
from controlplane import messages as m
from controlplane.acl.masks import MaskGenerator
from controlplane.acl.rules import ANY
from controlplane.flow import DST, Prefix, fields
from controlplane.megaflow import Megaflow
from controlplane.megaflowindex import MegaflowIndex
from controlplane.paths.topology import Host, Topology
from controlplane.policies import BUILT_IN
from flowbed.inputs.traces.trace import Packets
from flowbed.scenario.builder import ExperimentBuilder
from flowbed.sim.simulator import Simulator
from tests.controlplane.test_acl import first
from tests.rig import ROOT, SAMPLE, experiment, simulate, simulator

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

FOUR, SIX = "192.0.2.{}", "2001:db8:{:x}::1"
PORTS = range(8)


def holds(megaflow, flow):
    return int.from_bytes(flow) & int.from_bytes(megaflow.mask) == int.from_bytes(megaflow)


def trace_of(flows, gap_s=0.01):
    numbers = {flow: i for i, flow in enumerate(dict.fromkeys(flows))}
    packets = Packets.of([i * gap_s for i in range(len(flows))], [numbers[f] for f in flows], 100)
    return api.Trace("made", "made", len(flows), packets, list(numbers))


spans = st.tuples(st.integers(0, 7), st.integers(0, 7)).map(lambda ends: tuple(sorted(ends)))
rule_sets = st.lists(st.tuples(st.tuples(spans, spans, spans), st.booleans()), max_size=7)


@given(rule_sets, st.tuples(*[st.integers(0, 7)] * 3))
def test_a_box_has_one_verdict_and_no_field_of_it_can_be_wider(rules, packet):
    matches = [(*ANY[:2], *spans) for spans, _ in rules]
    mask_generator = MaskGenerator(matches, [permit for _, permit in rules])

    def verdicts(lengths):
        free = [width - n for width, n in zip((8, 16, 16), lengths[2:], strict=True)]
        values = [
            [v for v in range(9) if v >> f == p >> f] for p, f in zip(packet, free, strict=True)
        ]
        found = (first(matches, (0, 0, *header)) for header in itertools.product(*values))
        return {i is None or rules[i][1] for i in found}

    (permit,) = verdicts(lengths := mask_generator.widest((0, 0, *packet), [0] * 5))
    assert mask_generator.verdict((0, 0, *packet), lengths) is permit
    for field in (f for f in range(5) if lengths[f]):
        wider = [n - (f == field) for f, n in enumerate(lengths)]
        assert verdicts(wider) == {True, False}
        assert mask_generator.verdict((0, 0, *packet), wider) is None


def test_a_rule_set_that_is_hard_to_judge_gets_a_narrower_rule():
    """Each deny is shadowed by a permit, so every packet is permitted, but proving so is slow."""
    rng = random.Random(1)
    cells = [(*ANY[:3], *[(p, p) for p in rng.sample(range(65_536), 2)]) for _ in range(3000)]
    mask_generator = MaskGenerator(cells + cells, [True] * 3000 + [False] * 3000)
    assert any(mask_generator.widest((0, 0, 6, 5, 5), [0] * 5))
    assert mask_generator.verdict((0, 0, 6, 5, 5), [0] * 5) is None


@given(st.randoms(use_true_random=False))
@settings(max_examples=20)
def test_the_index_finds_what_a_walk_finds(hypothesis_rng):
    rng, index, held = random.Random(hypothesis_rng.random()), MegaflowIndex(), {}

    def flow():
        return Flow.of(rng.randrange(16), rng.randrange(16), 6, rng.randrange(16), 0)

    for step in range(300):
        if held and rng.random() < (0.2 if step < 150 else 0.8):
            index.remove(held.pop(item := rng.choice(list(held))), item)
        else:
            lengths = rng.randint(124, 128), rng.randint(124, 128), 8, rng.randint(12, 16), 0
            index.add(held.setdefault(step, Megaflow.around(flow(), lengths)), step)
        packet = flow()
        assert sorted(index.around(packet)) == [i for i in held if holds(held[i], packet)]


@given(st.lists(st.tuples(st.integers(0, 15), st.integers(124, 128), st.booleans()), max_size=6))
def test_a_rule_is_as_wide_as_the_addresses_that_go_to_one_host(routes):
    owners = {Prefix(a >> 128 - n << 128 - n, n): second for a, n, second in routes}
    owners.setdefault(Prefix(0, 124), False)
    hosts = [Host(f"h{i}", "s1", i, tuple(p for p in owners if owners[p] == i)) for i in (0, 1)]
    topology = Topology(("s1",), tuple(hosts))
    for address in range(16):
        _, length = topology.widest_lengths(address.to_bytes(16))
        block = (a for a in range(32) if a >> 128 - length == address >> 128 - length)
        assert len({topology.host_for(a.to_bytes(16)) for a in block}) == 1
        assert length == 124 or len(set(owners.values())) == 2


def random_rules(rng, forms):
    """Return random `acl.rules` entries. Some are added late, deleted, or given a new action."""
    rules = []
    for index in range(1, rng.randint(2, 9)):
        form = rng.choice(forms)
        longest = 32 if form == FOUR else 48
        rule = {"index": index, "action": rng.choice(["permit", "deny"])}
        for end in rng.sample(["src", "dst"], rng.randint(0, 2)):
            rule[end] = f"{form.format(rng.randrange(4))}/{longest - rng.choice([0, 0, 1, 2, 9])}"
        for port in rng.sample(["src_port", "dst_port"], rng.randint(0, 2)):
            rule[port] = "{}-{}".format(*sorted(rng.choices(PORTS[:-1], k=2)))
        rules.append(rule | {"at_s": rng.choice([0, 0, 0, 0.505, 1.005])})
        if rng.random() < 0.3:
            rules.append(rule | {"action": rng.choice(["delete", "permit", "deny"]), "at_s": 1.505})
    return rules


def permitted(acl, flow, now_s):
    def matches(rule):
        for name in rule.keys() & {"src", "dst"}:
            if getattr(flow, name) not in ip_network(rule[name], strict=False):
                return False
        ports = [(getattr(flow, n), rule[n].split("-")) for n in rule if n.endswith("port")]
        return all(int(low) <= port <= int(high) for port, (low, high) in ports)

    rules = {rule["index"]: rule for rule in acl["rules"] if rule["at_s"] <= now_s}
    live = (rule for _, rule in sorted(rules.items()) if rule["action"] != "delete")
    return next((rule["action"] for rule in live if matches(rule)), acl["default"]) == "permit"


def all_flows(form):
    addresses = [form.format(n) for n in range(5)]
    return [Flow.of(*each) for each in itertools.product(addresses, addresses, [17], PORTS, PORTS)]


RING = {
    "hosts": ["h1", "h2"],
    "switches": ["s1", "s2", "s3"],
    "links": [["h1", "s1"], ["h2", "s3"], ["s1", "s3"], ["s1", "s2"], ["s2", "s3"]],
}


@pytest.mark.parametrize("seed", range(40))
def test_no_installed_or_cached_rule_has_a_packet_that_is_to_be_treated_otherwise(seed):
    rng = random.Random(seed)
    forms = rng.choice([[FOUR], [SIX], [FOUR, SIX]])
    acl = {"rules": random_rules(rng, forms), "default": rng.choice(["permit", "deny"])}
    space = [flow for form in forms for flow in all_flows(form)]
    sent = rng.choices(space, k=200)
    options = {"acl": acl, "topology": RING, "cache.entries": 16, "control_delay_s": 0.002}
    options["outages"] = [{"link": ["s1", "s3"], "start_s": 0.705, "end_s": 1.205}]
    request = ExperimentBuilder(None, {"key": "wildcard", "table_size": 5, "set": options})
    sim = Simulator(request.experiment(trace_of(sent), rng.choice(["lru", "lru:replies=always"])))
    controller, judged = sim.channel.controller, []

    def judge(_, now_s):
        rules = [(n, k, e.action.port) for n, s in sim.switches.items() for k, e in s.flows.items()]
        for (name, _), directory in controller.cache.store.directories.items():
            rules += [(name, cached.key, cached.port) for cached in directory]
        for name, key, port in set(rules):
            label = controller.context.routes.path(name, 1, key.flow[DST]).first.label
            assert (key.label, port in (label, m.DISCARD)) == (label, True)
        for megaflow, denies in {(key.flow, port == m.DISCARD) for _, key, port in rules}:
            own = sim.experiment.traffic.own_flow(megaflow)
            inside = [f for f in space if holds(own, f) and f.src.version == own.src.version]
            assert {permitted(acl, flow, now_s) for flow in inside} <= {not denies}
            judged.extend(inside)

    for time_s in (0.45, 0.65, 0.95, 1.45, 1.95):
        sim.event_queue.at(time_s, judge, None)
    result = sim.run()
    assert judged
    assert result["batches"]["acl_entries"] == 0


@pytest.mark.parametrize("key", ["wildcard", "five-tuple"])
@pytest.mark.parametrize("seed", range(5))
def test_an_acl_follows_a_captures_addresses_of_either_version(seed, key):
    rng = random.Random(seed)
    acl = {"rules": random_rules(rng, [FOUR, SIX]), "default": "permit"}
    sent = rng.choices(all_flows(FOUR) + all_flows(SIX), k=300)
    result = api.simulate(trace=trace_of(sent), key=key, timing="ideal", set={"acl": acl})
    assert result.delivered == sum(permitted(acl, flow, i * 0.01) for i, flow in enumerate(sent))


def test_an_ipv6_prefix_that_cannot_follow_a_capture_is_refused():
    rules = [{"action": "deny", "src": "::/8"}]
    with pytest.raises(api.InputError, match="::/8 holds all of IPv4 too"):
        experiment(packets=[(0, 0)], acl__rules=rules)
    with pytest.raises(api.InputError, match="only if the key has whole addresses"):
        experiment(packets=[(0, 0)], acl__rules=rules, table__key="src/24,dst")


def deny(port, **more):
    return {"action": "deny", "src_port": 40_000 + port, **more}


def test_a_change_withdraws_the_rules_that_it_outdates_and_no_others():
    rules = [deny(1), deny(3), deny(5), deny(6, at_s=1), deny(3, index=2, action="delete", at_s=1)]
    packets = [(t + n / 100, n) for t in (0, 2) for n in range(8)]
    result = simulate(packets=packets, table__key="wildcard", policy="lru", acl__rules=rules)
    # Flows 6 and 7 shared a rule. The change invalidates that rule and the rule of flow 3, so
    # flows 3, 6 and 7 miss again.
    assert (result["withdrawn"], result["packet_ins"]) == (2, 7 + 3)
    assert result["dropped"] == {"denied": 3 + 3}


def test_packets_that_wait_for_one_rule_are_judged_again_after_a_change():
    packets = [(n / 1000, n) for n in range(4)]
    options = {"topology": "linear,2", "control_delay_s": {"s1": 0.001, "s2": 0.2}}
    options |= {"table__key": "wildcard", "acl__rules": [deny(2, at_s=0.05)]}
    result = simulate(packets=packets, timing="bmv2", **options)
    assert (result["delivered"], result["dropped"]) == (3, {"denied": 1})


@pytest.mark.parametrize("service_rate_per_s", [None, 100])
def test_packets_that_a_rule_on_its_way_will_cover_need_no_decision(service_rate_per_s):
    options = {"control_delay_s": 0.05, "queue__service_rate_per_s": service_rate_per_s}
    packets = [(n / 1000, n) for n in range(20)]
    result = simulate(packets=packets, timing="bmv2", table__key="wildcard", **options)
    assert (result["packet_ins"], result["decisions"], result["delivered"]) == (20, 1, 20)


def test_the_cache_answers_any_packet_of_a_rule_that_it_holds():
    options = {"policy": "fixed:timeout=0.5", "cache__entries": 8}
    result = simulate(packets=[(0, 0), (2, 1), (4, 2)], table__key="wildcard", **options)
    assert (result["decisions"], result["cache_hits"], result["repeat_misses"]) == (1, 2, 2)


def test_with_no_acl_each_switch_has_a_rule_for_each_route():
    result = simulate(traffic=["datacenter"], topology="single,4", duration_s=2,
                      table__key="wildcard", policy="lru")  # fmt: skip
    assert (result["packet_ins"], result["delivered"]) == (4, result["packets"])


def test_a_wider_rule_takes_over_the_packets_of_a_narrower_one():
    rules = [deny(1), deny(1, index=1, action="delete", at_s=1)]
    packets = [(t / 10, 0) for t in range(40)] + [(2, 1)]
    options = {"policy": "fixed:timeout=1", "acl__rules": rules}
    sim = simulator(packets=packets, table__key="wildcard", **options)
    assert sim.run()["expiries"] == 1
    assert [key.flow.mask.src_port for key in sim.switches["s1"].flows] == [0]


class Spy(Policy):
    def on_start(self, table):
        self.rules, self.misses, self.closed = {}, [], []

    def on_miss(self, miss):
        self.misses.append(miss)

    def on_install(self, rule, now_s):
        assert self.rules.setdefault(rule.flow, rule) is rule

    def on_close(self, rule, now_s):
        self.closed.append(rule)

    def on_remove(self, rule, reason, now_s):
        del self.rules[rule.flow]


def spied(flows, rules, key="wildcard", flags=0):
    trace = trace_of(flows, 1)
    trace.packets.tcp_flags[:] = flags
    options = {"key": key, "set": {"acl.rules": rules}}
    sim = Simulator(ExperimentBuilder(None, options).experiment(trace, Spy()))
    assert sim.run()["error"] is None
    return sim.channel.controller.switches["s1"].policy


def test_a_policy_sees_the_mask_and_a_flow_that_is_cut_to_it():
    flow = Flow.of("192.0.2.77", "198.51.100.1", 6, 40_000, 80)
    rules = [{"action": "deny", "src": "192.0.2.0/25"}, {"action": "deny", "src": "192.0.2.128/25"}]
    spy = spied([flow] * 3, rules, flags=1)
    (miss,), (rule,) = spy.misses, spy.rules.values()
    for seen in (miss, rule, copy.deepcopy(rule), pickle.loads(pickle.dumps(miss))):
        assert seen.flow == Flow.of("192.0.2.0", "0.0.0.0")
        assert (seen.mask.src, seen.mask.dst) == (ip_address("255.255.255.0"), ip_address(0))
        assert (seen.mask.protocol, seen.mask.src_port, seen.mask.dst_port) == (0, 0, 0)
    assert spy.closed[:1] == [rule]
    assert spied([flow], [], key="five-tuple").misses[0].mask is None


def test_rules_that_begin_at_the_same_flow_are_told_apart():
    rules = [{"action": "deny", "src_port": "8-65535", "dst_port": "8-65535"}]
    spy = spied([Flow.of("192.0.2.1", "192.0.2.2", 17, *p) for p in ((99, 1), (1, 99))], rules)
    assert (len(spy.rules), len(set(map(bytes, spy.rules)))) == (2, 1)


def test_a_rule_that_is_found_in_a_switch_is_kept_only_if_all_of_it_is_right():
    controller = experiment(table__key="wildcard", acl__rules=[deny(1)]).controller()
    flow = Flow.of("10.0.0.1", "10.0.0.2", 17, 40_000, 80)
    sound = Megaflow.around(flow, (96, 128, 0, 16, 0))
    unsound = [
        Megaflow.around(flow, (96, 128, 0, 15, 0)),
        Megaflow.around(Flow.of("10.0.0.1", "10.0.0.2", 17, 7, 7), (96, 127, 0, 16, 0)),
        Megaflow.under(flow, sound.bits, priority=5),
        Megaflow.under(flow, sound.bits | 1),
    ]
    keys = [m.key_of(1, 2, megaflow) for megaflow in (sound, *unsound)]
    found = [(key, m.Action(2, slot, False, 9.0), 0, 0) for slot, key in enumerate(keys)]
    controller.handle(m.Connected("s1", found, {}), 0.0)
    assert list(controller.switches["s1"].table.rules) == keys[:1]


@pytest.mark.parametrize("policy", [*BUILT_IN, "lru:replies=always"])
def test_every_policy_keeps_to_the_table_and_denies_the_same_packets(policy):
    policy += ":packets=2,timeout=0.1" * (policy == "threshold")  # otherwise no rule expires
    rules = [{"action": "deny", "dst_port": port} for port in range(5002, 5024, 2)]
    options = {"trace": SAMPLE, "duration": 3, "set": {"acl.rules": rules}, "policy": policy}
    ours, exact = (api.simulate(key=key, table_size=10, **options) for key in ("wildcard", None))
    assert ours.dropped["denied"] == exact.dropped["denied"] > 0
    assert ours.peak_occupancy <= 10 < ours.installs


@pytest.mark.parametrize("name", ["acl1_100", "acl1_1K", "acl1_10K", "fw1_1K"])
def test_denied_is_what_a_classbench_set_denies(data, name):
    trace = data / "classbench" / f"{name}_trace"
    acl = {"file": data / "classbench" / name, "file_action": "alternate"}
    result = api.simulate(trace=trace, key="wildcard", set={"acl": acl})
    denied = sum(int(line.split()[-1]) % 2 == 0 for line in trace.read_text().splitlines())
    assert result.dropped == {"denied": denied}


@pytest.mark.slow
def test_compare_and_size_work_and_what_cannot_is_refused(flowbed):
    options = "--trace", SAMPLE, "--duration", 2, "--key", "wildcard"
    results = flowbed("compare", *options, "--key", "five-tuple", "--table-size", 9, "--json").json
    assert [r["scenario"]["table"]["key"] for r in results if r["policy"] == "optimal"] == [
        "five-tuple"
    ]
    assert flowbed("compare", *options, "--policy", "lru", "--json").json[0]["table_size"] == 2
    limit = "--limit", "repeat_misses=20", "--policy", "lru"
    assert flowbed("size", *options, *limit, "--json").json[0]["table_size"] == 1
    for more, cause in (
        ("--policy=optimal", "rules overlap"),
        ("--sample=0.5", "share wildcard rules"),
    ):
        done = flowbed("sim", *options, more)
        assert (done.status, cause in done.err) == (2, True)
    assert "acl_size has no effect" in flowbed("sim", *options, "--set", "table.acl_size=5").err


def test_events_have_the_masks(tmp_path):
    flow, rules = Flow.of("2001:db8::1", "2001:db8::2", 6, 9, 80), [deny(0, src="2001:db8::/32")]
    options = {"key": "wildcard", "set": {"acl.rules": rules}, "events": tmp_path / "events.csv"}
    api.simulate(trace=trace_of([flow]), **options)
    rows = csv.DictReader((tmp_path / "events.csv").read_text().splitlines())
    row = next(row for row in rows if row["event"] == "miss")
    assert fields(flow)[3] & int(row["src_port_mask"]) == int(row["src_port"])
    assert (row["src_port_mask"], row["dst"], row["dst_mask"]) == ("32768", "::", "::")


def test_a_large_rule_set_gets_exact_rules_until_its_trees_have_grown():
    rng = random.Random(1)
    spans = [tuple(sorted(rng.sample(range(65_536), 2))) for _ in range(200_001)]
    matches = [(*ANY[:3], spans[i], spans[i + 1]) for i in range(0, 200_000, 2)]
    mask_generator = MaskGenerator(matches, [True] * len(matches))
    found = [mask_generator.widest((0, 0, 6, 9999, 80), [0] * 5) for _ in range(500)]
    assert (found[0], found[-1]) == ([128, 128, 8, 16, 16], [0] * 5)


def test_a_policy_finds_a_request_as_the_reverse_of_its_reply():
    class Pairing(Policy):
        replies = "learned"

        def on_start(self, table):
            self.wanted = {}

        def wants_reply(self, miss):
            self.wanted[miss.flow] = miss.flow.reverse()
            return True

        def timeout_s(self, miss):
            assert not miss.reply or self.wanted[miss.flow.reverse()] == miss.flow
            return 1

    options = {
        "duration": 3,
        "key": "wildcard",
        "set": {"acl.file": ROOT / "examples/firewall.rules"},
    }
    assert api.simulate(trace=SAMPLE, policy=Pairing(), **options).reply_rules > 0


def test_rules_go_ahead_of_a_handover_and_classes_are_said_to_share_them():
    options = {"table__key": "wildcard", "ahead__enabled": True, "duration_s": 15}
    result = simulate("satellite-live", timing="bmv2", **options)
    assert result["installed_ahead"] > 0
    assert "several classes" in result["warnings"][0]
