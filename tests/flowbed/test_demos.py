"""`flowbed demo`. Here the simulator stands in for live switches; tests/live runs a real demo."""

import json

import pytest

from flowbed import RunError, api, simulate
from flowbed.demos import DEMOS, chosen_demos
from flowbed.progress import Progress

METHODS = ["load-modes", "sat-flow", "batch-update", "flow-cache", "mlfq"]


def simulated(method):
    """Return the simulated result of a demo's scenario, and then those of its baselines."""
    [demo] = chosen_demos(method)
    result = simulate(demo.scenario)
    baselines = demo.simulate_baselines(None, Progress())
    assert {each.sources[0]["packets"] for each in baselines} == {result.sources[0]["packets"]}
    return result, *baselines


def test_load_modes_passes_through_each_mode_and_has_the_merits_of_both_fixed_timeouts():
    result, short, long = simulated("load-modes")
    modes = result.series["load_mode"]
    assert list(dict.fromkeys(modes)) == ["low", "high", "overflow"]
    assert modes[-1] == "low"
    assert result.packet_ins < 0.8 * short.packet_ins
    assert result.evictions < 0.6 * long.evictions


def test_sat_flow_prunes_at_the_handover_and_refuses_fewer_flows():
    result, doubling, fixed = simulated("sat-flow")
    before, after = result.series["occupancy"][4:6]
    assert after < 10 < 80 < before
    assert result.pruned > 0 == doubling.pruned
    assert result.peak_occupancy > 95  # the classes' factors apply only above 95%
    assert 3 * result.drop_flows < doubling.drop_flows < fixed.drop_flows


def test_batches_need_fewer_writes_for_the_same_updates():
    result, one_by_one, auto = simulated("batch-update")
    assert result.updates_sent == pytest.approx(one_by_one.updates_sent, rel=0.02)
    assert 10 * result.write_requests < one_by_one.write_requests
    assert result.write_requests < auto.write_requests < one_by_one.write_requests


def test_the_cache_saves_returning_flows_the_round_trip():
    result, uncached = simulated("flow-cache")
    assert [rtt > 400 for rtt in result.sources[0]["rtts_ms"]] == [True, False, False]
    assert min(uncached.sources[0]["rtts_ms"]) > 400
    assert 3 * result.decisions < uncached.decisions


def test_mlfq_isolates_the_flooded_port_and_merges_again():
    result, fifo = simulated("mlfq")
    assert (result.queue["splits"], result.queue["merges"]) == (2, 2)
    assert list(result.queue["drops"]) == ["s1:1"]
    assert result.sources[0]["packet_ins"] == 2 * result.sources[0]["packets"]
    assert DEMOS[-1].headline([result, fifo]) == ("late or lost pings", 0, 4)


@pytest.fixture
def live_runs(monkeypatch):
    """Simulate each live run. The dict maps a scenario to a function that acts on its result."""
    hooks = {}

    def run(scenario, switch, out, progress):
        result = simulate(scenario, out=out, progress=progress).to_dict()
        hooks.get(scenario, id)(result)
        return api.Result(result)

    monkeypatch.setattr(api, "run", run)
    return hooks


def test_the_tour_shows_each_effect_and_keeps_each_result(flowbed, live_runs, tmp_path):
    done = flowbed("demo", "--out", "o")
    assert done.status == 0, done.err
    table = done.out.partition("The effect of each method")[2].splitlines()
    rows = {line.split()[0]: line for line in table if "fewer" in line}
    assert list(rows) == METHODS
    for demo in DEMOS:
        folders = ["live", demo.baselines[0].folder]
        files = [tmp_path / "o" / demo.method / name / "result.json" for name in folders]
        _, value, baseline = demo.headline([api.Result(json.loads(f.read_text())) for f in files])
        assert rows[demo.method].split()[-4:-2] == [f"{value:,.0f}", f"{baseline:,.0f}"]
    first = (tmp_path / "o/load-modes/live/result.json").read_text()
    assert (tmp_path / "o/result.json").read_text() == first


@pytest.mark.parametrize(
    ("factor", "words"), [(2, "100% more"), (1.5, "50% more"), (1, "no change")]
)
def test_a_method_that_does_not_help_is_not_said_to(flowbed, live_runs, factor, words):
    baseline = simulate("demo-load-modes", policy="fixed:timeout=1").packet_ins
    live_runs["demo-load-modes"] = lambda result: result.update(packet_ins=baseline * factor)
    assert f"Effect on packet-ins: {words}," in flowbed("demo", "load-modes").out


@pytest.mark.parametrize("error", [KeyboardInterrupt(), RunError("interrupted")])
def test_an_interrupt_ends_the_tour_and_keeps_finished_results(flowbed, live_runs, tmp_path, error):
    def interrupt(_):
        raise error

    live_runs["demo-sat-flow"] = interrupt
    done = flowbed("demo", "--json", "--out", "o")
    assert (done.status, done.err.splitlines()[-1]) == (1, "flowbed: interrupted")
    assert [each["method"] for each in json.loads(done.out)] == ["load-modes"]
    assert (tmp_path / "o/result.json").exists()
    assert not (tmp_path / "o/batch-update").exists()


@pytest.mark.parametrize(("name", "hint"), [("satflow", "'sat-flow'?"), ("x", ", ".join(METHODS))])
def test_an_unknown_method_is_refused_before_anything_starts(flowbed, tmp_path, name, hint):
    done = flowbed("demo", name, "--out", "o")
    assert (done.status, done.out, hint in done.err) == (2, "", True)
    assert not (tmp_path / "o").exists()
