"""Checks that busy rules at the end of a large table survive BMv2's ageing scan.

BMv2's scan races with hits on those rules. Each run takes a minute. The argument is the number of
runs, 20 by default.
"""

import json
import sys

from benchmarks.targets import OUT, flowbed, judge, run

FLOWS = 20_000
HOT = 500


def main() -> None:
    OUT.mkdir(parents=True, exist_ok=True)
    packets = [(i / 2000, i) for i in range(FLOWS)]
    packets += [(10 + i / 5000, FLOWS - HOT + i % HOT) for i in range(40 * 5000)]
    rows = (f"{time_s},192.0.2.1,192.0.2.2,udp,{10_000 + flow},9\n" for time_s, flow in packets)
    (trace := OUT / "ageing.csv").write_text("time,src,dst,proto,sport,dport\n" + "".join(rows))
    options = "--trace", trace, "--policy", "fixed:timeout=120", "--table-size", 30_000
    results = [
        flowbed("run", "--switch", "bmv2", *options)
        for _ in range(int(sys.argv[1]) if sys.argv[1:] else 20)
    ]
    shares = [round(result["delivered"] / result["packets"] * 100, 3) for result in results]
    print("      ", json.dumps(shares))
    judge("delivered in the worst run, %", min(shares), at_least=99.5)
    judge("runs with a restart", sum(bool(result["restarts"]) for result in results), at_most=0)
    judge("busy rules that expired", sum(result["expiries"] for result in results), at_most=0)


if __name__ == "__main__":
    run(main)
