"""CLOCK: a rule that has been hit goes round once more."""

from collections import OrderedDict

from controlplane import Policy, Removal, Rule, Table


class Clock(Policy):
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
