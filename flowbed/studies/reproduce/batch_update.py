"""Reruns the batch-update paper (Cui et al.): rule updates in batches and one by one.

The first experiment times the controller's own classifier. The second simulates a switch that
rebuilds its look-up tree for each write request.
"""

import math
import random
import time
from collections.abc import Sequence
from typing import NamedTuple

from controlplane.acl.rules import ANY, Classifier, Match
from controlplane.flow import IPV4_MAPPED
from controlplane.messages import Op
from controlplane.settings import BatchOptions
from controlplane.writes.batcher import Batcher
from flowbed.results.report.plot import Plot, lines
from flowbed.studies.reproduce.findings import Claim, PaperFindings, experiment
from flowbed.studies.sweep import sweep

COUNTS = (10, 100, 1000, 5000, 50_000)
TABLES = (1, 2, 4, 8, 16, 32, 64)
_SAMPLED_ABOVE = 1000
_SAMPLES = 8

REQUEST_S = 0.00918
"""The paper's time for one update, with its rebuild, in a table of 1,000 entries (its Table 2)."""
FLOWS_PER_S = (50, 100, 200, 500, 1000, 2000)
_KEEPS_UP = 0.95
"""A switch keeps up if it installs rules at this fraction of the rate of new flows."""


class UpdateCost(NamedTuple):
    """The mean time of one update, split into preparing it and rebuilding the classifier."""

    prepare_s: float
    rebuild_s: float

    @property
    def total_s(self) -> float:
        return self.prepare_s + self.rebuild_s


def synthetic_rules(count: int) -> list[Match]:
    """Return rules like an ACL's: long prefixes in 256 networks, and mostly one server port."""
    rng = random.Random(count)

    def prefix() -> tuple[int, int]:
        free = rng.choice((0, 0, 0, 4, 8, 16))
        low = (
            IPV4_MAPPED
            | (10 << 24 | rng.randrange(256) << 16 | rng.getrandbits(16)) >> free << free
        )
        return low, low + (1 << free) - 1

    ports = [rng.randrange(1, 2000) for _ in range(count)]
    return [(prefix(), prefix(), (6, 6), ANY[3], (p, p + rng.choice((0, 0, 0, 99)))) for p in ports]


def load(
    rules: Sequence[Match], options: BatchOptions, tables: int = 1, loaded: int = 0
) -> UpdateCost:
    """Measure the time to load rules into `tables` tables, when updates arrive back to back.

    The first `loaded` rules are put in place before the clock starts.
    """
    batcher = Batcher[int, int, Match, bool](range(tables), options)
    clock = time.perf_counter
    for i in range(loaded):
        batcher.tables[i % tables][i] = rules[i], True
    rebuild_s = 0.0
    start_s = clock()
    batcher.merge(start_s)
    for i in range(loaded, len(rules)):
        batcher.store.append((Op.ADD, i % tables, i, rules[i], True))
        if batcher.due_s() <= clock() or i == len(rules) - 1:
            touched = {table for table, _ in batcher.merge(clock())}
            before_s = clock()
            for table in touched:
                Classifier([match for _, (match, _) in sorted(batcher.tables[table].items())])
            rebuild_s += clock() - before_s
            batcher.merge(clock())  # the time threshold counts from the end of a rebuild
    count = len(rules) - loaded
    return UpdateCost((clock() - start_s - rebuild_s) / count, rebuild_s / count)


def one_by_one(rules: Sequence[Match]) -> UpdateCost:
    """Time the loading of rules without batching.

    Loading a large rule set this way takes too long, so its cost is estimated as the mean of a few
    evenly spaced updates.
    """
    options = BatchOptions(mode="one-by-one")
    if len(rules) <= _SAMPLED_ABOVE:
        return load(rules, options)
    places = [math.floor((i + 0.5) / _SAMPLES * len(rules)) for i in range(_SAMPLES)]
    costs = [load(rules[: place + 1], options, loaded=place) for place in places]
    return UpdateCost(*(sum(part) / _SAMPLES for part in zip(*costs, strict=True)))


def _thresholds(count: int, time_s: float) -> BatchOptions:
    return BatchOptions(mode="threshold", count=count, time_s=time_s)


def _plots(
    singly: dict[int, UpdateCost], batched: dict[int, UpdateCost]
) -> tuple[list[Plot], dict[int, UpdateCost]]:
    """Return the plots, and the cost of loading 640 rules into each number of tables."""

    def microseconds(
        costs: dict[int, UpdateCost], part: str = "total_s"
    ) -> list[tuple[int, float]]:
        return [(x, getattr(cost, part) * 1e6) for x, cost in costs.items()]

    label = "time per update, µs"
    by_count = {"one by one": microseconds(singly), "count 1,000": microseconds(batched)}
    for count in (10, 100):
        by_count[f"count {count}"] = microseconds(
            {n: load(synthetic_rules(n), _thresholds(count, 1)) for n in COUNTS if n <= count * 100}
        )
    by_time = {
        f"count {count:,}": [
            (ms, load(synthetic_rules(5000), _thresholds(count, ms / 1000)).total_s * 1e6)
            for ms in (0.1, 0.3, 1, 3, 10)
        ]
        for count in (100, 1000, 5000)
    }
    few = {n: load(synthetic_rules(640), _thresholds(100, 0.001), n) for n in TABLES}
    many = {n: load(synthetic_rules(16_000), _thresholds(1000, 1), n) for n in TABLES}
    parts = {
        f"{part}, {how}": microseconds(costs, f"{part}_s")
        for how, costs in (("one by one", singly), ("count 1,000", batched))
        for part in ("prepare", "rebuild")
    }
    by_tables = {
        "640 rules, count 100": microseconds(few),
        "16,000 rules, count 1,000": microseconds(many),
    }
    logs = {"log_x": True, "log_y": True}
    return [
        lines(
            "count",
            "Time per update against the number of rules loaded, for each count threshold.",
            ("rules loaded", label),
            by_count,
            **logs,
        ),
        lines(
            "time",
            "Time per update against the time threshold, when 5,000 rules are loaded.",
            ("time threshold, ms", label),
            by_time,
            log_x=True,
        ),
        lines(
            "parts",
            "Time per update, split into preparing the rules and rebuilding the classifier.",
            ("rules loaded", label),
            parts,
            **logs,
        ),
        lines(
            "tables",
            "Time per update when the same rules are spread over more tables.",
            ("tables", label),
            by_tables,
            log_x=True,
        ),
    ], few


def at_the_switch(workers: int | None = None) -> tuple[list[Claim], Plot]:
    """Offer new flows to a switch that pays for each write request, and count its installs."""
    single = BatchOptions(mode="one-by-one")
    batched = _thresholds(100, 0.001)
    thresholds = [_thresholds(n, ms / 1000) for n in (10, 100, 1000) for ms in (1, 5, 10)]
    modes = {"one by one": single, "count 100, time 1 ms": batched}
    top = FLOWS_PER_S[-1]
    jobs = [(batch, rate) for batch in modes.values() for rate in FLOWS_PER_S]
    jobs += [(batch, top) for batch in thresholds if batch != batched]
    runs = [
        experiment(
            None,
            {
                "topology": "single",
                "duration_s": 2,
                "policy": "lru",
                "table.size": 1000,
                "device.request_s": REQUEST_S,
                "batch": batch.model_dump(),
                "traffic": [{"kind": "flood", "rate_pps": rate}],
            },
        )
        for batch, rate in jobs
    ]
    installs_per_s = {
        job: result["peak_installs_per_s"]
        for job, result in zip(jobs, sweep(runs, workers=workers), strict=True)
    }
    singly = installs_per_s[single, top]
    slowest = min(installs_per_s[batch, top] for batch in thresholds)
    claims = [
        Claim(
            f"At {top:,} new flows a second, the switch keeps up with batches but not one by one",
            "only batches keep up",
            f"{installs_per_s[batched, top]:,} installs a second, against {singly:,}",
            installs_per_s[batched, top] >= _KEEPS_UP * top > singly,
        ),
        Claim(
            "The switch applies batches faster than one-by-one updates, whatever the thresholds",
            "faster with all nine pairs",
            f"at least {slowest / singly:.1f}× as fast",
            slowest > singly,
        ),
    ]
    plot = lines(
        "switch",
        f"Rules installed a second, when each write request costs {REQUEST_S * 1000:g} ms.",
        ("new flows a second", "peak installs a second"),
        {
            label: [(rate, installs_per_s[batch, rate]) for rate in FLOWS_PER_S]
            for label, batch in modes.items()
        },
        log_x=True,
        log_y=True,
    )
    return claims, plot


def rerun(workers: int | None = None) -> PaperFindings:
    singly = {n: one_by_one(synthetic_rules(n)) for n in COUNTS}
    batched = {n: load(synthetic_rules(n), _thresholds(1000, 0.1)) for n in COUNTS}
    plots, few = _plots(singly, batched)
    small, large = (singly[n].total_s / batched[n].total_s for n in (1000, 50_000))
    share = singly[1000].rebuild_s / singly[1000].total_s
    growth = few[64].total_s / few[1].total_s
    claims = [
        Claim(
            "Batching loads 1,000 rules faster than one-by-one updates",
            "150×",
            f"{small:,.0f}×",
            small >= 150,
        ),
        Claim(
            "Batching loads 50,000 rules faster than one-by-one updates",
            "18×",
            f"{large:,.0f}×",
            large >= 18,
        ),
        Claim(
            "Rebuilding the classifier takes most of a one-by-one update's time",
            "93%",
            f"{share:.1%}",
            share >= 0.9,
        ),
        Claim(
            "Loading 640 rules into 64 tables takes longer than into one",
            "longer",
            f"{growth:.1f}×",
            growth > 1,
        ),
    ]
    switch_claims, switch_plot = at_the_switch(workers)
    claims += switch_claims
    plots.append(switch_plot)
    method = (
        "The loading times were measured on this machine, with generated rules and the "
        f"controller's own batcher and classifier. Above {_SAMPLED_ABOVE:,} rules, the one-by-one "
        f"time is the mean of {_SAMPLES} evenly spaced updates. The claims about the switch come "
        f"from simulations in which each write request costs {REQUEST_S * 1000:g} ms, the paper's "
        "time for one update of a table with 1,000 entries. They use the paper's thresholds: "
        "10, 100 or 1,000 updates, and 1, 5 or 10 ms."
    )
    return PaperFindings("batch-update", "Batch update (Cui et al.)", method, claims, plots)
