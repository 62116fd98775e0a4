"""A P4Runtime switch, either BMv2 or the embedded switch, as a Mininet node."""

import os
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
"""The MTU of a switch's ports leaves space for a VLAN tag on a full-size frame."""
_OFFLOADS = "rx off tx off sg off tso off gso off gro off"
PORT_0 = 510
"""Mininet reserves port 0, so a switch's port 0 has this number in Mininet."""
_LONGEST_INTERFACE = 15
_PORT_MONITOR_NOISE = "open: No such file or directory\n"  # BMv2 logs this in a namespace
_LOG_TAIL_BYTES = 1 << 16
_LOG_FLAGS = ["--log-console", "--log-level", "trace"]


@cache
def _bmv2_flags() -> frozenset[str]:
    """Return the flags that the installed BMv2 accepts.

    Builds differ, and a build with Thrift or nanomsg needs a separate address for each switch.
    """
    usage = subprocess.run([BMV2, "--help"], capture_output=True, text=True, check=False)
    return frozenset(re.findall(r"--[\w-]+", usage.stdout + usage.stderr))


def logging_warnings(kind: str) -> list[str]:
    """Return a warning if this kind of switch is a BMv2 that was built without logging."""
    if kind == "embedded":
        return []
    # BMv2 mentions the missing macros while it parses its flags. It then exits before it opens
    # anything, because the folder for captures is not a folder.
    command = [BMV2, "--no-p4", *_LOG_FLAGS, f"--pcap={os.devnull}"]
    output = subprocess.run(command, capture_output=True, text=True, check=False).stdout
    if "disabled logging macros" not in output:
        return []
    return [
        f"this {BMV2} was built with --disable-logging-macros, so the switches' own logs will not "
        "show packets; use --switch embedded, or a BMv2 that was built without that option"
    ]


def interface_name(node: str, port: int) -> str:
    """Return the name of a node's interface, shortened by a hash if it exceeds Linux's 15 bytes."""
    name = f"{node}-eth{port}"
    if len(name) <= _LONGEST_INTERFACE:
        return name
    return f"{node[:2]}{zlib.crc32(node.encode()) >> 8:06x}-eth{port}"


def switch_command(
    kind: str, ports: dict[int, str], folder: Path, name: str, verbose: bool = False
) -> list[str]:
    """Return the command line that starts a switch. `ports` maps port numbers to interfaces.

    With `verbose`, the switch logs each packet on its standard output.
    """
    common = [
        "--device-id",
        "1",
        *(f for port, intf in ports.items() for f in ("-i", f"{port}@{intf}")),
        *(_LOG_FLAGS if verbose else []),
    ]
    grpc = ["--grpc-server-addr", address(folder, name)]
    if kind == "embedded":
        return [sys.executable, "-P", "-m", "flowbed.embedded", *common, *grpc]
    optional = {
        "--thrift-port": "0",  # any free port; nothing outside the namespace can reach it
        "--notifications-addr": f"ipc://{folder}/{name}.ipc",
    }
    if not verbose:
        optional["--log-level"] = "off"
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
    """Set an interface's MTU and turn off its offloads, which break TCP on a software switch.

    `quiet` also turns off IPv6, whose unsolicited packets would be counted as traffic.
    """
    silence = f"echo 1 > /proc/sys/net/ipv6/conf/{name}/disable_ipv6; " if quiet else ""
    node.cmd(f"{silence}ip link set {name} mtu {mtu}; ethtool -K {name} {_OFFLOADS}")


class P4Switch(Switch):  # type: ignore[misc]
    """A Mininet node that runs one switch process, with its socket and its log in `folder`."""

    def __init__(
        self,
        name: str,
        kind: str,
        folder: Path,
        number: int,
        isolated: bool = False,
        *,
        logs: Path | None = None,
        **params: Any,
    ) -> None:
        """Create the node. With `isolated`, the switch gets its own network namespace.

        With `logs`, the switch logs each packet, and its log is in that folder instead.
        """
        super().__init__(name, **{**params, "dpid": f"{number + 1:x}", "inNamespace": isolated})
        self.kind = kind
        self.folder = folder
        self.process: subprocess.Popen[bytes] | None = None
        self._verbose = logs is not None
        self._log = (logs or folder) / f"{name}.log"
        self._log_start: int | None = None
        """The offset in the log at which the latest process began, or None before the first."""

    def start(self, controllers: object = ()) -> None:
        ports = {port % PORT_0: intf.name for port, intf in self.intfs.items() if intf.link}
        for name in ports.values():
            prepare_interface(self, name)
        (self.folder / f"{self.name}.sock").unlink(missing_ok=True)
        enter = ["nsenter", f"--net=/proc/{self.pid}/ns/net"] if self.inNamespace else []
        command = switch_command(self.kind, ports, self.folder, self.name, self._verbose)
        with self._log.open("wb" if self._log_start is None else "ab") as log:
            self._log_start = os.fstat(log.fileno()).st_size
            self.process = subprocess.Popen(
                [*enter, *command],
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                process_group=0,
                preexec_fn=die_with_parent,
            )

    def dpctl(self, *_: str) -> str:
        return "dpctl speaks OpenFlow. Read a P4 switch's tables with `flowbed shell`.\n"

    def exit_reason(self) -> str | None:
        """Describe how the switch's process ended, or return None if it has not ended."""
        if not self.process or (status := self.process.poll()) is None:
            return None
        log = self._log_tail().replace(_PORT_MONITOR_NOISE, "").strip()[-500:]
        how = f"on signal {-status}" if status < 0 else f"with status {status}"
        return f"ended {how}" + (f", and its log ends: {log}" if log else "")

    def _log_tail(self) -> str:
        """Return the end of what the latest process has logged."""
        try:
            with self._log.open("rb") as log:
                log.seek(max(log.seek(0, os.SEEK_END) - _LOG_TAIL_BYTES, self._log_start or 0))
                return log.read(_LOG_TAIL_BYTES).decode(errors="replace")
        except OSError as error:  # The user may have deleted the folder of logs.
            return f"(the log cannot be read: {error.strerror})"

    def check(self) -> None:
        """Raise RunError if the switch's process has ended."""
        if reason := self.exit_reason():
            raise RunError(f"switch {self.name} {reason}")

    def kill(self) -> None:
        if self.process:
            self.process.kill()
            self.process.wait()
            self.process = None

    def stop(self, deleteIntfs: bool = True) -> None:  # noqa: N803
        self.kill()
        super().stop(deleteIntfs)
