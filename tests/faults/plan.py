"""Chooses the scenario, the traffic and the policy for each seed of the fault simulation."""

import dataclasses
import random
from functools import partial

from controlplane import Flow, Policy
from controlplane.table.hooks import HOOKS
from flowbed.scenario.policy.spec import PolicySpec
from tests.rig import experiment

FAULTS_END_S = 8
END_S = 24
ALWAYS_DENIED = {*range(10_000, 10_010)} - {10_005}
DENIED_LATER = range(10_010, 10_020)
SCATTERED = range(10_021, 10_060, 2)
"""Further ports that the wildcard runs deny, so that they need more rules than a table holds."""
TRANSFERS = {"kind": "satellite", "flows_per_s": 6, "ports": 30}
LATE = {"flows_per_s": 4, "rate_bits_per_s": 5e4}
"""The traffic after the faults is too light to fill the queue, so every packet must arrive."""
UNEQUAL = {"meo1": 0.002, "meo2": 0.03, "leo3": 0.01}
POLICIES = [
    "satflow:evict=soonest",
    "adaptive:handover=prune",
    "lru",
    "fixed:timeout=3,evict=none",
    "fixed:timeout=0.3,evict=random",
    "predictive:handover=prune",
    "s3fifo",
]


class Meddler:
    """A mix-in for a policy that removes, expires and ranks rules at random from every hook."""

    def on_start(self, table):
        self.table, self.inside = table, 0

    def meddle(self, hook, subject):
        table, draw = self.table, self.table.random.random()
        rules = list(table.rules) if draw < (0.5 if hook == "on_remove" else 0.04) else []
        if rules and self.inside < 2:
            self.inside += 1
            rule = table.random.choice(rules)
            [table.remove, table.expire][rule.packets % 2](rule)
            self.inside -= 1
        elif draw > 0.99:
            table.keep_free(table.random.randrange((table.capacity + 1) // 2))
        elif draw > 0.98:
            table.poll_soon()
        elif draw > 0.96 and (rules := list(table.rules)):
            some = table.random.choices(rules, k=len(rules))
            table.set_ranks(some, [table.random.random() for _ in some])


class Requester(Meddler):
    """A mix-in that also calls `install` from every hook, for the hook's flow or an earlier one."""

    def on_start(self, table):
        super().on_start(table)
        self.flows = [Flow.of("192.0.2.1", "192.0.2.2")]
        assert not table.install(self.flows[0], 1)

    def meddle(self, hook, subject):
        super().meddle(hook, subject)
        choose = self.table.random.choice
        if flow := getattr(subject, "flow", None):
            self.flows.append(flow)
        if self.table.random.random() < (0.5 if hook == "on_remove" else 0.1):
            earlier = choose(self.flows)
            self.table.install(choose([flow or earlier, earlier]), choose([0.3, 2, 40]))


def meddler(rng, replies, installs):
    """Return a policy that changes its table at random before it answers any hook."""
    answers = {
        "timeout_s": lambda self, miss: self.table.random.choice([None, 0.3, 2, 2, 40]),
        "wants_reply": lambda self, miss: True,
        "rank": lambda self, rule: rule.last_hit_s,
        "victim": lambda self, now_s: next(iter(self.table.rules), None),
        "extension_s": lambda self, rule, now_s: self.table.random.choice([0, 0, 0, 0.2]),
        "poll_interval_s": lambda self, now_s: 0.7,
    }

    def hook(name):
        def method(self, *args):
            self.meddle(name, args[0])
            return answers[name](self, *args) if name in answers else None

        return method

    names = set(HOOKS) - {"on_start", rng.choice(["rank", "victim"])}
    evict = rng.choice(["soonest", "soonest", "lru", "none", "bypass"]) if installs else "soonest"
    if evict != "soonest":
        names -= {"rank", "victim"}
    bases = (Requester if installs else Meddler, Policy)
    kind = type("Meddling", bases, {name: hook(name) for name in names})
    replies = "learned" if replies == "always" else replies
    return kind(evict=evict, replies=replies, handover=rng.choice(["none", "prune"]))


def _for_wildcards():
    """Return the options that make a seed use wildcard rules."""
    permit, deny = ({"action": action, "protocol": "udp"} for action in ("permit", "deny"))
    rules = [permit | {"dst_port": 10_005}, deny | {"dst_port": "10000-10009"}]
    rules += [deny | {"dst_port": "10010-10019", "at_s": 4}]
    rules += [deny | {"dst_port": port} for port in SCATTERED]
    more = {"table__key": "wildcard", "sample": 1, "acl__rules": rules}
    return more | {"traffic__0__ports": 60, "traffic__1__ports": 60}


def _device(seed):
    """Return random limits for the switches."""
    choose = random.Random(f"device {seed}").choice
    return {
        "updates_per_s": choose([None, 50, 50, 100, 500, 2000]),
        "request_s": choose([None, None, 0.002, 0.02]),
        "packet_ins_per_s": choose([None, None, 150, 1000]),
        "entries_read_per_s": choose([None, None, 300, 5000]),
    }


def plan(seed, wildcard=False, installs=False, device=False):
    """Return the seed's experiment.

    With `installs`, every seed's policy calls `install`. With `device`, every seed has limits.
    """
    rng = random.Random(seed)
    turn = seed % (len(POLICIES) + 3)
    policy = POLICIES[turn % len(POLICIES)]
    replies = rng.choice(["none", "new", "always"])
    if rng.random() < 0.7 or "predictive" not in policy:
        policy += f"{',' if ':' in policy else ':'}replies={replies}"
    key = rng.choice(["five-tuple", "five-tuple", "src,dst,protocol,dst_port"])
    made = partial(
        experiment,
        "everything",
        seed=seed,
        device=_device(seed) if device or seed % 8 == 6 else {},
        duration_s=END_S,
        policy=policy,
        replay=rng.choice(["recorded", "causal"]),
        sample=rng.choice([1, 1, 0.6]),
        table={"size": rng.choice([3, 12, 40]), "acl_size": rng.choice([1, 4, 16])}
        | {"key": key if replies == "none" else "five-tuple"},
        batch={"mode": rng.choice(["auto", "threshold", "one-by-one"]), "count": 5},
        control_delay_s=rng.choice([0, 0.005, 0.03, UNEQUAL]),
        cache={"entries": rng.choice([0, 32, 32, 32]), "bucket_size": 4},
        queue={"service_rate_per_s": 100, "room": 30},
        acl__rules__2={"action": "deny", "protocol": "udp", "dst_port": "10010-10019", "at_s": 4},
        outages=[{"link": ["meo2", "leo3"], "start_s": 6, "end_s": 7}],
        traffic=[
            TRANSFERS | {"stop_s": FAULTS_END_S + 2},
            TRANSFERS | LATE | {"start_s": FAULTS_END_S + 2, "stop_s": END_S - 2},
            {"kind": "flood", "src": "h3", "rate_pps": 400, "start_s": 2, "stop_s": 3},
        ],
    )(**_for_wildcards() if wildcard else {})
    packets = made.traffic.packets
    fast_flows, _ = made.traffic.ends[0]
    packets = packets.take((packets.flow >= fast_flows) | (packets.time_s < FAULTS_END_S + 4))
    made = dataclasses.replace(made, traffic=dataclasses.replace(made.traffic, packets=packets))
    if turn < len(POLICIES) and not installs:
        return made
    installs = installs or seed % 20 == 9
    return dataclasses.replace(made, policy=PolicySpec.of(meddler(rng, replies, installs)))
