"""What a policy is, and what it is told."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, Literal

from controlplane.flow import Flow
from controlplane.messages import Action, Key

if TYPE_CHECKING:
    from controlplane.table.flowtable import FlowTable

Eviction = Literal["soonest", "lru", "fifo", "random", "none"]
Handover = Literal["none", "cap", "prune"]


class History:
    """What the controller remembers of one flow at one switch. Policies only read it."""

    __slots__ = (
        "_class", "_count", "_count_since_s", "_port", "_rate_pps", "_refused_s",
        "installs", "removed_s", "seen_s", "timeout_s",
    )  # fmt: skip

    installs: int
    """Rules that the policy has given the flow so far: 0 for a new flow."""
    timeout_s: float
    """The timeout that the policy gave it last."""
    removed_s: float
    """When its last rule was removed."""
    seen_s: float
    """Its latest packet that the controller knows of."""

    def __init__(self, now_s: float) -> None:
        self.installs = self._count = self._class = self._port = 0
        self.timeout_s = self._rate_pps = 0.0
        self.removed_s = self.seen_s = self._count_since_s = now_s
        self._refused_s = -math.inf

    @property
    def rate_pps(self) -> float:
        """Packets a second, hits and misses alike: in the last period, or in this one if more."""
        return max(self._rate_pps, self._count)

    def _saw(self, packets: int, at_s: float) -> None:
        elapsed_s = at_s - self._count_since_s
        if elapsed_s >= 1:
            self._rate_pps = self._count / elapsed_s
            self._count, self._count_since_s = 0, at_s
        self._count += packets
        if at_s > self.seen_s:
            self.seen_s = at_s


@dataclass(slots=True)
class Miss:
    """A flow that needs a decision at one switch."""

    flow: Flow
    now_s: float
    load: float
    """How full the table is, from 0 to 1, by the switch's occupancy register."""
    class_index: int
    """Its traffic class: 0 is the highest."""
    class_factor: float
    """That class's factor in the scenario."""
    history: History


class Rule:
    """A rule in a switch, as far as the controller knows it. Policies only read it."""

    __slots__ = (
        "_action", "_armed_s", "_key", "_overdue_s", "_owner", "_ranked", "_ticket",
        "bytes", "flow", "history", "installed_s", "last_hit_s", "packets",
    )  # fmt: skip

    flow: Flow
    history: History
    installed_s: float
    last_hit_s: float
    """As of the latest poll or packet-in."""
    packets: int
    """Hits, as of the latest poll."""
    bytes: int

    def __init__(
        self, key: Key, action: Action, history: History, owner: object, now_s: float
    ) -> None:
        self.flow, self.history = key[2], history
        self.installed_s = self.last_hit_s = now_s
        self.packets = self.bytes = 0
        self._key, self._action, self._owner = key, action, owner
        self._armed_s = now_s  # when a write last restarted the switch's idle clock
        self._overdue_s = math.inf  # when a poll first found it timed out
        self._ranked: Any = None  # its place in the eviction order
        self._ticket = 0  # the writer's count of updates, with this rule's as the last

    @property
    def timeout_s(self) -> float:
        return self._action.timeout_s


@dataclass(kw_only=True)
class Policy:
    """Chooses the idle timeout of each rule. Every switch has an instance of its own.

    Subclass it as a dataclass: the fields become options on the command line.
    """

    evict: Eviction = "soonest"
    """Which rule leaves a full table. With `none`, the new flow is refused."""
    handover: Handover = "none"
    """`cap` keeps timeouts within the time left on the path; `prune` also removes its rules."""

    def timeout_s(self, miss: Miss) -> float | None:
        """The idle timeout: `math.inf` for none, or None to forward without a rule."""
        raise NotImplementedError("a policy must define timeout_s(self, miss)")

    def rank(self, rule: Rule) -> float:
        """Override to replace `evict`: a full table evicts the lowest. Asked again at each poll."""
        raise NotImplementedError


class Steward(Policy):
    """A built-in policy that follows each flow itself and keeps the eviction order up to date."""

    wants_closes: ClassVar[bool] = False
    table: "FlowTable"

    def attach(self, table: "FlowTable") -> None:
        self.table = table

    def poll_interval_s(self, now_s: float) -> float:
        return 1.0

    def on_miss(self, flow: Flow, length: int, tcp_flags: int, now_s: float) -> None:
        """Called for each packet that finds no rule, whether or not it needs a decision."""

    def on_poll(self, hits: Iterable[tuple[Rule, int, int]], now_s: float) -> None:
        """Called with the rules hit since the last poll, and their new packets and bytes."""

    def on_close(self, rule: Rule, now_s: float) -> None:
        """Called when a rule has matched a FIN or RST."""

    def extension_s(self, rule: Rule, now_s: float) -> float:
        """How much longer to keep a rule that has timed out."""
        return 0.0
