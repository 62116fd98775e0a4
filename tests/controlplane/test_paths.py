"""Tests that each switch on a path keeps the counts that it would keep as the only switch."""

import random
from collections import Counter, OrderedDict

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import flowbed as api
from tests.rig import trace

pytestmark = pytest.mark.policy


class Counting(api.Policy):
    """A policy that counts packets, and installs a flow's rule at the flow's Nth miss.

    `needed` gives N for each switch.
    """

    def __init__(self, needed, **options):
        super().__init__(**options)
        self.needed = needed

    def on_start(self, table):
        self.least = self.needed[int(table.switch[1:]) - 1]
        self.missed = Counter()
        self.hits = 0

    def on_miss(self, miss):
        self.missed[miss.flow] += 1

    def timeout_s(self, miss):
        return 1000.0 if self.missed[miss.flow] >= self.least else None

    def on_hit(self, rule, packets, now_s):
        self.hits += packets


def model(flows, needed, sizes, evict):
    """Pass packets through the switches one at a time. Return total and per-switch counts."""
    total = Counter()
    each = [Counter() for _ in needed]
    tables = [OrderedDict() for _ in needed]
    missed = [Counter() for _ in needed]
    for flow in flows:
        first_miss = True
        for table, seen, least, size, counts in zip(
            tables, missed, needed, sizes, each, strict=True
        ):
            if flow in table:
                counts["hits"] += 1
                continue
            seen[flow] += 1
            counts["heard"] += 1
            if seen[flow] < least or (evict == "bypass" and len(table) == size):
                total["bypasses"] += 1
            else:
                if len(table) == size:
                    table.popitem(last=False)
                    counts["evictions"] += 1
                table[flow] = None
                counts["installs"] += 1
            counts["packet_ins"] += first_miss or flow not in table
            first_miss = False
    return sum(each, total), each


@pytest.mark.filterwarnings("ignore:no rule went into")
@settings(max_examples=40)
@given(
    flows=st.lists(st.integers(0, 4), min_size=1, max_size=40),
    switches=st.lists(st.tuples(st.integers(1, 4), st.integers(1, 5)), min_size=2, max_size=5),
    evict=st.sampled_from(["fifo", "bypass"]),
    timing=st.sampled_from(["ideal", "bmv2"]),
)
def test_every_counter_agrees_with_a_simple_model(flows, switches, evict, timing):
    flows = [*flows, 5]  # A last, new flow leaves time for a poll to find the last hit.
    needed, sizes = zip(*switches, strict=True)
    names = [f"s{i + 1}" for i in range(len(switches))]
    result = api.simulate(
        trace=trace([(0.05 + i * 1.1, flow) for i, flow in enumerate(flows)]),
        policy=Counting(needed, evict=evict),
        timing=timing,
        set={
            "topology": f"linear,{len(names)}",
            "table.sizes": dict(zip(names, sizes, strict=True)),
        },
    )
    total, each = model(flows, needed, sizes, evict)
    for key in ("packet_ins", "installs", "evictions", "bypasses", "in_flight", "expiries"):
        assert result[key] == total[key], key
    assert (result.decisions, result.delivered) == (total["packet_ins"], len(flows))
    assert sum(each["misses"] for each in result.classes.values()) == each[0]["heard"]
    for name, counts in zip(names, each, strict=True):
        for key in ("packet_ins", "installs", "evictions"):
            assert result.switches[name][key] == counts[key], (name, key)
        policy = result.policies[name]
        assert (policy.missed.total(), policy.hits) == (counts["heard"], counts["hits"]), name


@pytest.mark.parametrize("key", ["five-tuple", "wildcard"])
@pytest.mark.parametrize("cache", [0, 64])
@pytest.mark.parametrize("delay_s", [0, 0.03])
def test_no_policy_hears_of_a_packet_twice_however_packets_and_rules_race(key, cache, delay_s):
    class Hearing(api.Policy):
        def on_start(self, table):
            self.lengths = Counter()
            self.random = table.random

        def on_miss(self, miss):
            self.lengths[miss.length] += 1

        def timeout_s(self, miss):
            return self.random.choice([None, 0.5, 5.0])

    pick = random.Random(1).randrange
    made = trace([(i / 400, pick(8)) for i in range(600)])
    made.packets.length[:] = range(100, 700)  # The length identifies the packet.
    options = {"topology": "linear,4", "cache.entries": cache, "control_delay_s": delay_s}
    options["acl.rules"] = [
        {"action": "deny", "src_port": 40_001 + i, "dst_port": 9} for i in range(8)
    ]
    result = api.simulate(trace=made, policy=Hearing(), key=key, table_size=3, set=options)
    assert result.delivered == 600
    assert {max(policy.lengths.values()) for policy in result.policies.values()} == {1}


def test_a_policy_can_tell_that_a_packet_has_yet_to_arrive():
    class Transit(api.Policy):
        def timeout_s(self, miss):
            return 5.0 if miss.upstream else None

    made = trace([(0, 0), (1, 0)])
    result = api.simulate(trace=made, policy=Transit(), set={"topology": "linear,3", "watch": "s2"})
    counts = [(each["packet_ins"], each["installs"]) for each in result.switches.values()]
    assert counts == [(2, 0), (0, 1), (0, 1)]


def test_a_bypassed_request_is_offered_its_reply_rules_once():
    class Asked(api.Policy):
        def on_start(self, table):
            self.asked = 0

        def wants_reply(self, miss):
            self.asked += 1
            return False

        def timeout_s(self, miss):
            return None

    with pytest.warns(UserWarning, match="gave no flow a rule"):
        result = api.simulate(
            trace=trace([(0, 0), (1, 0)]),
            policy=Asked(replies="learned"),
            set={"topology": "linear,3"},
        )
    assert [policy.asked for policy in result.policies.values()] == [2, 0, 0]
