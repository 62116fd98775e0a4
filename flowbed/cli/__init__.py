"""The `flowbed` command. Each subcommand imports what it needs only when it runs."""

import os
import sys

import typer

from controlplane.errors import InputError, RunError
from flowbed.cli import curves, experiments, files, operate, options

app = typer.Typer(
    help="A P4/BMv2 testbed for flow-table management.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for _command in (
    curves.curves,
    experiments.run,
    experiments.sim,
    experiments.compare,
    experiments.size,
    experiments.report,
    experiments.reproduce,
    files.contacts,
    operate.controller,
    operate.shell,
    operate.rules,
    operate.status,
    operate.doctor,
):
    app.command(cls=options.Command)(_command)
app.add_typer(files.trace, name="trace")
app.add_typer(files.acl, name="acl")


def main() -> None:
    # NumPy's threads do nothing for arrays this small, and cost time at start-up and in sweeps.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    os.environ.setdefault("PYDANTIC_DISABLE_PLUGINS", "__all__")  # the search for them is slow
    try:
        app(prog_name="flowbed")
    except (InputError, RunError) as error:
        print(f"flowbed: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
    except MemoryError:
        sys.exit("flowbed: out of memory")
