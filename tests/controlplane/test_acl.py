import itertools

import pytest
from hypothesis import given
from hypothesis import strategies as st

from controlplane.acl.rules import ANY, Classifier
from controlplane.acl.ternary import entry_count, expand_range, select
from controlplane.errors import InputError
from flowbed.inputs.classbench import read_rules
from tests.rig import experiment, simulate

spans = st.tuples(st.integers(0, 7), st.integers(0, 7)).map(lambda ends: tuple(sorted(ends)))
matches = st.tuples(spans, spans).map(lambda ports: (*ANY[:3], *ports))
HEADERS = [(0, 0, 6, a, b) for a, b in itertools.product(range(9), repeat=2)]


def first(rules, header):
    return next(
        (
            i
            for i, match in enumerate(rules)
            if all(a <= v <= b for v, (a, b) in zip(header, match, strict=True))
        ),
        None,
    )


@given(st.lists(matches, max_size=12))
def test_the_classifier_agrees_with_a_linear_search(rules):
    classifier = Classifier(rules)
    assert [classifier.first(header) for header in HEADERS] == [
        first(rules, header) for header in HEADERS
    ]


def test_the_classifier_finds_rules_beyond_its_first_block():
    classifier = Classifier([(*ANY[:4], (port, port)) for port in range(5000)])
    assert [classifier.first((0, 0, 0, 0, port)) for port in (2047, 2048, 4999, 5000)] == [
        2047,
        2048,
        4999,
        None,
    ]


@given(st.tuples(st.integers(0, 255), st.integers(0, 255)).map(sorted))
def test_a_range_expands_to_exactly_its_values(span):
    prefixes = expand_range(tuple(span), 8)
    assert sorted(n for value, mask in prefixes for n in range(256) if n & mask == value) == [
        *range(span[0], span[1] + 1)
    ]


@given(st.lists(st.tuples(matches, st.booleans()), max_size=8), st.integers(1, 30) | st.just(1000))
def test_a_bounded_table_denies_only_what_the_whole_set_denies(rules, room):
    held = select([(i, *rule) for i, rule in enumerate(rules)], room)
    assert len(held) <= room
    for header in HEADERS:
        hits = [
            e
            for e in held
            if all(v & mask == value for v, (value, mask) in zip(header, e.fields, strict=True))
        ]
        dropped = bool(hits) and not held[max(hits, key=lambda entry: entry.priority)]
        index = first([match for match, _ in rules], header)
        denied = index is not None and not rules[index][1]
        assert dropped == denied if room == 1000 else dropped <= denied


@pytest.mark.parametrize(
    ("name", "entries"),
    [("acl1_100", 129), ("acl1_1K", 1225), ("acl1_10K", 12_947), ("fw1_1K", 3306)],
)
def test_classbench_sets(data, flowbed, name, entries):
    rules, trace = data / "classbench" / name, data / "classbench" / f"{name}_trace"
    assert sum(entry_count(match) for match, _ in read_rules(rules)[0]) == entries
    assert flowbed("acl", "classify", rules, trace).out.split() == [
        line.split()[-1] for line in trace.read_text().splitlines()
    ]


def deny(number, **more):
    return {"action": "deny", "src": "192.0.2.0/24", "src_port": 40_000 + number, **more}


@pytest.mark.parametrize("timing", ["ideal", "bmv2"])
def test_what_the_ternary_table_cannot_hold_is_cached_as_exact_rules(timing):
    packets = [(t / 10, n) for t in range(10) for n in range(4)]
    result = simulate(
        packets=packets, timing=timing, table__acl_size=1, acl__rules=[deny(0), deny(1), deny(2)]
    )
    assert (result["delivered"], result["dropped"], result["packet_ins"]) == (10, {"denied": 30}, 3)


def test_the_default_can_deny():
    rules = [{"action": "permit", "src_port": 40_001}]
    assert (
        simulate(packets=[(0, 0), (1, 1)], acl={"default": "deny", "rules": rules})["delivered"]
        == 1
    )


@pytest.mark.parametrize("policy", ["fixed:timeout=60", "fixed:timeout=0.1"])
def test_a_change_withdraws_rules_from_the_switch_and_the_cache(policy):
    rules = [
        deny(9),
        deny(1, index=2),
        deny(0, at_s=2.5),
        {"action": "delete", "index": 2, "at_s": 2.5},
    ]
    packets = [(t, 0) for t in range(5)] + [(t, 1) for t in range(10)]
    result = simulate(
        packets=packets, policy=policy, table__acl_size=1, acl__rules=rules, cache__entries=8
    )
    assert (result["delivered"], result["dropped"]) == (3 + 7, {"denied": 2 + 3})
    assert result["batches"]["acl_rebuilds"] == 2


def test_port_rules_are_refused_with_the_host_pair_key():
    with pytest.raises(InputError, match="src_port that a rule with the host-pair key"):
        experiment(table__key="host-pair", acl__rules=[deny(0, at_s=5)])
    rules = [{"action": "deny", "dst": "198.51.100.0/24"}]
    assert simulate(packets=[(0, 0)], table__key="host-pair", acl__rules=rules)["delivered"] == 0
