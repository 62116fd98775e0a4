"""Replays UNIV1 on BMv2 while a busy loop runs on every core. It takes 9 minutes."""

import contextlib
import os
import subprocess
import sys

from benchmarks.targets import apart, data, flowbed, judge, run


def main() -> None:
    with contextlib.ExitStack() as stack:
        for core in os.sched_getaffinity(0):
            loop = f"import os; os.sched_setaffinity(0, [{core}])\nwhile True: pass"
            stack.callback(stack.enter_context(subprocess.Popen([sys.executable, "-c", loop])).kill)
        for slow in (1, 4):
            for size in (1000, 20_000):
                options = "--trace", data("captures/univ1.pcap.gz"), "--duration", 50
                sized = *options, "--table-size", size
                live = flowbed("run", "--switch", "bmv2", "--slow", slow, *sized)
                name = f"{size:,} entries, --slow {slow}"
                share = live["delivered"] / live["packets"] * 100
                judge(f"{name}: delivered, %", share, at_least=99.5)
                if slow > 1:
                    apart(name, flowbed("sim", *sized), live, "packet_ins", "mean_occupancy")


if __name__ == "__main__":
    run(main)
