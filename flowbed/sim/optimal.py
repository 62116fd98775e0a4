"""Belady's bound, free not to install: keep the rules whose flows are needed soonest."""

import math
from collections.abc import Callable, Container

import numpy as np

from controlplane import Miss, Policy, Rule, Table
from controlplane.flow import Flow
from controlplane.paths.topology import Port
from flowbed.scenario.experiment import Experiment


class FutureUses:
    """When each rule's key is next used, as the number of a packet."""

    def __init__(self, experiment: Experiment, position: Callable[[], int]) -> None:
        self.position = position
        """Gives the packet that the simulator is at."""
        self.ids: dict[Flow, int] = {}
        traffic = experiment.traffic
        flows = map(traffic.own_flow, experiment.keys(traffic.flows))
        keys = np.array([self.ids.setdefault(flow, len(self.ids)) for flow in flows], np.int32)
        answers = experiment.keys([traffic.flows[flow].reverse() for flow in traffic.pings])
        for flow, answer in zip(traffic.pings, answers, strict=True):
            self.ids.setdefault(answer, int(keys[flow]))  # it comes when its request does
        self.key = keys[traffic.packets.flow]
        order = np.argsort(self.key, kind="stable")
        same = self.key[order[1:]] == self.key[order[:-1]]
        self.next_use = np.full(len(order), len(order), np.int32)
        self.next_use[order[:-1][same]] = order[1:][same]


class Optimal(Policy):
    polls_only = True  # the future has every hit in it

    def __init__(self, future: FutureUses, entrances: Container[Port]) -> None:
        super().__init__()
        self._future = future
        self._entrances = entrances
        self._seen = 0
        self._next_use: dict[int, int] = {}
        self._rules: dict[int, list[Rule]] = {}

    def on_start(self, table: Table) -> None:
        self._table = table

    def on_tick(self, now_s: float) -> None:
        self._table.set_ranks([], [])  # a poll shows nothing new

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
        if (table.switch, miss.port) not in self._entrances:
            return math.inf  # the packet has yet to get here, and would miss again
        next_use = self._next_use[future.ids[miss.flow]]
        if next_use == len(future.key) or (table.full and -next_use <= table.lowest_rank()):
            return None
        return math.inf

    def rank(self, rule: Rule) -> float:
        key = self._future.ids[rule.flow]
        self._rules.setdefault(key, []).append(rule)
        return -self._next_use.get(key, len(self._future.key))
