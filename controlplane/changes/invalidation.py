"""Applies ACL updates, and removes the rules that a change of the ACL or of a route makes stale."""

from collections import defaultdict
from collections.abc import Callable, Iterable
from functools import partial

from controlplane.acl import Acl
from controlplane.acl.rules import AclUpdate
from controlplane.cache.stage import CacheStage
from controlplane.context import Context, TimedCallback
from controlplane.flow import DST
from controlplane.megaflow import Megaflow
from controlplane.messages import ANY_PORT, DISCARD, Key, TableId
from controlplane.policy import Removal
from controlplane.table.switch import Switch

StaleTest = Callable[[str, Key, int], bool]
"""Takes a rule's switch, key and egress port, and returns whether the rule is stale."""


class Invalidator:
    """Tests rules against the current routes and ACL, and removes the stale ones."""

    def __init__(
        self, context: Context, switches: dict[str, Switch], acl: Acl, cache: CacheStage | None
    ) -> None:
        self._context = context
        self._switches = switches
        self._acl = acl
        self._cache = cache

    def off_path(self, switch: str, key: Key, port: int) -> bool:
        """Return whether a rule's ingress link is down, or its path label is no longer in use."""
        routes = self._context.routes
        path = routes.path(switch, key.port, key.flow[DST])
        if path is None or path.first.label != key.label:
            return True
        return key.port != ANY_PORT and not routes.is_up(switch, key.port)

    def violates_acl(self, switch: str, key: Key, port: int) -> bool:
        """Return whether a rule's action is wrong for any packet that the rule matches.

        A permitted packet must leave by the port that equals its path label, and a denied packet
        must be discarded.
        """
        permit = self._acl.verdict(key.flow)
        return permit is None or port != (key.label if permit else DISCARD)

    def is_stale(self, switch: str, key: Key, port: int) -> bool:
        """Return whether a rule found in a switch has a wrong mask, path or ACL verdict.

        Every check is needed, because another controller may have written the rule.
        """
        if isinstance(megaflow := key.flow, Megaflow):
            _, least = self._context.topology.widest_lengths(megaflow[DST])
            _, length, *_ = megaflow.lengths
            if length < least or not megaflow.regular:
                return True
        return self.off_path(switch, key, port) or self.violates_acl(switch, key, port)

    def invalidate(self, is_stale: StaleTest, reason: Removal | None) -> int:
        """Remove the stale rules from the cache and, given a `reason`, from the switches too.

        Return how many were removed from the switches. The cache is cleaned last, because a
        policy's `on_remove` may itself remove another stale rule, which would put that rule into
        the cache.
        """
        count = 0
        if reason:
            for name, switch in self._switches.items():
                count += switch.table.remove_if(partial(is_stale, name), reason)
        if self._cache:
            self._cache.store.drop_if(lambda name, entry: is_stale(name, entry.key, entry.port))
        return count


class AclUpdater:
    """Applies ACL updates, a batch at a time, to the classifier and to the edge switches."""

    def __init__(
        self,
        context: Context,
        switches: dict[str, Switch],
        acl: Acl,
        invalidator: Invalidator,
        on_change: TimedCallback,
    ) -> None:
        self._on_change = on_change
        self._context = context
        self._acl = acl
        self._invalidator = invalidator
        self._switches = switches
        names = dict.fromkeys(host.switch for host in context.topology.hosts)
        self._edge_switches = [switches[name] for name in names]

    def load(self, rules: Iterable[AclUpdate]) -> None:
        """Apply the initial rule set at once."""
        self._acl.submit(rules)
        self._apply(0.0)
        while self._acl.batcher.store:
            self._apply(0.0)

    def schedule_changes(self, changes: Iterable[tuple[float, AclUpdate]], zero_s: float) -> None:
        """Schedule timed ACL updates, whose times count from `zero_s`."""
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
        """Merge one batch, invalidate the rules that it affects, and update the `acl` tables."""
        before = self._acl.entries
        invalidator = self._invalidator
        self._acl.rebuild(now_s)
        self._context.counters.withdrawn += invalidator.invalidate(self._is_stale, "withdrawn")
        for name, switch in self._switches.items():
            switch.writer.expedite(partial(self._is_stale, name))
        for switch in self._edge_switches:
            switch.writer.replace(TableId.ACL, before, self._acl.entries)
        self._on_change(now_s)

    def _is_stale(self, switch: str, key: Key, port: int) -> bool:
        return self._acl.was_changed_for(key.flow) and self._invalidator.violates_acl(
            switch, key, port
        )
