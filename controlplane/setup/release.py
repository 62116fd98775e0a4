"""Sends a set-up's packets on, or counts why not."""

from controlplane.context import Context
from controlplane.costs import PACKET_OUT
from controlplane.messages import DISCARD, PacketOut
from controlplane.setup.announcements import InTransit
from controlplane.setup.request import FlowSetup


class Release:
    def __init__(self, context: Context, in_transit: InTransit) -> None:
        self._context = context
        self._in_transit = in_transit

    def send(self, setup: FlowSetup, port: int) -> None:
        context = self._context
        if port == DISCARD or not setup.switch.connected:
            setup.drop("denied" if port == DISCARD else "switch_down")
            return
        for i, event in enumerate(setup.packets):
            if announcements := setup.downstream[i]:
                hops = len(setup.path.later)
                self._in_transit.add(event.packet, announcements, hops, context.now_s)
            if not setup.near:
                context.costs.add(1, PACKET_OUT + event.length)
            out = PacketOut(event.switch, port, event.packet, event.missed_s, setup.near)
            context.commands.append(out)

    def finish(self, setup: FlowSetup, now_s: float) -> None:
        self.send(setup, setup.key.label if setup.permit else DISCARD)
        self._context.breakdown.setup[setup.path.entrance].add(now_s - setup.arrived_s)
