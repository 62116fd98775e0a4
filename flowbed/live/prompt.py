"""The Mininet prompt of `flowbed run --cli`."""

import subprocess
from pathlib import Path
from typing import Any

from mininet.cli import CLI
from mininet.log import error, output, setLogLevel

from controlplane.errors import InputError, RunError, suggest
from flowbed.live.control import ask
from flowbed.live.folder import DEVICE_ID, address
from flowbed.live.inspection import rule_lines, status_lines

MAX_REPORTED = 20
"""The result lists at most this many of a script's failed commands, and counts the others."""


class _Prompt(CLI):  # type: ignore[misc]
    """Mininet's prompt, with `rules` and `status`, and with its own `iperf` and `link` commands."""

    def __init__(self, net: Any, folder: Path, watch: str, failures: list[str]) -> None:
        """Run the prompt. If a script feeds it, each failed command is added to `failures`."""
        self._folder = folder
        self._watch = watch
        self._failures = failures
        super().__init__(net)

    def onecmd(self, line: str) -> Any:
        try:
            return super().onecmd(line)
        except Exception as failure:  # in Mininet, an error in any command would end the prompt
            cause = str(failure) if isinstance(failure, (InputError, RunError)) else repr(failure)
            error(f"{line.strip()}: {cause}\n")
            if not self.isatty():
                self._failures.append(f"the command {line.strip()!r} failed: {cause}")

    def default(self, line: str) -> None:
        """Run a command on the node that the line's first word names."""
        name, command, _ = self.parseline(line)
        if name not in self.mn:
            commands = [each[3:] for each in self.get_names() if each.startswith("do_")]
            raise InputError(
                f"no such command or node; {suggest(str(name), [*commands, *self.mn])}"
            )
        if not command:
            raise InputError(f"give a command, as in `{name} ping h2`")
        super().default(line)
        if not self.isatty():
            self._check_status(int(self.mn[name].cmd("echo $?").split()[-1]))

    def waitForNode(self, node: Any) -> None:  # noqa: N802
        """Print a command's output. Mininet would feed a script's later lines to that command."""
        if self.isatty():
            super().waitForNode(node)
        while node.waiting:
            output(node.monitor())

    def _check_status(self, status: int) -> None:
        if status and not self.isatty():
            raise RunError(f"it ended with status {status}")

    def do_sh(self, line: str) -> None:
        """Run a shell command outside the hosts.
        Usage: sh command"""
        self._check_status(subprocess.call(line, shell=True))

    def do_py(self, line: str) -> None:
        """Evaluate a Python expression, in which the nodes have their names.
        Usage: py h1.IP()"""
        if (value := eval(line, {}, self.getLocals())) is not None:  # Mininet's hides errors
            output(f"{value}\n")

    def do_px(self, line: str) -> None:
        """Execute a Python statement, in which the nodes have their names.
        Usage: px print(h1.IP())"""
        exec(line, {}, self.getLocals())

    def do_iperf(self, line: str) -> None:
        """Measure TCP throughput between two hosts, by default the first and the last.
        Usage: iperf [client server]"""
        # Mininet's own command waits for ever for a line that iperf 2.1 does not print.
        hosts = {host.name: host for host in self.mn.hosts}
        names = line.split() or [self.mn.hosts[0].name, self.mn.hosts[-1].name]
        if len(names) != 2 or not hosts.keys() >= set(names):
            raise InputError("write it as iperf [HOST HOST]")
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
        _print(rule_lines(ask(self._folder, "rules", line.strip() or self._watch)))

    def do_status(self, line: str) -> None:
        """Print how full each switch's tables are.
        Usage: status"""
        if line.strip():
            raise InputError("status takes no arguments")
        _print(status_lines(ask(self._folder, "status")))

    def do_link(self, line: str) -> None:
        """Unplug or plug in the link between two switches, or between a host and its switch.
        Usage: link node1 node2 [up/down]"""
        *names, state = line.split() or [""]
        if len(names) != 2 or state not in ("up", "down"):
            raise InputError("write it as link NODE NODE up|down")
        ask(self._folder, "link", *names, state == "up")


def _print(lines: list[str]) -> None:
    output("".join(f"{line}\n" for line in lines))


def prompt(net: Any, folder: Path, watch: str, warnings: list[str]) -> list[str]:
    """Show the warnings so far, and run the Mininet prompt until the user leaves it.

    Return a warning for each command of a script that failed.
    """
    setLogLevel("output")
    _print([f"warning: {text}" for text in warnings])
    _print(
        [
            f"{switch.name}: P4Runtime at {address(folder, switch.name)}, device id {DEVICE_ID}"
            for switch in net.switches
        ]
    )
    failures: list[str] = []
    _Prompt(net, folder, watch, failures)
    if (more := len(failures) - MAX_REPORTED) > 0:
        failures[MAX_REPORTED:] = [f"{more:,} more commands failed"]
    return failures
