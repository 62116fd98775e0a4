"""The table as a policy sees it. `controlplane.Table` documents each member.

mypyc never compiles this module, so a policy may pass arguments of any type. The view checks the
arguments before they reach the compiled code.
"""

from collections.abc import Callable, Collection, Iterator, Sequence
from random import Random
from typing import NoReturn, Self

from controlplane.context import Context
from controlplane.flow import Flow
from controlplane.messages import Key
from controlplane.policy import Rank
from controlplane.rule import Rule
from controlplane.table.flowtable import FlowTable
from controlplane.table.records import InstalledRule
from controlplane.table.usage import HitTracker


class _Rules(Collection[Rule]):
    """A live view of a table's rules. A policy may remove rules while it iterates over them."""

    def __init__(self, rules: dict[Key, InstalledRule]) -> None:
        self._rules = rules

    def __len__(self) -> int:
        return len(self._rules)

    def __iter__(self) -> Iterator[Rule]:
        return iter(list(self._rules.values()))

    def __contains__(self, rule: object) -> bool:
        return type(rule) is InstalledRule and self._rules.get(rule.key) is rule

    def __reduce__(self) -> tuple[object, ...]:
        return list, (list(self),)


class TableView:
    """The implementation of `controlplane.Table`, which `Policy.on_start` is given."""

    def __init__(self, table: FlowTable, usage: HitTracker, context: Context) -> None:
        self._table = table
        self._usage = usage
        self._context = context
        self.switch = table.switch
        self.capacity = table.capacity
        self.random = Random(f"{context.settings.seed} {table.switch} policy")
        self.rules = _Rules(table.rules)
        self.class_weights = [*(c.weight for c in context.settings.classes.named), 1.0]

    def __copy__(self) -> Self:
        """Return the view itself, because it stands for a switch, which cannot be copied."""
        return self

    def __deepcopy__(self, memo: object) -> Self:
        return self

    def __reduce__(self) -> NoReturn:
        raise TypeError("a table cannot be pickled, but list(table.rules) can")

    @property
    def sample(self) -> float:
        self._context.sample_was_read = True
        return self._context.engine.sample

    @property
    def full(self) -> bool:
        return self._table.full

    @property
    def incoming(self) -> Flow | None:
        return self._table.incoming

    @property
    def polled(self) -> Sequence[tuple[Rule, int, int]]:
        return self._usage.polled

    def _own(self, rule: Rule) -> InstalledRule:
        """Return the table's record of a rule. Raise ValueError if the rule is not in the table."""
        if type(rule) is not InstalledRule or not self._table.holds(rule):
            raise ValueError(f"{rule!r} is not in the table")
        return rule

    def keep_free(self, entries: int) -> None:
        if not 0 <= entries < self.capacity:
            raise ValueError(f"{entries!r} entries of {self.capacity} cannot be kept free")
        self._table.limit = self.capacity - int(entries)

    def remove(self, rule: Rule) -> None:
        self._table.remove(self._own(rule), "removed")

    def expire(self, rule: Rule) -> None:
        self._table.remove(self._own(rule), "expired")

    def poll_soon(self) -> None:
        self._usage.poll_requested = True
        self._context.dirty[self.switch] = None

    def show_mode(self, mode_of: Callable[[float], str]) -> None:
        if not callable(mode_of):
            raise TypeError(f"show_mode takes a function from the load to a name, not {mode_of!r}")
        self._table.mode_of = mode_of

    def lowest_rank(self) -> Rank:
        try:
            rank, _ = self._table.order.lowest()
        except IndexError:
            raise IndexError("no rule in the table has a rank") from None
        return rank

    def set_ranks(self, rules: Sequence[Rule], ranks: Sequence[Rank]) -> None:
        self._usage.ranks_set = True
        if not self._table.set_ranks(list(rules), list(ranks)):
            raise ValueError(
                "set_ranks needs a rank for each rule, and rules that are in the table"
            )
