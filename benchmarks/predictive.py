"""`predictive` against its targets and the simple policies, and with each signal taken away."""

import contextlib
from collections.abc import Iterator
from contextlib import AbstractContextManager
from typing import Any
from unittest.mock import patch

from benchmarks.targets import data, judge, run
from controlplane import Policy
from controlplane.policies import predictive
from controlplane.policies.predictive.sightings import Sightings, Track
from flowbed.inputs.shipped import ROOT
from flowbed.reproduce.findings import experiment
from flowbed.results.sweep import sensible_sizes, sweep
from flowbed.scenario.experiment import Experiment

TARGETS = {500: 8800, 1000: 3790, 2000: 1625}
RIVALS = ("lru", "fixed:timeout=1", "fixed:timeout=5", "fixed:timeout=10", "adaptive")


def _keeping(*kept: int) -> AbstractContextManager[Any]:
    """Only these features of a flow, by their place in `Sightings.saw`."""
    saw = Sightings.saw

    def saw_less(self: Sightings, track: Track, *sighting: Any) -> None:
        saw(self, track, *sighting)
        track.features = tuple(row if i in kept else i for i, row in enumerate(track.features))

    return patch.object(Sightings, "saw", saw_less)


@contextlib.contextmanager
def _without_closes() -> Iterator[None]:
    with (
        patch.object(predictive, "FIN_OR_RST", 0),
        patch.object(predictive.Predictive, "on_close", Policy.on_close),
    ):
        yield


def _signals() -> None:
    base = experiment(None, {"traffic": [str(data("captures/univ1.pcap.gz"))], "timing": "ideal"})
    cells = [base.varied("predictive", size) for size in TARGETS]
    for (size, target), result in zip(TARGETS.items(), sweep(cells), strict=True):
        judge(f"repeat misses at {size}", result["repeat_misses"], at_most=target)
    changes: dict[str, AbstractContextManager[Any]] = {
        "one poll a second": patch.object(predictive.Predictive, "poll_interval_s", lambda *_: 1),
        "no closes": _without_closes(),
        "no service or hosts": _keeping(0, 5, 6, 7),
        "no pauses or counts": _keeping(0, 1, 2, 3),
        "closes and idle age alone": _keeping(0),
    }
    for name, change in changes.items():
        with change:  # the workers are forked, so they have it too
            print(f"       {name}:", *(f"{r['repeat_misses']:,}" for r in sweep(cells)))


def _worst_ratio(base: Experiment) -> float:
    tight, middling, ample = sensible_sizes(base)
    sizes = max(tight // 2, 2), tight, middling, ample, ample * 4, ample * 25
    ratios = []
    for size in sizes:
        cells = [base.varied(policy, size) for policy in ("predictive", *RIVALS)]
        ours, *theirs = (result["packet_ins"] for result in sweep(cells))
        ratios.append(ours / min(theirs))
    print("      ", *(f"{size}: {ratio:.3f} " for size, ratio in zip(sizes, ratios, strict=True)))
    return float(max(ratios))


def main() -> None:
    _signals()
    sources = [*sorted(data("captures").iterdir()), *sorted((ROOT / "traces").iterdir())]
    for source in sources:
        for key in ("five-tuple", "host-pair"):
            judge(
                f"{source.name} by {key}: packet-ins over the best simple policy's, at worst",
                _worst_ratio(experiment(None, {"traffic": [str(source)], "table.key": key})),
                at_most=1.03,
            )


if __name__ == "__main__":
    run(main)
