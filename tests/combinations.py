"""Random combinations of options. Each must account for every packet or be refused with a cause.

`python -m tests.combinations [FIRST] END` runs those seeds, on every core.
"""

import random
import warnings
from functools import cache

import flowbed as api
from controlplane import Flow
from controlplane.policies import BUILT_IN
from flowbed.inputs.traces.trace import Packets
from tests.seeds import run_seeds

KEYS = [
    *["five-tuple"] * 4,
    *["wildcard"] * 2,
    "host-pair",
    "destination",
    "src",
    "dst_port",
    "src/24,dst/24,protocol,dst_port",
    "src/16/32,dst/24/64",
    "dst/0,protocol",
    "src/48,dst/128",
]
DENY = {"action": "deny", "protocol": "udp", "dst_port": 53}


@cache
def traffic():
    """Return a trace of IPv4 and IPv6 connections, some with replies and some with long pauses."""
    rng = random.Random(0)
    flows = {}
    packets = []
    for number in range(60):
        form = rng.choice(["192.0.{}.{}", "2001:db8:{}::{}"])
        ends = (form.format(rng.randrange(3), rng.randrange(1, 5)) for _ in range(2))
        flow = Flow.of(*ends, rng.choice([6, 17]), 1000 + number, rng.choice([53, 443]))
        time_s = rng.uniform(0, 3)
        for _ in range(rng.randrange(1, 9)):
            directed = flow.reverse() if rng.random() < 0.4 else flow
            packets.append((time_s, flows.setdefault(directed, len(flows))))
            time_s += rng.choice([0.0002, 0.01, 0.3, 1.5])
    times_s, numbers = zip(*sorted(packets), strict=True)
    return api.Trace("made", "made", len(packets), Packets.of(times_s, numbers, 100), list(flows))


def options(seed):
    pick = random.Random(seed).choice
    policy = pick([*BUILT_IN, "optimal"])
    if policy != "optimal":
        policy += pick(["", "", ":replies=new", ":replies=always", ":handover=prune"])
    return {
        "policy": policy,
        "key": pick(KEYS),
        "table_size": pick([1, 2, 10, 100]),
        "timing": pick(["bmv2", "bmv2", "ideal"]),
        "replay": pick(["recorded", "causal"]),
        "spread": pick([False, True]),
        "sample": pick([1, 1, 1, 0.5]),
        "seed": seed,
        "set": {
            "topology": pick(["single", "single,1", "single,4", "linear,3", "fattree,4"]),
            "control_delay_s": pick([0, 0.001, 0.03]),
            "cache.entries": pick([0, 3, 64]),
            "batch.mode": pick(["auto", "threshold", "one-by-one"]),
            "queue.service_rate_per_s": pick([None, None, 200]),
            "protect.fair_share": pick([False, True]),
            "acl.rules": pick([[], [], [], [DENY], [DENY | {"at_s": 2}]]),
        },
    }


def check(seed):
    """Simulate the seed's options and check the counts. Return False if they were refused."""
    chosen = options(seed)
    try:
        with warnings.catch_warnings(action="ignore"):
            result = api.simulate(trace=traffic(), **chosen)
    except api.InputError as error:
        causes = "cannot tell apart", "needs a key with", "keeps no packet", "with the wildcard"
        if not any(cause in str(error) for cause in causes):
            raise
        return False
    excused = {"denied"} if chosen["set"]["acl.rules"] else set()
    excused |= {"table_full"} if result.drop_flows else set()
    if chosen["set"]["batch.mode"] == "one-by-one" and chosen["set"]["control_delay_s"] > 0.01:
        excused.add("still_waiting")  # such a switch takes only 16 updates a second
    assert result.dropped.keys() <= excused, (chosen, result.dropped)
    assert result.delivered + sum(result.dropped.values()) == result.packets, chosen
    assert result.sample or result.packets == traffic().packets.size, chosen
    assert all(s["peak_occupancy"] <= s["table_size"] for s in result.switches.values()), chosen
    return True


if __name__ == "__main__":
    run_seeds(check)
