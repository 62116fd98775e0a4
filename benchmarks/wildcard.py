"""Compares the wildcard key's misses with those of Open vSwitch's masks, and times the key.

`python -m benchmarks.wildcard RULES TRACE SIZE...` compares them on another rule set, in any format
that `acl.file` accepts. `RULES:NAME` chooses one list or chain of the file.
"""

import dataclasses
import itertools
import random
import re
import sys
from collections import OrderedDict
from collections.abc import Iterator, Sequence
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import flowbed
from benchmarks import targets
from benchmarks.targets import best_times_s, data, judge, run
from benchmarks.vswitch import Vswitch, require_ovs, vswitch
from controlplane.acl.rules import Match
from controlplane.acl.ternary import expand
from controlplane.flow import IPV4_MAPPED, IPV4_PREFIX, TCP, UDP, Flow, address_of, fields
from controlplane.megaflow import Megaflow
from controlplane.megaflowindex import MegaflowIndex
from flowbed.inputs.rules import load
from flowbed.inputs.traces.trace import Packets, Trace
from flowbed.scenario.builder import ExperimentBuilder
from flowbed.traffic.frames import build

UNIV1 = "captures/univ1.pcap.gz"
GREEDY = {
    ("acl1_1K", "classbench/acl1_1K_trace"): {200: 6505, 500: 3783, 1000: 993},
    ("fw1_1K", "classbench/fw1_1K_trace"): {200: 5828, 500: 4005, 1000: 1875},
    ("acl1_1K", UNIV1): {100: 35, 300: 35},
    ("fw1_1K", UNIV1): {100: 700, 300: 246},
}
"""These are the misses, by table size, of an independent search that stays inside the matching ACL
rule.
"""
STANFORD = "rules/stanford_yoza.ios"
STANFORD_LISTS = "103", "168", "178"
"""These are the three longest access lists of the router."""
_IPV4 = 0xFFFF_FFFF
_NAMES = "nw_src", "nw_dst", "nw_proto", "tp_src", "tp_dst"


class _Acl(NamedTuple):
    """A rule set. If its rules have no actions, as in ClassBench, every second rule denies."""

    path: Path
    name: str | None = None

    def __str__(self) -> str:
        return f"{self.path.name}:{self.name}" if self.name else self.path.name

    def settings(self) -> dict[str, str]:
        settings = {"acl.file": str(self.path), "acl.file_action": "alternate"}
        return settings | {"acl.name": self.name} if self.name else settings

    def ipv4_rules(self) -> Iterator[tuple[Match, bool]]:
        """Yield the rules that can match IPv4, with their addresses limited to IPv4."""
        for match, permit in load(self.path, self.name, file_action="alternate").rules:
            spans = [(max(a, IPV4_MAPPED), min(b, IPV4_MAPPED | _IPV4)) for a, b in match[:2]]
            if all(low <= high for low, high in spans):
                yield (*spans, *match[2:]), permit


def _tcp_and_udp(path: Path) -> Trace:
    """Return the TCP and UDP packets over IPv4 in a trace's first 30 s."""
    trace = flowbed.read_trace(path)
    wanted = np.array([f.protocol in (TCP, UDP) and f.startswith(IPV4_PREFIX) for f in trace.flows])
    packets = trace.packets.take(wanted[trace.packets.flow] & (trace.packets.time_s < 30))
    return dataclasses.replace(trace, packets=packets, warnings=[])


def _aimed_at(acl: _Acl, count: int = 10_000) -> Trace:
    """Return TCP and UDP packets that are each drawn uniformly from a randomly chosen rule."""
    rng = random.Random(1)
    matches = [
        (src, dst, (protocol, protocol), *ports)
        for (src, dst, (low, high), *ports), _ in acl.ipv4_rules()
        for protocol in (TCP, UDP)
        if low <= protocol <= high
    ]
    flows = [Flow.of(*[rng.randint(*span) for span in m]) for m in rng.choices(matches, k=count)]
    numbers = {flow: i for i, flow in enumerate(dict.fromkeys(flows))}
    packets = Packets.of(np.arange(count) / 1000, [numbers[flow] for flow in flows], 100)
    return Trace("packets drawn from its rules", "generated", count, packets, list(numbers))


def _openflow(acl: _Acl) -> Iterator[str]:
    """Yield a rule set as OpenFlow rules for TCP and UDP, with ranges as prefixes."""
    yield "priority=0,actions=2"
    for number, (match, permit) in enumerate(acl.ipv4_rules(), 1):
        head = f"priority={60_000 - number},actions={2 if permit else 'drop'}"
        for entry in expand(number, match):
            src, dst, (protocol, protocol_mask), *ports = entry.fields
            parts = [
                f"{n}={_dotted(v)}/{_dotted(m)}"
                for n, (v, m) in zip(_NAMES[:2], (src, dst), strict=True)
            ]
            parts += [f"{n}={v}/{m}" for n, (v, m) in zip(_NAMES[3:], ports, strict=True) if m]
            kinds = {"tcp": TCP, "udp": UDP}
            names = [name for name, n in kinds.items() if n & protocol_mask == protocol]
            for name in ["ip"] if not (protocol_mask or parts[2:]) else names:
                yield ",".join([name, *parts, head])


def _dotted(number: int) -> str:
    return ".".join(map(str, (number & _IPV4).to_bytes(4)))


def _megaflow(switch: Vswitch, flow: Flow) -> Megaflow:
    """Ask Open vSwitch which megaflow it would install for a flow."""
    told = switch.call("ofproto/trace", "br0", "in_port=1", build(flow, 60).hex())
    words = re.findall(r"Megaflow: (.*)", told)[0].split(",")
    given = dict(word.split("=") for word in words if "=" in word)
    masks = [0, 0, 255 * ("ip" not in words or "nw_proto" in given), 0, 0]
    for i in (0, 1, 3, 4):
        if _NAMES[i] in given:
            masks[i] = _mask(given[_NAMES[i]].partition("/")[2], _IPV4 if i < 2 else 0xFFFF)
    return Megaflow.under(flow, int.from_bytes(Flow.of(*masks)))


def _mask(text: str, whole: int) -> int:
    if text.isdigit():
        return whole & ~(whole >> int(text))
    return address_of(text) & whole if "." in text else int(text, 16) if text else whole


def _misses_by_masks(switch: Vswitch, acl: _Acl, trace: Trace, sizes: Sequence[int]) -> list[int]:
    """Return the misses, at each size, of an LRU table that holds Open vSwitch's megaflows."""
    switch.set_rules(_openflow(acl))
    megaflow_of = cache(partial(_megaflow, switch))
    counts = []
    for size in sizes:
        table: OrderedDict[Megaflow, None] = OrderedDict()
        index: MegaflowIndex[Megaflow] = MegaflowIndex()
        misses = 0
        for number, _ in itertools.groupby(trace.packets.flow.tolist()):
            if found := index.around(flow := trace.flows[number]):
                table.move_to_end(found[0])
                continue
            misses += 1
            if len(table) == size:
                index.remove(oldest := table.popitem(last=False)[0], oldest)
            table[megaflow := megaflow_of(flow)] = None
            index.add(megaflow, megaflow)
        counts.append(misses)
    return counts


def _compare(switch: Vswitch, acl: _Acl, trace: Trace, greedy: dict[int, int | None]) -> None:
    simulate = partial(
        flowbed.simulate, trace=trace, policy="lru", timing="ideal", set=acl.settings()
    )
    theirs = _misses_by_masks(switch, acl, trace, list(greedy))
    for (size, trial), masks in zip(greedy.items(), theirs, strict=True):
        ours = simulate(key="wildcard", table_size=size).packet_ins
        what = f"{acl} on {Path(trace.name).name} at {size}: {ours:,} misses"
        judge(
            f"{what} / the {masks:,} of Open vSwitch's masks",
            ours / masks,
            at_most=1 if size == 200 else 0.8,
        )
        if trial:
            judge(f"{what} / the greedy search's {trial:,}", ours / trial, at_most=1)


def _decision_times() -> None:
    """Time wildcard decisions against exact ones, starting each round with a new controller.

    A decision finds both the rule's match and the ACL's verdict.
    """
    options = {"set": _Acl(data("classbench/acl1_10K")).settings(), "key": "wildcard"}
    experiment = ExperimentBuilder(None, options).experiment(data("classbench/acl1_10K_trace"))
    traffic = experiment.traffic
    host = experiment.topology.hosts[0]
    flows = [traffic.flows[number] for number in traffic.packets.flow.tolist()]
    fresh = [experiment.controller() for _ in range(4)]
    exact = fresh.pop().acl

    def wildcard() -> None:
        controller = fresh.pop()
        for flow in flows:
            controller.acl.permits(controller.rule_flow(host.switch, host.port, flow))

    wild_s, exact_s = best_times_s(wildcard, lambda: list(map(exact.permits, flows)))
    each = f"{wild_s / len(flows) * 1e6:.1f} µs / {exact_s / len(flows) * 1e6:.1f} µs"
    judge(
        f"a wildcard decision with acl1_10K / an exact one ({each})",
        wild_s / exact_s,
        at_most=5,
    )
    mask_generator = experiment.controller().acl.mask_generator
    distinct = list(map(fields, traffic.flows))
    (search_s,) = best_times_s(
        lambda: [mask_generator.widest(h, [96, 96, 0, 0, 0]) for h in distinct], rounds=1
    )
    print(f"       generating a new megaflow's mask: {search_s / len(distinct) * 1e6:.0f} µs")


def _simulation_times() -> None:
    sim = "sim", "--trace", data(UNIV1), *_flags(_Acl(data("classbench/acl1_1K")).settings())
    wild_s, exact_s = best_times_s(
        *(partial(targets.flowbed, *sim, "--key", key) for key in ("wildcard", "five-tuple"))
    )
    what = f"UNIV1 with acl1_1K: {wild_s:.2f} s / {exact_s:.2f} s by five-tuple"
    judge(what, wild_s / exact_s, at_most=1)


def _flags(settings: dict[str, Any]) -> list[str]:
    return [f"--set={name}={value}" for name, value in settings.items()]


def main() -> None:
    require_ovs()
    with vswitch() as switch:
        print(f"Open vSwitch {switch.version}")
        if sys.argv[1:]:
            rules, traffic, *sizes = sys.argv[1:]
            path, _, name = rules.partition(":")
            acl = _Acl(Path(path), name or None)
            _compare(switch, acl, _tcp_and_udp(Path(traffic)), dict.fromkeys(map(int, sizes)))
            return
        for (rules, traffic), greedy in GREEDY.items():
            acl = _Acl(data(f"classbench/{rules}"))
            _compare(switch, acl, _tcp_and_udp(data(traffic)), dict(greedy))
        univ1 = _tcp_and_udp(data(UNIV1))
        for name in STANFORD_LISTS:
            acl = _Acl(data(STANFORD), name)
            for trace in _aimed_at(acl), univ1:
                _compare(switch, acl, trace, dict.fromkeys((100, 300)))
    _decision_times()
    _simulation_times()


if __name__ == "__main__":
    run(main)
