"""Tests that a flow setup takes one control-channel round trip.

The cases include rules for replies, paths of several switches, and full tables.
"""

import pytest

from controlplane import messages as m
from flowbed.sim.channel import Channel
from tests.rig import simulator

FAR_S, FLOWS = 0.025, 900
NEW_FLOWS = [(n / 300, n) for n in range(FLOWS)]
ONE_ROUND_TRIP_MS = 57


def busy(packets=NEW_FLOWS, **settings):
    defaults = {"policy": "lru", "table__size": 100, "topology": "linear,3"}
    return simulator(packets=packets, timing="bmv2", **defaults | settings)


def assert_one_round_trip(result, flows=FLOWS):
    assert (result["packet_ins"], result["delivered"]) == (flows, flows)
    assert result["miss_delay_ms"]["max"] <= ONE_ROUND_TRIP_MS
    assert result["evictions"] > 0 == result["updates_failed"]


@pytest.mark.parametrize("topology", ["single", "linear,3", "fattree,4"])
@pytest.mark.parametrize("policy", ["lru", "lru:replies=always"])
def test_a_set_up_takes_one_round_trip(topology, policy):
    assert_one_round_trip(busy(topology=topology, policy=policy, control_delay_s=FAR_S).run())


@pytest.mark.parametrize("farthest", ["s1", "s2", "s3"])
@pytest.mark.parametrize("told", [True, False])
def test_it_is_that_of_the_farthest_switch_even_if_the_controller_must_measure_it(farthest, told):
    delays_s = {"s1": 0.001, "s2": 0.01, "s3": 0.0} | {farthest: FAR_S}
    sim = busy(policy="lru:replies=always", control_delay_s=delays_s if told else 0)
    for name, delay_s in delays_s.items():
        sim.switches[name].delay_s = delay_s
    assert_one_round_trip(sim.run())


def test_the_first_switch_sends_no_packet_on_before_a_farther_one_has_its_rule():
    stream = [(n / 1000, 0) for n in range(100)]
    sim = busy(stream, control_delay_s={"s1": 0.001, "s2": 0.001, "s3": FAR_S})
    assert sim.run()["delivered"] == 100
    assert [s.counters.packet_ins for s in sim.channel.controller.switches.values()][1:] == [0, 0]


def test_a_packet_waits_out_a_read_that_holds_up_its_rule():
    packets = [
        *((n / 5000, n) for n in range(1000)),
        *((2 + n / 300, 1000 + n) for n in range(900)),
    ]
    result = busy(packets, table__size=1000, control_delay_s=FAR_S).run()
    assert result["packet_ins"] == result["delivered"] == 1900
    assert 65 < result["miss_delay_ms"]["max"] < 80


def slow_writes(extra_s):
    class Slow(Channel):
        def carry_out(self, command, now_s):
            if isinstance(command, m.Write) and command.switch == "s3" and now_s >= 0:
                self.event_queue.at(now_s + extra_s, super().carry_out, command)
            else:
                super().carry_out(command, now_s)

    return Slow


def test_a_packet_that_overtakes_its_rule_is_sent_on_once():
    sim = busy([(0.1, 0)], control_delay_s=FAR_S, channel=slow_writes(0.5))
    arrivals = []
    sim.plane.listeners.append(lambda number, now_s: arrivals.append(number))
    result = sim.run()
    assert arrivals == [0]
    assert [result[key] for key in ("packet_ins", "decisions", "installs")] == [2, 1, 3]


def test_the_controller_learns_that_a_switch_is_slow_to_write():
    result = busy(control_delay_s=FAR_S, channel=slow_writes(0.01)).run()
    assert result["delivered"] == FLOWS
    assert 0 < result["in_flight"] < 30
    assert 60 < result["miss_delay_ms"]["p50"] < 67


def test_a_switch_that_adds_before_it_removes_loses_no_rule_and_is_at_no_fault():
    class Backwards(Channel):
        def apply(self, write, now_s):
            return self.switches[write.switch].write(write.updates[::-1], now_s)[::-1]

    sim = busy([*NEW_FLOWS, (4, FLOWS - 1)], control_delay_s=FAR_S, channel=Backwards)
    result, controller = sim.run(), sim.channel.controller
    assert result["room_refusals"] > 0 == result["updates_failed"] == len(controller.faults.counts)
    assert result["delivered"] == FLOWS + 1
    for name, switch in sim.switches.items():
        assert switch.flows.keys() == controller.switches[name].table.rules.keys()


def test_a_table_that_is_smaller_than_it_should_be_is_a_fault():
    sim = busy(topology="single")
    sim.switches["s1"].capacity = 50
    assert sim.run()["updates_failed"] > 0
    assert list(sim.channel.controller.faults.counts) == [("s1", "refused_write")]


def test_answers_out_of_order_never_show_a_table_over_its_size():
    class Late(Channel):
        def report(self, event, now_s, after_s=0.0):
            late = isinstance(event, m.Written) and not self.switches[event.switch].flows
            super().report(event, now_s, after_s + 2 * (late and now_s > 0))

    settings = {"topology": "single", "table__size": 1, "policy": "fixed:timeout=0.3"}
    result = busy([(0, 0), (2, 1), (5, 1)], control_delay_s=FAR_S, channel=Late, **settings).run()
    assert (result["evictions"], result["peak_occupancy"]) == (0, 1)


def test_a_round_trip_longer_than_the_time_between_probes_is_measured_too():
    sim = busy([(5 + n / 10, n) for n in range(50)])
    for switch in sim.switches.values():
        switch.delay_s = 0.6
    result = sim.run()
    assert result["packet_ins"] == 50
    assert result["miss_delay_ms"]["max"] < 1240


@pytest.mark.parametrize("kind", [m.Stats, m.Written, m.Registers])
def test_a_spell_of_late_answers_is_not_held_against_later_set_ups(kind):
    class Spell(Channel):
        def report(self, event, now_s, after_s=0.0):
            late = isinstance(event, kind) and 1 < now_s < 2.1
            super().report(event, now_s, after_s + 0.6 * late)

    packets = [(n / 300, n) for n in range(600)] + [(20 + n / 10, 600 + n) for n in range(30)]
    sim = busy(packets, table__size=1000, control_delay_s=FAR_S, channel=Spell)
    sim.run()
    took_s = sim.plane.delivered_s[600:] - sim.experiment.traffic.packets.time_s[600:]
    assert max(took_s) < 0.07
