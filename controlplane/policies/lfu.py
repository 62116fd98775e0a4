"""LFU: evicts the rule with the fewest hits since its install, and of those the first to get there.

A rule's count never fades, so one that was busy long ago can stay for good.
"""

from controlplane import Policy, Rule


class Lfu(Policy):
    def rank(self, rule: Rule) -> tuple[int, float]:
        return rule.packets, rule.last_hit_s
