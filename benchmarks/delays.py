"""Checks that a flow setup takes one control-channel RTT, simulated and on BMv2 (4 minutes)."""

import json
from typing import Any

from benchmarks.targets import apart, data, flowbed, judge, run

FAR_S = 0.025
UNEQUAL_S = {"s1": 0.002, "s2": FAR_S, "s3": 0.01}
LINE = "--set", "topology=linear,3"
NETWORKS: dict[str, tuple[tuple[str, ...], object]] = {
    "one switch": (("--set", "topology=single"), FAR_S),
    "three switches": (LINE, FAR_S),
    "three switches with unequal delays": (LINE, UNEQUAL_S),
    "the fat tree": (("fat-tree", "--spread"), FAR_S),
}


def _options(network: str, policy: str) -> list[object]:
    where, delay_s = NETWORKS[network]
    trace = "--trace", data("captures/univ1.pcap.gz"), "--duration", 30, "--replay", "causal"
    far = "--set", f"control_delay_s={json.dumps(delay_s)}"
    return [*where, *trace, *far, "--table-size", 1000, "--policy", policy]


def _judge(what: str, result: Any, **limits_ms: float) -> None:
    judge(f"{what}: packets lost", result["packets"] - result["delivered"], at_most=0)
    print(f"       {result['packet_ins']:,} packet-ins; {result['miss_delay_ms']}")
    for name, limit_ms in limits_ms.items():
        judge(
            f"{what}: {name} of the miss delay, ms", result["miss_delay_ms"][name], at_most=limit_ms
        )


def main() -> None:
    for network in NETWORKS:
        for policy in ("lru", "lru:replies=always", "predictive"):
            simulated = flowbed("sim", *_options(network, policy))
            _judge(f"{policy} on {network}", simulated, p50=57, p99=75)
    options = _options("three switches", "predictive")
    live = flowbed("run", *options, "--switch", "bmv2", "--slow", 4)
    _judge("predictive on three switches, on BMv2", live, p50=60)
    apart("predictive on three switches", flowbed("sim", *options), live, "packet_ins")


if __name__ == "__main__":
    run(main)
