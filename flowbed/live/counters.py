"""Reads the packet counters that the switches and the hosts' kernels keep during a live run."""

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
    """The switches' own counts of dropped and arrived packets, excluding the warm-up.

    A switch loses its counters when it restarts, so this class remembers the switch's earlier
    drops.
    """

    def __init__(self, watch: str) -> None:
        self._watch = watch
        self._drops: dict[str, dict[str, int]] = {}  # each switch's latest counts, by reason
        self._before_restarts: Counter[str] = Counter()
        self._in_warm_up: Counter[str] = Counter()
        self._arrivals = self._warm_arrivals = Arrivals()

    @property
    def arrivals(self) -> Arrivals:
        """The packets that have arrived at the watched switch."""
        return self._arrivals.since(self._warm_arrivals)

    @property
    def dropped(self) -> Counter[str]:
        """The packets that all switches together have dropped, by reason."""
        dropped = sum(map(Counter, self._drops.values()), self._before_restarts) - self._in_warm_up
        del dropped["not_ip"]  # these stray frames are not part of the traffic
        return dropped

    async def read_drops(self, driver: Driver, switch: str) -> int:
        """Read a switch's drop counters, and return the number of drops since the last read."""
        before = sum(self._drops.get(switch, {}).values())
        if drops := await driver.sessions[switch].drops():
            self._drops[switch] = drops
        return max(sum(drops.values()) - before, 0)

    async def read(self, driver: Driver) -> None:
        """Read every switch's counters. A switch that does not respond keeps its last counts."""
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(_TIMEOUT_S):
                drops = asyncio.gather(*(self.read_drops(driver, name) for name in driver.sessions))
                arrivals, _ = await asyncio.gather(driver.sessions[self._watch].arrivals(), drops)
                self._arrivals = max(arrivals, self._warm_arrivals)  # a failed read gives zeros

    def end_warm_up(self) -> None:
        self._in_warm_up += self.dropped
        self._warm_arrivals = self._arrivals

    def on_death(self, switch: str) -> None:
        """Save a dead switch's drop counts, because its counters restart from zero."""
        self._before_restarts.update(self._drops.pop(switch, {}))
        if switch == self._watch:
            self._arrivals = self._warm_arrivals = Arrivals()


class HostCounters:
    """Counts the IP packets that programs on the hosts, such as `ping`, send and receive.

    The kernel does the counting, with a socket filter on each host's interface, so `iperf` at the
    prompt costs the controller nothing.
    """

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
        """Return the packet counts since the last call, excluding the scenario's own traffic."""
        # Arrivals are read first, so that each delivered packet is also counted as sent.
        delivered = sum(map(rawsocket.take_count, self._incoming))
        return PromptTraffic(sum(map(rawsocket.take_count, self._outgoing)), delivered)
