"""The table's records of flows and rules, which extend the classes that a policy sees.

Copying or pickling a record gives a plain `History` or `Rule`, without the private fields.
"""

import math
from functools import partial

from controlplane.flow import Flow
from controlplane.messages import TIME_TOLERANCE_S, Action, Key
from controlplane.paths.topology import Port
from controlplane.rule import History, Rule


class FlowHistory(History):
    """What one switch remembers of a flow, with the fields that are not offered to policies."""

    __slots__ = (
        "announced_bytes",
        "announced_packets",
        "asked",
        "count",
        "count_since_s",
        "flow",
        "miss_reason",
        "past_pps",
        "port",
        "refused_s",
    )

    def __init__(self, flow: Flow, now_s: float) -> None:
        self.installs = self.class_index = self.port = 0
        self.timeout_s = self.rate_pps = self.past_pps = self.count = 0.0
        self.removed_s = self.seen_s = self.count_since_s = now_s
        self.refused_s = -math.inf
        """When the flow was last refused because the table was full."""
        self.asked = False
        """Whether reply rules have been considered for the flow's connection."""
        self.flow = flow
        """The flow as policies see it: with a capture's original addresses, not the testbed's."""
        self.miss_reason = "new"
        """Why the flow's next packet would miss, as `--events` reports it."""
        self.announced_packets = self.announced_bytes = 0
        """The packets, and their bytes, that missed upstream and have not reached this switch yet.

        This switch's policy has already been told of them through `on_miss`, so they must not be
        counted a second time when they hit or miss at this switch.
        """

    def expect(self, length: int) -> None:
        """Note a packet that `on_miss` was given as an upstream miss, before its arrival here."""
        self.announced_packets += 1
        self.announced_bytes += length

    def discount(self, packets: int, size: int) -> tuple[int, int]:
        """Subtract the packets that `expect` has noted from the packets that have arrived.

        Return the remaining packets and bytes, which are new to the policy.
        """
        known = min(packets, self.announced_packets)
        known_bytes = min(size, self.announced_bytes)
        self.announced_packets -= known
        self.announced_bytes = self.announced_bytes - known_bytes if self.announced_packets else 0
        return packets - known, size - known_bytes

    def saw(self, packets: int, at_s: float) -> None:
        """Count packets towards the flow's rate, which is measured over periods of a second."""
        elapsed_s = at_s - self.count_since_s
        if elapsed_s >= 1 - TIME_TOLERANCE_S:
            self.past_pps = self.count / elapsed_s
            self.count = 0.0
            self.count_since_s = at_s
        self.count = count = self.count + packets
        self.rate_pps = count if count > self.past_pps else self.past_pps
        if at_s > self.seen_s:
            self.seen_s = at_s

    def __reduce__(self) -> tuple[object, ...]:
        names = "installs", "timeout_s", "removed_s", "rate_pps", "class_index"
        return partial(History, **{name: getattr(self, name) for name in names}), (self.seen_s,)


class InstalledRule(Rule):
    """A rule of a `FlowTable`, with the fields that are not offered to policies."""

    __slots__ = (
        "action",
        "applied",
        "idle_from_s",
        "key",
        "owner",
        "polled_bytes",
        "polled_packets",
        "record",
        "sequence",
        "serial",
        "stamp_s",
        "unused_reply",
    )

    def __init__(
        self,
        key: Key,
        action: Action,
        history: FlowHistory,
        owner: Port,
        sequence: int,
        now_s: float,
    ) -> None:
        self.flow = history.flow
        self.history = history
        self.timeout_s = action.timeout_s
        self.installed_s = self.last_hit_s = now_s
        self.packets = self.bytes = self.polled_packets = self.polled_bytes = 0
        self.key = key
        self.action = action
        self.record = history
        """The same object as `history`, but typed as `FlowHistory` to expose the private fields."""
        self.owner: object = owner
        """The switch and port by which the flow enters the network, for `protect.fair_share`."""
        self.idle_from_s = now_s
        """When the rule's idle time began: at its latest write, packet-in or known hit."""
        self.stamp_s = -math.inf
        """The timestamp of the latest known hit, by the switch's clock."""
        self.serial = -1
        """The serial number of the rule's current item in the eviction heap, or -1 for none."""
        self.applied = False
        """Whether the switch has acknowledged the rule's INSERT."""
        self.unused_reply = False
        """Whether the rule was installed for a reply, and is not known to have been hit."""
        self.sequence = sequence
        """The writer's sequence number for the update that installed the rule."""

    def __hash__(self) -> int:
        # Unlike the default hash, the sequence number orders a set of rules alike in every run.
        return self.sequence

    def __reduce__(self) -> tuple[object, ...]:
        names = "timeout_s", "last_hit_s", "packets", "bytes"
        fields = {name: getattr(self, name) for name in names}
        return _rule, (self.flow, self.installed_s, self.history, fields)


def _rule(flow: Flow, installed_s: float, history: History, fields: dict[str, object]) -> Rule:
    """Rebuild a pickled rule. Stored pickles refer to this function by its name."""
    rule = Rule.of(flow, installed_s, history=history)
    for name, value in fields.items():
        setattr(rule, name, value)
    return rule
