"""The invariants that must hold during and after the faults."""

import numpy as np

from controlplane import messages as m
from flowbed.sim.simulator import Simulator
from tests.faults.channel import FaultyChannel
from tests.faults.plan import ALWAYS_DENIED, DENIED_LATER, END_S, SCATTERED, plan

REPAIRED_S = 18
"""The last delayed message arrives at 12 s, and the next reconciliation is within 6 s of it."""
IDLE_WITHIN_S = 1
LATER_SWITCHES = 3
WRITE_S = 0.001
LATE_EXPIRY_S = 3
"""Covers a lost idle-timeout notification: its grace period, and the poll that follows."""


class InvariantChecker:
    """Runs one seed's simulation, and asserts the invariants at each event and at the end."""

    def __init__(self, seed, wildcard, installs=False, device=False):
        self.plan = plan(seed, wildcard, installs, device)
        self.delivered = 0
        self.late_work_s = 0.0  # the time to write the rules that are requested after the end
        self.written_s = 0.0  # when the backlog of updates can have been written
        self.denied = {*ALWAYS_DENIED, *(SCATTERED if wildcard else ())}
        self.sim = Simulator(self.plan, self.on_event, channel=FaultyChannel)
        self.channel = self.sim.channel
        self.plane = self.sim.plane
        self.channel.begin(self.plan, self.plane, self.on_event)
        self.plane.listeners.append(self.on_arrival)
        self.size = self.controller.settings.table.size
        self.policy_expires = self.plan.policy.given or "predictive" in self.plan.policy.name

    @property
    def controller(self):
        return self.channel.controller

    def flow_of(self, number):
        return self.plan.traffic.flows[self.plan.traffic.packets.flow[number]]

    def on_arrival(self, number, now_s):
        self.delivered += 1
        port = self.flow_of(number).dst_port
        assert port not in self.denied
        assert now_s < REPAIRED_S or port not in DENIED_LATER

    def on_event(self, now_s, name, event, reason, flow, *_):
        switch = self.sim.switches[name]
        assert len(switch.flows) <= self.size
        assert len(self.controller.switches[name].table.rules) <= self.size
        in_flight = self.controller.switches[name].writer.in_flight.values()
        places = [(table, key) for write in in_flight for _, table, key, _ in write.updates]
        assert len(places) == len(set(places))
        if (event, reason) == ("install", "requested"):
            self.check_requested(name)
            if now_s > END_S and self.plan.scenario.batch.mode == "one-by-one":
                # `note_backlog` has not counted this INSERT or its eviction's DELETE.
                self.late_work_s += 2 * (2 * switch.delay_s + WRITE_S)
        if (event, reason) == ("remove", "expired") and now_s > 12 and not self.policy_expires:
            kept = self.controller.switches[name].table.rules
            gone = [e for key, e in switch.flows.items() if key.flow == flow and key not in kept]
            assert not gone or not all(self.too_soon(entry, switch, now_s) for entry in gone)

    def check_requested(self, name):
        """Assert that the newest rule of a switch has the current path and the current verdict."""
        key, rule = next(reversed(self.controller.switches[name].table.rules.items()))
        assert not self.controller._invalidator.is_stale(name, key, rule.action.port)
        assert key.flow.dst_port not in self.denied or rule.action.port == m.DISCARD

    def too_soon(self, entry, switch, now_s):
        """Return whether an entry was removed before its idle timeout had passed.

        A hit that came after the controller last read the entry does not count, because the
        controller cannot have known of it.
        """
        idle_s = now_s - entry.last_hit.hit_s
        return entry.packets and 3 * switch.delay_s + 0.01 < idle_s < entry.action.timeout_s - 0.01

    def note_backlog(self, _, now_s):
        """Postpone the deadlines until the backlog of updates can have been written.

        In `one-by-one` mode, a switch with a high RTT takes 16 updates a second, which is fewer
        than the traffic needs. A queued packet may also find its rules evicted and miss at each
        later switch, which costs an install and an eviction there.
        """
        switches = self.controller.switches.values()
        updates = max(s.writer.backlog for s in switches)
        updates += 2 * LATER_SWITCHES * self.controller.waiting
        farthest_s = max(switch.delay_s for switch in self.sim.switches.values())
        if (backlog_s := updates * (2 * farthest_s + WRITE_S)) > 0.5 and farthest_s:
            self.written_s = max(self.written_s, now_s + backlog_s)

    def run(self):
        if self.plan.scenario.batch.mode == "one-by-one":
            for time_s in range(REPAIRED_S - 4, END_S + 1):
                self.sim.event_queue.at(time_s, self.note_backlog, None)
        assert self.sim.run()["error"] is None
        now_s = self.run_until_idle()
        self.check_tables()
        self.check_packets()
        self.check_ageing(now_s)
        return self.controller.counters

    def run_until_idle(self):
        """Run until no write or packet is in flight, and return that time."""
        switches = self.controller.switches.values()
        now_s = max(END_S, self.controller.context.now_s)
        while True:
            self.sim.clock.run_until(now_s)
            writing = any(not s.writer.idle or s.fast_path.busy for s in switches)
            if not (writing or self.sim.event_queue.packets_in_flight or self.controller.waiting):
                return now_s
            now_s += 0.01
            assert now_s < max(END_S, self.written_s) + self.late_work_s + IDLE_WITHIN_S

    def check_tables(self):
        """Assert that each switch holds exactly the entries that the controller expects."""
        controller = self.controller
        for name, switch in self.sim.switches.items():
            rules = {k: rule.action for k, rule in controller.switches[name].table.rules.items()}
            assert {key: entry.action for key, entry in switch.flows.items()} == rules
            assert len({action.slot for action in rules.values()}) == len(rules)
            labels = {
                prefix: route.label for prefix, route in switch.others[m.TableId.PATHS].items()
            }
            assert labels == controller.context.routes.labels(name)
            meters = controller.switches[name].writer._batcher.tables[m.TableId.METERS]
            assert switch.others[m.TableId.METERS] == {port: r for port, (_, r) in meters.items()}
            assert switch.others[m.TableId.ACL] in ({}, controller.acl.entries)
        assert self.sim.switches["meo1"].others[m.TableId.ACL] == controller.acl.entries

    def check_packets(self):
        """Assert that every packet is counted, and that none is lost after the recovery."""
        packets = self.plan.traffic.packets
        counts = self.channel.counts
        dropped = sum(source.total() for source in self.sim.recorder.source_counters.dropped)
        assert packets.size + counts["repeated"] == self.delivered + dropped + counts["lost"]
        for number in np.flatnonzero(np.isnan(self.plane.delivered_s)):
            flow = self.flow_of(number)
            sent_s = packets.time_s[number]
            denied = flow.dst_port in self.denied or flow.dst_port in DENIED_LATER
            early = sent_s < max(REPAIRED_S, self.written_s)
            assert early or denied or self.refused(flow, sent_s), (flow, sent_s)

    def refused(self, flow, since_s):
        """Return whether a full table has refused the flow a rule since that time."""
        (key,) = self.plan.keys([flow])
        if self.plan.scenario.table.shape.wildcard:  # the mask comes from the final ACL
            key = self.controller.rule_flow("meo1", 1, flow)
        histories = (s.adapter.histories.get(key) for s in self.controller.switches.values())
        return any(history and history.refused_s >= since_s for history in histories)

    def check_ageing(self, now_s):
        """Assert that no rule has stayed much longer than its idle timeout."""
        for name, switch in self.sim.switches.items():
            for key, rule in self.controller.switches[name].table.rules.items():
                used_s = max(switch.flows[key].last_hit.hit_s, rule.last_hit_s, rule.idle_from_s)
                assert rule.idle_from_s <= now_s
                assert now_s - used_s < rule.timeout_s + LATE_EXPIRY_S
