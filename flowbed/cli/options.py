"""The options that several subcommands share."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Exit, Option

from controlplane.errors import InputError


class KeyKind(StrEnum):
    FIVE_TUPLE = "five-tuple"
    HOST_PAIR = "host-pair"


class TimingKind(StrEnum):
    BMV2 = "bmv2"
    IDEAL = "ideal"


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
    help="fixed, adaptive, exponential, dct, satflow, lru, fifo, sieve, s3fifo, arc, 2q, "
    "predictive, optimal, or file.py:Class.",
)
TABLE_SIZE = Option("--table-size", metavar="N", help="Entries in the exact table.")
SEED = Option("--seed", metavar="N", help="Seeds the workloads and every random choice.")

ScenarioName = Annotated[
    str | None, Argument(metavar="[SCENARIO]", help="A shipped scenario's name, or a YAML file.")
]
Trace = Annotated[list[str] | None, TRACE]
Decapsulate = Annotated[
    bool | None,
    Option("--decapsulate", help="Take the flows inside tunnels, not the tunnels' own."),
]
Policy = Annotated[str | None, POLICY]
TableSize = Annotated[int | None, TABLE_SIZE]
Seed = Annotated[int | None, SEED]
Key = Annotated[KeyKind | None, Option(help="What a rule matches.")]
Set = Annotated[
    list[str] | None,
    Option(
        "--set",
        metavar="dotted.key=value",
        help="Any option of the scenario; `--set help` lists them.",
        callback=_list_options,
    ),
]
Duration = Annotated[
    float | None, Option(metavar="S", help="Stop the traffic after this many seconds.")
]
Slow = Annotated[
    float | None,
    Option(metavar="N", help="Play a live run N times slower. Results stay in scenario time."),
]
Out = Annotated[Path | None, Option(metavar="DIR", help="Where to write the results.")]
Json = Annotated[bool, Option("--json", help="Print one JSON document, and nothing else.")]
Timing = Annotated[
    TimingKind | None, Option(help="What a live run has, which is the default, or the textbook's.")
]
Events = Annotated[
    Path | None,
    Option(metavar="FILE", help="Write a CSV row for each miss, install, bypass and removal."),
]
Scheduler = Annotated[str | None, Option(metavar="ADDRESS", help="Run on this Dask cluster.")]
Fresh = Annotated[bool, Option("--fresh", help="Run the cells that --out already holds, too.")]


def settings_of(texts: list[str] | None) -> dict[str, Any]:
    from flowbed.scenario.options import parse_setting

    settings: dict[str, Any] = {}
    for dotted, value in map(parse_setting, texts or ()):
        if dotted in settings:
            raise InputError(
                f"--set {dotted} is given twice; run each value with its own --out in one folder, "
                "and `flowbed report` that"
            )
        settings[dotted] = value
    return settings
