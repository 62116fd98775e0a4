"""Process scheduling on Linux, which keeps a small or virtual machine from delaying a run."""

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
"""A run warns if more than this share of the CPU time was stolen by the hypervisor."""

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
    """Ask for short time slices for this process and its children (Linux 6.12 and later).

    BMv2's egress queues hold 64 packets. With the default time slice, BMv2's ingress thread
    overfills those queues whenever it shares a core with the thread that empties them.
    """
    if number := _SCHED_SETATTR.get(platform.machine()):
        attributes = struct.pack("IIQiIQQQ", 48, os.SCHED_OTHER, 0, os.nice(0), 0, SLICE_NS, 0, 0)
        ctypes.CDLL(None).syscall(number, 0, attributes, 0)


def die_with_parent() -> None:
    """Ask the kernel to kill this process when its parent ends, even by SIGKILL."""
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)


def wakes_slowly() -> bool:
    """Return whether this is a small virtual machine, whose cores are worth keeping awake.

    The hypervisor takes back a virtual core that sleeps, and waking it can take milliseconds.
    """
    virtual = " hypervisor" in Path("/proc/cpuinfo").read_text()
    return virtual and len(os.sched_getaffinity(0)) <= MAX_AWAKE_CORES


@contextlib.contextmanager
def cores_awake(enabled: bool) -> Iterator[None]:
    """If `enabled`, run a busy loop on every core, at a priority below all other work."""
    if not enabled:
        yield
        return
    with subprocess.Popen([sys.executable, "-ISc", _SPIN], start_new_session=True) as spinner:
        try:
            yield
        finally:
            os.killpg(spinner.pid, signal.SIGKILL)


class StealTime:
    """Measures steal time: the CPU time that a virtual machine's host gives to other guests."""

    def __init__(self) -> None:
        self._start = self._ticks()

    @staticmethod
    def _ticks() -> list[int]:
        return [int(word) for word in Path("/proc/stat").read_text().split()[1:9]]

    def warnings(self) -> list[str]:
        """Return a warning if the steal time since this object was created exceeds `MAX_STEAL`."""
        ticks = [now - start for now, start in zip(self._ticks(), self._start, strict=True)]
        share = ticks[-1] / max(sum(ticks), 1)
        text = f"this virtual machine's host took {share:.0%} of its cores' time"
        return [f"{text}, which adds delay and table misses"] if share > MAX_STEAL else []
