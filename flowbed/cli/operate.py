"""The commands that control and inspect running switches."""

import contextlib
import json
import os
import sys
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Exit, Option

from controlplane.errors import InputError, suggest
from flowbed.cli import options as o

RunPid = Annotated[
    str | None,
    Option("--run", metavar="PID", help="The process id of `flowbed run`, if several are running."),
]
SwitchName = Annotated[
    str | None,
    Argument(
        metavar="SWITCH",
        help="A switch's name, such as s1. The default is the switch whose occupancy is reported.",
    ),
]
TlsCa = Annotated[
    Path | None, Option(metavar="FILE", help="Use TLS, and trust the CA certificate in this file.")
]
TlsCert = Annotated[
    Path | None, Option(metavar="FILE", help="The client certificate for mutual TLS.")
]
TlsKey = Annotated[Path | None, Option(metavar="FILE", help="The private key of --tls-cert.")]


@o.flags(["table_size", "key", "seed", "p4", "device"])
def controller(
    switches: Annotated[
        list[str],
        Option(
            "--switch",
            metavar="[NAME=]ADDRESS[,DEVICE_ID]",
            help="A switch's P4Runtime address, as HOST:PORT or unix:PATH. NAME is its name in the "
            "topology. Give this flag once for each switch.",
        ),
    ],
    scenario: Annotated[
        str | None, Argument(metavar="FILE", help="A topology file, or a scenario with a topology.")
    ] = None,
    policy: o.Policy = None,
    settings: o.Set = None,
    metrics: Annotated[
        str,
        Option(metavar="[HOST:]PORT|off", help="The address at which to serve Prometheus metrics."),
    ] = "127.0.0.1:9464",
    election_id: Annotated[
        int | None,
        Option(
            min=1,
            max=2**128 - 1,
            metavar="N",
            help="The P4Runtime election id, from 1 to 2^128 - 1. The controller with the highest "
            "id is the primary. The default is 2^65.",
        ),
    ] = None,
    tls_ca: TlsCa = None,
    tls_cert: TlsCert = None,
    tls_key: TlsKey = None,
    start_time: Annotated[
        float | None,
        Option(
            metavar="UNIX_TIME",
            help="The time from which the scenario's contacts and ACL changes are counted. The "
            "default is now.",
        ),
    ] = None,
    status_file: Annotated[Path | None, Option(hidden=True)] = None,
    **flags: Any,
) -> None:
    """Run the controller for P4Runtime switches that you started.

    The controller runs until you stop it, and keeps the rules that it finds in the switches.
    """
    from flowbed.live.checks import require_imports

    require_imports(mininet=False)
    from flowbed.live import service
    from flowbed.scenario.builder import ExperimentBuilder
    from flowbed.scenario.experiment import prepare

    flags["set"] = o.settings_of(settings)
    chosen = ExperimentBuilder(scenario or {}, flags).scenario(
        None, [("policy", policy)] if policy else []
    )
    if chosen.slow != 1:
        raise InputError(
            "the option slow applies only to replayed traffic, and `flowbed controller` "
            "sends none; remove the option"
        )
    experiment = prepare(chosen.model_copy(update={"traffic": []})).with_program()
    tls = service.tls_context(tls_ca, tls_cert, tls_key)
    targets = service.parse_targets(switches, experiment.network, tls, election_id)
    service.serve(
        experiment, targets, None if metrics == "off" else metrics, start_time, status_file
    )


@o.flags(["device"])
def calibrate(
    out: Annotated[
        Path, Option(metavar="FILE", help="Write the profile to this file, for use with --device.")
    ],
    switch: Annotated[
        str,
        Option(
            metavar="ADDRESS[,DEVICE_ID]|bmv2|embedded",
            help="Your switch's P4Runtime address, as HOST:PORT or unix:PATH, or a kind of switch "
            "to start. auto starts BMv2 if it is installed.",
        ),
    ] = "auto",
    replace_pipeline: Annotated[
        bool,
        Option(
            "--replace-pipeline",
            help="Load flowbed's pipeline even if the switch runs another, whose rules are lost.",
        ),
    ] = False,
    settings: Annotated[
        list[str] | None, o.set_option("Limit the switch, as in device.updates_per_s=200.")
    ] = None,
    tls_ca: TlsCa = None,
    tls_cert: TlsCert = None,
    tls_key: TlsKey = None,
    as_json: o.Json = False,
    **flags: Any,
) -> None:
    """Measure a switch, and write its device profile.

    The profile has the update rate, the cost of a write request, the packet-in rate and the speed
    of reading. No frame leaves a data port, and the switch's other rules are left alone.
    """
    from flowbed.live.checks import choose_switch, require_imports

    require_imports(mininet=False)
    from controlplane.p4runtime.session import Target
    from flowbed.inputs.textfile import make_folder, write_atomically
    from flowbed.live import calibration, service
    from flowbed.live.device import device_warnings
    from flowbed.scenario.builder import ExperimentBuilder

    flags["set"] = o.settings_of(settings)
    for dotted in flags["set"]:
        if dotted.partition(".")[0] != "device":
            raise InputError(f"--set {dotted}: `flowbed calibrate` takes only the device options")
    limits = ExperimentBuilder({}, flags).scenario().device.limits
    tls = service.tls_context(tls_ca, tls_cert, tls_key)
    make_folder(out.parent)
    if out.is_dir() or not os.access(out if out.exists() else out.parent, os.W_OK):
        raise InputError(f"--out {out}: give a file that can be written")
    with contextlib.ExitStack() as stack:
        if ":" in switch:
            target = Target(*service.parse_address(switch), tls)
            name = f"The switch at {switch}"
        elif switch not in list(o.SwitchKind):
            raise InputError(f"--switch {switch}: give HOST:PORT, unix:PATH, bmv2 or embedded")
        elif tls:
            raise InputError("the --tls options need the address of your switch in --switch")
        else:
            kind = choose_switch(switch)
            target = stack.enter_context(calibration.testbed_switch(kind))
            name = f"The testbed's {kind} switch"
        for warning in device_warnings(limits):
            print(f"warning: {warning}", file=sys.stderr)
        profile = calibration.calibrate(
            target,
            name,
            limits,
            replace_pipeline,
            lambda what: print(f"Measuring {what}", file=sys.stderr),
        )
    write_atomically(out, json.dumps(profile, indent=2) + "\n")
    if as_json:
        print(json.dumps(profile))
        return
    for key in limits._fields:
        value = "none" if profile[key] is None else f"{profile[key]:,g}"
        print(f"{key:19}{value:>9}  {profile['notes'].get(key, '')}".rstrip())
    print(f"Wrote {out}", file=sys.stderr)


def shell(
    switch: SwitchName = None,
    run: RunPid = None,
) -> None:
    """Open p4runtime-shell on a switch of a live run.

    Use this command in a second terminal, while `flowbed run` is running. The shell can write only
    if the run was started with --no-controller.
    """
    from flowbed.live.folder import address, find_run
    from flowbed.live.shell import open_shell

    folder, state = find_run(run)
    switch = switch or state["watch"]
    if switch not in state["switches"]:
        raise InputError(f"no switch {switch!r}; {suggest(switch, state['switches'])}")
    open_shell(address(folder, switch))


def rules(
    switch: SwitchName = None,
    run: RunPid = None,
    as_json: o.Json = False,
) -> None:
    """Print the rules in a switch of a live run, one on each line.

    Use this command in a second terminal, while `flowbed run` is running.
    """
    from flowbed.live.control import ask
    from flowbed.live.folder import find_run
    from flowbed.live.inspection import rule_lines

    folder, state = find_run(run)
    rows = ask(folder, "rules", switch or state["watch"])
    print(json.dumps(rows) if as_json else "\n".join(rule_lines(rows)))


def status(
    run: RunPid = None,
    as_json: o.Json = False,
    watch: Annotated[
        bool, Option("--watch", help="Show the live view until the run ends, or until Ctrl-C.")
    ] = False,
) -> None:
    """Show how full each switch's tables are in a live run.

    Use this command in a second terminal, while `flowbed run` is running. The counts come from the
    switches' registers.
    """
    from flowbed.live.control import ask
    from flowbed.live.folder import find_run, follow_status

    if watch and as_json:
        raise InputError("--json prints one status, so it cannot be used with --watch")
    folder, _ = find_run(run)
    if watch:
        from flowbed.cli.liveview import live_view

        with contextlib.suppress(KeyboardInterrupt), live_view() as show:
            for state in follow_status(folder):
                show(state)
        return
    from flowbed.live.inspection import status_lines

    state = ask(folder, "status")
    print(json.dumps(state) if as_json else "\n".join(status_lines(state)))


def doctor(as_json: o.Json = False) -> None:
    """Check that this machine has what live runs need.

    For anything that is missing, the output says how to get it.
    """
    from flowbed.live.checks import all_checks

    checks = all_checks()
    if as_json:
        print(json.dumps([check._asdict() for check in checks]))
    for check in () if as_json else checks:
        state = "ok" if check.ok else "MISSING" if check.required else "optional"
        print(f"{state:9}{check.name}" + ("" if check.ok else f": {check.advice}"))
    if any(check.required and not check.ok for check in checks):
        raise Exit(1)
