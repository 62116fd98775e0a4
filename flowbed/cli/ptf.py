"""The subcommand that runs PTF tests."""

import sys
from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

from flowbed.cli.options import SwitchKind


def ptf(
    tests: Annotated[Path, Argument(metavar="DIR", help="The folder that holds the PTF tests.")],
    names: Annotated[
        list[str] | None,
        Argument(
            metavar="TEST...",
            help="The tests to run, each as Class, module.Class, a module or a PTF group. "
            "^NAME leaves tests out. The default is every test.",
        ),
    ] = None,
    p4: Annotated[
        Path | None,
        Option("--p4", metavar="FILE", help="Add this file's Extension control to the pipeline."),
    ] = None,
    switch: Annotated[
        SwitchKind,
        Option(metavar="auto|bmv2|embedded", help="The switch. auto is BMv2 if it is installed."),
    ] = SwitchKind.AUTO,
    logs: Annotated[
        Path | None,
        Option(metavar="DIR", help="Keep the switch's log, and PTF's log and capture, here."),
    ] = None,
) -> None:
    """Run PTF tests against one switch that has the pipeline loaded."""
    from flowbed.live.checks import choose_switch, require_imports

    require_imports()
    from controlplane.p4runtime.pipeline import pipeline
    from flowbed.live.switch import logging_warnings
    from flowbed.p4c import load_extension
    from flowbed.ptf.launch import run_tests

    kind = choose_switch(switch.value)
    warnings = logging_warnings(kind) if logs else []
    config = pipeline(program=load_extension(p4, warnings)) if p4 else pipeline()
    for warning in warnings:
        print(f"warning: {warning}", file=sys.stderr)
    print(f"Testing on {'BMv2' if kind == 'bmv2' else 'the embedded switch'}.", file=sys.stderr)
    raise Exit(run_tests(tests, names or [], config, kind, logs))
