"""Computes the nested parts of a result, such as its time series and its list of sources."""

import math
from collections import Counter
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from controlplane.controller import Controller
from controlplane.messages import TIME_TOLERANCE_S
from controlplane.policies.adaptive import load_mode
from flowbed.inputs.traces.trace import Array, Packets
from flowbed.results.measuring.recorder import AFTER_HANDOVER_S, Recorder, Snapshot, SourceCounters
from flowbed.results.result import Result
from flowbed.scenario.experiment import Experiment


def mean_occupancy(first: Snapshot, last: Snapshot) -> float:
    """Return the watched switch's mean occupancy between two snapshots."""
    span_s = last.time_s - first.time_s
    return round((last.entry_seconds - first.entry_seconds) / span_s, 2) if span_s else 0.0


def bursts(packets: Packets) -> int:
    """Count the times that a flow started, or sent again after at least a second of silence."""
    order = np.argsort(packets.flow, kind="stable")
    after_silence = np.diff(packets.time_s[order]) >= 1 - TIME_TOLERANCE_S
    return 1 + int(((np.diff(packets.flow[order]) != 0) | after_silence).sum())


def by_class(experiment: Experiment, controller: Controller, packets: Packets) -> Result:
    """Return the result's `classes`."""
    classes = experiment.scenario.classes
    breakdown = controller.breakdown
    sent = np.bincount(
        classes.index_by_tos(), np.bincount(packets.tos, minlength=256), len(classes.names())
    )
    return {
        name: {
            "packets": int(sent[i]),
            "packet_ins": breakdown.class_packet_ins[i],
            "misses": controller.switches[experiment.watch].counters.class_misses[i],
            "drop_flows": breakdown.class_drop_flows[i],
        }
        for i, name in enumerate(classes.names())
    }


def by_host(controller: Controller) -> Result:
    """Return the result's `hosts`."""
    hosts = {}
    breakdown = controller.breakdown
    for port, host in controller.topology.host_at.items():
        if latencies := breakdown.setup.get(port):
            percentiles = {
                f"p{p}_ms": round(latencies.percentile_s(p) * 1000, 3) for p in (50, 90, 99)
            }
            hosts[host.name] = {"setups": len(latencies), **percentiles}
    return hosts


def by_period(experiment: Experiment, recorder: Recorder) -> list[Result]:
    """Return the result's `periods`, which are the time ranges between handovers."""
    samples = recorder.samples
    names = experiment.scenario.classes.names()
    periods = []
    at = {sample.time_s: i for i, sample in enumerate(samples)}
    for start, end in pairwise(
        [0, *(at[t] for t in recorder.handovers_s if at.get(t)), len(samples) - 1]
    ):
        first = samples[start]
        last = samples[end]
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
                "mean_occupancy": mean_occupancy(first, last),
                "peak_occupancy": max((s.peak for s in samples[start + 1 : end + 1]), default=0),
                "packet_ins": last.packet_ins - first.packet_ins,
                "drop_flows": last.drop_flows - first.drop_flows,
                "misses": misses,
                "misses_first_5_s": early,
            }
        )
    return periods


def batches(controller: Controller) -> Result:
    """Return the result's `batches`."""
    counts = [switch.writer.batch_counters for switch in controller.switches.values()]
    acl = controller.acl.batcher.counters
    return {
        "merged": sum(each.batches for each in counts),
        "updates": sum(each.merged for each in counts),
        "refused": dict(sum((each.refused for each in counts), acl.refused)),
        "acl_rebuilds": acl.batches,
        "acl_entries": len(controller.acl.entries),
    }


def queueing(controller: Controller) -> Result:
    """Return the result's `queue`."""
    queue = controller.admission.queue
    throttle = controller.admission.throttle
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


def caching(controller: Controller) -> Result | None:
    """Return the result's `cache`, which is None without a flow cache."""
    if controller.cache is None:
        return None
    cache = controller.cache.store
    lookups = controller.cache.lookups
    counters = controller.counters
    kinds = {}
    for name, elephant in (("mice", False), ("elephants", True)):
        hits = lookups[elephant, True]
        total = lookups[elephant, True] + lookups[elephant, False]
        kinds[name] = {
            "lookups": total,
            "hits": hits,
            "hit_rate": hits / total if total else None,
        }
    return kinds | {
        "decisions_saved": counters.cache_hits,
        "peak_entries": cache.peak,
        "evictions": cache.evictions,
        "doublings": cache.doublings,
        "halvings": cache.halvings,
    }


def over_time(
    samples: list[Snapshot], capacity: int, packets: Packets, delivered_s: Array
) -> Result:
    """Return the result's `series`."""
    seconds = [s for s in samples[:-1] if s.time_s % 1 == 0 or s is samples[0]] + samples[-1:]
    edges = [sample.time_s for sample in seconds]
    bins = [np.nextafter(edges[0], -1), *edges[1:]]  # The first bin includes its start.
    bits = np.zeros(len(edges) + 1)
    for start in range(0, packets.size, 1 << 20):  # An undelivered packet's NaN sorts last.
        part = slice(start, start + (1 << 20))
        bits += (
            np.bincount(np.searchsorted(bins, delivered_s[part]), packets.length[part], len(bits))
            * 8
        )
    series: Result = {"time_s": edges[1:]}
    for name in ("occupancy", "active", "queue", "mode"):
        series[name] = [getattr(sample, name) for sample in seconds[1:]]
    series["load_mode"] = [load_mode(sample.occupancy / capacity) for sample in seconds[1:]]
    for name in ("packet_ins", "evictions", "expiries", "drop_flows"):
        series[name] = [getattr(b, name) - getattr(a, name) for a, b in pairwise(seconds)]
    return series | {"delivered_bits": bits[1:-1].astype(int).tolist()}


def by_switch(recorder: Recorder) -> Result:
    """Return the result's `switches`."""
    recorder.close(end_s := recorder.samples[-1].time_s)
    duration_s = end_s - recorder.samples[0].time_s
    return {
        name: {
            "table_size": switch.table.capacity,
            "mean_occupancy": round(
                max(recorder.entry_seconds[name], 0) / (duration_s or math.inf), 2
            ),
            "peak_occupancy": switch.occupancy.highest,
            **{
                k: getattr(switch.counters, k)
                for k in ("packet_ins", "installs", "evictions", "expiries")
            },
        }
        for name, switch in recorder.controller.switches.items()
    }


class SentPackets(NamedTuple):
    """The packets that a result counts, which are those sent after the warm-up."""

    packets: Packets
    delivered_s: Array
    answered_s: dict[int, float]
    """Maps a delivered echo request's index to its reply's arrival time, or to NaN for no reply."""

    def only(self, which: Array) -> "SentPackets":
        """Return the packets that a boolean mask selects."""
        indexes = np.cumsum(which) - 1 if self.answered_s else which
        answered_s = {int(indexes[i]): t for i, t in self.answered_s.items() if which[i]}
        return SentPackets(self.packets.take(which), self.delivered_s[which], answered_s)

    @property
    def arrived(self) -> int:
        """The number of packets that arrived, without echo replies."""
        return int(np.count_nonzero(~np.isnan(self.delivered_s)))

    @property
    def offered(self) -> int:
        """The number of packets that were sent, including echo replies."""
        return self.packets.size + len(self.answered_s)

    @property
    def delivered(self) -> int:
        """The number of packets that arrived, including echo replies."""
        return self.arrived + sum(not math.isnan(t) for t in self.answered_s.values())

    @property
    def loss(self) -> float:
        return 1 - self.delivered / self.offered if self.offered else 0.0


def _round_trips(sent: SentPackets) -> Result:
    """Return the reply count and the round-trip times of one ping source."""
    times_s = enumerate(sent.packets.time_s.tolist())
    rtts = [(sent.answered_s.get(i, math.nan) - time_s) * 1000 for i, time_s in times_s]
    answered = [rtt for rtt in rtts if not math.isnan(rtt)]
    return {
        "answered": len(answered),
        "median_rtt_ms": round(float(np.median(answered)), 3) if answered else None,
        "rtts_ms": [None if math.isnan(rtt) else round(rtt, 3) for rtt in rtts],
    }


def _attribute_drops(unseen: Counter[str], missing: list[int]) -> list[Counter[str]]:
    """Divide the drops in `unseen`, which are counted only by reason, among the traffic sources.

    `missing` has each source's number of packets that are not yet accounted for.

    The reasons can be attributed exactly if only one source is missing packets, or if there is only
    one reason. Otherwise the reason is `other`.
    """
    if sum(count > 0 for count in missing) == 1:
        return [unseen if count > 0 else Counter() for count in missing]
    reason = next(iter(unseen)) if len(unseen) == 1 else "other"
    return [Counter({reason: count}) for count in missing]


def by_source(
    experiment: Experiment,
    sent: SentPackets,
    source_counters: SourceCounters,
    unseen: Counter[str],
    prompt_missing: int,
) -> list[Result]:
    """Return the result's `sources`.

    `unseen` counts, by reason, the drops that the controller did not see. `prompt_missing` is how
    many of these drops were of packets sent from the `run --cli` prompt, which belong to no source.
    """
    traffic = experiment.traffic
    hosts = experiment.network.hosts
    sources: list[Result] = []
    missing = []
    first = 0
    for i, (end, kind) in enumerate(traffic.ends):
        flow = sent.packets.flow
        own = sent.only((flow >= first) & (flow < end)) if traffic.ends[1:] else sent
        source = {"kind": kind, "packets": own.packets.size, "delivered": own.arrived}
        source |= {"packet_ins": source_counters.packet_ins[i], "loss": own.loss}
        if first in traffic.pings and end > first:
            source["pair"] = [hosts[traffic.senders[first]].name, hosts[traffic.pings[first]].name]
            source |= _round_trips(own)
        sources.append(source)
        missing.append(own.offered - own.delivered - source_counters.dropped[i].total())
        first = end
    attributed = _attribute_drops(unseen, [*missing, prompt_missing])[:-1]
    for source, seen, rest in zip(sources, source_counters.dropped, attributed, strict=True):
        source["dropped"] = dict(sorted((seen + rest).items()))
    return sources
