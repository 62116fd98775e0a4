import numpy as np
import pytest

import flowbed as api
from controlplane import messages as m
from flowbed.sim.channel import Channel
from tests.rig import simulator, trace


def test_polling_takes_a_bounded_share_of_a_large_switch_and_holds_no_set_up_for_long():
    flood = {"kind": "flood", "rate_pps": 4000}
    reads = []

    class Heard(Channel):
        def carry_out(self, command, now_s):
            if isinstance(command, m.Read):
                reads.append((now_s, self.timing.read_s(command, len(self.switches["s1"].flows))))
            super().carry_out(command, now_s)

    options = {"duration_s": 6, "timing": "bmv2", "policy": "lru", "table__size": 30_000}
    result = simulator(traffic=[flood], channel=Heard, **options).run()
    assert (result["peak_occupancy"] > 23_000, result["polls_failed"]) == (True, 0)
    assert result["entries_read"] > 15_000
    assert max(work_s for _, work_s in reads) <= 0.1
    assert sum(work_s for _, work_s in reads) <= 0.2 * reads[-1][0]


def test_slices_give_way_while_rules_are_written_faster_than_they_are_read():
    def read(rate_pps):
        filling = {"kind": "flood", "rate_pps": 4000, "stop_s": 1.9}
        later = {"kind": "flood", "rate_pps": rate_pps, "start_s": 1.9}
        options = {"duration_s": 4, "timing": "bmv2", "policy": "lru", "table__size": 7000}
        return simulator(traffic=[filling, later], **options).run()["entries_read"]

    assert 4000 < read(5000) < 0.7 * read(100)


def test_a_restarted_switch_gets_its_rules_back():
    sim = simulator(packets=[(0, 0), (0.1, 1), (3, 0), (3, 1)], policy="lru", timing="bmv2")

    def restart(_, now_s):
        switch = sim.switches["s1"]
        switch.write([(m.Op.DELETE, m.TableId.FLOWS, key, None) for key in switch.flows], now_s)
        sim.channel.to_controller(m.Disconnected("s1"), now_s)
        sim.channel.to_controller(
            m.Connected("s1", [], switch.contents(*switch.others), True), now_s
        )

    sim.event_queue.at(2, restart, None)
    result = sim.run()
    assert (result["packet_ins"], result["restored"], result["delivered"]) == (2, 2, 4)


def test_a_write_that_lands_after_it_was_given_up_leaves_no_rule_in_a_large_table():
    """A large table is polled by its known keys, so no poll would find an unexpected rule."""

    class Mute(Channel):
        def to_controller(self, event, now_s):
            if not (isinstance(event, m.Written) and 3 < now_s < 4):
                super().to_controller(event, now_s)

    packets = [*((n / 2500, n) for n in range(5100)), (3.5, 5100), (10, 0)]
    sim = simulator(packets=packets, timing="bmv2", policy="lru", table__size=6000, channel=Mute)
    assert sim.run()["updates_failed"] == 1
    assert (
        sim.switches["s1"].flows.keys() == sim.channel.controller.switches["s1"].table.rules.keys()
    )


@pytest.mark.parametrize("interval_s", [0.4, 1, 1.5, 2, 3.25])
@pytest.mark.parametrize("delay_s", [0, 0.05])
def test_polls_come_at_the_interval_that_the_policy_asks_for(interval_s, delay_s):
    class Timed(api.Policy):
        def on_start(self, table):
            self.ticks_s = []

        def poll_interval_s(self, now_s):
            return interval_s

        def on_tick(self, now_s):
            self.ticks_s.append(now_s)

    options = {"topology": "linear,3", "control_delay_s": delay_s}
    result = api.simulate(trace=trace([(0, 0), (11, 1)]), policy=Timed(), set=options)
    for policy in result.policies.values():
        assert np.diff(policy.ticks_s)[-2:] == pytest.approx([interval_s] * 2, abs=0.11)
