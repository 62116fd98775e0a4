"""Checks that the controller leaks neither memory nor rules under 1,000 new flows a second.

The argument is the duration in seconds, 600 by default.
"""

import asyncio
import sys
import time
from pathlib import Path

from benchmarks.bench import controller_process
from benchmarks.setups import read_flows
from benchmarks.targets import judge, run
from flowbed.live.checks import choose_switch
from flowbed.live.emulation import Emulation
from flowbed.live.folder import run_folder
from flowbed.live.sender import TrafficSender
from flowbed.studies.reproduce.findings import experiment
from flowbed.system.scheduling import cores_awake, wakes_slowly

SAMPLES = 10
EXPIRY_S = 5


def _resident_mb(pid: int) -> float:
    status = Path(f"/proc/{pid}/status").read_text()
    return int(status.partition("VmRSS:")[2].split()[0]) / 1000


def main() -> None:
    seconds = float(sys.argv[1]) if sys.argv[1:] else 600
    kind = choose_switch("auto")
    plan = experiment(
        None, {"traffic": [{"kind": "flood", "rate_pps": 1000}], "duration_s": seconds}
    )
    with run_folder() as folder, cores_awake(wakes_slowly()):
        emulation = Emulation(plan.network, kind, folder)
        address = emulation.targets["s1"].address
        sender = TrafficSender(plan.traffic, [emulation.host_socket(name) for name in ("h1", "h2")])
        with controller_process(
            "flowbed", "controller", "--switch", address, "--metrics", "off"
        ) as pid:
            sender.start(time.monotonic())
            memory_mb = []
            for _ in range(SAMPLES):
                time.sleep(seconds / SAMPLES)
                memory_mb.append(_resident_mb(pid))
            time.sleep(EXPIRY_S)
            left = len(asyncio.run(read_flows(address)))
    print(f"On {kind}; the controller's memory in MB:", *(f"{mb:.0f}" for mb in memory_mb))
    judge(
        "memory at the end / half-way through",
        memory_mb[-1] / memory_mb[SAMPLES // 2 - 1],
        at_most=1.05,
    )
    judge("rules left after the traffic", left, at_most=0)
    judge("packets delivered, %", sender.received / sender.sent * 100, at_least=99.5)


if __name__ == "__main__":
    run(main, isolated=True)
