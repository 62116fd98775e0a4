"""Packets that miss while their flow's rules are on their way. They need no decision."""

from typing import Final

from controlplane.context import Context
from controlplane.flow import DST, Flow
from controlplane.messages import Key
from controlplane.queueing.admission import Admission
from controlplane.setup.release import Release
from controlplane.setup.request import SetUp

MAX_HELD: Final = 4096
"""Packets of one flow that may wait for its path."""


def _name(set_up: SetUp) -> tuple[str, int, Flow]:
    return set_up.switch.name, set_up.key.port, set_up.key.flow


class UnderWay:
    def __init__(self, context: Context, release: Release, admission: Admission[SetUp]) -> None:
        self._context = context
        self._release = release
        self._admission = admission
        self._waiting: dict[tuple[str, int, Flow], SetUp] = {}

    @property
    def packets(self) -> int:
        return sum(len(set_up.packets) for set_up in self._waiting.values())

    def takes(self, set_up: SetUp, now_s: float) -> bool:
        """Whether an earlier miss of its flow covers it. It then waits with that, or goes on."""
        event = set_up.event
        table = set_up.switch.table
        if self._waiting and (earlier := self._waiting.get(_name(set_up))):
            if len(earlier.packets) < MAX_HELD:
                earlier.packets.append(event)
                earlier.downstream += set_up.downstream
            else:
                self._admission.shed(set_up, set_up.path.entrance)
        elif rule := table.rules.get(set_up.key):
            rule.last_hit_s = rule.idle_from_s = now_s
            if rule.unproven:
                table.prove(rule)
            self._release.send(set_up, rule.action.port)
        else:
            return False
        self._context.counters.in_flight += 1
        return True

    def of(self, switch: str, key: Key) -> SetUp | None:
        return self._waiting.get((switch, key.port, key.flow))

    def all(self) -> list[SetUp]:
        return list(self._waiting.values())

    def hold(self, set_up: SetUp) -> None:
        self._waiting[_name(set_up)] = set_up

    def let_go(self, set_up: SetUp) -> bool:
        """Returns whether it was still held."""
        if self._waiting.get(name := _name(set_up)) is not set_up:
            return False
        del self._waiting[name]
        return True

    def off_their_paths(self) -> list[SetUp]:
        """The set-ups that now have another path."""
        moved = []
        for set_up in self._waiting.values():
            event = set_up.event
            path = self._context.routes.path(event.switch, event.port, event.flow[DST])
            if path and path.hops != set_up.path.hops:
                moved.append(set_up)
        return moved
