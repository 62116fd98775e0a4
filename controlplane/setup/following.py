"""Holds a set-up's packets until they can no longer overtake the rules that they need.

They need not wait for a far switch's answer, which takes as long to come back as the write took to
get there. They follow the write down instead, timed to be at the first switch when it lands. One
that is too quick after all misses again, and `UnderWay` sends it on.
"""

from collections.abc import Callable
from typing import Final

from controlplane.messages import Key
from controlplane.schedule import Schedule
from controlplane.setup.request import SetUp
from controlplane.table.switch import Switch
from controlplane.writes.writer import Watcher

SLIGHT_S: Final = 0.002
"""Not worth saving. An answer is surer than a forecast, so it is awaited if it costs less."""


class Follower(Watcher):
    """One set-up, waiting for one rule."""

    def __init__(
        self,
        set_up: SetUp,
        switch: Switch,
        schedule: Schedule,
        on_clear: Callable[[SetUp, float], None],
    ) -> None:
        self._set_up = set_up
        self._switch = switch
        self._schedule = schedule
        self._on_clear = on_clear
        self._waiting = True

    def on_sent(self, now_s: float) -> None:
        distance = self._switch.distance
        down_s = self._set_up.switch.distance.round_trip_s / 2
        if down_s + distance.round_trip_s / 2 >= SLIGHT_S:
            self._schedule.at(max(distance.lands_s(now_s) - down_s, now_s), self._clear)

    def on_settled(self, now_s: float) -> None:
        self._clear(now_s)

    def _clear(self, now_s: float) -> None:
        if self._waiting:
            self._waiting = False
            self._on_clear(self._set_up, now_s)


class Following:
    def __init__(self, schedule: Schedule, on_clear: Callable[[SetUp, float], None]) -> None:
        """`on_clear` is told when a set-up has no more rules to wait for."""
        self._schedule = schedule
        self._on_clear = on_clear

    def add(self, set_up: SetUp, switch: Switch, key: Key, now_s: float) -> None:
        """Have it wait for that rule, if that is on its way."""
        follower = Follower(set_up, switch, self._schedule, self._one_less)
        if set_up.source.watch(switch, key, follower, now_s):
            set_up.awaited += 1
            set_up.farthest_s = max(set_up.farthest_s, switch.distance.round_trip_s)

    def _one_less(self, set_up: SetUp, now_s: float) -> None:
        set_up.awaited -= 1
        if not set_up.awaited:
            self._on_clear(set_up, now_s)


def first_rule_can_go(set_up: SetUp) -> bool:
    """Whether the first switch's rule would land no sooner than those that the packets wait for.

    If not, it goes with the packets. It would only send the next ones on to miss further off.
    """
    return not set_up.near and set_up.farthest_s < set_up.switch.distance.round_trip_s + SLIGHT_S
