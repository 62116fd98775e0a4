"""Builds a network in Mininet. Only for use inside the sealed namespaces."""

import contextlib
import ctypes
import os
import socket
import subprocess
from collections.abc import Iterable
from functools import partial
from pathlib import Path

from mininet.log import setLogLevel
from mininet.net import Mininet

from controlplane.errors import RunError
from controlplane.p4runtime.session import Target
from controlplane.paths.topology import Link, Port
from flowbed.embedded import rawsocket
from flowbed.inputs.network import Network
from flowbed.live.cable import Cable
from flowbed.live.folder import address
from flowbed.live.nodes import P4Switch, prepare_hosts
from flowbed.live.scheduling import shorten_slices

_CLONE_NEWNET = 0x40000000


def _interface(node: str, port: int, number: int) -> str:
    name = f"{node}-eth{port}"
    return name if len(name) < 16 else f"_{number}-eth{port}"  # no node starts with _


class Emulation:
    def __init__(
        self, network: Network, kind: str, folder: Path, cabled: Iterable[Link] = ()
    ) -> None:
        """The links in `cabled` can be unplugged."""
        if len(Path("/proc/net/route").read_text().splitlines()) > 1:
            raise RunError("the testbed must start in a network namespace with no way out")
        self.network, self.warnings = network, list[str]()
        self.targets = {name: Target(address(folder, name)) for name in network.switches}
        self.cables: dict[Link, Cable] = {}
        self._numbers = {name: i for i, name in enumerate(network.switches)}
        shorten_slices()
        setLogLevel("error")
        Mininet.inited = True  # its start-up would change the machine's own kernel limits
        with contextlib.suppress(FileNotFoundError):
            Path("/proc/sys/net/ipv6/conf/default/disable_ipv6").write_text("1")
        subprocess.run(["ip", "link", "set", "lo", "up"], check=True)
        self.net = net = Mininet(controller=None, build=False)
        self.switches: dict[str, P4Switch] = {
            name: net.addSwitch(name, cls=P4Switch, kind=kind, folder=folder, number=i)
            for name, i in self._numbers.items()
        }
        for i, host in enumerate(network.hosts):
            node = net.addHost(
                host.name, ip=f"{host.ip}/32", mac=f"02:00:00:00:{i >> 8:02x}:{i & 255:02x}"
            )
            net.addLink(
                node, host.switch, port1=0, port2=host.port,
                intfName1=_interface(host.name, 0, i),
                intfName2=self.interface((host.switch, host.port)),
            )  # fmt: skip
        by_port = {link.a: link for link in cabled}
        for i, link in enumerate(network.links):
            made = net.addLink(
                link.a[0], link.b[0], port1=link.a[1], port2=link.b[1],
                intfName1=self.interface(link.a), intfName2=self.interface(link.b),
                cls=partial(Cable, number=i) if link.a in by_port else None,
            )  # fmt: skip
            if link.a in by_port:
                self.cables[by_port[link.a]] = made
        net.build()
        prepare_hosts(net.hosts, folder)
        for switch in self.switches.values():
            switch.start()
        if not all(self._delay(link) for link in network.links if link.delay_s):
            self.warnings.append("link delays were not applied: this kernel has no netem")

    def interface(self, port: Port) -> str:
        return _interface(*port, self._numbers[port[0]])

    def _delay(self, link: Link) -> bool:
        netem = ["root", "netem", "delay", f"{link.delay_s * 1000:f}ms", "limit", "100000"]
        commands = (
            ["tc", "qdisc", "add", "dev", self.interface(end), *netem] for end in (link.a, link.b)
        )
        return not any(
            subprocess.run(c, capture_output=True, check=False).returncode for c in commands
        )

    def check(self) -> None:
        for switch in self.switches.values():
            switch.check()

    def host_socket(self, name: str) -> socket.socket:
        """A raw socket on a host's interface. It stays in that namespace when we leave."""
        host = self.net[name]
        with open("/proc/thread-self/ns/net") as home, open(f"/proc/{host.pid}/ns/net") as there:
            _enter(there.fileno())
            try:
                return rawsocket.open_interface(host.defaultIntf().name)
            finally:
                _enter(home.fileno())


def _enter(namespace: int) -> None:
    if ctypes.CDLL(None, use_errno=True).setns(namespace, _CLONE_NEWNET):
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
