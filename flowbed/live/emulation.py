"""Builds a network in Mininet. Only for use inside the sealed namespaces."""

import ctypes
import fcntl
import os
import socket
import struct
import subprocess
from pathlib import Path

from mininet.log import setLogLevel
from mininet.net import Mininet

from controlplane.errors import RunError
from controlplane.p4runtime.session import Target
from controlplane.topology import Link, Port
from flowbed import rawsocket
from flowbed.live.folder import address
from flowbed.live.nodes import P4Switch, prepare_hosts
from flowbed.network import Network

_SIOCGIFFLAGS, _SIOCSIFFLAGS, _IFF_UP = 0x8913, 0x8914, 1
_CLONE_NEWNET = 0x40000000
_IFREQ = struct.Struct("16sH22x")


def _interface(node: str, port: int, number: int) -> str:
    name = f"{node}-eth{port}"
    return name if len(name) < 16 else f"n{number}-eth{port}"


class Emulation:
    def __init__(self, network: Network, kind: str, folder: Path) -> None:
        if len(Path("/proc/net/route").read_text().splitlines()) > 1:
            raise RunError("the testbed must start in a network namespace with no way out")
        self.network, self.warnings = network, list[str]()
        self.targets = {name: Target(address(folder, name)) for name in network.switches}
        self._control = socket.socket()
        self._numbers = {name: i for i, name in enumerate(network.switches)}
        setLogLevel("error")
        Mininet.inited = True  # its start-up would change the machine's own kernel limits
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
                intfName1=_interface(host.name, 0, i), intfName2=self.interface((host.switch, host.port)),
            )  # fmt: skip
        for link in network.links:
            net.addLink(
                link.a[0], link.b[0], port1=link.a[1], port2=link.b[1],
                intfName1=self.interface(link.a), intfName2=self.interface(link.b),
            )  # fmt: skip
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

    def _flags(self, port: Port) -> int:
        request = _IFREQ.pack(self.interface(port).encode(), 0)
        return int(_IFREQ.unpack(fcntl.ioctl(self._control, _SIOCGIFFLAGS, request))[1])

    def is_up(self, link: Link) -> bool:
        return bool(self._flags(link.a) & self._flags(link.b) & _IFF_UP)

    def set_link(self, link: Link, up: bool) -> None:
        for end in (link.a, link.b):
            flags = self._flags(end) & ~_IFF_UP | up
            fcntl.ioctl(
                self._control, _SIOCSIFFLAGS, _IFREQ.pack(self.interface(end).encode(), flags)
            )

    def host_socket(self, name: str) -> socket.socket:
        """A raw socket on a host's interface. It stays in that namespace after this thread leaves."""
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
