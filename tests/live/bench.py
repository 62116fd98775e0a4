"""`flowbed controller`, and networks for it to control."""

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
        pattern = rf"^flowbed_{re.escape(name)}(?:_total)?(?:{{.*}})? (\S+)"
        return sum(map(float, re.findall(pattern, page.read().decode(), re.MULTILINE)))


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
