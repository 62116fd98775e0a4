"""Reruns the MLFQ paper (Zhang et al.): two pairs of hosts ping during a flood of new flows.

In the first experiment the flood overloads the controller. In the second, the switches have a
packet-in limit, so the flood overloads a switch's agent, which is the paper's first threat.
"""

import math
from collections.abc import Callable
from operator import itemgetter

from flowbed.results.report.plot import Plot, lines
from flowbed.results.result import Result
from flowbed.studies.reproduce.findings import Claim, PaperFindings, experiment
from flowbed.studies.sweep import sweep

RATES_PPS = (0, 750, 1100, 1500)
QUEUES = ("fifo", "slfq", "mlfq")
FAILED_MS = 100
_UNANSWERED_MS = 5000
_FLOOD_PPS = RATES_PPS[-1]
_DURATION_S = 12

SLOW_AGENT_PER_S = 500
"""A packet-in limit below the controller's service rate of 1,000, as hardware agents have."""
FAST_AGENT_PER_S = 1200
"""A packet-in limit that lets the flood overload both the agent and the controller."""
AGENT_LIMITS_PER_S = (SLOW_AGENT_PER_S, 800, FAST_AGENT_PER_S)
_THROTTLE = "mlfq with the throttle"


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


def _answered_on_victim(result: Result) -> int:
    return int(result["sources"][1]["answered"])


def at_the_agent(
    workers: int | None = None, duration_s: float = _DURATION_S
) -> tuple[list[Claim], list[Plot]]:
    """Flood a switch whose agent has a packet-in limit, with each defence of the controller."""
    defences: dict[str, dict[str, object]] = {q: {"queue.discipline": q} for q in QUEUES}
    defences[_THROTTLE] = {"queue.discipline": "mlfq", "protect.throttle": True}
    plotted = "mlfq", _THROTTLE
    jobs = [(name, SLOW_AGENT_PER_S) for name in defences if name not in plotted]
    jobs += [(name, limit) for name in plotted for limit in AGENT_LIMITS_PER_S]
    flood = {"traffic.0.rate_pps": _FLOOD_PPS, "duration_s": duration_s}
    runs = [
        experiment("flood", {**flood, **defences[name], "device.packet_ins_per_s": limit})
        for name, limit in jobs
    ]
    results = dict(zip(jobs, sweep(runs, workers=workers), strict=True))

    def pings(source: int) -> tuple[str, list[bool]]:
        """Return one pair's answered pings under each defence, and whether the pair failed."""
        pair = {name: results[name, SLOW_AGENT_PER_S]["sources"][source] for name in defences}
        text = "; ".join(f"{name}: {p['answered']} of {p['packets']}" for name, p in pair.items())
        return text, [fails(ping) for ping in pair.values()]

    def overload_drops(result: Result) -> int:
        reasons = "packet_in_limit", "controller_overloaded"
        return sum(result["dropped"].get(reason, 0) for reason in reasons)

    victim_text, victim_fails = pings(1)
    other_text, other_fails = pings(2)
    without = results["mlfq", FAST_AGENT_PER_S]
    throttled = results[_THROTTLE, FAST_AGENT_PER_S]
    claims = [
        Claim(
            f"An agent limited to {SLOW_AGENT_PER_S} packet-ins a second fails the pair on the "
            "flooded switch, with every queue discipline and with the throttle",
            "flows are delayed or dropped",
            victim_text,
            all(victim_fails),
        ),
        Claim(
            "The overloaded agent does not fail the pair on another switch",
            "the effect is local",
            other_text,
            not any(other_fails),
        ),
        Claim(
            f"With a limit of {FAST_AGENT_PER_S:,}, the controller is overloaded too, and the "
            "throttle ends the overload",
            "proposed, not measured",
            f"{overload_drops(throttled):,} packets lost to overload, against "
            f"{overload_drops(without):,}; {throttled['packet_ins']:,} packet-ins, against "
            f"{without['packet_ins']:,}",
            overload_drops(throttled) == 0 < overload_drops(without),
        ),
    ]
    metrics: list[tuple[str, str, str, Callable[[Result], float]]] = [
        ("pings", "The pings of h2 that were answered", "pings answered", _answered_on_victim),
        ("packet-ins", "The packet-ins of all switches", "packet-ins", itemgetter("packet_ins")),
    ]
    plots = [
        lines(
            f"agent-{name}",
            f"{subject}, under a flood of {_FLOOD_PPS:,} new flows a second.",
            ("the agent's limit, packet-ins a second", label),
            {
                defence: [(limit, metric(results[defence, limit])) for limit in AGENT_LIMITS_PER_S]
                for defence in plotted
            },
        )
        for name, subject, label, metric in metrics
    ]
    return claims, plots


def rerun(workers: int | None = None) -> PaperFindings:
    jobs = [(queue, rate) for queue in QUEUES for rate in RATES_PPS]
    runs = [
        experiment(
            "flood", {"queue.discipline": q, "traffic.0.rate_pps": r, "duration_s": _DURATION_S}
        )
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
        f"A pair of hosts fails if it loses a ping or its median RTT is over {FAILED_MS} ms. "
        "The claims about the agent add a packet-in limit to every switch. The throttle acts only "
        "on a standing queue in the controller, so it does not reliably relieve an agent that is "
        "the only bottleneck. The agent's initial burst can set the throttle off, after which the "
        "throttle slowly raises its limit until the agent is saturated again."
    )
    agent_claims, agent_plots = at_the_agent(workers)
    return PaperFindings(
        "mlfq", "MLFQ (Zhang et al.)", method, claims + agent_claims, plots + agent_plots
    )
