"""The simulator against the first release's, and a sweep on two cores against one."""

import json
import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

from benchmarks.targets import best_times_s, data, judge, run
from flowbed.inputs.shipped import ROOT

RELEASE = "8e4737f"


def _run(root: Path, *args: object, cores: int = 2, **environment: str) -> bytes:
    allowed = sorted(os.sched_getaffinity(0))[:cores]
    return subprocess.check_output(
        [sys.executable, "-m", "flowbed", *map(str, args), "--json"],
        cwd=root,
        env=os.environ | environment,
        stderr=subprocess.DEVNULL,
        preexec_fn=lambda: os.sched_setaffinity(0, allowed),
    )


def main() -> None:
    trace = "--trace", data("captures/univ1.pcap.gz").absolute()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        archive = subprocess.check_output(["git", "archive", RELEASE], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        for policy in ("adaptive", "lru", "lru --timing ideal"):
            args = "sim", *trace, "--policy", *policy.split()
            then, now = (partial(_run, root, *args) for root in (folder, ROOT))
            old, new = json.loads(then()), json.loads(now())
            differing = [k for k in ("packet_ins", "evictions", "expiries") if old[k] != new[k]]
            judge(f"{policy}: counts that differ from the release's", len(differing), at_most=0)
            then_s, now_s, plain_s = best_times_s(then, now, partial(now, FLOWBED_PLAIN="1"))
            times = f"{now_s:.2f} s for {then_s:.2f} s; {plain_s:.2f} s as plain Python"
            judge(f"{policy}: times as fast ({times})", then_s / now_s, at_least=1.7)
        sweep = "compare", *trace, "--fresh", "--out", folder / "sweep"
        one_s, two_s = best_times_s(
            *(partial(_run, ROOT, *sweep, cores=cores) for cores in (1, 2)), rounds=1
        )
        what = f"a sweep on two cores ({two_s:.1f} s), as times as fast as on one ({one_s:.1f} s)"
        judge(what, one_s / two_s, at_least=1.5)


if __name__ == "__main__":
    run(main)
