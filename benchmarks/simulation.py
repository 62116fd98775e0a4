"""Times reading and simulating a capture against dpkt, and checks how the time grows."""

import gc
import gzip
import resource
import struct
import tempfile
from pathlib import Path

import dpkt
import numpy as np

from benchmarks.targets import best_times_s, data, flowbed, judge, run
from flowbed.bmv2 import BMV2
from flowbed.inputs.traces.reader import read_trace
from flowbed.results.measuring.delays import ApplicationDelays
from flowbed.scenario.builder import ExperimentBuilder
from flowbed.sim.simulator import Simulator
from flowbed.traffic import frames
from flowbed.traffic.causal import UndelayedReplay


def _dpkt(path: Path) -> None:
    with gzip.open(path) if path.suffix == ".gz" else path.open("rb") as file:
        for _, frame in dpkt.pcap.Reader(file):
            try:
                dpkt.ethernet.Ethernet(frame)
            except dpkt.UnpackError:
                continue


def repeat(source: Path, path: Path, packets: int) -> None:
    """Write a capture of `packets` packets that repeats `source`, with new flows each time."""
    trace = read_trace(str(source))
    snap = 54
    rows = list(frames.rows(trace.packets))
    block = np.zeros(
        len(rows),
        [("s", "<u4"), ("us", "<u4"), ("snap", "<u4"), ("length", "<u4"), ("frame", "u1", snap)],
    )
    heads = b"".join(
        frames.build(trace.flows[f], max(n, 60), tos, flags)[:snap] for _, f, n, tos, flags in rows
    )
    block["frame"] = np.frombuffer(heads, "u1").reshape(-1, snap)
    block["snap"] = snap
    block["length"] = trace.packets.length.clip(60)
    with path.open("wb") as file:
        file.write(struct.pack("<IHH8xII", 0xA1B2C3D4, 2, 4, snap, 1))
        for turn, start in enumerate(range(0, packets, len(rows))):
            time_us = ((trace.packets.time_s + turn * trace.duration_s) * 1e6).astype(np.int64)
            block["s"], block["us"] = np.divmod(time_us, 10**6)
            block["frame"][:, 26] += 1  # the first byte of an IPv4 source
            file.write(block[: packets - start].tobytes())


def _judge_delay_metrics(path: Path, replay: str) -> None:
    """Compare the time to compute what applications feel with that of the rest of a simulation."""
    plan = ExperimentBuilder(None, {"replay": replay}).experiment(path, "lru")
    traffic = plan.traffic
    connections = traffic.connections()  # The count of connections needs these in any case.
    kept: list[Simulator] = []

    def simulate() -> None:
        kept[:] = [Simulator(plan)]
        kept[0].run()

    def measure() -> None:
        causal = replay == "causal"
        undelayed = UndelayedReplay(len(traffic.flows), BMV2.hit_s) if causal else None
        plane = kept[0].plane
        times_s = plane.delivered_s, plane.answered_s
        ApplicationDelays(traffic, connections, kept[0].recorder, *times_s, undelayed).metrics()

    gc.disable()  # as `flowbed sim` has it
    whole_s, delays_s = best_times_s(simulate, measure)
    gc.enable()
    what = f"{replay} replay: the delay metrics' time ({delays_s:.3f} s) / the rest"
    judge(what, delays_s / (whole_s - delays_s), at_most=0.05)


def main() -> None:
    packed = data("captures/univ1.pcap.gz")
    with tempfile.TemporaryDirectory() as folder:
        plain, small, large = (Path(folder) / name for name in ("plain", "small", "large"))
        plain.write_bytes(gzip.decompress(packed.read_bytes()))
        theirs_s, ours_s = best_times_s(lambda: _dpkt(plain), lambda: read_trace(str(plain)))
        judge(
            f"reading: dpkt's time ({theirs_s:.1f} s) / flowbed's ({ours_s:.2f} s)",
            theirs_s / ours_s,
            at_least=20,
        )
        theirs_s, adaptive_s, predictive_s = best_times_s(
            lambda: _dpkt(packed),
            lambda: flowbed("sim", "--trace", packed, "--policy", "adaptive"),
            lambda: flowbed("sim", "--trace", packed, "--policy", "predictive"),
        )
        judge(
            f"a whole simulation ({adaptive_s:.1f} s) / dpkt's parsing ({theirs_s:.1f} s)",
            adaptive_s / theirs_s,
            at_most=0.5,
        )
        judge(
            f"predictive's time ({predictive_s:.1f} s) / adaptive's",
            predictive_s / adaptive_s,
            at_most=3,
        )
        _judge_delay_metrics(packed, "recorded")
        _judge_delay_metrics(packed, "causal")
        repeat(packed, small, 1_000_000)
        repeat(packed, large, 10_000_000)
        small_s, large_s = best_times_s(
            lambda: flowbed("sim", "--trace", small),
            lambda: flowbed("sim", "--trace", large),
            rounds=1,
        )
        judge(
            f"time for ten times the packets ({large_s:.0f} s), ratio",
            large_s / small_s,
            at_most=12,
        )
        judge(
            "peak memory for 10 million packets, GB",
            resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * 1024 / 1e9,
            at_most=1,
        )


if __name__ == "__main__":
    run(main)
