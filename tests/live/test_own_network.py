"""`flowbed controller` with real hosts that have no static neighbours, and links that fail."""

import contextlib
import json
import signal
import subprocess
import time

import pytest

from flowbed.inputs.network import load_network
from flowbed.live.emulation import Emulation
from flowbed.live.folder import run_folder
from tests.live.bench import controller, metric
from tests.waiting import wait_for

pytestmark = [pytest.mark.live, pytest.mark.isolated]

DIAMOND = {
    "hosts": ["h1", "h2"],
    "switches": ["a", "b", "c", "d"],
    "links": [["h1", "a"], ["h2", "d"], ["a", "b"], ["a", "c"], ["b", "d"], ["c", "d"]],
}


@contextlib.contextmanager
def controlled(kind, topology):
    with run_folder() as folder:
        network = load_network(topology)
        emulation = Emulation(network, kind, folder, network.links)
        for host in emulation.net.hosts:
            host.cmd(f"ip neigh flush nud all dev {host.defaultIntf()}")
        (folder / "net.json").write_text(json.dumps(topology))
        first, *rest = (f"{name}={target.address}" for name, target in emulation.targets.items())
        with controller(first, folder / "net.json", *(f"--switch={s}" for s in rest)) as process:
            yield emulation, process


def pings(host, address, wait_s=10):
    return " 1 received" in host.cmd(f"ping -n -c1 -W{wait_s} {address}")


def test_subnets_a_gateway_ipv6_and_port_0(kind):
    topology = {
        "hosts": {
            "h1": {"ip": ["10.200.0.1", "fd00:1::1/64"]},
            "lan": {"ip": ["10.1.0.0/24", "fd00:1::2/64"]},
            "out": {"ip": "10.9.9.9", "gateway": True},
        },
        "switches": ["s1", "s2"],
        "links": [["h1", "s1-p0"], ["lan", "s2"], ["out", "s2"], ["s1", "s2-p0"]],
    }
    with controlled(kind, topology) as (emulation, _):
        h1, lan, out = (emulation.net[name] for name in ("h1", "lan", "out"))
        for i, host in enumerate((h1, lan), 1):
            host.cmd(f"echo 0 > /proc/sys/net/ipv6/conf/{host}-eth0/disable_ipv6")
            host.cmd(f"ip address add fd00:1::{i}/64 dev {host}-eth0 nodad")
        lan.cmd("ip address add 10.1.0.77/24 dev lan-eth0")
        out.cmd("ip address add 192.0.2.1/32 dev lo")
        h1.cmd("ip route add 192.0.2.0/24 via 10.9.9.9 dev h1-eth0 onlink")
        for address in ("10.1.0.1", "10.1.0.77", "fd00:1::2", "192.0.2.1"):
            assert pings(h1, address), address
        assert pings(lan, "10.200.0.1")
        assert metric("faults") == metric('faults_total{kind="unreachable",switch="s1"}') + metric(
            'faults_total{kind="unreachable",switch="s2"}'
        )


@pytest.mark.parametrize("fault", ["link", "killed", "frozen"])
def test_it_routes_round_a_dead_link_or_switch(kind, fault):
    with controlled(kind, DIAMOND) as (emulation, _):
        h1 = emulation.net["h1"]
        assert pings(h1, "10.0.0.2")
        used = next(n for n in "bc" if metric(f'entries{{switch="{n}"}}') or n == "c")
        started_s = time.monotonic()
        if fault == "link":
            next(c for link, c in emulation.cables.items() if link.a[0] == used).plug(False)
        else:
            number = signal.SIGKILL if fault == "killed" else signal.SIGSTOP
            emulation.switches[used].process.send_signal(number)
        assert not pings(h1, "10.0.0.2", 0.2)
        wait_for(lambda: pings(h1, "10.0.0.2", 0.2))
        print(f"pings pass again after {time.monotonic() - started_s:.2f} s")
        assert metric("pruned")


@pytest.mark.parametrize("kind", ["bmv2"], indirect=True)
def test_a_bmv2_that_has_gone_deaf_is_named(kind):
    topology = {"hosts": ["h1", "h2", "h3"], "switches": ["s1"]}
    topology["links"] = [[host, "s1"] for host in topology["hosts"]]
    with controlled(kind, topology) as (emulation, process):
        h1 = emulation.net["h1"]
        assert pings(h1, "10.0.0.2")
        polls = metric("polls")
        wait_for(lambda: metric("polls") > polls + 1)  # hosts have answered
        subprocess.run(["ip", "link", "set", "s1-eth3", "down"], check=True)
        wait_for(lambda: metric('faults_total{kind="deaf",switch="s1"}'))
        assert any("bring the interface up again" in line for line in process.stderr)
