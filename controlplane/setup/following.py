"""Holds a set-up's packets until they can no longer overtake the rules that they need.

They need not wait for a far switch's answer, which takes as long to come back as the write took to
get there. They follow the write down instead, timed to be at the first switch when it lands. One
that is too quick after all misses again, and `UnderWay` sends it on.
"""

from collections.abc import Callable
from typing import Final

from controlplane.messages import Key
from controlplane.schedule import Schedule
from controlplane.setup.request import FlowSetup
from controlplane.table.switch import Switch
from controlplane.writes.writer import Watcher

SLIGHT_S: Final = 0.002
"""Not worth saving. An answer is surer than a forecast, so it is awaited if it costs less."""


class Follower(Watcher):
    """One set-up, waiting for one rule."""

    def __init__(
        self,
        setup: FlowSetup,
        switch: Switch,
        schedule: Schedule,
        on_clear: Callable[[FlowSetup, float], None],
    ) -> None:
        self._setup = setup
        self._switch = switch
        self._schedule = schedule
        self._on_clear = on_clear
        self._waiting = True

    def on_sent(self, now_s: float) -> None:
        distance = self._switch.distance
        down_s = self._setup.switch.distance.round_trip_s / 2
        if down_s + distance.round_trip_s / 2 >= SLIGHT_S:
            self._schedule.at(max(distance.lands_s(now_s) - down_s, now_s), self._clear)

    def on_settled(self, now_s: float) -> None:
        self._clear(now_s)

    def _clear(self, now_s: float) -> None:
        if self._waiting:
            self._waiting = False
            self._on_clear(self._setup, now_s)


class Following:
    def __init__(self, schedule: Schedule, on_clear: Callable[[FlowSetup, float], None]) -> None:
        """`on_clear` is told when a set-up has no more rules to wait for."""
        self._schedule = schedule
        self._on_clear = on_clear

    def add(self, setup: FlowSetup, switch: Switch, key: Key, now_s: float) -> None:
        """Have it wait for that rule, if that is on its way."""
        follower = Follower(setup, switch, self._schedule, self._one_less)
        if setup.source.watch(switch, key, follower, now_s):
            setup.awaited += 1
            setup.farthest_s = max(setup.farthest_s, switch.distance.round_trip_s)

    def _one_less(self, setup: FlowSetup, now_s: float) -> None:
        setup.awaited -= 1
        if not setup.awaited:
            self._on_clear(setup, now_s)


def first_rule_can_go(setup: FlowSetup) -> bool:
    """Whether the first switch's rule would land no sooner than those that the packets wait for.

    If not, it goes with the packets. It would only send the next ones on to miss further off.
    """
    return not setup.near and setup.farthest_s < setup.switch.distance.round_trip_s + SLIGHT_S
