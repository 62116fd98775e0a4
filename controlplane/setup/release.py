"""Sends a set-up's packets on, or counts why not."""

from controlplane.context import Context
from controlplane.costs import PACKET_OUT
from controlplane.messages import DISCARD, PacketOut
from controlplane.setup.request import SetUp


class Release:
    def __init__(self, context: Context) -> None:
        self._context = context

    def send(self, set_up: SetUp, port: int) -> None:
        context = self._context
        if port == DISCARD or not set_up.switch.connected:
            set_up.drop("denied" if port == DISCARD else "switch_down")
            return
        for event in set_up.packets:
            if not set_up.near:
                context.costs.add(1, PACKET_OUT + event.length)
            out = PacketOut(event.switch, port, event.packet, event.missed_s, set_up.near)
            context.commands.append(out)

    def finish(self, set_up: SetUp, now_s: float) -> None:
        self.send(set_up, set_up.key.label if set_up.permit else DISCARD)
        self._context.breakdown.setup[set_up.path.entrance].add(now_s - set_up.arrived_s)
