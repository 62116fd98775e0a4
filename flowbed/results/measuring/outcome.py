"""Builds a run's result from what the engine saw and what the recorder collected.

Every number in the result must be declared in `metrics/catalog.py`.
"""

import dataclasses
import math
from array import array
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import islice
from typing import NamedTuple

import numpy as np

from controlplane.messages import Arrivals
from flowbed import __version__
from flowbed.inputs.traces.trace import Array
from flowbed.results.measuring import breakdowns as parts
from flowbed.results.measuring.breakdowns import SentPackets, by_source
from flowbed.results.measuring.delays import ApplicationDelays, Delays, FlowDelays
from flowbed.results.measuring.recorder import Recorder
from flowbed.results.measuring.sampling import scale_up
from flowbed.results.result import FORMAT, Result
from flowbed.scenario.experiment import Experiment
from flowbed.scenario.policy.review import eviction_order, shared_state
from flowbed.traffic.causal import UndelayedReplay


class PromptTraffic(NamedTuple):
    """The IP packets of programs that the user ran on the hosts, at the prompt of `run --cli`."""

    packets: int = 0
    delivered: int = 0


@dataclass
class Outcome:
    """What happened to the packets, as the engine saw it."""

    engine: str
    timing: str | None
    delivered_s: Array
    """The arrival time of each packet that was sent, or NaN if the packet did not arrive."""
    answered_s: dict[int, float]
    """Maps a delivered echo request's index to its reply's arrival time, or to NaN for no reply."""
    arrivals: Arrivals
    """The watched switch's own counts of packets, bytes and misses.

    These counts, and those in the fields below, leave out the warm-up.
    """
    dropped: Counter[str] = field(default_factory=Counter)
    """Drops that live switches counted by reason, without identifying the packets."""
    prompt: PromptTraffic | None = None
    hit_s: float = 0.0
    """The time that causal replay added to each arrival, if the engine forwards hits instantly."""
    duplicates: int = 0
    partial: bool = False
    restarts: list[Result] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    error: str | None = None


def _sent(experiment: Experiment, outcome: Outcome, first: int) -> SentPackets:
    """Return the packets that were sent, from index `first` on, with their arrival times."""
    return SentPackets(
        experiment.traffic.packets.take(slice(first, len(outcome.delivered_s))),
        outcome.delivered_s[first:],
        {number - first: t for number, t in outcome.answered_s.items() if number >= first},
    )


def _unseen_drops(outcome: Outcome, waiting: int, missing: int) -> Counter[str]:
    """Assign reasons to the `missing` packets, whose drops the controller did not see."""
    unseen = outcome.dropped + Counter(still_waiting=waiting)
    return unseen + Counter(lost=missing - unseen.total())


def build_result(
    experiment: Experiment, recorder: Recorder, outcome: Outcome
) -> tuple[Result, FlowDelays]:
    """Return the result of a finished run, and the totals of each of its flows.

    If the run was sampled, the result is scaled up to the whole traffic.
    """
    scenario = experiment.scenario
    controller = recorder.controller
    source_counters = recorder.source_counters
    warnings = [*experiment.warnings, *_policy_warnings(experiment, recorder), *outcome.warnings]
    if not recorder.warm:
        warnings.append("the run ended within its warm-up, so nothing was measured")
        recorder.end_warm_up(end_s := recorder.samples[-1].time_s)
        recorder.sample(end_s)
        outcome = dataclasses.replace(outcome, arrivals=Arrivals(), prompt=None)
    counters = controller.counters
    samples = recorder.samples
    watched = controller.switches[experiment.watch]
    sent = _sent(experiment, outcome, source_counters.first)
    table = watched.table
    packets = sent.packets
    seen = sum(source_counters.dropped, source_counters.strays)
    prompt = outcome.prompt or PromptTraffic()
    # Packets that were in flight when the warm-up ended arrive without having been counted as sent.
    not_dropped = max(prompt.packets - source_counters.strays.total(), 0)
    prompt = prompt._replace(delivered=min(prompt.delivered, not_dropped))
    offered = sent.offered + prompt.packets
    delivered = sent.delivered + prompt.delivered
    missing = offered - delivered - seen.total()
    unseen = _unseen_drops(outcome, controller.waiting, missing)
    if scenario.warm_up_s:  # Some of these drops may be of packets sent during the warm-up.
        unseen = Counter(islice(unseen.elements(), max(missing, 0)))
    if unseen["still_waiting"] > offered / 100 and not outcome.partial:
        warnings.append(
            f"{unseen['still_waiting']:,} packets still waited at the end of the run, so "
            "the miss delay leaves out the slowest misses"
        )
    used = np.zeros(len(experiment.traffic.flows), bool)
    used[packets.flow] = True
    flows = np.flatnonzero(used)
    switches = parts.by_switch(recorder)
    fullest = max(switches, key=lambda name: switches[name]["peak_occupancy"])
    if switches[fullest]["peak_occupancy"] and not switches[experiment.watch]["peak_occupancy"]:
        warnings.append(
            f"no rule went into {experiment.watch}, the watched switch, so its occupancy is 0. "
            f"The fullest switch is {fullest}; to watch it, use --set watch={fullest}"
        )
    for switch in controller.switches.values() if counters.reply_rules else ():
        for rule in switch.table.rules.values():
            switch.table.look_for_hit(rule)
    traffic = experiment.traffic
    causal = scenario.replay == "causal" and not experiment.policy.optimal
    undelayed = UndelayedReplay(len(traffic.flows), outcome.hit_s) if causal else None
    connections = traffic.connections()
    delays = ApplicationDelays(
        traffic, connections, recorder, outcome.delivered_s, outcome.answered_s, undelayed
    )
    run_delays, source_delays = delays.metrics()
    sources = by_source(experiment, sent, source_counters, unseen, not_dropped - prompt.delivered)
    result = {
        "format": FORMAT,
        "flowbed": __version__,
        "engine": outcome.engine,
        "timing": outcome.timing,
        "partial": outcome.partial,
        "error": outcome.error,
        "seed": scenario.seed,
        "policy": scenario.policy,
        "label": experiment.policy.label,
        "eviction": "future" if experiment.policy.optimal else eviction_order(watched.policy),
        "policy_version": experiment.policy.version,
        "p4_sha256": experiment.program and experiment.program.sha256,
        "sample": None,
        "varied": experiment.variation,
        "tuned": experiment.tuned,
        **({"tuning": experiment.tuning} if experiment.tuning else {}),
        "table_size": table.capacity,
        "watch": experiment.watch,
        "window": experiment.window and experiment.window._asdict(),
        "start_s": scenario.start_s,
        "warm_up_s": scenario.warm_up_s,
        "duration_s": samples[-1].time_s - samples[0].time_s,
        "times_modelled": experiment.traffic.modelled,
        "packets": offered,
        "delivered": delivered,
        "loss": 1 - delivered / offered if offered else 0.0,
        "prompt": outcome.prompt and prompt._asdict(),
        "duplicates": outcome.duplicates,
        "dropped": dict(sorted((seen + unseen).items())),
        "flows": len(flows) + len(set(packets.flow[list(sent.answered_s)].tolist())),
        "connections": int(np.count_nonzero(np.bincount(connections[flows]))),
        "repeat_misses": sum(source_counters.repeats()),
        "mean_occupancy": parts.mean_occupancy(samples[0], samples[-1]),
        "peak_occupancy": switches[experiment.watch]["peak_occupancy"],
        "hit_share": _hit_ratio(outcome.arrivals.missed_packets, outcome.arrivals.packets),
        "byte_hit_share": _hit_ratio(outcome.arrivals.missed_bytes, outcome.arrivals.bytes),
        "peak_installs_per_s": table.counters.install_rate.peak,
        **dataclasses.asdict(counters),
        "reply_hit_share": counters.reply_rules_hit / counters.reply_rules
        if counters.reply_rules
        else None,
        "miss_delay_ms": _statistics(recorder.delays_s or recorder.backlog_delays_s),
        "install_delay_ms": _statistics(recorder.install_delays_s),
        **run_delays,
        "control_messages": controller.context.costs.messages,
        "control_bytes": controller.context.costs.bytes,
        "drop_flow_rate": counters.drop_flows
        and counters.drop_flows / max(parts.bursts(packets), counters.drop_flows),
        "policy_metrics": controller.policy_metrics(),
        "warnings": warnings,
        "restarts": outcome.restarts,
        "classes": parts.by_class(experiment, controller, packets),
        "sources": [own | more for own, more in zip(sources, source_delays, strict=True)],
        "hosts": parts.by_host(controller),
        "switches": switches,
        "periods": parts.by_period(experiment, recorder),
        "timeouts": [
            [None if t == math.inf else t, n] for t, n in sorted(table.counters.timeouts.items())
        ],
        "batches": parts.batches(controller),
        "queue": parts.queueing(controller),
        "cache": parts.caching(controller),
        "series": parts.over_time(samples, table.capacity, packets, sent.delivered_s),
        "scenario": scenario.model_dump(mode="json"),
    }
    sampler = scenario.sampler
    if sampler:
        result = scale_up(experiment, sampler, source_counters, result)
    return result, delays.flows


def _statistics(delays_s: "array[float]") -> Result:
    return Delays(np.frombuffer(delays_s)).statistics()


def _hit_ratio(missed: int, total: int) -> float | None:
    return 1 - missed / total if total else None


def _policy_warnings(experiment: Experiment, recorder: Recorder) -> Iterator[str]:
    """Yield warnings about likely mistakes in a user's own policy."""
    yield from experiment.policy_warnings
    name = experiment.policy.name
    counters = recorder.controller.counters
    if counters.bypasses and not counters.installs and experiment.policy.version:
        hint = "does timeout_s lack a return?"
        if recorder.controller.switches[experiment.watch].view.listeners:
            hint = f"it was given {counters.digests_delivered:,} digests"
        yield (
            f"policy {name}: it gave no flow a rule, so every packet went through the controller; "
            + hint
        )
    if counters.digests_dropped:
        yield (
            f"policy {name}: {counters.digests_dropped:,} digests were dropped, because they came "
            "faster than the policy could take them; send fewer from the P4, or use --slow"
        )
    sample = experiment.scenario.sample
    if sample < 1 and experiment.policy.version and not recorder.controller.context.sample_was_read:
        yield (
            f"policy {name} never read table.sample. This run keeps {sample:g} of the connections "
            "and of the table, so multiply any size or rate of the policy's own by table.sample"
        )
    policy = recorder.controller.switches[experiment.watch].policy
    for attribute, size in shared_state(policy).items():
        if size != recorder.shared.get(attribute):
            yield (
                f"policy {name}: {attribute} belongs to its class, so all switches share it, as "
                "do all `simulate` calls in one process; create it in on_start instead"
            )
