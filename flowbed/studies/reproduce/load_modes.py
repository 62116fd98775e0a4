"""Reruns the load-modes paper (Zhang et al.): adaptive idle timeouts against fixed ones.

Rules match host pairs, and only the first 100,000 packets are used.
"""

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
ResultsByJob = dict[tuple[str, int], Result]


def _prepared(trace: str | None, hosts: str) -> Experiment:
    """Return the experiment for a capture, or for generated traffic if `trace` is None.

    `hosts` says whether a capture's hosts are identified by `ip` or by `ethernet` address.
    """
    settings: dict[str, Any] = {"table.key": "host-pair", "timing": "ideal"}
    if trace:
        settings |= {"traffic": [{"kind": "trace", "file": trace}], "read.hosts": hosts}
    else:
        settings |= {"traffic": [{"kind": "datacenter", "flows_per_s": 60}], "duration_s": 37}
    base = experiment(None, settings)
    packets = base.traffic.packets.take(slice(PACKETS))
    traffic = dataclasses.replace(base.traffic, packets=packets)
    return dataclasses.replace(base, traffic=traffic, duration_s=float(packets.time_s[-1]))


def _claims(results: ResultsByJob, qualifier: str) -> Iterator[Claim]:
    for size in SIZES[:2]:
        ours, short, long = (results[policy, size] for policy in ("adaptive", FIXED[0], FIXED[-1]))
        savings = [1 - ours["packet_ins"] / results[policy, size]["packet_ins"] for policy in FIXED]
        yield Claim(
            f"Adaptive timeouts save packet-ins over fixed ones, at {size} entries{qualifier}",
            "50% to 67% (UNIV1), 10% to 68% (UNIV2), at 100 entries",
            f"{min(savings):z.0%} to {max(savings):z.0%}",
            min(savings) >= 0.1 and max(savings) >= 0.5,
        )
        yield Claim(
            "Adaptive timeouts' evictions lie between those of a 1 s and a 10 s timeout, "
            f"at {size} entries{qualifier}",
            "between",
            f"{ours['evictions']:,}, against {short['evictions']:,} and {long['evictions']:,}",
            short["evictions"] <= ours["evictions"] <= long["evictions"],
        )
    short = results[FIXED[0], SIZES[-1]]
    long = results[FIXED[-1], SIZES[-1]]
    yield Claim(
        f"A 1 s timeout causes more packet-ins than 10 s, at {SIZES[-1]} entries{qualifier}",
        "more",
        f"{short['packet_ins']:,} against {long['packet_ins']:,}",
        short["packet_ins"] > long["packet_ins"],
    )


def _plots(results: ResultsByJob, suffix: str, qualifier: str) -> Iterator[Plot]:
    for metric, label in (("packet_ins", "packet-ins"), ("evictions", "evictions")):
        yield lines(
            metric.replace("_", "-") + suffix,
            f"{label.capitalize()} against table size{qualifier}.",
            ("table size, entries", label),
            {p: [(n, results[p, n][metric]) for n in SIZES] for p in (*FIXED, "adaptive")},
        )


def rerun(trace: str | None, workers: int | None = None) -> PaperFindings:
    """Run the experiment. A capture is run twice, with hosts by IP and by Ethernet address.

    The paper's count of flows suggests that its hosts are Ethernet addresses.
    """
    experiments = {"ip": _prepared(trace, "ip")}
    note = ""
    if trace:
        try:
            experiments["ethernet"] = _prepared(trace, "ethernet")
        except InputError as error:
            note = f" The experiment could not be repeated by Ethernet address: {error}."
    claims: list[Claim] = []
    plots: list[Plot] = []
    jobs = [(policy, size) for policy in (*FIXED, "adaptive") for size in SIZES]
    for hosts, base in experiments.items():
        address = "IP" if hosts == "ip" else "Ethernet"
        qualifier = f", by {address} address" if len(experiments) > 1 else ""
        runs = [base.varied(*job) for job in jobs]
        results = dict(zip(jobs, sweep(runs, workers=workers), strict=True))
        claims += _claims(results, qualifier)
        plots += _plots(results, "" if hosts == "ip" else f"-{hosts}", qualifier)
    used = (
        Path(trace).name
        if trace
        else "a generated workload, since no capture was given with --trace"
    )
    method = (
        f"The traffic is {experiments['ip'].traffic.packets.size:,} packets of {used}. "
        f"Rules match host pairs, and timing is ideal.{note}"
    )
    return PaperFindings("load-modes", "Load modes (Zhang et al.)", method, claims, plots)
