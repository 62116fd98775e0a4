"""Keep a rule a little longer than its flow was last silent."""

from dataclasses import dataclass

from controlplane import Miss, Policy


@dataclass
class Gap(Policy):
    margin: float = 1.5
    longest_s: float = 30.0

    def timeout_s(self, miss: Miss) -> float | None:
        flow = miss.history
        if not flow.installs:
            return 1.0
        silence_s = flow.timeout_s + miss.now_s - flow.removed_s
        if silence_s > self.longest_s and miss.load > 0.9:
            return None  # too rare to deserve room in a full table
        return min(silence_s * self.margin, self.longest_s)
