"""Measures the insert and flow setup rates on a live switch, and plots them.

flowbed is compared with the simple controller in `benchmarks.baseline`.
"""

import asyncio
import math
import sys
import time
from typing import NamedTuple

import numpy as np

from benchmarks.bench import controller_process, emulated, restart
from benchmarks.clients import CLIENTS
from benchmarks.targets import OUT, judge, run
from controlplane import messages as m
from controlplane.flow import Flow
from controlplane.p4runtime.clock import ControllerClock
from controlplane.p4runtime.codec.decode import Decoder
from controlplane.p4runtime.codec.encode import Encoder
from controlplane.p4runtime.pipeline import pipeline
from controlplane.p4runtime.rpc.client import GrpcChannel
from controlplane.p4runtime.session import Session
from flowbed.live.emulation import Emulation
from flowbed.live.sender import TrafficSender
from flowbed.results.report.plot import lines
from flowbed.studies.reproduce.findings import experiment

SECONDS = 4
RATES_PPS = (100, 500, 1000, 2000, 4000, 6000, 8000, 10_000, 12_000, 16_000)
INSERTS = 2000
WINDOW = 200
"""At most this many packets are in flight. Unlike in `flowbed run`, that includes the packets at
the controller.
"""


class Case(NamedTuple):
    """The table size and the idle timeout of one comparison."""

    table_size: int
    timeout_s: float


STEADY = Case(1000, 1)
"""Every rule gets a timer, and is evicted or expires."""
NEVER_FULL = Case(100_000, 600)
"""No rule is removed, and no timer falls due."""


class Point(NamedTuple):
    """A controller's flow setup rate and median latency at one offered load."""

    setups_per_s: float
    median_ms: float


async def read_flows(address: str) -> list[Flow]:
    """Return the flows that have a rule in the switch at `address`."""
    channel = await GrpcChannel.connect(address)
    p4info = pipeline().p4info
    tables = [m.TableId.FLOWS]
    answers = await channel.call("Read", Encoder(p4info, 1).read(tables))
    channel.close()
    readings, _ = Decoder(p4info, "s1").contents(answers, tables)
    return [key.flow for key, _, _, _ in readings]


def _offer(emulation: Emulation, controller: str, rate_pps: int, case: Case = STEADY) -> Point:
    """Offer a controller new flows at `rate_pps`, and measure how many it sets up.

    A flow setup counts only if, within the run, its packet was delivered and the controller's
    writes reached its rule.
    """
    address = restart(emulation)
    traffic = experiment(
        None, {"traffic": [{"kind": "flood", "rate_pps": rate_pps}], "duration_s": SECONDS}
    ).traffic
    command = ["benchmarks.baseline", address, *map(str, case)]
    if controller != "baseline":
        command = ["flowbed"] if controller == "flowbed" else ["benchmarks.clients", controller]
        command += ["controller", "--switch", address, "--metrics", "off"]
        command += ["--table-size", str(case.table_size)]
        command += ["--policy", f"fixed:timeout={case.timeout_s}"]
    sockets = [emulation.host_socket(name) for name in ("h1", "h2")]
    sender = TrafficSender(traffic, sockets, window=WINDOW)
    with controller_process(*command):
        sender.start(time.monotonic() + 0.2)
        time.sleep(0.2 + SECONDS)
    sender.stop()
    for sock in sockets:
        sock.close()
    installed = set(asyncio.run(read_flows(address)))
    written = max((n + 1 for n, flow in enumerate(traffic.flows) if flow in installed), default=0)
    done = int((sender.delivered_s[:written] < SECONDS).sum())
    if case is NEVER_FULL:
        done = min(done, len(installed))
    return Point(
        done / SECONDS, float(np.nanmedian(sender.delivered_s - traffic.packets.time_s)) * 1000
    )


async def _insert_rates(emulation: Emulation) -> tuple[float, float]:
    """Return the inserts a second when they are written one by one, and in full batches."""
    events: asyncio.Queue[m.Event] = asyncio.Queue()
    controller = experiment(None, {"table.size": NEVER_FULL.table_size}).controller()
    session = Session(
        "s1", emulation.targets["s1"], controller, ControllerClock(), events.put_nowait
    )
    task = asyncio.create_task(session.run())
    await events.get()
    rates: dict[int, list[float]] = {1: [], m.MAX_UPDATES: []}
    for turn, size in enumerate([1, m.MAX_UPDATES] * 3):
        changes: list[m.Update] = [
            (
                m.Op.ADD,
                m.TableId.FLOWS,
                m.Key(1, 2, Flow.of("10.0.0.1", "10.0.0.2", 17, turn, i)),
                m.Action(2, i, False, math.inf),
            )
            for i in range(INSERTS)
        ]
        start_s = time.perf_counter()
        for first in range(0, INSERTS, size):
            session.carry_out([m.Write("s1", first, changes[first : first + size])])
            if await events.get() != m.Written("s1", first, []):
                sys.exit("a write failed")
        rates[size].append(INSERTS / (time.perf_counter() - start_s))
    task.cancel()
    return max(rates[1]), max(rates[m.MAX_UPDATES])


def _best_load(emulation: Emulation, controller: str, case: Case = STEADY) -> int:
    """Return the offered load at which a controller sets up the most flows."""
    return max(RATES_PPS[3::2], key=lambda rate: _offer(emulation, controller, rate, case))


def _other_clients(emulation: Emulation, our_rate_pps: int) -> None:
    """Report the flow setup rate with each gRPC library in place of flowbed's own client.

    These rates have no target, because speed is not why flowbed keeps its client. The fastest
    library, grpclib, reads no compressed messages and drops its calls at a GOAWAY.
    """
    for name in CLIENTS:
        rate_pps = _best_load(emulation, name)
        turns = (name, rate_pps), ("flowbed", our_rate_pps)
        pairs = np.array([[_offer(emulation, *t).setups_per_s for t in turns] for _ in range(3)])
        theirs, ours = np.median(pairs, axis=0)
        ratio = np.median(pairs[:, 0] / pairs[:, 1])
        print(
            f"       flow setups a second: {theirs:,.0f} with {name} and {ours:,.0f} with "
            f"flowbed's own client; median ratio {ratio:.2f}",
            flush=True,
        )


def _compare(emulation: Emulation, loads: dict[str, int], case: Case, target: float) -> None:
    """Compare the two controllers in alternating runs, because a shared machine's speed drifts."""
    turns = [(name, rate_pps, case) for name, rate_pps in loads.items()]
    pairs = np.array([[_offer(emulation, *t).setups_per_s for t in turns] for _ in range(7)])
    ratios = pairs[:, 1] / pairs[:, 0]
    theirs, ours = np.median(pairs, axis=0)
    print("       ratios of the pairs:", *np.sort(ratios).round(1))
    judge(
        f"flow setups with {case.table_size:,} entries and a {case.timeout_s} s timeout "
        f"({ours:,.0f} a second) / the baseline's ({theirs:,.0f})",
        float(np.median(ratios)),
        at_least=target,
    )


def main() -> None:
    with emulated() as emulation:
        singly, batched = asyncio.run(_insert_rates(emulation))
        judge(
            f"batched inserts ({batched:,.0f} a second) / one by one ({singly:,.0f})",
            batched / singly,
            at_least=15,
        )
        points: dict[str, dict[int, Point]] = {"baseline": {}, "flowbed": {}}
        for rate_pps in RATES_PPS:
            for controller, own in points.items():
                own[rate_pps] = point = _offer(emulation, controller, rate_pps)
                print(
                    f"       {controller} at {rate_pps}: "
                    f"{point.setups_per_s:,.0f} a second, {point.median_ms:,.2f} ms"
                )
        rounds = [[_offer(emulation, name, 100).median_ms for name in points] for _ in range(5)]
        best = {name: max(own, key=own.__getitem__) for name, own in points.items()}
        _compare(emulation, best, STEADY, 10)
        _compare(
            emulation,
            {name: _best_load(emulation, name, NEVER_FULL) for name in best},
            NEVER_FULL,
            7,
        )
        _other_clients(emulation, best["flowbed"])
    theirs, ours = np.median(rounds, axis=0)
    judge(
        f"median latency at 100 a second ({ours:.2f} ms) / the baseline's",
        ours / theirs,
        at_most=1,
    )
    for i, (name, label) in enumerate(
        (("setup-rate", "flow setups a second"), ("setup-latency", "median latency, ms"))
    ):
        series = {
            controller: [(rate, point[i]) for rate, point in own.items()]
            for controller, own in points.items()
        }
        lines(name, label, ("new flows offered a second", label), series, log_y=bool(i)).save(OUT)


if __name__ == "__main__":
    run(main, isolated=True)
