"""`hard_timeout`: a rule leaves that long after its install, however busy it is.

P4Runtime has no such timeout, so the controller keeps the time.
"""

import dis
from collections import deque
from types import FunctionType

from controlplane.policy import Policy
from controlplane.schedule import Schedule
from controlplane.table.flowtable import FlowTable
from controlplane.table.records import Entry

_NAME = "hard_timeout"


def hard_timeout_of(policy: Policy) -> object:
    """None also where a policy both defines and uses the name. It then means what it does there."""
    classes = [vars(kind) for kind in type(policy).__mro__ if kind not in Policy.__mro__]
    methods = [m for members in classes for m in members.values() if isinstance(m, FunctionType)]
    written = [m for m in methods if m.__code__.co_filename != "<string>"]  # not by @dataclass
    uses = {i.opname for m in written for i in dis.get_instructions(m) if i.argval == _NAME}
    declared = any(_NAME in members for members in classes) or "STORE_ATTR" in uses
    return None if declared and "LOAD_ATTR" in uses else policy.hard_timeout


class HardTimeout:
    def __init__(self, table: FlowTable, timeout_s: float, schedule: Schedule) -> None:
        self._table, self._timeout_s, self._schedule = table, timeout_s, schedule
        self._rules: deque[Entry] = deque()  # the oldest first
        self._due = False

    def watch(self, rule: Entry) -> None:
        if len(self._rules) > 2 * len(self._table.rules) + 64:
            self._rules = deque(filter(self._table.holds, self._rules))
        self._rules.append(rule)
        self._wait()

    def _wait(self) -> None:
        if self._rules and not self._due:
            self._due = True
            self._schedule.at(self._rules[0].installed_s + self._timeout_s, self._expire)

    def _expire(self, now_s: float) -> None:
        while self._rules and self._rules[0].installed_s + self._timeout_s <= now_s:
            if self._table.holds(rule := self._rules.popleft()):
                self._table.remove(rule, "expired")
        self._due = False
        self._wait()
