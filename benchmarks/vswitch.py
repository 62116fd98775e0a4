"""Runs a real Open vSwitch on its dummy datapath, which needs no root or kernel module."""

import json
import os
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from flowbed.live.checks import search_path

_START_S = 20


def require_ovs() -> None:
    if not shutil.which("ovs-vswitchd", path=search_path()):
        print("skipped: Open vSwitch is not installed (Debian's openvswitch-switch)")
        sys.exit(0)


class Vswitch:
    """A running Open vSwitch with one bridge, whose ports are `p1` and `p2`."""

    def __init__(self, folder: Path, stack: ExitStack) -> None:
        names = "OVS_RUNDIR", "OVS_DBDIR", "OVS_LOGDIR", "OVS_SYSCONFDIR"
        self._env = {**os.environ, **dict.fromkeys(names, str(folder)), "PATH": search_path()}
        self._folder = folder
        self._stack = stack
        self.command("ovsdb-tool", "create")
        self._start("db.sock", "ovsdb-server", f"--remote=punix:{folder}/db.sock")
        self.command("ovs-vsctl", "--no-wait", "init")
        dummy = "--enable-dummy", "--disable-system", "--disable-system-route"
        self._start("control", "ovs-vswitchd", *dummy, f"--unixctl={folder}/control")
        words = "add-br br0 -- set bridge br0 datapath-type=dummy fail-mode=secure"
        for n in (1, 2):
            words += f" -- add-port br0 p{n} -- set interface p{n} type=dummy ofport_request={n}"
        self.command("ovs-vsctl", *words.split())
        self._control = stack.enter_context(socket.socket(socket.AF_UNIX))
        self._control.connect(str(folder / "control"))
        self.version = self.call("version").split("\n")[0].rpartition(" ")[2]

    def _start(self, socket_name: str, *command: str) -> None:
        process = subprocess.Popen([*command, "-vconsole:off", "-vsyslog:off"], env=self._env)
        self._stack.enter_context(process)
        self._stack.callback(process.kill)
        give_up_s = time.monotonic() + _START_S
        while not (self._folder / socket_name).exists():
            if process.poll() is not None or time.monotonic() > give_up_s:
                sys.exit(f"{command[0]} did not start")
            time.sleep(0.01)

    def command(self, *words: str, text: str = "") -> str:
        return subprocess.check_output(words, env=self._env, input=text, text=True)

    def set_rules(self, rules: Iterable[str]) -> None:
        self.command("ovs-ofctl", "del-flows", "br0")
        self.command("ovs-ofctl", "add-flows", "br0", "-", text="\n".join(rules))

    def call(self, method: str, *params: str) -> str:
        """Send a command as `ovs-appctl` would, but without starting a process for it."""
        self._control.sendall(json.dumps({"method": method, "params": params, "id": 0}).encode())
        data = b""
        while more := self._control.recv(1 << 20):
            data += more
            try:
                response = json.loads(data)
            except ValueError:
                continue
            if response["error"]:
                sys.exit(f"{method}: {response['error']}")
            return str(response["result"])
        sys.exit("Open vSwitch has ended")


@contextmanager
def vswitch() -> Iterator[Vswitch]:
    with tempfile.TemporaryDirectory(dir="/tmp") as folder, ExitStack() as stack:
        yield Vswitch(Path(folder), stack)
