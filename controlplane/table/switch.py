"""The controller's dealings with one switch: writing, polling, and repairing what a poll finds."""

import math
from collections.abc import Callable

from controlplane.costs import PACKET_IN, PACKET_OUT, Costs
from controlplane.counters import Counters, Occupancy
from controlplane.messages import (
    Command,
    Connected,
    Key,
    Op,
    Probe,
    Registers,
    SetOccupancy,
    Stats,
    Status,
    Table,
    Write,
    Written,
)
from controlplane.policy import Policy
from controlplane.settings import Settings
from controlplane.table.flowtable import FlowTable, Surroundings
from controlplane.table.poller import Poller
from controlplane.table.records import Entry
from controlplane.writes.express import Express
from controlplane.writes.writer import Writer


class Switch:
    def __init__(
        self,
        name: str,
        delay_s: float,
        settings: Settings,
        policy: Policy,
        counters: Counters,
        costs: Costs,
        emit: Callable[[Command], None],
        around: Surroundings,
    ) -> None:
        self.name, self.delay_s = name, delay_s
        self.connected = False
        self.writer = Writer(name, settings.batch, settings.table.size_of(name))
        self.express = Express(name, self.writer, settings.table.size_of(name))
        self.table = FlowTable(name, settings, policy, self.writer, counters, around)
        self.occupancy = Occupancy()
        self.registers = Registers(name, 0, 0, 0)
        """As the latest probe found them."""
        self._counters, self._costs, self._emit = counters, costs, emit
        self.poller = Poller(
            name, delay_s, self.writer, self.express, counters, emit, bool(around.last_hit)
        )
        self._reported: tuple[int, int] | None = None
        self._reported_s = self._probed_s = -math.inf

    def on_connected(
        self, event: Connected, outdated: Callable[[Key, int], bool], now_s: float
    ) -> None:
        self.connected, self._reported = True, None
        self.poller.abandon()
        self.express.abandon(now_s)
        if event.restarted:
            self.table.restore(now_s)
        else:
            sound = [each for each in event.flows if not outdated(each[0], each[1].port)]
            self.table.adopt(sound[: self.table.capacity], now_s)
        flows = {key: action for key, action, *_ in event.flows}
        self.writer.restart({**event.others, Table.FLOWS: flows}, now_s)
        self._report(now_s)

    def on_disconnected(self, now_s: float) -> None:
        self.connected = False
        self.poller.abandon()
        self.express.abandon(now_s)
        self.writer.abandon(now_s)

    def flush(self, now_s: float) -> None:
        if self.express.busy and (write := self.express.next_write(now_s)):
            self._send(write, now_s)
        if write := self.writer.next_write(now_s):
            self._send(write, now_s)
        if self.table.poll_wanted and self.poller.rested(now_s):
            self.poller.poll(now_s, 0.0)

    def _send(self, write: Write, now_s: float) -> None:
        self._counters.write_requests += 1
        self._counters.updates_sent += len(write.changes)
        self.poller.written += len(write.changes)
        self._costs.write(write, now_s)
        self._emit(write)

    def on_written(self, event: Written, now_s: float) -> None:
        if event.request < 0:
            self._counters.updates_failed += self.express.on_written(event, now_s)
        for (op, table, key, action), _ in self.writer.on_written(event, now_s):
            self._counters.updates_failed += 1
            # A flow whose rule failed misses again, and is then decided afresh.
            rule = self.table.rules.get(key) if table is Table.FLOWS and op is Op.ADD else None
            if rule and rule.action is action:
                self.table.remove(rule, "lost", now_s)
        self._report(now_s)

    def _report(self, now_s: float) -> None:
        held = self.writer.held
        counts = len(held[Table.FLOWS]), len(held[Table.ACL])
        self.occupancy.set(counts[0], now_s)
        if counts != self._reported and not self.writer.mid_batch:
            self._reported, self._reported_s = counts, now_s
            self.table.load = counts[0] / self.table.capacity
            self._costs.add(1, PACKET_OUT)
            self._emit(SetOccupancy(self.name, *counts))

    def on_registers(self, event: Registers, now_s: float) -> None:
        self.registers = event
        # A command can be lost, but one sent since the probe has yet to show.
        if self._reported_s < self._probed_s:
            self.table.load = event.flow_entries / self.table.capacity
            if (event.flow_entries, event.acl_entries) != self._reported:
                self._reported = None
                self._report(now_s)

    def poll(self, now_s: float, rest_s: float) -> None:
        """Probe the registers, and read the tables if `rest_s` have passed since the last read."""
        for way in (self.writer, self.express):
            if (write := way.in_flight) and now_s - way.sent_s > self.poller.patience_s:
                failed = [Status.FAILED] * len(write.changes)
                self.on_written(Written(self.name, write.request, failed), now_s)
        if now_s - self._probed_s > 0.9:
            self._probed_s = now_s
            self._costs.add(2, PACKET_OUT + PACKET_IN)
            self._emit(Probe(self.name))
        self.poller.poll(now_s, rest_s)

    def on_stats(self, event: Stats, now_s: float) -> list[tuple[Entry, int, int]]:
        """Returns the rules that were hit, with their new packets and bytes."""
        if (answered := self.poller.answered(event, now_s)) is None:
            return []
        read, read_s = answered
        self._counters.entries_read += len(event.flows)
        found = {reading[0]: reading[1] for reading in event.flows}
        contents, keys = {**event.others, Table.FLOWS: found}, None
        if read.only:
            table, keys = read.only
            contents = {table: contents[table]}
        for table, entries in contents.items():
            for key in self.writer.correct(table, entries, keys):
                self._counters.repairs += 1
                if table is Table.FLOWS and key not in found and key in self.table.rules:
                    self.table.remove(self.table.rules[key], "lost", now_s)
        self.writer.retry()
        self._report(now_s)
        hits = self.table.on_readings(event.flows, read_s, now_s)
        self._costs.read(read, event, len(hits))
        if not self.poller.unfinished:
            self.table.end_poll(now_s)
        return hits
