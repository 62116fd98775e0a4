"""The table's own book-keeping, which extends what a policy sees of a flow and of a rule.

A copy or a pickle of either is of the public class alone, as it then stood.
"""

import math
from functools import partial

from controlplane.flow import Flow
from controlplane.messages import TIME_TOLERANCE_S, Action, Key
from controlplane.paths.topology import Port
from controlplane.rule import History, Rule


class FlowHistory(History):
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
        self.asked = False
        """Whether its connection has had a decision."""
        self.flow = flow
        """Under its own addresses, which for a capture are not those on the wire."""
        self.miss_reason = "new"
        """Why its next packet would miss."""
        self.announced_packets = self.announced_bytes = 0
        """The packets that the policy has heard of as misses, and that have yet to arrive."""

    def expect(self, length: int) -> None:
        """Note a packet that the policy has heard of before its arrival."""
        self.announced_packets += 1
        self.announced_bytes += length

    def discount(self, packets: int, size: int) -> tuple[int, int]:
        """Take in packets that have arrived. Return the packets and bytes that are news."""
        known = min(packets, self.announced_packets)
        known_bytes = min(size, self.announced_bytes)
        self.announced_packets -= known
        self.announced_bytes = self.announced_bytes - known_bytes if self.announced_packets else 0
        return packets - known, size - known_bytes

    def saw(self, packets: int, at_s: float) -> None:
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
    __slots__ = (
        "action",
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
        """The same as `history`, with the fields that a policy is not offered."""
        self.owner: object = owner
        """The port by which its flow enters the network."""
        self.idle_from_s = now_s
        """Its latest write or packet-in, or its latest hit that has been looked up."""
        self.stamp_s = -math.inf
        """That hit, by the switch's clock."""
        self.serial = -1
        """That of its place in the eviction order."""
        self.unused_reply = False
        """Whether it was installed for a reply, and has not been hit."""
        self.sequence = sequence
        """The writer's count of updates, with this rule's as the last."""

    def __hash__(self) -> int:
        return self.sequence  # not its address, so that a set of rules has one order in every run

    def __reduce__(self) -> tuple[object, ...]:
        names = "timeout_s", "last_hit_s", "packets", "bytes"
        fields = {name: getattr(self, name) for name in names}
        return _rule, (self.flow, self.installed_s, self.history, fields)


def _rule(flow: Flow, installed_s: float, history: History, fields: dict[str, object]) -> Rule:
    rule = Rule.of(flow, installed_s, history=history)
    for name, value in fields.items():
        setattr(rule, name, value)
    return rule
