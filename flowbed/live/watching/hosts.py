"""Counts the IP packets that the hosts' own programs send and receive, such as a `ping`.

The kernel does the counting, with a socket filter on each host's interface, so `iperf` at the
prompt costs the controller nothing.
"""

import resource
import socket

from flowbed.live.emulation import Emulation
from flowbed.results.measuring.outcome import PromptTraffic
from flowbed.system import rawsocket
from flowbed.traffic.frames import MARK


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
