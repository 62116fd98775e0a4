"""What the switches themselves have counted, across their restarts and since any warm-up."""

import asyncio
import contextlib
from collections import Counter

from controlplane.messages import Arrivals
from controlplane.p4runtime.driver import Driver

_PATIENCE_S = 2


class SwitchCounts:
    def __init__(self, watch: str) -> None:
        self._watch = watch
        self._drops: dict[str, dict[str, int]] = {}  # as each switch last counted them
        self._of_the_dead: Counter[str] = Counter()
        self._of_warm_up: Counter[str] = Counter()
        self._arrivals = self._warm_arrivals = Arrivals()

    @property
    def arrivals(self) -> Arrivals:
        """At the watched switch."""
        return self._arrivals.since(self._warm_arrivals)

    @property
    def dropped(self) -> Counter[str]:
        dropped = sum(map(Counter, self._drops.values()), self._of_the_dead) - self._of_warm_up
        del dropped["not_ip"]  # stray frames, which were never offered
        return dropped

    async def read_drops(self, driver: Driver, switch: str) -> int:
        """The packets that it has dropped since it was last asked."""
        before = sum(self._drops.get(switch, {}).values())
        if drops := await driver.sessions[switch].drops():
            self._drops[switch] = drops
        return max(sum(drops.values()) - before, 0)

    async def read(self, driver: Driver) -> None:
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(_PATIENCE_S):
                drops = asyncio.gather(*(self.read_drops(driver, name) for name in driver.sessions))
                arrivals, _ = await asyncio.gather(driver.sessions[self._watch].arrivals(), drops)
                self._arrivals = max(arrivals, self._warm_arrivals)  # all 0 if it did not say

    def end_warm_up(self) -> None:
        self._of_warm_up += self.dropped
        self._warm_arrivals = self._arrivals

    def on_death(self, switch: str) -> None:
        """It will count afresh."""
        self._of_the_dead.update(self._drops.pop(switch, {}))
        if switch == self._watch:
            self._arrivals = self._warm_arrivals = Arrivals()
