"""`flowbed controller` against a switch that it did not start, with faults."""

import contextlib
import ipaddress
import re
import select
import subprocess
import sys
import threading
import time
import urllib.request

import numpy as np
import pytest
from finsy.proto import p4r

from controlplane import Flow
from flowbed.inputs.classbench import read_headers
from flowbed.inputs.network import load_network
from flowbed.live.agent import Agent
from flowbed.live.emulation import Emulation
from flowbed.live.folder import run_folder
from flowbed.live.launch import Job
from flowbed.live.run import LiveRun
from flowbed.traffic.frames import build
from tests.p4client import Client, flow_entry
from tests.rig import experiment
from tests.waiting import wait_for
from tests.wiring import wired_switch

live = pytest.mark.live
sealed = pytest.mark.sealed


@contextlib.contextmanager
def controller(address, *options, wait=True):
    command = [
        sys.executable,
        "-m",
        "flowbed",
        "controller",
        "--switch",
        address,
        "--policy",
        "lru",
        *map(str, options),
    ]
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    ) as process:
        try:
            if wait:
                assert select.select([process.stdout], [], [], 60)[0]
                assert process.stdout.readline().startswith("ready")
            yield process
        finally:
            process.kill()


def metric(name):
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(
        "http://127.0.0.1:9464/metrics"
    ) as page:
        return float(
            re.search(
                rf"^flowbed_{name}(?:_total|{{.*}})? (\S+)", page.read().decode(), re.MULTILINE
            )[1]
        )


class Bed:
    def __init__(self, kind, folder):
        self.emulation = Emulation(load_network("single"), kind, folder)
        self.address, self.switch = (
            self.emulation.targets["s1"].address,
            self.emulation.switches["s1"],
        )
        self.sockets = [self.emulation.host_socket(name) for name in ("h1", "h2")]

    def passes(self, port):
        """Whether a packet of this flow gets through just now."""
        frame = bytes(12) + build(self.flow(port), 80)[12:]  # without the mark that Agent counts
        self.sockets[0].send(frame)
        give_up_s = time.monotonic() + 0.05
        while select.select([self.sockets[1]], [], [], max(give_up_s - time.monotonic(), 0))[0]:
            if self.sockets[1].recv(2000) == frame:
                return True
        return False

    @staticmethod
    def flow(port):
        return Flow.of("10.0.0.1", "10.0.0.2", 17, port, 9)


@contextlib.contextmanager
def bed(kind):
    with run_folder() as folder:
        yield Bed(kind, folder)


@live
@sealed
def test_killing_the_controller_loses_no_installed_flows_packet_and_it_adopts_their_rules(kind):
    with bed(kind) as net:
        traffic = experiment(
            traffic=[{"kind": "stream", "flows": 5, "rate_pps": 40}], duration_s=120
        ).traffic
        agent = Agent(traffic, [net.emulation.host_socket(name) for name in ("h1", "h2")])
        with controller(net.address):
            agent.start(time.monotonic())
            wait_for(lambda: metric("entries") == 5)
        wait_for(lambda since=agent.sent: agent.sent > since + 100)
        assert not net.passes(1)
        started_s = time.monotonic()
        with controller(net.address):
            wait_for(lambda: net.passes(2))
            print(
                f"new flows work {time.monotonic() - started_s:.2f} s after the controller starts"
            )
            assert (metric("adopted"), metric("installs")) == (5, 1)
            sent = agent.sent
            wait_for(lambda: not np.isnan(agent.delivered_s[:sent]).any())
        assert agent.duplicates == 0


@live
@sealed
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
@sealed
def test_a_controller_that_loses_primacy_stops_writing_and_reconciles_on_its_return(kind):
    with bed(kind) as net, controller(net.address):
        wait_for(lambda: net.passes(1) and metric("entries") == 1)
        usurper = Client(net.address)
        usurper.bid(1 << 100)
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
@sealed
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
@sealed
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
        with controller(address, *trust, wait=False) as refused:
            assert "primary" not in refused.stderr.readline()
            assert metric("primary") == 0


@live
@sealed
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
        run = LiveRun(Job(plan, kind, cli=False, keep_awake=True), folder, threading.Event())
        result = run.run()
    assert (~np.isnan(run._agent.delivered_s)).tolist() == verdicts
    assert 250 < result["batches"]["acl_entries"] <= 306


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--switch", "nowhere"], "HOST:PORT"),
        (["--switch", "s7=unix:/x"], "no switch 's7'"),
        (["--switch", "unix:/x", "--set", "topology=linear,2"], "address of s2"),
        (["--switch", "unix:/x", "--tls-ca", "missing.pem"], "missing.pem"),
        (["--switch", "unix:/x", "--policy", "optimal"], "only in the simulator"),
    ],
)
def test_bad_options_are_refused(flowbed, options, message):
    done = flowbed("controller", *options)
    assert done.status == 2
    assert message in done.err
