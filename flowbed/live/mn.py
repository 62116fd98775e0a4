"""The switch and the topologies that `mininet/custom.py` offers to Mininet's own `mn` command.

The switch also starts `flowbed controller`, for whatever topology `mn` has built.
"""

import atexit
import contextlib
import itertools
import json
import os
import select
import signal
import subprocess
import sys
from collections.abc import Sequence
from io import StringIO
from pathlib import Path
from typing import Any, ClassVar

import mininet.nodelib
from mininet.link import Link
from mininet.log import warn
from mininet.nodelib import NAT
from mininet.topo import Topo

from controlplane.errors import InputError, RunError
from flowbed.inputs.network import load_network
from flowbed.live.checks import choose_switch
from flowbed.live.folder import STATUS, address, run_folder
from flowbed.live.links import Cable, DelayRelay
from flowbed.live.switch import PORT_0, P4Switch, interface_name, prepare_interface
from flowbed.scenario.options import Scenario
from flowbed.system.scheduling import die_with_parent

START_TIMEOUT_S = 120
_MININET_PARAMS = {"listenPort", "inNamespace", "dpid", "isSwitch", "privateDirs"}
_OPENFLOW_PARAMS = {
    "protocols",
    "failMode",
    "datapath",
    "inband",
    "reconnectms",
    "stp",
    "batch",
    "opts",
}
_FLAGS = {"table_size", "key", "seed", "p4", "device"}

# Mininet's interface names are too long for Linux if a node's name has over ten characters.
Link.intfName = lambda _, node, port: interface_name(node.name, port)
# Mininet's NAT edits /etc/network/interfaces, and fails on a system without that file.
mininet.nodelib.open = lambda path, *mode: open(path, *mode) if Path(path).exists() else StringIO()  # noqa: SIM115


def topology(*spec: object, **keywords: object) -> Any:
    """Build the Mininet topology for `--topo flowbed,fattree,4` or `--topo flowbed,FILE`."""
    words = [*map(str, spec), *(f"{key}={value}" for key, value in keywords.items())]
    network = load_network(",".join(words) or "single")
    topo = Topo()
    for warning in network.warnings:
        warn(f"*** {warning}\n")
    for name in network.switches:
        topo.addSwitch(name)
    for host in network.hosts:
        if not host.ip:
            raise InputError(f"host {host.name} needs an IPv4 address under mn")
        # With Mininet's default mask of /8, the gateway of --nat is on the host's subnet.
        node = topo.addHost(host.name, ip=f"{host.ip}/8")
        topo.addLink(node, host.switch, port2=host.port or PORT_0)
    for i, link in enumerate(network.links):
        cable = {"cls": Cable, "name": f"fb{os.getpid():x}-{i}", "delay_s": link.delay_s}
        a, a_port = link.a
        b, b_port = link.b
        ports = {"port1": a_port or PORT_0, "port2": b_port or PORT_0}
        topo.addLink(a, b, **ports, **(cable if link.delay_s else {}))
    return topo


def _controller_options(policy: str, options: dict[str, Any]) -> list[str]:
    """Turn the options of `--switch p4,...` into flags for `flowbed controller`.

    `mn` splits its argument at every comma, including the commas between a policy's options. An
    option that the controller does not know is therefore appended to `--policy`.
    """
    flags = []
    for name, value in options.items():
        if name in _FLAGS:
            flags.append(f"--{name.replace('_', '-')}={value}")
        elif name.partition(".")[0] in Scenario.model_fields:
            flags.append(f"--set={name}={value}")
        else:
            policy += f"{',' if '=' in policy else ':'}{name}={value}"
    return [*flags, f"--policy={policy}"]


def _prepare_host(interface: Any) -> dict[str, Any]:
    """Configure a host's interface, and return the host's entry for the topology file.

    Some nodes, such as the one for `--nat`, are in the machine's own network namespace. On such a
    node, only the MTU and the offloads of this interface change.
    """
    node = interface.node
    prepare_interface(node, interface.name, 1500, quiet=False)
    if node.inNamespace:
        source = f" src {interface.IP()}" if interface.IP() else ""  # Scapy reads this address
        node.cmd(f"ip link set lo up; ip route add default dev {interface.name}{source}")
    shown = node.cmd(f"ip -o address show dev {interface.name} scope global").splitlines()
    addresses = [line.split()[3].partition("/")[0] for line in shown if " inet" in line]
    if not addresses:
        raise InputError(f"{interface.name} has no address, so nothing can be routed to it")
    return {"ip": addresses, "gateway": isinstance(node, NAT)}


class ControlledSwitch(P4Switch):
    """The switch of `mn --switch p4`. All such switches share one controller process.

    The constructor takes `kind`, `policy`, and any option of the controller or of the policy.
    """

    _stack: ClassVar[contextlib.ExitStack] = contextlib.ExitStack()
    _folders: ClassVar[list[Path]] = []
    _numbers: ClassVar["itertools.count[int]"] = itertools.count()

    def __init__(
        self, name: str, *words: str, kind: str = "auto", policy: str = "adaptive", **params: Any
    ) -> None:
        if words or kind not in ("auto", "bmv2", "embedded"):
            raise InputError("write --switch p4[,kind=bmv2|embedded][,policy=NAME][,key=value]")
        if not self._folders:
            self._folders.append(self._stack.enter_context(run_folder()))
            atexit.register(self._stack.close)  # `mn` does not clean up after an error
            for ending in (signal.SIGHUP, signal.SIGTERM):
                with contextlib.suppress(ValueError):  # outside the main thread
                    signal.signal(ending, lambda number, _: sys.exit(128 + number))
        if unused := params.keys() & _OPENFLOW_PARAMS:
            warn(f"*** {name}: a P4 switch ignores the options {', '.join(sorted(unused))}\n")
        options = {
            key: params.pop(key)
            for key in list(params)
            if key not in _MININET_PARAMS | _OPENFLOW_PARAMS
        }
        self.options = _controller_options(policy, options)
        # BMv2's Thrift port listens on every address, so each switch gets its own namespace.
        number = next(self._numbers)
        super().__init__(name, choose_switch(kind), self._folders[0], number, True, **params)
        self._stack.callback(self.kill)

    @classmethod
    def batchStartup(cls, switches: Sequence["ControlledSwitch"]) -> Sequence["ControlledSwitch"]:  # noqa: N802
        """Start the controller and wait until it is ready. Mininet calls this after `start`."""
        if any(switch.options != switches[0].options for switch in switches):
            raise InputError("the switches share one controller, so give them the same options")
        folder = cls._folders[0]
        links = dict.fromkeys(
            intf.link for switch in switches for intf in switch.intfList() if intf.link
        )
        if cables := [(*link.plugs, link.delay_s) for link in links if isinstance(link, Cable)]:
            cls._stack.callback(DelayRelay(cables).stop)
        ends = [(link.intf1, link.intf2) for link in links]
        hosts = [intf for pair in ends for intf in pair if intf.node not in switches]
        network = {
            "hosts": {intf.node.name: _prepare_host(intf) for intf in hosts},
            "switches": [switch.name for switch in switches],
            "links": [
                [f"{i.node.name}-p{i.node.ports[i] % PORT_0}" for i in pair] for pair in ends
            ],
        }
        (folder / "mn.json").write_text(json.dumps(network))
        command = [sys.executable, "-P", "-m", "flowbed", "controller", str(folder / "mn.json")]
        command += [*switches[0].options, "--metrics=off", f"--status-file={folder / STATUS}"]
        command += [f"--switch={switch.name}={address(folder, switch.name)}" for switch in switches]
        controller = cls._stack.enter_context(
            subprocess.Popen(
                command,
                stdout=subprocess.PIPE,
                stdin=subprocess.DEVNULL,
                process_group=0,
                preexec_fn=die_with_parent,
            )
        )
        cls._stack.callback(controller.kill)
        assert controller.stdout
        for _ in range(START_TIMEOUT_S * 10):
            for switch in switches:
                switch.check()
            # The controller prints a line when the switches are ready.
            if select.select([controller.stdout], [], [], 0.1)[0]:
                if os.read(controller.stdout.fileno(), 1):
                    return switches
                break
        raise RunError("the controller did not start; see its messages above")

    @classmethod
    def batchShutdown(cls, switches: Sequence["ControlledSwitch"]) -> Sequence["ControlledSwitch"]:  # noqa: N802
        for switch in switches:
            switch.stop()
        cls._stack.close()
        cls._folders.clear()
        return switches
