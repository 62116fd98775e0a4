"""Stops a flood at the switch, by setting a meter on each port's misses with AIMD.

While the controller is overloaded, the ports that send the most requests have their limits halved.
Otherwise each limit grows by a fixed step. A limit is lifted when the port's rate has stayed below
half of the limit for a second. The MLFQ paper (Zhang et al.) proposes such a throttle, but does not
build one.
"""

from collections import defaultdict

from controlplane.paths.topology import Port
from controlplane.settings import ProtectOptions

INTERVAL_S = 0.1
_CALM_INTERVALS = 10


class Throttle:
    """Computes each port's limit. The caller counts requests in `arrivals` and `served`."""

    def __init__(self, options: ProtectOptions) -> None:
        self.arrivals: defaultdict[Port, int] = defaultdict(int)
        self.served = 0
        self.limits: dict[Port, float] = {}
        self.decreases = 0
        self._options = options
        self._calm: dict[Port, int] = {}

    def step(self, overloaded: bool) -> dict[Port, int | None]:
        """End an interval, and return the meters that must change.

        Each value is a port's new limit in misses per second, or None to lift the limit.
        """
        rates = {port: count / INTERVAL_S for port, count in self.arrivals.items()}
        capacity = self.served / INTERVAL_S
        self.arrivals.clear()
        self.served = 0
        before = self.meters()
        min_rate = self._options.min_rate_per_s
        heavy = max(max(rates.values(), default=0) / 2, min_rate)
        for port in {**self.limits, **rates}:
            rate = rates.get(port, 0)
            limit = self.limits.get(port)
            if overloaded and rate > heavy:
                self.limits[port] = max(min(limit or rate, rate, capacity) / 2, min_rate)
                self._calm[port] = 0
                self.decreases += 1
            elif limit is not None:
                self._calm[port] = self._calm[port] + 1 if rate < limit / 2 else 0
                if self._calm[port] >= _CALM_INTERVALS:
                    del self.limits[port], self._calm[port]
                elif not overloaded:
                    self.limits[port] += self._options.step_per_s * INTERVAL_S
        after = self.meters()
        return {p: after.get(p) for p in {**before, **after} if before.get(p) != after.get(p)}

    def meters(self) -> dict[Port, int]:
        """Return the rate for each throttled port's meter."""
        # Rates change only in whole steps, because every write to a meter refills its bucket.
        step = self._options.step_per_s
        min_rate = self._options.min_rate_per_s
        return {
            port: max(int(limit // step * step), min_rate) for port, limit in self.limits.items()
        }
