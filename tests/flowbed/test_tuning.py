"""Tests `compare --tune`, which chooses a policy's options on runs that are not reported."""

import dataclasses
import json

import pytest

import flowbed as api
from controlplane import Policy
from controlplane.errors import InputError, RunError
from flowbed.results.report import read_folder
from flowbed.results.report.tuning import tuning_table
from flowbed.studies import sweep
from tests.rig import trace

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
TIMEOUTS = {"policy.timeout": [1, 3, 8]}


def traffic(*gaps_s):
    """Return a 20 s window for each gap, in which one flow sends a packet after every gap."""
    return trace(
        [(20 * n + t, n) for n, gap_s in enumerate(gaps_s) for t in range(0, 20, gap_s)]
        + [(20 * len(gaps_s), len(gaps_s))]
    )


def compare(**options):
    usual = {"trace": traffic(2, 2, 2, 2), "policy": "fixed", "windows": 4, "tune": TIMEOUTS}
    return api.compare(**usual | {"table_size": 10, "timing": "ideal", "workers": 1} | options)


@pytest.fixture
def ran(monkeypatch):
    """Record every job that is simulated."""
    jobs = []
    locally = sweep.locally
    monkeypatch.setattr(sweep, "locally", lambda new, n: jobs.extend(new) or locally(new, n))
    return jobs


def test_tuning_never_sees_the_reported_half(ran):
    before = compare(policy=["fixed", "lru"])
    assert [(job.policy.text, job.window.number) for job in ran] == [
        *((f"fixed:timeout={s}", window) for s in (1, 3, 8) for window in (1, 2)),
        *((policy, window) for policy in ("fixed:timeout=3", "lru") for window in (3, 4)),
    ]
    assert [r.tuned for r in before] == [{"policy.timeout": 3}] * 2 + [{}] * 2  # 3 ties with 8
    assert not before[0].warnings
    after = compare(trace=traffic(2, 2, 5, 5))
    assert after[0].tuned == {"policy.timeout": 3}
    assert after[0].tuning == before[0].tuning
    assert compare(trace=traffic(5, 5, 5, 5))[0].tuned == {"policy.timeout": 8}


def test_the_headline_metric_chooses_in_its_own_direction():
    for metric, timeout_s in {"hit_share": 3, "mean_occupancy:lower": 1}.items():
        assert compare(metric=metric)[0].tuned == {"policy.timeout": timeout_s}


def test_a_choice_at_the_edge_is_a_warning_unless_all_candidates_tie():
    (warning,) = compare(tune={"policy.timeout": [3, 1]})[0].warnings
    assert "policy.timeout=3 for fixed" in warning
    assert "highest" in warning
    tied = compare(tune={"policy.timeout": [8, 3]})[0]
    assert (tied.tuned, tied.warnings) == ({"policy.timeout": 8}, [])


def test_each_trace_gets_its_own_choice():
    results = compare(trace=[traffic(2, 2, 2, 2), traffic(5, 5, 5, 5)])
    assert [r.tuned["policy.timeout"] for r in results] == [3, 3, 8, 8]


@dataclasses.dataclass
class Picky(Policy):
    """Records a score that is lowest where `a` is the table size and `b` is 2."""

    a: int
    b: int = 0

    def on_start(self, table):
        table.record("score", abs(self.a - table.capacity) + 1 / self.b * abs(self.b - 2))


PICKY = {"metric": "policy_metrics.score", "tune": {"policy.a": [5, 10], "policy.b": [1, 2, 3]}}


def test_options_are_tuned_jointly_for_each_size_under_one_label():
    results = compare(policy=Picky(a=7), table_size=[5, 10], **PICKY)
    assert [r.policy for r in results[::2]] == ["Picky:a=5,b=2", "Picky:a=10,b=2"]
    assert {row[1] for row in tuning_table(results.to_dicts())[1]} == {"Picky"}


def test_a_failing_candidate_fails_the_comparison():
    with pytest.raises(RunError, match="Picky"):  # Picky divides by b
        compare(policy=Picky(a=7), tune={"policy.a": [5, 6], "policy.b": [1, 0]})


def test_seeds_are_split_in_the_order_given():
    results = api.compare(
        "slow-overflow", duration=3, policy={"F": "fixed"}, table_size=50, seed=[9, 4, 7],
        tune=TIMEOUTS, workers=1,
    )  # fmt: skip
    assert [(r.label, r.seed, r.tuning["tuned_on"]) for r in results] == [
        ("F", 4, [9]),
        ("F", 7, [9]),
    ]


def test_a_tuned_comparison_resumes_and_its_report_shows_the_candidates(tmp_path, ran):
    first = compare(out=tmp_path, warm_up=1)
    assert "timeout=8" in (tmp_path / "report.html").read_text()
    assert "tuned.policy.timeout" in (tmp_path / "results.csv").read_text()
    ran.clear()
    assert json.dumps(compare(out=tmp_path, warm_up=1).to_dicts()) == json.dumps(first.to_dicts())
    assert not ran
    (tmp_path / "results.json").unlink()  # as in an interrupted sweep
    saved = read_folder(tmp_path)
    assert sorted(r["window"]["number"] for r in saved) == [3, 4]
    assert [row[-1] for row in tuning_table(saved)[1]] == ["", "chosen", ""]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"windows": 2}, "at least 3 windows"),
        ({"windows": None, "seed": [1, 2, 3, 4]}, "a seed does not change a capture"),
        ({"scenario": "slow-overflow", "duration": 1, "trace": None, "windows": None}, "3 seeds"),
        ({"tune": {"policy.timout": [1, 2]}}, "no policy has it.*timeout"),
        ({"policy": "fixed:timeout=2"}, "already sets timeout"),
        ({"policy": Picky(1, b=5), "tune": {"policy.b": [1, 2]}}, "already sets b"),
        ({"vary": TIMEOUTS}, "also varied"),
        ({"tune": {"cache.entries": [0, 8]}}, "only a policy's options"),
        ({"tune": {"policy.timeout": [2, 2]}}, "at least two"),
        ({"tune": {"policy.timeout": [2, "soon"]}}, "timeout=soon"),
        ({"tune": {"policy.timeout": range(1, 5001)}}, "10,002 simulations"),
        ({"tune": ["policy.timeout"]}, "a mapping"),
    ],
)
def test_bad_input_is_refused_before_any_simulation(options, cause, ran):
    with pytest.raises(InputError, match=cause):
        compare(**options)
    assert not ran
