"""The `hard_timeout` option: a rule is removed that long after its install, however busy it is.

P4Runtime has no hard timeout, so the controller keeps the time.
"""

import inspect
from collections import deque
from dataclasses import fields
from numbers import Real

from controlplane.context import Scheduler
from controlplane.messages import TIME_TOLERANCE_S
from controlplane.policy import Policy
from controlplane.table.flowtable import FlowTable
from controlplane.table.hooks import own_classes
from controlplane.table.records import InstalledRule


def keeps_the_name(policy: Policy) -> bool:
    """Return whether the policy uses the name `hard_timeout` for an option of its own.

    Some policies are older than this option of `Policy`, and already use the name. Such a policy
    enforces its own option, so it must define at least one method. If it does, the field is taken
    as the policy's own unless its type allows None and its value is valid. What the methods do is
    never examined.
    """
    if not any(
        inspect.isfunction(member) and not name.startswith("__")
        for own_class in own_classes(policy)
        for name, member in vars(own_class).items()
    ):
        return False
    (declared,) = [str(field.type) for field in fields(policy) if field.name == "hard_timeout"]
    allows_none = "None" in declared or "Optional" in declared
    return not (allows_none and is_valid(policy.hard_timeout))


def is_valid(hard_timeout: object) -> bool:
    """Return whether a value is None or a time of at least a millisecond."""
    return hard_timeout is None or (isinstance(hard_timeout, Real) and float(hard_timeout) >= 0.001)


def hard_timeout_of(policy: Policy) -> object:
    """Return the hard timeout that the controller is to enforce, or None."""
    return None if keeps_the_name(policy) else policy.hard_timeout


class HardTimeout:
    """Removes one table's rules at their hard timeout.

    All rules have the same hard timeout, so a single timer for the oldest rule is enough.
    """

    def __init__(self, table: FlowTable, timeout_s: float, schedule: Scheduler) -> None:
        self._table = table
        self._timeout_s = timeout_s - TIME_TOLERANCE_S
        self._schedule = schedule
        self._rules: deque[InstalledRule] = deque()
        """The rules in order of install, including some that have already been removed."""
        self._due = False

    def watch(self, rule: InstalledRule) -> None:
        if len(self._rules) > 2 * len(self._table.rules) + 64:
            self._rules = deque(filter(self._table.holds, self._rules))
        self._rules.append(rule)
        self._wait()

    def _wait(self) -> None:
        """Set the timer for the oldest rule's hard timeout, unless the timer is already set."""
        if self._rules and not self._due:
            self._due = True
            self._schedule.at(self._rules[0].installed_s + self._timeout_s, self._expire)

    def _expire(self, now_s: float) -> None:
        while self._rules and self._rules[0].installed_s + self._timeout_s <= now_s:
            if self._table.holds(rule := self._rules.popleft()):
                self._table.remove(rule, "expired")
        self._due = False
        self._wait()
