import csv
import json
from random import Random
from statistics import fmean

import pytest

import flowbed as api
from flowbed.results.summary.intervals import critical_t
from flowbed.results.summary.verdicts import verdicts
from tests.rig import ROOT, SAMPLE, simulate

SHORT = {"trace": SAMPLE, "duration": 5}


def made(policy, packet_ins, size=1000, **changes):
    base = simulate(packets=[(0, 0)], name="x") | {"eviction": "lru"}
    return base | {"policy": policy, "packet_ins": packet_ins - 1, "table_size": size} | changes


def said(results):
    return " ".join(verdicts([dict(result) for result in results]))


def test_it_says_who_leads_by_how_much_and_that_it_is_one_run():
    assert said([made("a", 100), made("b", 80), made("optimal", 50)]) == (
        "b sent the fewest packet-ins on made with 1,000 entries. "
        "In one run, it sent 79, which is 20.2% fewer than the 99 of a. "
        "b shows no cost in loss or control bytes. "
        "b is 60% above the lower bound for policies without reply rules. "
        "One run has no confidence interval, so this ranking may be due to chance. "
        "To find out, use `compare --windows 6`."
    )


def test_it_reads_off_the_size_that_does_as_well():
    cells = ("lru", 800, 100), ("lru", 200, 400), ("b", 400, 100), ("b", 100, 400)
    text = said([made(*cell) for cell in cells])
    assert "b needs about 200 entries to do what lru does with 400." in text


def test_packets_in_flight_are_not_held_against_the_bound():
    results = api.compare(policy=["lru", "optimal"], table_size=20_000, **SHORT)
    assert results[0].packet_ins > 1.006 * results[1].packet_ins
    assert "Apart from in-flight misses, lru is at the lower bound" in said(results)


@pytest.mark.parametrize("other", [{"table_size": 60}, {"duration": 3}, {"timing": "ideal"}])
def test_runs_that_are_not_alike_have_no_winner(other):
    options = SHORT | {"table_size": 50}
    text = said([api.simulate(policy="lru", **options), api.simulate(**options | other)])
    assert text.count(" sent ") == 2
    assert "fewest" not in text
    assert "tie" not in text


def test_a_policy_that_drops_packets_does_not_simply_win(tmp_path):
    lossy = made("a", 10, packets=100, delivered=61, dropped={"table_full": 39})
    text = said([lossy, made("b", 80)])
    assert "a does worse on loss (39.0%, against 0.0% for b)" in text
    assert "a dropped 39.0% of the packets, most often as table_full." in text
    result = api.compare(policy="dct", table_size=20, out=tmp_path, **SHORT)[0]
    (row,) = csv.DictReader((tmp_path / "results.csv").read_text().splitlines())
    assert int(row["dropped.table_full"]) == result.dropped["table_full"] > 0
    assert f">{float(row['loss']):.1%}<" in (tmp_path / "report.html").read_text()


def test_the_report_has_ping_times_and_every_switch(tmp_path):
    options = {"topology": "linear,3", "traffic": [{"kind": "ping"}], "control_delay_s": 0.01}
    result = api.compare(policy="lru", table_size=9, duration=5, set=options, out=tmp_path)[0]
    page = (tmp_path / "report.html").read_text()
    assert f">{result.sources[0]['rtts_ms'][0]:.1f}<" in page
    assert all(f"<td>{name}" in page for name in ("s1", "s2", "s3"))
    assert page.count("(fullest)") == 1


def seeded(policy, counts, **changes):
    return [made(policy, n + 1, seed=seed, **changes) for seed, n in enumerate(counts)]


def verdict(*cells, figure="packet_ins"):
    entries = api.Results([run for cell in cells for run in cell]).verdicts()
    (entry,) = (entry for entry in entries if entry["figure"] == figure)
    return entry


@pytest.mark.parametrize(
    ("freedom", "risk", "t"),
    [(1, 0.05, 12.706), (2, 0.05, 4.303), (5, 0.05, 2.571), (10, 0.01, 3.169), (999, 0.05, 1.962)],
)
def test_students_t_is_that_of_the_tables(freedom, risk, t):
    assert critical_t(freedom, risk) == pytest.approx(t, abs=0.001)


def test_runs_are_paired_so_a_small_steady_lead_is_clear():
    entry = verdict(seeded("a", [1010, 2012, 3014]), seeded("b", [1000, 2000, 3000]))
    assert (entry["best"], entry["runner_up"], entry["difference"]) == ("b", "a", 12)
    half = 4.303 * 2 / 3**0.5
    assert entry["interval"] == pytest.approx([12 - half, 12 + half], abs=0.01)
    assert entry["clear"] is True


def test_an_interval_that_holds_0_is_no_clear_difference():
    cells = seeded("a", [110, 90, 130]), seeded("b", [100, 100, 100])
    assert verdict(*cells)["clear"] is False
    assert "no clear difference in packet-ins between b and a" in said([*cells[0], *cells[1]])


@pytest.mark.parametrize(
    ("counts", "answer"),
    [
        ([50, 51, 52], "lowers packet-ins"),
        ([60, 130, 125], "makes no clear difference"),
        ([100, 101, 102], "changes little"),
    ],
)
def test_the_verdict_on_an_option_opens_with_no_more_than_the_evidence_shows(counts, answer):
    runs = [*seeded("a", [100, 101, 102]), *seeded("a", counts)]
    for i, run in enumerate(runs):
        run["varied"] = {"control_delay_s": i // 3}
        run["scenario"] = run["scenario"] | run["varied"]
    assert said(runs).startswith(f"Changing control_delay_s from 0 to 1 {answer}. ")


def test_the_best_of_several_needs_more_evidence():
    a, b = seeded("a", [108, 112, 116]), seeded("b", [100, 100, 100])
    assert verdict(a, b)["clear"]
    assert not verdict(a, b, seeded("c", [500, 501, 502]))["clear"]


def test_one_pair_has_no_interval():
    entry = verdict(seeded("a", [110, 111]), seeded("b", [100]))
    assert (entry["difference"], entry["interval"], entry["clear"]) == (10, None, None)


def test_equal_policies_are_seldom_called_different():
    random, base = Random(1), made("x", 1)
    clear = 0
    for _ in range(100):
        loads = [random.gauss(1000, 200) for _ in range(5)]
        runs = [
            base | {"policy": policy, "seed": seed, "packet_ins": round(random.gauss(load, 20))}
            for policy in "abcd"
            for seed, load in enumerate(loads)
        ]
        clear += verdict(runs)["clear"]
    assert clear <= 5


def test_seeds_that_change_nothing_are_no_evidence(flowbed, tmp_path):
    options = "--trace", SAMPLE, "--duration", 3, "--table-size", 50, "--seed", 1, "--seed", 2
    done = flowbed("compare", *options, "--policy", "lru", "--policy", "fifo", "--out", "o")
    assert "seeds change nothing" in done.err
    assert "In one run" in done.out
    assert "--windows" in done.out
    assert "±" not in done.out
    entries = json.loads((tmp_path / "o" / "verdicts.json").read_text())
    assert [(e["figure"], e["interval"]) for e in entries] == [
        ("packet_ins", None), ("miss_delay_ms.p99", None), ("loss", None),
    ]  # fmt: skip
    assert not (tmp_path / "o" / "figures" / "seeds.svg").exists()


def test_the_verdict_the_table_and_the_plots_have_the_same_means(tmp_path):
    labels = {"[*] 50% a_b & $c^2$ <#>~\\{": "lru", "Ours": "predictive"}
    trace = ROOT / "traces" / "two-way.pcap.gz"
    results = api.compare(trace=trace, policy=labels, table_size=200, windows=4, out=tmp_path)
    ours = fmean(result.packet_ins for result in results if result.label == "Ours")
    text, table = said(results), (tmp_path / "results.tex").read_text()
    assert f"it sent {ours:,.0f}, which is" in text
    assert "Ours does worse on p99 miss delay" in text
    assert rf"Ours & 200 & \textbf{{{round(ours, -1):,.0f} $\pm$" in table
    assert (
        r"{[}{*}{]} 50\% a\_b \& \$c\textasciicircum{}2\$ \textless{}\#\textgreater{}"
        r"\textasciitilde{}\textbackslash{}\{ & 200"
    ) in table
    figures = results.figures()
    assert figures["packet-ins"].axes[0].patches[1].get_width() == ours
    bars = figures["kinds-of-miss"].axes[0].containers
    assert sum(part[1].get_width() for part in bars) == pytest.approx(ours)
    assert all((tmp_path / "figures" / f"{n}.pdf").read_bytes()[:4] == b"%PDF" for n in figures)


def test_labels_on_the_command_line(flowbed):
    options = "--trace", SAMPLE, "--duration", 2, "--table-size", 50, "--policy", "lru:label=Base"
    out = flowbed("compare", *options, "--policy", "fixed:timeout=2,label=Two").out
    assert "Base" in out
    assert "timeout=2" not in out
    assert (
        "two policies have the label"
        in flowbed("compare", *options, "--policy", "fifo:label=Base").err
    )


def test_a_users_policy_with_only_timeouts_has_its_eviction_order_named():
    results = api.compare(policy=[f"{ROOT}/examples/gap.py:Gap", "sieve"], table_size=50, **SHORT)
    assert [result.eviction for result in results] == ["soonest", "victim"]
    assert "Gap had the eviction order `soonest`" in said(results)


def test_a_sample_gives_a_range_of_sizes_and_no_impossible_interval(flowbed):
    limit = {"trace": SAMPLE, "policy": "lru", "limit": {"packet_ins": 2200}}
    (whole,), (part,) = api.size(**limit), api.size(sample=0.5, **limit)
    low, high = part["size"]["range"]
    assert low <= min(whole.table_size, part.table_size)
    assert high >= max(whole.table_size, part.table_size)
    assert f"lru needs {low:,} to {high:,} entries" in said([part])
    few = api.simulate(trace=SAMPLE, sample=0.01, table_size=400, policy="lru").sample
    assert all(low >= 0 for low, _ in few["intervals"].values())
    assert few["intervals"]["peak_occupancy"][1] <= 400 >= few["errors"]["peak_occupancy"]


def test_a_label_cannot_hide_another_policy():
    with pytest.raises(api.InputError, match="two policies have the label 'fifo'"):
        api.compare(policy=["lru:label=fifo", "fifo"], table_size=50, **SHORT)


def test_a_rate_is_drawn_as_a_rate_in_a_short_last_step():
    steady = {"traffic": [{"kind": "flood", "rate_pps": 200}]}
    axes = api.simulate(set=steady, duration=2.5).figures()["packet-ins-over-time"].axes[0]
    assert list(axes.lines[0].get_ydata()) == pytest.approx([200] * 3, abs=3)


FIXED_FIRST_SWITCH = {"topology": "linear,2", "table.sizes": {"s1": 1000}}


@pytest.mark.parametrize("sample", [None, 0.5])
def test_each_table_size_has_its_verdict_when_the_watched_switch_has_a_fixed_size(sample):
    results = api.compare(
        policy=["lru", "fifo"],
        table_size=[10, 100],
        set=FIXED_FIRST_SWITCH,
        sample=sample,
        **SHORT,
    )
    small, large = (abs(results[i].packet_ins - results[i + 2].packet_ins) for i in (0, 1))
    entries = [entry for entry in results.verdicts() if entry["figure"] == "packet_ins"]
    assert [(e["table_size"], e["difference"]) for e in entries] == [(10, small), (100, large)]
    assert "with 10 entries" in said(results)
    assert "table.sizes sets the size of s1" in said(results)
    assert results.to_pandas()["table.size"].tolist() == [10, 100, 10, 100]


def test_a_table_size_that_cannot_apply_is_not_swept_or_searched_for_in_silence():
    options = SHORT | {"policy": "lru", "set": {"table.sizes": {"s1": 40}}}
    assert [result.table_size for result in api.compare(**options)] == [40]
    with pytest.warns(UserWarning, match="--table-size has no effect"):
        api.compare(table_size=[10, 100], **options)
    with pytest.raises(api.InputError, match="fixes the size of s1, the watched switch"):
        api.size(limit={"packet_ins": 900}, **options | {"set": FIXED_FIRST_SWITCH})


@pytest.mark.parametrize(
    "vary",
    [
        {"table.sizes": [{}, {"s2": 5}]},
        {"control_delay_s": [0, {"s1": 0.01}]},
        {"outages": [[], [{"link": ["s1", "s2"], "start_s": 1}]]},
    ],
)
def test_values_of_different_shapes_are_different_conditions(vary):
    options = {"set": {"topology": "linear,2"}, "table_size": 20, "trace": SAMPLE, "duration": 2}
    entries = api.compare(policy=["lru", "fifo"], vary=vary, **options).verdicts()
    assert [entry["policies"] for entry in entries if entry["figure"] == "loss"] == [2, 2]


def test_a_result_that_lacks_a_newer_option_is_compared_as_if_it_had_the_default():
    old = made("a", 100)
    del old["scenario"]["warm_up_s"], old["scenario"]["protect"]
    assert verdict([old], [made("b", 80)])["best"] == "b"


@pytest.mark.parametrize("option", ["control_delay_s", "warm_up_s"])
def test_verdicts_read_each_result_a_fixed_number_of_times_however_many_values_vary(option):
    base = made("x", 100)

    def reads(values):
        counted = []

        class Counting(dict):
            def __getitem__(self, key):
                counted.append(key)
                return super().__getitem__(key)

        runs = [
            Counting(base, policy=p, varied={option: n}, scenario=base["scenario"] | {option: n})
            for n in range(values)
            for p in ("lru", "fifo", "optimal")
        ]
        assert sum("the lower bound" in text for text in verdicts(runs)) == values
        return len(counted)

    assert reads(40) <= 11 * reads(4)
