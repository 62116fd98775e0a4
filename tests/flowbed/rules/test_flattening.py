"""Tests the flattening of chains, against an interpreter that follows the jumps."""

import itertools
import random
from pathlib import Path

import pytest

from controlplane.acl.rules import Classifier
from controlplane.errors import InputError
from controlplane.flow import address_of, is_ipv4
from flowbed.inputs.rules.flatten import Flattener
from flowbed.inputs.rules.model import (
    DST,
    DST_PORT,
    PROTOCOL,
    SRC,
    SRC_PORT,
    Chain,
    ChainRule,
    RuleSet,
    addresses,
    masked,
    ports,
)

NETS = "10.0.0.0/8", "10.1.0.0/16", "10.1.0.1", "10.0.0.1/255.254.255.255", "2001:db8::/126"
HOSTS = ["10.0.0.1", "10.1.0.1", "10.1.0.2", "192.0.2.1"], ["2001:db8::1", "2001:db8::9"]
HEADERS = [
    (address_of(src), address_of(dst), *rest)
    for hosts in HOSTS
    for src, dst in itertools.product(hosts, repeat=2)
    for rest in itertools.product((6, 17), (1, 3), (1, 2, 4))
]


def flatten(chains, start, default=True, unknown_match="refuse"):
    flattener = Flattener(RuleSet("test", chains), Path("rules"), unknown_match, {})
    return flattener.rules(start, default)


def random_rule(draw, targets):
    actions = ["permit", "deny", "return", "none"] + ["jump", "jump", "goto"] * bool(targets)
    rule = ChainRule(1, draw.choice(actions), draw.choice(targets or [""]))
    choices = {
        SRC: addresses(draw.choice(NETS)),
        DST: addresses(draw.choice(NETS)),
        PROTOCOL: [(6, 6)],
        SRC_PORT: [(0, 2)],
        DST_PORT: draw.sample([(1, 1), (2, 3), (4, 9)], 2),
    }
    for field in draw.sample(sorted(choices), draw.randint(0, 2)):
        rule.require(field, choices[field], negate=draw.random() < 0.3)
    return rule


def run(chains, name, header):
    for rule in chains[name].rules:
        fields = zip(header, rule.fields, strict=True)
        if rule.family == (6 if is_ipv4(header[0]) else 4):
            continue
        if not all(any(low <= v <= high for low, high in spans) for v, spans in fields):
            continue
        if rule.action in ("permit", "deny"):
            return rule.action == "permit"
        verdict = run(chains, rule.target, header) if rule.action in ("jump", "goto") else None
        if verdict is not None or rule.action in ("goto", "return"):
            return verdict
    return None


@pytest.mark.parametrize("first", range(0, 100, 50))
def test_the_flat_list_gives_the_verdicts_of_the_chains(first):
    for seed in range(first, first + 50):
        draw = random.Random(seed)
        names = list("abcd")
        chains = {
            name: Chain([random_rule(draw, names[max(i, 1) + 1 :]) for _ in range(4)])
            for i, name in enumerate(names)
        }
        start = names[: draw.randint(1, 2)]
        for name in start:
            chains[name].policy = draw.random() < 0.6
            chains[name].family = draw.choice([None, None, 4, 6])
        default = draw.random() < 0.5
        rules = flatten(chains, start, default)
        classifier = Classifier([match for match, _ in rules])
        for header in HEADERS:
            family = 4 if is_ipv4(header[0]) else 6
            own = [name for name in start if chains[name].family in (None, family)]
            verdicts = [(run(chains, name, header), chains[name].policy) for name in own]
            expected = all(policy if found is None else found for found, policy in verdicts)
            number = classifier.first(header)
            permits = default if number is None else rules[number][1]
            assert permits == (expected if own else default), (seed, header)


def test_a_loop_is_refused_with_its_chains():
    chains = {"a": Chain([ChainRule(1, "jump", "b")]), "b": Chain([ChainRule(7, "goto", "a")])}
    with pytest.raises(InputError, match="line 7: the jumps form a loop: a -> b -> a"):
        flatten(chains, ["a"])


def test_a_chain_that_is_called_many_times_is_flattened_once():
    chains = {str(n): Chain([ChainRule(n, "jump", str(n + 1))] * 2) for n in range(100)}
    chains["100"] = Chain([deny := ChainRule(1, "deny")])
    deny.require(DST_PORT, [ports("ssh")])
    assert len(flatten(chains, ["0"])) == 1


def test_sets_that_multiply_past_the_limit_are_refused():
    rule = ChainRule(1, "deny")
    for field in (SRC_PORT, DST_PORT):
        rule.require(field, masked(0, 1, 16))
    with pytest.raises(InputError, match="more than the limit of 100,000 rules"):
        flatten({"a": Chain([rule])}, ["a"])


def test_only_a_rule_that_can_be_reached_is_refused():
    odd = ChainRule(2, "deny", unknown=["-i eth0"])
    assert len(flatten({"a": Chain([ChainRule(1, "deny"), odd]), "b": Chain([odd])}, ["a"])) == 1
    with pytest.raises(InputError, match="line 2: a five-tuple cannot decide '-i eth0'"):
        flatten({"a": Chain([odd])}, ["a"])
    assert flatten({"a": Chain([odd])}, ["a"], unknown_match="false") == []
    assert len(flatten({"a": Chain([odd])}, ["a"], unknown_match="true")) == 1
