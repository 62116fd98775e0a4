"""Applies the ACL's updates, a batch at a time, to the classifier and to the switches."""

from collections import defaultdict
from collections.abc import Iterable
from functools import partial

from controlplane.acl import Acl
from controlplane.acl.rules import AclUpdate
from controlplane.changes.withdrawal import Withdrawal
from controlplane.context import Context
from controlplane.messages import Key, TableId
from controlplane.schedule import Then
from controlplane.table.switch import Switch


class AclChanges:
    def __init__(
        self,
        context: Context,
        switches: dict[str, Switch],
        acl: Acl,
        withdrawal: Withdrawal,
        on_change: Then,
    ) -> None:
        self._on_change = on_change
        self._context = context
        self._acl = acl
        self._withdrawal = withdrawal
        names = dict.fromkeys(host.switch for host in context.topology.hosts)
        self._edges = [switches[name] for name in names]

    def load(self, rules: Iterable[AclUpdate]) -> None:
        self._acl.submit(rules)
        self._apply(0.0)
        while self._acl.batcher.store:
            self._apply(0.0)

    def follow(self, changes: Iterable[tuple[float, AclUpdate]], zero_s: float) -> None:
        by_time: defaultdict[float, list[AclUpdate]] = defaultdict(list)
        for time_s, update in changes:
            by_time[time_s].append(update)
        for time_s, updates in by_time.items():
            self._context.schedule.at(zero_s + time_s, partial(self._submit, updates))

    def _submit(self, updates: list[AclUpdate], now_s: float) -> None:
        self._acl.submit(updates)
        self._apply_when_due(now_s)

    def _apply_when_due(self, now_s: float) -> None:
        batcher = self._acl.batcher
        while batcher.due_s() <= now_s:
            self._apply(now_s)
        if batcher.store:
            self._context.schedule.at(batcher.due_s(), self._apply_when_due)

    def _apply(self, now_s: float) -> None:
        before = self._acl.entries
        withdrawal = self._withdrawal
        self._acl.rebuild(now_s)
        self._context.counters.withdrawn += withdrawal.withdraw(self._outdated, "withdrawn")
        for switch in self._edges:
            switch.writer.replace(TableId.ACL, before, self._acl.entries)
        self._on_change(now_s)

    def _outdated(self, switch: str, key: Key, port: int) -> bool:
        return self._acl.was_changed_for(key.flow) and self._withdrawal.misjudged(switch, key, port)
