"""Serves the controller's counters and gauges to Prometheus."""

import dataclasses
from collections.abc import Iterator

from prometheus_client import CollectorRegistry, start_http_server
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.process_collector import ProcessCollector
from prometheus_client.registry import Collector

from controlplane.controller import Controller
from controlplane.errors import InputError, RunError
from controlplane.p4runtime.rpc.connection import split_address


class _ControllerCollector(Collector):
    """Reads the controller's current values at each scrape."""

    def __init__(self, controller: Controller) -> None:
        self._controller = controller

    def collect(self) -> Iterator[Metric]:
        controller = self._controller
        for name, value in dataclasses.asdict(controller.counters).items():
            yield CounterMetricFamily(f"flowbed_{name}", name.replace("_", " "), value)
        for name in ("messages", "bytes"):
            total = getattr(controller.context.costs, name)
            yield CounterMetricFamily(f"flowbed_control_{name}", f"control {name}", total)
        dropped = CounterMetricFamily("flowbed_dropped", "packets dropped", labels=["reason"])
        for reason, count in dict(controller.breakdown.dropped).items():
            dropped.add_metric([reason], count)
        yield dropped
        faults = CounterMetricFamily("flowbed_faults", "faults observed", labels=["switch", "kind"])
        for labels, count in dict(controller.faults.counts).items():
            faults.add_metric(labels, count)
        yield faults
        yield GaugeMetricFamily(
            "flowbed_queue_length", "packet-ins waiting in the queue", len(controller.admission)
        )
        primary = GaugeMetricFamily(
            "flowbed_primary", "1 if this controller is the switch's primary", labels=["switch"]
        )
        entries = GaugeMetricFamily(
            "flowbed_entries", "rules that the switch has confirmed", labels=["switch"]
        )
        active = GaugeMetricFamily(
            "flowbed_active_entries", "rules hit in the last probe period", labels=["switch"]
        )
        for name, switch in controller.switches.items():
            primary.add_metric([name], switch.connected)
            entries.add_metric([name], switch.occupancy.entries)
            active.add_metric([name], switch.registers.active_entries)
        yield from (primary, entries, active)


def serve_metrics(controller: Controller, address: str) -> None:
    """Serve the metrics over HTTP, in a background thread. `address` is PORT or HOST:PORT."""
    host, port = split_address(f"127.0.0.1:{address}" if address.isdigit() else address)
    if port is None:
        raise InputError(f"metrics address {address!r}: write it as PORT or HOST:PORT")
    registry = CollectorRegistry()
    registry.register(_ControllerCollector(controller))
    ProcessCollector(registry=registry)
    try:
        start_http_server(port, host, registry)
    except OSError as error:
        raise RunError(f"cannot serve metrics on {host}:{port}: {error.strerror}") from None
