"""The demos of the five methods, which docs/methods.md describes.

A demo runs the shipped scenario `demo-METHOD` live. It then simulates the same traffic without the
method, once for each baseline, and compares the runs.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from operator import itemgetter
from pathlib import Path
from typing import Any, Literal

from controlplane.errors import InputError, suggest
from flowbed import api
from flowbed.progress import Progress
from flowbed.results.objects import Result

PING_DEADLINE_MS = 100


@dataclass(frozen=True)
class Baseline:
    """A variant of a demo's scenario that does without the method."""

    label: str
    folder: str
    options: Mapping[str, Any]
    """The options that differ from the scenario's, as `--set` takes them."""


@dataclass(frozen=True)
class Demo:
    """The demo of one method. The first baseline and the first metric give its headline effect."""

    method: str
    title: str
    watch_for: str
    label: str
    """The name of the live run in the table of results."""
    baselines: tuple[Baseline, ...]
    metrics: Mapping[str, Callable[[Result], float | str]]
    """The columns of the table of results. The first is a count, for which lower is better."""

    @property
    def scenario(self) -> str:
        return f"demo-{self.method}"

    def run_live(
        self, switch: Literal["auto", "bmv2", "embedded"], out: Path | None, progress: Progress
    ) -> Result:
        """Run the scenario on live switches, and save the result in `out`/METHOD/live."""
        folder = out and out / self.method / "live"
        return api.run(self.scenario, switch=switch, out=folder, progress=progress)

    def simulate_baselines(self, out: Path | None, progress: Progress) -> list[Result]:
        """Simulate each baseline, and save its result in a folder beside the live run's."""
        return [
            api.simulate(
                self.scenario,
                set=baseline.options,
                out=out and out / self.method / baseline.folder,
                progress=progress,
            )
            for baseline in self.baselines
        ]

    def headline(self, results: list[Result]) -> tuple[str, float, float]:
        """Return the first metric's name, and its values in the live run and the first baseline."""
        name, measure = next(iter(self.metrics.items()))
        return name, float(measure(results[0])), float(measure(results[1]))


def _ping_rtts_ms(result: Result) -> list[float | None]:
    """Return the RTT of each ping of the scenario's ping source, or None for a lost ping."""
    return next(list(source["rtts_ms"]) for source in result["sources"] if source["kind"] == "ping")


def _ping_rtts_text(result: Result) -> str:
    return " ".join("lost" if rtt is None else f"{rtt:.0f}" for rtt in _ping_rtts_ms(result))


def _failed_pings(result: Result) -> int:
    return sum(rtt is None or rtt > PING_DEADLINE_MS for rtt in _ping_rtts_ms(result))


def _top_class_refusals(result: Result) -> int:
    return int(next(iter(result["classes"].values()))["drop_flows"])


DEMOS = (
    Demo(
        method="load-modes",
        title="Load-mode timeouts",
        watch_for="While the table has free entries, flows that return get longer timeouts and "
        "miss less. From 3 s, watch a wave of short flows take the table from low load through "
        "high load to overflow avoidance, and back.",
        label="load modes",
        baselines=(
            Baseline("1 s timeout", "fixed-1s", {"policy": "fixed:timeout=1"}),
            Baseline("10 s timeout", "fixed-10s", {"policy": "fixed:timeout=10"}),
        ),
        metrics={
            "packet-ins": itemgetter("packet_ins"),
            "evictions": itemgetter("evictions"),
            "mean entries": lambda result: round(result.mean_occupancy),
        },
    ),
    Demo(
        method="sat-flow",
        title="SAT-FLOW",
        watch_for="At 6 s a satellite handover ends the path, so watch the table empty as "
        "SAT-FLOW prunes the old path's rules. A full table refuses new flows, so above 95% "
        "occupancy SAT-FLOW shortens timeouts, most for the lowest traffic class.",
        label="SAT-FLOW",
        baselines=(
            Baseline("doubling timeout", "exponential", {"policy": "exponential"}),
            Baseline("50 s timeout", "fixed-50s", {"policy": "fixed:timeout=50,evict=none"}),
        ),
        metrics={
            "refused flows": itemgetter("drop_flows"),
            "in the top class": _top_class_refusals,
            "pruned rules": itemgetter("pruned"),
        },
    ),
    Demo(
        method="batch-update",
        title="Batched updates",
        watch_for="The controller collects rule updates, and writes them when 20 are waiting or "
        "50 ms have passed. Watch the batches grow with the rate of new flows, at the cost of more "
        "packet-ins while each rule waits for its batch.",
        label="batches",
        baselines=(
            Baseline("one by one", "one-by-one", {"batch.mode": "one-by-one"}),
            Baseline("batches with no wait", "auto", {"batch.mode": "auto"}),
        ),
        metrics={
            "write requests": itemgetter("write_requests"),
            "updates": itemgetter("updates_sent"),
            "packet-ins": itemgetter("packet_ins"),
        },
    ),
    Demo(
        method="flow-cache",
        title="Flow cache",
        watch_for="The controller is 100 ms away, and a rule expires after 1 s without a packet. "
        "From 2.5 s, watch the cache beside the switch restore the rules of returning "
        "flows, which saves each a round trip to the controller.",
        label="flow cache",
        baselines=(Baseline("no cache", "no-cache", {"cache.entries": 0}),),
        metrics={
            "controller decisions": itemgetter("decisions"),
            "cache hits": itemgetter("cache_hits"),
            "ping RTTs, ms": _ping_rtts_text,
        },
    ),
    Demo(
        method="mlfq",
        title="Multi-layer fair queueing (MLFQ)",
        watch_for="From 1 s to 7 s h1 floods the controller, while h2 on the same switch needs "
        f"each ping answered within {PING_DEADLINE_MS} ms. Watch the controller's queue split by "
        "switch and then by port, which isolates the flood, and merge again afterwards.",
        label="MLFQ",
        baselines=(Baseline("one FIFO queue", "fifo", {"queue.discipline": "fifo"}),),
        metrics={"late or lost pings": _failed_pings, "ping RTTs, ms": _ping_rtts_text},
    ),
)


def chosen_demos(method: str | None) -> list[Demo]:
    """Return the demo of `method`, or all five for None. Raise InputError for an unknown name."""
    chosen = [demo for demo in DEMOS if method in (None, demo.method)]
    if not chosen:
        known = [demo.method for demo in DEMOS]
        raise InputError(f"no method {method!r}; {suggest(str(method).lower(), known)}")
    return chosen
