"""Compares the simulator with BMv2 for a distant controller, the flow cache and a fat tree.

It takes 6 minutes.
"""

from benchmarks.targets import apart, data, flowbed, judge, run

ON_BMV2 = "--switch", "bmv2"
ONE_SWITCH = "--set", "topology=single,2"


def _median_ms(*options: object) -> tuple[float, float]:
    """Return the median miss delay on one switch, in the simulator and on BMv2."""
    options += ONE_SWITCH
    simulated = flowbed("sim", *options)
    live = flowbed("run", *options, *ON_BMV2)
    return simulated["miss_delay_ms"]["p50"], live["miss_delay_ms"]["p50"]


def main() -> None:
    simulated, live = _median_ms("--duration", 15, "--set", "control_delay_s=0.025")
    judge(
        "simulated median miss delay at a control delay of 25 ms, in ms",
        simulated,
        at_least=50,
        at_most=60,
    )
    judge(f"the same on BMv2 ({live} ms), % apart", abs(live / simulated - 1) * 100, at_most=10)
    returning: list[object] = ["--duration", 25, "--policy", "fixed:timeout=0.3"]
    returning += "--set", "control_delay_s=0.05", "--set", "traffic=[{kind: ping, interval_s: 2}]"
    plain, cached = (_median_ms(*returning, "--set", f"cache.entries={n}") for n in (0, 256))
    judge("simulated at 50 ms without the flow cache, in ms", plain[0], at_least=100)
    judge("simulated at 50 ms with the flow cache, in ms", cached[0], at_most=10)
    judge(
        f"the cache's speed-up on BMv2 ({plain[1]} to {cached[1]} ms)",
        plain[1] / cached[1],
        at_least=5,
    )
    trace = "--trace", data("captures/univ1.pcap.gz")
    spread = "fat-tree", *trace, "--spread", "--duration", 10, "--slow", 20
    apart("fat tree", flowbed("sim", *spread), flowbed("run", *spread, *ON_BMV2), "packet_ins")


if __name__ == "__main__":
    run(main)
