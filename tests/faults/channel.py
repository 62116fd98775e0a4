"""What goes wrong, until the calm: with messages, writes, the controller, switches and clocks."""

import math
import random
from collections import Counter

from controlplane import Flow
from controlplane import messages as m
from controlplane.megaflow import Megaflow
from flowbed.sim.channel import Channel
from tests.faults.plan import CALM_FROM_S


class FaultyChannel(Channel):
    def begin(self, experiment, plane, log):
        self.experiment, self.plane, self.log = experiment, plane, log
        self.rng, self.counts = random.Random(experiment.scenario.seed), Counter()
        self.epochs, self.writes, self.outlived = Counter(), {}, None
        self.disorder = self.rng.choice([0, 0.1, 1])
        if self.rng.random() < 0.2:  # further off than the controller is told
            self.rng.choice(list(self.switches.values())).delay_s += 0.02
        self.clock_set_s = self.rng.uniform(1, 16)
        self.clock_step_s = self.rng.choice([0, 0.4, -0.4, 3, -3, 3600, -3600])
        for fault in (self.restart_controller, self.restart_switch, self.tamper, self.tamper):
            self.event_queue.at(self.rng.uniform(1, CALM_FROM_S), fault, None)

    def unreliably(self, message, deliver, now_s):
        """Drop, delay or repeat a message. None outlives the connection that it was sent on."""
        luck = self.rng.random() if 0 < now_s < CALM_FROM_S else 1
        if luck > 0.15:
            deliver(message, now_s)
            return
        packet, epoch = isinstance(message, (m.PacketIn, m.PacketOut)), self.epochs[message.switch]

        def later(message, now_s):
            if self.epochs[message.switch] == epoch:
                deliver(message, now_s)
            else:
                self.counts["lost"] += packet

        if luck < 0.04:
            self.counts["lost"] += packet
            return
        self.event_queue.at(now_s + self.rng.choice([0.001, 0.05, 0.05, 1, 4]), later, message)
        if luck < 0.09:
            self.counts["repeated"] += packet
            deliver(message, now_s)

    def wall_clock(self, time_s):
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
        """A write that was on its way is still applied, but its answer has nowhere to go."""
        if not (isinstance(event, m.Written) and self.outlived):
            super().report(event, now_s, after_s)

    def carry_out(self, command, now_s):
        if isinstance(command, m.Write):  # which is kept, so that its id stays its own
            self.writes[id(command)] = command, self.epochs[command.switch]
        if isinstance(command, m.Write) and self.rng.random() < self.disorder:
            self.unreliably(command, self.out_of_turn, now_s)
        else:
            self.unreliably(command, super().carry_out, now_s)

    def out_of_turn(self, write, now_s):
        """A switch may always reorder the writes in flight, so the calm does not end this."""
        self.event_queue.at(now_s + self.rng.uniform(0, 0.005), super().carry_out, write)

    def apply(self, write, now_s):
        self.outlived = self.writes[id(write)][1] != self.epochs[write.switch]
        statuses, order = [m.Status.FAILED] * len(write.updates), list(enumerate(write.updates))
        if self.rng.random() < self.disorder:
            self.rng.shuffle(order)
        for i, change in order:
            if not 0 < now_s < CALM_FROM_S or self.rng.random() > 0.02:
                (statuses[i],) = self.switches[write.switch].write([change], now_s) or [m.Status.OK]
        return statuses

    def connect(self, which, now_s):
        name, restarted = which
        switch = self.switches[name]
        restarted &= not switch.flows  # another controller may have found it first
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
        switch = self.switches["meo1"]
        flow = Flow.of("10.0.0.9", "10.0.0.4", 6, 1, 2)
        wildcard = self.experiment.scenario.table.shape.wildcard
        stranger = m.key_of(1, 4, Megaflow.around(flow, (128, 96, 8, 0, 0)) if wildcard else flow)
        changes = [(m.Op.DELETE, m.TableId.FLOWS, key, None) for key in list(switch.flows)[:1]]
        changes += [
            (m.Op.MODIFY, m.TableId.FLOWS, key, entry.action._replace(port=m.DISCARD))
            for key, entry in list(switch.flows.items())[1:2]
        ]
        changes += [(m.Op.ADD, m.TableId.FLOWS, stranger, m.Action(4, 0, False, math.inf))]
        for table in (m.TableId.ACL, m.TableId.PATHS):
            changes += [(m.Op.DELETE, table, key, None) for key in list(switch.others[table])[:1]]
        switch.write(changes, now_s)
        timers = self.timers[switch.name]
        timers.write([(m.Op.DELETE, slot, 0.0) for slot in list(timers.due_s)[:1]], now_s)
