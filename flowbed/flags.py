"""The flags that are short for an option of the scenario, such as --table-size for table.size.

Each flag is declared once, here. The declaration gives the command-line flag, its help text, the
keyword of the Python API, and the scenario option that the flag sets.

To add a flag, add a line to `Shared`. If `compare` should sweep the flag, add the line to `Flags`
instead. In that case, also add a parameter that accepts a list to the signature of `api.compare`,
because a type checker cannot derive that parameter's type.
"""

import inspect
import os
from collections.abc import Callable, Iterable, Mapping
from typing import Annotated, Any, Literal, NamedTuple, TypedDict, TypeVar, get_args

Replay = Literal["recorded", "causal"]
Timing = Literal["bmv2", "ideal"]
F = TypeVar("F", bound=Callable[..., Any])


class Flag(NamedTuple):
    """The dotted name of the option that a flag sets, and the flag's text in `--help`."""

    option: str
    metavar: str | None
    help: str


_KEYS = "five-tuple, host-pair, destination, wildcard, or a list such as src/24,dst/24,dst_port"
_REPLAY_HELP = (
    "recorded (default) sends each packet at its recorded time; causal holds a reply until its "
    "request has arrived."
)
_DEVICE_HELP = (
    "Make the switches as slow as this device: a shipped profile, or a file from `flowbed "
    "calibrate`."
)
_TIMING_HELP = "bmv2 (default) models BMv2's latencies; ideal has no delays."


class Shared(TypedDict, total=False):
    """The flags that have one value for all the runs of a sweep."""

    set: Mapping[str, Any] | None
    start: Annotated[float | None, Flag("start_s", "S", "Skip the first S seconds of the traffic.")]
    warm_up: Annotated[
        float | None,
        Flag("warm_up_s", "S", "Run the first S seconds, but leave them out of every metric."),
    ]
    duration: Annotated[float | None, Flag("duration_s", "S", "Stop the traffic after S seconds.")]
    slow: Annotated[
        float | None,
        Flag("slow", "N", "Slow a live run down N times. Results still use the scenario's time."),
    ]
    sample: Annotated[
        float | None,
        Flag("sample", "FRACTION", "Estimate the metrics from this fraction of the connections."),
    ]
    spread: Annotated[
        bool | None,
        Flag("spread", None, "Spread a capture's addresses over all the topology's hosts."),
    ]
    p4: Annotated[
        str | os.PathLike[str] | None,
        Flag("p4", "FILE", "Add this file's P4 control `Extension` to a live switch's pipeline."),
    ]
    decapsulate: Annotated[
        bool | None,
        Flag("read.decapsulate", None, "Identify tunnelled flows by their inner headers."),
    ]


class Flags(Shared, total=False):
    """All the flags. `compare` can sweep the flags that this class adds to `Shared`."""

    table_size: Annotated[
        int | None, Flag("table.size", "N", "The number of rules that each flow table holds.")
    ]
    key: Annotated[
        str | None, Flag("table.key", "KEY", f"The fields that a rule matches: {_KEYS}.")
    ]
    seed: Annotated[
        int | None,
        Flag("seed", "N", "The seed of the generated traffic and of every random choice."),
    ]
    device: Annotated[
        str | os.PathLike[str] | None,
        Flag("device.profile", "NAME|FILE", _DEVICE_HELP),
    ]
    replay: Annotated[Replay | None, Flag("replay", None, _REPLAY_HELP)]
    timing: Annotated[Timing | None, Flag("timing", None, _TIMING_HELP)]


_DECLARED = {name: get_args(hint) for name, hint in Flags.__annotations__.items() if name != "set"}
FLAGS: dict[str, Flag] = {name: flag for name, (_, flag) in _DECLARED.items()}
TYPES: dict[str, Any] = {name: get_args(optional)[0] for name, (optional, _) in _DECLARED.items()}
"""The type of each flag's value."""
SWEPT = [name for name in FLAGS if name not in Shared.__annotations__]
"""The flags that may be repeated in `compare`."""


def spelled_out(function: F, keywords: Iterable[tuple[str, object]]) -> F:
    """Replace `**flags` in a function's visible signature with these names and types."""
    signature = inspect.signature(function)
    *own, _ = signature.parameters.values()
    more = [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=kind)
        for name, kind in keywords
        if name not in signature.parameters
    ]
    vars(function)["__signature__"] = signature.replace(parameters=[*own, *more])
    return function
