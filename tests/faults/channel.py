"""Injects faults into control messages, writes, the controller, the switches and their clocks."""

import math
import random
from collections import Counter

from controlplane import Flow
from controlplane import messages as m
from controlplane.megaflow import Megaflow
from flowbed.sim.channel import Channel
from tests.faults.plan import FAULTS_END_S


class FaultyChannel(Channel):
    """A control channel that is unreliable until `FAULTS_END_S`, and may always reorder writes."""

    def begin(self, experiment, plane, log):
        """Choose this seed's faults, and schedule the restarts and the tampering."""
        self.experiment = experiment
        self.plane = plane
        self.log = log
        self.rng = random.Random(experiment.scenario.seed)
        self.counts = Counter()
        self.epochs = Counter()  # numbers each switch's connections
        self.writes = {}
        self.stale_write = None
        self.disorder = self.rng.choice([0, 0.1, 1])
        if self.rng.random() < 0.2:  # one switch has a longer delay than the controller is told
            self.rng.choice(list(self.switches.values())).delay_s += 0.02
        self.clock_set_s = self.rng.uniform(1, 16)
        self.clock_step_s = self.rng.choice([0, 0.4, -0.4, 3, -3, 3600, -3600])
        for fault in (self.restart_controller, self.restart_switch, self.tamper, self.tamper):
            self.event_queue.at(self.rng.uniform(1, FAULTS_END_S), fault, None)

    def unreliably(self, message, deliver, now_s):
        """Drop, delay or repeat a message. None outlives the connection that it was sent on."""
        draw = self.rng.random() if 0 < now_s < FAULTS_END_S else 1
        if draw > 0.15:
            deliver(message, now_s)
            return
        packet = isinstance(message, (m.PacketIn, m.PacketOut))
        epoch = self.epochs[message.switch]

        def later(message, now_s):
            if self.epochs[message.switch] == epoch:
                deliver(message, now_s)
            else:
                self.counts["lost"] += packet

        if draw < 0.04:
            self.counts["lost"] += packet
            return
        self.event_queue.at(now_s + self.rng.choice([0.001, 0.05, 0.05, 1, 4]), later, message)
        if draw < 0.09:
            self.counts["repeated"] += packet
            deliver(message, now_s)

    def wall_clock(self, time_s):
        """Return the time on a switch's clock, which has an offset and is stepped once."""
        return time_s + 5000 + (self.clock_step_s if time_s >= self.clock_set_s else 0)

    def to_controller(self, event, now_s):
        if isinstance(event, m.Hits):
            stamps = list(map(self.wall_clock, event.hits_s))
            event = m.Hits(event.switch, event.request, self.wall_clock(event.read_s), stamps)
        if isinstance(event, (m.Connected, m.Disconnected, m.LinkChanged)):
            super().to_controller(event, now_s)
        else:
            self.unreliably(event, super().to_controller, now_s)

    def report(self, event, now_s, after_s=0.0):
        """Drop the response to a write from an earlier connection. The write is still applied."""
        if not (isinstance(event, m.Written) and self.stale_write):
            super().report(event, now_s, after_s)

    def carry_out(self, command, now_s):
        if isinstance(command, m.Write):
            # The reference to the command keeps Python from reusing its id.
            self.writes[id(command)] = command, self.epochs[command.switch]
        if isinstance(command, m.Write) and self.rng.random() < self.disorder:
            self.unreliably(command, self.reorder, now_s)
        else:
            self.unreliably(command, super().carry_out, now_s)

    def reorder(self, write, now_s):
        """Delay a write past others. P4Runtime allows that, so it goes on after the faults end."""
        self.event_queue.at(now_s + self.rng.uniform(0, 0.005), super().carry_out, write)

    def apply(self, write, now_s):
        """Apply a write's updates, perhaps in another order, and fail a few of them."""
        self.stale_write = self.writes[id(write)][1] != self.epochs[write.switch]
        statuses = [m.Status.FAILED] * len(write.updates)
        order = list(enumerate(write.updates))
        if self.rng.random() < self.disorder:
            self.rng.shuffle(order)
        for i, update in order:
            if not 0 < now_s < FAULTS_END_S or self.rng.random() > 0.02:
                (statuses[i],) = self.switches[write.switch].write([update], now_s) or [m.Status.OK]
        return statuses

    def connect(self, which, now_s):
        name, restarted = which
        switch = self.switches[name]
        restarted &= not switch.flows  # a restarted controller may have filled it since
        hits_s = {key: e.last_hit.hit_s for key, e in switch.flows.items() if e.packets}
        idle_s = {key: now_s - hit_s for key, hit_s in hits_s.items() if hit_s > -math.inf}
        self.epochs[name] += 1
        contents = switch.contents(*switch.others)
        self.to_controller(m.Connected(name, switch.readings(), contents, restarted, idle_s), now_s)

    def restart_controller(self, _, now_s):
        old = self.controller
        self.counts["lost"] += old.waiting
        self.controller = self.experiment.controller(log=self.log)
        self.controller.context.on_drop = old.context.on_drop
        self.controller.start(now_s, self.experiment.acl_changes, 0.0)
        for link in self.plane.failed:
            self.controller.handle(m.LinkChanged(*link.a, False), now_s)
        self.controller.advance(now_s)
        self.epochs.update(self.switches.keys())
        for name in self.switches:
            self.event_queue.at(now_s + self.rng.uniform(0.02, 0.2), self.connect, (name, False))

    def restart_switch(self, _, now_s):
        switch = self.rng.choice(list(self.switches.values()))
        self.epochs[switch.name] += 1
        contents = {m.TableId.FLOWS: switch.flows, **switch.others}
        switch.write([(m.Op.DELETE, t, key, None) for t in contents for key in contents[t]], now_s)
        switch.flow_entries = switch.acl_entries = 0
        switch.last_hit.clear()
        self.timers[switch.name].due_s.clear()
        self.to_controller(m.Disconnected(switch.name), now_s)
        self.event_queue.at(now_s + 0.3, self.connect, (switch.name, True))

    def tamper(self, _, now_s):
        """Delete, modify and add entries on one switch, without telling the controller."""
        switch = self.switches["meo1"]
        flow = Flow.of("10.0.0.9", "10.0.0.4", 6, 1, 2)
        wildcard = self.experiment.scenario.table.shape.wildcard
        foreign_key = m.key_of(
            1, 4, Megaflow.around(flow, (128, 96, 8, 0, 0)) if wildcard else flow
        )
        updates = [(m.Op.DELETE, m.TableId.FLOWS, key, None) for key in list(switch.flows)[:1]]
        updates += [
            (m.Op.MODIFY, m.TableId.FLOWS, key, entry.action._replace(port=m.DISCARD))
            for key, entry in list(switch.flows.items())[1:2]
        ]
        updates += [(m.Op.ADD, m.TableId.FLOWS, foreign_key, m.Action(4, 0, False, math.inf))]
        for table in (m.TableId.ACL, m.TableId.PATHS):
            updates += [(m.Op.DELETE, table, key, None) for key in list(switch.others[table])[:1]]
        switch.write(updates, now_s)
        timers = self.timers[switch.name]
        timers.write([(m.Op.DELETE, slot, 0.0) for slot in list(timers.due_s)[:1]], now_s)
