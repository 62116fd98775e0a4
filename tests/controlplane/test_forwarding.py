import pytest

from controlplane import messages as m
from flowbed.sim.channel import Channel
from flowbed.studies.reproduce.sat_flow import top_share
from tests.rig import experiment, simulate, simulator

DIAMOND = {
    "hosts": ["h1", "h2"],
    "switches": ["a", "b", "c", "d"],
    "links": [["h1", "a"], ["h2", "d"], ["a", "b"], ["a", "c"], ["b", "d"], ["c", "d"]],
}
HANDOVER = [{"link": ["b", "d"], "end_s": 5}, {"link": ["c", "d"], "start_s": 4}]


def test_a_flow_misses_once_along_its_path():
    result = simulate(packets=[(0, 0), (0.5, 0)], topology="fattree,4", timing="bmv2")
    assert (result["packet_ins"], result["installs"], result["delivered"]) == (1, 5, 2)


@pytest.mark.parametrize("topology", ["single", "linear,4"])
def test_packets_that_miss_while_the_rule_is_in_flight_arrive_once_and_in_order(topology):
    sim = simulator(
        packets=[(i / 100, 0) for i in range(15)],
        topology=topology,
        timing="bmv2",
        control_delay_s=0.1,
    )
    result = sim.run()
    assert (result["decisions"], result["in_flight"], result["delivered"]) == (1, 14, 15)
    assert list(sim.plane.delivered_s) == sorted(sim.plane.delivered_s)


def test_a_stale_or_repeated_idle_notice_does_no_harm():
    sim = simulator(packets=[(0, 0), (3, 0), (3.5, 0)], policy="fixed:timeout=1")
    key = (1, 2, sim.experiment.traffic.flows[0])
    for time_s in (2, 3.1, 3.2):
        sim.event_queue.at(time_s, sim.channel.to_controller, m.Idle("s1", [key]))
    result = sim.run()
    assert (result["packet_ins"], result["expiries"], result["stale_notices"]) == (2, 1, 3)


def test_the_poll_catches_a_lost_notice():
    class Deaf(Channel):
        def to_controller(self, event, now_s):
            if not isinstance(event, m.IdleNotifications):
                super().to_controller(event, now_s)

    sim = simulator(packets=[(0, 0), (5, 1)], policy="fixed:timeout=1", timing="bmv2", channel=Deaf)
    result = sim.run()
    assert (result["expiries"], result["lost_notices"]) == (1, 1)


def test_the_load_mode_comes_from_the_register():
    plan = experiment(packets=[(0, 0)], policy="exponential", table__size=100)
    controller = plan.controller()
    controller.handle(m.Connected("s1", [], {}), 0)
    miss = m.PacketIn("s1", 1, plan.traffic.flows[0], b"", 60)
    miss.flow_entries = 97
    controller.handle(miss, 0)
    assert controller.switches["s1"].table.load == 0.97


def test_the_host_pair_key_shares_a_rule():
    result = simulate(packets=[(0, 0), (0.1, 1), (0.2, 2)], table__key="host-pair")
    assert (result["flows"], result["packet_ins"]) == (3, 1)


@pytest.mark.parametrize(
    ("handover", "entries", "timeouts"),
    [("none", 2, [[60, 2]]), ("cap", 2, [[5, 1], [60, 1]]), ("prune", 1, [[5, 1], [60, 1]])],
)
def test_handover_handling_is_an_option_of_any_policy(handover, entries, timeouts):
    packets = [(t / 2, 0) for t in range(14)]
    result = simulate(
        packets=packets,
        topology=DIAMOND,
        contacts=HANDOVER,
        policy=f"fixed:timeout=60,handover={handover}",
    )
    assert (result["delivered"], result["packet_ins"]) == (14, 2)
    assert (result["series"]["occupancy"][-1], result["timeouts"]) == (entries, timeouts)
    assert [period["start_s"] for period in result["periods"]] == [0, 5]


def test_the_controller_acts_ahead_of_the_schedule_by_its_delay():
    packets = [(t / 100, 0) for t in range(700)]
    result = simulate(
        packets=packets,
        topology=DIAMOND,
        contacts=HANDOVER,
        control_delay_s=0.2,
        timing="bmv2",
        policy="satflow",
    )
    assert result["delivered"] == 700


def test_an_unscheduled_loss_reroutes_and_prunes():
    packets = [(t / 100, 0) for t in range(300)]
    outages = [{"link": ["b", "d"], "start_s": 2}]
    sim = simulator(
        packets=packets,
        topology=DIAMOND,
        outages=[*outages, {"link": ["c", "d"], "end_s": 1}],
        timing="bmv2",
        policy="lru",
    )
    result = sim.run()
    assert 0 < result["dropped"]["link_down"] <= 8
    assert not sim.switches["b"].flows
    assert len(sim.switches["a"].flows) == len(sim.switches["c"].flows) == 1


def test_a_cached_rule_of_an_old_path_is_not_served():
    packets = [(t, 0) for t in range(10)]
    result = simulate(
        packets=packets,
        topology=DIAMOND,
        contacts=HANDOVER,
        policy="fixed:timeout=0.1",
        cache__entries=99,
    )
    assert (result["delivered"], result["decisions"], result["cache_hits"]) == (10, 2, 8)


def test_installing_ahead_serves_the_top_class_first_within_the_room():
    packets = [(t + n / 100, n, 48 if n >= 8 else 80) for n in range(10) for t in (1, 6)]
    result = simulate(
        packets=packets,
        topology=DIAMOND,
        contacts=HANDOVER,
        policy="satflow",
        table__size=10,
        ahead={"enabled": True, "fill": 0.4},
    )
    assert result["periods"][1]["misses"] == {"tos 48": 0, "tos 56": 0, "tos 80": 6, "other": 0}
    assert result["drop_flows"] == 0


def test_ecn_bits_do_not_change_the_class():
    classes = simulate(packets=[(0, 0, 51), (0, 1, 52)])["classes"]
    assert (classes["tos 48"]["misses"], classes["other"]["misses"]) == (1, 1)


@pytest.mark.parametrize(("policy", "mean", "peak"), [("dct", 565, 1100), ("satflow", 352, 600)])
def test_the_sat_flow_papers_occupancy(policy, mean, peak):
    result = simulate("satellite-handover", policy=policy, table__size=100_000)
    assert (result["mean_occupancy"], result["peak_occupancy"]) == pytest.approx(
        (mean, peak), rel=0.1
    )


def test_satflow_refuses_few_flows_and_favours_the_top_class():
    result = simulate("satellite-handover", table__size=300)
    assert result["drop_flow_rate"] <= 0.005
    assert top_share(result) < 1 / 6
