"""Offers BMv2 2,000 new flows a second until its table holds 250,000 rules."""

from benchmarks.targets import flowbed, judge, run


def main() -> None:
    flood = "traffic=[{kind: flood, rate_pps: 2000}]"
    traffic = "--set", "topology=single", "--set", "watch=s1", "--set", flood, "--duration", 125
    table = "--table-size", 300_000, "--policy", "fixed:timeout=600"
    result = flowbed("run", "--switch", "bmv2", *traffic, *table)
    judge("delivered, %", result["delivered"] / result["packets"] * 100, at_least=99.5)
    judge("rules at the end", result["peak_occupancy"], at_least=248_750)
    judge(
        f"failed polls ({result['entries_read']:,} entries read)", result["polls_failed"], at_most=0
    )
    judge("99th percentile of the miss delay, ms", result["miss_delay_ms"]["p99"], at_most=1000)


if __name__ == "__main__":
    run(main)
