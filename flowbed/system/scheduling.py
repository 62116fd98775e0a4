"""Keeps the scheduler from adding milliseconds to a run on a small or virtual machine."""

import contextlib
import ctypes
import os
import platform
import signal
import struct
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

SLICE_NS = 100_000
MAX_AWAKE_CORES = 8
MAX_STEAL = 0.03

_PR_SET_PDEATHSIG = 1
_SCHED_SETATTR = {"x86_64": 314, "aarch64": 274}
_SPIN = """
import contextlib, os
with contextlib.suppress(OSError), open("/proc/self/autogroup", "w") as group:
    group.write("19")
os.sched_setscheduler(0, os.SCHED_IDLE, os.sched_param(0))
*others, core = os.sched_getaffinity(0)
core = next((other for other in others if not os.fork()), core)
os.sched_setaffinity(0, {core})
while True:
    pass
"""


def shorten_slices() -> None:
    """Ask for short time slices, for this process and all that it starts (Linux 6.12 and later).

    BMv2's egress queues hold 64 packets. With the usual slice, its ingress thread overfills them
    whenever it shares a core with the thread that empties them.
    """
    if number := _SCHED_SETATTR.get(platform.machine()):
        attributes = struct.pack("IIQiIQQQ", 48, os.SCHED_OTHER, 0, os.nice(0), 0, SLICE_NS, 0, 0)
        ctypes.CDLL(None).syscall(number, 0, attributes, 0)


def die_with_parent() -> None:
    """Have the kernel end this process, however the one that started it ends."""
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)


def wakes_slowly() -> bool:
    """A virtual core that sleeps goes back to its host, and can take milliseconds to return."""
    virtual = " hypervisor" in Path("/proc/cpuinfo").read_text()
    return virtual and len(os.sched_getaffinity(0)) <= MAX_AWAKE_CORES


@contextlib.contextmanager
def cores_awake(wanted: bool) -> Iterator[None]:
    """Spin on every core at the lowest priority, which any other work displaces at once."""
    if not wanted:
        yield
        return
    with subprocess.Popen([sys.executable, "-ISc", _SPIN], start_new_session=True) as spinner:
        try:
            yield
        finally:
            os.killpg(spinner.pid, signal.SIGKILL)


class StealTime:
    """The share of the cores' time that a virtual machine's host has given to others."""

    def __init__(self) -> None:
        self._start = self._ticks()

    @staticmethod
    def _ticks() -> list[int]:
        return [int(word) for word in Path("/proc/stat").read_text().split()[1:9]]

    def warnings(self) -> list[str]:
        ticks = [now - start for now, start in zip(self._ticks(), self._start, strict=True)]
        share = ticks[-1] / max(sum(ticks), 1)
        text = f"this virtual machine's host took {share:.0%} of its cores' time"
        return [f"{text}, which adds delay and misses"] if share > MAX_STEAL else []
