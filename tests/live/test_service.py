"""Tests `flowbed controller` against a separately started switch, including faults."""

import ipaddress
import os
import subprocess
import sys
import threading
import time

import numpy as np
import pytest
from finsy.proto import p4r

from flowbed.inputs.classbench import read_headers
from flowbed.live.folder import run_folder
from flowbed.live.launch import LiveJob
from flowbed.live.run import LiveRun
from flowbed.live.sender import TrafficSender
from tests.live.bench import bed, controller, metric
from tests.p4client import Client, flow_entry
from tests.rig import experiment
from tests.waiting import wait_for
from tests.wiring import wired_switch

live = pytest.mark.live
isolated = pytest.mark.isolated


@live
@isolated
@pytest.mark.timed
def test_killing_the_controller_loses_no_installed_flows_packet_and_it_adopts_their_rules(kind):
    with bed(kind) as net:
        traffic = experiment(
            traffic=[{"kind": "stream", "flows": 5, "rate_pps": 40}], duration_s=120
        ).traffic
        sender = TrafficSender(traffic, [net.emulation.host_socket(name) for name in ("h1", "h2")])
        with controller(net.address):
            sender.start(time.monotonic())
            wait_for(lambda: metric("entries") == 5)
        wait_for(lambda since=sender.sent: sender.sent > since + 100)
        assert not net.passes(1)
        started_s = time.monotonic()
        with controller(net.address):
            wait_for(lambda: net.passes(2))
            print(
                f"new flows work {time.monotonic() - started_s:.2f} s after the controller starts"
            )
            assert (metric("adopted"), metric("installs")) == (5, 1)
            sent = sender.sent
            wait_for(lambda: not np.isnan(sender.delivered_s[:sent]).any())
        assert sender.duplicates == 0


@live
@isolated
def test_a_killed_switch_is_provisioned_again(kind):
    with bed(kind) as net, controller(net.address):
        wait_for(lambda: net.passes(1))
        net.switch.kill()
        wait_for(lambda: metric("primary") == 0)
        started_s = time.monotonic()
        net.switch.start()
        wait_for(lambda: net.passes(1))
        print(f"it forwards {time.monotonic() - started_s:.2f} s after it starts")
        wait_for(lambda: metric("entries") == 1)


@live
@isolated
def test_a_controller_that_loses_primacy_stops_writing_and_reconciles_on_its_return(kind):
    with bed(kind) as net, controller(net.address):
        wait_for(lambda: net.passes(1) and metric("entries") == 1)
        usurper = Client(net.address)
        usurper.arbitrate(1 << 100)
        wait_for(lambda: metric("primary") == 0)
        writes = metric("write_requests")
        usurper.write(
            ~flow_entry(1, net.flow(1), 1),
            +flow_entry(1, net.flow(2), 2, slot=1),
            -usurper.entries("paths")[0],
        )
        assert not net.passes(1)
        assert metric("write_requests") == writes
        usurper.close()
        wait_for(lambda: net.passes(1))
        wait_for(lambda: metric("entries") == 2)
        assert len(Client(net.address).entries("paths")) == 6


@live
@isolated
def test_the_poll_repairs_rules_changed_behind_its_back(kind):
    with bed(kind) as net, controller(net.address, "--election-id", 7):
        wait_for(lambda: net.passes(1) and net.passes(2) and metric("entries") == 2)
        intruder = Client(net.address)
        intruder._head = {"device_id": 1, "election_id": p4r.Uint128(low=7)}
        intruder.write(
            -flow_entry(1, net.flow(1)), ~flow_entry(1, net.flow(2)), +flow_entry(1, net.flow(3))
        )
        wait_for(lambda: metric("repairs") == 3)
        wait_for(lambda: all(net.passes(port) for port in (1, 2, 3)))
        listening = subprocess.check_output(["ss", "-Hltnp"], text=True).splitlines()
        assert [line.split()[3] for line in listening if "python" in line] == ["127.0.0.1:9464"]


@live
@isolated
@pytest.mark.slow
def test_tls_with_a_client_certificate(kind, tmp_path):
    subprocess.run(["ip", "link", "set", "lo", "up"], check=True)
    for name in ("switch", "client"):
        subprocess.run(
            f"openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -days 1 "
            f"-subj /CN={name} -addext subjectAltName=DNS:localhost "
            f"-keyout {name}.key -out {name}.pem".split(),
            cwd=tmp_path, check=True, capture_output=True,
        )  # fmt: skip
    flags = (
        "--grpc-server-ssl",
        "--grpc-server-with-client-auth",
        "--grpc-server-cacert",
        tmp_path / "client.pem",
    )
    flags += (
        "--grpc-server-cert",
        tmp_path / "switch.pem",
        "--grpc-server-key",
        tmp_path / "switch.key",
    )
    trust, identity = (
        ("--tls-ca", tmp_path / "switch.pem"),
        ("--tls-cert", tmp_path / "client.pem", "--tls-key", tmp_path / "client.key"),
    )
    with wired_switch(kind, *flags) as address:
        with controller(address, *trust, *identity):
            assert metric("primary") == 1
        for options, cure in [(trust, "--tls-cert"), (identity, "--tls-ca"), ((), "--tls-ca")]:
            with controller(address, *options, wait=False) as refused:
                assert cure in refused.stderr.readline()
                assert (metric("primary"), metric("faults") > 0) == (0, True)
        for options, words in [
            (identity[:2], "--tls-key"),
            ((*identity[:3], "no.key"), "no.key: No"),
        ]:
            with controller(address, *options, wait=False) as refused:
                assert words in refused.stderr.readline()


@live
@isolated
@pytest.mark.slow
def test_a_wrong_device_id_is_named_and_tried_ever_less_often(kind):
    with bed(kind) as net, controller(f"{net.address},0", wait=False) as process:
        while "not device 0" not in (line := process.stderr.readline()):
            assert "no connection" in line
        started_s = time.monotonic()
        wait_for(lambda: metric('faults_total{kind="device_id",switch="s1"}') >= 3)
        assert time.monotonic() - started_s > 2


@live
@isolated
@pytest.mark.timed
def test_a_quarter_sized_ternary_table_gives_classbenchs_verdicts(kind, data):
    rules, headers = data / "classbench" / "acl1_1K", data / "classbench" / "acl1_1K_trace"
    verdicts = [int(line.split()[-1]) % 2 == 1 for line in headers.read_text().splitlines()]
    with run_folder() as folder:
        lines = (
            f"{i / 1500},{ipaddress.IPv4Address(src & 0xFFFFFFFF)},"
            f"{ipaddress.IPv4Address(dst & 0xFFFFFFFF)},{protocol},{a},{b}"
            for i, (src, dst, protocol, a, b) in enumerate(read_headers(headers))
        )
        (folder / "headers.csv").write_text("\n".join(["time,src,dst,proto,sport,dport", *lines]))
        plan = experiment(
            traffic=[str(folder / "headers.csv")],
            table__acl_size=1225 // 4,
            acl={"file": str(rules), "file_action": "alternate"},
        )
        run = LiveRun(LiveJob(plan, kind, cli=False, keep_awake=True), folder, threading.Event())
        result = run.run()
    assert (~np.isnan(run.sender.delivered_s)).tolist() == verdicts
    assert 250 < result["batches"]["acl_entries"] <= 306


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--switch", "nowhere"], "HOST:PORT"),
        (["--switch", "s7=unix:/x"], "no switch 's7'"),
        (["--switch", "unix:/x", "--set", "topology=linear,2"], "address of s2"),
        (["--switch", "unix:/x", "--tls-ca", "missing.pem"], "missing.pem"),
        (["--switch", "unix:/x", "--set", "slow=2"], "sends none"),
        (["--switch", "unix:/x", "--policy", "optimal"], "only in the simulator"),
    ],
)
def test_bad_options_are_refused(flowbed, options, message):
    done = flowbed("controller", *options)
    assert done.status == 2
    assert message in done.err


@pytest.mark.parametrize("command", [["controller", "--switch", "unix:/x"], ["run"], ["doctor"]])
def test_a_dependency_that_cannot_be_imported_is_named_with_its_cure(command, tmp_path):
    (tmp_path / "finsy.py").write_text("raise TypeError('Descriptors cannot be created directly')")
    done = subprocess.run(
        [sys.executable, "-m", "flowbed", *command],
        env={**os.environ, "PYTHONPATH": str(tmp_path)},
        capture_output=True,
        text=True,
        check=False,
    )
    assert done.returncode == 1
    assert "Traceback" not in done.stderr
    assert "pip install --upgrade 'finsy>=0.30,<0.31' 'protobuf>=5'" in done.stdout + done.stderr
