"""LFU, the textbook least-frequently-used order, as libCacheSim implements it.

A full table evicts the rule with the fewest hits since its install. Among rules with equal counts,
it evicts the one that reached that count first. Counts never decay, so a rule that was busy long
ago can stay indefinitely.
"""

from controlplane import Policy, Rule


class Lfu(Policy):
    """Evicts the least frequently hit rule. Rules have no timeout."""

    def rank(self, rule: Rule) -> tuple[int, float]:
        return rule.packets, rule.last_hit_s
