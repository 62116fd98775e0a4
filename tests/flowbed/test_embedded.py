import json

import pytest

from controlplane import Flow
from controlplane.p4runtime.pipeline import pipeline
from flowbed.embedded.expressions import UnsupportedError
from flowbed.embedded.program import Program
from flowbed.traffic.frames import build

FRAME = build(Flow.of("10.0.0.1", "10.0.0.2", 17, 1, 2), 60)


@pytest.fixture
def program():
    return json.loads(pipeline().p4_device_config)


def action(program, name):
    return next(action for action in program["actions"] if action["name"] == name)


def test_it_follows_the_program_that_it_is_sent(program):
    assert Program(program).process(FRAME, 1, 0) is None
    action(program, "no_route")["primitives"] = []
    port, packet = Program(program).process(FRAME, 1, 0)
    assert (port, packet[-60:]) == (510, FRAME)


@pytest.mark.parametrize(
    ("change", "name"),
    [
        (
            lambda p: action(p, "deny")["primitives"].append(
                {"op": "recirculate", "parameters": []}
            ),
            "recirculate",
        ),
        (lambda p: p["checksums"].append({"type": "ipv4"}), "checksums of type ipv4"),
        (lambda p: p["meter_arrays"][0].update(is_direct=True), "direct meters"),
        (
            lambda p: action(p, "deny")["primitives"][0]["parameters"][0].update(
                value=["standard_metadata", "mcast_grp"]
            ),
            "mcast_grp",
        ),
    ],
)
def test_what_it_cannot_do_is_refused_by_name(program, change, name):
    change(program)
    with pytest.raises(UnsupportedError, match=name):
        Program(program)


def test_a_program_cannot_smuggle_in_code(program):
    action(program, "deny")["primitives"][0]["parameters"][1]["value"] = "__import__('os')"
    with pytest.raises(ValueError, match="invalid literal"):
        Program(program)
