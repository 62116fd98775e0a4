"""A seeded simulation with every stage on, a bad control channel, restarts and tampering.

`python -m tests.faults [FIRST] END` runs those seeds, on every core.
"""

import itertools
import math
import random
from collections import Counter

from controlplane import Flow
from controlplane import messages as m
from flowbed.sim.simulator import Simulator
from tests.rig import experiment
from tests.seeds import run_seeds

CALM_FROM_S, END_S = 8, 24
REPAIRED_S = 31
"""A read may be answered 4 s late at 12 s, and the switch then rests four times as long."""
ALWAYS_DENIED = {*range(10_000, 10_010)} - {10_005}
DENIED_LATER = range(10_010, 10_020)
POLICIES = [
    "satflow:evict=soonest", "adaptive:handover=prune", "lru", "fixed:timeout=3,evict=none",
    "fixed:timeout=0.3,evict=random", "predictive:handover=prune", "s3fifo",
]  # fmt: skip


def plan(seed):
    rng = random.Random(seed)
    policy = POLICIES[seed % len(POLICIES)]
    replies = rng.choice(["none", "new", "always"])
    if rng.random() < 0.7 or "predictive" not in policy:
        policy += f"{',' if ':' in policy else ':'}replies={replies}"
    key = rng.choice(["five-tuple", "five-tuple", "src,dst,protocol,dst_port"])
    return experiment(
        "everything",
        seed=seed,
        duration_s=END_S,
        policy=policy,
        replay=rng.choice(["recorded", "causal"]),
        sample=rng.choice([1, 1, 0.6]),
        table={"size": rng.choice([3, 12, 40]), "acl_size": rng.choice([1, 4, 16])}
        | {"key": key if replies == "none" else "five-tuple"},
        batch={"mode": rng.choice(["auto", "threshold", "one-by-one"]), "count": 5},
        control_delay_s=rng.choice([0, 0.005, 0.03]),
        cache={"entries": 32, "bucket_size": 4},
        queue={"service_rate_per_s": 100, "room": 30},
        acl__rules__2={"action": "deny", "protocol": "udp", "dst_port": "10010-10019", "at_s": 4},
        outages=[{"link": ["meo2", "leo3"], "start_s": 6, "end_s": 7}],
        traffic=[
            {"kind": "satellite", "flows_per_s": 6, "ports": 30, "stop_s": END_S - 2},
            {"kind": "flood", "src": "h3", "rate_pps": 400, "start_s": 2, "stop_s": 3},
        ],
    )


class FaultySimulator(Simulator):
    def __init__(self, seed):
        super().__init__(plan(seed))
        self.rng, self.counts, self.epochs = random.Random(seed), Counter(), Counter()
        for fault in (self.restart_controller, self.restart_switch, self.tamper, self.tamper):
            self.at(self.rng.uniform(1, CALM_FROM_S), fault)

    def unreliably(self, message, deliver, now_s):
        """Drop, delay or repeat a message. None outlives the connection that it was sent on."""
        luck = self.rng.random() if 0 < now_s < CALM_FROM_S else 1
        if luck > 0.15:
            deliver(message, now_s)
            return
        packet, epoch = isinstance(message, (m.PacketIn, m.PacketOut)), self.epochs[message.switch]

        def later(now_s):
            if self.epochs[message.switch] == epoch:
                deliver(message, now_s)
            else:
                self.counts["lost"] += packet

        if luck < 0.04:
            self.counts["lost"] += packet
            return
        self.at(now_s + self.rng.choice([0.001, 0.05, 0.05, 1, 4]), later)
        if luck < 0.09:
            self.counts["repeated"] += packet
            deliver(message, now_s)

    def to_controller(self, event, now_s):
        if isinstance(event, (m.Connected, m.Disconnected, m.LinkChanged)):
            super().to_controller(event, now_s)
        else:
            self.unreliably(event, super().to_controller, now_s)

    def carry_out(self, command, now_s):
        self.unreliably(command, super().carry_out, now_s)

    def _write(self, switch, write, now_s):
        super()._write(switch, write, now_s)
        size = self.controller.settings.table.size
        assert len(switch.flows) <= size
        assert len(self.controller.switches[switch.name].table.rules) <= size

    def _deliver(self, packet, now_s):
        self.counts["delivered"] += 1
        assert packet[1].dst_port not in ALWAYS_DENIED
        assert now_s < END_S - 6 or packet[1].dst_port not in DENIED_LATER
        super()._deliver(packet, now_s)

    def connect(self, name, restarted, now_s):
        switch = self.switches[name]
        restarted &= not switch.flows  # another controller may have found it first
        self.epochs[name] += 1
        self.to_controller(
            m.Connected(name, switch.readings(now_s), switch.contents(*switch.others), restarted),
            now_s,
        )

    def restart_controller(self, now_s):
        old = self.controller
        self.counts["lost"] += len(old.admission) + old.forwarding.held
        self.dropped += old.breakdown.dropped
        self.controller = self.experiment.controller(self.topology)
        self.controller.start(now_s, self.experiment.acl_changes, 0.0)
        for link in self._failed:
            self.controller.handle(m.LinkChanged(*link.a, False), now_s)
        self.controller.advance(now_s)
        self.epochs.update(self.switches.keys())
        for name in self.switches:
            self.at(now_s + self.rng.uniform(0.02, 0.2), self.connect, name, False)

    def restart_switch(self, now_s):
        switch = self.rng.choice(list(self.switches.values()))
        self.epochs[switch.name] += 1
        contents = {m.Table.FLOWS: switch.flows, **switch.others}
        switch.write(
            [(m.Op.DELETE, t, key, None) for t in contents for key in contents[t]], now_s, []
        )
        switch.installed = (0, 0)
        self.to_controller(m.Disconnected(switch.name), now_s)
        self.at(now_s + 0.3, self.connect, switch.name, True)

    def tamper(self, now_s):
        switch, stranger = self.switches["meo1"], (1, 4, Flow.of("10.0.0.9", "10.0.0.4", 6, 1, 2))
        changes = [(m.Op.DELETE, m.Table.FLOWS, key, None) for key in list(switch.flows)[:1]]
        changes += [
            (m.Op.MODIFY, m.Table.FLOWS, key, entry.action._replace(port=m.DISCARD))
            for key, entry in list(switch.flows.items())[1:2]
        ]
        changes += [(m.Op.ADD, m.Table.FLOWS, stranger, m.Action(4, 0, False, math.inf))]
        for table in (m.Table.ACL, m.Table.PATHS):
            changes += [(m.Op.DELETE, table, key, None) for key in list(switch.others[table])[:1]]
        switch.write(changes, now_s, [])

    def check(self):
        self._start()
        self._finish(self._replay())
        ours = self.controller.switches
        for step in itertools.count():  # to a moment with no write or packet under way
            self._run_until(REPAIRED_S + step / 100)
            writing = any(not s.writer.at_rest or s.express.busy for s in ours.values())
            if not (writing or self._travelling or self.controller.forwarding.held):
                break
            assert step < 6000  # one by one, a far switch takes only 16 updates a second
        for name, switch in self.switches.items():
            rules = {key: rule.action for key, rule in ours[name].table.rules.items()}
            assert {key: entry.action for key, entry in switch.flows.items()} == rules
            assert len({action.slot for action in rules.values()}) == len(rules)
            labels = self.controller.forwarding.routes.labels(name)
            assert {p: label for p, (label, _) in switch.others[m.Table.PATHS].items()} == labels
            assert switch.others[m.Table.ACL] in ({}, self.controller.acl.entries)
        assert self.switches["meo1"].others[m.Table.ACL] == self.controller.acl.entries
        dropped = (self.dropped + self.controller.breakdown.dropped).total()
        offered = self.experiment.traffic.packets.size + self.counts["repeated"]
        assert offered == self.counts["delivered"] + dropped + self.counts["lost"]
        # Denied flows alone can fill a tiny table that never evicts.
        assert self.counts["delivered"] or self.controller.breakdown.dropped["table_full"]


def check(seed):
    FaultySimulator(seed).check()


if __name__ == "__main__":
    run_seeds(check)
