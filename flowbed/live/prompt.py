"""The Mininet prompt of `flowbed run --cli`."""

from pathlib import Path
from typing import Any

from mininet.cli import CLI
from mininet.log import error, output, setLogLevel

from controlplane.errors import InputError, RunError
from flowbed.live.inspection import as_lines, ask_rules
from flowbed.live.links import Cable


class _Prompt(CLI):  # type: ignore[misc]
    """Mininet's prompt, with a `rules` command and its own `iperf` and `link` commands."""

    def __init__(self, net: Any, folder: Path, watch: str) -> None:
        self._folder = folder
        self._watch = watch
        super().__init__(net)

    def onecmd(self, line: str) -> Any:
        try:
            return super().onecmd(line)
        except Exception as failure:  # in Mininet, an error in any command would end the prompt
            error(f"{line}: {failure!r}\n")

    def do_iperf(self, line: str) -> None:
        """Measure TCP throughput between two hosts, by default the first and the last.
        Usage: iperf [client server]"""
        # Mininet's own command waits for ever for a line that iperf 2.1 does not print.
        hosts = {host.name: host for host in self.mn.hosts}
        names = line.split() or [self.mn.hosts[0].name, self.mn.hosts[-1].name]
        if len(names) != 2 or not hosts.keys() >= set(names):
            error("usage: iperf [HOST HOST]\n")
            return
        client, server = (hosts[name] for name in names)
        with server.popen(["iperf", "-s"]) as listener:
            try:
                listener.stdout.readline()
                output(client.cmd(f"iperf -t 5 -c {server.IP()}"))
            finally:
                listener.kill()

    def do_rules(self, line: str) -> None:
        """Print the rules of a switch, by default the watched switch.
        Usage: rules [switch]"""
        names = [switch.name for switch in self.mn.switches]
        try:
            rows = ask_rules(self._folder, line.strip() or self._watch, names)
        except (InputError, RunError) as failure:
            error(f"{failure}\n")
        else:
            output("\n".join([*as_lines(rows), ""]))

    def do_link(self, line: str) -> None:
        """Unplug or plug in the link between two switches.
        Usage: link switch1 switch2 [up/down]"""
        *names, state = line.split() or [""]
        known = len(names) == 2 and all(name in self.mn for name in names)
        links = self.mn.linksBetween(*(self.mn[name] for name in names)) if known else []
        cables = [link for link in links if isinstance(link, Cable)]
        if not cables or state not in ("up", "down"):
            error("usage: link SWITCH SWITCH up|down, for two switches that are linked\n")
            return
        for cable in cables:
            cable.plug(state == "up")


def prompt(net: Any, folder: Path, watch: str) -> None:
    """Run the Mininet prompt until the user leaves it."""
    setLogLevel("output")
    _Prompt(net, folder, watch)
