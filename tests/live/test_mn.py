"""Tests Mininet's own `mn` command, inside namespaces that stand in for the user's machine."""

import contextlib
import json
import os
import re
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from flowbed.live.folder import find_run
from tests.rig import ROOT
from tests.waiting import wait_for

pytestmark = [pytest.mark.live, pytest.mark.isolated]

SCRIPT = (  # runs `mn` without its start-up and clean-up, which change the machine's settings
    "import runpy, sys, mininet.clean; from mininet.net import Mininet; Mininet.inited = True\n"
    "mininet.clean.cleanup = lambda: None\n"
    "sys.argv.pop(0); runpy.run_path(sys.argv[0], run_name='__main__')"
)


def mn(*options):
    command = [sys.executable, "-P", "-c", SCRIPT, Path(sys.executable).with_name("mn")]
    command += ["--custom", ROOT / "mininet" / "custom.py", "--controller", "none", *options]
    return subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
    )


def shell(line):
    return subprocess.check_output(line, shell=True, text=True)


def status():
    with contextlib.suppress(Exception):
        return find_run(None)[1]


def test_long_names_delays_and_every_option_reach_the_switches(kind, tmp_path):
    links = [["h1", "groundstation"], ["h2", "s2"], ["groundstation", "s2", "40ms"]]
    topology = {"hosts": ["h1", "h2"], "switches": ["groundstation", "s2"], "links": links}
    (tmp_path / "net.json").write_text(json.dumps(topology))
    switch = f"p4,kind={kind},policy=fixed:timeout=5,evict=none,table_size=1"
    with mn("--switch", switch, "--topo", f"flowbed,{tmp_path}/net.json") as process:
        assert wait_for(status, 90)["switches"]["groundstation"]["size"] == 1
        assert shell("ss -Hltn") == ""
        log = process.communicate("h1 ping -c1 -W1 h2\nh1 ip neigh\nh1 ip route\n")[0]
    assert " 0 received" in log  # the echo reply was refused because the table was full
    assert "lladdr" in log
    assert re.search(r"default dev h1-eth0 .*src 10.0.0.1", log)  # Scapy's source address


@pytest.mark.timed
def test_a_link_is_delayed(kind, tmp_path):
    links = [["h1", "s1"], ["h2", "s2"], ["s1", "s2", "40ms"]]
    topology = {"hosts": ["h1", "h2"], "switches": ["s1", "s2"], "links": links}
    (tmp_path / "net.json").write_text(json.dumps(topology))
    process = mn("--switch", f"p4,kind={kind}", "--topo", f"flowbed,{tmp_path}/net.json")
    log = process.communicate("h1 ping -c5 -i0.2 h2\n")[0]
    assert 80 <= float(re.search(r"mdev = ([\d.]+)", log)[1]) < 90


def test_nat_works_and_leaves_the_machines_routes_alone(tmp_path, monkeypatch):
    if not shutil.which("iptables"):
        pytest.skip("iptables is not installed")
    # Mininet's NAT would edit the machine's /etc/network and restart one of its services.
    shell("! test -d /etc/network || mount -t tmpfs none /etc/network")
    (tmp_path / "service").symlink_to(shutil.which("true"))
    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")
    shell(
        "ip link set lo up; ip link add uplink up type veth peer far; ip link set far up; "
        "ip address add 192.0.2.1/24 dev uplink; ip route add default via 192.0.2.254"
    )
    before = shell("ip route show default")
    with mn("--switch", "p4", "--nat") as process:
        wait_for(status, 90)
        assert shell("ip route show default") == before
        assert "PERMANENT" not in shell("ip neigh")
        log = process.communicate("h1 ping -c1 -w20 192.0.2.1\npingall\n")[0]
    assert " 1 received" in log
    assert "0% dropped (6/6 received)" in log
    assert shell("ip route show default") == before


def test_a_switch_that_dies_at_the_start_ends_it_with_its_log(tmp_path, monkeypatch):
    (tmp_path / "simple_switch_grpc").write_text("#!/bin/sh\necho libpi.so is missing; exit 3")
    (tmp_path / "simple_switch_grpc").chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")
    log = mn("--switch", "p4").communicate(timeout=60)[0]
    assert "s1 ended with status 3, and its log ends: libpi.so is missing" in log


def test_an_unknown_option_is_refused():
    log = mn("--switch", "p4,policy=lru,tabel_size=10").communicate(timeout=60)[0]
    assert "no option 'tabel_size'" in log


@pytest.mark.parametrize("name", ["SIGHUP", "SIGKILL"])
def test_nothing_outlives_it(name):
    def ours():
        return re.findall("--grpc-server-addr|flowbed controller", shell("ps -eww -o args"))

    with mn("--switch", "p4") as process:
        wait_for(status, 90)
        assert len(ours()) == 2
        process.send_signal(getattr(signal, name))
        process.wait()
    wait_for(lambda: not ours())
