"""`flowbed controller`: runs the controller alone, for switches that are already running."""

import asyncio
import gc
import getpass
import logging
import math
import signal
import ssl
import sys
import time
from collections.abc import Sequence
from contextlib import AsyncExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path

from controlplane.errors import InputError
from controlplane.p4runtime.clock import ControllerClock
from controlplane.p4runtime.driver import Driver, new_loop
from controlplane.p4runtime.metrics import serve_metrics
from controlplane.p4runtime.rpc.connection import split_address
from controlplane.p4runtime.session import ELECTION_ID, Target
from flowbed.inputs.network import Network
from flowbed.live.control import serving
from flowbed.live.device import DeviceLine, device_warnings, metered
from flowbed.live.inspection import inspectors
from flowbed.live.status import INTERVAL_S, LiveStatus
from flowbed.scenario.experiment import Experiment
from flowbed.scenario.policy.spec import seeded


def tls_context(ca: Path | None, cert: Path | None, key: Path | None) -> ssl.SSLContext | None:
    """Build a TLS context from the `--tls` options, or return None if none is given."""
    if key and not cert:
        raise InputError("--tls-key needs --tls-cert")
    if not (ca or cert):
        return None
    for file in (ca, cert, key):
        try:
            if file:
                file.open("rb").close()
        except OSError as error:
            raise InputError(f"{file}: {error.strerror}; correct its --tls option") from None
    try:
        context = ssl.create_default_context(cafile=ca)
    except OSError as error:
        raise InputError(f"{ca}: --tls-ca must be a certificate in PEM ({error})") from None
    context.verify_flags &= ~ssl.VERIFY_X509_STRICT  # gRPC's own clients are not strict either
    if cert:
        _load_identity(context, cert, key)
    return context


def _ask_pass_phrase(key: Path) -> str:
    """Ask for a key's pass phrase on the terminal, or else read it from standard input."""
    prompt = f"Pass phrase for the encrypted key {key}: "
    try:
        Path("/dev/tty").open("rb").close()
    except OSError:
        print(prompt, file=sys.stderr, flush=True)
        phrase = sys.stdin.readline().rstrip("\r\n") if sys.stdin else ""
    else:
        try:
            phrase = getpass.getpass(prompt)
        except EOFError:
            phrase = ""
    if not phrase:
        raise InputError(
            f"{key}: the private key is encrypted, and no pass phrase was given; start the "
            "controller in a terminal, or decrypt the key with `openssl pkey`"
        )
    return phrase


def _load_identity(context: ssl.SSLContext, cert: Path, key: Path | None) -> None:
    """Load the client's certificate and key, or raise an InputError that names the cause."""
    key_file = key or cert
    asked = False

    def pass_phrase() -> str:
        nonlocal asked
        asked = True
        return _ask_pass_phrase(key_file)

    if b"CERTIFICATE-----" not in cert.read_bytes():
        raise InputError(f"{cert}: --tls-cert must be a certificate in PEM")
    if b"PRIVATE KEY" not in key_file.read_bytes():
        raise InputError(f"{key_file} holds no private key in PEM; give its file with --tls-key")
    try:
        context.load_cert_chain(cert, key, pass_phrase)
    except InputError:
        raise
    except (OSError, ValueError) as error:
        reason = getattr(error, "reason", None)
        if reason in ("KEY_VALUES_MISMATCH", "KEY_TYPE_MISMATCH", "NO_CERTIFICATE_ASSIGNED"):
            cause = f"{key_file}: the private key does not belong to the certificate in {cert}"
        elif asked:
            cause = f"{key_file}: the private key is encrypted, and the pass phrase is wrong"
        else:
            cause = f"{cert} and {key or 'its key'} cannot be used as a certificate and its key"
            cause += f" ({error})"
        raise InputError(cause) from None


def parse_address(text: str) -> tuple[str, int]:
    """Parse ADDRESS[,DEVICE_ID] into the address and the device id, which is 1 by default."""
    address, _, device = text.partition(",")
    split_address(address)
    if device and not (device.isascii() and device.isdigit() and len(device) < 20):
        raise InputError(f"--switch {text}: the device id must be a number")
    return address, int(device or 1)


def parse_targets(
    texts: Sequence[str], network: Network, tls: ssl.SSLContext | None, election_id: int | None
) -> dict[str, Target]:
    """Parse the `--switch [NAME=]ADDRESS[,DEVICE_ID]` options into a target for each switch.

    If the Nth option has no NAME, it gives the address of the topology's Nth switch.
    """
    targets = {}
    for i, text in enumerate(texts):
        name, _, rest = text.rpartition("=")
        address, device_id = parse_address(rest)
        if not name and i >= len(network.switches):
            raise InputError(
                f"--switch {text}: the topology has no more switches; "
                "give a larger topology with --set topology=FILE"
            )
        name = network.check_switch(name or network.switches[i])
        if name in targets:
            raise InputError(f"--switch {text}: {name} has an address already")
        targets[name] = Target(address, device_id, tls, election_id or ELECTION_ID)
    if missing := [name for name in network.switches if name not in targets]:
        raise InputError(f"no --switch gives the address of {', '.join(missing)}")
    return targets


def serve(
    experiment: Experiment,
    targets: dict[str, Target],
    metrics: str | None,
    start_time: float | None,
    status_file: Path | None = None,
) -> None:
    """Run the controller until SIGINT or SIGTERM.

    `metrics` is the address at which to serve Prometheus metrics. `start_time` is the Unix time
    from which the scenario's contacts and ACL changes are counted. With `status_file`, the
    controller publishes its status twice a second and serves the control socket.
    """
    logging.basicConfig(level=logging.INFO, format="%(asctime)s %(message)s")
    status = LiveStatus(experiment, status_file, "mn", timed=False) if status_file else None
    controller = experiment.controller(announce=status.announce if status else None, discover=True)
    controller.faults.on_fault = lambda switch, _, text: logging.warning("%s: %s", switch, text)
    limits = experiment.device
    for warning in (*experiment.warnings, *experiment.policy_warnings, *device_warnings(limits)):
        logging.warning("%s", warning)
    if metrics:
        serve_metrics(controller, metrics)

    async def run() -> None:
        clock = ControllerClock()
        loop = asyncio.get_running_loop()
        clock.start()
        program = experiment.program
        loading = {
            name: replace(metered(target, limits), program=program)
            for name, target in targets.items()
        }
        driver = Driver(controller, loading, clock, partial(DeviceLine, clock, limits))
        now_s = clock.now_s()
        controller.start(
            now_s, experiment.acl_changes, now_s - (time.time() - start_time if start_time else 0)
        )
        # Apply the scheduled changes that are already due, so that the controller does not keep
        # stale rules that it finds in the switches.
        driver.wake()
        task = asyncio.current_task()
        assert task
        for number in (signal.SIGINT, signal.SIGTERM):
            loop.add_signal_handler(number, task.cancel)
        gc.freeze()
        gc.set_threshold(20_000)  # most new objects are long-lived rules, so collect rarely
        async with driver.running(), AsyncExitStack() as stack:
            await driver.provisioned(targets, math.inf)
            if status and status_file:
                status.start(driver)
                handlers = inspectors(driver, status_file.parent, status.current)
                await stack.enter_async_context(serving(status_file.parent, handlers))
                status.write()
            print(f"ready: primary on {', '.join(targets)}", flush=True)
            while status:
                await asyncio.sleep(INTERVAL_S)
                status.write()
            await asyncio.Event().wait()

    with seeded(experiment.scenario.seed), asyncio.Runner(loop_factory=new_loop) as runner:
        try:
            runner.run(run())
        except asyncio.CancelledError:  # the rules stay in the switches, which keep forwarding
            return
