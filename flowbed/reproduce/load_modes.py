"""Adaptive timeouts against fixed ones, by host pair, on the first 100,000 packets."""

import dataclasses
from pathlib import Path

from flowbed.reproduce.findings import Claim, Findings, experiment
from flowbed.results.report.plot import lines
from flowbed.results.sweep import sweep

PACKETS = 100_000
SIZES = (100, 150, 200, 250)
FIXED = ("fixed:timeout=1", "fixed:timeout=5", "fixed:timeout=10")


def rerun(trace: str | None) -> Findings:
    if trace:
        base = experiment(
            None,
            {
                "traffic": [{"kind": "trace", "file": trace}],
                "table.key": "host-pair",
                "timing": "ideal",
            },
        )
    else:
        source = {"kind": "datacenter", "flows_per_s": 60}
        base = experiment(
            None,
            {"traffic": [source], "table.key": "host-pair", "timing": "ideal", "duration_s": 37},
        )
    packets = base.traffic.packets.take(slice(PACKETS))
    traffic = dataclasses.replace(base.traffic, packets=packets)
    base = dataclasses.replace(base, traffic=traffic, duration_s=float(packets.time_s[-1]))
    cells = [(policy, size) for policy in (*FIXED, "adaptive") for size in SIZES]
    results = dict(zip(cells, sweep([base.varied(*cell) for cell in cells]), strict=True))
    ours, short, long = (results[policy, SIZES[0]] for policy in ("adaptive", FIXED[0], FIXED[-1]))
    savings = [1 - ours["packet_ins"] / results[policy, SIZES[0]]["packet_ins"] for policy in FIXED]
    roomy_short, roomy_long = results[FIXED[0], SIZES[-1]], results[FIXED[-1], SIZES[-1]]
    claims = [
        Claim(
            "Fewer packet-ins than fixed timeouts, at 100 entries",
            "50% to 67% (UNIV1), 10% to 68% (UNIV2)",
            f"{min(savings):z.0%} to {max(savings):z.0%}",
            min(savings) >= 0.1 and max(savings) >= 0.5,
        ),
        Claim(
            "A 1 s timeout sends more packet-ins than 10 s, at 250 entries",
            "more",
            f"{roomy_short['packet_ins']:,} against {roomy_long['packet_ins']:,}",
            roomy_short["packet_ins"] > roomy_long["packet_ins"],
        ),
        Claim(
            "Evictions lie between those of 1 s and 10 s, at 100 entries",
            "between",
            f"{ours['evictions']:,}, against {short['evictions']:,} and {long['evictions']:,}",
            short["evictions"] <= ours["evictions"] <= long["evictions"],
        ),
    ]
    plots = [
        lines(
            measure.replace("_", "-"),
            f"{label.capitalize()} against table size.",
            ("table size, entries", label),
            {
                policy: [(n, results[policy, n][measure]) for n in SIZES]
                for policy in (*FIXED, "adaptive")
            },
        )
        for measure, label in (("packet_ins", "packet-ins"), ("evictions", "evictions"))
    ]
    used = (
        Path(trace).name
        if trace
        else "a generated workload, since no capture was given with --trace"
    )
    method = f"{packets.size:,} packets of {used}; host-pair key, ideal timing."
    return Findings("load-modes", "Load modes (Zhang et al.)", method, claims, plots)
