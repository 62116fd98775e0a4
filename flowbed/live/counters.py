"""What the switches themselves have counted, across their restarts and since any warm-up."""

import asyncio
import contextlib
import resource
import socket
from collections import Counter

from controlplane.messages import Arrivals
from controlplane.p4runtime.driver import Driver
from flowbed.live.emulation import Emulation
from flowbed.results.measuring.outcome import PromptTraffic
from flowbed.system import rawsocket
from flowbed.traffic.frames import MARK

_TIMEOUT_S = 2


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
            async with asyncio.timeout(_TIMEOUT_S):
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


class HostCounters:
    def __init__(self, emulation: Emulation) -> None:
        _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
        resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))  # two sockets for each host
        self._outgoing: list[socket.socket] = []
        self._incoming: list[socket.socket] = []
        for host in emulation.net.hosts:
            interface = host.defaultIntf().name
            with emulation.on_host(host.name):
                self._outgoing.append(rawsocket.open_ip_counter(interface, True, MARK[:6]))
                self._incoming.append(rawsocket.open_ip_counter(interface, False, MARK[:6]))

    def take(self) -> PromptTraffic:
        """The packets since the last call. Those of the scenario's traffic are left out."""
        # Arrivals are read first, so that every packet among them has been counted as sent.
        delivered = sum(map(rawsocket.take_count, self._incoming))
        return PromptTraffic(sum(map(rawsocket.take_count, self._outgoing)), delivered)
