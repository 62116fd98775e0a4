"""The result of a run, as it is stored. docs/results.md describes every field."""

import dataclasses
import json
import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from controlplane.controller import Controller
from controlplane.errors import InputError
from controlplane.policies.adaptive import load_mode
from flowbed import __version__
from flowbed.inputs.textfile import write_atomically
from flowbed.inputs.traces.trace import Array, Packets
from flowbed.results.recorder import AFTER_HANDOVER_S, Recorder, Sample
from flowbed.scenario.experiment import Experiment
from flowbed.scenario.policy.review import shared_state

FORMAT = 1
Result = dict[str, Any]


@dataclass
class Outcome:
    """What an engine saw become of the packets."""

    engine: str
    timing: str | None
    delivered_s: Array
    """When each packet that was sent arrived, or NaN."""
    answered_s: dict[int, float]
    """For each ping that arrived, when its answer did, or NaN."""
    dropped: Counter[str]
    """By the switches and the links."""
    duplicates: int = 0
    partial: bool = False
    restarts: list[Result] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    error: str | None = None


def build_result(experiment: Experiment, recorder: Recorder, outcome: Outcome) -> Result:
    scenario, controller, samples = experiment.scenario, recorder.controller, recorder.samples
    counters, table = controller.counters, controller.switches[experiment.watch].table
    packets = experiment.traffic.packets.take(slice(len(outcome.delivered_s)))
    arrived = ~np.isnan(outcome.delivered_s)
    offered = packets.size + len(outcome.answered_s)
    delivered = int(arrived.sum()) + sum(not math.isnan(t) for t in outcome.answered_s.values())
    dropped = outcome.dropped + controller.breakdown.dropped
    dropped["still_waiting"] = len(controller.admission) + controller.forwarding.held
    dropped["lost"] = offered - delivered - dropped.total()
    warnings = [*experiment.warnings, *_policy_warnings(experiment, recorder), *outcome.warnings]
    sent = np.zeros(len(experiment.traffic.flows), bool)
    sent[packets.flow] = True
    flows = np.flatnonzero(sent)
    duration_s = samples[-1].time_s
    return {
        "format": FORMAT,
        "flowbed": __version__,
        "engine": outcome.engine,
        "timing": outcome.timing,
        "partial": outcome.partial,
        "error": outcome.error,
        "seed": scenario.seed,
        "policy": scenario.policy,
        "policy_version": experiment.policy.version,
        "varied": experiment.variation,
        "table_size": table.capacity,
        "watch": experiment.watch,
        "duration_s": duration_s,
        "times_modelled": experiment.traffic.modelled,
        "packets": offered,
        "delivered": delivered,
        "duplicates": outcome.duplicates,
        "dropped": {reason: count for reason, count in sorted(dropped.items()) if count > 0},
        "flows": len(flows) + len(set(packets.flow[list(outcome.answered_s)].tolist())),
        "repeat_misses": counters.packet_ins - len(recorder.missed),
        "mean_occupancy": _mean(samples[0], samples[-1]),
        "peak_occupancy": max(sample.peak for sample in samples),
        **dataclasses.asdict(counters),
        "drop_flow_rate": counters.drop_flows
        and counters.drop_flows / max(_bursts(packets), counters.drop_flows),
        "warnings": warnings,
        "restarts": outcome.restarts,
        "classes": _classes(experiment, controller, packets),
        "sources": _sources(experiment, packets, arrived, outcome),
        "hosts": _hosts(controller),
        "periods": _periods(experiment, recorder),
        "timeouts": [[None if t == math.inf else t, n] for t, n in sorted(table.timeouts.items())],
        "batches": _batches(controller),
        "queue": _queue(controller),
        "cache": _cache(controller),
        "series": _series(samples, table.capacity, packets, outcome.delivered_s),
        "scenario": scenario.model_dump(mode="json"),
    }


def _policy_warnings(experiment: Experiment, recorder: Recorder) -> Iterator[str]:
    yield from experiment.policy_warnings
    name, counters = experiment.policy.name, recorder.controller.counters
    if counters.bypasses and not counters.installs and not experiment.policy.optimal:
        yield (
            f"policy {name}: it gave no flow a rule, so every packet went through the controller; "
            "does timeout_s lack a return?"
        )
    policy = recorder.controller.switches[experiment.watch].table.policy
    for attribute, size in shared_state(policy).items():
        if size != recorder.shared.get(attribute):
            yield (
                f"policy {name}: {attribute} belongs to its class, so every switch shares it, and "
                "so does every `simulate` of one process; make it in on_start"
            )


def _mean(first: Sample, last: Sample) -> float:
    span_s = last.time_s - first.time_s
    return round((last.entry_seconds - first.entry_seconds) / span_s, 2) if span_s else 0.0


def _bursts(packets: Packets) -> int:
    """How often a flow sent after a second or more of silence, first packets included."""
    order = np.argsort(packets.flow, kind="stable")
    return 1 + int(
        ((np.diff(packets.flow[order]) != 0) | (np.diff(packets.time_s[order]) >= 1)).sum()
    )


def _classes(experiment: Experiment, controller: Controller, packets: Packets) -> Result:
    classes, breakdown = experiment.scenario.classes, controller.breakdown
    sent = np.bincount(
        classes.index_by_tos(), np.bincount(packets.tos, minlength=256), len(classes.names())
    )
    return {
        name: {
            "packets": int(sent[i]),
            "packet_ins": breakdown.class_packet_ins[i],
            "misses": controller.switches[experiment.watch].table.class_misses[i],
            "drop_flows": breakdown.class_drop_flows[i],
        }
        for i, name in enumerate(classes.names())
    }


def _sources(
    experiment: Experiment, packets: Packets, arrived: Array, outcome: Outcome
) -> list[Result]:
    traffic, hosts, sources, first = experiment.traffic, experiment.network.hosts, [], 0
    for end, kind in traffic.ends:
        own = (packets.flow >= first) & (packets.flow < end)
        source: Result = {
            "kind": kind,
            "packets": int(own.sum()),
            "delivered": int((own & arrived).sum()),
        }
        if first in traffic.pings and end > first:
            sent = np.flatnonzero(own).tolist()
            rtts = [(outcome.answered_s.get(i, math.nan) - packets.time_s[i]) * 1000 for i in sent]
            answered = [rtt for rtt in rtts if not math.isnan(rtt)]
            source |= {
                "pair": [hosts[traffic.senders[first]].name, hosts[traffic.pings[first]].name],
                "answered": len(answered),
                "median_rtt_ms": round(float(np.median(answered)), 3) if answered else None,
                "rtts_ms": [None if math.isnan(rtt) else round(float(rtt), 3) for rtt in rtts],
            }
        sources.append(source)
        first = end
    return sources


def _hosts(controller: Controller) -> Result:
    hosts, breakdown = {}, controller.breakdown
    for port, host in controller.topology.host_at.items():
        if latencies := breakdown.setup.get(port):
            percentiles = {
                f"p{p}_ms": round(latencies.percentile_s(p) * 1000, 3) for p in (50, 90, 99)
            }
            hosts[host.name] = {"setups": len(latencies), **percentiles}
    return hosts


def _periods(experiment: Experiment, recorder: Recorder) -> list[Result]:
    samples, names, periods = recorder.samples, experiment.scenario.classes.names(), []
    at = {sample.time_s: i for i, sample in enumerate(samples)}
    for start, end in pairwise(
        [0, *(at[t] for t in recorder.handovers_s if t in at), len(samples) - 1]
    ):
        first, last = samples[start], samples[end]
        soon = samples[min(at.get(first.time_s + AFTER_HANDOVER_S, end), end)]
        misses, early = (
            {
                name: b - a
                for name, a, b in zip(names, first.class_misses, s.class_misses, strict=True)
            }
            for s in (last, soon)
        )
        periods.append(
            {
                "start_s": first.time_s,
                "end_s": last.time_s,
                "mean_occupancy": _mean(first, last),
                "peak_occupancy": max((s.peak for s in samples[start + 1 : end + 1]), default=0),
                "packet_ins": last.packet_ins - first.packet_ins,
                "drop_flows": last.drop_flows - first.drop_flows,
                "misses": misses,
                "misses_first_5_s": early,
            }
        )
    return periods


def _batches(controller: Controller) -> Result:
    batchers = [switch.writer.batcher for switch in controller.switches.values()]
    acl = controller.acl.batcher
    return {
        "merged": sum(batcher.batches for batcher in batchers),
        "updates": sum(batcher.merged for batcher in batchers),
        "refused": dict(sum((batcher.refused for batcher in [*batchers, acl]), Counter[str]())),
        "acl_rebuilds": acl.batches,
        "acl_entries": len(controller.acl.entries),
    }


def _queue(controller: Controller) -> Result:
    queue, throttle = controller.admission.queue, controller.admission.throttle
    return {
        "peak_length": queue.peak,
        "splits": queue.splits,
        "merges": queue.merges,
        "drops": {
            f"{s}:{port}": n for (s, port), n in sorted(controller.breakdown.queue_drops.items())
        },
        "throttle_decreases": throttle.decreases if throttle else 0,
        "throttled_at_end": [f"{s}:{port}" for s, port in throttle.limits] if throttle else [],
    }


def _cache(controller: Controller) -> Result | None:
    cache, lookups, counters = (
        controller.forwarding.cache,
        controller.forwarding.cache_lookups,
        controller.counters,
    )
    if cache is None:
        return None
    by_class = {}
    for name, elephant in (("mice", False), ("elephants", True)):
        hits, total = lookups[elephant, True], lookups[elephant, True] + lookups[elephant, False]
        by_class[name] = {
            "lookups": total,
            "hits": hits,
            "hit_rate": hits / total if total else None,
        }
    return by_class | {
        "decisions_saved": counters.cache_hits,
        "peak_entries": cache.peak,
        "evictions": cache.evictions,
        "doublings": cache.doublings,
        "halvings": cache.halvings,
    }


def _series(samples: list[Sample], capacity: int, packets: Packets, delivered_s: Array) -> Result:
    seconds = [s for s in samples[:-1] if s.time_s % 1 == 0] + samples[-1:]
    edges = [sample.time_s for sample in seconds]
    bits = np.zeros(len(edges) + 1)
    for start in range(0, packets.size, 1 << 20):  # NaN sorts after the last edge
        part = slice(start, start + (1 << 20))
        bits += (
            np.bincount(np.searchsorted(edges, delivered_s[part]), packets.length[part], len(bits))
            * 8
        )
    series: Result = {"time_s": edges[1:]}
    for name in ("occupancy", "active", "queue"):
        series[name] = [getattr(sample, name) for sample in seconds[1:]]
    series["load_mode"] = [load_mode(sample.occupancy / capacity) for sample in seconds[1:]]
    for name in ("packet_ins", "evictions", "expiries", "drop_flows"):
        series[name] = [getattr(b, name) - getattr(a, name) for a, b in pairwise(seconds)]
    return series | {"delivered_bits": bits[1:-1].astype(int).tolist()}


def save(path: Path, content: Result | list[Result]) -> None:
    write_atomically(path, json.dumps(content, allow_nan=False) + "\n")


def load(path: Path) -> list[Result]:
    """The one result or the list of results in a file."""
    try:
        content = json.loads(path.read_bytes())
    except (OSError, ValueError, RecursionError) as error:
        raise InputError(
            f"{path}: {getattr(error, 'strerror', None) or f'not JSON: {error}'}"
        ) from None
    results = content if isinstance(content, list) else [content]
    for result in results:
        if not isinstance(result, dict) or not isinstance(result.get("format"), int):
            raise InputError(f"{path}: not a flowbed result")
        if result["format"] != FORMAT:
            raise InputError(f"{path}: format {result['format']} needs a newer flowbed")
    return results
