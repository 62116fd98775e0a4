"""A P4Runtime switch as a Mininet node, and the set-up that hosts need to talk through one."""

import re
import shutil
import subprocess
import sys
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import Any

from mininet.node import Switch

from controlplane.errors import RunError
from controlplane.p4runtime.pipeline import CPU_PORT
from flowbed.live.checks import BMV2
from flowbed.live.folder import address

TRUNK_MTU = 1600
"""Of a switch's ports: room for a VLAN tag on a full frame."""
_OFFLOADS = "rx off tx off sg off tso off gso off gro off"
_THRIFT_PORT = 9090


@cache
def _bmv2_flags() -> frozenset[str]:
    """Builds differ. Those with Thrift or nanomsg need an address for each switch."""
    usage = subprocess.run([BMV2, "--help"], capture_output=True, text=True, check=False)
    return frozenset(re.findall(r"--[\w-]+", usage.stdout + usage.stderr))


def switch_command(
    kind: str, ports: dict[int, str], folder: Path, name: str, number: int = 0
) -> list[str]:
    common = [
        "--device-id",
        "1",
        *(f for port, intf in ports.items() for f in ("-i", f"{port}@{intf}")),
    ]
    grpc = ["--grpc-server-addr", address(folder, name)]
    if kind == "embedded":
        return [sys.executable, "-P", "-m", "flowbed.embedded", *common, *grpc]
    optional = {
        "--thrift-port": str(_THRIFT_PORT + number),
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


def prepare_interface(node: Any, name: str, mtu: int = TRUNK_MTU) -> None:
    """TCP fails across a software switch with offloads on, and IPv6's chatter spoils the counts."""
    node.cmd(
        f"echo 1 > /proc/sys/net/ipv6/conf/{name}/disable_ipv6; "
        f"ip link set {name} mtu {mtu}; ethtool -K {name} {_OFFLOADS}"
    )


def prepare_hosts(hosts: Sequence[Any], folder: Path) -> None:
    """The switches pass only IP, so every host is told where every other is."""
    for host in hosts:
        name = host.defaultIntf().name
        prepare_interface(host, name, 1500)
        lines = [f"route replace default dev {name}", "link set lo up"]
        lines += [
            f"neigh replace {h.IP()} lladdr {h.MAC()} dev {name}" for h in hosts if h is not host
        ]
        (folder / "ip-batch").write_text("\n".join(lines) + "\n")
        host.cmd(f"ip -batch {folder}/ip-batch")


class P4Switch(Switch):  # type: ignore[misc]
    def __init__(self, name: str, kind: str, folder: Path, number: int, **params: Any) -> None:
        super().__init__(name, **{**params, "dpid": f"{number + 1:x}", "inNamespace": False})
        self.kind, self.folder, self.number = kind, folder, number
        self.process: subprocess.Popen[bytes] | None = None

    def start(self, controllers: object = ()) -> None:
        ports = {port: intf.name for port, intf in self.intfs.items() if port}
        for name in ports.values():
            prepare_interface(self, name)
        (self.folder / f"{self.name}.sock").unlink(missing_ok=True)
        with (self.folder / f"{self.name}.log").open("ab") as log:
            self.process = subprocess.Popen(
                switch_command(self.kind, ports, self.folder, self.name, self.number),
                stdin=subprocess.DEVNULL, stdout=log, stderr=log, process_group=0,
            )  # fmt: skip

    def dpctl(self, *_: str) -> str:
        return "dpctl speaks OpenFlow. Read a P4 switch's tables with `flowbed shell`.\n"

    def check(self) -> None:
        if self.process and self.process.poll() is not None:
            log = (self.folder / f"{self.name}.log").read_text(errors="replace").strip()[-500:]
            raise RunError(f"switch {self.name} ended with status {self.process.returncode}: {log}")

    def kill(self) -> None:
        if self.process:
            self.process.kill()
            self.process.wait()
            self.process = None

    def stop(self, deleteIntfs: bool = True) -> None:  # noqa: N803
        self.kill()
        super().stop(deleteIntfs)
