"""Takes a miss in: counts it, adds it to its flow's history, and finds its path."""

from controlplane.context import Context, Log
from controlplane.costs import PACKET_IN
from controlplane.flow import DST, Flow
from controlplane.messages import PacketIn
from controlplane.setup.announcements import InTransit
from controlplane.setup.request import FlowSetup
from controlplane.table.switch import Switch


class Intake:
    def __init__(
        self, context: Context, switches: dict[str, Switch], in_transit: InTransit
    ) -> None:
        self._in_transit = in_transit
        self._context = context
        self._switches = switches
        self._log = context.around.log

    def receive(self, event: PacketIn, flow: Flow, near: bool, now_s: float) -> FlowSetup | None:
        """None if it has no route. Of a miss that is `near`, the controller is only told.

        `flow` is what its rule is to match.
        """
        context = self._context
        switch = self._switches[event.switch]
        switch.table.load = event.flow_entries / switch.table.capacity
        context.counters.packet_ins += 1
        switch.tally.packet_ins += 1
        if context.on_miss:
            context.on_miss(event.packet, flow)
        context.costs.add(1, PACKET_IN if near else PACKET_IN + event.length)
        announcements = self._in_transit.claim(event, now_s)
        announced = announcements.pop(event.switch, None)
        if announced:
            history = announced.history
            history.discount(1, event.length)
        else:
            history = switch.adviser.note_miss(event, flow, event.port, now_s)
        context.breakdown.class_packet_ins[history.class_index] += 1
        path = context.routes.path(event.switch, event.port, event.flow[DST])
        if path is None:
            switch.adviser.note_drop(event, history, "no_route")
            if self._log:
                self._log(now_s, event.switch, "miss", "no_route", history.flow, None)
            return None
        setup = FlowSetup(event, flow, switch, history, path, announcements, now_s)
        setup.near = near
        if announced:
            setup.announced = announced
            setup.heard_as = announced.flow
        if self._log:
            _log_miss(self._log, setup)
        return setup


def _log_miss(log: Log, setup: FlowSetup) -> None:
    history = setup.history
    reason = "in_flight"
    if setup.key not in setup.switch.table.rules:
        reason = "rerouted" if history.fate == "installed" else history.fate
        history.fate = "waiting"
    log(setup.arrived_s, setup.switch.name, "miss", reason, history.flow, None)
