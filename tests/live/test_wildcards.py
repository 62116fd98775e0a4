import json
import os

import pytest

import flowbed as api
from tests.live.bench import bed, controller, metric
from tests.p4client import Client
from tests.rig import SAMPLE
from tests.waiting import wait_for

pytestmark = pytest.mark.live
RULES = [{"action": "deny", "dst_port": port} for port in range(5002, 5024, 2)]


@pytest.mark.parametrize("traffic", [["--trace", SAMPLE], ["--set", "topology=linear,2"]])
def test_a_switch_denies_what_the_simulator_does_within_its_table(flowbed, kind, traffic):
    """The two cases cover both IP versions: with an ACL, a capture is replayed as IPv6, whereas
    generated traffic is IPv4.
    """
    options = [*traffic, "--duration", 3, "--key", "wildcard", "--table-size", 10, "--json"]
    options += ["--policy", "fixed:timeout=0.5", "--set", f"acl.rules={json.dumps(RULES)}"]
    live, simulated = flowbed("run", "--switch", kind, *options).json, flowbed("sim", *options).json
    assert live["dropped"] == simulated["dropped"] != {}
    assert live["peak_occupancy"] <= 10 < live["installs"]
    assert (live["updates_failed"], live["repairs"], live["batches"]["acl_entries"]) == (0, 0, 0)


@pytest.mark.isolated
def test_the_service_adopts_wildcard_rules_and_withdraws_those_of_another_acl(kind):
    def options(*ports):
        rules = [{"action": "deny", "src_port": port} for port in ports]
        return "--key", "wildcard", "--set", f"acl.rules={json.dumps(rules)}"

    with bed(kind) as net:
        with controller(net.address, *options(8)):
            wait_for(lambda: net.passes(1) and net.passes(9) and not net.passes(8))
            wait_for(lambda: metric("entries") == 3)
        assert all(wait_for(lambda port=port: net.passes(port)) for port in range(2, 8))
        with controller(net.address, *options(8, 3)):
            assert metric("adopted") == 2
            assert not net.passes(3)
            wait_for(lambda: net.passes(2))
            client = Client(net.address)
            assert (client.entries("acl"), client.entries("flows")) == ([], [])


@pytest.mark.parametrize(
    ("key", "match"),
    [
        ("wildcard", "any 0.0.0.0/0 10.0.0.2/32 any any any"),
        ("five-tuple", "1 10.0.0.1/32 10.0.0.2/32 icmp 0 0"),
        ("src/24,dst", "1 10.0.0.0/24 10.0.0.2/32 any any any"),
    ],
)
def test_rules_are_printed_one_a_line(flowbed, kind, key, match):
    run = "--run", os.getpid()
    with api.testbed({}, switch=kind, key=key, policy="fixed:timeout=300") as net:
        net["h1"].cmd("ping -c 3 -i 0.2 10.0.0.2")
        wait_for(lambda: [rule["packets"] for rule in net.rules()] == [2, 2])
        wait_for(lambda: all(0.2 < r["idle_s"] < 60 for r in flowbed("rules", *run, "--json").json))
        _, *lines = flowbed("rules", "s1", *run).out.splitlines()
        (words,) = [line.split() for line in lines if line.split()[:6] == match.split()]
        assert (len(lines), words[6:9], words[-1]) == (2, ["port", "2", "2"], "300")
        assert flowbed("rules", "s9", *run).status == 2
