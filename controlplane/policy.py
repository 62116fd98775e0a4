"""What a policy is, and what it is told. docs/writing-policies.md is the guide to it."""

import math
import random
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Literal, Protocol

from controlplane.flow import Flow
from controlplane.megaflow import Megaflow
from controlplane.rule import History, Rule

Eviction = Literal["soonest", "lru", "fifo", "random", "none", "bypass"]
Handover = Literal["none", "cap", "prune"]
Replies = Literal["none", "new", "always", "learned"]
Rank = Any
"""A number or a tuple, of whatever kind a policy likes."""
Removal = Literal["evicted", "expired", "removed", "pruned", "withdrawn", "lost"]
"""For room, for being idle, by the policy, with its path, by the ACL, or not by the controller."""


@dataclass(slots=True)
class Miss:
    """A packet that found no rule at one switch."""

    flow: Flow
    now_s: float
    load: float
    """How full the table is, from 0 to 1, by the switch's occupancy register."""
    class_index: int
    """Its traffic class: 0 is the highest."""
    class_factor: float
    """That class's factor in the scenario."""
    history: History
    port: int = 1
    """By which it comes into this switch."""
    length: int = 60
    tcp_flags: int = 0
    reply: bool = False
    """In `timeout_s`: the rule is for a reply that has yet to come, and the packet its request."""
    upstream: bool = False
    """The packet missed at an earlier switch, and will miss here too unless it gets a rule."""

    @property
    def mask(self) -> Flow | None:
        """With the wildcard key: the bits that its rule is to match. `flow` is cut to them."""
        return self.flow.mask if isinstance(self.flow, Megaflow) else None

    @classmethod
    def of(
        cls,
        flow: Flow,
        now_s: float = 0.0,
        *,
        load: float = 0.0,
        class_index: int = 0,
        class_factor: float = 1.0,
        length: int = 60,
        tcp_flags: int = 0,
        **history: Any,
    ) -> "Miss":
        """For a unit test. Further keywords are those of `History`."""
        past = History(now_s, class_index=class_index, **history)
        return cls(flow, now_s, load, class_index, class_factor, past, 1, length, tcp_flags)


class Table(Protocol):
    """One switch's table, as `Policy.on_start` is given it."""

    @property
    def switch(self) -> str: ...

    @property
    def capacity(self) -> int: ...

    @property
    def sample(self) -> float:
        """The fraction of the connections that `--sample` keeps, or 1.

        `capacity` is already scaled by it. A policy must scale its own sizes and rates.
        """

    @property
    def random(self) -> random.Random:
        """Seeded by the run's seed and the switch."""

    @property
    def rules(self) -> Collection[Rule]:
        """Oldest first. Rules may be removed while it is being walked."""

    @property
    def full(self) -> bool:
        """Whether the next rule will need room."""

    @property
    def class_weights(self) -> Sequence[float]:
        """What a miss of each traffic class costs, by its index."""

    @property
    def incoming(self) -> Flow | None:
        """In `victim`: the flow that needs the room."""

    @property
    def polled(self) -> Sequence[tuple[Rule, int, int]]:
        """In `on_tick`: the rules that this poll found hit, with their new packets and bytes."""

    def keep_free(self, entries: int) -> None:
        """Evict this many entries early, so that a new rule does not depend on a removal."""

    def remove(self, rule: Rule) -> None:
        """Take a rule out now."""

    def expire(self, rule: Rule) -> None:
        """The same, counted as an expiry."""

    def poll_soon(self) -> None:
        """Ask for a poll as soon as the switch has rested from the last, beside those by time."""

    def lowest_rank(self) -> Rank:
        """That of the rule that would leave next."""

    def set_ranks(self, rules: Sequence[Rule], ranks: Sequence[Rank]) -> None:
        """Rank many rules at once. In `on_tick`, this spares asking `rank` for every rule."""


@dataclass(kw_only=True)
class Policy:
    """Manages one switch's table. Every switch has an instance of its own.

    Subclass it as a dataclass: the fields become options on the command line. Every method is
    optional, and one that is not defined is never called.
    """

    polls_only: ClassVar[bool] = False
    """Whether to learn of hits only by polls, as on a real switch, even with ideal timing."""

    evict: Eviction = "soonest"
    """Which rule leaves a full table. With `none`, the new flow is refused. With `bypass`, it is
    forwarded without a rule, even if the policy has an order of its own."""
    handover: Handover = "none"
    """`cap` keeps timeouts within the time left on the path; `prune` also removes its rules."""
    replies: Replies = "none"
    """When the reverse flow gets its rules too: at a connection's first miss, at any, or as
    `wants_reply` says."""
    hard_timeout: float | None = None
    """Seconds after which a rule leaves, however busy it is."""

    def on_start(self, table: Table) -> None:
        """Called once, before any rule is installed."""

    def on_miss(self, miss: Miss) -> None:
        """Called for each packet that finds no rule, even if its rule is already on its way."""

    def timeout_s(self, miss: Miss) -> float | None:
        """The idle timeout: `math.inf` for none, or None to forward without a rule."""
        return math.inf

    def wants_reply(self, miss: Miss) -> bool:
        """With `replies=learned`: whether this packet's reverse flow is to get a rule."""
        return False

    def rank(self, rule: Rule) -> Rank:
        """A number or a tuple, in place of `evict`: the lowest leaves a full table.

        It is asked at install and at each poll, and with ideal timing at each hit as well.
        """
        raise NotImplementedError

    def victim(self, now_s: float) -> Rule:
        """In place of `rank`: the rule to evict. Asked before the new rule's `on_install`."""
        raise NotImplementedError

    def on_install(self, rule: Rule, now_s: float) -> None:
        """Called for every new rule, also for those found in a switch on connecting."""

    def on_hit(self, rule: Rule, packets: int, now_s: float) -> None:
        """Called at each poll, in order of last hit; with ideal timing, at each hit."""

    def on_close(self, rule: Rule, now_s: float) -> None:
        """Called when a rule has matched a TCP FIN or RST. It costs a digest for each."""

    def extension_s(self, rule: Rule, now_s: float) -> float:
        """How much longer to keep a rule that has timed out. 0 lets it go."""
        return 0.0

    def on_remove(self, rule: Rule, reason: Removal, now_s: float) -> None:
        """Called for every removal, whoever caused it."""

    def on_drop(self, miss: Miss, reason: str) -> None:
        """Called for each packet that the controller drops, with its reason as a result has it.

        For `table_full`, the full switch's policy is told. Otherwise, that where it missed.
        """

    def on_tick(self, now_s: float) -> None:
        """Called after each poll."""

    def poll_interval_s(self, now_s: float) -> float:
        """The time wanted between polls. Asked at least once a second."""
        return 1.0
