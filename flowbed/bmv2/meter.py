"""A meter, as the embedded switch and the simulator both run it."""


class Meter:
    """Two rates and three colours (RFC 2698)."""

    def __init__(self, cir: int, cburst: int, pir: int, pburst: int, now_s: float) -> None:
        self.config = cir, cburst, pir, pburst
        self._committed = float(cburst)
        self._peak = float(pburst)
        self._time_s = now_s

    def colour(self, cost: int, now_s: float) -> int:
        cir, cburst, pir, pburst = self.config
        elapsed_s = now_s - self._time_s
        self._time_s = now_s
        self._committed = min(self._committed + cir * elapsed_s, cburst)
        self._peak = min(self._peak + pir * elapsed_s, pburst)
        if self._peak < cost:
            return 2
        self._peak -= cost
        if self._committed < cost:
            return 1
        self._committed -= cost
        return 0
