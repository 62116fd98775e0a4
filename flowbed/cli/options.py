"""The options that several subcommands share."""

import re
import sys
from collections import Counter
from collections.abc import Callable, Iterable
from enum import StrEnum
from pathlib import Path
from types import GenericAlias
from typing import Annotated, Any, Literal, get_args, get_origin

from typer import Argument, Exit, Option
from typer.core import TyperCommand

from controlplane.errors import InputError
from flowbed.flags import FLAGS, TYPES, F, spelled_out


class SwitchKind(StrEnum):
    AUTO = "auto"
    BMV2 = "bmv2"
    EMBEDDED = "embedded"


def _list_options(settings: list[str] | None) -> list[str] | None:
    if settings and "help" in settings:
        from flowbed.scenario.reference import scenario_reference

        print(scenario_reference())
        raise Exit
    return settings


TRACE = Option(
    "--trace",
    metavar="FILE",
    help="A capture, packet list or flow records, in place of the scenario's traffic; - is "
    "standard input. Several are the pieces of one, but in compare they are separate runs.",
)
POLICY = Option(
    "--policy",
    metavar="NAME[:key=value,...]",
    help="fixed, adaptive, exponential, dct, satflow, lru, fifo, sieve, s3fifo, arc, 2q, lfu, "
    "ovs, threshold, predictive, optimal, or file.py:Class. label=TEXT names it in the report.",
)

ScenarioName = Annotated[
    str | None, Argument(metavar="[SCENARIO]", help="A shipped scenario's name, or a YAML file.")
]
Trace = Annotated[list[str] | None, TRACE]
Policy = Annotated[str | None, POLICY]
Set = Annotated[
    list[str] | None,
    Option(
        "--set",
        metavar="dotted.key=value",
        help="Any option of the scenario; `--set help` lists them.",
        callback=_list_options,
    ),
]
Out = Annotated[Path | None, Option(metavar="DIR", help="Where to write the results.")]
Json = Annotated[bool, Option("--json", help="Print one JSON document, and nothing else.")]
Events = Annotated[
    Path | None,
    Option(metavar="FILE", help="Write a CSV row for each miss, install, bypass and removal."),
]
Scheduler = Annotated[str | None, Option(metavar="ADDRESS", help="Run on this Dask cluster.")]
Workers = Annotated[
    int | None,
    Option(metavar="N", help="Run N simulations at a time. The default is one on each core."),
]
Fresh = Annotated[bool, Option("--fresh", help="Run the cells that --out already holds, too.")]


def _enumeration(name: str, choices: Iterable[str]) -> object:
    """Typer takes choices only in this form."""
    return StrEnum(name, {choice: choice for choice in choices})


def _parameter(name: str, repeats: bool) -> object:
    kind = TYPES[name]
    flag = FLAGS[name]
    if get_origin(kind) is Literal:
        kind = _enumeration(name, get_args(kind))
    option = Option(f"--{name.replace('_', '-')}", metavar=flag.metavar, help=flag.help)
    return Annotated[(GenericAlias(list, kind) if repeats else kind) | None, option]


def flags(names: Iterable[str], repeating: Iterable[str] = ()) -> Callable[[F], F]:
    """Give a command those of flowbed.flags. It takes them as `**flags`."""
    parameters = [(name, _parameter(name, name in repeating)) for name in names]
    return lambda command: spelled_out(command, parameters)


def settings_of(texts: list[str] | None, flag: str = "--set") -> dict[str, Any]:
    """Each is `dotted.key=value`, where the value is YAML, or for --vary a list of such."""
    from flowbed.inputs.textfile import parse_document

    settings: dict[str, Any] = {}
    for text in texts or ():
        dotted, equals, value = (part.strip() for part in text.partition("="))
        if not equals or not dotted:
            raise InputError(f"{flag} {text}: write it as dotted.key=value")
        if flag == "--vary" and re.search(r"\d,0\d+(,|$)", value):
            raise InputError(
                f"--vary {text}: a comma separates values, so write 1000 or 0.05 without one"
            )
        if dotted in settings:
            cure = f"; sweep it with `compare --vary {dotted}=A,B`" * (flag == "--set")
            raise InputError(f"{flag} {dotted} is given twice{cure}")
        settings[dotted] = parse_document(
            f"[{value}]" if flag == "--vary" else value, f"{flag} {dotted}"
        )
    return settings


class Command(TyperCommand):
    """Warns of a flag that is repeated but takes one value."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        for option, count in Counter(self.make_parser(ctx).parse_args(list(args))[2]).items():
            if count > 1 and not (option.multiple or getattr(option, "is_flag", False)):
                print(
                    f"warning: {option.opts[0]} is given {count} times, and only the last counts; "
                    "`compare` sweeps several values, with --vary for any option",
                    file=sys.stderr,
                )
        return super().parse_args(ctx, args)
