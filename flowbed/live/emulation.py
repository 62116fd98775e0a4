"""Builds a scenario's network in Mininet. This must run inside the testbed's namespaces."""

import contextlib
import ctypes
import os
import socket
import subprocess
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from mininet.log import setLogLevel
from mininet.net import Mininet

from controlplane.errors import InputError, RunError, suggest
from controlplane.p4runtime.session import Target
from controlplane.paths.topology import Link
from flowbed.inputs.network import Network
from flowbed.live.folder import address
from flowbed.live.links import Cable, DelayRelay
from flowbed.live.switch import PORT_0, P4Switch, interface_name, prepare_interface
from flowbed.system import rawsocket
from flowbed.system.scheduling import shorten_slices

_CLONE_NEWNET = 0x40000000


class Emulation:
    """A running Mininet network: the switches, the hosts and the links of one topology."""

    def __init__(
        self,
        network: Network,
        kind: str,
        folder: Path,
        cabled: Iterable[Link] = (),
        slow: float = 1,
        cabled_hosts: bool = False,
        logs: Path | None = None,
    ) -> None:
        """Build the network and start its switches, which are of `kind` "bmv2" or "embedded".

        The links in `cabled` can be unplugged, and with `cabled_hosts` so can the hosts' links.
        Delayed links carry nothing until `start_relay` is called, and their delays are multiplied
        by `slow`. `logs` is a folder for the switches' own logs.
        """
        if len(Path("/proc/net/route").read_text().splitlines()) > 1:
            raise RunError("the testbed must start in an isolated network namespace")
        self.network = network
        self.warnings = list[str]()
        self.targets = {name: Target(address(folder, name)) for name in network.switches}
        self.cables: dict[Link, Cable] = {}
        shorten_slices()
        setLogLevel("error")
        Mininet.inited = True  # Mininet.init() would change the machine's kernel limits
        with contextlib.suppress(FileNotFoundError):
            Path("/proc/sys/net/ipv6/conf/default/disable_ipv6").write_text("1")
        subprocess.run(["ip", "link", "set", "lo", "up"], check=True)
        self.net = net = Mininet(controller=None, build=False)
        self.switches: dict[str, P4Switch] = {
            name: net.addSwitch(name, cls=P4Switch, kind=kind, folder=folder, number=i, logs=logs)
            for i, name in enumerate(network.switches)
        }
        for i, host in enumerate(network.hosts):
            mac = f"02:00:00:00:{i >> 8:02x}:{i & 255:02x}"
            node = net.addHost(host.name, ip=f"{host.ip}/32" if host.ip else None, mac=mac)
            net.addLink(
                node,
                host.switch,
                port1=0,
                port2=host.port or PORT_0,
                intfName1=interface_name(host.name, 0),
                intfName2=interface_name(host.switch, host.port),
                cls=partial(Cable, name=f"cable-h{i}") if cabled_hosts else None,
            )
            if not host.ip:
                self.warnings.append(
                    f"host {host.name} has no IPv4 address, so the testbed gives it no address"
                )
        by_port = {link.a: link for link in cabled}
        self._delayed: list[Cable] = []
        for i, link in enumerate(network.links):
            cable = partial(Cable, name=f"cable-{i}", delay_s=link.delay_s * slow)
            _, a_port = link.a
            _, b_port = link.b
            made = net.addLink(
                *link.switches,
                port1=a_port or PORT_0,
                port2=b_port or PORT_0,
                intfName1=interface_name(*link.a),
                intfName2=interface_name(*link.b),
                cls=cable if link.a in by_port or link.delay_s else None,
            )
            if link.a in by_port:
                self.cables[by_port[link.a]] = made
            if link.delay_s:
                self._delayed.append(made)
        net.build()
        _prepare_hosts(net.hosts, folder)
        for switch in self.switches.values():
            switch.start()

    def start_relay(self, on_frame: Callable[[bytes], None] = lambda _: None) -> None:
        """Start the delayed links. `on_frame` is called for each frame that enters such a link."""
        if self._delayed:
            DelayRelay([(*cable.plugs, cable.delay_s) for cable in self._delayed], on_frame)

    def cables_between(self, a: str, b: str) -> list[Cable]:
        """Return the cables that join two nodes, or raise InputError if there are none."""
        for name in (a, b):
            if name not in self.net:
                raise InputError(f"no host or switch {name!r}; {suggest(name, self.net)}")
        links = self.net.linksBetween(self.net[a], self.net[b])
        if not (cables := [link for link in links if isinstance(link, Cable)]):
            raise InputError(f"no link joins {a} and {b}")
        return cables

    def check(self) -> None:
        """Raise RunError if any switch's process has ended."""
        for switch in self.switches.values():
            switch.check()

    @contextlib.contextmanager
    def on_host(self, name: str) -> Iterator[None]:
        """Move this thread into a host's network namespace for the duration of the block.

        A socket that is created in the block belongs to the host, even after the block ends.
        """
        pid = self.net[name].pid
        with open("/proc/thread-self/ns/net") as home, open(f"/proc/{pid}/ns/net") as there:
            _enter(there.fileno())
            try:
                yield
            finally:
                _enter(home.fileno())

    def host_socket(self, name: str) -> socket.socket:
        """Open a packet socket on a host's interface."""
        with self.on_host(name):
            return rawsocket.open_interface(self.net[name].defaultIntf().name)


def _prepare_hosts(hosts: Sequence[Any], folder: Path) -> None:
    """Give each host a default route and static ARP entries, so that no ARP packet is sent."""
    for host in hosts:
        name = host.defaultIntf().name
        prepare_interface(host, name, 1500)
        # Scapy and other programs that read the routing table take their address from the route.
        source = f" src {host.IP()}" if host.IP() else ""
        lines = [f"route replace default dev {name}{source}", "link set lo up"]
        lines += [
            f"neigh replace {other.IP()} lladdr {other.MAC()} dev {name}"
            for other in hosts
            if other is not host and other.IP()
        ]
        (folder / "ip-batch").write_text("\n".join(lines) + "\n")
        host.cmd(f"ip -batch {folder}/ip-batch")


def _enter(namespace: int) -> None:
    """Move this thread into the network namespace with this file descriptor."""
    if ctypes.CDLL(None, use_errno=True).setns(namespace, _CLONE_NEWNET):
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
