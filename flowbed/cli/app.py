"""The tree of subcommands. Each subcommand imports what it needs only when it runs."""

from typing import Annotated, Any

import typer
from typer.core import TyperGroup

from controlplane.errors import RunError
from flowbed import __version__
from flowbed.cli import demo, experiments, files, operate, options, ptf


class _Group(TyperGroup):
    """The top-level command, which reports Ctrl-C like any other failed run."""

    def invoke(self, ctx: Any) -> Any:
        try:
            return super().invoke(ctx)
        except KeyboardInterrupt:  # Typer would exit with 130, and print nothing
            raise RunError("interrupted") from None


app = typer.Typer(
    cls=_Group,
    help="A P4/BMv2 testbed for SDN flow-table management.\n\n"
    "Start with `flowbed demo`, which shows five methods on live switches, or with `flowbed sim`, "
    "which simulates the default scenario. "
    "`flowbed COMMAND --help` describes each command.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for _command in (
    demo.demo,
    experiments.run,
    experiments.sim,
    experiments.compare,
    experiments.size,
    experiments.curves,
    experiments.report,
    experiments.reproduce,
    files.contacts,
    operate.controller,
    operate.calibrate,
    operate.shell,
    operate.rules,
    operate.status,
    ptf.ptf,
    operate.doctor,
):
    app.command(cls=options.Command)(_command)
app.command("compile", cls=options.Command)(files.compile_p4)
app.add_typer(files.trace, name="trace")
app.add_typer(files.acl, name="acl")


def _print_version(asked: bool) -> None:
    if asked:
        print(f"flowbed {__version__}")
        raise typer.Exit


@app.callback()
def _global_options(
    version: Annotated[
        bool,
        typer.Option(
            "--version", help="Print the version and exit.", callback=_print_version, is_eager=True
        ),
    ] = False,
) -> None:
    pass
