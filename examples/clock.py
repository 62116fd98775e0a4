"""CLOCK, or second chance: an example of a policy that chooses its own victims.

Rules form a ring in order of install, and a hit marks a rule. To evict, the hand unmarks and skips
each marked rule, and stops at the first unmarked one.
"""

from collections import OrderedDict

from controlplane import Policy, Removal, Rule, Table


class Clock(Policy):
    """Keeps the ring as an ordered dict of marks, whose first rule is the one under the hand."""

    def on_start(self, table: Table) -> None:
        self.ring: OrderedDict[Rule, bool] = OrderedDict()

    def on_install(self, rule: Rule, now_s: float) -> None:
        self.ring[rule] = False

    def on_hit(self, rule: Rule, packets: int, now_s: float) -> None:
        self.ring[rule] = True

    def victim(self, now_s: float) -> Rule:
        while self.ring[rule := next(iter(self.ring))]:
            self.ring[rule] = False
            self.ring.move_to_end(rule)
        return rule

    def on_remove(self, rule: Rule, reason: Removal, now_s: float) -> None:
        del self.ring[rule]
