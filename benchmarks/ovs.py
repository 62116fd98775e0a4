"""Compares the `ovs` policy with a real Open vSwitch that is sent the same traffic.

Open vSwitch can run on a simulated clock, which the benchmark advances in steps. Every packet is
then on time, but each step wakes the revalidator. The revalidator's period is therefore measured in
real time. Runs at a flow limit need a quiet machine, because the number of revalidator passes on
the simulated clock depends on the scheduler.

`python -m benchmarks.ovs FILE` uses the first 30 s of another capture.
"""

import csv
import itertools
import re
import sys
import tempfile
import time
from collections.abc import Iterator, Mapping
from pathlib import Path
from statistics import fmean, median
from typing import NamedTuple

import flowbed
from benchmarks.targets import data, judge, run
from benchmarks.vswitch import Vswitch, require_ovs, vswitch
from flowbed.scenario.builder import ExperimentBuilder
from flowbed.traffic.frames import build, rows
from flowbed.traffic.placement import Traffic

DURATION_S = 30
STEP_MS = 10
_BURST = 64
_REPLAYS = [(200_000, False, 1), (1000, False, 5), (1000, True, 5)]
"""Each is a flow limit, whether the replay is in real time, and the allowed difference in %."""
_PERIODS = [{}, {"max_revalidator": 250}, {"max_revalidator": 2000, "max_idle": 700}]
_STREAMS_S = 8
_STREAMS = {
    "traffic": [{"kind": "stream", "flows": 400, "rate_pps": 2.5}],
    "topology": "single",
    "duration_s": _STREAMS_S,
}
_STREAMS_LIMIT = 155
"""The streams fill a table of this size within every period, and their rules never reach
`max_idle`. So every revalidator pass removes rules, and nothing else does. The limit is not a
multiple of the packets in a step, because Open vSwitch removes nothing while its table is exactly
at the limit.
"""


class OvsRun(NamedTuple):
    """What Open vSwitch did during one replay."""

    upcalls: int
    entries: list[tuple[float, int]]
    """Each item is the time in seconds and the number of datapath flows after one step."""
    worst_lag_s: float


def _rules() -> Iterator[str]:
    """Yield OpenFlow rules whose megaflows are five-tuples.

    An action that reads a field makes the megaflow match that field.
    """
    for ip, suffix in (("ip", ""), ("ipv6", "6")):
        addresses = f"push:{ip}_src,push:{ip}_dst,push:ip_proto"
        yield f"priority=1,{ip},actions={addresses},2"
        for name in ("tcp", "udp"):
            yield f"priority=2,{name}{suffix},actions={addresses},push:{name}_src,push:{name}_dst,2"


def _counts(switch: Vswitch) -> dict[str, int]:
    found = re.findall(r"(hit|missed|lost|flows): ?(\d+)", switch.call("dpctl/show"))
    return {name: int(count) for name, count in found}


def _send(switch: Vswitch, frames: list[str], sent_before: int) -> dict[str, int]:
    """Send the frames, and return the datapath's counts once they include those frames."""
    if not frames:
        return _counts(switch)
    for start in range(0, len(frames), _BURST):
        burst = frames[start : start + _BURST]
        switch.call("netdev-dummy/receive", "p1", *burst)
        for _ in range(10_000):
            counts = _counts(switch)
            counted = counts["hit"] + counts["missed"] + counts["lost"]
            if counted >= sent_before + start + len(burst):
                break
        else:
            sys.exit("Open vSwitch has lost a packet")
    return counts


def _replay(
    traffic: Traffic, duration_s: int, options: Mapping[str, int], real_time: bool
) -> OvsRun:
    """Send the traffic through a new Open vSwitch, with the `ovs` policy's `options`."""
    steps = [list[str]() for _ in range(duration_s * 1000 // STEP_MS)]
    for time_s, flow, *_ in rows(traffic.packets):
        steps[int(time_s * 1000 // STEP_MS)].append(build(traffic.flows[flow], 60).hex())
    settings = [f"other_config:{name.replace('_', '-')}={n}" for name, n in options.items()]
    with vswitch() as switch:
        switch.command("ovs-vsctl", "set", "Open_vSwitch", ".", *settings)
        switch.set_rules(_rules())
        if not real_time:
            switch.call("time/stop")
        # The limit would otherwise start at 10,000, and move to its setting pass by pass.
        switch.call("upcall/set-flow-limit", str(options["flow_limit"]))
        sent = 0
        entries = []
        worst_lag_s = 0.0
        start_s = time.monotonic()
        for step, frames in enumerate(steps):
            now_s = due_s = step * STEP_MS / 1000
            if real_time:
                time.sleep(max(start_s + due_s - time.monotonic(), 0))
            counts = _send(switch, frames, sent)
            sent += len(frames)
            if real_time:
                now_s = time.monotonic() - start_s
                worst_lag_s = max(worst_lag_s, now_s - due_s)
            else:
                switch.call("time/warp", str(STEP_MS))
            entries.append((now_s, counts["flows"]))
    return OvsRun(counts["missed"] + counts["lost"], entries, worst_lag_s)


def _period_ms(removals_s: list[float]) -> float:
    """Return the median time between passes. Removals within 100 ms belong to one pass."""
    starts_s = [b for a, b in itertools.pairwise([-1.0, *removals_s]) if b - a > 0.1]
    if len(starts_s) < 3:
        sys.exit("too few revalidator passes removed a rule to measure their period")
    return 1000 * median(b - a for a, b in itertools.pairwise(starts_s))


def compare_periods() -> None:
    traffic = ExperimentBuilder(_STREAMS, {}).experiment().traffic
    for period in _PERIODS:
        options = {"flow_limit": _STREAMS_LIMIT, **period}
        entries = _replay(traffic, _STREAMS_S, options, real_time=True).entries
        falls_s = [now_s for (_, old), (now_s, new) in itertools.pairwise(entries) if new < old]
        policy = "ovs:" + ",".join(f"{name}={value}" for name, value in options.items())
        with tempfile.TemporaryDirectory() as folder:
            events = Path(folder, "events.csv")
            flowbed.simulate(
                _STREAMS, policy=policy, table_size=1000, timing="ideal", events=events
            )
            log = csv.DictReader(events.read_text().splitlines())
            removals_s = [float(row["time_s"]) for row in log if row["event"] == "remove"]
        theirs_ms = _period_ms(falls_s)
        ours_ms = _period_ms(removals_s)
        what = f"{policy}: a pass every {theirs_ms:.0f} ms, and ours every {ours_ms:.0f}, % apart"
        judge(what, abs(ours_ms / theirs_ms - 1) * 100, at_most=5)


def compare_upcalls(capture: str | Path) -> None:
    trace = flowbed.read_trace(capture)
    traffic = ExperimentBuilder(None, {"duration": DURATION_S}).experiment(trace).traffic
    for limit, real_time, most in _REPLAYS:
        theirs = _replay(traffic, DURATION_S, {"flow_limit": limit}, real_time)
        ours = flowbed.simulate(
            trace=trace, duration=DURATION_S, policy="ovs", table_size=limit, timing="ideal"
        )
        clock = "in real time" if real_time else "on a simulated clock"
        entries = fmean(count for _, count in theirs.entries)
        print(f"At {limit:,}, {clock}: Open vSwitch has {entries:,.0f} entries on average")
        print(f"       and `ovs` {ours.mean_occupancy:,.0f}")
        what = f"{theirs.upcalls:,} real upcalls and {ours.packet_ins:,} packet-ins, % apart"
        judge(what, abs(ours.packet_ins / theirs.upcalls - 1) * 100, at_most=most)
        if real_time:  # a replay that lags by a revalidator period is not the same traffic
            judge("the replay's worst lag, ms", 1000 * theirs.worst_lag_s, at_most=500)


def main() -> None:
    require_ovs()
    with vswitch() as switch:
        print(f"Open vSwitch {switch.version}")
    compare_upcalls(sys.argv[1] if sys.argv[1:] else data("captures/univ1.pcap.gz"))
    compare_periods()


if __name__ == "__main__":
    run(main)
