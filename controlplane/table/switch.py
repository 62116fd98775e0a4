"""The controller's side of one switch: its connection, writes, probes and polls."""

import math
from collections.abc import Callable, Hashable
from functools import partial
from numbers import Real
from typing import Final

from controlplane import messages as m
from controlplane.context import Context
from controlplane.counters import PACKET_IN, PACKET_OUT, Occupancy
from controlplane.policy import Policy
from controlplane.table.adapter import PolicyAdapter
from controlplane.table.ageing import Ageing, ExactAgeing
from controlplane.table.flowtable import FlowTable
from controlplane.table.hardtimeout import HardTimeout, hard_timeout_of
from controlplane.table.poller import ALL_TABLES_INTERVAL_S, Poller
from controlplane.table.records import InstalledRule
from controlplane.table.requests import RuleRequests, Verdict
from controlplane.table.timers import TimerAgeing
from controlplane.table.usage import HitTracker, PollFindings
from controlplane.table.view import TableView
from controlplane.writes.pacing import LatencyEstimator
from controlplane.writes.writer import Writer

PROBE_EVERY_S: Final = 1.0
"""The interval between probes, which read the occupancy registers and measure the RTT."""
_FLOWS: Final = m.TableId.FLOWS
_ACL: Final = m.TableId.ACL
_METERS: Final = m.TableId.METERS


class Switch:
    """Ties one switch's policy, flow table, ageing, poller and writer together."""

    def __init__(self, name: str, policy: Policy, verdict: Verdict, context: Context) -> None:
        self.name = name
        self.policy = policy
        self._context = context
        true_hits = context.engine.last_hit
        delay_s = context.topology.control_delay_s.get(name, 0.0)
        self.latency = latency = LatencyEstimator(delay_s, ideal=true_hits is not None)
        self.connected = self._metered = False
        capacity = context.settings.table.size_of(name)
        writer = Writer(name, context.settings.batch, capacity, latency, context.dirty)
        self.writer = writer
        self.fast_path = writer.fast_path
        self.ageing: Ageing
        if true_hits:
            self.ageing = ExactAgeing(true_hits(name), context)
        else:
            self.ageing = TimerAgeing(name, latency.configured_delay_s, writer, context)
        self.table = table = FlowTable(name, policy, writer, self.ageing, context)
        self.ageing.on_idle = table.time_out
        if isinstance(hard_s := hard_timeout_of(policy), Real):
            table.on_add.append(HardTimeout(table, float(hard_s), context.schedule).watch)
        self.hooks = table.hooks
        self.counters = table.counters
        self.adapter = PolicyAdapter(table, context)
        self.usage = HitTracker(table, writer, context)
        self.requests = RuleRequests(table, self.adapter, writer, verdict, context)
        self.view = TableView(table, self.usage, self.requests, writer, context)
        self._poller = Poller(name, latency, writer, context)
        self.occupancy = Occupancy()
        self.registers = m.Registers(name, 0, 0, 0)
        """The switch's registers as of the latest probe."""
        self._reported: tuple[int, int] | None = None
        """The numbers of rules and ACL entries last written to the occupancy registers."""
        self._reported_s = self._probed_s = -math.inf
        if self.hooks.on_start:
            self.hooks.on_start(self.view)
            table.update_mode()
        self.view.started = True

    def on_connected(
        self, event: m.Connected, is_stale: Callable[[m.Key, int], bool], now_s: float
    ) -> None:
        """Adopt the valid rules found in the switch. If it restarted, write the old rules again."""
        self.on_disconnected(now_s)
        self._reported = None
        self.latency.forget()
        self.ageing.connect()
        if event.restarted:
            restore(self.table, self._context)
        else:
            adopt(event, is_stale, self.table, self.adapter, self.writer, self._context)
        self.connected = self.requests.connected = True
        self.writer.restart({**event.others, _FLOWS: _actions(event)}, now_s)
        if self._context.settings.protect.throttle and event.others.get(m.TableId.PATHS):
            # The switch may still be working on an earlier connection's write of a meter.
            topology = self._context.topology
            for name, port in (*topology.host_at, *topology.link_at):
                if name == self.name:
                    self._check_meter_later(port)
        self._report_occupancy(now_s)
        self._probe(now_s)  # This measures the RTT.

    def on_disconnected(self, now_s: float) -> None:
        """Give up on every request in flight. The desired rules are kept."""
        self.connected = self.requests.connected = False
        self._poller.abandon()
        self.ageing.disconnect()
        self.writer.abandon(now_s)

    def set_meter(self, port: int, rate_per_s: int | None) -> None:
        """Limit the rate of a port's misses, or lift the limit if `rate_per_s` is None."""
        self._metered = True
        change = "lifted" if rate_per_s is None else f"limited to {rate_per_s} misses/s"
        self.table.announce("throttle", f"{self.name}:{port} {change}")
        if rate_per_s is None:
            self.writer.remove(_METERS, port)
        else:
            self.writer.put(_METERS, port, rate_per_s)

    def _schedule_meter_checks(self, write: m.Write) -> None:
        """Schedule a repeated DELETE for each meter that this write sets.

        The DELETE is sent only if the meter's limit has been lifted by then. No poll reads the
        meters, so a delayed write that is applied after the first DELETE would otherwise leave the
        limit in place for ever.
        """
        for op, table, port, _ in write.updates:
            if table is _METERS and op is not m.Op.DELETE:
                self._check_meter_later(port)

    def _check_meter_later(self, port: Hashable) -> None:
        later_s = self._context.now_s + ALL_TABLES_INTERVAL_S
        self._context.schedule.at(later_s, partial(self._remove_meter_again, port))

    def _remove_meter_again(self, port: Hashable, now_s: float) -> None:
        self.writer.remove_again(_METERS, port)

    def flush(self, now_s: float) -> float:
        """Send the requests that are due. Return when more are due, or infinity if unknown."""
        if self.requests.queue:
            self.requests.serve(now_s)
        if not self.connected:
            return math.inf
        if self.fast_path.busy and (write := self.fast_path.next_write(now_s)):
            self._send(write)
        if write := self.writer.next_write(now_s):
            self._send(write)
        if self.usage.poll_requested and self._poller.may_poll(now_s):
            self._poller.poll(now_s, 0.0)
        return self.writer.due_s()

    def _send(self, write: m.Write) -> None:
        context = self._context
        context.counters.write_requests += 1
        context.counters.updates_sent += len(write.updates)
        self._poller.written += len(write.updates)
        context.costs.write(write)
        if context.engine.announce:
            self.table.announce("batch", str(len(write.updates)))
        if self._metered:
            self._schedule_meter_checks(write)
        context.commands.append(write)

    def on_digests(self, event: m.Digests, now_s: float) -> None:
        """Give each digest to the callbacks that the policy has registered for its struct."""
        for fields in event.items:
            self._context.counters.digests_delivered += 1
            for callback in self.view.listeners[event.name]:
                callback(dict(fields), now_s)

    def on_written(self, event: m.Written, now_s: float) -> None:
        """Handle a write's response, from the control channel or the fast path."""
        counters = self._context.counters
        fast_path = event.request < 0
        write = self.fast_path.in_flight if fast_path else self.writer.in_flight.get(event.request)
        if write is None or write.request != event.request:
            self._context.ignore(event, "late")
            return
        self.ageing.on_written(write)
        on_installed = self._context.on_installed
        applied_s = now_s if fast_path else now_s - self.latency.configured_delay_s
        for i, (op, table, key, action) in enumerate(write.updates):
            applied = not event.statuses or event.statuses[i] is m.Status.OK
            if applied and op is m.Op.ADD and table is _FLOWS:
                self.counters.install_rate.add(now_s)
                rule = self.table.rules.get(key) if isinstance(key, m.Key) else None
                if on_installed and rule and rule.action is action and not rule.applied:
                    rule.applied = True
                    on_installed(rule.installed_s, applied_s)
        if event.statuses:
            counters.room_refusals += event.statuses.count(m.Status.FULL)
        if fast_path:
            counters.updates_failed += self.fast_path.on_written(event, now_s)
        else:
            for update, status in self.writer.on_written(write, event.statuses, now_s):
                self._on_failure(update, status)
        self._report_occupancy(now_s)

    def _on_failure(self, update: m.Update, status: m.Status) -> None:
        """Count a failed update, and remove a rule whose INSERT has failed."""
        op, _, key, action = update
        self._context.counters.updates_failed += 1
        if status is m.Status.FULL:
            text = (
                "the switch refuses entries as if a table were full; "
                "check that nothing else fills its tables or changes its pipeline"
            )
            self._context.faults.report(self.name, "refused_write", text)
        # A flow whose rule failed misses again, and is then decided afresh.
        rule = self.table.rules.get(key) if isinstance(key, m.Key) else None
        if rule and op is m.Op.ADD and rule.action is action:
            self.table.remove(rule, "lost")

    def _report_occupancy(self, now_s: float) -> None:
        """Update the occupancy registers if the numbers of acknowledged entries have changed."""
        confirmed = self.writer.confirmed
        # An INSERT can be acknowledged before the DELETE that freed its entry.
        flows = min(len(confirmed[_FLOWS]), self.table.capacity)
        acl = len(confirmed[_ACL])
        self.occupancy.set(flows, now_s)
        if (flows, acl) != self._reported:
            self._reported = (flows, acl)
            self._reported_s = now_s
            self.table.set_occupancy(flows)
            self._context.costs.add(1, PACKET_OUT)
            self._context.commands.append(m.SetOccupancy(self.name, flows, acl))

    def on_registers(self, event: m.Registers, now_s: float) -> None:
        """Handle a probe's response, and write the occupancy again if the switch has it wrong."""
        self.registers = event
        self.latency.probe_answered(now_s)
        # A SetOccupancy can be lost, so check the registers. Skip the check if a SetOccupancy was
        # sent after the probe, because the response cannot reflect it.
        if self._reported_s < self._probed_s:
            self.table.set_occupancy(event.flow_entries)
            if (event.flow_entries, event.acl_entries) != self._reported:
                self._reported = None
                self._report_occupancy(now_s)

    def poll(self, now_s: float) -> float:
        """Probe the registers if a probe is due, and read the tables if a poll is due.

        Return the time until this method should be called again.
        """
        ask = self.hooks.poll_interval_s
        asked_s: float = ask(now_s) if ask else PROBE_EVERY_S
        interval_s = min(asked_s, PROBE_EVERY_S)
        if self.connected:
            self._context.dirty[self.name] = None
            self._time_out_writes(now_s - self._poller.timeout_s, now_s)
            if now_s - self._probed_s > 0.9 * PROBE_EVERY_S:
                self._probe(now_s)
            if asked_s <= PROBE_EVERY_S:
                self._poller.poll(now_s, 0.0)
            else:  # A long interval can end between two probes.
                self._poller.poll(now_s, asked_s)
                if now_s < (due_s := self._poller.began_s + asked_s) < now_s + interval_s:
                    self._context.schedule.at(due_s, partial(self._read_tables, asked_s))
        return interval_s

    def _read_tables(self, interval_s: float, now_s: float) -> None:
        if self.connected:
            self._context.dirty[self.name] = None
            self._poller.poll(now_s, interval_s)

    def _probe(self, now_s: float) -> None:
        self._probed_s = now_s
        self.latency.probe_sent(now_s)
        self._context.costs.add(2, PACKET_OUT + PACKET_IN)
        self._context.commands.append(m.Probe(self.name))

    def _time_out_writes(self, sent_before_s: float, now_s: float) -> None:
        """Cancel the requests sent before `sent_before_s`, and treat their updates as failed."""
        for write in self.writer.sent_before(sent_before_s):
            self._context.commands.append(m.Cancel(self.name, write))
            failed = [m.Status.UNANSWERED] * len(write.updates)
            self.on_written(m.Written(self.name, write.request, failed), now_s)
        self.ageing.give_up(sent_before_s)

    def on_stats(self, event: m.Stats, now_s: float) -> None:
        """Handle a read's response: reconcile the tables, and look up the times of new hits."""
        if (answered := self._poller.answered(event, now_s)) is None:
            self._context.ignore(event, "late")
            return
        read, read_s = answered
        self._context.counters.entries_read += len(event.flows)
        self._context.costs.read(read, event)
        self._reconcile(read, event)
        self._report_occupancy(now_s)
        found = self.usage.examine(event.flows, read_s - self.ageing.grace_s)
        self.writer.end_read()
        self.ageing.look_up([rule for rule, _, _ in found.hits], partial(self._learn, read, found))

    def _reconcile(self, read: m.Read, event: m.Stats) -> None:
        """Repair the entries that differ from the shadow table. Remove a missing rule as "lost"."""
        flows = _actions(event)
        contents = {**event.others, _FLOWS: flows}
        keys = None
        if read.only:
            contents = {read.only.table: contents[read.only.table]}
            keys = read.only.keys
        for table, entries in contents.items():
            for key in self.writer.reconcile(table, entries, keys):
                self._context.counters.repairs += 1
                if isinstance(key, m.Key) and key not in flows and key in self.table.rules:
                    self.table.remove(self.table.rules[key], "lost")
        self.writer.retry_failed()

    def _learn(self, read: m.Read, found: PollFindings, now_s: float) -> None:
        """Tell the policy what a read found, unless the read has been abandoned since."""
        if self._poller.finish(read):
            self.usage.learn(found, not self._poller.unfinished, now_s)
            self.table.update_mode()


def _actions(event: m.Connected | m.Stats) -> dict[Hashable, object]:
    """Return the action of each rule that was read from the switch, by key."""
    return {key: action for key, action, _, _ in event.flows}


def restore(table: FlowTable, context: Context) -> None:
    """Write every rule again after a switch restart. The counters and idle times start anew."""
    for rule in table.rules.values():
        rule.polled_packets = rule.polled_bytes = 0
        table.rewrite(rule, rule.action)
    context.counters.restored += len(table.rules)


def adopt(
    event: m.Connected,
    is_stale: Callable[[m.Key, int], bool],
    table: FlowTable,
    adapter: PolicyAdapter,
    writer: Writer,
    context: Context,
) -> None:
    """Replace the table's rules with the valid rules that a newly connected switch holds."""
    valid = [
        (key, action, packets, size)
        for key, action, packets, size in event.flows
        if not is_stale(key, action.port)
    ]
    del valid[table.capacity :]
    owners = {key: rule.owner for key, rule in table.rules.items()}
    table.remove_if(lambda key, port: True, "lost")
    slots = table.reserve_slots([action.slot for _, action, _, _ in valid])
    for (key, found, packets, size), slot in zip(valid, slots, strict=True):
        action = found._replace(slot=slot)
        history = adapter.history(key.flow, context.now_s)
        if not history.installs:
            history.installs = 1
            history.timeout_s = action.timeout_s
            history.class_index = len(context.settings.classes.named)
            history.port = max(key.port, 0)
        writer.put(_FLOWS, key, action)
        # The install time is unknown, so the idle time of a rule that was never hit starts now.
        since_s = context.now_s - min(event.idle_s.get(key, 0.0), action.timeout_s)
        rule = InstalledRule(
            key, action, history, (table.switch, key.port), writer.submitted, since_s
        )
        rule.owner = owners.get(key, rule.owner)
        rule.packets = rule.polled_packets = packets
        rule.bytes = rule.polled_bytes = size
        table.add(rule, "adopted")
    context.counters.adopted += len(valid)
