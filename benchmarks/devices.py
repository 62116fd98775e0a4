"""Measures `predictive` against the best packet threshold, on switches with slow updates."""

from typing import Any

from benchmarks.targets import data, judge, run
from flowbed.results.result import Result
from flowbed.scenario.experiment import Experiment
from flowbed.studies.reproduce.findings import experiment
from flowbed.studies.sweep import sweep

POLICY = "predictive"
RATES_PER_S = (50, 100, 200, 500, 2000)
COARSE_PACKETS = (1, 2, 3, 5, 8, 12, 16, 22, 32, 50)


def _best_threshold(base: Experiment) -> tuple[int, int]:
    """Return the fewest packet-ins of a threshold from 1 to 50 packets, and that threshold.

    A coarse grid is tried first, and then every threshold between the best one's neighbours.
    """
    packet_ins: dict[int, int] = {}

    def measure(thresholds: list[int]) -> int:
        policies = [f"threshold:packets={n},timeout=10,evict=lru" for n in thresholds]
        results = sweep([base.varied(policy, base.scenario.table.size) for policy in policies])
        packet_ins.update(zip(thresholds, (r["packet_ins"] for r in results), strict=True))
        return min(packet_ins, key=packet_ins.__getitem__)

    place = COARSE_PACKETS.index(measure(list(COARSE_PACKETS)))
    around = COARSE_PACKETS[max(place - 1, 0) : place + 2]
    best = measure([n for n in range(around[0], around[-1]) if n not in packet_ins])
    return packet_ins[best], best


def _compare(name: str, options: dict[str, Any], rate_per_s: int) -> tuple[str, float, Result]:
    """Return a description of one comparison, its ratio of packet-ins, and the policy's result."""
    base = experiment(None, {**options, "replay": "causal", "device.updates_per_s": rate_per_s})
    theirs, packets = _best_threshold(base)
    (ours,) = sweep([base.varied(POLICY, base.scenario.table.size)])
    what = (
        f"{name} at {rate_per_s} updates/s: "
        f"{ours['packet_ins']:,} packet-ins / {theirs:,} with a threshold of {packets}"
    )
    return what, ours["packet_ins"] / theirs, ours


def _capture(name: str, entries: int) -> dict[str, Any]:
    return {"traffic": [str(data(f"captures/{name}.pcap.gz"))], "table.size": entries}


def _targets() -> None:
    for rate_per_s in RATES_PER_S:
        options = _capture("univ1", 1000) | {"duration_s": 60}
        what, ratio, result = _compare("UNIV1's first minute", options, rate_per_s)
        judge(what, ratio, at_most=0.9)
        judge("  p99 miss delay in ms", result["miss_delay_ms"]["p99"], at_most=50)
        judge("  packets lost", result["packets"] - result["delivered"], at_most=0)


def _other_traffic() -> None:
    """Print the same comparison for traffic on which the policy's constants were not chosen."""
    generated = {"duration_s": 60, "table.size": 500}
    second_minute = _capture("univ1", 1000) | {"start_s": 60, "duration_s": 60}
    cases = (
        ("UNIV1's second minute", second_minute, (50, 200)),
        ("wand_2000", _capture("wand_2000", 100), (5, 20)),
        ("wand_2007", _capture("wand_2007", 300), (5, 20)),
        ("datacenter", generated | {"traffic": ["datacenter"]}, (50, 200)),
        ("two-way", generated | {"traffic": ["two-way"]}, (50, 200)),
        (
            "two-way on three switches",
            generated | {"traffic": ["two-way"], "topology": "linear,3"},
            (50, 200),
        ),
    )
    for name, options, rates_per_s in cases:
        for rate_per_s in rates_per_s:
            what, ratio, result = _compare(name, options, rate_per_s)
            delay_ms = result["miss_delay_ms"]["p99"]
            print(f"       {what}: {ratio:.2f}, p99 miss delay {delay_ms:.0f} ms", flush=True)


def main() -> None:
    _targets()
    _other_traffic()


if __name__ == "__main__":
    run(main)
