"""A P4Runtime switch as a Mininet node, and the set-up that hosts need to talk through one."""

import re
import shutil
import subprocess
import sys
import zlib
from functools import cache
from pathlib import Path
from typing import Any

from mininet.node import Switch

from controlplane.errors import RunError
from controlplane.p4runtime.pipeline import CPU_PORT
from flowbed.live.checks import BMV2
from flowbed.live.folder import address
from flowbed.system.scheduling import die_with_parent

TRUNK_MTU = 1600
"""Of a switch's ports: room for a VLAN tag on a full frame."""
_OFFLOADS = "rx off tx off sg off tso off gso off gro off"
PORT_0 = 510
"""What Mininet is told in place of port 0, which it keeps for itself."""
_LONGEST_INTERFACE = 15
_PORT_MONITOR_NOISE = "open: No such file or directory\n"  # BMv2's, in a network namespace


@cache
def _bmv2_flags() -> frozenset[str]:
    """Builds differ. Those with Thrift or nanomsg need an address for each switch."""
    usage = subprocess.run([BMV2, "--help"], capture_output=True, text=True, check=False)
    return frozenset(re.findall(r"--[\w-]+", usage.stdout + usage.stderr))


def interface_name(node: str, port: int) -> str:
    name = f"{node}-eth{port}"
    if len(name) <= _LONGEST_INTERFACE:
        return name
    return f"{node[:2]}{zlib.crc32(node.encode()) >> 8:06x}-eth{port}"


def switch_command(kind: str, ports: dict[int, str], folder: Path, name: str) -> list[str]:
    common = [
        "--device-id",
        "1",
        *(f for port, intf in ports.items() for f in ("-i", f"{port}@{intf}")),
    ]
    grpc = ["--grpc-server-addr", address(folder, name)]
    if kind == "embedded":
        return [sys.executable, "-P", "-m", "flowbed.embedded", *common, *grpc]
    optional = {
        "--thrift-port": "0",  # any, in a namespace that nothing else can reach
        "--notifications-addr": f"ipc://{folder}/{name}.ipc",
        "--log-level": "off",
    }
    common += [
        word for flag in optional if flag in _bmv2_flags() for word in (flag, optional[flag])
    ]
    return [
        shutil.which(BMV2) or BMV2,
        "--no-p4",
        *common,
        "--",
        *grpc,
        "--cpu-port",
        str(CPU_PORT),
    ]


def prepare_interface(node: Any, name: str, mtu: int = TRUNK_MTU, quiet: bool = True) -> None:
    """TCP fails across a software switch with offloads on, and IPv6's chatter spoils the counts."""
    silence = f"echo 1 > /proc/sys/net/ipv6/conf/{name}/disable_ipv6; " if quiet else ""
    node.cmd(f"{silence}ip link set {name} mtu {mtu}; ethtool -K {name} {_OFFLOADS}")


class P4Switch(Switch):  # type: ignore[misc]
    def __init__(
        self, name: str, kind: str, folder: Path, number: int, apart: bool = False, **params: Any
    ) -> None:
        """With `apart`, it has a network namespace of its own."""
        super().__init__(name, **{**params, "dpid": f"{number + 1:x}", "inNamespace": apart})
        self.kind = kind
        self.folder = folder
        self.process: subprocess.Popen[bytes] | None = None

    def start(self, controllers: object = ()) -> None:
        ports = {port % PORT_0: intf.name for port, intf in self.intfs.items() if intf.link}
        for name in ports.values():
            prepare_interface(self, name)
        (self.folder / f"{self.name}.sock").unlink(missing_ok=True)
        enter = ["nsenter", f"--net=/proc/{self.pid}/ns/net"] if self.inNamespace else []
        with (self.folder / f"{self.name}.log").open("wb") as log:
            self.process = subprocess.Popen(
                [*enter, *switch_command(self.kind, ports, self.folder, self.name)],
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                process_group=0,
                preexec_fn=die_with_parent,
            )

    def dpctl(self, *_: str) -> str:
        return "dpctl speaks OpenFlow. Read a P4 switch's tables with `flowbed shell`.\n"

    def exit_reason(self) -> str | None:
        """How it ended, if it has."""
        if not self.process or (status := self.process.poll()) is None:
            return None
        log = (self.folder / f"{self.name}.log").read_text(errors="replace")
        log = log.replace(_PORT_MONITOR_NOISE, "").strip()[-500:]
        how = f"on signal {-status}" if status < 0 else f"with status {status}"
        return f"ended {how}" + (f", and its log ends: {log}" if log else "")

    def check(self) -> None:
        if exit_reason := self.exit_reason():
            raise RunError(f"switch {self.name} {exit_reason}")

    def kill(self) -> None:
        if self.process:
            self.process.kill()
            self.process.wait()
            self.process = None

    def stop(self, deleteIntfs: bool = True) -> None:  # noqa: N803
        self.kill()
        super().stop(deleteIntfs)
