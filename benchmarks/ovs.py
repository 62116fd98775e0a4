"""The `ovs` policy beside a real Open vSwitch, which is sent the same traffic on a stopped clock.

`python -m benchmarks.ovs FILE` takes the first 30 s of another capture.
"""

import itertools
import re
import sys
from collections.abc import Iterator
from statistics import fmean

import flowbed
from benchmarks.targets import data, judge, run
from benchmarks.vswitch import Vswitch, require_ovs, vswitch
from flowbed.scenario.request import Request
from flowbed.traffic.frames import build, rows
from flowbed.traffic.placement import Traffic

DURATION_S, STEP_MS = 30, 10
_BURST = 64
_PERCENT = {200_000: 1, 1000: 5}
"""By limit, how far apart the upcalls may be."""


def _rules() -> Iterator[str]:
    """An action that reads a field makes the megaflow match it, so these give five-tuples."""
    for ip, suffix in (("ip", ""), ("ipv6", "6")):
        addresses = f"push:{ip}_src,push:{ip}_dst,push:ip_proto"
        yield f"priority=1,{ip},actions={addresses},2"
        for name in ("tcp", "udp"):
            yield f"priority=2,{name}{suffix},actions={addresses},push:{name}_src,push:{name}_dst,2"


def _counts(switch: Vswitch) -> dict[str, int]:
    found = re.findall(r"(hit|missed|lost|flows): ?(\d+)", switch.call("dpctl/show"))
    return {name: int(count) for name, count in found}


def _replay(switch: Vswitch, traffic: Traffic, limit: int) -> tuple[int, float]:
    """The upcalls, and the mean entries."""
    switch.command("ovs-vsctl", "set", "Open_vSwitch", ".", f"other_config:flow-limit={limit}")
    switch.set_rules(_rules())
    switch.call("time/stop")
    switch.call("upcall/set-flow-limit", str(limit))  # it would creep up to that from 10,000
    due = [list[str]() for _ in range(DURATION_S * 1000 // STEP_MS)]
    for time_s, flow, *_ in rows(traffic.packets):
        due[int(time_s * 1000 // STEP_MS)].append(build(traffic.flows[flow], 60).hex())
    sent, entries, counts = 0, [], _counts(switch)
    for frames in map(iter, due):
        while burst := list(itertools.islice(frames, _BURST)):
            switch.call("netdev-dummy/receive", "p1", *burst)
            sent += len(burst)
            for _ in range(10_000):
                if (counts := _counts(switch))["hit"] + counts["missed"] + counts["lost"] >= sent:
                    break
            else:
                sys.exit("Open vSwitch has lost a packet")
        entries.append(counts["flows"])
        switch.call("time/warp", str(STEP_MS))
    return counts["missed"] + counts["lost"], fmean(entries)


def main() -> None:
    require_ovs()
    trace = flowbed.read_trace(sys.argv[1] if sys.argv[1:] else data("captures/univ1.pcap.gz"))
    traffic = Request(None, {"duration": DURATION_S}).experiment(trace).traffic
    for limit, most in _PERCENT.items():
        with vswitch() as switch:
            upcalls, entries = _replay(switch, traffic, limit)
        ours = flowbed.simulate(
            trace=trace, duration=DURATION_S, policy="ovs", table_size=limit, timing="ideal"
        )
        print(f"At {limit:,}: Open vSwitch {switch.version} has {entries:,.0f} entries on average")
        print(f"       and `ovs` {ours.mean_occupancy:,.0f}")
        what = f"its {upcalls:,} upcalls and our {ours.packet_ins:,} packet-ins, % apart"
        judge(what, abs(ours.packet_ins / upcalls - 1) * 100, at_most=most)


if __name__ == "__main__":
    run(main)
