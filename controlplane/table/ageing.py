"""Decides when a rule has been idle for its timeout."""

import math
from collections.abc import Callable
from typing import Final, assert_never

from controlplane.context import Context, LastHit, TimedCallback
from controlplane.counters import CALL, NOTIFICATION, TIMER
from controlplane.messages import Hits, Idle, IdleNotifications, Key, TimersWritten, Write
from controlplane.table.records import InstalledRule

SWEEP_S: Final = 1.0
ARM_EVERY_S: Final = 0.1
"""Timers are written in batches of their own, so that no set-up waits for one."""
LONG_TIMEOUT_S: Final = 30.0
"""A longer one gets its timer only when it nears its end, which most such rules never do."""
CLOCK_ERROR_S: Final = 0.002
"""Switches keep time in milliseconds."""

AgeingEvent = Idle | IdleNotifications | Hits | TimersWritten


class Ageing:
    def __init__(self, grace_s: float) -> None:
        self.grace_s = grace_s
        """How long after a rule has timed out its notice counts as lost."""
        self.on_idle: Callable[[InstalledRule], None] = lambda rule: None
        """Told of each rule that has timed out."""

    def watch(self, rule: InstalledRule) -> None:
        """For a rule with a timeout, which is about to be written."""
        raise NotImplementedError

    def forget(self, rule: InstalledRule) -> None:
        raise NotImplementedError

    def look_up(self, rules: list[InstalledRule], then: TimedCallback) -> None:
        """Bring their `idle_from_s` up to date. If the answer is lost, `then` is never called."""
        raise NotImplementedError

    def handle(self, event: AgeingEvent) -> None:
        raise NotImplementedError

    def on_written(self, write: Write) -> None:
        """The switch has answered a write of rules."""

    def give_up(self, sent_before_s: float) -> None:
        """Take whatever was sent before then as lost."""

    def connect(self) -> None:
        pass

    def disconnect(self) -> None:
        pass


class ExactAgeing(Ageing):
    def __init__(self, last_hit_s: LastHit, context: Context) -> None:
        super().__init__(grace_s=1.0)
        self._last_hit_s = last_hit_s
        self._context = context
        self._costs = context.costs
        self._rules: dict[Key, InstalledRule] = {}
        self._armed_s = -math.inf

    def watch(self, rule: InstalledRule) -> None:
        self._rules[rule.key] = rule
        if rule.timeout_s <= LONG_TIMEOUT_S:
            self._costs.bytes += 2 * TIMER  # it is set, and later removed
            if self._context.now_s - self._armed_s >= ARM_EVERY_S:
                self._armed_s = self._context.now_s
                self._costs.add(2, CALL)

    def forget(self, rule: InstalledRule) -> None:
        self._rules.pop(rule.key, None)

    def look_up(self, rules: list[InstalledRule], then: TimedCallback) -> None:
        self._costs.read_hits(len(rules))
        for rule in rules:
            if (hit_s := self._last_hit_s(rule.key)) is not None:
                rule.idle_from_s = hit_s
        then(self._context.now_s)

    def handle(self, event: AgeingEvent) -> None:
        if isinstance(event, Idle):
            self._on_idle(event)
        elif isinstance(event, (IdleNotifications, Hits, TimersWritten)):
            self._context.report_unusable(event)
        else:
            assert_never(event)

    def _on_idle(self, event: Idle) -> None:
        self._costs.add(1, NOTIFICATION * len(event.keys))
        self._costs.read_hits(len(event.keys))
        for key in event.keys:
            rule = self._rules.get(key)
            if rule and rule.timeout_s > LONG_TIMEOUT_S:
                self._costs.bytes += 2 * TIMER
            # A notice that comes sooner than it could is about an earlier rule with this key.
            if rule and rule.idle_from_s + rule.timeout_s <= self._context.now_s + CLOCK_ERROR_S:
                self.on_idle(rule)
            else:
                self._context.counters.stale_notices += 1
