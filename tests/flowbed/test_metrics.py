import json

import pytest

import flowbed as api
from flowbed.results.metrics import (
    METRICS,
    Sampling,
    WarmUp,
    map_numbers,
    metric_keys,
    metric_values,
    reference,
    value_of,
)
from tests.rig import ROOT, SAMPLE, simulate

EVERYTHING = {
    "topology": "linear,2",
    "traffic": [{"kind": "flood", "rate_pps": 300}, {"kind": "ping"}, {"kind": "datacenter"}],
    "queue": {"service_rate_per_s": 200, "room": 20},
    "cache": {"entries": 64},
}


class Recording(api.Policy):
    def on_start(self, table):
        table.record("mine", 1)


@pytest.fixture(scope="module")
def result():
    """Return the result of a run that produces nearly every metric."""
    run = api.simulate(set=EVERYTHING, policy="lru:replies=always", table_size=20, duration=2)
    return run.to_dict()


def numbers(result):
    """Map each metric's key to its values. Raise LookupError for an undeclared number."""
    found = {}
    map_numbers(result, lambda metric, value: found.setdefault(metric.key, []).append(value))
    return found


def test_every_number_of_a_result_is_declared_and_every_declaration_is_used(result):
    rare = {"prompt.packets", "prompt.delivered", "batches.refused.*", "timeouts.*.0"}
    stored = {metric.key for metric in METRICS if not metric.derive}
    recorded = api.simulate(trace=SAMPLE, policy=Recording(), duration=1).to_dict()
    assert stored - rare - numbers(result).keys() - numbers(recorded).keys() == set()


@pytest.mark.parametrize(
    ("extra", "key"),
    [
        ({"new": 1}, "new"),
        ({"queue": {"new": 0.5}}, "queue.new"),
        ({"sources": [{"packets": 1, "new": [2]}]}, "sources.0.new.0"),
        ({"switches": {"s1": {"decisions": 1}}}, "switches.s1.decisions"),
    ],
)
def test_an_undeclared_number_is_found_wherever_it_stands(result, extra, key):
    with pytest.raises(LookupError, match=f"^{key} is not declared"):
        numbers(result | extra)


def test_the_first_release_has_only_declared_numbers_and_lacks_the_newer_metrics():
    old = json.loads((ROOT / "tests" / "flowbed" / "result-format-1.json").read_text())
    assert numbers(old)["packet_ins"] == [368]
    assert value_of(old, "loss") == value_of(old, "dropped.lost") == 0
    assert value_of(old, "miss_delay_ms.p99") is value_of(old, "sources.0.dropped") is None


def test_each_column_of_metrics_can_be_read_alone_and_given_as_a_limit(result):
    values = metric_values(result)
    assert values == {key: value_of(result, key) for key in values}
    assert values.keys() <= set(metric_keys(source_count=3))
    assert {"dropped.lost", "miss_delay_ms.max", "sources.2.loss"} <= values.keys()


def test_a_warm_up_treats_each_metric_as_declared():
    network = {"topology": "linear,2", "cache": {"entries": 64}}
    options = {"trace": SAMPLE, "set": network, "table_size": 20, "timing": "ideal"}
    whole, first, rest = (
        numbers(api.simulate(**options, **times).to_dict())
        for times in ({"duration": 2.5}, {"duration": 1.25}, {"duration": 2.5, "warm_up": 1.25})
    )
    for metric in (metric for metric in METRICS if metric.key in whole):
        key = metric.key
        if metric.warm_up is WarmUp.SUBTRACTED:
            assert sum(rest[key]) == sum(whole[key]) - sum(first[key]), key
        elif metric.warm_up is WarmUp.UNAFFECTED:
            assert rest[key] == whole[key], key


@pytest.mark.filterwarnings("ignore:the sample has only")
def test_a_sample_scales_each_metric_as_declared():
    sampled = api.simulate(trace=SAMPLE, policy="lru", duration=3, sample=0.25).to_dict()
    found = numbers(sampled)
    for metric in METRICS:
        if metric.sampling is not Sampling.UNSCALED:
            counts = [value for value in found.get(metric.key, ()) if isinstance(value, int)]
            assert [count for count in counts if count % 4] == [], metric.key
    assert sampled["polls"] == api.simulate(trace=SAMPLE, policy="lru", duration=3).polls
    with_interval = {metric.key for metric in METRICS if metric.sampling.has_interval}
    assert sampled["sample"]["intervals"].keys() == with_interval


def test_the_manual_has_the_current_reference():
    assert (ROOT / "docs" / "results.md").read_text().endswith(reference() + "\n"), "`make docs`"


def test_the_series_counts_a_packet_that_is_delivered_at_time_0():
    result = simulate(packets=[(0, 0), (0.5, 0), (1.5, 1)])
    assert sum(result["series"]["delivered_bits"]) == 3 * 100 * 8
