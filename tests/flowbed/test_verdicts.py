import csv

import pytest

import flowbed as api
from flowbed.results.summary.verdicts import verdicts
from tests.rig import SAMPLE, simulate

SHORT = {"trace": SAMPLE, "duration": 5}


def made(policy, packet_ins, size=1000, **changes):
    base = simulate(packets=[(0, 0)], name="x")
    return base | {"policy": policy, "packet_ins": packet_ins - 1, "table_size": size} | changes


def said(results):
    return " ".join(verdicts([dict(result) for result in results]))


def test_it_says_who_won_and_by_how_much():
    assert said([made("a", 100), made("b", 80), made("optimal", 50)]) == (
        "On made, b won: 20.0% fewer packet-ins than a, the next best, over table sizes 1,000. "
        "It is 60% above the bound for one-way policies."
    )


def test_it_reads_off_the_size_that_does_as_well():
    cells = ("lru", 800, 100), ("lru", 200, 400), ("b", 400, 100), ("b", 100, 400)
    text = said([made(*cell) for cell in cells])
    assert "b needs about 200 entries to do what lru does with 400." in text


def test_packets_in_flight_are_not_held_against_the_bound():
    results = api.compare(policy=["lru", "optimal"], table_size=20_000, **SHORT)
    assert results[0].packet_ins > 1.006 * results[1].packet_ins
    assert "Apart from packets in flight, it is at the bound" in said(results)


@pytest.mark.parametrize("other", [{"table_size": 60}, {"duration": 3}, {"timing": "ideal"}])
def test_runs_that_are_not_alike_have_no_winner(other):
    options = SHORT | {"table_size": 50}
    text = said([api.simulate(policy="lru", **options), api.simulate(**options | other)])
    assert text.count(" sent ") == 2
    assert "won" not in text
    assert "tie" not in text


def test_a_policy_that_drops_packets_does_not_simply_win(tmp_path):
    lossy = made("a", 10, packets=100, delivered=61, dropped={"table_full": 39})
    text = said([lossy, made("b", 80)])
    assert "won" not in text
    assert "a dropped up to 39.0% of the packets (table_full)." in text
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
