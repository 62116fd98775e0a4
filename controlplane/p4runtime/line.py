"""The way between the core and one switch's session, on which the control delay is applied.

The flow cache is at the switch's end of it, so what the cache deals with is not delayed.
"""

import asyncio
from collections.abc import Callable
from typing import NamedTuple, TypeVar

from controlplane import messages as m

T = TypeVar("T")


class Ends(NamedTuple):
    to_core: Callable[[m.Event], None]
    to_cache: Callable[[m.PacketIn], bool] | None
    to_switch: Callable[[list[m.Command]], None]


def after(wait_s: float, deliver: Callable[[T], None], message: T) -> None:
    if wait_s > 0:
        asyncio.get_running_loop().call_later(wait_s, deliver, message)
    else:
        deliver(message)


class Line:
    def __init__(self, delay_s: float, ends: Ends) -> None:
        """`delay_s` is one way, in real seconds."""
        self._delay_s = delay_s
        self._ends = ends

    def up(self, event: m.Event) -> None:
        ends = self._ends
        if ends.to_cache and type(event) is m.PacketIn and ends.to_cache(event):
            return
        if self._delay_s and not m.is_near(event):
            after(self._delay_s, ends.to_core, event)
        else:
            ends.to_core(event)

    def down(self, commands: list[m.Command]) -> None:
        if not self._delay_s:
            self.arrive(commands)
            return
        if near := [command for command in commands if m.is_near(command)]:
            self.arrive(near)
        if far := [command for command in commands if not m.is_near(command)]:
            after(self._delay_s, self.arrive, far)

    def arrive(self, commands: list[m.Command]) -> None:
        self._ends.to_switch(commands)
