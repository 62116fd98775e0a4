"""Starts one switch on veth pairs, without Mininet. Use it only in tests marked `isolated`."""

import contextlib
import subprocess
from pathlib import Path

from flowbed.live.folder import address, run_folder
from flowbed.live.switch import switch_command

PORTS = (1, 2, 3)


@contextlib.contextmanager
def wired_switch(kind, *flags):
    """Start a switch and yield its address. Its port N is wired to the interface `portN`."""
    with contextlib.suppress(FileNotFoundError):
        Path("/proc/sys/net/ipv6/conf/default/disable_ipv6").write_text("1")
    for port in PORTS:
        subprocess.run(
            f"ip link add port{port} up mtu 1600 type veth peer switch{port} mtu 1600".split(),
            check=True,
        )
        subprocess.run(f"ip link set switch{port} up".split(), check=True)
        subprocess.run(
            f"ethtool -K switch{port} tx off sg off tso off gso off gro off".split(),
            check=True,
            capture_output=True,
        )
    with run_folder() as folder:
        command = [
            *switch_command(kind, {port: f"switch{port}" for port in PORTS}, folder, "s1"),
            *map(str, flags),
        ]
        with subprocess.Popen(command, stdout=subprocess.DEVNULL) as process:
            try:
                yield address(folder, "s1")
            finally:
                process.kill()
    for port in PORTS:
        subprocess.run(f"ip link delete port{port}".split(), check=True)
