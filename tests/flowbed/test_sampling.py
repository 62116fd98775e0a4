import csv
import gzip
import io
import statistics
import subprocess
import sys
import tracemalloc

import dpkt
import pytest

import flowbed as api
from flowbed.inputs.traces import builder, reader
from flowbed.scenario.options import Scenario
from tests.rig import SAMPLE

pytestmark = pytest.mark.filterwarnings("ignore:the sample")
BUSY = {"set": {"traffic": [{"kind": "datacenter", "flows_per_s": 500}]}, "duration": 8}


WIDEST = {"packets": 0.5, "delivered": 0.5}
"""The largest error allowed for these counts, as a share of the count. The bound is wide because a
few connections have most of the packets.
"""


@pytest.mark.parametrize("topology", ["single", "linear,3"])
def test_counts_are_scaled_up_and_every_interval_is_true_and_narrow(topology):
    options = {"trace": api.read_trace(SAMPLE), "policy": "lru", "table_size": 400}
    options["set"] = {"topology": topology}
    whole = api.simulate(**options)
    parts = [api.simulate(sample=0.5, seed=seed, **options) for seed in range(20)]
    assert whole.sample is None
    for key in parts[0].sample["errors"]:
        assert sum(abs(p[key] - whole[key]) <= p.sample["errors"][key] for p in parts) >= 17, key
        # A count that is a small part of the misses may have an error of 3% of all packet-ins.
        widest = max(WIDEST.get(key, 0.3) * whole[key], 0.03 * whole.packet_ins)
        # Repeat misses vary so much between samples that a correct interval exceeds that bound.
        if key == "repeat_misses":
            widest = max(widest, 2 * 1.96 * statistics.stdev(p[key] for p in parts))
        assert all(p.sample["errors"][key] < widest for p in parts), key
    for name, switch in whole.switches.items():
        for key in ("packet_ins", "installs", "evictions", "mean_occupancy", "peak_occupancy"):
            errors = [(p.switches[name][key] - switch[key], p.sample["errors"][key]) for p in parts]
            assert sum(abs(error) <= stated for error, stated in errors) >= 17, (name, key)
    for part in parts:
        assert (part.table_size, part.peak_occupancy, part.sample["fraction"]) == (400, 400, 0.5)
        assert part.packets == part.delivered + sum(part.dropped.values())
        assert part.duration_s == pytest.approx(whole.duration_s, abs=0.1)
    assert len({part.packet_ins for part in parts}) > 10


def test_a_sample_while_reading_is_that_of_the_whole_trace():
    read, given = (api.simulate(trace=t, sample=0.3) for t in (SAMPLE, api.read_trace(SAMPLE)))
    assert (read.packets, read.series) == (given.packets, given.series)


@pytest.mark.parametrize("key", ["five-tuple", "host-pair", "destination", "src/30,dst_port"])
def test_a_rule_keeps_all_of_its_packets_or_none(key, tmp_path):
    def misses(**more):
        policy, log = "fixed:timeout=0.05", tmp_path / "events.csv"
        api.simulate(
            trace=SAMPLE,
            key=key,
            policy=policy,
            timing="ideal",
            events=log,
            table_size=9000,
            set={"topology": "linear,3"},
            **more,
        )
        rows = [row for row in csv.reader(log.read_text().splitlines()) if row[4]]  # with a flow
        return {(t, switch, e, tuple(rest[:5])) for t, switch, e, _, *rest in rows if e != "remove"}

    whole, part = misses(), misses(sample=0.5)
    rules = {rule for *_, rule in part}
    assert {switch for _, switch, *_ in part} > {"s1", "s2", "s3"}
    assert part < whole
    assert part == {(*event, rule) for *event, rule in whole if rule in rules}


def test_generated_traffic_and_the_service_rate_are_sampled_too():
    options = BUSY | {"set": BUSY["set"] | {"queue": {"service_rate_per_s": 300, "room": 200}}}
    whole, part = api.simulate(**options), api.simulate(sample=0.25, **options)
    assert part.decisions == pytest.approx(whole.decisions, rel=0.1)
    assert part.dropped["controller_overloaded"] > 0


def test_the_limit_counts_what_is_kept(monkeypatch):
    monkeypatch.setattr(builder, "MAX_PACKETS", 5000)
    with pytest.raises(api.InputError, match="--sample"):
        api.simulate(trace=SAMPLE)
    assert api.simulate(trace=SAMPLE, sample=0.1).packets > 5000


def test_estimates_are_marked_and_a_small_table_is_warned_of(flowbed, tmp_path):
    options = "--trace", SAMPLE, "--sample", 0.25, "--table-size", 80, "--policy", "lru"
    single, swept = flowbed("sim", *options), flowbed("compare", *options, "--out", "o")
    assert "only 20 entries" in single.err
    for text in (single.out, swept.out, (tmp_path / "o/report.html").read_text()):
        assert all(mark in text for mark in ("≈", "±", "estimate"))
    assert "sample.errors.packet_ins" in (tmp_path / "o/results.csv").read_text()


@pytest.mark.parametrize("share", [0, 1.5, "nan", 1e-9])
def test_a_share_that_makes_no_sense_is_refused(flowbed, share):
    done = flowbed("sim", "--trace", SAMPLE, "--sample", share)
    assert done.status == 2
    assert "sample" in done.err


@pytest.mark.parametrize(
    "args",
    [
        "compare --table-size 400 --seed 1 --seed 2 --vary sample=.3,.5 --key host-pair --key dst",
        "size --sample 0.5 --limit evictions=50",
    ],
)
def test_a_sweep_reads_a_pipe_once(tmp_path, args):
    command = [sys.executable, "-m", "flowbed", *args.split(), "--trace", "-", "--policy", "lru"]
    done = subprocess.run(command, input=SAMPLE.read_bytes(), cwd=tmp_path, capture_output=True)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("kind", ["pcap", "pcap.gz", "pcapng"])
def test_memory_follows_the_sample_and_not_the_file(tmp_path, monkeypatch, kind):
    whole = gzip.decompress(SAMPLE.read_bytes())
    content = whole + whole[24:] * 15
    if kind == "pcapng":
        once = io.BytesIO()
        dpkt.pcapng.Writer(once).writepkts(
            (float(t), f) for t, f in dpkt.pcap.Reader(io.BytesIO(whole))
        )
        content = once.getvalue() * 16
    (path := tmp_path / "long").write_bytes(gzip.compress(content, 1) if "gz" in kind else content)
    monkeypatch.setattr("flowbed.inputs.traces.reader.CHUNK_BYTES", 1 << 17)
    tracemalloc.start()
    try:
        trace = reader.read_trace(str(path), samplers=[Scenario(sample=0.01).sampler])
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert trace.frames == 16 * 10_333
    assert peak < len(content) / 3
