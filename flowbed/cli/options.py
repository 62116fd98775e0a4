"""The options that several subcommands share."""

from collections import Counter
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Exit, Option

from controlplane.errors import InputError

if TYPE_CHECKING:
    from flowbed.scenario.options import Scenario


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
    help="A capture or packet list, in place of the scenario's traffic; - is standard input.",
)
POLICY = Option(
    "--policy",
    metavar="NAME[:key=value,...]",
    help="fixed, adaptive, exponential, dct, satflow, lru, fifo, predictive, optimal, "
    "or file.py:Class.",
)
TABLE_SIZE = Option("--table-size", metavar="N", help="Entries in the exact table.")
SEED = Option("--seed", metavar="N", help="Seeds the workloads and every random choice.")

ScenarioName = Annotated[
    str | None, Argument(metavar="[SCENARIO]", help="A shipped scenario's name, or a YAML file.")
]
Trace = Annotated[str | None, TRACE]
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
Timing = Annotated[TimingKind, Option(help="What a live run has, or the textbook model.")]


def scenario_from(
    name: str | None,
    settings: list[str] | None,
    *,
    trace: str | None = None,
    policy: str | None = None,
    table_size: int | None = None,
    key: KeyKind | None = None,
    seed: int | None = None,
    duration: float | None = None,
    slow: float | None = None,
    default: str | None = "default",
) -> "Scenario":
    from flowbed.scenario.options import load_scenario, parse_setting

    given: dict[str, Any] = {
        "traffic": None if trace is None else [{"kind": "trace", "file": trace}],
        "name": Path(trace).name if trace and not name else None,
        "policy": policy,
        "table.size": table_size,
        "table.key": key and key.value,
        "seed": seed,
        "duration_s": duration,
        "slow": slow,
    }
    flags = [(dotted, value) for dotted, value in given.items() if value is not None]
    name = name if name is not None or trace is not None else default
    parsed = [parse_setting(setting) for setting in settings or ()]
    for dotted, count in Counter(dotted for dotted, _ in parsed).items():
        if count > 1:
            raise InputError(
                f"--set {dotted} is given twice; run each value with its own --out in one folder, "
                "and `flowbed report` that"
            )
    return load_scenario(name, [*flags, *parsed])
