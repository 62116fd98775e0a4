"""Runs the MLFQ paper's experiment live: which pings survive a flood, for each queue discipline."""

from typing import Any

from benchmarks.targets import flowbed, judge, run
from flowbed.studies.reproduce.mlfq import fails

SLOW = 4
"""At full speed, the pings' RTTs measure the host's cores instead of the queue disciplines."""


def _pings(rate_pps: int, *settings: str) -> Any:
    """Run the flood scenario, and return the results of its two ping pairs."""
    options = [f"--set={setting}" for setting in (f"traffic.0.rate_pps={rate_pps}", *settings)]
    result = flowbed("run", "flood", "--slow", SLOW, *options)
    pings = result["sources"][1:]
    outcomes = "; ".join(
        f"{p['answered']} of {p['packets']}, {p['median_rtt_ms']} ms" for p in pings
    )
    print(f"       {result['engine']}, {rate_pps} a second, {' '.join(settings)}: {outcomes}")
    return pings


def main() -> None:
    for queue, expected in (
        ("fifo", [True, True]),
        ("slfq", [True, False]),
        ("mlfq", [False, False]),
    ):
        failed = [fails(ping) for ping in _pings(1500, f"queue.discipline={queue}")]
        judge(
            f"{queue}: ping pairs with the paper's outcome",
            sum(a == b for a, b in zip(failed, expected, strict=True)),
            at_least=2,
        )
    protection = "protect.throttle=true", "protect.fair_share=true"
    for quiet, flooded in zip(_pings(0, *protection), _pings(10_000, *protection), strict=True):
        pair = "{} to {}".format(*quiet["pair"])
        judge(
            f"{pair}: pings lost under a flood of 10 times the service rate",
            flooded["packets"] - flooded["answered"],
            at_most=0,
        )
        judge(
            f"{pair}: median RTT with the flood / without",
            (flooded["median_rtt_ms"] or 1e9) / quiet["median_rtt_ms"],
            at_most=2,
        )


if __name__ == "__main__":
    run(main)
