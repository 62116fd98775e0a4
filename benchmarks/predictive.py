"""Measures `predictive` against its targets, against simple policies, and without each signal."""

import contextlib
import csv
import os
import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager
from typing import Any
from unittest.mock import patch

from benchmarks.targets import data, judge, run
from controlplane import Policy, native
from controlplane.policies import predictive
from controlplane.policies.predictive.features import FlowTrack, FlowTracker
from flowbed.inputs.shipped import ROOT
from flowbed.scenario.experiment import Experiment
from flowbed.studies.reproduce.findings import experiment
from flowbed.studies.sweep import sensible_sizes, sweep

PACKET_INS = {500: 28_000, 1000: 22_200, 2000: 20_200}
ONE_WAY_REPEATS = {500: 5940, 1000: 1678, 2000: 358}
ONE_WAY = "predictive:replies=none"
BASELINES = ("lru", "fixed:timeout=1", "fixed:timeout=5", "fixed:timeout=10", "adaptive")


def _keeping(*kept: int) -> AbstractContextManager[Any]:
    """Patch `predictive` to use only the features at these positions of a flow's feature tuple."""
    observe = FlowTracker.observe

    def observe_less(self: FlowTracker, track: FlowTrack, *observation: Any) -> None:
        observe(self, track, *observation)
        track.features = tuple(row if i in kept else i for i, row in enumerate(track.features))

    return patch.object(FlowTracker, "observe", observe_less)


@contextlib.contextmanager
def _without_closes() -> Iterator[None]:
    with (
        patch.object(predictive, "FIN_OR_RST", 0),
        patch.object(predictive.Predictive, "on_close", Policy.on_close),
    ):
        yield


def _signals() -> None:
    base = experiment(None, {"traffic": [str(data("captures/univ1.pcap.gz"))], "timing": "ideal"})
    for policy, key, targets in (
        ("predictive", "packet_ins", PACKET_INS),
        (ONE_WAY, "repeat_misses", ONE_WAY_REPEATS),
    ):
        cells = [base.varied(policy, size) for size in targets]
        for (size, target), result in zip(targets.items(), sweep(cells), strict=True):
            judge(f"{policy} at {size}: {key}", result[key], at_most=target)
    changes: dict[str, AbstractContextManager[Any]] = {
        "polls by the clock alone": patch.object(predictive, "MIN_REQUESTS_PER_POLL", 1 << 60),
        "no closes": _without_closes(),
        "no service or hosts": _keeping(0, 1, 6, 7, 8),
        "no pauses or counts": _keeping(1, 2, 3, 4),
        "closes and idle age alone": _keeping(1),
    }
    for name, change in changes.items():
        with change:  # the workers are forked, so they inherit the patch
            print(f"       {name}:", *(f"{r['repeat_misses']:,}" for r in sweep(cells)))


def _other_networks() -> None:
    with data("peers.tsv").open() as file:
        rows = [row for row in csv.DictReader(file, delimiter="\t") if "wand" in row["file"]]
    for row in rows:
        base = experiment(None, {"traffic": [str(data(row["file"]))], "timing": "ideal"})
        for r in sweep([base.varied(p, int(row["entries"])) for p in ("predictive", ONE_WAY)]):
            what = f"{row['file']} at {row['entries']}, {r['policy']}: packet-ins minus flows"
            judge(what, r["packet_ins"] - r["flows"], at_most=int(row["best"]))


def _worst_ratio(base: Experiment) -> float:
    """Return the worst ratio of packet-ins, `predictive` to the best baseline, in six sizes."""
    tight, middling, ample = sensible_sizes(base)
    sizes = max(tight // 2, 2), tight, middling, ample, ample * 4, ample * 25
    ratios = []
    for size in sizes:
        cells = [base.varied(policy, size) for policy in ("predictive", *BASELINES)]
        ours, *theirs = (result["packet_ins"] for result in sweep(cells))
        ratios.append(ours / min(theirs))
    print("      ", *(f"{size}: {ratio:.3f} " for size, ratio in zip(sizes, ratios, strict=True)))
    return float(max(ratios))


def main() -> None:
    if not native.why_plain:  # compiled classes cannot be patched
        os.execve(sys.executable, sys.orig_argv, os.environ | {native.PLAIN: "1"})
    _signals()
    _other_networks()
    sources = [*sorted(data("captures").iterdir()), *sorted((ROOT / "traces").iterdir())]
    for source in sources:
        for key in ("five-tuple", "host-pair"):
            judge(
                f"{source.name} by {key}: packet-ins / the best simple policy's, at worst",
                _worst_ratio(experiment(None, {"traffic": [str(source)], "table.key": key})),
                at_most=1.03,
            )


if __name__ == "__main__":
    run(main)
