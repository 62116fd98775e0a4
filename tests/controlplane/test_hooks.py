"""Tests what a policy's hooks may do with their arguments, in compiled and in plain Python."""

import copy
import dataclasses
import gc
import pickle
import sys
import tracemalloc

import numpy as np
import pytest

import flowbed as api
from controlplane import History, Miss, Policy, Rule
from flowbed.results.measuring.recorder import Recorder
from tests.rig import flow, trace

pytestmark = [pytest.mark.policy, pytest.mark.filterwarnings("ignore:policy")]
FLOOD = {"duration_s": 1, "traffic": [{"kind": "flood", "rate_pps": 50}]}
COPIERS = [copy.copy, copy.deepcopy, lambda thing: pickle.loads(pickle.dumps(thing))]
HISTORY = "installs", "timeout_s", "removed_s", "seen_s", "rate_pps", "class_index"
RULE = "flow", "installed_s", "timeout_s", "last_hit_s", "packets", "bytes"


def facts(thing, names):
    return [(getattr(thing, name), type(getattr(thing, name))) for name in names]


@pytest.mark.parametrize("copier", COPIERS)
def test_what_a_policy_sees_can_be_copied_and_pickled(copier):
    seen = []

    def compare(rule, miss):
        assert facts(copier(rule), RULE) == facts(rule, RULE)
        for other in (copier(rule).history, copier(rule.history)):
            assert facts(other, HISTORY) == facts(rule.history, HISTORY)
        assert dataclasses.asdict(miss)["flow"] == copier(miss).flow == miss.flow

    class Copier(Policy):
        def on_start(self, table):
            self.table = table

        def on_miss(self, miss):
            for rule in self.table.rules:
                compare(rule, miss)
                seen.append((rule.packets, len(copier(self.table.rules))))
            assert copy.deepcopy(self).table is self.table

    api.simulate(trace=trace([(0, 0), (0.5, 0), (2, 1)]), policy=Copier())
    assert seen == [(1, 1)]
    compare(Rule.of(flow(1), 1, packets=2), Miss.of(flow(1), 3))


@pytest.mark.parametrize(
    ("entries", "peak"), [(5, 15), (np.int64(5), 15), (5.0, 15), (np.float32(4.5), 16), (True, 19)]
)
def test_keep_free_takes_any_number(entries, peak):
    class Roomy(Policy):
        def on_start(self, table):
            table.keep_free(entries)

    assert api.simulate(FLOOD, policy=Roomy(), table_size=20).peak_occupancy == peak


@pytest.mark.parametrize("kind", [int, np.int64, np.uint8, np.float32])
def test_every_hook_may_answer_with_any_kind_of_number(kind):
    class Numerate(Policy):
        def on_start(self, table):
            self.table = table

        def timeout_s(self, miss):
            return kind(2)

        def rank(self, rule):
            return kind(1)

        def extension_s(self, rule, now_s):
            return kind(0)

        def poll_interval_s(self, now_s):
            return kind(1)

        def on_tick(self, now_s):
            rules = np.array(list(self.table.rules), object)
            self.table.set_ranks(rules, np.ones(len(rules), kind))

    packets = [(0, 0), (0.1, 1), (0.2, 2), (9, 3)]
    result = api.simulate(trace=trace(packets), policy=Numerate(), table_size=2)
    assert (result.evictions, result.expiries) == (1, 2)
    rule = Rule.of(flow(1), kind(1), timeout_s=kind(2), packets=np.int64(3))
    history = History(kind(1), installs=np.int64(2), rate_pps=kind(3))
    assert (rule.timeout_s, rule.packets, history.installs, history.rate_pps) == (2, 3, 2, 3)


@pytest.mark.parametrize(
    ("rank", "error"), [(2**2000, None), (np.ones(2), "must be a number"), (np.nan, "must be")]
)
def test_an_odd_rank_works_or_is_named(rank, error):
    class Odd(Policy):
        def rank(self, rule):
            return rank

    if error:
        with pytest.raises(api.RunError, match=error):
            api.simulate(FLOOD, policy=Odd(), table_size=20)
    else:
        assert api.simulate(FLOOD, policy=Odd(), table_size=20).evictions == 30


@pytest.mark.parametrize("delay_s", [0, 0.001])
def test_a_rule_that_on_remove_takes_out_during_an_acl_change_is_not_served_again(delay_s):
    class Hasty(Policy):
        def on_start(self, table):
            self.table = table

        def on_remove(self, rule, reason, now_s):
            for other in self.table.rules:
                if other in self.table.rules:
                    self.table.remove(other)

    deny = {"action": "deny", "protocol": "udp", "src_port": "39999-40009", "at_s": 2.02}
    options = {"acl.rules": [deny], "table.acl_size": 1, "control_delay_s": delay_s}
    packets = trace([(i / 20, i % 3) for i in range(100)])
    result = api.simulate(trace=packets, policy=Hasty(), set=options | {"cache.entries": 64})
    assert (result.delivered, result.withdrawn, result.removals) == (41, 1, 2)


def recorded_bytes():
    """Return the size of the containers in which the recorders keep their data about each miss."""
    total = 0
    for recorder in (each for each in gc.get_objects() if type(each) is Recorder):
        counters = recorder.source_counters
        kept = recorder.delays_s, recorder.waited_serials, recorder.install_delays_s
        total += sum(map(sys.getsizeof, (*kept, counters.missed, counters.missed_serials)))
    return total


@pytest.mark.parametrize("poll_s", [1, 3600])
@pytest.mark.parametrize("options", [{}, {"cache.entries": 20, "topology": "linear,2"}])
def test_set_ups_leave_nothing_behind(poll_s, options):
    """Flow setups must not leak memory while the garbage collector is off, as in a simulation.

    The recorder's allocations are excluded, because it keeps a little data about each miss.
    """
    held = []

    class Meter(Policy):
        def poll_interval_s(self, now_s):
            return poll_s

        def timeout_s(self, miss):
            if miss.now_s >= (2, 4, 8, 99)[len(held)]:
                tracemalloc.start()
                traced, _ = tracemalloc.get_traced_memory()
                held.append((traced - recorded_bytes(), gc.collect()))
            return 0.5

    scenario = {"duration_s": 9, "traffic": [{"kind": "flood", "rate_pps": 200}]}
    options = options | {"control_delay_s": 0.01, "table.history": 100}
    try:
        api.simulate(scenario, policy=Meter(replies="always"), table_size=50, set=options)
    finally:
        tracemalloc.stop()
    _, (before, _), (after, garbage) = held
    assert garbage < 100
    assert (after - before) / 800 < 20
