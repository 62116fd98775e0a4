"""The policy interface: the class that users subclass, and the objects that its hooks receive.

docs/writing-policies.md is the guide to this interface.
"""

import math
import random
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from ipaddress import IPv4Address, IPv6Address
from typing import Any, ClassVar, Literal, Protocol

from controlplane.flow import Flow
from controlplane.megaflow import Megaflow
from controlplane.rule import History, Rule

Eviction = Literal["soonest", "lru", "fifo", "random", "none", "bypass"]
"""What a full table does with a new flow. `Policy.evict` explains the values."""
Handover = Literal["none", "cap", "prune"]
"""How rules are treated when a scheduled link ends. `Policy.handover` explains the values."""
Replies = Literal["none", "new", "always", "learned"]
"""When the reverse flow gets its rule in advance. `Policy.replies` explains the values."""
Rank = Any
"""A rule's place in the eviction order: a number or a tuple. The lowest rank is evicted first."""
Removal = Literal["evicted", "expired", "removed", "pruned", "withdrawn", "lost"]
"""Why a rule left the table. `Policy.on_remove` explains the values."""


@dataclass(slots=True)
class Miss:
    """A table miss: a packet that matched no rule at one switch.

    The controller passes a `Miss` to the hooks `on_miss`, `timeout_s`, `wants_reply` and `on_drop`.
    Use `Miss.of` to make one in a unit test.
    """

    flow: Flow
    """The packet's five-tuple. Any bits that the table's key does not match are zero."""
    now_s: float
    """The current time on the controller's clock, in seconds."""
    load: float
    """The table's occupancy, from 0 to 1, as the switch's occupancy register last reported it."""
    class_index: int
    """The packet's traffic class, which its ToS byte selects. Class 0 is the highest."""
    class_factor: float
    """The scenario's `factor` for the packet's class, by which SAT-FLOW multiplies timeouts."""
    history: History
    """What the controller remembers of this flow at this switch."""
    port: int = 1
    """The packet's ingress port at this switch."""
    length: int = 60
    """The packet's length in bytes."""
    tcp_flags: int = 0
    """The flags byte of the TCP header, such as 0x02 for a SYN. It is 0 for other protocols."""
    reply: bool = False
    """True when `timeout_s` is asked about a rule for a reply that has not arrived yet. `flow` is
    then the reply's flow, while `length` and `tcp_flags` describe the request.
    """
    upstream: bool = False
    """True when the packet missed at an earlier switch on its path and has not reached this one.
    The packet will miss here too unless this switch gets a rule for it.
    """

    def __setstate__(self, state: tuple[dict[str, Any] | None, dict[str, Any]]) -> None:
        """Load a pickle. A pickle from an earlier release has no `upstream`."""
        attributes, slots = state
        for name, value in {"upstream": False, **(attributes or {}), **slots}.items():
            setattr(self, name, value)

    @property
    def mask(self) -> Flow | None:
        """The bits that the new rule will match with the wildcard key, or None with another key.

        For example, `miss.mask.dst_port` is 0 if the rule will match every destination port.
        """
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
        """Make a `Miss` for a unit test. Any further keywords go to its `History`.

        This is a flow that has had two rules, and now misses at a table that is 90% full:

            Miss.of(flow, now_s=12.0, load=0.9, installs=2, timeout_s=4.0)
        """
        past = History(now_s, class_index=class_index, **history)
        return cls(flow, now_s, load, class_index, class_factor, past, 1, length, tcp_flags)


class Table(Protocol):
    """One switch's flow table, as its policy sees it.

    `Policy.on_start` receives the table. Keep the reference, because it stays current and any hook
    may use it. For example, this policy removes a TCP rule when its connection closes:

        class RemoveAtClose(Policy):
            def on_start(self, table):
                self.table = table

            def on_close(self, rule, now_s):
                self.table.remove(rule)

    This is the controller's view of the table. A change shows here at once, and reaches the switch
    with a later P4Runtime write.
    """

    @property
    def switch(self) -> str:
        """The switch's name, such as "s1"."""

    @property
    def capacity(self) -> int:
        """The number of rules that the table can hold."""

    @property
    def sample(self) -> float:
        """The fraction of the connections that `--sample` keeps, or 1 without sampling.

        `capacity` is already scaled by this fraction. A policy must scale its own sizes and rates
        in the same way.
        """

    @property
    def updates_per_s(self) -> float:
        """The updates that the switch applies in a second, as the controller has measured.

        A rule costs two updates, an insert and a delete. The value is at most BMv2's rate of about
        33,000. With `--sample`, it is scaled as `capacity` is.
        """

    @property
    def backlog_s(self) -> float:
        """The time until the switch has applied every update that is queued for it."""

    @property
    def random(self) -> random.Random:
        """A random number generator, seeded from the run's seed and the switch's name."""

    @property
    def rules(self) -> Collection[Rule]:
        """The rules in the table, oldest first. It is safe to remove rules while iterating."""

    @property
    def full(self) -> bool:
        """Whether the table has no free entry for a new rule, after allowing for `keep_free`."""

    @property
    def class_weights(self) -> Sequence[float]:
        """The relative cost of a miss in each traffic class, indexed by `Miss.class_index`."""

    @property
    def incoming(self) -> Flow | None:
        """During `Policy.victim`, the flow whose rule needs the entry. Otherwise None."""

    @property
    def polled(self) -> Sequence[tuple[Rule, int, int]]:
        """During `Policy.on_tick`, the rules that were hit since the previous poll.

        Each item is `(rule, new packets, new bytes)`. Outside `on_tick` the sequence is empty.
        """

    def keep_free(self, entries: int) -> None:
        """Treat the table as full while this many entries are still free.

        Evictions then happen early, so a new rule's INSERT does not depend on a DELETE. Raises
        ValueError unless `0 <= entries < capacity`.
        """

    def remove(self, rule: Rule) -> None:
        """Remove a rule now. `Policy.on_remove` is called with the reason "removed".

        Raises ValueError if the rule is not in the table.
        """

    def expire(self, rule: Rule) -> None:
        """Remove a rule now, and count the removal as a timeout, with the reason "expired"."""

    def install(self, flow: Flow, timeout_s: float) -> bool:
        """Ask for a rule at this switch for a flow that it has seen, without waiting for a miss.

        `flow` is a `Miss.flow`, a `Rule.flow` or the result of `flow_of`. Return whether the
        request was queued. It is served after the hook returns, with the ACL's verdict and the
        route of that moment, and may evict another rule. A denied flow gets a drop rule.

        The answer is False if the switch has not seen the flow, the flow already has a rule or a
        request, there is no route, the table is full and does not evict, or the switch is down or
        overloaded. It is also False for a flow that a requested rule has only just evicted.
        """

    def on_digest(self, name: str, callback: Callable[[dict[str, int], float], object]) -> None:
        """Call `callback(fields, now_s)` for each P4 digest of the struct `name` from this switch.

        `fields` has the digest's integers by field name. Call this method in `Policy.on_start`.
        The simulator does not run P4, so it refuses a policy that calls this method.
        """

    def flow_of(self, fields: Mapping[str, int]) -> Flow:
        """Return the flow that a digest names, with the capture's own addresses.

        The digest needs the fields `src`, `dst`, `protocol`, `src_port` and `dst_port`, or one
        field `flow` of the P4 type `flow_t`. Raises ValueError if a field is missing.
        """

    def address_of(self, value: int) -> IPv4Address | IPv6Address:
        """Return the address in one field of a digest, as `Flow.src` and `Flow.dst` have it.

        The field must have the P4 type `address_t`, as `meta.src` and `meta.dst` do.
        """

    def record(self, name: str, value: float) -> None:
        """Put a number in the result's `policy_metrics`.

        The last value of each name counts, summed over the switches. Neither `--warm-up` nor
        `--sample` changes the value. Raises ValueError for a value that is not a finite number, a
        name with a dot, or more than 100 names.
        """

    def poll_soon(self) -> None:
        """Request an extra poll, in addition to the periodic ones.

        The poll starts as soon as the controller's limit on the time spent polling allows.
        """

    def show_mode(self, mode_of: Callable[[float], str]) -> None:
        """Name the policy's current mode in the live view, the status, the events and the result.

        `mode_of(load)` returns the name, for a load from 0 to 1. It is called after `on_start`,
        whenever the load changes, and after each poll. For example:

            table.show_mode(lambda load: "cautious" if load > 0.8 else "generous")
        """

    def lowest_rank(self) -> Rank:
        """Return the rank of the rule that would be evicted next.

        Compare a new flow's rank with this rank to decide whether the flow deserves an entry.
        Raises IndexError if no rule has a rank, as when the policy defines `victim`.
        """

    def set_ranks(self, rules: Sequence[Rule], ranks: Sequence[Rank]) -> None:
        """Give `rules[i]` the rank `ranks[i]`, for many rules at once.

        If `Policy.on_tick` calls this method, the controller does not call `Policy.rank` for each
        rule after that poll. Raises ValueError if the two lengths differ, or if a rule is not in
        the table.
        """


@dataclass(kw_only=True)
class Policy:
    """Decides which flows get a rule in one switch, for how long, and which rule is evicted.

    Subclass `Policy` and define only the hooks that you need. The controller makes a separate
    instance for each switch. Under `@dataclass`, the fields become options on the command line:

        @dataclass
        class Doubling(Policy):
            initial_s: float = 1.0

            def timeout_s(self, miss):
                if miss.history.installs == 0:
                    return self.initial_s
                return 2 * miss.history.timeout_s

    Run it with `flowbed sim --policy my_file.py:Doubling:initial_s=0.5`.

    The main hooks follow the life of a rule:

        a packet misses         on_miss, then timeout_s
        the table is full       victim, or the lowest rank, or the `evict` option
        the rule is installed   on_install, then rank
        the switch is polled    on_hit, then on_tick, then rank
        the rule times out      extension_s
        the rule leaves         on_remove

    Packets that hit never reach the controller, so a policy learns of hits when the controller
    polls the switch's counters. Only the simulator's `--timing ideal` reports each hit as it
    happens. An exception in a hook ends the run, with a message that gives the file and the line.
    """

    polls_only: ClassVar[bool] = False
    """Set this to True to learn of hits only from polls, even with `--timing ideal`."""

    evict: Eviction = "soonest"
    """What a full table does when a new flow needs an entry.

    - `soonest` evicts the rule whose last hit plus timeout is earliest.
    - `lru`, `fifo` and `random` evict the least recently hit, the oldest, or a random rule.
    - `none` evicts nothing and drops the new flow's packet.
    - `bypass` evicts nothing and forwards the packet without a rule.

    If the policy defines `rank` or `victim`, that hook overrides every value except `bypass`.
    """
    handover: Handover = "none"
    """How rules are treated when a link on their path is scheduled to end.

    - `none` leaves the rules to time out.
    - `cap` limits each new rule's timeout to the time that its path has left.
    - `prune` does the same, and also removes the path's rules when the link ends.
    """
    replies: Replies = "none"
    """When a miss also installs the rules of the reverse flow, before any reply has arrived.

    - `none` never installs them.
    - `new` installs them at a connection's first miss.
    - `always` installs them at every miss.
    - `learned` installs them when `wants_reply` returns True.
    """
    hard_timeout: float | None = None
    """If set, each rule is removed this many seconds after its install, however busy it is."""

    def on_start(self, table: Table) -> None:
        """Set up the policy's state. This is called once, before any rule is installed."""

    def on_miss(self, miss: Miss) -> None:
        """Observe a packet that matched no rule.

        This is called for every such packet, even if its flow's rule is already being installed.
        When a packet first misses, this hook is also called for the later switches on its path,
        with `miss.upstream` set. The hook is not called again when the packet reaches those
        switches.
        """

    def timeout_s(self, miss: Miss) -> float | None:
        """Return the idle timeout of the rule that this miss is about to get.

        Return a positive number of seconds, `math.inf` for a rule that never times out, or None to
        forward the packet without installing a rule. The controller rounds the timeout to whole
        milliseconds.
        """
        return math.inf

    def wants_reply(self, miss: Miss) -> bool:
        """Return whether to install a rule for `miss.flow.reverse()` as well.

        This is called only with `replies=learned`. If this hook returns True, `timeout_s` is called
        for the reverse flow, with `miss.reply` set.
        """
        return False

    def rank(self, rule: Rule) -> Rank:
        """Return a rule's rank, as a number or a tuple. A full table evicts the lowest rank.

        For example, returning `rule.last_hit_s` gives LRU. This is called when the rule is
        installed and after each poll, and with `--timing ideal` also at each hit.
        """
        raise NotImplementedError

    def victim(self, now_s: float) -> Rule:
        """Return the rule to evict from a full table. It must be one of `Table.rules`.

        Define this instead of `rank` if the policy keeps its own queues, as CLOCK and ARC do. The
        controller then calls `on_remove` for the victim, and `on_install` for the new rule.
        """
        raise NotImplementedError

    def on_install(self, rule: Rule, now_s: float) -> None:
        """Observe a new rule.

        This is also called for each rule that the controller finds in a switch when it connects.
        """

    def on_hit(self, rule: Rule, packets: int, now_s: float) -> None:
        """Observe that a rule has matched `packets` more packets.

        After each poll, this is called once for every rule that was hit, in order of last hit. With
        `--timing ideal` it is called at each hit instead, and `packets` is 1.
        """

    def on_close(self, rule: Rule, now_s: float) -> None:
        """Observe that a rule has matched a TCP FIN or RST.

        Defining this hook makes the switch send a digest to the controller for each such packet.
        """

    def extension_s(self, rule: Rule, now_s: float) -> float:
        """Return a new idle timeout for a rule that has just timed out, or 0 to let it expire."""
        return 0.0

    def on_remove(self, rule: Rule, reason: Removal, now_s: float) -> None:
        """Observe that a rule has left the table. This is called for every removal.

        - `evicted`: a new rule needed the entry.
        - `expired`: the rule timed out, or the policy called `Table.expire`.
        - `removed`: the policy called `Table.remove`.
        - `pruned`: the rule's path has ended.
        - `withdrawn`: a change of the ACL invalidated the rule.
        - `lost`: the rule left the switch without the controller removing it.
        """

    def on_drop(self, miss: Miss, reason: str) -> None:
        """Observe a packet that the controller has dropped.

        `reason` is a key of the result's `dropped`. A `table_full` drop is reported to the policy
        of the full switch. `controller_overloaded`, `denied`, `no_route` and `switch_down` are
        reported to the policy of the switch where the packet missed.
        """

    def on_tick(self, now_s: float) -> None:
        """Do periodic work after each poll. `Table.polled` lists the hits that the poll found."""

    def poll_interval_s(self, now_s: float) -> float:
        """Return the desired time between polls, which must be at least 0.01 s.

        This is called at least once a second. A poll delays the switch's writes, so the controller
        polls a large table less often than requested.
        """
        return 1.0
