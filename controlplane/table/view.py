"""The table as a policy sees it. `controlplane.Table` documents each member.

mypyc never compiles this module, so a policy may pass arguments of any type. The view checks the
arguments before they reach the compiled code.
"""

import inspect
import numbers
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from ipaddress import IPv4Address, IPv6Address
from random import Random
from typing import NoReturn, Self

from controlplane.context import Context
from controlplane.errors import MissingDigestError
from controlplane.flow import FLOW_BYTES, IPV4_MAPPED, WIDTHS, Flow
from controlplane.messages import Key
from controlplane.policy import Rank
from controlplane.rule import Rule
from controlplane.table.flowtable import FlowTable
from controlplane.table.hooks import Hook, as_float
from controlplane.table.records import InstalledRule
from controlplane.table.requests import RuleRequests
from controlplane.table.usage import HitTracker
from controlplane.writes.writer import Writer

MAX_METRICS = 100
"""The limit on the names that the policy of one switch may record."""
MAX_NAME_LENGTH = 64
MAX_METRIC = 1e100
"""The limit on a recorded number's magnitude, which keeps sums and variances finite."""
_FIVE_TUPLE = ("src", "dst", "protocol", "src_port", "dst_port")


def _field(fields: Mapping[str, int], name: str, bits: int) -> int:
    """Return a digest's field. Raise ValueError unless it is an unsigned number of this width."""
    value = fields[name]
    if not isinstance(value, numbers.Integral) or not 0 <= int(value) < 1 << bits:
        raise ValueError(f"the field {name!r} must be a number of {bits} bits, not {value!r}")
    return int(value)


def _five_tuple(fields: Mapping[str, int]) -> Flow:
    """Return the five-tuple in a digest's fields, with the addresses that the switch saw."""
    if not isinstance(fields, Mapping):
        raise TypeError(f"flow_of takes the dict of a digest's fields, not {fields!r}")
    if missing := [name for name in _FIVE_TUPLE if name not in fields]:
        if "flow" in fields:
            return Flow(_field(fields, "flow", 8 * FLOW_BYTES).to_bytes(FLOW_BYTES))
        raise ValueError(
            f"flow_of needs the fields {', '.join(_FIVE_TUPLE)}, or the one field flow, but the "
            f"digest lacks {', '.join(missing)}; its fields are {', '.join(map(str, fields))}. "
            "For a single address, use address_of"
        )
    src, dst, *transport = (
        _field(fields, name, bits) for name, bits in zip(_FIVE_TUPLE, WIDTHS, strict=True)
    )
    if dst and max(src, dst) < 1 << 32:  # The addresses come straight from an IPv4 header.
        return Flow.of(IPV4_MAPPED | src, IPV4_MAPPED | dst, *transport)
    return Flow.of(src, dst, *transport)


def _check_metric_name(name: str) -> None:
    if not isinstance(name, str):
        raise TypeError(f"record takes a name and then a number, but the name is {name!r}")
    printable = name.isprintable() and name == name.strip()
    if not (printable and 0 < len(name) <= MAX_NAME_LENGTH) or "." in name:
        raise ValueError(
            f"{name[: 2 * MAX_NAME_LENGTH]!r} cannot name a metric: a name has 1 to "
            f"{MAX_NAME_LENGTH} printable characters, with no dot and no space at either end"
        )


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

    def __init__(
        self,
        table: FlowTable,
        usage: HitTracker,
        requests: RuleRequests,
        writer: Writer,
        context: Context,
    ) -> None:
        self.started = False
        """Whether `on_start` has returned. The set of digests is fixed from then on."""
        self.listeners: dict[str, list[Hook]] = {}
        """The policy's callbacks for each digest struct."""
        self.metrics: dict[str, float] = {}
        """The latest value of each name that the policy has recorded."""
        self._requests = requests
        self._table = table
        self._usage = usage
        self._writer = writer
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
    def updates_per_s(self) -> float:
        return self._writer.updates_per_s

    @property
    def backlog_s(self) -> float:
        return self._writer.backlog_s(self._context.now_s)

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

    def install(self, flow: Flow, timeout_s: float) -> bool:
        if not isinstance(flow, Flow) or len(flow) != FLOW_BYTES:
            raise TypeError(
                f"install takes a Flow, such as miss.flow or table.flow_of(fields), not {flow!r}"
            )
        if isinstance(timeout_s, bool) or not (seconds := as_float(timeout_s)) > 0:
            raise ValueError(
                f"install was given the timeout {timeout_s!r}: a timeout must be a number of "
                "seconds above 0, or math.inf for none"
            )
        return self._requests.add(flow, seconds)

    def on_digest(self, name: str, callback: Callable[[dict[str, int], float], object]) -> None:
        if not isinstance(name, str) or not callable(callback):
            raise TypeError(
                f"on_digest takes a struct's name and a function, not {name!r} and {callback!r}"
            )
        if inspect.iscoroutinefunction(callback) or inspect.isgeneratorfunction(callback):
            raise TypeError("on_digest takes a plain function, without `async` or `yield`")
        if self.started:
            raise RuntimeError(
                "on_digest must be called in on_start, because digests are enabled when the "
                "controller connects to the switch"
            )
        available = self._context.engine.digests
        if available is None:
            raise MissingDigestError(
                f"listens to the digest {name!r}, but the simulator does not run P4; "
                "use `flowbed run`"
            )
        if name not in available:
            advice = "" if len(available) > 1 else ". Add your own with --p4"
            raise MissingDigestError(
                f"listens to the digest {name!r}, which the P4 program does not send. The "
                f"program's digests are: {', '.join(sorted(available))}{advice}"
            )
        self.listeners.setdefault(name, []).append(self._table.hooks.guard(callback))

    def flow_of(self, fields: Mapping[str, int]) -> Flow:
        return self._requests.own_flow(_five_tuple(fields))

    def address_of(self, value: int) -> IPv4Address | IPv6Address:
        flow = _five_tuple(dict.fromkeys(_FIVE_TUPLE, 0) | {"src": value, "dst": value})
        translate = self._context.engine.own_flow
        return (translate(flow) if translate else flow).src

    def record(self, name: str, value: float) -> None:
        if not isinstance(name, str) or name not in self.metrics:
            _check_metric_name(name)
            if len(self.metrics) >= MAX_METRICS:
                raise ValueError(f"a policy may record at most {MAX_METRICS} names")
        if not abs(number := as_float(value)) <= MAX_METRIC:
            raise ValueError(
                f"the metric {name!r} must be a finite number within ±{MAX_METRIC:g}, not {value!r}"
            )
        whole = isinstance(value, numbers.Integral)
        self.metrics[str(name)] = int(value) if whole else number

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


def summed(views: Iterable[TableView]) -> dict[str, object]:
    """Return each recorded name, in alphabetical order, with its sum over these switches."""
    totals: dict[str, float] = {}
    for view in views:
        for name, value in view.metrics.items():
            totals[name] = totals.get(name, 0) + value
    return dict(sorted(totals.items()))
