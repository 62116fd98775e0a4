"""Objects that users pickled with an earlier release must still load.

`released.pickle` is a dict of pickles that the code at commit 0e561a6 wrote. Never regenerate it
with newer code. The runs had ideal timing and one flow, which sent 100 bytes at 1, 1.25, 1.5 and
1.75 s. The pickled `Miss` is from a run with the wildcard key and an ACL that denies ports 0 to
255.
"""

import copy
import pickle
from pathlib import Path

from controlplane import Flow, History, Miss, Rule
from controlplane.policies.threshold import Threshold

FLOW = Flow.of("192.0.2.1", "198.51.100.2", 6, 50000, 443)


def released(name):
    pickles = pickle.loads(Path(__file__).with_name("released.pickle").read_bytes())
    return pickle.loads(pickles[name])


def test_a_miss_with_the_wildcard_key_loads():
    miss = released("miss")
    assert isinstance(miss, Miss)
    assert (miss.flow.dst_port, miss.mask.dst_port, str(miss.mask.src)) == (256, 0xFF00, "0.0.0.0")
    assert (miss.now_s, miss.length, miss.history.installs) == (1, 100, 0)


def test_a_miss_gets_the_defaults_of_fields_that_were_added_since():
    miss = released("miss")
    assert miss.upstream is False
    miss.upstream = True
    assert copy.copy(miss) == miss


def test_a_rule_loads():
    rule = released("rule")
    assert isinstance(rule, Rule)
    assert (rule.flow, rule.mask, rule.history.installs) == (FLOW, None, 1)
    assert (rule.installed_s, rule.last_hit_s, rule.packets, rule.bytes) == (1, 1.75, 3, 300)


def test_a_history_loads():
    history = released("history")
    assert isinstance(history, History)
    assert (history.installs, history.timeout_s, history.seen_s) == (1, 2, 1)


def test_a_shipped_policy_loads_with_its_state():
    policy = released("policy")
    assert policy == Threshold(packets=3, timeout=5)
    miss = Miss.of(FLOW, 2)
    policy.on_miss(miss)
    assert policy.timeout_s(miss) == 5, "the flow's first three packets were counted before"
