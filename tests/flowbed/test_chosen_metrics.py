"""`--metric`, and the parts of the report that depend on how a sweep was asked for."""

import copy
import html
import json
import re
import shlex

import pytest

import flowbed as api
from controlplane import Policy
from controlplane.errors import InputError
from flowbed.results.metrics import metric_of
from flowbed.results.metrics.chosen import described
from flowbed.results.report.latex import tabular
from flowbed.results.summary.tables import paper_table, standings
from flowbed.results.summary.verdicts import verdicts

SMALL = {"duration": 2, "table_size": 20, "workers": 1}


@pytest.fixture(scope="module")
def example():
    return api.simulate("slow-overflow", duration=2, table_size=20, policy="lru").to_dict()


@pytest.fixture
def runs(example):
    """`mine` installs 7% fewer rules than `lru` with each seed, but the seeds differ widely."""
    made = []
    for seed, installs in enumerate([1000, 2000, 3000, 4000, 2500, 1500]):
        for policy, factor, ratio, own in [
            ("lru", 1, 0.5, {}),
            ("mine", 0.93, 0.6, {"a.b_c": -2}),
            ("other", 1.2, 0.7, {"a.b_c": 5}),
        ]:
            changes = {"policy": policy, "seed": seed, "installs": installs * factor}
            made.append(
                copy.deepcopy(example) | changes | {"hit_share": ratio, "policy_metrics": own}
            )
    return made


@pytest.mark.parametrize(
    ("metric", "best", "policies"),
    [
        ("installs", "mine", 3),
        ("installs:higher", "other", 3),
        ("hit_share", "other", 3),
        ("policy_metrics.a.b_c", "mine", 2),
        ("policy_metrics.a.b_c:higher", "other", 2),
    ],
)
def test_the_headline_ranks_the_policies_in_its_own_direction(runs, metric, best, policies):
    (entry,) = api.Results(runs).verdicts(metric)
    assert (entry["best"], entry["policies"], entry["clear"]) == (best, policies, True)
    assert standings(runs, [described(metric)]).rows[0][1] == best
    assert next(verdicts(runs, [described(metric)])).startswith(f"{best} had the ")


def test_the_verdict_states_its_assumptions(runs):
    chosen = [described("policy_metrics.a.b_c"), described("completion_delay_ms.p50")]
    text = " ".join(verdicts(runs, chosen))
    assert "lower is assumed" in text
    assert "lru had runs with no value for a.b_c" in text
    assert "completion means little without causal replay" in text
    for run in runs:
        run["scenario"]["replay"] = "causal"
    assert "means little" not in " ".join(verdicts(runs, chosen))


def test_latex_rounds_to_the_error_and_sets_only_a_clear_winner_in_bold(runs):
    chosen = [described("installs"), described("policy_metrics.a.b_c")]
    text = tabular(paper_table(runs, chosen), "", chosen)
    assert r"Installs $\downarrow$ & a.b\_c $\downarrow$" in text
    assert re.findall(r"\\textbf\{(.*?)\}", text) == [r"2,200 $\pm$ 1,100", "$-$2"]


@pytest.mark.parametrize(
    ("key", "value", "error", "text"),
    [
        ("installs", 643.4, 3.2, "643"),
        ("installs", 0.4, 0.68, "0.40"),
        ("hit_share", 0.98765, 0.0012, "98.77%"),
        ("miss_delay_ms.p99", 50.71, 9.99, "51"),
    ],
)
def test_a_mean_keeps_the_digits_that_its_error_supports(key, value, error, text):
    assert metric_of(key).format_to(value, error) == text


@pytest.mark.parametrize(
    ("metric", "hint"),
    [
        ("instals", "nearest names are installs"),
        ("packet_delay_ms", "choose from packet_delay_ms.mean"),
        ("sources.2.loss", "this traffic has 2"),
        ("switches.s2.evictions", "switches are s1"),
        ("dropped.deneid", "dropped.denied"),
        ("periods.x.packet_ins", "no such number"),
        ("installs:up", ":lower or :higher"),
        (["installs", "installs:higher"], "opposite directions"),
    ],
)
def test_an_unknown_metric_is_refused_before_any_simulation(tmp_path, metric, hint):
    with pytest.raises(InputError, match=hint):
        api.compare("slow-overflow", policy="lru", metric=metric, out=tmp_path, **SMALL)
    assert not list(tmp_path.iterdir())


class Counting(Policy):
    def on_start(self, table):
        table.record("mine", 3)

    def timeout_s(self, miss):
        return 1


def test_a_name_that_no_policy_recorded_keeps_the_simulations(tmp_path):
    with pytest.raises(InputError, match="the policies recorded mine") as refusal:
        api.compare(
            "slow-overflow", policy=Counting(), metric="policy_metrics.x", out=tmp_path, **SMALL
        )
    assert refusal.value.result[0].policy_metrics == {"mine": 3}
    assert len(list(tmp_path.glob("cells/*.json"))) == 1


def test_size_takes_a_limit_on_a_metric_that_the_policy_records():
    search = {"limit": {"policy_metrics.mine": 3}, "duration": 2, "workers": 1}
    assert api.size("slow-overflow", policy=Counting(), **search)[0].table_size == 1
    with pytest.raises(InputError, match="lru did not record"):
        api.size("slow-overflow", policy="lru", **search)


def test_the_figures_show_a_small_lead_and_name_their_units(runs, monkeypatch):
    results = api.Results(runs)
    monkeypatch.setattr(results, "_metrics", lambda: [described("installs")])
    figures = results.figures()
    assert next(iter(figures)) == "installs-relative"
    assert [text.get_text() for text in figures["installs-relative"].axes[0].texts] == [
        "-7.0%",
        "+20.0%",
    ]
    assert "per run of 2 s" in figures["installs"].axes[0].get_xlabel()
    assert figures["hit-share"].axes[0].xaxis.get_major_formatter()(0.5) == "50%"
    assert {"packet-ins", "first-packet-delay-ms-distribution"} <= figures.keys()
    assert not figures["occupancy"].axes[0].patches


def test_the_report_gives_a_command_that_repeats_the_sweep(tmp_path, flowbed, monkeypatch):
    monkeypatch.setattr("flowbed.results.report.figures", lambda *_: [])  # Drawing is slow.
    out = tmp_path / "o"
    first = api.compare(
        "slow-overflow",
        policy=["lru:label=it's <b>", "fixed"],
        set={"name": "1.0", "table.sizes": {"s1": 20}},
        vary={"control_delay_s": [0, 1e-5]},
        metric="installs:higher",
        out=out,
        **SMALL,
    )
    page = (out / "report.html").read_text()
    assert "<b>" not in page
    _, *words = shlex.split(html.unescape(re.search("<code>(.*)</code>", page)[1]))
    saved = {path: path.stat().st_mtime_ns for path in out.glob("cells/*.json")}
    assert flowbed(*words, "--out", out).status == 0
    assert json.loads((out / "results.json").read_text()) == first.to_dicts()
    assert saved == {path: path.stat().st_mtime_ns for path in out.glob("cells/*.json")}
    page = (out / "report.html").read_text()
    assert flowbed("report", out, "--metric", "loss").status == 0
    assert {entry["figure"] for entry in json.loads((out / "verdicts.json").read_text())} == {
        "loss"
    }
    assert flowbed("report", out).status == 0
    assert (out / "report.html").read_text() == page
