"""The flags and arguments that several subcommands share, and the layout of their help."""

import re
import sys
from collections import Counter
from collections.abc import Callable, Iterable
from enum import StrEnum
from pathlib import Path
from types import GenericAlias
from typing import Annotated, Any, Literal, get_args, get_origin

from typer import Argument, Exit, Option
from typer.core import TyperArgument, TyperCommand

from controlplane.errors import InputError
from flowbed.flags import FLAGS, TYPES, F, spelled_out


class SwitchKind(StrEnum):
    """The values of --switch in `flowbed run`."""

    AUTO = "auto"
    BMV2 = "bmv2"
    EMBEDDED = "embedded"


def _list_options(settings: list[str] | None) -> list[str] | None:
    """Handle `--set help`: print every option of a scenario, and exit."""
    if settings and "help" in settings:
        from flowbed.scenario.reference import plain_reference

        print(plain_reference())
        raise Exit
    return settings


def set_option(what: str) -> Any:
    """Return the --set flag, with `what` as the first sentence of its help."""
    text = f"{what} May be repeated. `--set help` lists the options."
    return Option("--set", metavar="OPTION=VALUE", help=text, callback=_list_options)


def trace_option(purpose: str, if_repeated: str) -> Any:
    """Return the --trace flag, with help that says how a command uses the file."""
    formats = "a capture, a packet list or flow records; - is standard input"
    return Option("--trace", metavar="FILE", help=f"{purpose}: {formats}. {if_repeated}")


REPLACES_TRAFFIC = "The traffic to replay in place of the scenario's"
PIECES = "If repeated, the files are read as the parts of one capture."
POLICY = Option(
    "--policy",
    metavar="NAME[:key=value,...]",
    help="The timeout and eviction policy: fixed, adaptive, exponential, dct, satflow, lru, fifo, "
    "sieve, s3fifo, arc, 2q, lfu, ovs, threshold, predictive, optimal, or your own as "
    "file.py:Class. Options follow a colon, as in fixed:timeout=5. The option label=TEXT names "
    "the policy in reports.",
)

ScenarioName = Annotated[
    str | None,
    Argument(
        metavar="SCENARIO",
        help="A YAML file, or the name of a shipped scenario, such as default, flood or "
        "satellite-handover. If omitted, --trace is replayed through one switch; without --trace, "
        "the default scenario runs.",
    ),
]
Trace = Annotated[list[str] | None, trace_option(REPLACES_TRAFFIC, PIECES)]
Policy = Annotated[str | None, POLICY]
Set = Annotated[
    list[str] | None, set_option("Override an option of the scenario, as in cache.entries=512.")
]
Out = Annotated[Path | None, Option(metavar="DIR", help="Write result.json to this folder.")]
SweepOut = Annotated[
    Path, Option(metavar="DIR", help="The folder for the report and the finished simulations.")
]
Json = Annotated[bool, Option("--json", help="Print one JSON document, and nothing else.")]
Events = Annotated[
    Path | None,
    Option(
        metavar="FILE",
        help="Write a CSV row for each table miss, rule install, rule removal, and bypass "
        "(a miss that is forwarded without a rule).",
    ),
]
Flows = Annotated[
    Path | None,
    Option(metavar="FILE", help="Write a CSV row for each flow, with its misses and its delays."),
]
Scheduler = Annotated[
    str | None,
    Option(
        metavar="ADDRESS", help="Simulate on the Dask cluster at this address, tcp://HOST:PORT."
    ),
]
Workers = Annotated[
    int | None,
    Option(metavar="N", help="Run N simulations at a time. The default is one on each core."),
]
Fresh = Annotated[
    bool, Option("--fresh", help="Run every simulation again, even if --out has its result.")
]


def _enumeration(name: str, choices: Iterable[str]) -> object:
    """Return an enum of these choices, because Typer accepts choices only as an enum."""
    return StrEnum(name, {choice: choice for choice in choices})


def _parameter(name: str, repeats: bool) -> object:
    """Return the Typer annotation for the flag that `flowbed.flags` declares as `name`."""
    kind = TYPES[name]
    flag = FLAGS[name]
    metavar = flag.metavar
    if get_origin(kind) is Literal:
        metavar = "|".join(get_args(kind))
        kind = _enumeration(name, get_args(kind))
    option = Option(f"--{name.replace('_', '-')}", metavar=metavar, help=flag.help)
    return Annotated[(GenericAlias(list, kind) if repeats else kind) | None, option]


def flags(names: Iterable[str], repeating: Iterable[str] = ()) -> Callable[[F], F]:
    """Return a decorator that adds the named flags from `flowbed.flags` to a command.

    The command receives their values as `**flags`. The flags in `repeating` take lists.
    """
    parameters = [(name, _parameter(name, name in repeating)) for name in names]
    return lambda command: spelled_out(command, parameters)


def settings_of(texts: list[str] | None, flag: str = "--set") -> dict[str, Any]:
    """Parse `dotted.key=value` texts into a dict.

    Each value is YAML. For --vary and --tune, it is a comma-separated list of YAML values.
    """
    from flowbed.inputs.textfile import parse_document

    settings: dict[str, Any] = {}
    several = flag in ("--vary", "--tune")
    for text in texts or ():
        dotted, equals, value = (part.strip() for part in text.partition("="))
        if not equals or not dotted:
            raise InputError(f"{flag} {text}: write it as dotted.key=value, such as table.size=500")
        if several and re.search(r"\d,0\d+(,|$)", value):
            raise InputError(
                f"{flag} {text}: a comma separates values, so write numbers without commas, "
                "as in 1000 or 0.05"
            )
        if dotted in settings:
            remedy = f"; sweep it with `compare --vary {dotted}=A,B`" * (flag == "--set")
            raise InputError(f"{flag} {dotted} is given twice{remedy}")
        settings[dotted] = parse_document(f"[{value}]" if several else value, f"{flag} {dotted}")
    return settings


class Command(TyperCommand):
    """A subcommand that warns if a single-valued flag is repeated.

    The class also formats the help, because Typer's own help shows Python types such as
    `<list[str]>`.
    """

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        for option, count in Counter(self.make_parser(ctx).parse_args(list(args))[2]).items():
            if count > 1 and not (option.multiple or getattr(option, "is_flag", False)):
                print(
                    f"warning: {option.opts[0]} is given {count} times, and only the last counts; "
                    "to try several values, use `compare`, whose --vary sweeps any option",
                    file=sys.stderr,
                )
        return super().parse_args(ctx, args)

    def collect_usage_pieces(self, ctx: Any) -> list[str]:
        arguments = [each for each in self.params if isinstance(each, TyperArgument)]
        return [
            "[OPTIONS]",
            *(f"{a.metavar}" if a.required else f"[{a.metavar}]" for a in arguments),
        ]

    def format_options(self, ctx: Any, formatter: Any) -> None:
        arguments = []
        options = []
        parameters: list[Any] = self.get_params(ctx)  # their classes differ between Typer versions
        for parameter in parameters:
            if isinstance(parameter, TyperArgument):
                arguments.append((parameter.metavar, parameter.help))
            elif row := parameter.get_help_record(ctx):
                text = parameter.help
                if parameter.default and not parameter.is_flag:
                    text = f"{text} The default is {parameter.default}."
                options.append((row[0], text))
        for title, rows in (("Arguments", arguments), ("Options", options)):
            if rows:
                with formatter.section(title):
                    formatter.write_dl(rows)
