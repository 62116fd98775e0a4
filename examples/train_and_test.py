"""Train a policy on the first half of a capture, and test it on the second.

python examples/train_and_test.py [CAPTURE [ENTRIES]]
"""

import sys
from collections import Counter
from dataclasses import dataclass, field

import flowbed
from flowbed import Flow, Miss, Policy, Rule, Table


def service(flow: Flow) -> int:
    """Return the lower of a flow's two ports, which is usually the server's."""
    return min(flow.src_port, flow.dst_port)


class Watcher(Policy):
    """Counts, for each service, the rules that it installs and how many are for returning flows."""

    def on_start(self, table: Table) -> None:
        self.given = Counter[int]()
        self.again = Counter[int]()

    def timeout_s(self, miss: Miss) -> float:
        self.given[service(miss.flow)] += 1
        self.again[service(miss.flow)] += miss.history.installs > 0
        return 0.5


@dataclass
class Trained(Policy):
    """LRU, except that a rule ranks as more recent if its service's flows tend to return."""

    odds: dict[int, float] = field(default_factory=dict)
    """Maps a service to the fraction of its rules that served returning flows during training."""
    head_start_s: float = 1.0

    def rank(self, rule: Rule) -> float:
        return rule.last_hit_s + self.head_start_s * self.odds.get(service(rule.flow), 0)


def main(capture: str = "traces/two-way.pcap.gz", entries: str = "300") -> None:
    whole = flowbed.read_trace(capture)
    size = int(entries)
    half_s = whole.duration_s / 2
    first = whole.between(0, half_s)
    second = whole.between(half_s, whole.duration_s)
    print(f"Training on {len(first.to_pandas()):,} packets")

    watcher = flowbed.simulate(trace=first, policy=Watcher(), table_size=100_000).policies["s1"]
    assert isinstance(watcher, Watcher)
    odds = {port: watcher.again[port] / (given + 5) for port, given in watcher.given.items()}
    tried = [Trained(odds, head_start_s) for head_start_s in (0.2, 0.5, 1, 2)]
    counts = [run.packet_ins for run in flowbed.compare(trace=first, policy=tried, table_size=size)]
    trained = tried[counts.index(min(counts))]

    policies: dict[str, Policy | str] = {"Trained": trained, "LRU": "lru"}
    results = flowbed.compare(trace=second, policy=policies, table_size=size, windows=6)
    for verdict in results.verdicts():
        low, high = verdict["interval"]
        gap = f"{verdict['difference']:.4g} (95% interval {low:.4g} to {high:.4g})"
        sure = "clear" if verdict["clear"] else "not clear"
        lead = f"{verdict['best']} leads by {gap}, which is {sure}"
        print(f"{verdict['figure']}: {lead if verdict['difference'] else 'a tie'}")


if __name__ == "__main__":
    main(*sys.argv[1:])
