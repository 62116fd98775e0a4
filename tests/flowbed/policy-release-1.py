"""A policy as the first release took it, with all that it offered. It must never be edited."""

from dataclasses import dataclass

from controlplane import Flow, History, Miss, Policy, Rule


@dataclass
class Old(Policy):
    margin: float = 1.5
    handover: str = "prune"

    def timeout_s(self, miss: Miss) -> float | None:
        past: History = miss.history
        assert isinstance(miss.flow, Flow)
        if miss.load > 0.95 and past.rate_pps < 2 and past.installs > 1:
            return None
        silence_s = past.timeout_s + past.seen_s - past.removed_s
        return min(1 + silence_s * self.margin * miss.class_factor, 9 + miss.class_index)

    def rank(self, rule: Rule) -> float:
        worth = (
            min(rule.packets + rule.bytes / 1e4, 3) + rule.history.installs + rule.flow.dst_port % 2
        )
        return max(rule.last_hit_s, rule.installed_s) + rule.timeout_s + worth
