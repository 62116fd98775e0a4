"""The table's own book-keeping, which extends what a policy sees of a flow and of a rule."""

import math
from typing import Any

from controlplane.flow import Flow
from controlplane.messages import Action, Key
from controlplane.rule import History, Rule


class Record(History):
    __slots__ = ("asked", "count", "count_since_s", "fate", "flow", "past_pps", "port", "refused_s")

    def __init__(self, flow: Flow, now_s: float) -> None:
        self.installs = self.class_index = self.count = self.port = 0
        self.timeout_s = self.rate_pps = self.past_pps = 0.0
        self.removed_s = self.seen_s = self.count_since_s = now_s
        self.refused_s = -math.inf
        self.asked = False
        """Whether its connection has had a decision."""
        self.flow = flow
        """Under its own addresses, which for a capture are not those on the wire."""
        self.fate = "new"
        """Why its next packet would miss."""

    def saw(self, packets: int, at_s: float) -> None:
        elapsed_s = at_s - self.count_since_s
        if elapsed_s >= 1:
            self.past_pps = self.count / elapsed_s
            self.count, self.count_since_s = 0, at_s
        self.count = count = self.count + packets
        self.rate_pps = count if count > self.past_pps else self.past_pps
        if at_s > self.seen_s:
            self.seen_s = at_s


class Entry(Rule):
    __slots__ = (
        "action", "armed_s", "key", "overdue_s", "owner", "polled_bytes", "polled_packets",
        "record", "serial", "ticket", "unproven",
    )  # fmt: skip

    def __init__(
        self, key: Key, action: Action, history: Record, owner: Any, ticket: int, now_s: float
    ) -> None:
        self.flow, self.history, self.timeout_s = history.flow, history, action.timeout_s
        self.installed_s = self.last_hit_s = now_s
        self.packets = self.bytes = self.polled_packets = self.polled_bytes = 0
        self.key, self.action, self.owner, self.record = key, action, owner, history
        self.armed_s = now_s
        """When a write last restarted the switch's idle clock."""
        self.overdue_s = math.inf
        """When a poll first found it timed out."""
        self.serial = -1
        """That of its place in the eviction order."""
        self.unproven = False
        """Whether it was installed for a reply, and has not been hit."""
        self.ticket = ticket
        """The writer's count of updates, with this rule's as the last."""

    def __hash__(self) -> int:
        return self.ticket  # not its address, so that a set of rules has one order in every run
