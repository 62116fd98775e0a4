"""`flowbed calibrate`: measures a P4Runtime switch, and returns its device profile."""

import asyncio
import contextlib
import signal
import subprocess
import time
from collections.abc import Callable, Iterator
from typing import Any

from controlplane.errors import RunError
from controlplane.p4runtime.driver import new_loop
from controlplane.p4runtime.session import Target
from flowbed.device import DeviceLimits
from flowbed.live.calibration import measurements
from flowbed.live.calibration.client import CalibrationClient
from flowbed.live.calibration.measurements import MIN_FREE_ENTRIES, Measured
from flowbed.live.checks import host_environment, require_imports, require_live, unshare
from flowbed.live.folder import address, run_folder
from flowbed.system.scheduling import die_with_parent

_START_TIMEOUT_S = 30
_MAX_REQUEST_S = 1.0
"""The upper bound of the option `device.request_s`."""


@contextlib.contextmanager
def testbed_switch(kind: str) -> Iterator[Target]:
    """Start a switch that has no data ports, in namespaces of its own."""
    require_imports()
    require_live()
    from flowbed.live.switch import switch_command

    with run_folder() as folder, (folder / "log").open("wb") as log:
        process = subprocess.Popen(
            [*unshare(), *switch_command(kind, {}, folder, "s1")],
            stdin=subprocess.DEVNULL,
            stdout=log,
            stderr=log,
            env=host_environment(),
            process_group=0,
            preexec_fn=die_with_parent,
        )
        try:
            give_up_s = time.monotonic() + _START_TIMEOUT_S
            while not (folder / "s1.sock").exists():
                if process.poll() is not None or time.monotonic() > give_up_s:
                    output = (folder / "log").read_text(errors="replace").strip()[-500:]
                    raise RunError(f"the switch did not start: {output or 'it logged nothing'}")
                time.sleep(0.02)
            time.sleep(0.1)  # The socket exists just before the switch listens on it.
            yield Target(address(folder, "s1"))
        finally:
            process.kill()
            process.wait()


async def _measure(client: CalibrationClient, step: Callable[[str], None]) -> list[Measured]:
    """Return the measurements in the order of `DeviceLimits`. A signal cancels them, once."""
    task = asyncio.current_task()
    assert task
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        asyncio.get_running_loop().add_signal_handler(
            number, lambda: task.cancelling() or task.cancel()
        )
    async with client.connected():
        if (free := client.free_entries) < MIN_FREE_ENTRIES:
            why = f"the flow table has {free} free entries, and {MIN_FREE_ENTRIES} are needed"
            updates = request = reads = Measured(None, f"not measured: {why}")
        else:
            step("writes")
            updates, request = await measurements.measure_writes(client)
            step("reads")
            reads = await measurements.measure_reads(client)
        step("packet-ins")
        return [updates, request, await measurements.measure_packet_ins(client), reads]


def calibrate(
    target: Target,
    name: str,
    limits: DeviceLimits,
    replace_pipeline: bool,
    step: Callable[[str], None],
) -> dict[str, Any]:
    """Measure a switch behind these limits, and return its profile.

    `name` describes the switch in the profile. `step` is told what is about to be measured.
    """
    client = CalibrationClient(target, limits, replace_pipeline)
    with asyncio.Runner(loop_factory=new_loop) as runner:
        try:
            results = runner.run(_measure(client, step))
        except asyncio.CancelledError:
            raise RunError("interrupted") from None
    measured = dict(zip(DeviceLimits._fields, results, strict=True))
    profile: dict[str, Any] = {
        key: None if value is None else float(f"{value:.4g}")
        for key, (value, _) in measured.items()
    }
    if request_s := profile["request_s"]:
        profile["request_s"] = min(round(request_s, 4), _MAX_REQUEST_S)  # Finer digits are noise.
        if request_s > _MAX_REQUEST_S:
            note = f"{request_s:g} s was measured, which is more than a profile can hold"
            measured["request_s"] = Measured(_MAX_REQUEST_S, note)
    given = ", ".join(f"{key}={value:g}" for key, value in limits._asdict().items() if value)
    return profile | {
        "description": name + (f", limited to {given}" if given else ""),
        "source": f"flowbed calibrate, {time.strftime('%Y-%m-%d')}",
        "notes": {key: note for key, (_, note) in measured.items() if note},
    }
