"""Whether the simulator and the two switches agree, on a real capture. Takes 10 minutes."""

from benchmarks.targets import apart, data, flowbed, judge, run

CELLS = [(policy, size) for policy in ("fixed", "adaptive", "lru") for size in (500, 1000)]


def main() -> None:
    trace = "--trace", data("captures/univ1.pcap.gz")
    short = *trace, "--duration", 30, "--table-size", 1000, "--policy", "adaptive"
    bmv2, embedded = (flowbed("run", *short, "--switch", switch) for switch in ("bmv2", "embedded"))
    for result in (bmv2, embedded):
        judge(
            f"delivered by {result['engine']}, %",
            result["delivered"] / result["packets"] * 100,
            at_least=99.5,
        )
    counts = f"{embedded['packet_ins']:,} and {bmv2['packet_ins']:,}"
    judge(
        f"the switches' packet-ins ({counts}), % apart",
        abs(embedded["packet_ins"] / bmv2["packet_ins"] - 1) * 100,
        at_most=5,
    )
    repeats = {}
    for policy, size in [*CELLS, ("predictive", 1000)]:
        options = *trace, "--duration", 60, "--table-size", size, "--policy", policy
        live, simulated = flowbed("run", *options, "--switch", "bmv2"), flowbed("sim", *options)
        repeats[policy, size] = live["repeat_misses"]
        apart(f"{policy} at {size}", simulated, live, "packet_ins", "mean_occupancy", "decisions")
    for rival, target in (("lru", 40), ("adaptive", 25)):
        ours, theirs = repeats["predictive", 1000], repeats[rival, 1000]
        judge(
            f"predictive's repeat misses ({ours:,}), % below {rival}'s ({theirs:,})",
            (1 - ours / theirs) * 100,
            at_least=target,
        )


if __name__ == "__main__":
    run(main)
