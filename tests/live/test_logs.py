"""Tests `flowbed run --logs` on each kind of switch."""

import json
import re
import subprocess
import sys

import pytest

pytestmark = pytest.mark.live


def test_the_logs_show_a_ping_and_outlast_a_restart_of_the_switch(kind, tmp_path):
    options = "--cli", "--json", "--switch", kind, "--logs", "logs", "--set", "topology=single,2"
    done = subprocess.run(
        [sys.executable, "-m", "flowbed", "run", *options],
        input="h1 ping -c 1 h2\npx s1.kill(); s1.start()\nexit\n",
        cwd=tmp_path, capture_output=True, text=True, timeout=120, check=False,
    )  # fmt: skip
    assert done.returncode == 0, done.stderr
    messages = (tmp_path / "logs" / "s1-p4runtime.txt").read_text()
    assert re.search(r"<- PacketIn report=MISS port=1 .*\| ICMP 10.0.0.1 > 10.0.0.2", messages)
    assert re.search(r"Write INSERT flows port=1 .* dst=10.0.0.2 .*=> forward\(port=2,", messages)
    own_log = (tmp_path / "logs" / "s1.log").read_text()
    shows_packets = "table flows miss" in own_log or "Table 'flows': miss" in own_log
    said = "\n".join([done.stderr, *json.loads(done.stdout)["warnings"]])
    assert shows_packets != ("disable-logging-macros" in said)
    assert shows_packets or "You disabled logging macros" in own_log
