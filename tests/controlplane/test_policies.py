import math
from collections import OrderedDict

import pytest
from hypothesis import given
from hypothesis import strategies as st

from controlplane import Miss
from controlplane.errors import InputError
from flowbed.scenario.policy.spec import PolicySpec
from tests.rig import experiment, flow, simulate, simulator

pytestmark = pytest.mark.policy


def timeout(policy, load, last_s=None, installs=1, silent_s=1, packets=1, factor=0.5):
    past = {"installs": installs, "timeout_s": last_s} if last_s else {}
    miss = Miss.of(
        flow(0), silent_s, load=load, class_factor=factor, removed_s=0, rate_pps=packets, **past
    )
    return PolicySpec.parse(policy).factory()().timeout_s(miss)


@pytest.mark.parametrize(
    ("policy", "load", "last_s", "expected_s"),
    [
        ("fixed:timeout=3", 1.0, 9, 3),
        ("lru", 0.0, None, math.inf),
        ("adaptive", 1.0, None, 1),
        ("adaptive", 0.5, 3, 6),
        ("adaptive", 0.5, 8, 10),
        ("adaptive", 0.51, 3, 4),
        ("adaptive", 0.9, 10, 10),
        ("adaptive", 0.91, 5, 3),
        ("adaptive", 0.91, 1, 1),
        ("dct", 1.0, None, 1),
        ("dct", 0.79, 40, 80),
        ("dct", 0.8, 40, 41),
        ("dct", 0.95, 40, 41),
        ("satflow", 0.96, 40, 20),
        ("exponential", 0.94, 99, 2),
        ("exponential", 0.95, 99, 1),
    ],
)
def test_timeouts_follow_the_papers(policy, load, last_s, expected_s):
    assert timeout(policy, load, last_s) == expected_s


def test_adaptive_bypasses_only_slow_and_rare_flows_in_overflow():
    assert timeout("adaptive", 0.95, 4, silent_s=60) is None
    assert timeout("adaptive", 0.95, 4, silent_s=60, packets=50) == 2
    assert timeout("adaptive", 0.95, 4, silent_s=0.1) == 2
    assert timeout("adaptive", 0.9, 4, silent_s=60) == 5


def test_a_bypassed_flow_that_turns_busy_gets_a_rule():
    filler = [(t / 2, 1) for t in range(130)]
    result = simulate(
        packets=[(0, 0), *filler, *((60 + i / 100, 0) for i in range(100))], table__size=1
    )
    assert 0 < result["bypasses"] < 5


def textbook(requests, size, policy):
    table, misses = OrderedDict(), 0
    for i, key in enumerate(requests):
        if key in table:
            if policy == "lru":
                table.move_to_end(key)
            continue
        misses += 1
        table[key] = None
        if len(table) > size and policy == "optimal":
            future = [*requests[i + 1 :], *table]
            del table[max(table, key=future.index)]
        elif len(table) > size:
            table.popitem(last=False)
    return misses


@given(
    st.lists(st.integers(0, 9), min_size=1, max_size=60),
    st.integers(1, 6),
    st.sampled_from(["lru", "fifo", "optimal"]),
)
def test_cache_policies_miss_as_their_textbook_versions_do(requests, size, policy):
    packets = [(i // 3, key) for i, key in enumerate(requests)]  # three packets share each time
    result = simulate(packets=packets, policy=policy, table__size=size)
    assert result["packet_ins"] == textbook(requests, size, policy)


@pytest.mark.parametrize(
    ("evict", "kept"), [("lru", {0, 2}), ("fifo", {1, 2}), ("soonest", {0, 2}), ("none", {0, 1})]
)
def test_eviction_choices(evict, kept):
    sim = simulator(
        packets=[(0, 0), (1, 1), (2, 0), (3, 2)], policy=f"fixed:evict={evict}", table__size=2
    )
    result = sim.run()
    assert {key[2].src_port - 40_000 for key in sim.switches["s1"].flows} == kept
    assert result["drop_flows"] == (evict == "none")


def test_random_eviction_is_even_and_seeded():
    def survivors(seed):
        sim = simulator(
            packets=[(i / 10, i) for i in range(5)],
            policy="fixed:evict=random",
            table__size=4,
            seed=seed,
        )
        sim.run()
        return frozenset(key[2].src_port for key in sim.switches["s1"].flows)

    assert len({survivors(seed) for seed in range(30)}) == 4
    assert survivors(7) == survivors(7)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("adaptiv", "did you mean 'adaptive'"),
        ("fixed:timeot=1", "did you mean 'timeout'"),
        ("fixed:timeout=0", "greater than or equal to 0.001"),
        ("fixed:timeout=nan", "timeout=nan"),
        ("fixed:timeout", "key=value"),
        ("fixed:timeout=1,timeout=2", "twice"),
        ("fixed:evict=oldest", "'soonest'"),
        ("adaptive:max_s=0.5", "less than initial_s"),
        ("missing.py:Mine", "No such file"),
        ("optimal:x=1", "no options"),
    ],
)
def test_a_bad_policy_is_explained(text, message):
    with pytest.raises(InputError, match=message):
        experiment(policy=text)


def test_history_is_bounded():
    sim = simulator(packets=[(i / 100, i) for i in range(200)], table__history=20)
    assert sim.run()["delivered"] == 200
    assert len(sim.channel.controller.switches["s1"].adapter.histories) == 20
