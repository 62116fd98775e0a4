"""Tests rules for the reverse direction, and causal replay, where a reply awaits its request."""

import pytest

import flowbed as api
from flowbed.inputs.traces.trace import Packets, Trace
from tests.rig import flow

pytestmark = pytest.mark.filterwarnings("ignore:.*ideal timing ignores")


def talk(*packets):
    """Build a trace from (time, n) pairs. The client of connection n sends n, and its server ~n."""
    times_s, numbers = zip(*sorted(packets), strict=True)
    distinct = {n: i for i, n in enumerate(dict.fromkeys(numbers))}
    flows = [flow(n) if n >= 0 else flow(~n).reverse() for n in distinct]
    return Trace(
        "talk",
        "made",
        len(packets),
        Packets.of(times_s, [distinct[n] for n in numbers], 100),
        flows,
    )


def answered(count, gap_s=0.0002):
    return talk(*(p for n in range(count) for p in ((n / 50, n), (n / 50 + gap_s, ~n))))


@pytest.mark.parametrize("spread", [False, True])
@pytest.mark.parametrize("topology", ["single", "linear,3", "fattree"])
def test_a_reply_finds_its_rules_along_its_own_path(topology, spread):
    options = {
        "trace": answered(20),
        "timing": "ideal",
        "spread": spread,
        "set": {"topology": topology},
    }
    one_way, both = (api.simulate(policy=f"lru:replies={r}", **options) for r in ("none", "new"))
    assert (one_way.packet_ins, both.packet_ins, both.connections) == (40, 20, 20)
    assert (both.installs, both.delivered, both.reply_hit_share) == (one_way.installs, 40, 1)


@pytest.mark.parametrize(("replies", "packet_ins"), [("none", 4), ("new", 3), ("always", 2)])
def test_new_is_for_the_first_miss_and_always_for_any(replies, packet_ins):
    trace = talk((0, 0), (0.1, ~0), (5, 0), (5.1, ~0))
    policy = f"fixed:timeout=1,replies={replies}"
    assert api.simulate(trace=trace, policy=policy, timing="ideal").packet_ins == packet_ins


def test_a_reply_passes_the_acl():
    acl = {"rules": [{"action": "deny", "protocol": "udp", "src_port": 80}]}
    result = api.simulate(trace=answered(5), policy="lru:replies=always", set={"acl": acl})
    assert (result.reply_rules, result.delivered, result.dropped) == (0, 5, {"denied": 5})


def test_a_key_that_cannot_be_reversed_is_refused():
    with pytest.raises(api.InputError, match="replies=new needs a key with whole addresses"):
        api.simulate(trace=answered(5), policy="lru:replies=new", key="destination")


def test_predictive_learns_whether_anything_answers():
    options = {"policy": "predictive", "timing": "ideal", "table_size": 100}
    silent = api.simulate(trace=talk(*((n / 50, n) for n in range(1500))), **options)
    lively = api.simulate(trace=answered(1500), **options)
    assert silent.reply_rules < 100
    assert lively.packet_ins < 1550


def test_in_causal_replay_a_reply_waits_for_its_request():
    options = {
        "trace": answered(10),
        "policy": "lru:replies=new",
        "set": {"control_delay_s": 0.005},
    }
    recorded, causal = (api.simulate(replay=r, **options) for r in ("recorded", "causal"))
    assert (recorded.packet_ins, causal.packet_ins, causal.delivered) == (20, 10, 20)


def test_a_lost_request_does_not_stall_its_connection():
    acl = {"rules": [{"action": "deny", "protocol": "udp", "dst_port": 80}]}
    trace = talk((0, 0), (0.1, ~0), (0.2, 0), (0.3, ~0))
    result = api.simulate(trace=trace, replay="causal", set={"acl": acl})
    assert (result.delivered, result.dropped) == (2, {"denied": 2})


@pytest.mark.parametrize(
    ("replies", "size", "reference"),
    [
        ("new", 500, 39_170),
        ("new", 2000, 24_857),
        ("always", 500, 35_113),
        ("always", 2000, 22_921),
    ],
)
def test_lru_is_as_in_the_reference(data, replies, size, reference):
    trace, policy = data / "captures" / "univ1.pcap.gz", f"lru:replies={replies}"
    result = api.simulate(trace=trace, policy=policy, table_size=size, timing="ideal")
    assert result.packet_ins == pytest.approx(reference, rel=0.01)
    assert result.connections == 19_529
