"""Sends a set-up's packets on, or counts why not."""

from controlplane.context import Context
from controlplane.costs import PACKET_OUT
from controlplane.messages import DISCARD, PacketOut
from controlplane.setup.announcements import InTransit
from controlplane.setup.request import SetUp


class Release:
    def __init__(self, context: Context, in_transit: InTransit) -> None:
        self._context = context
        self._in_transit = in_transit

    def send(self, set_up: SetUp, port: int) -> None:
        context = self._context
        if port == DISCARD or not set_up.switch.connected:
            set_up.drop("denied" if port == DISCARD else "switch_down")
            return
        for i, event in enumerate(set_up.packets):
            if announcements := set_up.downstream[i]:
                hops = len(set_up.path.later)
                self._in_transit.add(event.packet, announcements, hops, context.now_s)
            if not set_up.near:
                context.costs.add(1, PACKET_OUT + event.length)
            out = PacketOut(event.switch, port, event.packet, event.missed_s, set_up.near)
            context.commands.append(out)

    def finish(self, set_up: SetUp, now_s: float) -> None:
        self.send(set_up, set_up.key.label if set_up.permit else DISCARD)
        self._context.breakdown.setup[set_up.path.entrance].add(now_s - set_up.arrived_s)
