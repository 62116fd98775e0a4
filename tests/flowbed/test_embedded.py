import json

import pytest

from controlplane.p4runtime.pipeline import pipeline
from flowbed.embedded import UnsupportedError, check_program
from flowbed.embedded.actions import P4AssertionError
from flowbed.embedded.hashing import ALGORITHMS
from flowbed.embedded.program import Program
from flowbed.embedded.state import MatchEntry
from tests.extensions import FRAME, HASH_FRAMES, extended_pipeline, frame_for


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
        (lambda p: p["pipelines"][0]["action_profiles"].append({}), "action profiles"),
        (
            lambda p: action(p, "deny")["primitives"].append(
                {"op": "clone_ingress_pkt_to_egress", "parameters": []}
            ),
            "support clone$",
        ),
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
        check_program(json.dumps(program))


def test_a_program_cannot_smuggle_in_code(program):
    action(program, "deny")["primitives"][0]["parameters"][1]["value"] = "__import__('os')"
    with pytest.raises(ValueError, match="invalid literal"):
        Program(program)


@pytest.fixture(scope="module")
def extension():
    return extended_pipeline().p4_device_config


def forwarder(program, **options):
    """Return a function from a frame to the frame in its packet-in, after the extension has run."""
    running = Program(program, **options)
    route = MatchEntry(action(program, "by_five_tuple")["id"], (2,))
    running.state.tables["paths"].default = route
    return lambda frame: running.process(frame, 1, 0)[1][-len(frame) :]


def test_hashes_have_the_values_that_bmv2_gives(extension):
    forward = forwarder(json.loads(extension))
    assert [int.from_bytes(forward(frame)[:6]) for frame in HASH_FRAMES] == [
        0x663D, 0x7F5434C3, 0x111, 0x12, 0xC213, 0x6A1C, 0x54000004D5E5, 0xA1B37D00,
    ]  # fmt: skip


def test_the_crcs_have_their_standard_check_values():
    assert ALGORITHMS["crc16"](b"123456789") == 0xBB3D
    assert ALGORITHMS["crc32"](b"123456789") == 0xCBF43926


def test_a_rewritten_ipv4_header_gets_a_right_checksum(extension):
    header = forwarder(json.loads(extension))(frame_for(10, 0))[14:34]
    assert (header[1] >> 2, header[8]) == (46, FRAME[22] - 1)
    assert int.from_bytes(header) % 0xFFFF == 0


@pytest.mark.parametrize("flip", [0, 1])
def test_verify_checksum_sets_checksum_error(extension, flip):
    program = json.loads(extension)
    good = forwarder(program)(frame_for(10, 0))
    program["checksums"][0]["verify"] = True
    frame = bytearray(frame_for(12, 0, frame=good))
    frame[25] ^= flip
    assert forwarder(program)(bytes(frame))[5] >> 2 & 1 == flip


def test_random_draws_every_value_between_its_bounds(extension):
    forward = forwarder(json.loads(extension))
    assert {forward(frame_for(15, 0x0306 << 32))[5] for _ in range(200)} == {3, 4, 5, 6}


def test_a_failed_assertion_is_raised(extension):
    with pytest.raises(P4AssertionError, match="an assert"):
        forwarder(json.loads(extension))(frame_for(15, 0xDEAD))


def test_log_msg_keeps_its_format_as_text(extension):
    lines = []
    program = json.loads(extension.replace(b"has the value", b"') or exit() # %s"))
    forwarder(program, log=lines.append)(frame_for(11, 0xFE))
    assert lines == ["port 1 ') or exit() # %s -2"]


def test_an_unknown_hash_algorithm_is_refused(extension):
    with pytest.raises(UnsupportedError, match="hash algorithm random"):
        check_program(extension.replace(b'"xor16"', b'"random"'))
