"""Measures how often verdicts are wrong, whether they find a real difference, and their time."""

import random
from dataclasses import dataclass
from pathlib import Path

import flowbed
from benchmarks.targets import best_times_s, data, judge, run
from flowbed.results.summary.verdicts import verdicts

COMPARISONS = 100
_TWO_WAY = Path(__file__).parents[1] / "traces" / "two-way.pcap.gz"


@dataclass
class Chance(flowbed.Policy):
    """A policy that evicts partly at random. Two salts give two equally good policies."""

    salt: int = 0

    def on_start(self, table: flowbed.Table) -> None:
        self._random = random.Random(f"{self.salt} {table.random.random()}")

    def on_miss(self, miss: flowbed.Miss) -> None:
        self._random.seed(f"{self._random.random()} {miss.now_s}")  # each window draws differently

    def rank(self, rule: flowbed.Rule) -> float:
        return rule.installed_s + self._random.expovariate(1)


def growth() -> None:
    def sweep(values: int) -> flowbed.Results:
        return flowbed.compare(
            {"traffic": [{"kind": "stream", "rate_pps": 2}]},
            policy=["lru", "fifo", "optimal"],
            table_size=2,
            duration=1,
            vary={"control_delay_s": [i / 10_000 for i in range(values)]},
        )

    small, large = (sweep(values).to_dicts() for values in (30, 300))
    small_s, large_s = best_times_s(lambda: list(verdicts(small)), lambda: list(verdicts(large)))
    judge("time of the verdicts for ten times the values, ratio", large_s / small_s, at_most=25)


def main() -> None:
    growth()
    trace = flowbed.read_trace(_TWO_WAY).between(0, 12)
    clear = 0
    for i in range(COMPARISONS):
        twins = [Chance(2 * i), Chance(2 * i + 1)]
        results = flowbed.compare(trace=trace, policy=twins, table_size=60, windows=6)
        clear += any(verdict["clear"] for verdict in results.verdicts())
    judge(f"false clear verdicts, in {COMPARISONS} comparisons of equals", clear, at_most=10)
    univ1 = data("captures/univ1.pcap.gz")
    policies = ["predictive", "lru"]
    verdict = flowbed.compare(trace=univ1, policy=policies, table_size=500, windows=6).verdicts()[0]
    saving = verdict["interval"][0] if verdict["best"] == "predictive" else -verdict["interval"][1]
    judge("packet-ins a window that predictive saves on lru, lower bound", saving, at_least=1)


if __name__ == "__main__":
    run(main)
