"""What must hold, whatever went wrong."""

import numpy as np

from controlplane import messages as m
from flowbed.sim.simulator import Simulator
from tests.faults.channel import FaultyChannel
from tests.faults.plan import ALWAYS_DENIED, DENIED_LATER, END_S, SCATTERED, plan

REPAIRED_S = 18
"""The last late message comes at 12 s, and the next audit is at most 6 s after that."""
SETTLED_WITHIN_S = 1
LATER_SWITCHES, WRITE_S = 3, 0.001
LATE_EXPIRY_S = 3
"""For a lost notice: its grace, and the poll that follows."""


class Judge:
    def __init__(self, seed, wildcard):
        self.plan, self.delivered, self.written_s = plan(seed, wildcard), 0, 0.0
        self.denied = {*ALWAYS_DENIED, *(SCATTERED if wildcard else ())}
        self.sim = Simulator(self.plan, self.on_event, channel=FaultyChannel)
        self.channel, self.plane = self.sim.channel, self.sim.plane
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

    def on_event(self, now_s, name, event, reason, flow, timeout_s):
        switch = self.sim.switches[name]
        assert len(switch.flows) <= self.size
        assert len(self.controller.switches[name].table.rules) <= self.size
        in_flight = self.controller.switches[name].writer.in_flight.values()
        places = [(table, key) for write in in_flight for _, table, key, _ in write.updates]
        assert len(places) == len(set(places))
        if (event, reason) == ("remove", "expired") and now_s > 12 and not self.policy_expires:
            kept = self.controller.switches[name].table.rules
            gone = [e for key, e in switch.flows.items() if key.flow == flow and key not in kept]
            assert not gone or not all(self.too_soon(entry, switch, now_s) for entry in gone)

    def too_soon(self, entry, switch, now_s):
        """A hit that came after the look-up cannot have been known."""
        idle_s = now_s - entry.last_hit.hit_s
        return entry.packets and 3 * switch.delay_s + 0.01 < idle_s < entry.action.timeout_s - 0.01

    def note_backlog(self, _, now_s):
        """One by one, a far switch takes 16 updates a second, which is less than the traffic asks.

        So recovery counts from when that backlog can have been written. A packet that waits may
        find its rules evicted, and miss at each later switch, for an install and an eviction.
        """
        ours = self.controller.switches.values()
        updates = max(s.writer.backlog for s in ours)
        updates += 2 * LATER_SWITCHES * self.controller.waiting
        farthest_s = max(switch.delay_s for switch in self.sim.switches.values())
        if (backlog_s := updates * (2 * farthest_s + WRITE_S)) > 0.5 and farthest_s:
            self.written_s = max(self.written_s, now_s + backlog_s)

    def run(self):
        if self.plan.scenario.batch.mode == "one-by-one":
            for time_s in range(REPAIRED_S - 4, END_S + 1):
                self.sim.event_queue.at(time_s, self.note_backlog, None)
        assert self.sim.run()["error"] is None
        now_s = self.settle()
        self.check_tables()
        self.check_packets()
        self.check_ageing(now_s)
        return self.controller.counters

    def settle(self):
        """Run to a moment with no write or packet under way."""
        ours, now_s = self.controller.switches.values(), max(END_S, self.controller.context.now_s)
        while True:
            self.sim.clock.run_until(now_s)
            writing = any(not s.writer.idle or s.fast_path.busy for s in ours)
            if not (writing or self.sim.event_queue.packets_in_flight or self.controller.waiting):
                return now_s
            now_s += 0.01
            assert now_s < max(END_S, self.written_s) + SETTLED_WITHIN_S

    def check_tables(self):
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
        packets, counts = self.plan.traffic.packets, self.channel.counts
        dropped = sum(source.total() for source in self.sim.recorder.source_counters.dropped)
        assert packets.size + counts["repeated"] == self.delivered + dropped + counts["lost"]
        for number in np.flatnonzero(np.isnan(self.plane.delivered_s)):
            flow, sent_s = self.flow_of(number), packets.time_s[number]
            denied = flow.dst_port in self.denied or flow.dst_port in DENIED_LATER
            early = sent_s < max(REPAIRED_S, self.written_s)
            assert early or denied or self.refused(flow, sent_s), (flow, sent_s)

    def refused(self, flow, since_s):
        (key,) = self.plan.keys([flow])
        if self.plan.scenario.table.shape.wildcard:  # by the ACL as it has become
            key = self.controller.rule_flow("meo1", 1, flow)
        histories = (s.adapter.histories.get(key) for s in self.controller.switches.values())
        return any(history and history.refused_s >= since_s for history in histories)

    def check_ageing(self, now_s):
        """No rule outstays its timeout."""
        for name, switch in self.sim.switches.items():
            for key, rule in self.controller.switches[name].table.rules.items():
                used_s = max(switch.flows[key].last_hit.hit_s, rule.last_hit_s, rule.idle_from_s)
                assert rule.idle_from_s <= now_s
                assert now_s - used_s < rule.timeout_s + LATE_EXPIRY_S
