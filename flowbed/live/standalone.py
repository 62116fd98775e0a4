"""The switch that `mn --custom` uses. It starts the controller too, for whatever `mn` has built."""

import atexit
import contextlib
import itertools
import json
import os
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any, ClassVar

from mininet.link import TCLink
from mininet.topo import Topo

from controlplane.errors import RunError
from flowbed.inputs.network import load_network
from flowbed.live.checks import choose_switch
from flowbed.live.folder import address, run_folder
from flowbed.live.nodes import P4Switch, prepare_hosts


def topology(*spec: object) -> Any:
    """`--topo flowbed,fattree,4`, or `--topo flowbed,FILE`."""
    network, topo = load_network(",".join(map(str, spec)) or "single"), Topo()
    for name in network.switches:
        topo.addSwitch(name)
    for host in network.hosts:
        topo.addLink(topo.addHost(host.name, ip=f"{host.ip}/32"), host.switch, port2=host.port)
    for link in network.links:
        delay = {"cls": TCLink, "delay": f"{link.delay_s * 1000:f}ms"} if link.delay_s else {}
        topo.addLink(link.a[0], link.b[0], port1=link.a[1], port2=link.b[1], **delay)
    return topo


class ControlledSwitch(P4Switch):
    """`--switch p4`, with the options `kind` and `policy`."""

    _stack: ClassVar[contextlib.ExitStack] = contextlib.ExitStack()
    _folders: ClassVar[list[Path]] = []
    _numbers: ClassVar["itertools.count[int]"] = itertools.count()

    def __init__(
        self, name: str, kind: str = "auto", policy: str = "adaptive", **params: Any
    ) -> None:
        if not self._folders:
            self._folders.append(self._stack.enter_context(run_folder()))
            atexit.register(self._stack.close)  # after an error, `mn` stops nothing
        super().__init__(name, choose_switch(kind), self._folders[0], next(self._numbers), **params)
        self.policy = policy
        self._stack.callback(self.kill)

    @classmethod
    def batchStartup(cls, switches: Sequence["ControlledSwitch"]) -> Sequence["ControlledSwitch"]:  # noqa: N802
        folder = cls._folders[0]
        links = dict.fromkeys(
            intf.link for switch in switches for intf in switch.intfList() if intf.link
        )
        ends = [(link.intf1, link.intf2) for link in links]
        hosts = list(dict.fromkeys(i.node for pair in ends for i in pair if i.node not in switches))
        prepare_hosts(hosts, folder)
        network = {
            "hosts": {host.name: {"ip": host.IP()} for host in hosts},
            "switches": [switch.name for switch in switches],
            "links": [[f"{i.node.name}-p{i.node.ports[i]}" for i in pair] for pair in ends],
        }
        (folder / "mn.json").write_text(json.dumps({"topology": network}))
        command = [sys.executable, "-P", "-m", "flowbed", "controller", str(folder / "mn.json")]
        command += ["--policy", switches[0].policy, "--metrics", "off"]
        command += [f"--switch={switch.name}={address(folder, switch.name)}" for switch in switches]
        controller = cls._stack.enter_context(
            subprocess.Popen(
                command, stdout=subprocess.PIPE, stdin=subprocess.DEVNULL, process_group=0
            )
        )
        cls._stack.callback(controller.kill)
        assert controller.stdout
        if not os.read(
            controller.stdout.fileno(), 1
        ):  # it prints a line when the switches are ready
            raise RunError("the controller did not start")
        return switches

    @classmethod
    def batchShutdown(cls, switches: Sequence["ControlledSwitch"]) -> Sequence["ControlledSwitch"]:  # noqa: N802
        for switch in switches:
            switch.stop()
        cls._stack.close()
        cls._folders.clear()
        return switches
