"""Runs a test's own packets through the controller, in the simulator."""

from pathlib import Path

from controlplane import Flow
from flowbed.inputs.traces.trace import Packets, Trace
from flowbed.scenario.experiment import prepare
from flowbed.scenario.options import load_scenario
from flowbed.sim.channel import Channel
from flowbed.sim.simulator import Simulator

ROOT = Path(__file__).parents[1]
SAMPLE = ROOT / "traces" / "sample.pcap.gz"


def flow(number, protocol=17):
    return Flow.of("192.0.2.1", "198.51.100.1", protocol, 40_000 + number, 80)


def trace(packets):
    """Return a trace of packets, each given as (time, flow number) or (time, flow number, ToS)."""
    times_s, numbers, tos = zip(
        *((*p, 0)[:3] for p in sorted(packets, key=lambda p: p[0])), strict=True
    )
    flows = [flow(n) for n in range(max(numbers) + 1)]
    return Trace("made", "made", len(packets), Packets.of(times_s, numbers, 100, tos), flows)


def experiment(scenario=None, packets=None, **settings):
    """Prepare an experiment. In a setting's name, `__` stands for a dot, as in `table__size`."""
    options = [(name.replace("__", "."), value) for name, value in settings.items()]
    if packets is None:
        return prepare(load_scenario(scenario, options))
    options.insert(0, ("traffic", [{"kind": "trace", "file": "made"}]))
    return prepare(load_scenario(scenario, options), lambda *_: trace(packets))


def simulator(scenario=None, packets=None, timing="ideal", channel=Channel, **settings):
    return Simulator(experiment(scenario, packets, timing=timing, **settings), channel=channel)


def simulate(scenario=None, packets=None, timing="ideal", **settings):
    return simulator(scenario, packets, timing, **settings).run()
