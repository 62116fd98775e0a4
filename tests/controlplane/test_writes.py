"""Tests the writer against a switch that reorders and fails updates, as P4Runtime allows."""

import math
import random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from controlplane.messages import Op, Status, TableId, Written
from controlplane.settings import BatchOptions
from controlplane.writes.pacing import (
    GAP_S,
    MAX_REQUESTS,
    MAX_UPDATES,
    MAX_UPDATES_IN_FLIGHT,
    LatencyEstimator,
)
from controlplane.writes.writer import Writer
from tests.rig import simulate

ADD, MODIFY, DELETE = Op
FLOWS, ACL = TableId.FLOWS, TableId.ACL
FAR_S = 0.025


def make_writer(delay_s=0.0, capacity=10, **options):
    """Return the writer of a switch that has been measured to be as fast as BMv2."""
    latency = LatencyEstimator(delay_s)
    latency.cost.sample(1, 0.001)
    return Writer("s", BatchOptions(**options), capacity, latency, {})


def full_writer(delay_s, capacity):
    writer = make_writer(delay_s, capacity)
    for key in range(capacity):
        writer.put(FLOWS, key, 1)
    while write := writer.next_write(-1):
        writer.on_written(write, [], -1)
    return writer


def test_with_a_low_rtt_a_lone_update_goes_at_once_and_the_next_ones_share_a_batch():
    writer = make_writer()
    writer.put(FLOWS, "a", 1)
    first = writer.next_write(0)
    writer.put(FLOWS, "b", 1)
    writer.put(FLOWS, "gone", 1)
    writer.remove(FLOWS, "gone")
    writer.put(TableId.PATHS, "p", 2)
    assert writer.next_write(0.0009) is None
    writer.on_written(first, [], 0.0009)
    assert writer.next_write(0.0009).updates == [(ADD, TableId.PATHS, "p", 2), (ADD, FLOWS, "b", 1)]


def test_with_a_high_rtt_only_an_update_of_the_same_entry_waits_for_an_answer():
    writer = make_writer(FAR_S)
    writer.put(FLOWS, "a", 1)
    first = writer.next_write(0)
    writer.remove(FLOWS, "a")
    writer.put(FLOWS, "b", 1)
    assert writer.due_s() == GAP_S
    assert writer.next_write(GAP_S).updates == [(ADD, FLOWS, "b", 1)]
    assert writer.due_s() == math.inf
    writer.on_written(first, [], 0.05)
    assert writer.next_write(0.05).updates == [(DELETE, FLOWS, "a", None)]


@pytest.mark.parametrize(("updates", "delay_s"), [(1, 1), (300, FAR_S)])
def test_what_is_in_flight_is_bounded_and_the_rest_make_large_batches(updates, delay_s):
    writer, writes = make_writer(delay_s, capacity=10**6), []
    for turn in range(600):
        for i in range(updates if turn < 20 else 1):
            writer.put(FLOWS, (turn, i), 1)
        writes += filter(None, [writer.next_write(turn)])
    assert 4 < len(writes) <= MAX_REQUESTS
    assert sum(len(write.updates) for write in writes) <= MAX_UPDATES_IN_FLIGHT
    for write in writes:
        writer.on_written(write, [], 600)
    assert len(writer.next_write(600).updates) == MAX_UPDATES


def test_one_by_one_waits_for_each_answer_and_a_threshold_for_its_count():
    single = make_writer(FAR_S, mode="one-by-one")
    counted = make_writer(FAR_S, mode="threshold", count=3, time_s=1)
    sizes = {single: [], counted: []}
    for key in range(8):
        for writer, own in sizes.items():
            writer.put(FLOWS, key, 1)
            if write := writer.next_write(key * 0.005):
                own.append(len(write.updates))
    assert sizes == {single: [1], counted: [1, 3, 3]}


def test_entries_are_freed_just_ahead_of_the_rules_that_need_it():
    writer = full_writer(FAR_S, 400)
    for key in range(400):
        writer.put(FLOWS, 400 + key, 1)
        writer.remove(FLOWS, key)
    first, second = writer.next_write(0), writer.next_write(GAP_S)
    assert len(first.updates) == MAX_UPDATES
    assert [op for op, *_ in first.updates + second.updates] == [DELETE] * 400 + [ADD] * 400


def test_a_rule_waits_if_the_delete_that_frees_its_entry_cannot_yet_be_sent():
    writer = make_writer(FAR_S, capacity=1)
    writer.put(FLOWS, "a", 1)
    first = writer.next_write(0)
    writer.remove(FLOWS, "a")
    writer.put(FLOWS, "b", 1)
    assert writer.next_write(0.01) is None
    writer.on_written(first, [], 0.05)
    assert writer.next_write(0.05).updates == [(DELETE, FLOWS, "a", None), (ADD, FLOWS, "b", 1)]


@pytest.mark.parametrize(
    ("status", "tries"), [(Status.FULL, 3), (Status.MISSING, 1), (Status.FAILED, 1)]
)
def test_a_rule_that_is_always_refused_fails_and_is_left_until_the_next_poll(status, tries):
    writer, failures = make_writer(), []
    writer.put(FLOWS, "a", 1)
    while write := writer.next_write(0):
        failures.append(len(writer.on_written(write, [status], 0)))
    assert failures == [0] * (tries - 1) + [1]
    writer.retry_failed()
    assert writer.next_write(0).updates == [(ADD, FLOWS, "a", 1)]


def test_the_acl_changes_in_steps_that_stop_at_a_failure_while_rules_go_on():
    writer = make_writer(FAR_S)
    writer.restart({ACL: {"old deny": False, "old permit": True}}, 0)
    writer.put(ACL, "deny", False)
    writer.put(ACL, "permit", True)
    sent, answers = [], [Status.OK, Status.OK, Status.FAILED, Status.OK, Status.OK]
    for now_s, status in enumerate(answers):
        write = writer.next_write(now_s)
        sent += [key for _, _, key, _ in write.updates]
        writer.put(FLOWS, now_s, 1)
        beside = writer.next_write(now_s + 0.01)
        assert beside.updates == [(ADD, FLOWS, now_s, 1)]
        writer.on_written(write, [status], now_s + 0.05)
        writer.on_written(beside, [], now_s + 0.06)
        if status is Status.FAILED:
            assert writer.next_write(now_s + 0.5) is None
            writer.retry_failed()
    assert sent == ["old deny", "old permit", "permit", "permit", "deny"]


class Disorderly:
    """A switch that applies the updates of all in-flight writes in any order, and fails some."""

    CAPACITY = 3

    def __init__(self, options, seed):
        self.writer, self.rng = make_writer(FAR_S, self.CAPACITY, **options), random.Random(seed)
        self.tables, self.now_s = {table: {} for table in TableId}, 0
        self.pending, self.statuses, self.failures = [], {}, []

    def step(self, failure_rate):
        self.now_s += 0.01
        if write := self.writer.next_write(self.now_s):
            self.pending += [(write, i) for i in range(len(write.updates))]
            self.statuses[write.request] = [None] * len(write.updates)
            places = [write.updates[i][1:3] for write, i in self.pending]
            assert len(set(places)) == len(places)
        while self.pending and self.rng.random() < 0.5:
            write, i = self.pending.pop(self.rng.randrange(len(self.pending)))
            statuses = self.statuses[write.request]
            fails = self.rng.random() < failure_rate
            statuses[i] = Status.FAILED if fails else self.apply(*write.updates[i])
            if None not in statuses:
                self.failures += self.writer.on_written(write, statuses, self.now_s)

    def apply(self, op, table, key, value):
        entries = self.tables[table]
        assert (key in entries) == (op is not ADD)
        if op is ADD and table is FLOWS and len(entries) == self.CAPACITY:
            return Status.FULL
        if op is DELETE:
            del entries[key]
        else:
            entries[key] = value
        return Status.OK


@given(
    st.lists(
        st.tuples(
            st.sampled_from([*TableId, FLOWS, FLOWS]), st.integers(0, 7), st.none() | st.booleans()
        ),
        max_size=80,
    ),
    st.sampled_from(["one-by-one", "auto", "threshold"]),
    st.sampled_from([0, 0.3]),
    st.integers(),
)
def test_in_any_order_the_switch_ends_with_the_desired_state(updates, mode, failure_rate, seed):
    switch = Disorderly({"mode": mode, "count": 4}, seed)
    writer, desired = switch.writer, {table: {} for table in TableId}
    for table, key, value in updates:
        if value is None:
            desired[table].pop(key, None)
            writer.remove(table, key)
        else:
            if table is FLOWS and key not in desired[table] and len(desired[table]) == 3:
                writer.remove(table, victim := switch.rng.choice(list(desired[table])))
                del desired[table][victim]
            desired[table][key] = value
            writer.put(table, key, value)
        if switch.rng.random() < 0.5:
            switch.step(failure_rate)
    for _ in range(1000):
        if writer.in_sync:
            break
        writer.retry_failed()
        switch.step(0)
    assert switch.tables == desired == writer.confirmed
    assert failure_rate or not switch.failures


def test_the_writer_does_not_overtake_the_caches_fast_path():
    writer = make_writer()
    fast_path = writer.fast_path
    writer.put(FLOWS, "cached", 1)
    fast_path.take(0)
    adding = fast_path.next_write(0)
    writer.remove(FLOWS, "cached")
    assert (writer.next_write(0), writer.idle) == (None, False)
    fast_path.on_written(Written("s", adding.request, []), 0)
    assert writer.next_write(0).updates == [(DELETE, FLOWS, "cached", None)]


def test_a_deny_that_may_be_in_goes_before_its_permit():
    writer = make_writer(FAR_S)
    writer.put(ACL, "permit", True)
    writer.put(ACL, "deny", False)
    writer.on_written(writer.next_write(0), [], 0)
    writer.on_written(writer.next_write(0), [Status.UNANSWERED], 4)
    writer.replace(ACL, {"permit": True, "deny": False}, {})
    writer.retry_failed()
    assert writer.next_write(5).updates == [(DELETE, ACL, "deny", None)]


def test_a_stream_of_new_permits_does_not_keep_a_deny_out():
    writer = make_writer(FAR_S)
    writer.put(ACL, "deny", False)
    for turn in range(2):
        writer.put(ACL, turn, True)
        writer.on_written(writer.next_write(turn), [], turn + 0.05)
    assert "deny" in writer.confirmed[ACL]


def test_the_peak_install_rate_counts_only_rules_that_the_switch_has_applied():
    packets = [(i / 100, i) for i in range(300)]
    options = {"policy": "lru", "control_delay_s": 0.05, "batch__mode": "one-by-one"}
    result = simulate(packets=packets, timing="bmv2", **options)
    assert (result["installs"], result["peak_installs_per_s"]) == (300, 10)
