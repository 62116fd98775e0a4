"""Tests of the simulated device, and of how the controller paces itself by what it measures."""

import csv

import pytest

import flowbed as api
from controlplane import Policy
from controlplane import messages as m
from controlplane.policies import BUILT_IN
from controlplane.writes.cost import WriteCost
from controlplane.writes.writer import MAX_PACKET_WAIT_S, MAX_RULE_DELAY_S
from flowbed.sim.channel import Channel
from tests.rig import SAMPLE, simulate, simulator, trace

BUSY = {"traffic": [{"kind": "datacenter", "flows_per_s": 150, "answered_share": 0.7}]}


def busy(policy="lru", **settings):
    scenario = BUSY | {"duration_s": 5, "table": {"size": 100}}
    return api.simulate(scenario, policy=policy, set=settings)


class Recording(Channel):
    """Records each applied update, with its time."""

    def __init__(self, *args):
        super().__init__(*args)
        self.applied = []

    def apply(self, write, now_s):
        self.applied += [(now_s, op, table, key) for op, table, key, _ in write.updates]
        return super().apply(write, now_s)


@pytest.mark.parametrize("name", sorted(BUILT_IN))
def test_no_shipped_policy_loses_a_packet_or_an_update_to_a_slow_switch(name):
    result = busy(name, **{"device.updates_per_s": 50, "topology": "linear,2"})
    assert result.dropped.keys() <= {"table_full"}  # Some policies refuse flows by design.
    assert result.updates_failed == 0
    assert result.miss_delay_ms["p99"] <= 50


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"control_delay_s": 0.05},
        {"cache__entries": 512, "control_delay_s": 0.01},
        {"batch__mode": "threshold"},
        {"batch__mode": "one-by-one"},
        {"table__key": "wildcard", "acl__rules": [{"action": "deny", "dst_port": "5003-5011"}]},
    ],
    ids=str,
)
@pytest.mark.parametrize("rate", [50, 230])
def test_the_limit_holds_in_every_second_and_no_rule_waits_long(rate, settings):
    options = {"policy": "fixed:timeout=0.5,replies=new", "table__size": 60, "duration_s": 5}
    sim = simulator(
        BUSY, None, "bmv2", Recording, device__updates_per_s=rate, **options, **settings
    )
    result = sim.run()
    times_s = [time_s for time_s, *_ in sim.channel.applied]
    assert all(b - a >= 1 - 1e-9 for a, b in zip(times_s, times_s[rate:], strict=False))
    assert result["dropped"].keys() <= {"denied"}
    assert result["updates_failed"] == 0
    if "table__key" not in settings:
        assert len(times_s) > 0.75 * rate * 5  # The switch is kept busy.
        assert result["install_delay_ms"]["p50"] < 1000 * (MAX_RULE_DELAY_S + 0.2)


class Watching(Policy):
    def on_start(self, table):
        self.table = table
        self.backlogs_s = []

    def on_miss(self, miss):
        self.backlogs_s.append(self.table.backlog_s)


@pytest.mark.parametrize("request_s", [0, 0.02])
@pytest.mark.parametrize("delay_s", [0, 0.04])
@pytest.mark.parametrize("rate", [50, 500, 5000])
def test_a_policy_sees_the_measured_rate_and_the_backlog(rate, delay_s, request_s):
    device = {"updates_per_s": rate, "request_s": request_s}
    policy = busy(Watching(), device=device, control_delay_s=delay_s).policies["s1"]
    assert policy.table.updates_per_s == pytest.approx(rate, rel=0.15)
    assert (max(policy.backlogs_s) > 0.4) == (rate < 5000)  # The traffic needs 700 a second.


def test_without_a_device_the_rate_is_bmv2s_and_a_sample_scales_a_devices():
    assert busy(Watching()).policies["s1"].table.updates_per_s == pytest.approx(33_333, rel=0.01)
    sampled = busy(Watching(), device={"updates_per_s": 400}, sample=0.25).policies["s1"]
    assert sampled.table.updates_per_s == pytest.approx(100, rel=0.1)


def test_batches_grow_to_spread_the_cost_of_a_request():
    device = {"updates_per_s": 400, "request_s": 0.02}
    batched = busy(device=device)
    single = busy(device=device, **{"batch.mode": "one-by-one"})
    assert batched.updates_sent > 0.75 * 400 * 5 > 5 * single.updates_sent


def test_an_acl_change_and_its_withdrawals_go_ahead_of_queued_installs():
    """Flow 0 has a rule when it is denied, while a flood keeps the switch far behind."""
    flood = [(0.5 + i / 300, 1 + i) for i in range(900)]
    packets = [(i / 100, 0) for i in range(350)] + flood
    rules = [{"action": "deny", "src_port": 40_000, "at_s": 2}]
    options = {"policy": "lru", "device__updates_per_s": 50, "acl__rules": rules}
    sim = simulator(None, packets, "bmv2", Recording, **options)
    result = sim.run()
    urgent = [t for t, op, table, _ in sim.channel.applied if table is m.TableId.ACL or op == 3]
    assert len(urgent) == 2
    assert max(urgent) < 2.1
    assert result["dropped"]["denied"] >= 140


def test_a_mass_expiry_does_not_keep_new_rules_out_of_free_entries():
    class ExpireAll(Policy):
        def on_start(self, table):
            self.table = table

        def on_tick(self, now_s):
            if len(self.table.rules) >= 200:
                for rule in self.table.rules:
                    self.table.expire(rule)

    packets = [(i / 45, i) for i in range(200)] + [(5.5, 200), (5.7, 200)]
    options = {"device": {"updates_per_s": 50}}
    result = api.simulate(trace=trace(packets), policy=ExpireAll(), set=options)
    assert (result.expiries, result.packet_ins, result.bypasses) == (200, 201, 0)


def test_a_refused_rule_is_a_bypass_with_its_own_reason(tmp_path):
    options = {"device.updates_per_s": 50}
    result = api.simulate(trace=SAMPLE, policy="lru", set=options, events=tmp_path / "e.csv")
    rows = csv.DictReader((tmp_path / "e.csv").read_text().splitlines())
    assert [r["reason"] for r in rows if r["event"] == "bypass"] == ["backlog"] * result.bypasses
    assert result.bypasses > 0


def test_the_install_delay_is_the_time_until_the_switch_has_the_rule():
    options = {"policy": "lru", "device__updates_per_s": 100, "control_delay_s": 0.02}
    result = simulate(None, [(1, 0), (2, 0)], "bmv2", **options)
    assert result["install_delay_ms"]["max"] == pytest.approx(20 + 10 + 0.9)


def test_a_slow_reader_is_polled_in_slices_that_hold_up_no_packet():
    result = busy("lru:replies=always", device={"entries_read_per_s": 100}, duration_s=20)
    assert 0 < result.entries_read <= 100 + 0.2 * 100 * 20
    assert (result.updates_failed, result.polls_failed) == (0, 0)
    assert result.miss_delay_ms["p99"] <= 1000 * MAX_PACKET_WAIT_S + 2


def test_misses_beyond_the_packet_in_limit_and_its_burst_are_dropped():
    packets = [(1 + i / 1000, i) for i in range(2000)]
    result = simulate(None, packets, "bmv2", policy="lru", device__packet_ins_per_s=200)
    assert result["packet_ins"] == pytest.approx(20 + 2 * 200, abs=1)
    assert result["dropped"] == {"packet_in_limit": 2000 - result["packet_ins"]}


def test_a_profile_gives_the_defaults_and_an_edited_one_is_simulated_again(tmp_path):
    profile = tmp_path / "mine.yaml"
    options = {"trace": SAMPLE, "duration": 3, "policy": "lru", "table_size": 50, "out": tmp_path}
    rates = []
    for rate in (25, 50):
        profile.write_text(f"updates_per_s: {rate}\nrequest_s: 0.5\ndescription: mine\n")
        (result,) = api.compare(device=profile, set={"device.request_s": None}, **options)
        rates.append(result.updates_sent / result.duration_s)
    assert rates == pytest.approx([25, 50], rel=0.1)


def test_a_device_can_be_varied_and_a_table_sized_for_it(flowbed):
    options = "--trace", SAMPLE, "--duration", 3, "--policy", "lru", "--json"
    vary = "--vary", "device.updates_per_s=50,5000", "--table-size", 100
    slow, fast = flowbed("compare", *options, *vary).json
    assert slow["packet_ins"] > 1.5 * fast["packet_ins"]
    limit = "--limit", f"packet_ins={fast['packet_ins']}", "--set", "device.updates_per_s=50"
    assert not flowbed("size", *options, *limit).json[0]["size"]["found"]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--set", "device.updates_per_s=0"], "greater than 0"),
        (["--set", "device.request_s=-1"], "greater than or equal to 0"),
        (["--set", "device.packet_ins_per_s=inf"], "finite"),
        (["--device", "nothing"], "no device profile or file 'nothing'"),
        (["--device", "negative.yaml"], "negative.yaml: updates_per_s: input should be greater"),
        (["--device", "misspelt.yaml"], "did you mean 'request_s'"),
        (["--device", "empty.yaml"], "a device profile gives"),
    ],
)
def test_a_bad_device_is_refused_with_the_cause(flowbed, tmp_path, options, cause):
    (tmp_path / "negative.yaml").write_text("updates_per_s: -5")
    (tmp_path / "misspelt.yaml").write_text("updates_per_s: 5\nrequests_s: 1")
    (tmp_path / "empty.yaml").write_text("")
    done = flowbed("sim", *options)
    assert (done.status, cause in done.err) == (2, True), done.err


def test_curves_and_ideal_timing_say_that_they_have_no_device(flowbed):
    device = "--trace", SAMPLE, "--duration", 1, "--set", "device.updates_per_s=50"
    assert "curves have no device" in flowbed("curves", *device).err
    assert "has no device" in flowbed("sim", "--timing", "ideal", *device).err
    assert "has no device" in flowbed("sim", "--policy", "optimal", *device).err


def test_responses_that_a_stall_bunches_do_not_make_a_switch_seem_fast():
    cost = WriteCost(instant=False)
    for took_s in [0.04] * 5 + [0.24, 0, 0, 0, 0, 0]:
        cost.sample(2, took_s, queued=True)
    assert cost.update_s == pytest.approx(0.02, rel=0.1)
    for _ in range(5):  # Without a stall, quick responses are believed.
        cost.sample(2, 0.001, queued=True)
    assert not cost.slow
