"""Starts one switch on veth pairs, without Mininet. The caller must be in its own namespaces."""

import contextlib
import subprocess
from collections.abc import Iterator, Sequence
from pathlib import Path

from flowbed.live.switch import TRUNK_MTU, switch_command

SWITCH = "s1"


def _ip(commands: list[str]) -> None:
    subprocess.run(["ip", "-batch", "-"], input="\n".join(commands), text=True, check=True)


@contextlib.contextmanager
def switch_on_veths(
    kind: str,
    ports: Sequence[int],
    folder: Path,
    log: Path,
    verbose: bool = False,
    flags: Sequence[str] = (),
) -> Iterator[subprocess.Popen[bytes]]:
    """Start a switch with its socket in `folder`. Its port N is wired to the interface `portN`."""
    # With IPv6 on, the kernel would send packets of its own to the switch.
    with contextlib.suppress(FileNotFoundError):
        Path("/proc/sys/net/ipv6/conf/default/disable_ipv6").write_text("1")
    mtu = f"mtu {TRUNK_MTU}"
    _ip([f"link add port{port} up {mtu} type veth peer switch{port} {mtu}" for port in ports])
    _ip([f"link set switch{port} up" for port in ports])
    for port in ports:
        offloads = f"ethtool -K switch{port} tx off sg off tso off gso off gro off"
        subprocess.run(offloads.split(), check=True, capture_output=True)
    interfaces = {port: f"switch{port}" for port in ports}
    command = [*switch_command(kind, interfaces, folder, SWITCH, verbose), *flags]
    with (
        log.open("wb") as output,
        subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=output, stderr=output) as switch,
    ):
        try:
            yield switch
        finally:
            switch.kill()
    _ip([f"link delete port{port}" for port in ports])
