"""Turns a scenario into an experiment, by loading and checking everything that it names.

An experiment refers to no file, so it can be sent to another process or another machine.
"""

import dataclasses
import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from operator import itemgetter
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from controlplane.acl import check_enforceable
from controlplane.acl.rules import ANY, AclUpdate
from controlplane.context import Announce, EngineCallbacks, LastHit, Log
from controlplane.controller import Controller
from controlplane.errors import InputError
from controlplane.flow import DST, Flow
from controlplane.key import WHOLE, masked
from controlplane.paths.routing import Routes
from controlplane.paths.topology import Link, Topology
from controlplane.policy import Policy
from controlplane.settings import TableOptions
from flowbed.device import DeviceLimits
from flowbed.inputs.network import Network, is_built_in, load_network
from flowbed.inputs.traces.reader import read_trace
from flowbed.inputs.traces.trace import Trace
from flowbed.scenario.acl import acl_updates, for_replay, ipv6_prefixes
from flowbed.scenario.options import Interval, Scenario, scaled
from flowbed.scenario.policy.spec import PolicySpec
from flowbed.scenario.traffic import (
    PlacedTraffic,
    TraceReader,
    place_traffic,
    traffic_cache_key,
    window_of,
)
from flowbed.traffic.placement import Traffic
from flowbed.traffic.sources import CaptureSource

if TYPE_CHECKING:
    from controlplane.p4runtime.pipeline import CompiledP4


class TimeWindow(NamedTuple):
    """One of the equal time windows into which `--windows` splits a run."""

    number: int
    """The window's number, counted from 1."""
    of: int
    """The number of windows."""
    start_s: float
    """The `start_s` option of the whole run."""
    duration_s: float | None
    """The `duration_s` option of the whole run."""


@dataclass(frozen=True)
class Experiment:
    """Everything that the simulator or the live testbed needs for one run.

    All times count from the start of the run.
    """

    scenario: Scenario
    network: Network
    """The hosts, switches and links, as the topology file describes them."""
    topology: Topology
    """The controller's view of the network, with routes, contacts and control delays."""
    watch: str
    """The switch whose occupancy is reported."""
    policy: PolicySpec
    traffic: Traffic
    duration_s: float
    acl: list[tuple[float, AclUpdate]]
    """Each ACL update with its time. The updates at time 0 are the initial rules."""
    outages: list[tuple[Link, float, float]]
    """Each unscheduled link failure, with its start and end times."""
    warnings: list[str]
    policy_warnings: list[str]
    variation: dict[str, Any] = dataclasses.field(default_factory=dict)
    """The options that a sweep varies, with their values in this run."""
    tuned: dict[str, Any] = dataclasses.field(default_factory=dict)
    """The policy's options that `compare --tune` set, with their values in this run."""
    tuning: dict[str, Any] | None = None
    """What `compare --tune` tried before it chose those values."""
    window: TimeWindow | None = None
    program: "CompiledP4 | None" = None
    """The P4 program, which `with_program` adds for a live run."""

    def with_program(self) -> "Experiment":
        """Return this experiment with its P4 program, which is compiled if necessary."""
        from controlplane.p4runtime.pipeline import own_program  # A simulation needs no protobuf.
        from flowbed.p4c import load_extension

        warnings = list(self.warnings)
        source = self.scenario.p4
        program = load_extension(Path(source), warnings) if source else own_program()
        return dataclasses.replace(self, program=program, warnings=warnings)

    def controller(
        self,
        topology: Topology | None = None,
        make_policy: Callable[[], Policy] | None = None,
        last_hit: Callable[[str], LastHit] | None = None,
        log: Log | None = None,
        announce: Announce | None = None,
        **options: Any,
    ) -> Controller:
        """Return a new controller for this experiment, scaled down if the run is sampled."""
        if make_policy is None and self.policy.optimal:
            raise InputError("policy optimal sees the future, so it runs only in the simulator")
        if self.scenario.p4 and not self.program:
            raise InputError(
                f"the simulator does not run P4, so it cannot use {self.scenario.p4}; "
                "use `flowbed run`"
            )
        own_flow = self.traffic.own_flow if self.traffic.original_addresses else None
        digests = self.program.digests() if self.program else None
        return Controller(
            scaled(self.scenario),
            topology or self.topology,
            make_policy or self.policy.factory(),
            [update for at_s, update in self.acl if not at_s],
            permit_by_default=self.scenario.acl.default == "permit",
            engine=EngineCallbacks(
                last_hit, own_flow, log, self.scenario.sample, announce, digests
            ),
            **options,
        )

    @property
    def device(self) -> DeviceLimits:
        """The limits of each switch, scaled down if the run is sampled."""
        return scaled(self.scenario).device.limits

    @property
    def acl_changes(self) -> list[tuple[float, AclUpdate]]:
        """The ACL updates that come after the start of the run."""
        return [(at_s, update) for at_s, update in self.acl if at_s]

    def keys(self, flows: Sequence[Flow]) -> Sequence[Flow]:
        """Return the match of the rule that each flow would get.

        With the wildcard key, the matches are computed from the ACL as it is at time 0.
        """
        if self.scenario.table.shape.wildcard:
            controller = self.controller(make_policy=Policy)
            host = self.topology.hosts[0]
            return [controller.rule_flow(host.switch, host.port, flow) for flow in flows]
        masks = self.topology.masks(self.scenario.table.shape)
        if set(masks.values()) == {WHOLE}:
            return flows
        routes = (self.topology.route_for(flow[DST]) for flow in flows)
        return [masked(f, masks[r.prefix]) if r else f for f, r in zip(flows, routes, strict=True)]

    def varied(self, policy: str | PolicySpec, table_size: int) -> "Experiment":
        """Return this experiment with another policy and table size, sharing its traffic."""
        spec = PolicySpec.parse(policy) if isinstance(policy, str) else policy
        table = self.scenario.table.model_copy(update={"size": table_size})
        scenario = self.scenario.model_copy(update={"policy": spec.text, "table": table})
        policy_warnings = self.policy_warnings if spec is self.policy else spec.check(table.shape)
        return dataclasses.replace(
            self, scenario=scenario, policy=spec, policy_warnings=policy_warnings
        )


def _read(pieces: tuple[str, ...], scenario: Scenario) -> Trace:
    return read_trace(pieces, scenario.read)


def prepare(
    scenario: Scenario,
    read: TraceReader = _read,
    policy: PolicySpec | None = None,
    traffic_cache: dict[str, PlacedTraffic] | None = None,
    window: TimeWindow | None = None,
) -> Experiment:
    """Load and check the files and the policy that a scenario names, and return the experiment.

    `policy`, if given, replaces the scenario's policy. Experiments that are prepared with the same
    `traffic_cache` share their traffic where they can. With `window`, the experiment has only that
    time window of the whole run's traffic.
    """
    if policy is None:
        policy = PolicySpec.parse(scenario.policy)
        if policy.name not in scenario.policy:  # store the name in its standard spelling
            scenario = scenario.model_copy(update={"policy": policy.text})
    policy_warnings = policy.check(scenario.table.shape)
    network = load_network(scenario.topology)
    warnings = list(network.warnings)
    _check_names(scenario, network)
    with scenario.about("contacts"):
        contacts = _intervals_by_link(scenario.contacts, network.links, scenario.start_s)
    links = [link._replace(contacts=contacts.get(link)) for link in network.links]
    with scenario.about("outages"):
        spans = _intervals_by_link(scenario.outages, links, scenario.start_s)
        outages = [(link, *span) for link in spans for span in spans[link]]
    hosts = network.routed_hosts(bool(scenario.traffic) or is_built_in(scenario.topology))
    acl = _acl(scenario, warnings)
    traffic_cache = {} if traffic_cache is None else traffic_cache
    acl_prefixes = ipv6_prefixes(update for _, update in acl) if acl else None
    time_range = {"start_s": window.start_s, "duration_s": window.duration_s} if window else {}
    whole = scenario.model_copy(update=time_range)
    if (placed := traffic_cache.get(key := traffic_cache_key(whole, acl_prefixes))) is None:
        placed = traffic_cache[key] = place_traffic(whole, network, read, acl_prefixes)
    if window:
        placed = window_of(placed, window.number, window.of)
    _check_warm_up(scenario.warm_up_s, placed, warnings)
    if acl and (captures := _captures(scenario)):
        _, block = network.blocks(network.host(captures[0].dst, -1))
        with scenario.about("acl"):
            acl = [(at_s, for_replay(update, block, placed.code)) for at_s, update in acl]
    delays = scenario.control_delay_s
    topology = Topology(
        tuple(network.switches),
        tuple(
            host._replace(
                prefixes=tuple(q for p in host.prefixes for q in placed.splits.get(p, [p]))
            )
            for host in hosts
        ),
        tuple(links),
        dict(delays) if isinstance(delays, dict) else dict.fromkeys(network.switches, delays),
        {route: lengths for routes in placed.splits.values() for route, lengths in routes.items()},
    )
    delayed = any(topology.control_delay_s.values())
    if scenario.timing == "ideal" and (delayed or any(link.delay_s for link in links)):
        what = "the control delay" if delayed else "the links' delays"
        warnings.append(f"ideal timing ignores {what}; --timing bmv2 applies it")
    watch = scenario.watch or _default_watch(topology, placed.traffic)
    return Experiment(
        scenario=scenario,
        network=network,
        topology=topology,
        watch=watch,
        policy=policy,
        traffic=placed.traffic,
        duration_s=placed.duration_s,
        acl=acl,
        outages=outages,
        warnings=[*warnings, *placed.warnings],
        policy_warnings=policy_warnings,
        window=window,
    )


def _check_warm_up(warm_up_s: float, placed: PlacedTraffic, warnings: list[str]) -> None:
    if warm_up_s and warm_up_s >= placed.duration_s:
        raise InputError(
            f"--warm-up {warm_up_s:g} leaves nothing to measure: the run lasts "
            f"{placed.duration_s:,.6g} s, and its warm-up is part of that"
        )
    if (times_s := placed.traffic.packets.time_s).size and times_s[-1] < warm_up_s:
        warnings.append(f"the last packet comes at {times_s[-1]:,.6g} s, within the warm-up")


def _captures(scenario: Scenario) -> list[CaptureSource]:
    return [source for source in scenario.traffic if isinstance(source, CaptureSource)]


def _acl(scenario: Scenario, warnings: list[str]) -> list[tuple[float, AclUpdate]]:
    """Return the ACL's updates, timed from the start of the run.

    Raise InputError if a rule cannot be enforced in this scenario.
    """
    if scenario.table.shape.wildcard and scenario.table.acl_size != TableOptions().acl_size:
        warnings.append("the wildcard key leaves the acl table empty, so acl_size has no effect")
    acl = acl_updates(scenario.acl, warnings)
    if start_s := scenario.start_s:  # changes before --start apply from time 0
        acl = [
            (max(at_s - start_s, 0.0), update) for at_s, update in sorted(acl, key=itemgetter(0))
        ]
    for _, update in acl:
        check_enforceable(update, scenario)
    if not (acl and _captures(scenario)):
        return acl
    with scenario.about("acl"):
        if len(scenario.traffic) > 1:
            raise InputError(
                "the rules apply to the capture's own addresses, so the capture must be the only "
                "traffic"
            )
        if scenario.spread and any(u.match and u.match[:2] != ANY[:2] for _, u in acl):
            raise InputError("rules that name addresses cannot be used with --spread")
    return acl


def _default_watch(topology: Topology, traffic: Traffic) -> str:
    """Choose the switch to report on, when the scenario names none.

    The choice is the topology's first switch, if any traffic enters there or the first flow passes
    through it. Otherwise it is the switch at which the first flow enters.
    """
    first = topology.switches[0]
    senders = [topology.hosts[i] for i in np.flatnonzero(np.bincount(traffic.senders))]
    if not senders or any(host.switch == first for host in senders):
        return first
    host = topology.hosts[traffic.senders[0]]
    path = Routes(topology).path(host.switch, host.port, traffic.flows[0][DST])
    return first if path and any(hop.switch == first for hop in path.hops) else host.switch


def _check_names(scenario: Scenario, network: Network) -> None:
    """Raise InputError if an option names a switch that the network lacks."""
    queue = scenario.queue
    delays = scenario.control_delay_s
    switches_by_option = {
        "watch": [scenario.watch] if scenario.watch else [],
        "table.sizes": list(scenario.table.sizes),
        "control_delay_s": list(delays) if isinstance(delays, dict) else [],
        "queue.groups": [switch for group in queue.groups.values() for switch in group],
        "queue.weights": [
            name.partition(":")[0] for name in queue.weights if name not in queue.groups
        ],
    }
    for option, switches in switches_by_option.items():
        with scenario.about(option):
            for switch in switches:
                network.check_switch(switch)


def _intervals_by_link(
    intervals: Sequence[Interval], links: Sequence[Link], zero_s: float
) -> dict[Link, tuple[tuple[float, float], ...]]:
    """Return each link's intervals, sorted and timed from `zero_s`.

    Intervals that touch or overlap are merged.
    """
    between: defaultdict[frozenset[str], list[Link]] = defaultdict(list)
    for link in links:
        between[frozenset(link.switches)].append(link)
    spans: defaultdict[Link, list[tuple[float, float]]] = defaultdict(list)
    for interval in sorted(intervals, key=lambda interval: interval.start_s):
        if frozenset(interval.link) not in between:
            raise InputError("no link joins the switches {} and {}".format(*interval.link))
        start_s = interval.start_s
        end_s = interval.end_s or math.inf
        for merged in (spans[link] for link in between[frozenset(interval.link)]):
            if merged and start_s <= merged[-1][1]:
                merged[-1] = merged[-1][0], max(merged[-1][1], end_s)
            else:
                merged.append((start_s, end_s))
    return {
        link: tuple(
            (max(start - zero_s, 0.0), end - zero_s) for start, end in merged if end > zero_s
        )
        for link, merged in spans.items()
    }
