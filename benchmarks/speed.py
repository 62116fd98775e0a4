"""Times the compiled core against plain Python, and a sweep on two cores against one."""

import json
import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

from benchmarks.targets import best_times_s, data, judge, run


def _run(*args: object, cores: int = 2, **environment: str) -> bytes:
    allowed = sorted(os.sched_getaffinity(0))[:cores]
    return subprocess.check_output(
        [sys.executable, "-m", "flowbed", *map(str, args), "--json"],
        env=os.environ | environment,
        stderr=subprocess.DEVNULL,
        preexec_fn=lambda: os.sched_setaffinity(0, allowed),
    )


def main() -> None:
    trace = "--trace", data("captures/univ1.pcap.gz").absolute()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for policy in ("adaptive", "lru", "lru --timing ideal"):
            compiled = partial(_run, "sim", *trace, "--policy", *policy.split())
            plain = partial(compiled, FLOWBED_PLAIN="1")
            ours = json.loads(compiled())
            theirs = json.loads(plain())
            differing = [key for key in ours if ours[key] != theirs[key]]
            judge(f"{policy}: result keys that differ when compiled", len(differing), at_most=0)
            compiled_s, plain_s = best_times_s(compiled, plain)
            what = f"{policy}: speed-up of the compiled core ({compiled_s:.2f} s) on plain Python"
            judge(f"{what} ({plain_s:.2f} s)", plain_s / compiled_s, at_least=1.7)
        sweep = "compare", *trace, "--fresh", "--out", folder / "sweep"
        one_s, two_s = best_times_s(
            *(partial(_run, *sweep, cores=cores) for cores in (1, 2)), rounds=1
        )
        what = f"speed-up of a sweep on two cores ({two_s:.1f} s) against one ({one_s:.1f} s)"
        judge(what, one_s / two_s, at_least=1.5)


if __name__ == "__main__":
    run(main)
