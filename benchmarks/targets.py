"""Helpers with which a benchmark finds its data, runs flowbed and reports against a target."""

import json
import os
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from flowbed.live.checks import require_live, search_path, unshare

OUT = Path("results/benchmarks")
_missed: list[str] = []


def data(name: str) -> Path:
    """Return the path of a file in the folder of public data."""
    if not (folder := os.environ.get("FLOWBED_TEST_DATA")):
        sys.exit("set FLOWBED_TEST_DATA to the folder of public data: see docs/contributing.md")
    return Path(folder) / name


def flowbed(*args: object) -> Any:
    """Run the `flowbed` command, print its warnings, and return its JSON result."""
    command = [sys.executable, "-m", "flowbed", *map(str, args), "--json"]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    if done.returncode:
        sys.exit(done.stderr)
    result = json.loads(done.stdout)
    for warning in result["warnings"]:
        print(f"       warning: {warning}")
    return result


def best_times_s(*jobs: Callable[[], object], rounds: int = 3) -> list[float]:
    """Return each job's best time. The jobs alternate, so that a slow spell affects them all."""
    times_s: list[list[float]] = [[] for _ in jobs]
    for _ in range(rounds):
        for job, own in zip(jobs, times_s, strict=True):
            start_s = time.perf_counter()
            job()
            own.append(time.perf_counter() - start_s)
    return [min(own) for own in times_s]


def judge(
    what: str, value: float, *, at_least: float | None = None, at_most: float | None = None
) -> None:
    """Print a measurement beside its target, and remember whether the target was missed."""
    met = (at_least is None or value >= at_least) and (at_most is None or value <= at_most)
    target = f"at least {at_least:g}" if at_least is not None else f"at most {at_most:g}"
    print(f"{'met   ' if met else 'MISSED'} {what}: {value:,.4g} ({target})", flush=True)
    if not met:
        _missed.append(what)


def apart(name: str, simulated: Any, live: Any, *metrics: str, within: float = 5) -> None:
    """Judge whether a simulated and a live run agree on each metric, `within` this percentage."""
    for metric in metrics:
        values = f"{simulated[metric]:,.0f} simulated, {live[metric]:,.0f} live"
        percent = abs(simulated[metric] / live[metric] - 1) * 100
        judge(f"{name}: {metric} ({values}), % apart", percent, at_most=within)


def run(main: Callable[[], None], *, isolated: bool = False) -> None:
    """Run a benchmark, and exit with status 1 if it missed a target.

    With `isolated`, the process first moves into its own namespaces, as a live run does.
    """
    if isolated and os.getpid() != 1:
        require_live()
        os.execvpe(
            "unshare",
            [*unshare(), sys.executable, *sys.orig_argv[1:]],
            {**os.environ, "PATH": search_path()},
        )
    main()
    sys.exit(bool(_missed))
