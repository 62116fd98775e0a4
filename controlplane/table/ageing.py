"""Decides when a rule has been idle for its timeout.

This module has the interface, and the exact ageing of the simulator's ideal switch. Every other
switch uses `TimerAgeing` in timers.py.
"""

import math
from collections.abc import Callable
from typing import Final, assert_never

from controlplane.context import Context, LastHit, TimedCallback
from controlplane.counters import CALL, NOTIFICATION, TIMER
from controlplane.messages import Hits, Idle, IdleNotifications, Key, TimersWritten, Write
from controlplane.table.records import InstalledRule

SWEEP_S: Final = 1.0
"""The interval between BMv2's ageing scans."""
TIMER_BATCH_S: Final = 0.1
"""Timers are written this often, in requests of their own, so that no flow setup waits for one."""
LONG_TIMEOUT_S: Final = 30.0
"""A rule with a longer timeout gets its timer only shortly before the timeout would end.

Most such rules are removed earlier, and so never need a timer.
"""
CLOCK_ERROR_S: Final = 0.002
"""The tolerance for a switch's timestamps, which are in whole milliseconds."""

AgeingEvent = Idle | IdleNotifications | Hits | TimersWritten


class Ageing:
    """The interface by which a flow table learns that its rules have timed out."""

    def __init__(self, grace_s: float) -> None:
        self.grace_s = grace_s
        """A rule's idle-timeout notification counts as lost this long after the rule timed out."""
        self.on_idle: Callable[[InstalledRule], None] = lambda rule: None
        """Called with each rule that has timed out."""

    def watch(self, rule: InstalledRule) -> None:
        """Start ageing a rule that has a timeout and is about to be written."""
        raise NotImplementedError

    def forget(self, rule: InstalledRule) -> None:
        """Stop ageing a rule."""
        raise NotImplementedError

    def look_up(self, rules: list[InstalledRule], then: TimedCallback) -> None:
        """Update the rules' `idle_from_s` from their last hits, and then call `then`.

        If the switch's response is lost, `then` is never called.
        """
        raise NotImplementedError

    def handle(self, event: AgeingEvent) -> None:
        raise NotImplementedError

    def on_written(self, write: Write) -> None:
        """Note that the switch has responded to a write of rules."""

    def give_up(self, sent_before_s: float) -> None:
        """Treat the requests that were sent before `sent_before_s` as lost."""

    def connect(self) -> None:
        """Start afresh on a new connection to the switch."""

    def disconnect(self) -> None:
        """Drop the requests in flight, because the switch has disconnected."""


class ExactAgeing(Ageing):
    """Ageing for the ideal switch, which reports each rule at the moment when it times out.

    The control channel's costs are counted as if the switch had a `timers` table, so that the costs
    under `--timing ideal` and `--timing bmv2` are comparable.
    """

    def __init__(self, last_hit_s: LastHit, context: Context) -> None:
        super().__init__(grace_s=1.0)
        self._last_hit_s = last_hit_s
        self._context = context
        self._costs = context.costs
        self._rules: dict[Key, InstalledRule] = {}
        self._timers_written_s = -math.inf

    def watch(self, rule: InstalledRule) -> None:
        self._rules[rule.key] = rule
        if rule.timeout_s <= LONG_TIMEOUT_S:
            self._costs.bytes += 2 * TIMER  # The timer is set, and later deleted.
            if self._context.now_s - self._timers_written_s >= TIMER_BATCH_S:
                self._timers_written_s = self._context.now_s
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
            # A notification that comes too soon is about an earlier rule with the same key.
            if rule and rule.idle_from_s + rule.timeout_s <= self._context.now_s + CLOCK_ERROR_S:
                self.on_idle(rule)
            else:
                self._context.counters.stale_notices += 1
