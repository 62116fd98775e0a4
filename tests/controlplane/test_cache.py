import hashlib
import random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from controlplane.cache.flowcache import ElephantDetector, FlowCache
from controlplane.messages import Key
from controlplane.settings import CacheOptions
from tests.rig import flow, simulate

steps = st.lists(
    st.tuples(
        st.sampled_from(["put", "put", "put", "get", "drop"]),
        st.sampled_from("ab"),
        st.integers(0, 60),
        st.booleans(),
    ),
    min_size=20,
    max_size=150,
)


def contents(cache):
    return {
        (switch, elephant, e.key)
        for (switch, elephant), directory in cache.directories.items()
        for e in directory
    }


@given(
    steps,
    st.integers(1, 40),
    st.integers(1, 6),
    st.integers(0, 4),
    st.sampled_from(["lru", "fifo", "random"]),
)
def test_the_cache_keeps_its_invariants(steps, budget, bucket_size, max_depth, replacement):
    cache = FlowCache(
        CacheOptions(
            entries=budget, bucket_size=bucket_size, max_depth=max_depth, replacement=replacement
        )
    )
    for action, switch, number, elephant in steps:
        before, evictions, key = contents(cache), cache.evictions, Key(1, 2, flow(number))
        if action == "put":
            cache.put(switch, key, 2, 1.0, elephant, 0)
            lost = {
                entry for entry in before - contents(cache) if (entry[0], entry[2]) != (switch, key)
            }
            # Only evictions may lose entries, so doubling the cache's size must lose none.
            assert len(lost) == cache.evictions - evictions
            assert elephant or not any(entry[1] for entry in lost)
        elif action == "get":
            assert bool(cache.get(switch, key, 0)) == any(
                (s, k) == (switch, key) for s, _, k in before
            )
        else:
            cache.drop_if(lambda _, entry, number=number: entry.key[2].src_port < 40_000 + number)
            assert contents(cache) == {
                entry for entry in before if entry[2][2].src_port >= 40_000 + number
            }
        assert len(contents(cache)) == cache.size <= budget
        for directory in cache.directories.values():
            for index, bucket in enumerate(directory.buckets):
                assert len(bucket) <= bucket_size
                for held in bucket:
                    assert (
                        int.from_bytes(hashlib.sha1(held[2]).digest()) >> 160 - directory.depth
                        == index
                    )


def test_buckets_double_when_they_overflow_and_halve_when_idle_entries_go():
    cache = FlowCache(CacheOptions(entries=100, bucket_size=5, idle_s=10))
    for number in range(6):
        cache.put("s", Key(1, 2, flow(number)), 2, 1.0, False, number)
    assert cache.directories["s", False].depth == 1
    cache.drop_idle(14.5)
    assert (cache.size, cache.directories["s", False].depth) == (1, 0)


@pytest.mark.parametrize(("replacement", "kept"), [("lru", 0), ("fifo", 1)])
@pytest.mark.parametrize("layout", ["differential", "shared", "linear"])
def test_replacement(layout, replacement, kept):
    cache, keys = (
        FlowCache(CacheOptions(entries=2, layout=layout, replacement=replacement)),
        [Key(1, 2, flow(n)) for n in range(3)],
    )
    for key in keys:
        cache.put("s", key, 2, 1.0, False, 0)
        if key is keys[1]:
            cache.get("s", keys[0], 0)
    assert {entry[2] for entry in contents(cache)} == {keys[kept], keys[2]}


def test_an_elephant_sends_500_kb_in_5_s_and_stays_one_while_silent():
    elephants = ElephantDetector(CacheOptions(), 10)
    assert not any(elephants.count(flow(0), 99_000, t) for t in range(20))
    assert [elephants.count(flow(1), 100_000, t) for t in range(5)] == [False] * 4 + [True]
    assert [elephants.count(flow(1), 100, t) for t in range(60, 66)] == [True] * 5 + [False]


def test_a_hit_costs_no_decision_and_no_wait_for_the_controller():
    packets = [(t * 3, 0) for t in range(5)]
    result = simulate(
        packets=packets,
        topology="linear,3",
        policy="fixed:timeout=1",
        cache__entries=8,
        queue__service_rate_per_s=10,
    )
    assert (result["packet_ins"], result["decisions"], result["cache"]["decisions_saved"]) == (
        5,
        1,
        4,
    )
    assert result["hosts"]["h1"]["p50_ms"] == 0
    assert result["hosts"]["h1"]["p99_ms"] == pytest.approx(100, rel=0.05)


def test_bursts_of_mice_do_not_flush_the_elephants():
    ours, shared = (
        simulate("flow-cache", timing="bmv2", duration_s=40, cache__layout=layout)["cache"][
            "elephants"
        ]["hit_rate"]
        for layout in ("differential", "shared")
    )
    assert ours >= 0.95
    assert shared < 0.8


@pytest.mark.parametrize("mode", ["auto", "threshold", "one-by-one"])
@pytest.mark.parametrize("delay_s", [0, 0.004])
def test_no_update_fails_when_the_cache_and_the_controller_race_for_entries(mode, delay_s):
    pick = random.Random(5).randrange
    options = {"policy": "lru", "topology": "linear,2", "table__size": 3, "cache__entries": 64}
    packets = [(i / 700, pick(9)) for i in range(700)]
    result = simulate(None, packets, "bmv2", batch__mode=mode, control_delay_s=delay_s, **options)
    assert result["cache_hits"] > 100
    assert result["updates_failed"] == 0
