"""Checks that the simulator, BMv2 and the embedded switch agree on UNIV1. It takes 15 minutes."""

import itertools
from typing import Any

from benchmarks.targets import apart, data, flowbed, judge, run

SIZES = list(itertools.product(("fixed", "adaptive", "lru"), (500, 1000)))
DEVICES = [
    ("lru", "updates_per_s=50"),
    ("lru", "updates_per_s=100"),
    ("adaptive", "updates_per_s=500 request_s=0.005 packet_ins_per_s=1000 entries_read_per_s=5000"),
]


def _both(policy: str, size: int, replay: str, duration_s: int) -> Any:
    """Compare a simulated run with the same run on BMv2, and return BMv2's result."""
    live = _live("bmv2", *(options := _options(policy, size, replay, duration_s)))
    measures = "packet_ins", "mean_occupancy", "decisions"
    apart(f"{policy} at {size}, {replay}", flowbed("sim", *options), live, *measures)
    return live


def _options(policy: str, size: int, replay: str, duration_s: int) -> list[object]:
    trace = "--trace", data("captures/univ1.pcap.gz"), "--duration", duration_s
    return [*trace, "--table-size", size, "--policy", policy, "--replay", replay]


def _live(switch: str, *options: object) -> Any:
    result = flowbed("run", *options, "--switch", switch)
    judge(f"delivered by {switch}, %", result["delivered"] / result["packets"] * 100, at_least=99.5)
    return result


def _devices() -> None:
    """Compare the simulator with BMv2 under a device's limits."""
    for policy, limits in DEVICES:
        options = _options(policy, 1000, "causal", 15)
        options += [f"--set=device.{limit}" for limit in limits.split()]
        live = flowbed("run", *options, "--switch", "bmv2", "--slow", 2)
        name = f"{policy} with {limits}"
        apart(name, flowbed("sim", *options), live, "packet_ins", "installs", within=10)
        lost = live["packets"] - live["delivered"] - live["dropped"].get("packet_in_limit", 0)
        judge(f"{name}: packets lost, other than to the packet-in limit", lost, at_most=0)
        judge(f"{name}: failed updates", live["updates_failed"], at_most=0)


def main() -> None:
    _devices()
    recorded = {case: _both(*case, "recorded", 60) for case in [*SIZES, ("predictive", 1000)]}
    for baseline, target in (("lru", 40), ("adaptive", 25)):
        ours, theirs = (recorded[name, 1000]["repeat_misses"] for name in ("predictive", baseline))
        what = f"predictive's repeat misses ({ours:,}), % below {baseline}'s ({theirs:,})"
        judge(what, (1 - ours / theirs) * 100, at_least=target)
    causal = {name: _both(name, 1000, "causal", 30) for name in ("predictive", "lru", "adaptive")}
    share = causal["predictive"]["packet_ins"] / causal["lru"]["packet_ins"] * 100
    judge("predictive's packet-ins with causal replay, % of lru's", share, at_most=55)
    bmv2 = causal["adaptive"]["packet_ins"]
    embedded = _live("embedded", *_options("adaptive", 1000, "causal", 30))["packet_ins"]
    percent = abs(embedded / bmv2 - 1) * 100
    judge(f"the switches' packet-ins ({embedded:,} and {bmv2:,}), % apart", percent, at_most=5)


if __name__ == "__main__":
    run(main)
