"""What a policy is told of a flow and of a rule.

Compiled code takes only the types that it declares, so users' numbers are converted on the way in.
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
    """What the controller remembers of one flow at one switch. Policies only read it."""

    __slots__ = ("class_index", "installs", "rate_pps", "removed_s", "seen_s", "timeout_s")

    installs: int
    """Rules that the policy has given the flow so far: 0 for a new flow."""
    timeout_s: float
    """The timeout that the policy gave it last."""
    removed_s: float
    """When its last rule was removed."""
    seen_s: float
    """Its latest packet that the controller knows of."""
    rate_pps: float
    """Packets a second, hits and misses alike: in the last period, or in this one if more."""
    class_index: int
    """The traffic class of its latest miss: 0 is the highest."""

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
    @property
    def timeout_s(self) -> float: ...


@dataclass
class _Timeout:
    timeout_s: float


@mypyc_attr(allow_interpreted_subclasses=True)
class Rule:
    """A rule in a switch, as far as the controller knows it. Policies only read it."""

    __slots__ = ("bytes", "flow", "history", "installed_s", "last_hit_s", "packets", "timeout_s")

    flow: Flow
    history: History
    installed_s: float
    timeout_s: float
    last_hit_s: float
    """As of the latest poll or packet-in; with ideal timing, of the latest hit."""
    packets: int
    """Hits, as of the same."""
    bytes: int

    def __init__(
        self,
        key: Sequence[Any],
        action: _Timed,
        history: History,
        owner: object,
        now_s: float,
    ) -> None:
        """From an entry of a switch. `Rule.of` is the easier way to make one."""
        _, _, self.flow = key
        self.history = history
        self.timeout_s = action.timeout_s
        self.installed_s = self.last_hit_s = now_s
        self.packets = self.bytes = 0

    @property
    def mask(self) -> Flow | None:
        """With the wildcard key: the bits that it matches. `flow` is cut to them."""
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
        """For a unit test."""
        history = history or History(installed_s, installs=1, timeout_s=timeout_s)
        rule = Rule((1, 1, flow), _Timeout(float(timeout_s)), history, None, float(installed_s))
        rule.last_hit_s = float(installed_s if last_hit_s is None else last_hit_s)
        rule.packets = index(packets)
        rule.bytes = index(bytes)
        return rule

    def __repr__(self) -> str:
        return f"Rule.of({self.flow!r}, {self.installed_s!r})"
