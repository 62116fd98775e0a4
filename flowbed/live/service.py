"""`flowbed controller`: the controller alone, against switches that someone else runs."""

import asyncio
import gc
import logging
import math
import signal
import ssl
import time
from collections.abc import Sequence
from pathlib import Path

from controlplane.errors import InputError
from controlplane.p4runtime.connection import split_address
from controlplane.p4runtime.driver import Driver, new_loop
from controlplane.p4runtime.metrics import serve_metrics
from controlplane.p4runtime.session import ELECTION_ID, Target
from flowbed.inputs.network import Network
from flowbed.scenario.experiment import Experiment


def tls_context(ca: Path | None, cert: Path | None, key: Path | None) -> ssl.SSLContext | None:
    if key and not cert:
        raise InputError("--tls-key needs --tls-cert")
    if not (ca or cert):
        return None
    file = ca
    try:
        context = ssl.create_default_context(cafile=ca)
        context.verify_flags &= ~ssl.VERIFY_X509_STRICT  # as gRPC does not ask it
        if file := cert:
            context.load_cert_chain(cert, key)
    except OSError as error:
        raise InputError(f"{file}: cannot be used for TLS: {error}") from None
    return context


def parse_targets(
    texts: Sequence[str], network: Network, tls: ssl.SSLContext | None, election_id: int | None
) -> dict[str, Target]:
    """Switches given without a name are the topology's, in order."""
    targets = {}
    for i, text in enumerate(texts):
        name, _, rest = text.rpartition("=")
        address, _, device = rest.partition(",")
        split_address(address)
        if device and not (device.isascii() and device.isdigit() and len(device) < 20):
            raise InputError(f"--switch {text}: the device id must be a number")
        if not name and i >= len(network.switches):
            raise InputError(
                f"--switch {text}: the topology has no more switches; "
                "give one with --set topology=FILE"
            )
        name = network.check_switch(name or network.switches[i])
        if name in targets:
            raise InputError(f"--switch {text}: {name} has an address already")
        targets[name] = Target(address, int(device or 1), tls, election_id or ELECTION_ID)
    if missing := [name for name in network.switches if name not in targets]:
        raise InputError(f"no --switch gives the address of {', '.join(missing)}")
    return targets


def serve(
    experiment: Experiment,
    targets: dict[str, Target],
    metrics: str | None,
    start_time: float | None,
) -> None:
    logging.basicConfig(level=logging.INFO, format="%(asctime)s %(message)s")
    controller = experiment.controller()
    if metrics:
        serve_metrics(controller, metrics)

    async def run() -> None:
        driver, loop = Driver(controller, targets), asyncio.get_running_loop()
        now_s = driver.now_s()
        controller.start(
            now_s, experiment.acl_changes, now_s - (time.time() - start_time if start_time else 0)
        )
        driver.wake()  # past changes apply first, so that only sound rules are adopted
        task = asyncio.current_task()
        assert task
        for number in (signal.SIGINT, signal.SIGTERM):
            loop.add_signal_handler(number, task.cancel)
        gc.freeze()
        async with driver.running():
            await driver.provisioned(math.inf)
            print(f"ready: primary on {', '.join(targets)}", flush=True)
            await asyncio.Event().wait()

    with asyncio.Runner(loop_factory=new_loop) as runner:
        try:
            runner.run(run())
        except asyncio.CancelledError:  # the rules stay, so installed flows go on
            return
