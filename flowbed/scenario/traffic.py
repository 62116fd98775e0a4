"""Reads or generates the traffic of a scenario's sources, and places it on the hosts."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from controlplane.errors import InputError
from controlplane.flow import IPV4_PREFIX, Prefix
from controlplane.key import only_for_ipv6
from flowbed.inputs.network import Network
from flowbed.inputs.traces.options import ReadOptions
from flowbed.inputs.traces.sampling import Sampler
from flowbed.inputs.traces.trace import Trace
from flowbed.scenario.options import DEFAULT_DURATION_S, Scenario
from flowbed.traffic.generators import WorkloadGenerator
from flowbed.traffic.placement import AclPrefixes, Placement, Traffic, combine
from flowbed.traffic.prefixcode import PrefixCode
from flowbed.traffic.sources import CaptureSource

TraceReader = Callable[[tuple[str, ...], Scenario], Trace]


class PlacedTraffic(NamedTuple):
    """A scenario's traffic after it has been assigned to hosts, with the routes that it needs."""

    traffic: Traffic
    duration_s: float
    splits: dict[Prefix, dict[Prefix, tuple[int, int]]]
    """The routes that replace hosts' IPv6 blocks. See `Placement.split_blocks`."""
    code: PrefixCode | None
    """The mapping from the ACL's IPv6 prefixes to the rewritten prefixes on the wire, if any."""
    warnings: list[str]


def window_edge_s(duration_s: float, number: int, count: int) -> float:
    """Return the time at which window `number` of `count` ends. Windows are numbered from 1."""
    return duration_s if number == count else duration_s * number / count


def window_of(whole: PlacedTraffic, number: int, count: int) -> PlacedTraffic:
    """Return time window `number`, out of `count` equal windows, of a whole run's traffic.

    Nothing is generated, sampled or assigned to hosts again, and neighbouring windows compute their
    common edge in the same way. Each packet is therefore in exactly one window, and has the same
    sending host as in the whole run.
    """
    start_s = window_edge_s(whole.duration_s, number - 1, count)
    end_s = window_edge_s(whole.duration_s, number, count)
    first, end = np.searchsorted(whole.traffic.packets.time_s, [start_s, end_s])
    traffic = whole.traffic.part(slice(first, None if number == count else end), start_s)
    return whole._replace(traffic=traffic, duration_s=end_s - start_s)


def traffic_cache_key(scenario: Scenario, acl_prefixes: AclPrefixes) -> str:
    """Return a string that is equal for scenarios that can share their traffic."""
    options = {
        "traffic",
        "topology",
        "start_s",
        "duration_s",
        "classes",
        "read",
        "spread",
        "sample",
    }
    if scenario.sampler or not all(
        isinstance(source, CaptureSource) for source in scenario.traffic
    ):
        options.add("seed")
    return repr(
        (
            scenario.model_dump(include=options),
            scenario.table.key,
            acl_prefixes and sorted(acl_prefixes),
        )
    )


def _sampled(part: Traffic, sampler: Sampler) -> Traffic:
    packets, kept = sampler.thin(part.packets, part.flows)
    flows = [part.flows[flow] for flow in kept.tolist()]
    return dataclasses.replace(part, packets=packets, flows=flows, senders=part.senders[kept])


def _duration_s(scenario: Scenario, traces: list[Trace], warnings: list[str]) -> float:
    """Return the length of the run. If every source is a capture, the run ends no later than the
    longest capture.
    """
    if not traces:
        return scenario.duration_s or DEFAULT_DURATION_S
    longest = max(traces, key=lambda trace: trace.duration_s)
    remaining_s = longest.duration_s - scenario.start_s
    if scenario.duration_s and not all(isinstance(s, CaptureSource) for s in scenario.traffic):
        return scenario.duration_s
    if scenario.start_s and remaining_s <= 0:
        raise InputError(
            f"--start {scenario.start_s:g} is past the end of {longest.name}, "
            f"which lasts {longest.duration_s:,.6g} s"
        )
    if scenario.duration_s and scenario.duration_s > remaining_s:
        warnings.append(
            f"the run ends with its traffic, after {remaining_s:,.6g} s "
            f"and not the {scenario.duration_s:,.6g} s that were asked for"
        )
    return min(scenario.duration_s or remaining_s, remaining_s)


def _time_range(trace: Trace, scenario: Scenario) -> Trace:
    """Cut a trace to the run's time range, and drop the flows that have no packet in the range.

    A run that starts at time 0 gets the whole trace.
    """
    if not (start_s := scenario.start_s):
        return trace
    if start_s > trace.duration_s:  # another source goes on for longer
        return dataclasses.replace(trace, packets=trace.packets.take(slice(0)), flows=[])
    return trace.between(start_s, start_s + (scenario.duration_s or math.inf) + 1)


def _from_start(part: Traffic, start_s: float) -> Traffic:
    """Drop the generated packets before `start_s`, and shift the rest so that `start_s` is 0."""
    return dataclasses.replace(part, packets=part.packets.between(start_s, math.inf))


def place_traffic(
    scenario: Scenario, network: Network, read: TraceReader, acl_prefixes: AclPrefixes
) -> PlacedTraffic:
    """Read or generate each source, sample it if asked, and merge all the sources."""
    warnings: list[str] = []
    captures = [source.pieces for source in scenario.traffic if isinstance(source, CaptureSource)]
    traces = {pieces: read(pieces, scenario) for pieces in dict.fromkeys(captures)}
    if not traces and scenario.read != ReadOptions():
        warnings.append(
            "--decapsulate and the options under `read` are for files, but no file is read"
        )
    if not traces and scenario.spread:
        warnings.append("--spread is for captures, but the scenario has none")
    for trace in traces.values():
        trace.check_usable()
        warnings += [f"{trace.name}: {warning}" for warning in trace.warnings]
    duration_s = _duration_s(scenario, list(traces.values()), warnings)
    placement = Placement(
        network, scenario.table.shape, acl_prefixes, len(scenario.traffic) > len(captures)
    )
    parts: list[tuple[str, Traffic]] = []
    sampler = scenario.sampler
    for i, source in enumerate(scenario.traffic):
        with scenario.about(f"traffic.{i}"):
            if isinstance(source, CaptureSource):
                ends = network.host(source.src, 0), network.host(source.dst, -1)
                if scenario.spread and (source.src or source.dst):
                    raise InputError(
                        "this source names src or dst, but --spread uses all the hosts"
                    )
                trace = _time_range(traces[source.pieces], scenario)
                if sampler:
                    packets, kept = sampler.thin(trace.packets, trace.flows)
                    flows = [trace.flows[flow] for flow in kept.tolist()]
                    trace = dataclasses.replace(trace, packets=packets, flows=flows)
                part = placement.place(trace, None if scenario.spread else ends)
            else:
                end_s = scenario.start_s + duration_s
                span_s = max(min(source.stop_s or end_s, end_s) - source.start_s, 0)
                random = np.random.default_rng([scenario.seed, i])
                generator = WorkloadGenerator(
                    network, scenario.classes, random, i, source.start_s, span_s
                )
                part = _from_start(getattr(generator, source.kind)(source), scenario.start_s)
                part = _sampled(part, sampler) if sampler else part
        parts.append((source.kind, part))
    # A run as long as its capture must keep the last packet, which comes at the very end.
    traffic = combine(parts, scenario.duration_s or math.nextafter(duration_s, math.inf))
    if scenario.start_s and scenario.traffic and not (traffic.packets.size or sampler):
        raise InputError(
            f"--start {scenario.start_s:g}: no packet comes in the {duration_s:,.6g} s that follow"
        )
    if sampler and traffic.pings:
        raise InputError("a ping is one connection, and cannot be sampled; run it without --sample")
    if sampler and not traffic.packets.size:
        raise InputError(f"--sample {scenario.sample:g} keeps no packet; give a larger fraction")
    if (six := only_for_ipv6(scenario.table.key)) and any(
        traffic.own_flow(flow).startswith(IPV4_PREFIX) for flow in traffic.flows
    ):
        warnings.append(
            f"the key's /{six} is for IPv6, and keeps IPv4 addresses whole; "
            f"write both lengths, as in /24/{six}"
        )
    if scenario.table.shape.wildcard:
        classes = np.array(scenario.classes.index_by_tos())[np.unique(traffic.packets.tos)]
        if len(set(classes.tolist())) > 1:
            warnings.append(
                "the traffic has several classes, which share wildcard rules; "
                "each rule is counted in the class of its latest miss"
            )
    return PlacedTraffic(traffic, duration_s, placement.split_blocks(), placement.code, warnings)
