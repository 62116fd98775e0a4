"""The `optimal` policy: Belady's algorithm with bypass.

The policy keeps the rules whose flows send again soonest. If the table is full, a flow gets no rule
when its next packet comes later than that of every installed rule. The policy reads future traffic,
so it is a bound and cannot be used on a real network.
"""

import math
from collections.abc import Callable, Container

import numpy as np

from controlplane import Miss, Policy, Rule, Table
from controlplane.flow import Flow
from controlplane.paths.topology import Port
from flowbed.scenario.experiment import Experiment


class FutureUses:
    """An index of the traffic that says when each rule key is next used."""

    def __init__(self, experiment: Experiment, position: Callable[[], int]) -> None:
        self.position = position
        """A function that returns the number of the packet that the simulator has reached."""
        self.ids: dict[Flow, int] = {}
        """A small integer id for each distinct rule key."""
        traffic = experiment.traffic
        flows = map(traffic.own_flow, experiment.keys(traffic.flows))
        keys = np.array([self.ids.setdefault(flow, len(self.ids)) for flow in flows], np.int32)
        replies = experiment.keys([traffic.flows[flow].reverse() for flow in traffic.pings])
        for flow, reply in zip(traffic.pings, replies, strict=True):
            self.ids.setdefault(reply, int(keys[flow]))  # A reply is due with its request.
        self.key = keys[traffic.packets.flow]
        """The key id of each packet."""
        order = np.argsort(self.key, kind="stable")
        same = self.key[order[1:]] == self.key[order[:-1]]
        self.next_use = np.full(len(order), len(order), np.int32)
        """For each packet, the index of the next packet with the same key. If there is no such
        packet, the value is the total number of packets.
        """
        self.next_use[order[:-1][same]] = order[1:][same]


class Optimal(Policy):
    """Ranks each rule by its next use, so that the rule needed last is evicted first."""

    polls_only = True  # `FutureUses` already knows every hit.

    def __init__(self, future: FutureUses, host_ports: Container[Port]) -> None:
        super().__init__()
        self._future = future
        self._host_ports = host_ports
        self._seen = 0
        self._next_use: dict[int, int] = {}
        self._rules: dict[int, list[Rule]] = {}

    def on_start(self, table: Table) -> None:
        self._table = table

    def on_tick(self, now_s: float) -> None:
        self._table.set_ranks([], [])  # A poll changes no rank.

    def timeout_s(self, miss: Miss) -> float | None:
        future = self._future
        table = self._table
        passed = slice(self._seen, future.position() + 1)
        self._seen = passed.stop
        used = dict(zip(future.key[passed].tolist(), future.next_use[passed].tolist(), strict=True))
        self._next_use |= used
        for key in used.keys() & self._rules.keys():
            if rules := [rule for rule in self._rules.pop(key) if rule in table.rules]:
                self._rules[key] = rules
                table.set_ranks(rules, [-used[key]] * len(rules))
        if (table.switch, miss.port) not in self._host_ports:
            return math.inf  # Without a rule, the packet would miss again when it gets here.
        next_use = self._next_use[future.ids[miss.flow]]
        if next_use == len(future.key) or (table.full and -next_use <= table.lowest_rank()):
            return None
        return math.inf

    def rank(self, rule: Rule) -> float:
        key = self._future.ids[rule.flow]
        self._rules.setdefault(key, []).append(rule)
        return -self._next_use.get(key, len(self._future.key))
