"""Forwards hosts' ARP and neighbour discovery, and checks a real network against its topology."""

from collections.abc import Callable
from functools import partial

from controlplane import messages as m
from controlplane.context import Context
from controlplane.flow import DST, SRC
from controlplane.paths.neighbours import Neighbours, unknown_address
from controlplane.paths.probes import INTERVAL_S, Probes
from controlplane.paths.topology import Link, Port
from controlplane.table.switch import Switch

OnSuspects = Callable[[set[Link], float], None]


class Discovery:
    """Handles the packet-ins that are not misses, and reports where the topology is wrong."""

    def __init__(
        self, context: Context, switches: dict[str, Switch], on_suspects: OnSuspects | None
    ) -> None:
        """Probe the links only if `on_suspects` is given.

        `on_suspects` is called with the set of links that carry no probes, whenever that set
        changes.
        """
        self._context = context
        self._switches = switches
        self._on_suspects = on_suspects
        topology = context.topology
        faults = context.faults
        self._neighbours = Neighbours(topology, faults, self._send)
        self.probes = Probes(topology, faults, self._send) if on_suspects else None
        self._suspect: set[Link] = set()

    def start(self, now_s: float) -> None:
        if self.probes and self._on_suspects:
            self._context.schedule.at(now_s, partial(self._probe, self.probes, self._on_suspects))

    def on_miss(self, event: m.PacketIn) -> None:
        """Tell the link prober the source address of a miss that came from a host port."""
        if self.probes and self._from_host(event.switch, event.port):
            self.probes.saw_host((event.switch, event.port), event.flow[SRC])

    def on_registers(self, event: m.Registers) -> None:
        """Report an unrouted destination address, if the address belongs to no host."""
        context = self._context
        if event.unrouted and not context.topology.host_for(dst := event.unrouted[DST]):
            context.faults.report(event.switch, "unknown_address", unknown_address(dst))

    def on_frame(self, event: m.Frame) -> None:
        """Handle a link probe, or forward a host's ARP or neighbour discovery."""
        if self.probes and self.probes.on_frame(event):
            return
        if not self._from_host(event.switch, event.port):
            self._context.ignore(event, "not_from_host")
        elif not self._neighbours.on_frame(event):
            self._context.counters.malformed += 1

    def _from_host(self, switch: str, port: int) -> bool:
        """Return whether a port has a host. Report a port that the topology does not have."""
        topology = self._context.topology
        if (switch, port) in topology.host_at:
            return True
        if (switch, port) not in topology.link_at:
            text = (
                f"packets come in on port {port}, which the topology lacks, so they get no rules; "
                f"add a link to {switch}-p{port}"
            )
            self._context.faults.report(switch, "unknown_port", text)
        return False

    def _send(self, port: Port, frame: bytes) -> None:
        switch, number = port
        if self._switches[switch].connected:
            self._context.commands.append(m.PacketOut(switch, number, frame))

    def _probe(self, probes: Probes, on_suspects: OnSuspects, now_s: float) -> None:
        """Run one round of link probes, schedule the next, and report a change in silent links."""
        self._context.schedule.at(now_s + INTERVAL_S, partial(self._probe, probes, on_suspects))
        connected = {name for name, switch in self._switches.items() if switch.connected}
        if (silent := probes.step(connected, self._context.routes.time_s)) != self._suspect:
            self._suspect = silent
            on_suspects(silent, now_s)
