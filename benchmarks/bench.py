"""Starts the emulated networks and the controller processes that the live benchmarks use."""

import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from flowbed.inputs.network import load_network
from flowbed.live.checks import choose_switch
from flowbed.live.emulation import Emulation
from flowbed.live.folder import run_folder
from flowbed.system.scheduling import cores_awake, wakes_slowly


@contextmanager
def emulated(topology: str = "single") -> Iterator[Emulation]:
    """Run a topology on BMv2, or on the embedded switch if BMv2 is not installed."""
    kind = choose_switch("auto")
    print(f"On {kind}")
    with run_folder() as folder, cores_awake(wakes_slowly()):
        yield Emulation(load_network(topology), kind, folder)


def restart(emulation: Emulation, name: str = "s1") -> str:
    """Restart a switch, which empties its tables, and return its address."""
    emulation.switches[name].stop(deleteIntfs=False)
    emulation.switches[name].start()
    return emulation.targets[name].address


@contextmanager
def controller_process(*args: str) -> Iterator[int]:
    """Run `python -m ARGS`, wait for the line that says it is ready, and yield its process id."""
    with subprocess.Popen(
        [sys.executable, "-m", *args], stdout=subprocess.PIPE, stderr=subprocess.DEVNULL
    ) as process:
        try:
            assert process.stdout
            if not process.stdout.readline():
                sys.exit(f"{args[0]} did not start")
            yield process.pid
        finally:
            process.kill()
