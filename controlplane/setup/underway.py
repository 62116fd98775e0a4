"""Packets that miss while their flow's rules are on their way. They need no decision."""

from typing import Final

from controlplane.context import Context
from controlplane.flow import DST, Flow
from controlplane.messages import PacketIn
from controlplane.queueing.admission import Admission
from controlplane.setup.release import Release
from controlplane.setup.request import SetUp

MAX_HELD: Final = 4096
"""Packets of one flow that may wait for its path."""


def _name(event: PacketIn) -> tuple[str, int, Flow]:
    return event.switch, event.port, event.flow


class UnderWay:
    def __init__(self, context: Context, release: Release, admission: Admission[SetUp]) -> None:
        self._context, self._release, self._admission = context, release, admission
        self._waiting: dict[tuple[str, int, Flow], SetUp] = {}

    @property
    def packets(self) -> int:
        return sum(len(set_up.packets) for set_up in self._waiting.values())

    def takes(self, set_up: SetUp, now_s: float) -> bool:
        """Whether an earlier miss of its flow covers it. It then waits with that, or goes on."""
        event, table = set_up.event, set_up.switch.table
        if self._waiting and (earlier := self._waiting.get(_name(event))):
            if len(earlier.packets) < MAX_HELD:
                earlier.packets.append(event)
            else:
                self._admission.shed(set_up.path.entrance)
        elif rule := table.rules.get(set_up.key):
            rule.last_hit_s = rule.idle_from_s = now_s
            if rule.unproven:
                table.prove(rule)
            self._release.send(set_up, rule.action.port)
        else:
            return False
        self._context.counters.in_flight += 1
        return True

    def at_controller(self, event: PacketIn) -> bool:
        """Whether packets of its flow wait at the far end of the control channel."""
        earlier = self._waiting.get(_name(event))
        return earlier is not None and not earlier.near

    def hold(self, set_up: SetUp) -> None:
        self._waiting[_name(set_up.event)] = set_up

    def let_go(self, set_up: SetUp) -> bool:
        """Returns whether it was still held."""
        if self._waiting.get(name := _name(set_up.event)) is not set_up:
            return False
        del self._waiting[name]
        return True

    def off_their_paths(self) -> list[SetUp]:
        """Lets go of the set-ups that now have another path."""
        moved = []
        for (switch, port, flow), set_up in list(self._waiting.items()):
            path = self._context.routes.path(switch, port, flow[DST])
            if path and path.hops != set_up.path.hops:
                self.let_go(set_up)
                moved.append(set_up)
        return moved
