"""Tests of `flowbed.testbed`, the network as a Python object."""

import csv
import os
import re
import runpy
import signal
import subprocess
import sys
import threading
import uuid
from pathlib import Path

import pytest

import flowbed as api
from controlplane import Flow
from tests.p4client import Client, default_path, flow_entry
from tests.rig import ROOT
from tests.waiting import wait_for

pytestmark = pytest.mark.live
PAGE = (ROOT / "docs" / "testbed.md").read_text()
SEND = (
    "from scapy.all import *; send(IP(dst='10.0.0.2', tos=48) / UDP(sport=5, dport=6), verbose=0)"
)


def marked_processes(mark):
    """Return the ids of the machine's processes whose command line has this mark."""
    found = []
    for path in Path("/proc").glob("[0-9]*/cmdline"):
        try:
            found += [int(path.parent.name)] * (mark.encode() in path.read_bytes())
        except OSError:
            continue
    return found


def test_the_example_survives_a_cut_link(kind, capsys):
    runpy.run_path(ROOT / "examples" / "web_failover.py")["main"](kind)
    assert "Both fetches worked" in capsys.readouterr().out


def test_a_script_sends_packets_and_reads_rules_registers_and_events(kind, tmp_path, flowbed):
    events = tmp_path / "events.csv"
    options = {"policy": "fixed:timeout=300", "switch": kind, "events": events, "out": tmp_path}
    with api.testbed({"topology": "linear,2"}, **options) as net:
        assert (net.rules("s1"), [host.name for host in net.hosts]) == ([], ["h1", "h2"])
        assert net["h1"].pexec(["python3", "-c", SEND])[2] == 0
        wait_for(lambda: len(net.rules("s1")) == 2)  # h2 replies that the port is unreachable
        (rule,) = [rule for rule in net.rules("s2") if rule["protocol"] == "udp"]
        assert (rule["src"], rule["dst_port"], rule["class"]) == ("10.0.0.1/32", "6", "tos 48")
        wait_for(lambda: net.status()["switches"]["s1"]["flow_entries"] == 2)
        assert net.status()["switches"]["s2"]["address"] == net.address("s2")
        installs = [row for row in net.events() if row["event"] == "install"]
        assert len(installs) == 4

        ping = f"ping -c 1 -W 20 {net['h2'].IP()}"
        net.set_link("h2", "s2", up=False)
        assert net["h1"].pexec(f"ping -c 1 -W 0.3 {net['h2'].IP()}")[2] == 1
        net.set_link(net["h2"], "s2", up=True)
        assert " 1 received" in net["h1"].cmd(ping)
        rows = net.events()
    assert list(csv.DictReader(events.read_text().splitlines()))[: len(rows)] == rows
    assert (net.result.packets, net.result.delivered, net.result.partial) == (5, 4, False)
    assert flowbed("report", tmp_path).status == 0


def test_hosts_run_commands_as_mininets_do(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with api.testbed({"topology": "single"}, switch="embedded") as net:
        host = net["h1"]
        assert host.cmd("pwd") == f"{tmp_path}\n"
        assert host.MAC() in host.cmd("ip", "link")
        assert host.cmd("cd /; word='a b'; sleep 600 &") == ""
        assert host.cmd('echo "$PWD $word"\njobs -r | wc -l; kill %sleep') == "/ a b\n1\n"
        assert "unexpected EOF" in host.cmd("echo 'unbalanced")
        assert (host.cmd("echo bye; exit"), host.cmd("echo again >&2")) == ("bye\n", "again\n")
        assert host.pexec("echo $((1 + 2)); exit 3", shell=True) == ("3\n", "", 3)
        assert host.pexec("no-such-program")[2] == 127

        program = host.popen(
            ["bash", "-c", "trap 'exit 7' TERM; echo; while sleep 0.01; do :; done"]
        )
        program.stdout.readline()
        program.terminate()
        assert program.wait(30) == 7

        started = tmp_path / "started"

        def interrupt():
            wait_for(started.exists)
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)

        threading.Thread(target=interrupt).start()
        with pytest.raises(KeyboardInterrupt):
            host.cmd(f"touch {started}; sleep 600")
        assert host.cmd("echo usable") == "usable\n"

        for call, cause in [
            (lambda: net["h3"], "no host 'h3'"),
            (lambda: net["s1"], "s1 is a switch"),
            (lambda: net.rules("s2"), "no switch 's2'"),
            (lambda: net.address("h1"), "no switch 'h1'"),
            (lambda: net.set_link("h1", "s7", up=False), "no host or switch 's7'"),
            (lambda: net.set_link("h1", "h2", up=False), "no link joins h1 and h2"),
            (lambda: net.set_link("h1", "s1", up="down"), "True or False"),
        ]:
            with pytest.raises(api.InputError, match=cause):
                call()
        with pytest.raises(api.RunError, match="still open"):
            _ = net.result
    for call in (net.rules, net.status, net.events, lambda: net["h1"], lambda: host.cmd("true")):
        with pytest.raises(api.RunError, match="has closed"):
            call()


def test_two_testbeds_are_apart_and_an_exception_leaves_nothing(flowbed):
    mark = uuid.uuid4().hex
    sleeper = [sys.executable, "-c", "import time; time.sleep(600)", mark]
    programs, folders = [], []

    def work():
        single = {"topology": "single"}
        with api.testbed(single, switch="embedded") as a, api.testbed(single, policy="lru") as b:
            folders.extend(Path(n.address("s1").removeprefix("unix:")).parent for n in (a, b))
            programs.extend(net["h1"].popen(sleeper) for net in (a, b))
            a["h2"].cmd("setsid nohup", subprocess.list2cmdline(sleeper), "&")
            wait_for(lambda: len(marked_processes(mark)) == 5)  # two have a wrapper
            b["h1"].cmd("ping -c 1 -W 20 10.0.0.2")
            assert (len(a.rules()), len(b.rules())) == (0, 2)
            assert folders[1].name in flowbed("rules", "--run", os.getpid()).err
            assert len(flowbed("rules", "--run", folders[1].name, "--json").json) == 2
            raise ZeroDivisionError

    with pytest.raises(ZeroDivisionError):
        work()
    assert [program.returncode for program in programs] == [-signal.SIGKILL] * 2
    assert marked_processes(mark) == []
    for folder in folders:
        assert (folder.exists(), marked_processes(str(folder))) == (False, [])


def test_a_killed_script_leaves_no_program():
    mark = uuid.uuid4().hex
    script = (
        "import flowbed, os; net = flowbed.testbed({}, switch='embedded');"
        "net['h1'].cmd('(exec -a', os.environ['MARK'], 'sleep 600) &'); input('ready\\n')"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    environment = {**os.environ, "MARK": mark}
    with subprocess.Popen([sys.executable, "-c", script], env=environment, **pipes) as process:
        assert process.stdout.readline() == b"ready\n"
        wait_for(lambda: marked_processes(mark))
        process.kill()
    wait_for(lambda: not marked_processes(mark))


def test_a_failing_policy_is_named_by_the_next_call():
    class Broken(api.Policy):
        def timeout_s(self, miss):
            return 1 / 0

    net = api.testbed({}, policy=Broken(), switch="embedded")
    net["h1"].popen("ping -c 1 10.0.0.2")
    with pytest.raises(api.RunError, match="Broken raised ZeroDivisionError"):
        wait_for(lambda: not net.status())
    with pytest.raises(api.RunError, match="Broken raised ZeroDivisionError"):
        net.close()
    assert net.result.partial


def test_a_scenarios_traffic_is_sent_and_can_be_waited_for(kind):
    traffic = [{"kind": "stream", "flows": 3, "rate_pps": 10, "stop_s": 0.5}]
    scenario = {"topology": "linear,3", "traffic": traffic, "cache": {"entries": 8}}
    with api.testbed(scenario, policy="lru", table_size=2, switch=kind) as net:
        net.wait()
        assert [len(net.rules(name)) for name in net.switches] == [2, 2, 2]
    assert (net.result.packets, net.result.delivered) == (15, 15)
    assert net.result.cache_hits > 0


def test_without_the_controller_an_own_client_is_primary_and_its_rules_are_shown(kind):
    with api.testbed({}, controller=False, switch=kind) as net:
        client = Client(net.address("s1"))
        assert (client.arbitrate(1), client.entries("paths")) == (0, [])
        request = Flow.of("10.0.0.1", "10.0.0.2", 1, 0, 0)
        client.write(+default_path(), +flow_entry(1, request, 2))
        client.write(+flow_entry(2, request.reverse(), 1))
        assert " 1 received" in net["h1"].cmd("ping -c 1 -W 20 10.0.0.2")
        rules = [(r["src"], r["action"], r["packets"], r["class"]) for r in net.rules("s1")]
        assert rules == [("10.0.0.1/32", "port 2", 1, None), ("10.0.0.2/32", "port 1", 1, None)]
        switch = net.status()["switches"]["s1"]
        assert (switch["flow_entries"], switch["primary"]) == (2, False)
        client.close()
    assert (net.result.delivered, net.result.packet_ins) == (2, 0)


def test_rules_are_read_while_another_client_has_taken_the_switch(kind):
    with api.testbed({}, policy="lru", switch=kind) as net:
        net["h1"].cmd("ping -c 1 -W 20 10.0.0.2")
        wait_for(lambda: len(net.rules()) == 2)
        client = Client(net.address("s1"))
        assert client.arbitrate(1 << 100) == 0
        wait_for(lambda: not net.status()["switches"]["s1"]["primary"])
        assert [rule["idle_s"] for rule in net.rules()] == [None, None]
        client.close()


def test_the_python_on_the_page_works(tmp_path):
    script, fixture = re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL)
    (tmp_path / "test_page.py").write_text(fixture)
    exec(script, {})
    command = [sys.executable, "-m", "pytest", "-qpno:cacheprovider", "test_page.py"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)
    assert "2 passed" in done.stdout, done.stdout


def test_a_script_at_the_prompt_hears_of_each_command_that_fails():
    lines = [
        "h1 ping -c 1 -W 20 h2",
        "status",
        "rules",
        "link h2 s1 down",
        "h1 ping -c 1 -W 0.2 h2",
        "h9 ping h1",
        "rules s9",
        "link h1 h2 up",
        "sh exit 4",
        "py 1 / 0",
        "h1 sleep 0.2",
        *["h1 true" + " " * 1000] * 20,  # more than Python reads from a pipe at once
        "h1 echo the-$((1 + 1))nd",
    ]
    command = [sys.executable, "-m", "flowbed", "run", "--cli", "--set", "topology=single"]
    done = subprocess.run(
        command, input="\n".join(lines) + "\n", capture_output=True, text=True, check=True
    )
    assert re.search(r"s1: P4Runtime at unix:\S+, device id 1", done.stderr)
    assert re.search(r"s1 +low +2 +300", done.stderr)
    assert "1 10.0.0.1/32 10.0.0.2/32 icmp 0 0" in " ".join(done.stderr.split())
    assert "no switch 's9'" in done.stderr
    assert "the-2nd" in done.stderr
    failed = re.findall(r"warning: the command '(.*)' failed", done.stderr)
    assert failed == lines[4:10]
