"""Reruns the flow-cache paper (Lee et al.): hit rates under bursts of mice, and look-up times."""

import time
from typing import Any

from controlplane.cache.flowcache import FlowCache
from controlplane.flow import Flow
from controlplane.messages import Key
from controlplane.settings import CacheOptions
from flowbed.results.report.plot import lines
from flowbed.results.result import Result
from flowbed.studies.reproduce.findings import Claim, PaperFindings, experiment
from flowbed.studies.sweep import sweep

BUCKETS = (1024, 2048, 4096, 8192)
SMALL_BUCKETS = (32, 128, 512, 2048)
VARIANTS: dict[str, dict[str, Any]] = {
    "differential, LRU": {},
    "differential, FIFO": {"cache.replacement": "fifo"},
    "differential, random": {"cache.replacement": "random"},
    "one shared LRU": {"cache.layout": "shared"},
}


def _hit_rate(result: Result, *classes: str) -> float:
    """Return the cache's hit rate over these classes, which are `mice` and `elephants`."""
    hits, lookups = (
        sum(result["cache"][name][count] for name in classes) for count in ("hits", "lookups")
    )
    return float(hits / lookups)


def _time_operations(layout: str, bucket_size: int) -> tuple[float, float]:
    """Time one look-up in a full bucket, and the insert that overflows the bucket, in seconds."""
    options = CacheOptions.model_validate(
        {"entries": 2 * bucket_size, "bucket_size": bucket_size, "layout": layout}
    )
    cache = FlowCache(options)
    keys = [Key(1, 2, Flow.of(i, 1)) for i in range(bucket_size + 1)]
    for key in keys[1:]:
        cache.put("s1", key, 2, 1.0, False, 0.0)
    sample = keys[1 :: bucket_size // 128]
    start_s = time.perf_counter()
    for key in sample:
        cache.get("s1", key, 0.0)
    looked_s = time.perf_counter()
    cache.put("s1", keys[0], 2, 1.0, False, 0.0)
    return (looked_s - start_s) / len(sample), time.perf_counter() - looked_s


def rerun(workers: int | None = None) -> PaperFindings:
    jobs = [(name, size) for name in VARIANTS for size in SMALL_BUCKETS]
    runs = [
        experiment("flow-cache", {**VARIANTS[name], "cache.bucket_size": size})
        for name, size in jobs
    ]
    results = dict(zip(jobs, sweep(runs, workers=workers), strict=True))
    lru, fifo, random_rate, shared = (
        _hit_rate(results[name, 512], "mice", "elephants") for name in VARIANTS
    )
    elephants, shared_elephants = (
        _hit_rate(results[name, 512], "elephants")
        for name in ("differential, LRU", "one shared LRU")
    )
    hashed, linear = (
        {n: min(_time_operations(layout, n) for _ in range(3)) for n in BUCKETS}
        for layout in ("differential", "linear")
    )
    claims = [
        Claim(
            "Bursts of mice (light flows) do not hurt the hit rate of elephants (heavy flows)",
            "unaffected",
            f"{elephants:.1%}, against {shared_elephants:.1%} in one shared LRU",
            elephants >= 0.95 and elephants > shared_elephants,
        ),
        Claim(
            "Separate buckets for elephants and mice hit more often than one shared table",
            "more",
            f"{lru:.1%} against {shared:.1%}",
            lru > shared,
        ),
        Claim(
            "LRU replacement hits more often than FIFO and random replacement",
            "more",
            f"{lru:.1%}, {fifo:.1%} and {random_rate:.1%}",
            lru > max(fifo, random_rate),
        ),
        Claim(
            "With 8,192 entries, a hashed look-up is faster than a linear search",
            "faster",
            f"{linear[8192][0] / hashed[8192][0]:,.0f}×",
            linear[8192][0] > hashed[8192][0],
        ),
    ]
    plots = [
        lines(
            f"hit-rate-{label.split()[0]}",
            f"Hit rate of {label} against bucket size, in a cache of 2,048 entries.",
            ("bucket size, entries", "hit rate, %"),
            {
                name: [(n, 100 * _hit_rate(results[name, n], *classes)) for n in SMALL_BUCKETS]
                for name in VARIANTS
            },
            log_x=True,
        )
        for label, classes in (
            ("all returning flows", ("mice", "elephants")),
            ("elephants", ("elephants",)),
        )
    ]
    times = {
        "look-up, hashed": [(n, hashed[n][0] * 1e6) for n in BUCKETS],
        "look-up, linear": [(n, linear[n][0] * 1e6) for n in BUCKETS],
        "one doubling": [(n, hashed[n][1] * 1e6) for n in BUCKETS],
    }
    plots.append(
        lines(
            "times",
            "Time to look up a rule, and to double the buckets when one overflows.",
            ("bucket size, entries", "µs"),
            times,
            log_y=True,
        )
    )
    method = (
        "These runs simulate the flow-cache scenario. The paper gives no numbers, so each claim "
        "says only which design does better."
    )
    return PaperFindings("flow-cache", "Flow cache (Lee et al.)", method, claims, plots)
