"""Times `flowbed curves` against one simulation, and checks how its time grows with the trace."""

import resource
import tempfile
from functools import partial
from pathlib import Path

from benchmarks.simulation import repeat
from benchmarks.targets import best_times_s, data, flowbed, judge, run


def main() -> None:
    univ1 = data("captures/univ1.pcap.gz")
    with tempfile.TemporaryDirectory() as folder:
        curves = partial(flowbed, "curves", "--out", folder, "--trace")
        curves_s, sim_s = best_times_s(
            partial(curves, univ1), partial(flowbed, "sim", "--trace", univ1), rounds=5
        )
        judge(f"curves ({curves_s:.2f} s) / one sim ({sim_s:.2f} s)", curves_s / sim_s, at_most=1)
        small = Path(folder) / "small"
        large = Path(folder) / "large"
        repeat(univ1, small, 1_000_000)
        repeat(univ1, large, 10_000_000)
        small_s, large_s = best_times_s(partial(curves, small), partial(curves, large), rounds=1)
        what = f"time for ten times the packets ({large_s:.0f} s), ratio"
        judge(what, large_s / small_s, at_most=12)
        peak_gb = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * 1024 / 1e9
        judge("peak memory for 10 million packets, GB", peak_gb, at_most=1.5)


if __name__ == "__main__":
    run(main)
