"""`flowbed ptf` and `PipelineTest`, on tests such as a user writes."""

import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from flowbed.live.folder import runs_root
from tests.waiting import wait_for

pytestmark = pytest.mark.live

USERS_TESTS = """
import grpc, ptf
from finsy.proto import p4r, p4r_grpc
from ptf import testutils
from ptf.base_tests import BaseTest
from flowbed import PipelineTest

PACKET = testutils.simple_tcp_packet(ip_dst="10.1.2.3", tcp_flags="F")

class ByName(PipelineTest):
    def runTest(self):
        with self.assertRaisesRegex(AssertionError, "no packet-in .* add_route"):
            self.receive_packet_in(timeout_s=0)
        self.add_route("10.1.0.0/16")
        self.add_flow_rule(PACKET, 0, 7)
        testutils.send_packet(self, 0, PACKET)
        testutils.verify_packet(self, PACKET, 7, timeout=10)
        with self.assertRaisesRegex(AssertionError, "unexpected digest"):
            self.verify_no_digest("closed_t", timeout_s=10)
        testutils.send_packet(self, 3, PACKET)
        with self.assertRaisesRegex(AssertionError, "unexpected packet-in"):
            self.verify_no_packet_in(timeout_s=10)
        self.send_packet_out(b"0", command=1, flow_entries=9)
        self.send_packet_out(b"0", command=2)
        assert self.receive_packet_in()["flow_entries"] == 9
        for message, call in {
            "did you mean 'paths'": lambda: self.read_rules("path"),
            "did you mean 'dst_port'": lambda: self.insert_rule("acl", {"dstport": 1}, "deny"),
            "did you mean 'closed_t'": lambda: self.receive_digest("closed"),
            "needs a value for label": lambda: self.insert_rule("paths", {}, "by_five_tuple"),
            "ALREADY_EXISTS": lambda: self.add_route("10.1.0.0/16"),
        }.items():
            self.assertRaisesRegex(Exception, message, call)

class StartsFresh(PipelineTest):
    def runTest(self):
        self.send_packet_out(b"0", command=2)
        assert (self.receive_packet_in()["flow_entries"], self.read_rules("flows")) == (0, [])
        self.add_route()

class Plain(BaseTest):
    def runTest(self):
        device = testutils.test_param_get("device_id")
        with grpc.insecure_channel(testutils.test_param_get("grpcaddr")) as channel:
            stub = p4r_grpc.P4RuntimeStub(channel)
            read = p4r.ReadRequest(device_id=device, entities=[{"table_entry": {}}])
            assert not any(response.entities for response in stub.Read(read))
            hello = {"device_id": device, "election_id": {"low": 1}}
            stream = stub.StreamChannel(iter([p4r.StreamMessageRequest(arbitration=hello)]))
            assert next(stream).arbitration.status.code == 0

class Fails(BaseTest):
    def runTest(self):
        assert False
"""
CASE = "import ptf.base_tests as b\nclass One(b.BaseTest):\n    def runTest(self): {}\n"


def folder_of(tmp_path, text, name="mine.py"):
    (tmp_path / "t").mkdir()
    (tmp_path / "t" / name).write_text(text)
    return tmp_path / "t"


def test_a_users_tests_pass_and_only_the_logs_are_written(kind, flowbed, tmp_path):
    folder = folder_of(tmp_path, USERS_TESTS)
    done = flowbed("ptf", folder, "^Fails", "--switch", kind, "--logs", "logs")
    assert (done.status, done.err.count("... ok")) == (0, 3), done.err
    written = {file.name for file in tmp_path.rglob("*") if file.is_file()}
    assert written == {"mine.py", "s1.log", "ptf.log", "ptf.pcap"}


EXTENSION = """
struct seen_t { bit<16> tag; }
control Extension(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    action forward(bit<16> tag) { digest<seen_t>(1, { tag }); }
    table watch {
        key = { meta.src: lpm; hdr.ethernet.src_addr: exact; hdr.ipv4.src_addr: ternary; }
        actions = { forward; NoAction; }
    }
    apply { watch.apply(); }
}
"""
EXTENSIONS_TEST = """
from ptf import testutils
from flowbed import PipelineTest

class ShortNames(PipelineTest):
    def runTest(self):
        self.add_route()
        with self.assertRaisesRegex(ValueError, "more than one"):
            self.insert_rule("watch", {"src_addr": 1}, "NoAction")
        match = {"src": "192.168.0.0/16", "ethernet.src_addr": "00:06:07:08:09:0a"}
        self.insert_rule("watch", match | {"ipv4.src_addr": "192.168.0.1"}, "forward", {"tag": 5})
        (rule,) = self.read_rules("watch")
        assert (rule["action"], rule["match"]["hdr.ethernet.src_addr"]) == ("forward", 0x060708090A)
        testutils.send_packet(self, 1, testutils.simple_tcp_packet())
        assert self.receive_digest("seen_t") == {"tag": 5}
"""


@pytest.mark.skipif(not shutil.which("p4c-bm2-ss"), reason="p4c is not installed")
def test_an_extensions_table_goes_by_short_names(kind, flowbed, tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    (tmp_path / "x.p4").write_text(EXTENSION)
    done = flowbed("ptf", folder_of(tmp_path, EXTENSIONS_TEST), "--p4", "x.p4", "--switch", kind)
    assert done.status == 0, done.err


@pytest.mark.parametrize(
    ("file", "text", "names", "status", "message"),
    [
        ("mine.py", CASE.format("assert 0"), [], 1, "FAIL"),
        ("mine.py", CASE.format("self.skipTest('')"), [], 1, "every test was skipped"),
        ("mine.py", "raise SystemExit(0)", [], 1, "cannot be imported"),
        ("mine.py", CASE.format("pass"), ["Onee"], 2, "did you mean 'One'"),
        ("mine.py", "", [], 2, "has no PTF tests"),
        ("queue.py", CASE.format("pass"), [], 2, "rename the file"),
        ("notes.txt", "", [], 2, "has no PTF tests"),
    ],
    ids=["fails", "skipped", "import", "name", "empty", "clash", "no-python"],
)
def test_the_exit_status(file, text, names, status, message, flowbed, tmp_path):
    done = flowbed("ptf", folder_of(tmp_path, text, file), *names, "--switch", "embedded")
    assert (done.status, message in done.err) == (status, True), done.err


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL], ids=["interrupt", "kill"])
def test_a_signal_leaves_no_process_and_no_folder(number, tmp_path):
    folder = folder_of(tmp_path, CASE.format("print('waiting'); __import__('time').sleep(99)"))
    command = [sys.executable, "-m", "flowbed", "ptf", folder]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        assert "waiting\n" in iter(process.stdout.readline, "")
        (run,) = runs_root().glob(f"{process.pid}-*")

        def users():
            found = subprocess.run(["pgrep", "-f", str(run)], capture_output=True, check=False)
            return found.stdout.split()

        assert len(users()) >= 2
        os.kill(process.pid, number)
    wait_for(lambda: not users() and not Path(run).exists())
