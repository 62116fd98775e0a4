"""Tests of `--p4`: compiling an extension, running it, and the heavy-hitter example."""

import csv
import shutil

import pytest

import flowbed as api
from tests.ptf.test_data_plane import assert_every_case_passed
from tests.rig import ROOT, SAMPLE

EXAMPLE = ROOT / "examples" / "heavy_hitters"
SKETCH = EXAMPLE / "sketch.p4"
THRESHOLD = 16
FIVE_TUPLE = ["src", "dst", "protocol", "src_port", "dst_port"]
CONTROLLER = "controller", "--switch", "unix:s", "--metrics", "off"
COUNTING_P4C = """#!/bin/sh
test "$1" = --version && echo 1.2.5.0 && exit
echo run >> {runs}
/bin/cp {compiled}/flowbed.json "$2"
/bin/cp {compiled}/flowbed.p4info.txtpb "$4"
echo 'warning: something is unused'
"""


@pytest.fixture(autouse=True)
def own_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))


@pytest.fixture
def real_p4c():
    if not shutil.which("p4c-bm2-ss"):
        pytest.skip("p4c-bm2-ss is not installed")


@pytest.mark.live
@pytest.mark.slow
def test_the_example_finds_the_heavy_hitters_of_the_sample_capture(kind, tmp_path):
    """Both switches must find exactly the true heavy hitters, and so the same ones."""
    trace = api.read_trace(SAMPLE).between(0, 6)
    sizes = trace.to_pandas().groupby(FIVE_TUPLE).size()
    heavy = {tuple(map(str, flow)) for flow in sizes[sizes >= THRESHOLD].index}
    options = {"policy": f"{EXAMPLE}/policy.py:HeavyHitters", "events": tmp_path / "events.csv"}
    result = api.run(trace=trace, p4=SKETCH, switch=kind, **options)
    rows = csv.DictReader((tmp_path / "events.csv").read_text().splitlines())
    found = {tuple(map(row.get, FIVE_TUPLE)) for row in rows if row["event"] == "install"}
    assert found == heavy
    assert result.policy_metrics == {"heavy_hitters": len(heavy)} != {"heavy_hitters": 0}
    assert result.delivered == result.packets
    assert result.p4_sha256 in (EXAMPLE / "sketch.compiled" / "stamp.json").read_text()


@pytest.mark.parametrize("command", [["sim"], ["compare"], ["size", "--limit", "packet_ins=9"]])
def test_the_simulator_refuses_an_extension(flowbed, command):
    done = flowbed(*command, "--p4", SKETCH, "--duration", 1)
    assert (done.status, "use `flowbed run`" in done.err) == (2, True)


def test_without_p4c_only_matching_output_beside_the_file_is_used(flowbed, tmp_path, monkeypatch):
    from flowbed.p4c import load_extension

    monkeypatch.setenv("PATH", str(tmp_path))
    shutil.copytree(EXAMPLE / "sketch.compiled", tmp_path / "mine.compiled")
    source = tmp_path / "mine.p4"
    source.write_bytes(SKETCH.read_bytes().replace(b"\n", b"\r\n"))
    assert "heavy_hitter_t" in load_extension(source).digests()
    source.write_text(SKETCH.read_text().replace("THRESHOLD = 16", "THRESHOLD = 8"))
    done = flowbed(*CONTROLLER, "--p4", source)
    assert done.status == 1
    assert "mine.compiled was compiled from other sources" in done.err
    assert "needs p4c-bm2-ss" in done.err
    assert flowbed(*CONTROLLER, "--p4", "missing.p4").status == 2


def test_an_extension_is_compiled_again_only_when_it_or_an_include_changes(tmp_path, monkeypatch):
    from flowbed.p4c import load_extension

    runs = tmp_path / "runs"
    compiler = tmp_path / "p4c-bm2-ss"
    compiler.write_text(COUNTING_P4C.format(runs=runs, compiled=EXAMPLE / "sketch.compiled"))
    compiler.chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path))
    source = tmp_path / "mine.p4"
    source.write_text('#include "part.p4"\n')
    hashes, warnings = [], []
    for text in ("one", "one", "two"):
        (tmp_path / "part.p4").write_text(text)
        hashes.append(load_extension(source, warnings).sha256)
    assert hashes[0] == hashes[1] != hashes[2]
    assert (runs.read_text(), warnings) == ("run\n" * 2, ["p4c: warning: something is unused"] * 2)
    (tmp_path / "cache" / "flowbed" / "p4" / hashes[2] / "flowbed.json").write_text("{")
    assert load_extension(source).sha256 == hashes[2]
    assert runs.read_text() == "run\n" * 3


SIGNATURE = (
    "control Extension(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std)"
)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (SIGNATURE + " {\n apply { meta.nothing = 1; }\n}\n", "my file.p4(2)"),
        ("const bit<8> ONE = 1;\n", f"must define `{SIGNATURE}`"),
    ],
)
def test_the_errors_of_p4c_reach_the_user(flowbed, real_p4c, tmp_path, text, message):
    (tmp_path / "my file.p4").write_text(text)
    done = flowbed(*CONTROLLER, "--p4", "my file.p4")
    assert (done.status, message in done.err) == (2, True)


OVERRULING = f"""{SIGNATURE} {{
    apply {{
        std.egress_spec = 3 - std.ingress_port;
        hdr.ipv4.ttl = 7;
        if (meta.protocol == 1) {{ return; }}
        if (meta.dst_port == 2) {{ mark_to_drop(std); }} else {{ exit; }}
    }}
}}
"""


@pytest.mark.live
@pytest.mark.slow
def test_an_extension_may_forward_rewrite_and_drop_but_not_overrule_the_acl(real_p4c, tmp_path):
    (tmp_path / "mine.p4").write_text(OVERRULING)
    scenario = {"p4": tmp_path / "mine.p4", "acl": {"rules": [{"action": "deny", "dst_port": 1}]}}
    with api.testbed(scenario) as net:
        net["h1"].cmd("echo > /dev/udp/10.0.0.2/1; echo > /dev/udp/10.0.0.2/2")
        assert "ttl=7" in net["h1"].cmd("ping -c 1 -W 20 10.0.0.2")  # so the checksum is right
    assert net.result.dropped == {"denied": 1, "extension": 1}
    assert (net.result.delivered, net.result.packet_ins) == (2, 0)


@pytest.mark.live
def test_the_examples_ptf_tests(kind, flowbed):
    done = flowbed("ptf", EXAMPLE / "tests", "--p4", SKETCH, "--switch", kind)
    assert_every_case_passed(done, EXAMPLE / "tests" / "sketch_tests.py")
