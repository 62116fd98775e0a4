"""Starts `flowbed controller`, and a small network for it to control."""

import contextlib
import re
import select
import subprocess
import sys
import time
import urllib.request

from controlplane import Flow
from flowbed.inputs.network import load_network
from flowbed.live.emulation import Emulation
from flowbed.live.folder import run_folder
from flowbed.traffic.frames import build


@contextlib.contextmanager
def controller(address, *options, wait=True):
    """Start the controller and yield its process. With `wait`, yield only once it is ready."""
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
    """Return one of the controller's Prometheus metrics, summed over its labels."""
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(
        "http://127.0.0.1:9464/metrics"
    ) as page:
        pattern = rf"^flowbed_{re.escape(name)}(?:_total)?(?:{{.*}})? (\S+)"
        return sum(map(float, re.findall(pattern, page.read().decode(), re.MULTILINE)))


class SingleSwitchNetwork:
    """One switch between the hosts h1 and h2, with a raw socket on each host."""

    def __init__(self, kind, folder):
        self.emulation = Emulation(load_network("single"), kind, folder)
        self.address = self.emulation.targets["s1"].address
        self.switch = self.emulation.switches["s1"]
        self.sockets = [self.emulation.host_socket(name) for name in ("h1", "h2")]

    def passes(self, port):
        """Send a UDP packet from this port of h1, and return whether h2 gets it within 50 ms."""
        # Zeroed MAC addresses remove the mark by which the traffic sender counts its packets.
        frame = bytes(12) + build(self.flow(port), 80)[12:]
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
    """Yield a single-switch network with this kind of switch."""
    with run_folder() as folder:
        yield SingleSwitchNetwork(kind, folder)
