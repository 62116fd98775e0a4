"""Adaptive timeouts against fixed ones, by host pair, on the first 100,000 packets."""

import dataclasses
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from controlplane.errors import InputError
from flowbed.results.report.plot import Plot, lines
from flowbed.results.result import Result
from flowbed.scenario.experiment import Experiment
from flowbed.studies.reproduce.findings import Claim, PaperFindings, experiment
from flowbed.studies.sweep import sweep

PACKETS = 100_000
SIZES = (100, 150, 200, 250)
FIXED = ("fixed:timeout=1", "fixed:timeout=5", "fixed:timeout=10")
Results = dict[tuple[str, int], Result]


def _prepared(trace: str | None, hosts: str) -> Experiment:
    settings: dict[str, Any] = {"table.key": "host-pair", "timing": "ideal"}
    if trace:
        settings |= {"traffic": [{"kind": "trace", "file": trace}], "read.hosts": hosts}
    else:
        settings |= {"traffic": [{"kind": "datacenter", "flows_per_s": 60}], "duration_s": 37}
    base = experiment(None, settings)
    packets = base.traffic.packets.take(slice(PACKETS))
    traffic = dataclasses.replace(base.traffic, packets=packets)
    return dataclasses.replace(base, traffic=traffic, duration_s=float(packets.time_s[-1]))


def _claims(results: Results, by: str) -> Iterator[Claim]:
    for size in SIZES[:2]:
        ours, short, long = (results[policy, size] for policy in ("adaptive", FIXED[0], FIXED[-1]))
        savings = [1 - ours["packet_ins"] / results[policy, size]["packet_ins"] for policy in FIXED]
        yield Claim(
            f"Fewer packet-ins than fixed timeouts, at {size} entries{by}",
            "50% to 67% (UNIV1), 10% to 68% (UNIV2), at 100",
            f"{min(savings):z.0%} to {max(savings):z.0%}",
            min(savings) >= 0.1 and max(savings) >= 0.5,
        )
        yield Claim(
            f"Evictions lie between those of 1 s and 10 s, at {size} entries{by}",
            "between",
            f"{ours['evictions']:,}, against {short['evictions']:,} and {long['evictions']:,}",
            short["evictions"] <= ours["evictions"] <= long["evictions"],
        )
    short = results[FIXED[0], SIZES[-1]]
    long = results[FIXED[-1], SIZES[-1]]
    yield Claim(
        f"A 1 s timeout sends more packet-ins than 10 s, at {SIZES[-1]} entries{by}",
        "more",
        f"{short['packet_ins']:,} against {long['packet_ins']:,}",
        short["packet_ins"] > long["packet_ins"],
    )


def _plots(results: Results, suffix: str, by: str) -> Iterator[Plot]:
    for measure, label in (("packet_ins", "packet-ins"), ("evictions", "evictions")):
        yield lines(
            measure.replace("_", "-") + suffix,
            f"{label.capitalize()} against table size{by}.",
            ("table size, entries", label),
            {p: [(n, results[p, n][measure]) for n in SIZES] for p in (*FIXED, "adaptive")},
        )


def rerun(trace: str | None, workers: int | None = None) -> PaperFindings:
    """The paper's count of flows suggests that its hosts are Ethernet addresses, so run both."""
    ways = {"ip": _prepared(trace, "ip")}
    note = ""
    if trace:
        try:
            ways["ethernet"] = _prepared(trace, "ethernet")
        except InputError as error:
            note = f" It was not run by Ethernet address: {error}."
    claims: list[Claim] = []
    plots: list[Plot] = []
    cells = [(policy, size) for policy in (*FIXED, "adaptive") for size in SIZES]
    for hosts, base in ways.items():
        by = {"ip": ", by IP address", "ethernet": ", by Ethernet address"}[hosts] * (len(ways) > 1)
        runs = [base.varied(*cell) for cell in cells]
        results = dict(zip(cells, sweep(runs, workers=workers), strict=True))
        claims += _claims(results, by)
        plots += _plots(results, "" if hosts == "ip" else f"-{hosts}", by)
    used = (
        Path(trace).name
        if trace
        else "a generated workload, since no capture was given with --trace"
    )
    method = (
        f"{ways['ip'].traffic.packets.size:,} packets of {used}; host-pair key, ideal timing.{note}"
    )
    return PaperFindings("load-modes", "Load modes (Zhang et al.)", method, claims, plots)
