import contextlib
import json
import os
import pty
import re
import shutil
import signal
import subprocess
import sys
import termios
import time
from pathlib import Path

import pytest

import flowbed as api
from flowbed.live.folder import address, find_run, read_status
from flowbed.live.sender import WINDOW
from tests.p4client import Client
from tests.rig import ROOT, SAMPLE
from tests.waiting import wait_for

pytestmark = pytest.mark.live
COMMAND = [sys.executable, "-m", "flowbed"]


@contextlib.contextmanager
def running(*args):
    """Start `flowbed run`, and yield its process and run folder once the traffic has started."""
    options = {
        "stdin": subprocess.PIPE,
        "stdout": subprocess.PIPE,
        "stderr": subprocess.PIPE,
        "text": True,
    }
    with subprocess.Popen([*COMMAND, "run", "--json", *map(str, args)], **options) as process:

        def folder():
            assert process.poll() is None, process.stderr.read()
            with contextlib.suppress(Exception):
                return find_run(process.pid)[0]

        try:
            yield process, wait_for(folder, 90)
        finally:
            process.kill()


def descendants(pid):
    children = [
        int(c)
        for task in Path(f"/proc/{pid}/task").iterdir()
        for c in (task / "children").read_text().split()
    ]
    return [pid, *(d for child in children for d in descendants(child))]


def alive(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(") ")[2][0] != "Z"
    except OSError:
        return False


@pytest.mark.timed
def test_a_run_passes_through_the_load_modes_and_matches_the_simulator(flowbed, kind):
    options = "--duration", 8, "--table-size", 120, "--set", "traffic.0.flows_per_s=160", "--json"
    done = flowbed("run", "--switch", kind, "--out", "o", *options)
    live, simulated = done.json, flowbed("sim", *options).json
    assert done.err.lower().count(f"running on {'the ' * (kind == 'embedded')}{kind}") == 1
    assert (live["engine"], live["duplicates"], live["peak_occupancy"]) == (kind, 0, 120)
    assert live["delivered"] >= 0.98 * live["packets"]
    assert {"low", "overflow"} <= set(live["series"]["load_mode"])
    assert live["decisions"] == pytest.approx(simulated["decisions"], rel=0.15)
    assert flowbed("report", "o").status == 0


@pytest.mark.slow
def test_pingall_and_tcp_on_the_fat_tree(kind):
    with running("fat-tree", "--cli", "--switch", kind) as (process, _):
        out, log = process.communicate(
            "dpctl dump-flows\npingall\niperf h1 h16\n"
            "link e1 a1 down\nlink e8 a7 down\nh1 ping -c1 -w20 h16\nexit\n",
            timeout=120,
        )
    assert "with `flowbed shell`" in log
    assert "0% dropped (240/240 received)" in log
    assert re.search(r" [1-9][\d.]* [KM]bits/sec", log)
    assert re.search(r"\b1 received", log)
    assert json.loads(out)["partial"] is False
    assert process.returncode == 0


OWN_TOOLS = """
from scapy.all import ICMP, IP, UDP, Dot1Q, Ether, sendp, sr1

print("sources", IP(dst="10.0.0.1").src, IP(dst="192.0.2.1").src)
print("answer from", sr1(IP(dst="10.0.0.1") / ICMP(), timeout=30, verbose=0).src)
tagged = Ether(dst="02:00:00:00:00:99") / Dot1Q(vlan=7) / IP(dst="192.0.2.1") / UDP()
sendp(tagged, count=3, verbose=0)
"""


def test_own_traffic_is_counted_and_can_be_followed_while_the_run_goes_on(kind, tmp_path):
    (tmp_path / "send.py").write_text(OWN_TOOLS)
    events = tmp_path / "events.csv"
    stream = "traffic=[{kind: stream, rate_pps: 20, stop_s: 0.5}]"
    options = "--cli", "--switch", kind, "--events", events, "--pcap", tmp_path, "--set", stream
    with running(*options, "--set", "topology=linear,3") as (process, _):
        process.stdin.write(f"h2 ping -c1 -w20 h3\nh2 {sys.executable} {tmp_path}/send.py\n")
        process.stdin.flush()
        wait_for(lambda: re.search(r"install,\w*,10.0.0.1,10.0.0.2,1,", events.read_text()), 90)
        assert all(file.stat().st_size for file in tmp_path.glob("*.pcap"))
        out, log = process.communicate(timeout=120)
    assert "sources 10.0.0.2 10.0.0.2" in log
    assert "answer from 10.0.0.1" in log
    result = json.loads(out)
    (source,) = result["sources"]
    assert result["prompt"] == {"packets": 7, "delivered": 4}
    assert (source["packets"], source["delivered"], source["dropped"]) == (10, 10, {})
    assert (result["packets"], result["delivered"], result["dropped"]) == (17, 14, {"no_route": 3})


@pytest.mark.slow
def test_at_rest_the_register_equals_the_entries_and_a_shell_can_read_them(flowbed, kind):
    scenario = {"traffic": [{"kind": "flood", "rate_pps": 60, "stop_s": 1}]}
    script = (
        "print('found', len(list(table_entry['flows'].read())))\n"
        "next(table_entry['flows'].read()).delete()\n"
    )
    with api.testbed(scenario, switch=kind, policy="lru", table_size=40) as net:
        net.wait()
        status = flowbed("status", "--run", os.getpid(), "--json").json
        register = status["switches"]["s1"]["flow_entries"]
        assert register == len(Client(net.address("s1")).entries()) == 40
        command = [*COMMAND, "shell", "--run", str(os.getpid())]
        shell = subprocess.run(command, input=script, capture_output=True, text=True, check=False)
        if "could not be installed" in shell.stderr:
            pytest.skip("p4runtime-shell cannot be downloaded")
        assert "found 40" in shell.stdout
        assert "PERMISSION_DENIED" in shell.stdout + shell.stderr
        assert " 1 received" in net["h1"].cmd("ping -c1 -w20 10.0.0.2")
    assert net.result.adopted == 0  # the controller never lost the switch


@pytest.mark.timed
def test_runs_go_side_by_side_and_leave_nothing_however_they_end(kind, tmp_path):
    interfaces = os.listdir("/sys/class/net")
    options = "--switch", kind, "--trace", SAMPLE, "--set", "topology=linear,2"
    with (
        running(*options, "--out", tmp_path) as (stopped, first),
        running(*options) as (killed, second),
    ):
        wait_for(lambda: read_status(first)["delivered"] and read_status(second)["delivered"])
        processes = descendants(stopped.pid) + descendants(killed.pid)
        stopped.send_signal(signal.SIGINT)
        killed.kill()
        assert stopped.wait() == 1
    wait_for(lambda: not any(map(alive, processes)))
    result = json.loads((tmp_path / "result.json").read_text())
    assert len(processes) > 12
    assert result["partial"]
    assert result["delivered"]
    assert not first.exists()
    assert not second.exists()
    assert os.listdir("/sys/class/net") == interfaces


@pytest.mark.timed
def test_handovers_take_links_down_and_leave_no_rule_for_them(kind):
    ends_s = (3, 6, 9)
    contacts = [
        {"link": [f"leo{2 + i % 2}", "station"], "start_s": max(i * 3 - 1, 0), "end_s": i * 3 + 3}
        for i in range(4)
    ]
    options = (
        "--duration",
        11,
        "--set",
        f"contacts={json.dumps(contacts)}",
        "--policy",
        "fixed:timeout=60,handover=prune",
        "--table-size",
        500,
    )
    with running("satellite-live", "--switch", kind, *options) as (process, folder):
        meo2, station = (Client(address(folder, name)) for name in ("meo2", "station"))
        for turn, end_s in enumerate(ends_s, 1):
            wait_for(lambda end_s=end_s: read_status(folder)["time_s"] >= end_s + 1)
            assert {entry.match["label"] for entry in meo2.entries()} == {2 + turn % 2}
            assert {entry.match["port"] for entry in station.entries()} == {2 + turn % 2}
        stream = json.loads(process.communicate()[0])["sources"][1]
    assert stream["delivered"] >= 0.97 * stream["packets"]


@pytest.mark.timed
def test_everything_at_once(flowbed, kind):
    result = flowbed(
        "run",
        "everything",
        "--switch",
        kind,
        "--duration",
        9,
        "--set",
        "traffic.3.start_s=3",
        "--set",
        "traffic.3.rate_pps=1000",
        "--json",
    ).json
    assert (
        min(
            result["dropped"]["denied"],
            result["dropped"]["throttled"],
            result["pruned"],
            result["installed_ahead"],
            result["cache_hits"],
        )
        > 0
    )
    assert result["peak_occupancy"] <= 200
    assert result["sources"][1]["delivered"] >= 0.9 * result["sources"][1]["packets"]


def test_a_users_policy_runs_live_and_its_failure_is_explained(flowbed, tmp_path):
    text = (
        (ROOT / "examples" / "gap.py")
        .read_text()
        .replace("flow = miss.history", "flow = miss.history if miss.load < 0.5 else None")
    )
    (tmp_path / "gap.py").write_text(text)
    done = flowbed("run", "--trace", SAMPLE, "--policy", "gap.py:Gap", "--table-size", 50, "--json")
    assert done.status == 1
    assert "policy Gap raised AttributeError" in done.err
    assert json.loads(done.out)["partial"]


def test_a_sender_that_cannot_keep_up_is_reported(flowbed):
    source = "traffic=[{kind: stream, rate_pps: 300000}]"
    result = flowbed(
        "run",
        "--set",
        source,
        "--set",
        "topology=single",
        "--set",
        "watch=s1",
        "--duration",
        0.1,
        "--json",
    ).json
    assert any(re.search(r"sender could not keep up.*--slow \d+", w) for w in result["warnings"])


def switch_process(process):
    for pid in descendants(process.pid):
        with contextlib.suppress(OSError):
            if b"--grpc-server-addr" in Path(f"/proc/{pid}/cmdline").read_bytes():
                return pid
    return None


STREAM = "--set", "topology=single", "--set", "watch=s1", "--policy", "lru", "--set"


@pytest.mark.timed
def test_a_switch_that_dies_is_restarted_with_its_rules(kind):
    source = "traffic=[{kind: stream, flows: 50, rate_pps: 20}]"
    with running("--switch", kind, "--duration", 4, *STREAM, source) as (process, folder):
        wait_for(lambda: read_status(folder)["time_s"] >= 1)
        os.kill(switch_process(process), signal.SIGKILL)
        result = json.loads(process.communicate()[0])
    assert process.returncode == 0
    assert [(r["switch"], r["cause"][:17]) for r in result["restarts"]] == [
        ("s1", "ended on signal 9")
    ]
    assert (result["restored"], result["decisions"], result["partial"]) == (50, 50, False)
    assert result["packets"] - result["delivered"] <= 2 * WINDOW
    assert any("s1 was restarted" in warning for warning in result["warnings"])


@pytest.mark.timed
def test_a_stalled_switch_is_not_overrun(kind):
    source = "traffic=[{kind: stream, flows: 4, rate_pps: 1500}]"
    with running("--switch", kind, "--duration", 3, *STREAM, source) as (process, folder):
        pid = switch_process(process)
        os.kill(pid, signal.SIGSTOP)
        stopped_s = read_status(folder)["time_s"]
        wait_for(lambda: read_status(folder)["time_s"] > stopped_s)
        os.kill(pid, signal.SIGCONT)
        result = json.loads(process.communicate()[0])
    assert result["delivered"] >= 0.995 * result["packets"]
    assert any("keep up with --slow" in warning for warning in result["warnings"])


@pytest.mark.timed
def test_packet_ins_that_a_stalled_controller_adds_are_reported(flowbed, kind):
    """The traffic is too light for the stall to delay the sender or raise the mean latency much."""
    source = "traffic=[{kind: stream, flows: 2, rate_pps: 50, start_s: 2, stop_s: 2.4}]"
    options = "--duration", 4, *STREAM, source
    with running("--switch", kind, *options) as (process, folder):
        pid = switch_process(process)
        wait_for(lambda: read_status(folder)["time_s"] >= 1)
        controller = int(Path(f"/proc/{pid}/stat").read_text().rpartition(") ")[2].split()[1])
        os.kill(controller, signal.SIGSTOP)
        resume_s = time.monotonic() + 1.6
        wait_for(lambda: time.monotonic() > resume_s)
        os.kill(controller, signal.SIGCONT)
        result = json.loads(process.communicate()[0])
    extra = result["packet_ins"] - flowbed("sim", *options, "--json").json["packet_ins"]
    assert extra > 10
    assert any(f"added about {extra} packet-ins" in warning for warning in result["warnings"])


def test_a_prompt_that_ends_with_its_switch_leaves_the_terminal_as_it_was():
    ours, theirs = pty.openpty()
    command = [*COMMAND, "run", "--cli", "--switch", "embedded", "--set", "topology=linear,2"]
    with subprocess.Popen(command, stdin=theirs, stdout=theirs, stderr=theirs) as process:
        wait_for(lambda: not termios.tcgetattr(theirs)[3] & termios.ECHO, 90)
        while process.poll() is None:
            with contextlib.suppress(OSError, TypeError, subprocess.TimeoutExpired):
                os.kill(switch_process(process), signal.SIGKILL)
            with contextlib.suppress(subprocess.TimeoutExpired):
                process.wait(0.05)
    assert termios.tcgetattr(theirs)[3] & termios.ECHO
    assert b"keeps dying" in os.read(ours, 1 << 16)


@pytest.mark.timed
def test_links_are_delayed_and_a_slow_run_stays_in_the_scenarios_time(flowbed, kind):
    links = [["h1", "s1"], ["h2", "s2"], ["s1", "s2", "40ms"]]
    topology = json.dumps({"hosts": ["h1", "h2"], "switches": ["s1", "s2"], "links": links})
    traffic = "traffic=[{kind: ping, interval_s: 0.1}, {kind: flood, rate_pps: 50, stop_s: 0.2}]"
    options = "--set", f"topology={topology}", "--set", traffic, "--duration", 2, "--json"
    options += "--policy", "fixed:timeout=0.7"
    started_s = time.monotonic()
    live = flowbed("run", "--switch", kind, "--slow", 3, *options).json
    assert time.monotonic() - started_s > 6
    assert 80 <= live["sources"][0]["median_rtt_ms"] <= 90
    simulated = flowbed("sim", "--slow", 3, *options).json
    for key in ("duration_s", "delivered", "decisions", "expiries"):
        assert live[key] == simulated[key]
    assert live["mean_occupancy"] == pytest.approx(simulated["mean_occupancy"], rel=0.1)


def test_an_unprivileged_user_can_run():
    # Python is started through env, because setpriv itself would exec it with root's file access.
    as_nobody = "setpriv --reuid=65534 --regid=65534 --clear-groups env".split() * (
        not os.geteuid()
    )
    if subprocess.run(
        [*as_nobody, *COMMAND, "doctor"], cwd="/", capture_output=True, check=False
    ).returncode:
        pytest.skip("the user nobody cannot read this Python, or may not make namespaces")
    done = subprocess.run(
        [*as_nobody, *COMMAND, "run", "--duration", "2", "--json"],
        cwd="/",
        capture_output=True,
        check=True,
    )
    assert json.loads(done.stdout)["delivered"]
    script = "import flowbed; print(flowbed.testbed({})['h1'].cmd('ping -c 1 -W 20 10.0.0.2'))"
    out = subprocess.check_output([*as_nobody, sys.executable, "-c", script], cwd="/", text=True)
    assert " 1 received" in out


def test_what_is_missing_is_named_with_its_remedy(flowbed, monkeypatch):
    which = shutil.which
    monkeypatch.setattr(
        shutil, "which", lambda name, **more: None if name == "mnexec" else which(name, **more)
    )
    for done in (flowbed("doctor"), flowbed("run")):
        assert done.status == 1
        assert "apt-get install --no-install-recommends mininet" in done.out + done.err


@pytest.mark.timed
def test_a_path_of_full_tables_is_set_up_in_one_round_trip(flowbed, kind):
    options = "--duration", 3, "--table-size", 20, "--policy", "lru:replies=always", "--json"
    options += "--set", "topology=linear,3", "--set", "control_delay_s=0.1"
    options += "--set", "traffic=[{kind: flood, rate_pps: 30}]"
    live = flowbed("run", "--switch", kind, *options).json
    assert (live["delivered"], live["duplicates"]) == (live["packets"], 0)
    assert live["evictions"] > 0 == live["updates_failed"]
    assert live["packet_ins"] < 1.5 * live["packets"]
    assert 200 <= live["miss_delay_ms"]["p50"] < 230


@pytest.mark.parametrize("policy", ["ovs", "threshold:packets=3,hard_timeout=1", "lfu"])
def test_the_production_policies_run_live_and_the_switch_counts_their_hits(flowbed, kind, policy):
    options = "--trace", SAMPLE, "--duration", 3, "--table-size", 20, "--policy", policy, "--json"
    live = flowbed("run", "--switch", kind, *options).json
    assert (live["dropped"], live["peak_occupancy"] <= 20) == ({}, True)
    assert live["hit_share"] == pytest.approx(1 - live["packet_ins"] / live["packets"])
    assert 0 < live["byte_hit_share"] < 1
    assert 0 < live["peak_installs_per_s"] <= live["installs"]
