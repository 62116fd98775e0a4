import csv

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import flowbed as api
from flowbed.studies.curves.reuse import stack_distances
from tests.combinations import traffic
from tests.rig import ROOT, SAMPLE, trace

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
FIGURES = "packet_ins", "hit_share", "byte_hit_share", "installs", "peak_occupancy"
POINTS = {"table_size": [1, 2, 4, 9], "timeout": [0.1, 0.3, 1, 2.5], "packets": [1, 2, 3, 6]}


@given(st.lists(st.integers(0, 9), max_size=70))
def test_a_stack_distance_is_the_number_of_other_keys_since(keys):
    previous = [max((j for j in range(i) if keys[j] == k), default=-1) for i, k in enumerate(keys)]
    expected = [len(set(keys[j + 1 : i])) if j >= 0 else -1 for i, j in enumerate(previous)]
    assert stack_distances(np.array(previous, np.int32)).tolist() == expected


def check_against_the_simulator(points=POINTS, **options):
    curves = api.curves(threshold_timeout=0.5, **points, **options)
    runs = [(p, "lru", p["entries"]) for p in curves.size]
    runs += [(p, f"fixed:timeout={p['timeout_s']}", 10**5) for p in curves.timeout]
    runs += [(p, f"threshold:packets={p['packets']},timeout=0.5", 10**5) for p in curves.threshold]
    assert len(runs) >= 3
    for point, policy, size in runs:
        result = api.simulate(policy=policy, table_size=size, timing="ideal", **options)
        assert {key: point[key] for key in FIGURES} == {key: result[key] for key in FIGURES}, policy
        assert point["mean_occupancy"] == pytest.approx(result.mean_occupancy, abs=0.021), policy


@given(st.lists(st.tuples(st.sampled_from([0, 0, 0.1, 0.2, 0.5, 1, 14]), st.integers(0, 6)),
                min_size=1, max_size=40))  # fmt: skip
@settings(max_examples=25)
def test_each_point_equals_a_simulation_with_ideal_timing(steps):
    """The inputs are chosen so that many gaps equal a timeout, and many packets share a time."""
    times_s = np.cumsum([gap_s for gap_s, _ in steps]) - steps[0][0]
    check_against_the_simulator(trace=trace([*zip(times_s, (n for _, n in steps), strict=True)]))


DENY = {"acl.rules": [{"action": "deny", "dst_port": 53}]}


@pytest.mark.parametrize(
    "options",
    [
        {"key": "host-pair"},
        {"key": "src/16/32,dst/24/64", "duration": 2},
        {"sample": 0.5, "seed": 3},
        {"set": DENY},
        {"key": "wildcard", "set": DENY},
    ],
    ids=str,
)
def test_so_it_does_with_other_keys_a_sample_and_an_acl(options):
    check_against_the_simulator(trace=traffic(), **options)


def test_wildcard_rules_that_overlap_are_warned_of():
    acl = {"acl.file": ROOT / "examples" / "firewall.rules"}
    assert "several wildcard rules" in api.curves(trace=SAMPLE, key="wildcard", set=acl).warnings[0]


def test_the_command_picks_points_and_writes_a_page_and_a_csv(flowbed, tmp_path):
    done = flowbed("curves", "--trace", SAMPLE)
    assert "for ideal timing" in done.out
    assert len(done.out.splitlines()) < 40
    page = (tmp_path / "results/curves/curves.html").read_text()
    assert (page.count("<img"), "for ideal timing" in page) == (3, True)
    rows = list(csv.DictReader((tmp_path / "results/curves/curves.csv").read_text().splitlines()))
    content = flowbed("curves", "--trace", SAMPLE, "--json").json
    points = [point for name in ("size", "timeout", "threshold") for point in content[name]]
    assert [int(row["packet_ins"]) for row in rows] == [point["packet_ins"] for point in points]
    assert content["size"][-1]["packet_ins"] == content["timeout"][-1]["packet_ins"] == 1200
    assert api.curves(trace=SAMPLE).to_dict() == content


@pytest.mark.parametrize(
    ("packets", "misses"),
    [([(0, 0)], 1), ([(t, 0) for t in range(9)], 1), ([(0, n) for n in range(9)], 9)],
)
def test_the_least_traffic_has_curves_too(packets, misses):
    curves = api.curves(trace=trace(packets))
    assert {point["packet_ins"] for point in curves.size} == {misses}
    assert bool(curves.warnings) == (misses == len(packets))
    assert list(curves.figures()) == ["size", "timeout", "threshold"]


@pytest.mark.parametrize(
    ("flag", "cause"),
    [
        ("--table-size=0", "from 1 to"),
        ("--timeout=nan", "a number of seconds"),
        ("--packets=-1", "a whole number"),
        ("--set=control_delay_s=1", "no controller"),
        ("--set=acl.rules=[{action: deny, at_s: 1}]", "an ACL that changes"),
    ],
)
def test_what_it_cannot_do_is_refused(flowbed, flag, cause):
    done = flowbed("curves", "--trace", SAMPLE, flag)
    assert (done.status, cause in done.err) == (2, True)


@pytest.mark.parametrize("limit", [{"packet_ins": 1600}, {"hit_share": 0.85}])
def test_size_starts_from_the_curve(limit):
    options = {"trace": SAMPLE, "policy": "lru", "timing": "ideal"}
    (found,) = api.size(limit=limit, **options)
    smaller = api.simulate(table_size=found.table_size - 1, **options)
    assert found["size"]["runs"] == 2
    assert found.packet_ins <= limit.get("packet_ins", 0.15 * found.packets) < smaller.packet_ins


def test_univ1(data):
    """Compare the curves of the UNIV1 capture with reference counts, which cover only IPv4.

    One gap between packets is exactly 0.5 s, and one is exactly 1 s. The reference counts a packet
    after a gap equal to the timeout as a hit. In the simulator the rule has just expired, so each
    of those two timeouts has one more packet-in.
    """
    whole = api.read_trace(data / "captures/univ1.pcap.gz")
    four = np.array([flow.src.version == 4 for flow in whole.flows])
    whole.packets = whole.packets.take(four[whole.packets.flow])
    curves = api.curves(trace=whole, timeout=[0.5, 1, 5, 10], packets=[1, 2, 8, 20, 128])
    assert [p["packet_ins"] for p in curves.timeout] == [59_325 + 1, 54_449 + 1, 41_239, 39_035]
    assert [(p["packet_ins"], p["installs"]) for p in curves.threshold] == [
        (36_420, 36_420), (49_199, 12_779), (106_990, 6532), (145_908, 2057), (238_372, 394),
    ]  # fmt: skip
    run = {"trace": whole, "timing": "ideal"}
    assert api.simulate(policy="threshold", table_size=5000, **run).packet_ins == 145_908


def test_lfu_has_libcachesims_count_on_univ1(data):
    run = {"trace": data / "captures/univ1.pcap.gz", "timing": "ideal", "table_size": 500}
    assert api.simulate(policy="lfu", **run).repeat_misses == 135_733
