"""Packets that miss while their flow's rules are on their way. They need no decision."""

from typing import Final

from controlplane.context import Context
from controlplane.flow import DST, Flow
from controlplane.messages import Key
from controlplane.queueing.admission import Admission
from controlplane.setup.release import Release
from controlplane.setup.request import FlowSetup

MAX_HELD: Final = 4096
"""Packets of one flow that may wait for its path."""


def _name(setup: FlowSetup) -> tuple[str, int, Flow]:
    return setup.switch.name, setup.key.port, setup.key.flow


class UnderWay:
    def __init__(self, context: Context, release: Release, admission: Admission[FlowSetup]) -> None:
        self._context = context
        self._release = release
        self._admission = admission
        self._waiting: dict[tuple[str, int, Flow], FlowSetup] = {}

    @property
    def packets(self) -> int:
        return sum(len(setup.packets) for setup in self._waiting.values())

    def takes(self, setup: FlowSetup, now_s: float) -> bool:
        """Whether an earlier miss of its flow covers it. It then waits with that, or goes on."""
        event = setup.event
        table = setup.switch.table
        if self._waiting and (earlier := self._waiting.get(_name(setup))):
            if len(earlier.packets) < MAX_HELD:
                earlier.packets.append(event)
                earlier.downstream += setup.downstream
            else:
                self._admission.shed(setup, setup.path.entrance)
        elif rule := table.rules.get(setup.key):
            rule.last_hit_s = rule.idle_from_s = now_s
            if rule.unproven:
                table.prove(rule)
            self._release.send(setup, rule.action.port)
        else:
            return False
        self._context.counters.in_flight += 1
        return True

    def of(self, switch: str, key: Key) -> FlowSetup | None:
        return self._waiting.get((switch, key.port, key.flow))

    def all(self) -> list[FlowSetup]:
        return list(self._waiting.values())

    def hold(self, setup: FlowSetup) -> None:
        self._waiting[_name(setup)] = setup

    def let_go(self, setup: FlowSetup) -> bool:
        """Returns whether it was still held."""
        if self._waiting.get(name := _name(setup)) is not setup:
            return False
        del self._waiting[name]
        return True

    def off_their_paths(self) -> list[FlowSetup]:
        """The set-ups that now have another path."""
        moved = []
        for setup in self._waiting.values():
            event = setup.event
            path = self._context.routes.path(event.switch, event.port, event.flow[DST])
            if path and path.hops != setup.path.hops:
                moved.append(setup)
        return moved
