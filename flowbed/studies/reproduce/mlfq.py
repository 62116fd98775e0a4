"""Reruns the MLFQ paper (Zhang et al.): two pairs of hosts ping while the controller is flooded."""

import math

from flowbed.results.report.plot import lines
from flowbed.results.result import Result
from flowbed.studies.reproduce.findings import Claim, PaperFindings, experiment
from flowbed.studies.sweep import sweep

RATES_PPS = (0, 750, 1100, 1500)
QUEUES = ("fifo", "slfq", "mlfq")
FAILED_MS = 100
_UNANSWERED_MS = 5000


def fails(ping: Result) -> bool:
    """Return whether a pair of hosts lost a ping, or had a median RTT over the limit."""
    return bool(ping["answered"] < ping["packets"] or ping["median_rtt_ms"] > FAILED_MS)


def _outcome(ping: Result) -> str:
    median = f", {ping['median_rtt_ms']:,.1f} ms" if ping["answered"] else ""
    return "{} to {}: ".format(*ping["pair"]) + f"{ping['answered']} of {ping['packets']}{median}"


def _median_ms(ping: Result) -> float:
    """Return the median RTT for a plot, counting a lost ping as `_UNANSWERED_MS`."""
    rtts_ms = sorted(math.inf if rtt is None else rtt for rtt in ping["rtts_ms"])
    return float(min(rtts_ms[len(rtts_ms) // 2], _UNANSWERED_MS))


def rerun(workers: int | None = None) -> PaperFindings:
    jobs = [(queue, rate) for queue in QUEUES for rate in RATES_PPS]
    runs = [
        experiment("flood", {"queue.discipline": q, "traffic.0.rate_pps": r, "duration_s": 12})
        for q, r in jobs
    ]
    pings = {
        job: result["sources"][1:]
        for job, result in zip(jobs, sweep(runs, workers=workers), strict=True)
    }
    claims = [
        Claim(
            f"Under a flood of 1,500 packet-ins a second, {queue} fails {paper}",
            paper,
            "; ".join(map(_outcome, pings[queue, 1500])),
            [fails(ping) for ping in pings[queue, 1500]] == expected,
        )
        for queue, paper, expected in (
            ("fifo", "both pairs", [True, True]),
            ("slfq", "the pair on the flooded switch", [True, False]),
            ("mlfq", "neither pair", [False, False]),
        )
    ]
    plots = [
        lines(
            f"rtt-{src}",
            f"Median RTT when {src} pings {dst} {where}. "
            f"A point at {_UNANSWERED_MS:,} ms means no reply.",
            ("flood, packet-ins a second", "median RTT, ms"),
            {
                queue: [(rate, _median_ms(pings[queue, rate][i])) for rate in RATES_PPS]
                for queue in QUEUES
            },
            log_y=True,
        )
        for i, (src, dst, where) in enumerate(
            (("h2", "h3", "from the flooded switch"), ("h4", "h5", "from another switch"))
        )
    ]
    method = (
        "These runs simulate the flood scenario. The controller has one queue (fifo), a queue "
        "for each switch (slfq), or multi-layer fair queues (mlfq). "
        f"A pair of hosts fails if it loses a ping or its median RTT is over {FAILED_MS} ms."
    )
    return PaperFindings("mlfq", "MLFQ (Zhang et al.)", method, claims, plots)
