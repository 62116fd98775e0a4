"""`flowbed.testbed`: a live network as a Python object. docs/testbed.md is its guide."""

import contextlib
import csv
import io
import os
from collections.abc import Callable
from functools import partial
from typing import Any, Self

from controlplane.errors import InputError, RunError
from flowbed.live.control import TIMEOUT_S, ask
from flowbed.live.folder import ERROR, EVENTS, address, read_status
from flowbed.live.hosts import TestbedHost
from flowbed.live.launch import LiveJob, RunProcess
from flowbed.results.objects import Result

_POLL_S = 0.02


class Testbed:
    """A running network of hosts and P4 switches, which `flowbed.testbed` returns.

    Use it in a `with` statement, or call `close`. `net["h1"]` is the host h1. An unknown name
    raises `InputError`, and a call after the testbed has closed or failed raises `RunError`.
    """

    __test__ = False  # pytest would otherwise collect this class because of its name

    def __init__(self, job: LiveJob, finish: Callable[[Result], object]) -> None:
        """Start the network, and wait until it forwards. `finish` gets the result at the end."""
        self._network = job.experiment.network
        self._watch = job.experiment.watch
        self._finish = finish
        self._result: Result | None = None
        self._closed = False
        with contextlib.ExitStack() as stack:
            self._run = run = stack.enter_context(RunProcess(job))
            self._events = job.events or run.folder / EVENTS
            while not read_status(run.folder):
                if run.wait(_POLL_S):
                    raise RunError(run.result()["error"])
            self._hosts = {
                name: TestbedHost(name, ip, mac, partial(self._enter_host, pid))
                for name, ip, mac, pid in self._ask("hosts")
            }
            self._resources = stack.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, failure: type[BaseException] | None, *_: object) -> None:
        try:
            self.close()
        except RunError:
            if not failure:  # Otherwise the block's own exception is the one to show.
                raise

    def close(self) -> None:
        """Stop every program, remove the network, and set `result`. A second call does nothing.

        Raises `RunError` if the run has failed, for example because the policy raised an exception.
        """
        if self._closed:
            return
        self._closed = True
        try:
            with self._resources:
                self._run.stop()
                self._run.wait()
                self._result = self._run.result()
        finally:
            for host in self._hosts.values():
                host.reap()
        self._finish(self._result)

    @property
    def result(self) -> Result:
        """The run's `Result`, which exists once the testbed has closed."""
        if self._result is None:
            why = "it failed" if self._closed else "it is still open; use status() until it closes"
            raise RunError(f"the testbed has no result, because {why}")
        return self._result

    @property
    def hosts(self) -> list[TestbedHost]:
        """The hosts, in the topology's order."""
        return list(self._hosts.values())

    @property
    def switches(self) -> list[str]:
        """The switches' names, in the topology's order."""
        return list(self._network.switches)

    def __getitem__(self, name: str) -> TestbedHost:
        self._check_running()
        if name in self._network.switches:
            raise InputError(f"{name} is a switch, and only hosts run commands")
        return self.hosts[self._network.host(str(name), 0)]

    def __contains__(self, name: object) -> bool:
        return name in self._hosts

    def rules(self, switch: str | None = None) -> list[dict[str, Any]]:
        """Read a switch's rules, as `flowbed rules --json` prints them.

        The default is the watched switch, whose occupancy the result reports.
        """
        return list(self._ask("rules", self._watch if switch is None else str(switch)))

    def status(self) -> dict[str, Any]:
        """Read the switches' occupancy registers, as `flowbed status --json` prints them."""
        return dict(self._ask("status"))

    def events(self) -> list[dict[str, str]]:
        """Return the rows of the event log so far. The values are text, as in the CSV file."""
        self._ask("flush")
        if not self._events.is_file():
            raise InputError(f"the events went to {self._events}, which cannot be read back")
        text = self._events.read_text()
        complete = text[: text.rfind("\n") + 1]  # The run may be writing the next row.
        return list(csv.DictReader(io.StringIO(complete)))

    def set_link(self, a: str, b: str, up: bool) -> None:
        """Unplug or plug in the link between two switches, or between a host and its switch.

        The call returns once the controller has rerouted the traffic.
        """
        if up not in (True, False):
            raise InputError(f"up must be True or False, not {up!r}")
        self._ask("link", *(n.name if isinstance(n, TestbedHost) else str(n) for n in (a, b)), up)

    def address(self, switch: str) -> str:
        """Return a switch's gRPC address, for your own P4Runtime client. Its device id is 1."""
        self._check_running()
        return address(self._run.folder, self._network.check_switch(str(switch)))

    def wait(self) -> None:
        """Wait until the scenario's own traffic has been sent, and has had time to arrive."""
        self._ask("wait", timeout_s=None)

    def _check_running(self, within_s: float = 0.0) -> None:
        """Raise RunError if the testbed has closed, or if its run ends within `within_s`."""
        if self._closed:
            raise RunError("the testbed has closed; only its `result` can still be read")
        if self._run.wait(within_s):
            error = self._run.folder / ERROR
            cause = error.read_text() if error.exists() else "its process was killed"
            raise RunError(f"the testbed has stopped: {cause}")

    def _ask(self, request: str, *arguments: object, timeout_s: float | None = TIMEOUT_S) -> Any:
        self._check_running()
        try:
            return ask(self._run.folder, request, *arguments, timeout_s=timeout_s)
        except RunError:
            self._check_running(1.0)  # If the run is failing, report the cause of that failure.
            raise

    def _enter_host(self, pid: int) -> list[str]:
        """Return the command prefix that enters a host, whose shell has `pid` in the testbed."""
        self._check_running()
        outer = f"/proc/{self._run.pid}"
        return [
            "nsenter",
            *([f"--user={outer}/ns/user", "--preserve-credentials"] if os.geteuid() else []),
            f"--mount={outer}/ns/mnt",
            f"--pid={outer}/ns/pid_for_children",
            f"--net={outer}/root/proc/{pid}/ns/net",
        ]
