"""One demo on live switches. tests/flowbed/test_demos.py simulates all five."""

import json

import pytest

pytestmark = pytest.mark.live


def test_a_demo_runs_live_and_simulates_its_baseline(flowbed, kind, tmp_path):
    [demo] = flowbed("demo", "flow-cache", "--switch", kind, "--json", "--out", "o").json
    live, baseline = demo["results"]
    assert (demo["method"], live["engine"], baseline["engine"]) == ("flow-cache", kind, "sim")
    assert live["cache_hits"] > 200
    assert 2 * live["decisions"] < baseline["decisions"]
    assert json.loads((tmp_path / "o/result.json").read_text()) == live
