"""The way between the core and one switch's session, on which the control delay is applied."""

import asyncio
from collections.abc import Callable
from typing import Any

from controlplane import messages as m


class Line:
    def __init__(
        self,
        delay_s: float,
        to_core: Callable[[m.Event], None],
        to_switch: Callable[[list[m.Command]], None],
    ) -> None:
        """`delay_s` is one way, in real seconds."""
        self.delay_s, self.to_core, self.to_switch = delay_s, to_core, to_switch

    def up(self, event: m.Event) -> None:
        self.later(0.0, self.to_core, event)

    def down(self, commands: list[m.Command]) -> None:
        self.later(0.0, self.to_switch, commands)

    def later(self, more_s: float, deliver: Callable[[Any], None], message: Any) -> None:
        if (wait_s := self.delay_s + max(more_s, 0.0)) > 0:
            asyncio.get_running_loop().call_later(wait_s, deliver, message)
        else:
            deliver(message)
