"""The table as a policy is given it. `controlplane.Table` describes each member."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from random import Random
from typing import Any, Protocol

from controlplane.flow import Flow
from controlplane.messages import Key
from controlplane.policy import Removal
from controlplane.rule import Rule
from controlplane.settings import Settings
from controlplane.table.records import Entry


class _Keeper(Protocol):
    switch: str
    settings: Settings
    capacity: int
    limit: int
    rules: dict[Key, Entry]
    now_s: float
    poll_wanted: bool

    def remove(self, rule: Entry, reason: Removal, now_s: float) -> None: ...

    def lowest(self) -> tuple[Any, Entry]: ...

    def set_ranks(self, rules: Sequence[Entry], ranks: Sequence[Any]) -> None: ...


class _Rules(Collection[Rule]):
    def __init__(self, rules: Mapping[Key, Entry]) -> None:
        self._rules = rules

    def __len__(self) -> int:
        return len(self._rules)

    def __iter__(self) -> Iterator[Rule]:
        return iter(list(self._rules.values()))

    def __contains__(self, rule: object) -> bool:
        return isinstance(rule, Entry) and self._rules.get(rule.key) is rule


class View:
    def __init__(self, table: _Keeper) -> None:
        self._table = table
        self.switch, self.capacity = table.switch, table.capacity
        self.random = Random(f"{table.settings.seed} {table.switch} policy")
        self.rules = _Rules(table.rules)
        self.class_weights = [*(c.weight for c in table.settings.classes.named), 1.0]
        self.incoming: Flow | None = None
        self.polled: Sequence[tuple[Rule, int, int]] = ()

    @property
    def full(self) -> bool:
        return len(self._table.rules) >= self._table.limit

    def _own(self, rule: Rule) -> Entry:
        if not isinstance(rule, Entry) or rule not in self.rules:
            raise ValueError(f"{rule!r} is not in the table")
        return rule

    def keep_free(self, entries: int) -> None:
        if not 0 <= entries < self.capacity:
            raise ValueError(f"{entries!r} entries of {self.capacity} cannot be kept free")
        self._table.limit = self.capacity - entries

    def remove(self, rule: Rule) -> None:
        self._table.remove(self._own(rule), "removed", self._table.now_s)

    def expire(self, rule: Rule) -> None:
        self._table.remove(self._own(rule), "expired", self._table.now_s)

    def poll_soon(self) -> None:
        self._table.poll_wanted = True

    def lowest_rank(self) -> Any:
        return self._table.lowest()[0]

    def set_ranks(self, rules: Sequence[Rule], ranks: Sequence[Any]) -> None:
        held = self._table.rules
        own = [r for r in rules if type(r) is Entry and held.get(r.key) is r]
        if len(own) != len(ranks) or len(rules) != len(ranks):
            raise ValueError(
                "set_ranks needs a rank for each rule, and rules that are in the table"
            )
        self._table.set_ranks(own, ranks)
