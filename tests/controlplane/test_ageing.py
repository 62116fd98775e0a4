"""Tests that every idle rule expires on time and never early, by idle timers and last-hit times."""

import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

import flowbed as api
from controlplane import Policy
from controlplane import messages as m
from flowbed.sim.channel import Channel
from tests.rig import simulator, trace

END = (30, 9)
"""A final packet, in a separate flow, that keeps the run going while the other rules expire."""


def expiries(packets, channel=Channel, **settings):
    """Simulate the packets. Return the result, and the time of each DELETE at the switch."""
    times_s = []

    class Watching(channel):
        def carry_out(self, command, now_s):
            if isinstance(command, m.Write):
                times_s.extend(now_s for op, *_ in command.updates if op is m.Op.DELETE)
            super().carry_out(command, now_s)

    return simulator(packets=packets, timing="bmv2", channel=Watching, **settings).run(), times_s


@given(
    st.lists(st.floats(0.01, 0.99), max_size=6),
    st.floats(0, 1),
    st.sampled_from([0.3, 1, 2, 2.7]),
    st.sampled_from([0, 0.04]),
)
def test_a_rule_expires_by_a_notice_within_a_sweep_of_its_last_hit(
    gaps, first_s, timeout_s, delay_s
):
    times_s = [first_s]
    for gap in gaps:
        times_s.append(times_s[-1] + gap * timeout_s)
    packets = [(0, 8), *((time_s, 0) for time_s in times_s), END]
    policy = f"fixed:timeout={timeout_s}"
    result, (_, removed_s) = expiries(packets, policy=policy, control_delay_s=delay_s)
    assert (result["decisions"], result["lost_notices"]) == (3, 0)
    assert timeout_s - 0.005 <= removed_s - times_s[-1] <= timeout_s + 1.25 + 7 * delay_s


@pytest.mark.parametrize("step_s", [0.5, -0.5, 3, -3, 86_400, -86_400])
@pytest.mark.parametrize("at_s", [0.2, 3.3, 6.2])
def test_setting_the_switchs_clock_expires_no_rule_early_and_leaves_none(step_s, at_s):
    def wall_s(time_s):
        return time_s + 100_000 + step_s * (time_s >= at_s)

    class Stepping(Channel):
        def to_controller(self, event, now_s):
            if isinstance(event, m.Hits):
                stamps = list(map(wall_s, event.hits_s))
                event = m.Hits("s1", event.request, wall_s(event.read_s), stamps)
            super().to_controller(event, now_s)

    packets = [(0, 0), (0.1, 0), (3, 0), (6.05, 0), END]
    result, (removed_s,) = expiries(packets, Stepping, policy="fixed:timeout=4")
    assert result["packet_ins"] == 2
    assert 10.05 <= removed_s <= 12.2


def test_a_long_timeout_gets_its_timer_late_and_an_evicted_rule_none():
    written = []

    class Watching(Channel):
        def carry_out(self, command, now_s):
            if isinstance(command, m.WriteTimers):
                written.extend((op, now_s) for op, _, _ in command.updates)
            super().carry_out(command, now_s)

    packets = [(0, 0), (1, 1), (70, 2)]
    result, removed_s = expiries(packets, Watching, policy="fixed:timeout=60", table__size=1)
    assert [op for op, _ in written] == [m.Op.ADD, m.Op.DELETE]
    assert 40 <= written[0][1] <= 51
    assert (result["evictions"], result["expiries"]) == (1, 1)
    assert 61 <= removed_s[1] <= 62.2


def test_a_rule_from_the_cache_expires_in_a_slot_whose_last_rule_was_still_on_its_way():
    class One(Policy):
        def on_start(self, table):
            table.keep_free(table.capacity - 1)

        def timeout_s(self, miss):
            return None if miss.flow.src_port == 40_009 else 1.0

    result = api.simulate(
        trace=trace([(0, 1), (5, 2), (5.75, 1), END]),
        policy=One(),
        set={"control_delay_s": 0.5, "cache.entries": 16},
    )
    assert (result.cache_hits, result.evictions, result.expiries) == (1, 1, 2)
    assert (result.series["occupancy"][-1], result.lost_notices) == (0, 0)


@pytest.mark.parametrize("lost", [m.TimersWritten, m.Hits, m.IdleNotifications])
def test_ageing_goes_on_after_a_message_is_lost(lost):
    class Lossy(Channel):
        def to_controller(self, event, now_s):
            if not (isinstance(event, lost) and 0 < now_s < 3):
                super().to_controller(event, now_s)

    packets = [(0, 0), (0.5, 0), (10, 1), END]
    result, removed_s = expiries(packets, Lossy, policy="fixed:timeout=1")
    assert result["expiries"] == 2
    assert removed_s[1] == pytest.approx(11.6, abs=0.01)


def test_a_rule_that_waits_long_for_its_write_is_not_idle_meanwhile():
    packets = [*((n / 1000, n) for n in range(8)), END]
    options = {"batch__mode": "one-by-one", "control_delay_s": 0.25, "policy": "fixed:timeout=1"}
    result, removed_s = expiries(packets, **options)
    assert (result["expiries"], len(removed_s), math.floor(removed_s[-1])) == (8, 8, 7)


@pytest.mark.parametrize("timeout_s", [0.5, 1, 5])
def test_rules_that_pass_quickly_through_a_slot_share_its_timer_and_the_last_expires(timeout_s):
    written = []

    class Counting(Channel):
        def carry_out(self, command, now_s):
            if isinstance(command, m.WriteTimers):
                written.extend(command.updates)
            super().carry_out(command, now_s)

    packets = [*((n / 100, n) for n in range(1000)), (10 + timeout_s + 1.2, 1000)]
    policy = f"fixed:timeout={timeout_s}"
    sim = simulator(packets=packets, timing="bmv2", policy=policy, table__size=20, channel=Counting)
    result = sim.run()
    assert (result["expiries"], result["lost_notices"]) == (20, 0)
    assert len(written) < 100
