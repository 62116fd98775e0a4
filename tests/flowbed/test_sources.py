import csv
from collections import Counter

import pytest

import flowbed as api

FLOOD = {
    "topology": "single,3",
    "traffic": [
        {"kind": "flood", "src": "h1", "rate_pps": 1500},
        {"kind": "stream", "src": "h2", "flows": 20, "rate_pps": 5, "start_s": 1},
        {"kind": "ping", "src": "h2", "interval_s": 0.3},
    ],
    "queue": {"discipline": "fifo", "service_rate_per_s": 500, "room": 50},
    "acl.rules": [{"action": "deny", "src_port": 10_003}],
}


@pytest.mark.parametrize("more", [{}, {"warm_up": 1.5}, {"timing": "ideal"}])
def test_the_sources_add_up_to_the_run(more):
    result = api.simulate(set=FLOOD, policy="dct", table_size=300, duration=4, **more)
    assert sum(source["packet_ins"] for source in result.sources) == result.packet_ins
    assert sum((Counter(s["dropped"]) for s in result.sources), Counter()) == result.dropped
    assert {"table_full", "controller_overloaded"} <= result.dropped.keys()
    for source in result.sources[:2]:
        assert source["loss"] == pytest.approx(sum(source["dropped"].values()) / source["packets"])


def test_on_drop_hears_of_each_packet_that_is_refused_or_shed():
    class Hearing(api.Policy):
        def on_start(self, table):
            self.heard = Counter()

        def on_drop(self, miss, reason):
            self.heard[reason] += miss.flow.protocol in (1, 17)

    options = {key: value for key, value in FLOOD.items() if key != "acl.rules"}
    result = api.simulate(set=options, policy=Hearing(evict="none"), table_size=300, duration=3)
    assert result.policies["s1"].heard == result.dropped
    assert len(result.dropped) == 2


def test_a_policy_that_has_its_own_use_for_that_name_keeps_it():
    class Own(api.Policy):
        def on_drop(self, rule):
            raise AssertionError

    with pytest.warns(UserWarning, match="its on_drop hears of no drops"):
        assert api.simulate(set=FLOOD, policy=Own(), duration=1).dropped


def test_a_policy_that_calls_its_own_on_drop_is_told_what_that_name_means():
    class Older(api.Policy):
        def on_drop(self, rule, now_s):
            assert isinstance(rule, api.Rule)

        def on_remove(self, rule, reason, now_s):
            self.on_drop(rule, now_s)

    class Calling(api.Policy):
        heard = False

        def on_drop(self, miss, reason):
            self.heard = True

        def on_close(self, rule, now_s):
            self.on_drop(None, "closed")

    with pytest.warns(UserWarning, match="its on_drop hears of no drops"):
        assert api.simulate(set=FLOOD, policy=Older(), duration=1).dropped
    with pytest.warns(UserWarning, match="the policy calls on_drop too"):
        assert api.simulate(set=FLOOD, policy=Calling(), duration=1).policies["s1"].heard


def test_a_limit_on_one_source_and_its_columns(tmp_path):
    traffic = [{"kind": "stream", "flows": 30, "rate_pps": 2}, {"kind": "stream", "start_s": 1}]
    options = {"set": {"traffic": traffic}, "policy": "fixed:evict=none", "duration": 3}
    sizes = [api.size(limit={f"sources.{i}.loss": 0}, out=tmp_path, **options) for i in (0, 1)]
    assert [found.table_size for (found,) in sizes] == [30, 31]
    (row,) = csv.DictReader((tmp_path / "results.csv").read_text().splitlines())
    assert (row["sources.0.packet_ins"], row["sources.1.dropped"]) == ("30", "0")
    assert "Every source" in (tmp_path / "report.html").read_text()
    with pytest.raises(api.InputError, match="no such metric"):
        api.size(limit={"sources.2.loss": 0}, **options)


def test_a_slow_overflow_hurts_the_others_and_fair_shares_protect_them():
    def victim(**options):
        return api.simulate("slow-overflow", set=options, warm_up=30).sources[1]["packet_ins"]

    calm, attacked = victim(**{"traffic.0.flows": 1}), victim()
    assert attacked > 2 * calm
    assert victim(**{"protect.fair_share": True}) < 1.2 * calm
