"""Measures the accuracy of `--sample`, and the cost of reading 100 million packets from a pipe."""

import os
import struct
import subprocess
import sys
import time
from typing import IO

import numpy as np

import flowbed
from benchmarks.targets import data, judge, run
from controlplane.flow import Flow
from flowbed.traffic import frames

PACKETS = 100_000_000
RATE_PPS = 100_000
_BLOCK = 100_000
_PACKETS_A_FLOW = 25
_ACTIVE_FLOWS = 40_000
_SIMULATE = "-m", "flowbed", "sim", "--trace", "-", "--sample", "0.01", "--table-size", "50000"
_READ = (
    "-c",
    """from flowbed.inputs.traces import reader, sampling
from flowbed.scenario.options import Scenario
reader.read_trace("-", samplers=[sampling.Sampler(0, 1, Scenario().table.shape)])""",
)


def _accuracy() -> None:
    trace = flowbed.read_trace(data("captures/univ1.pcap.gz"))
    for policy in ("lru", "adaptive"):
        whole = flowbed.simulate(trace=trace, policy=policy, table_size=2000).packet_ins
        first = flowbed.simulate(trace=trace, policy=policy, table_size=2000, sample=0.25)
        parts = flowbed.compare(
            trace=trace, policy=policy, table_size=2000, sample=0.25, seed=range(1, 21)
        )
        off = np.array([abs(part.packet_ins - whole) for part in parts]) / whole * 100
        widths = np.array([part.sample["errors"]["packet_ins"] for part in parts]) / whole * 100
        what = f"{policy}: {first.packet_ins:,} packet-ins against {whole:,} unsampled, % error"
        judge(what, abs(first.packet_ins / whole - 1) * 100, at_most=7)
        print(f"       over 20 seeds: median {np.median(off):.1f}%, at worst {off.max():.1f}%")
        what = f"intervals, of ±{widths.mean():.1f}%, that contain the unsampled value"
        judge(what, int((off <= widths).sum()), at_least=17)


def _generate(file: IO[bytes], packets: int) -> None:
    """Write a capture in which flows keep starting and ending, with 25 packets on average."""
    head = frames.build(Flow.of("10.0.0.0", "192.0.2.1", 17, 4000, 53), 60, 0, 0)[:42]
    block = np.zeros(_BLOCK, [("record", "<u4", 4), ("frame", "u1", len(head))])
    block["record"][:, 2:] = (len(head), 60)
    block["frame"] = list(head)
    ages = np.random.default_rng(1).exponential(_ACTIVE_FLOWS / 4, _BLOCK).astype(int)
    file.write(struct.pack("<IHH8xII", 0xA1B2C3D4, 2, 4, len(head), 1))
    for first in range(0, packets, _BLOCK):
        numbers = np.arange(first, first + _BLOCK)
        block["record"][:, 0], block["record"][:, 1] = np.divmod(
            numbers * (10**6 // RATE_PPS), 10**6
        )
        sources = (numbers // _PACKETS_A_FLOW - np.roll(ages, first // _BLOCK) + (11 << 24)).astype(
            ">u4"
        )
        block["frame"][:, 26:30] = sources.view("u1").reshape(-1, 4)
        file.write(block.tobytes())


def _piped(args: tuple[str, ...], packets: int) -> tuple[float, float]:
    """Pipe a generated capture to Python, and return its time in seconds and peak memory in GB."""
    start_s = time.perf_counter()
    child = subprocess.Popen(
        [sys.executable, *args], stdin=subprocess.PIPE, stdout=subprocess.DEVNULL
    )
    assert child.stdin
    with child.stdin:
        _generate(child.stdin, packets)
    _, child.returncode, usage = os.wait4(child.pid, 0)
    if child.returncode:
        sys.exit("the run failed")
    return time.perf_counter() - start_s, usage.ru_maxrss * 1024 / 1e9


def main() -> None:
    tenth_s, _ = _piped(_SIMULATE, PACKETS // 10)
    whole_s, peak_gb = _piped(_SIMULATE, PACKETS)
    reading_s, _ = _piped(_READ, PACKETS)
    judge("100 million packets at --sample 0.01, GB", peak_gb, at_most=1)
    what = f"time to simulate them ({whole_s:.1f} s) / only to read them ({reading_s:.1f} s)"
    judge(what, whole_s / reading_s, at_most=1.5)
    judge(f"the same time / that for a tenth ({tenth_s:.1f} s)", whole_s / tenth_s, at_most=11)
    _accuracy()


if __name__ == "__main__":
    run(main)
