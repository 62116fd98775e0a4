"""Runs a script's programs on the hosts of a testbed, from outside the testbed's namespaces.

Each program is started through `nsenter`, and joins its host's network namespace and the testbed's
PID namespace. The kernel therefore kills the program, and whatever the program has started, when
the testbed ends.
"""

import contextlib
import os
import shlex
import signal
import subprocess
import tempfile
import threading
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from controlplane.errors import InputError
from flowbed.live.checks import host_environment


class HostProcess(subprocess.Popen[Any]):
    """A program on a host. `pid` is that of `nsenter`, which passes the exit status on."""

    def program_pid(self) -> int | None:
        """Return the process id of the program itself, or None if the program has ended."""
        children = Path(f"/proc/{self.pid}/task/{self.pid}/children")
        while self.poll() is None:
            if pids := children.read_text().split():
                return int(pids[0])
            time.sleep(0.001)  # `nsenter` has yet to fork, or is about to exit
        return None

    def send_signal(self, sig: int) -> None:
        """Send a signal to the program, because `nsenter` does not forward signals."""
        if pid := self.program_pid():
            with contextlib.suppress(ProcessLookupError):
                os.kill(pid, sig)
        if sig == signal.SIGCONT:  # `nsenter` stops itself when its program stops
            super().send_signal(sig)


def _words(args: Sequence[Any]) -> list[str]:
    """Return a command's words, which were given either as one list or as separate arguments."""
    words = args[0] if len(args) == 1 and isinstance(args[0], (list, tuple)) else args
    if not words:
        raise InputError("give a command to run")
    return [os.fsdecode(word) if isinstance(word, bytes) else str(word) for word in words]


class TestbedHost:
    """A host of a `Testbed`. Its methods have the names and the meanings that Mininet's have."""

    def __init__(self, name: str, ip: str | None, mac: str, enter: Callable[[], list[str]]) -> None:
        """`enter` returns the command that enters the host, or raises if the testbed has ended."""
        self.name = name
        self._ip = ip
        self._mac = mac
        self._enter = enter
        self._processes: list[HostProcess] = []
        self._shell: HostProcess | None = None
        self._shell_lock = threading.Lock()

    def __repr__(self) -> str:
        return f"<Host {self.name}: {self._ip}>"

    def IP(self) -> str | None:  # noqa: N802
        """Return the host's IPv4 address, or None if the topology gives the host none."""
        return self._ip

    def MAC(self) -> str:  # noqa: N802
        """Return the host's Ethernet address."""
        return self._mac

    def popen(self, *args: Any, **options: Any) -> subprocess.Popen[Any]:
        """Start a program on the host, and return its `subprocess.Popen`.

        The command is a list of words, or a string. The keywords are those of `Popen`. As in
        Mininet, `stdout` and `stderr` are pipes unless you say otherwise, so a program that writes
        a lot stops until you read its output.
        """
        words = _words(args)
        if options.pop("shell", False):
            words = ["bash", "-c", " ".join(words)]
        elif len(args) == 1 and isinstance(args[0], str):
            words = _words(shlex.split(args[0]))
        # Entering the mount namespace resets the working folder, so `env` sets the folder again.
        folder = Path(options.pop("cwd", None) or ".").resolve(strict=True)
        command = [*self._enter(), "env", f"--chdir={folder}", "--", *words]
        defaults: dict[str, Any] = {
            "stdin": subprocess.DEVNULL,
            "stdout": subprocess.PIPE,
            "stderr": subprocess.PIPE,
            "env": host_environment(),
            "start_new_session": True,  # Ctrl-C must not kill `nsenter` before its program
        }
        process = HostProcess(command, **defaults | options)
        self._processes = [each for each in self._processes if each.poll() is None] + [process]
        return process

    def pexec(self, *args: Any, **options: Any) -> tuple[str, str, int]:
        """Run a program to its end, and return its output, its error output and its exit status."""
        with self.popen(*args, **{"errors": "replace", **options}) as process:
            try:
                out, err = process.communicate()
            finally:
                process.kill()
        return out, err, process.returncode

    def cmd(self, *args: Any) -> str:
        """Run a command line in the host's shell, and return its output and its error output.

        The shell lasts from one call to the next, so `cd`, variables and background jobs do too.
        Use `pexec` to get a command's exit status.
        """
        line = " ".join(_words(args))
        with self._shell_lock, tempfile.NamedTemporaryFile("r", errors="replace") as output:
            # The output goes to a file, which a background job can keep open without holding up
            # the call. The shell prints an empty line when the command has finished.
            redirections = f"</dev/null >>{shlex.quote(output.name)} 2>&1"
            self._run_in_shell(f"eval {shlex.quote(line)} {redirections}; echo\n")
            return output.read()

    def _run_in_shell(self, script: str) -> None:
        """Send a script to the host's shell, and wait until the shell prints a line or exits."""
        self._enter()
        if self._shell is None:
            shell = self.popen(["setsid", "bash"], stdin=subprocess.PIPE, stderr=subprocess.DEVNULL)
            assert isinstance(shell, HostProcess)
            self._shell = shell
        assert self._shell.stdin
        assert self._shell.stdout
        finished = False
        try:
            with contextlib.suppress(BrokenPipeError):
                self._shell.stdin.write(os.fsencode(script))
                self._shell.stdin.flush()
            finished = bool(self._shell.stdout.readline())
        finally:
            if not finished:
                self._end_shell()
        self._enter()  # The testbed may have ended during the command.

    def _end_shell(self) -> None:
        """Interrupt the shell and its current command. Its background jobs keep running."""
        shell = self._shell
        self._shell = None
        if shell:
            with contextlib.suppress(ProcessLookupError, BrokenPipeError), shell:
                if pid := shell.program_pid():
                    os.killpg(pid, signal.SIGINT)
                    shell.kill()

    def reap(self) -> None:
        """Collect the exit statuses of the host's programs. The testbed calls this at its end."""
        self._end_shell()
        for process in self._processes:
            process.wait()
