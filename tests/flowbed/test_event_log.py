"""Tests the rows of `--events`, a policy's own modes, and their rows in the summary."""

import copy
import csv
import json
import pickle
from collections import Counter
from pathlib import Path

import pytest

from controlplane import Policy
from controlplane.errors import RunError
from flowbed import api
from flowbed.results.summary.tables import summary
from flowbed.sim.simulator import simulate_whole
from tests.rig import experiment, simulate

FLOOD = {"traffic": [{"kind": "flood", "rate_pps": 400}], "duration_s": 1, "table": {"size": 100}}


def logged(tmp_path, plan):
    result = simulate_whole(plan, tmp_path / "e.csv").result
    return result, rows_of(tmp_path / "e.csv")


def rows_of(path):
    with path.open(newline="", encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    assert all(None not in row and None not in row.values() for row in rows), "a ragged row"
    return rows


def reasons(rows, event):
    return [row["reason"] for row in rows if row["event"] == event]


def test_the_events_of_every_method_agree_with_the_result(tmp_path):
    plan = experiment("everything", duration_s=9)
    result, rows = logged(tmp_path, plan)
    counts = Counter(row["event"] for row in rows)
    assert list(rows[0])[-3:] == ["timeout_s", "class", "load"]
    assert counts["batch"] == result["write_requests"]
    assert sum(map(int, reasons(rows, "batch"))) == result["updates_sent"]
    assert (counts["split"], counts["merge"]) == (2, result["queue"]["merges"])
    assert reasons(rows, "split") == ["group 1", "meo1"]
    assert reasons(rows, "handover") == ["leo2-station down"], "a link that comes up moves nothing"
    assert reasons(rows, "throttle")[0] == "meo1:3 limited to 200 misses/s"
    misses = Counter(row["class"] for row in rows if row["event"] == "miss")
    assert misses == Counter({name: c["packet_ins"] for name, c in result["classes"].items()})
    times_s = [float(row["time_s"]) for row in rows]
    assert times_s == sorted(times_s)
    assert dict(summary(result))["pruned"] == f"{result['pruned']:,}"
    assert result == simulate_whole(plan).result


def test_an_outage_is_a_link_event_and_no_handover(tmp_path):
    outages = [{"link": ["s1", "s2"], "start_s": 0.2, "end_s": 0.4}]
    _, rows = logged(
        tmp_path, experiment(packets=[(0, 0), (1, 0)], topology="linear,2", outages=outages)
    )
    assert (reasons(rows, "link"), reasons(rows, "handover")) == (["s1-s2 down", "s1-s2 up"], [])


@pytest.mark.parametrize("key", ["five-tuple", "wildcard"])
def test_class_and_load_are_the_last_columns(tmp_path, key):
    _, rows = logged(tmp_path, experiment(packets=[(0, 0, 48)], table__key=key))
    assert list(rows[0])[-2:] == ["class", "load"]
    assert {(row["event"], row["class"]) for row in rows if row["event"] != "remove"} == {
        ("mode", ""), ("batch", ""), ("miss", "tos 48"), ("install", "tos 48"),
    }  # fmt: skip


@pytest.mark.parametrize(
    ("policy", "first_loads"),
    [
        ("adaptive", {"low": 0, "high": 0.51, "overflow": 0.91}),
        ("satflow", {"doubling": 0, "additive": 0.8, "by class": 0.96}),
        ("exponential", {"doubling": 0, "minimum": 0.95}),
        ("lru", {}),
    ],
)
def test_each_policy_shows_its_own_modes(tmp_path, policy, first_loads):
    packets = [(i / 200, i) for i in range(100)]
    plan = experiment(packets=packets, policy=policy, table__size=100, timing="ideal")
    result, policies, _ = simulate_whole(plan, tmp_path / "e.csv")
    found = {}
    for row in rows_of(tmp_path / "e.csv"):
        if row["event"] == "mode":
            found.setdefault(row["reason"], float(row["load"]))
    assert found == first_loads
    assert set(result["series"]["mode"]) <= (first_loads.keys() or {None})
    assert ("load modes" in dict(summary(result))) == bool(first_loads)
    if first_loads:
        assert pickle.loads(pickle.dumps(policies["s1"])) == copy.deepcopy(policies["s1"])


class Named(Policy):
    def __init__(self, name):
        super().__init__()
        self.name = name

    def on_start(self, table):
        table.show_mode(lambda load: self.name)


def test_a_modes_name_stays_text(tmp_path):
    name = '=a,"b"\n\x1b[2J é'
    result = api.simulate(FLOOD, policy=Named(name), events=tmp_path / "e.csv", out=tmp_path)
    assert set(reasons(rows_of(tmp_path / "e.csv"), "mode")) == {f"'{name}"}
    assert result.series["mode"] == [name]
    stored = json.loads((tmp_path / "result.json").read_text())
    assert dict(summary(stored))["load modes"] == '=a,"b"\\n\\x1b[2J é'


def test_a_mode_that_is_no_text_is_an_error():
    with pytest.raises(RunError, match="policy Named gave the mode 3: a mode must be a string"):
        api.simulate(FLOOD, policy=Named(3))


def test_a_mode_that_does_not_follow_the_load_changes_at_a_poll():
    class Clocked(Policy):
        now_s = 0

        def on_start(self, table):
            table.show_mode(lambda load: "late" if self.now_s > 2 else "early")

        def on_tick(self, now_s):
            self.now_s = now_s

    stream = {"traffic": [{"kind": "stream", "rate_pps": 10}], "duration_s": 5}
    modes = api.simulate(stream, policy=Clocked()).series["mode"]
    assert (modes[0], modes[-1]) == ("early", "late")


def test_the_summary_omits_removals_that_did_not_happen_and_reads_an_old_result():
    assert not {"pruned", "removals"} & dict(summary(simulate(packets=[(0, 0)]))).keys()
    old = json.loads(Path(__file__).with_name("result-format-1.json").read_text())
    assert "low" in dict(summary(old | {"policy": "adaptive"}))["load modes"]
    assert "load modes" not in dict(summary(old | {"policy": "satflow"}))
