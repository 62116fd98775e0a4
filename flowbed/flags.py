"""The flags that stand for options of a scenario, each declared once.

The command's flags and their help, the keywords of the Python API and the option that each sets all
come from here. To add one, add a line to `Shared`. One that `compare` is to sweep goes into `Flags`
instead, and as a list into `compare`'s own signature, since a type cannot be derived.
"""

import inspect
from collections.abc import Callable, Iterable, Mapping
from typing import Annotated, Any, Literal, NamedTuple, TypedDict, TypeVar, get_args

Replay = Literal["recorded", "causal"]
Timing = Literal["bmv2", "ideal"]
F = TypeVar("F", bound=Callable[..., Any])


class Flag(NamedTuple):
    option: str
    metavar: str | None
    help: str


_KEYS = "five-tuple, host-pair, destination, wildcard, or fields such as src/24,dst/24,dst_port"


class Shared(TypedDict, total=False):
    """What has one value for all the runs of a sweep."""

    set: Mapping[str, Any] | None
    start: Annotated[float | None, Flag("start_s", "S", "Leave out the traffic's first S seconds.")]
    warm_up: Annotated[
        float | None,
        Flag("warm_up_s", "S", "Run the first S seconds, but leave them out of every figure."),
    ]
    duration: Annotated[
        float | None, Flag("duration_s", "S", "Stop the traffic this long after its start.")
    ]
    slow: Annotated[
        float | None,
        Flag("slow", "N", "Play a live run N times slower. Results stay in scenario time."),
    ]
    sample: Annotated[
        float | None, Flag("sample", "FRACTION", "Estimate from this share of the connections.")
    ]
    spread: Annotated[
        bool | None, Flag("spread", None, "Place a capture's addresses on all the hosts.")
    ]
    decapsulate: Annotated[
        bool | None,
        Flag("read.decapsulate", None, "Take the flows inside tunnels, not the tunnels' own."),
    ]


class Flags(Shared, total=False):
    table_size: Annotated[int | None, Flag("table.size", "N", "Rules that each switch can hold.")]
    key: Annotated[str | None, Flag("table.key", "KEY", f"What a rule matches: {_KEYS}.")]
    seed: Annotated[int | None, Flag("seed", "N", "Seeds the workloads and every random choice.")]
    replay: Annotated[
        Replay | None,
        Flag("replay", None, "With causal, a packet waits for the one that it answers."),
    ]
    timing: Annotated[
        Timing | None,
        Flag("timing", None, "What a live run has, which is the default, or the textbook's."),
    ]


_DECLARED = {name: get_args(hint) for name, hint in Flags.__annotations__.items() if name != "set"}
FLAGS: dict[str, Flag] = {name: flag for name, (_, flag) in _DECLARED.items()}
TYPES: dict[str, Any] = {name: get_args(optional)[0] for name, (optional, _) in _DECLARED.items()}
SWEPT = [name for name in FLAGS if name not in Shared.__annotations__]


def spelled_out(function: F, keywords: Iterable[tuple[str, object]]) -> F:
    """Show these names and types in a function's signature, in place of its `**flags`."""
    signature = inspect.signature(function)
    *own, _ = signature.parameters.values()
    more = [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=kind)
        for name, kind in keywords
        if name not in signature.parameters
    ]
    vars(function)["__signature__"] = signature.replace(parameters=[*own, *more])
    return function
