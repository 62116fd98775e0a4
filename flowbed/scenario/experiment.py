"""A scenario with everything that it names loaded and checked, ready for any engine.

An experiment refers to no file, so it can be sent to another process or another machine.
"""

import contextlib
import dataclasses
import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from controlplane.acl import check_enforceable
from controlplane.acl.rules import AclUpdate
from controlplane.controller import Controller
from controlplane.errors import InputError
from controlplane.paths.topology import Link, Topology
from controlplane.policy import Policy
from controlplane.table.flowtable import LastHit, Log, Surroundings
from flowbed.inputs.network import Network, is_built_in, load_network
from flowbed.inputs.traces.options import ReadOptions
from flowbed.inputs.traces.reader import read_trace
from flowbed.inputs.traces.trace import Trace
from flowbed.scenario.acl import acl_updates, for_replay
from flowbed.scenario.options import DEFAULT_DURATION_S, Interval, Scenario
from flowbed.scenario.policy.spec import PolicySpec
from flowbed.traffic.generators import Generator
from flowbed.traffic.placement import Placement, Traffic, combine
from flowbed.traffic.sources import Capture

Read = Callable[[tuple[str, ...], ReadOptions], Trace]


@dataclass(frozen=True)
class Experiment:
    scenario: Scenario
    network: Network
    topology: Topology
    watch: str
    policy: PolicySpec
    traffic: Traffic
    duration_s: float
    acl: list[tuple[float, AclUpdate]]
    outages: list[tuple[Link, float, float]]
    warnings: list[str]
    policy_warnings: list[str]
    variation: dict[str, Any] = dataclasses.field(default_factory=dict)
    """The options that a sweep has varied."""

    def controller(
        self,
        topology: Topology | None = None,
        make_policy: Callable[[], Policy] | None = None,
        last_hit: Callable[[str], LastHit] | None = None,
        log: Log | None = None,
        **options: Any,
    ) -> Controller:
        if make_policy is None and self.policy.optimal:
            raise InputError("policy optimal sees the future, so it runs only in the simulator")
        return Controller(
            self.scenario,
            topology or self.topology,
            make_policy or self.policy.factory(),
            [update for at_s, update in self.acl if not at_s],
            self.scenario.acl.default == "permit",
            around=Surroundings(last_hit, self.traffic.own_flow if self.traffic.own else None, log),
            **options,
        )

    @property
    def acl_changes(self) -> list[tuple[float, AclUpdate]]:
        return [change for change in self.acl if change[0]]

    def varied(self, policy: str | PolicySpec, table_size: int) -> "Experiment":
        """The same traffic under another policy and table size."""
        spec = PolicySpec.parse(policy) if isinstance(policy, str) else policy
        table = self.scenario.table.model_copy(update={"size": table_size})
        scenario = self.scenario.model_copy(update={"policy": spec.text, "table": table})
        slips = self.policy_warnings if spec is self.policy else spec.check()
        return dataclasses.replace(self, scenario=scenario, policy=spec, policy_warnings=slips)


@contextlib.contextmanager
def _about(scenario: Scenario, option: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"scenario {scenario.name or 'options'}: {option}: {error}") from None


def prepare(
    scenario: Scenario, read: Read = read_trace, policy: PolicySpec | None = None
) -> Experiment:
    """`policy` stands for the scenario's."""
    policy = policy or PolicySpec.parse(scenario.policy)
    slips = policy.check()
    network = load_network(scenario.topology)
    warnings = list(network.warnings)
    _check_names(scenario, network)
    delays = scenario.control_delay_s
    with _about(scenario, "contacts"):
        contacts = _by_link(scenario.contacts, network.links)
    links = [link._replace(contacts=contacts.get(link)) for link in network.links]
    with _about(scenario, "outages"):
        outages = [
            (link, *span)
            for link, spans in _by_link(scenario.outages, links).items()
            for span in spans
        ]
    topology = Topology(
        tuple(network.switches),
        network.routed_hosts(bool(scenario.traffic) or is_built_in(scenario.topology)),
        tuple(links),
        dict(delays) if isinstance(delays, dict) else dict.fromkeys(network.switches, delays),
    )
    acl = acl_updates(scenario.acl, warnings)
    for _, update in acl:
        check_enforceable(update, scenario)
    captures = [source for source in scenario.traffic if isinstance(source, Capture)]
    if captures and acl:
        with _about(scenario, "acl"):
            if len(scenario.traffic) > 1:
                raise InputError(
                    "its rules follow a capture's own addresses, so that must be the only traffic"
                )
            block = network.blocks(network.host(captures[0].dst, -1))[1]
            acl = [(at_s, for_replay(update, block)) for at_s, update in acl]
    traffic, duration_s = _traffic(scenario, network, read, bool(acl), warnings)
    watch = scenario.watch or network.switches[0]
    return Experiment(
        scenario,
        network,
        topology,
        watch,
        policy,
        traffic,
        duration_s,
        acl,
        outages,
        warnings,
        slips,
    )


def _check_names(scenario: Scenario, network: Network) -> None:
    queue, delays = scenario.queue, scenario.control_delay_s
    named = {
        "watch": [scenario.watch] if scenario.watch else [],
        "table.sizes": list(scenario.table.sizes),
        "control_delay_s": list(delays) if isinstance(delays, dict) else [],
        "queue.groups": [switch for group in queue.groups.values() for switch in group],
        "queue.weights": [
            name.partition(":")[0] for name in queue.weights if name not in queue.groups
        ],
    }
    for option, switches in named.items():
        with _about(scenario, option):
            for switch in switches:
                network.check_switch(switch)


def _by_link(
    intervals: Sequence[Interval], links: Sequence[Link]
) -> dict[Link, tuple[tuple[float, float], ...]]:
    """In order, with those that touch or overlap joined."""
    between: defaultdict[frozenset[str], list[Link]] = defaultdict(list)
    for link in links:
        between[frozenset((link.a[0], link.b[0]))].append(link)
    spans: defaultdict[Link, list[tuple[float, float]]] = defaultdict(list)
    for interval in sorted(intervals, key=lambda interval: interval.start_s):
        if frozenset(interval.link) not in between:
            raise InputError("no link joins the switches {} and {}".format(*interval.link))
        start_s, end_s = interval.start_s, interval.end_s or math.inf
        for known in (spans[link] for link in between[frozenset(interval.link)]):
            if known and start_s <= known[-1][1]:
                known[-1] = known[-1][0], max(known[-1][1], end_s)
            else:
                known.append((start_s, end_s))
    return {link: tuple(known) for link, known in spans.items()}


def _traffic(
    scenario: Scenario,
    network: Network,
    read: Read,
    has_acl: bool,
    warnings: list[str],
) -> tuple[Traffic, float]:
    captures = [source.pieces for source in scenario.traffic if isinstance(source, Capture)]
    traces = {pieces: read(pieces, scenario.read) for pieces in dict.fromkeys(captures)}
    if not traces and scenario.read != ReadOptions():
        warnings.append(
            "--decapsulate and the options under `read` are for files, and none is read"
        )
    for trace in traces.values():
        trace.check_usable()
        warnings += [f"{trace.name}: {warning}" for warning in trace.warnings]
    longest_s = max((trace.duration_s for trace in traces.values()), default=DEFAULT_DURATION_S)
    duration_s = scenario.duration_s or longest_s
    if traces and len(captures) == len(scenario.traffic):
        duration_s = min(duration_s, longest_s)
    placement = Placement(network, has_acl, len(scenario.traffic) > len(captures))
    parts: list[tuple[str, Traffic]] = []
    for i, source in enumerate(scenario.traffic):
        with _about(scenario, f"traffic.{i}"):
            if isinstance(source, Capture):
                ends = network.host(source.src, 0), network.host(source.dst, -1)
                part = placement.place(traces[source.pieces], *ends)
            else:
                span_s = max(min(source.stop_s or duration_s, duration_s) - source.start_s, 0)
                random = np.random.default_rng([scenario.seed, i])
                generator = Generator(network, scenario.classes, random, i, source.start_s, span_s)
                part = getattr(generator, source.kind)(source)
        parts.append((source.kind, part))
    # A run as long as its capture must keep the last packet, which comes at the very end.
    return combine(parts, scenario.duration_s or math.nextafter(duration_s, math.inf)), duration_s
