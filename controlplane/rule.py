"""`Rule` and `History`: what a policy can read about an installed rule and about a flow's past.

mypyc compiles this module, and compiled code accepts only the types that it declares. `History` and
`Rule.of` therefore convert the numbers that users pass in, such as NumPy's.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from operator import index
from typing import Any, Protocol, SupportsFloat, SupportsIndex

from mypy_extensions import mypyc_attr

from controlplane.flow import Flow
from controlplane.megaflow import Megaflow


@mypyc_attr(allow_interpreted_subclasses=True)
class History:
    """What the controller remembers of one flow at one switch.

    A history outlives the flow's rules, so a policy can tell a returning flow from a new one. For
    example, `miss.now_s - miss.history.removed_s` is how long a returning flow has had no rule.

    The controller keeps up to `table.history` flows for each switch, and a flow that it has
    forgotten counts as new. Policies must not change these attributes.
    """

    __slots__ = ("class_index", "installs", "rate_pps", "removed_s", "seen_s", "timeout_s")

    installs: int
    """The number of rules that the policy has given this flow so far. It is 0 for a new flow."""
    timeout_s: float
    """The idle timeout that the policy last gave this flow. It is 0 for a new flow."""
    removed_s: float
    """When the flow's last rule was removed. Until a removal, this is when the flow was first seen.
    """
    seen_s: float
    """The time of the flow's latest packet that the controller knows of."""
    rate_pps: float
    """The flow's recent rate in packets per second, counting both hits and misses.

    Packets are counted over periods of at least a second. The value is the previous period's rate,
    or the count so far in the current period if that is greater.
    """
    class_index: int
    """The traffic class of the flow's latest miss. Class 0 is the highest."""

    def __init__(
        self,
        now_s: SupportsFloat,
        *,
        installs: SupportsIndex = 0,
        timeout_s: SupportsFloat = 0.0,
        removed_s: SupportsFloat | None = None,
        rate_pps: SupportsFloat = 0.0,
        class_index: SupportsIndex = 0,
    ) -> None:
        self.installs = index(installs)
        self.class_index = index(class_index)
        self.timeout_s = float(timeout_s)
        self.rate_pps = float(rate_pps)
        self.removed_s = float(now_s if removed_s is None else removed_s)
        self.seen_s = float(now_s)


class _Timed(Protocol):
    """Any action that has an idle timeout."""

    @property
    def timeout_s(self) -> float: ...


@dataclass
class _Timeout:
    """The stand-in for an action in a rule that `Rule.of` makes."""

    timeout_s: float


@mypyc_attr(allow_interpreted_subclasses=True)
class Rule:
    """A rule in one switch's flow table, as far as the controller knows it.

    Every hook receives the same object from the rule's install until its removal, and the object is
    hashable, so a policy can keep rules in dicts and sets. A flow that returns later gets a new
    `Rule`. Policies must not change these attributes. Use `Rule.of` to make one in a unit test.

    `last_hit_s`, `packets` and `bytes` are only as recent as the latest poll, except that `--timing
    ideal` updates them at each hit.
    """

    __slots__ = ("bytes", "flow", "history", "installed_s", "last_hit_s", "packets", "timeout_s")

    flow: Flow
    """The five-tuple that the rule matches. Any bits that the rule does not match are zero."""
    history: History
    """What the controller remembers of the rule's flow at this switch."""
    installed_s: float
    """When the controller decided to install the rule."""
    timeout_s: float
    """The rule's current idle timeout, or `math.inf` if it has none."""
    last_hit_s: float
    """The time of the flow's latest known hit or packet-in. It starts as `installed_s`."""
    packets: int
    """The number of packets that have hit the rule since its install."""
    bytes: int
    """The total length of the packets that have hit the rule since its install."""

    def __init__(
        self,
        key: Sequence[Any],
        action: _Timed,
        history: History,
        owner: object,
        now_s: float,
    ) -> None:
        """Make a rule from a table entry's key and action. `Rule.of` is easier to use."""
        _, _, self.flow = key
        self.history = history
        self.timeout_s = action.timeout_s
        self.installed_s = self.last_hit_s = now_s
        self.packets = self.bytes = 0

    @property
    def mask(self) -> Flow | None:
        """The bits that the rule matches with the wildcard key, or None with another key."""
        return self.flow.mask if isinstance(self.flow, Megaflow) else None

    @staticmethod
    def of(
        flow: Flow,
        installed_s: SupportsFloat = 0.0,
        *,
        timeout_s: SupportsFloat = math.inf,
        last_hit_s: SupportsFloat | None = None,
        packets: SupportsIndex = 0,
        bytes: SupportsIndex = 0,
        history: History | None = None,
    ) -> "Rule":
        """Make a `Rule` for a unit test, as in `Rule.of(flow, 1.0, last_hit_s=2.5, packets=3)`."""
        history = history or History(installed_s, installs=1, timeout_s=timeout_s)
        rule = Rule((1, 1, flow), _Timeout(float(timeout_s)), history, None, float(installed_s))
        rule.last_hit_s = float(installed_s if last_hit_s is None else last_hit_s)
        rule.packets = index(packets)
        rule.bytes = index(bytes)
        return rule

    def __repr__(self) -> str:
        return f"Rule.of({self.flow!r}, {self.installed_s!r})"
