"""Whether the simulator and the two switches agree, on a real capture. Takes 5 minutes."""

import itertools

from benchmarks.targets import apart, data, flowbed, judge, run

CELLS = list(itertools.product(("causal", "recorded"), ("predictive", "lru", "adaptive")))


def _switches(*options: object) -> None:
    bmv2, embedded = (flowbed("run", *options, "--switch", each) for each in ("bmv2", "embedded"))
    for result in (bmv2, embedded):
        share = result["delivered"] / result["packets"] * 100
        judge(f"delivered by {result['engine']}, %", share, at_least=99.5)
    counts = f"{embedded['packet_ins']:,} and {bmv2['packet_ins']:,}"
    percent = abs(embedded["packet_ins"] / bmv2["packet_ins"] - 1) * 100
    judge(f"the switches' packet-ins ({counts}), % apart", percent, at_most=5)


def main() -> None:
    trace = "--trace", data("captures/univ1.pcap.gz"), "--duration", 30, "--table-size", 1000
    packet_ins = {}
    for replay, policy in CELLS:
        options = *trace, "--policy", policy, "--replay", replay
        live, simulated = flowbed("run", *options, "--switch", "bmv2"), flowbed("sim", *options)
        packet_ins[replay, policy] = live["packet_ins"]
        apart(f"{policy}, {replay}", simulated, live, "packet_ins", "mean_occupancy", "decisions")
    share = packet_ins["causal", "predictive"] / packet_ins["causal", "lru"] * 100
    judge("predictive's packet-ins with causal replay, % of lru's", share, at_most=55)
    _switches(*trace, "--policy", "adaptive")


if __name__ == "__main__":
    run(main)
