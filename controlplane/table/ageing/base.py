"""What a table needs of ageing, whichever way its switch does it."""

from collections.abc import Callable
from typing import Final

from controlplane.messages import Event, Write
from controlplane.schedule import Then
from controlplane.table.records import Entry

SWEEP_S: Final = 1.0
NOTICE_S: Final = 0.1
"""How long BMv2 gathers its notices."""
ARM_EVERY_S: Final = 0.1
"""Timers are written in batches of their own, so that no set-up waits for one."""
LONG_TIMEOUT_S: Final = 30.0
"""A longer one gets its timer only when it nears its end, which most such rules never do."""
CLOCK_ERROR_S: Final = 0.002
"""Switches keep time in milliseconds."""


class Ageing:
    def __init__(self, grace_s: float) -> None:
        self.grace_s = grace_s
        """How long after a rule has timed out its notice counts as lost."""
        self.on_idle: Callable[[Entry], None] = lambda rule: None
        """Told of each rule that has timed out."""

    def watch(self, rule: Entry) -> None:
        """For a rule with a timeout, which is about to be written."""
        raise NotImplementedError

    def forget(self, rule: Entry) -> None:
        raise NotImplementedError

    def look_up(self, rules: list[Entry], then: Then) -> None:
        """Bring their `idle_from_s` up to date. If the answer is lost, `then` is never called."""
        raise NotImplementedError

    def handle(self, event: Event) -> None:
        raise NotImplementedError

    def on_written(self, write: Write) -> None:
        """The switch has answered a write of rules."""

    def give_up(self, sent_before_s: float) -> None:
        """Take whatever was sent before then as lost."""

    def connect(self) -> None:
        pass

    def disconnect(self) -> None:
        pass
