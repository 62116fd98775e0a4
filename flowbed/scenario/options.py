"""A scenario: one YAML file that says everything about an experiment."""

import contextlib
import copy
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Annotated, Any, Literal, Self, get_args

from pydantic import BaseModel, Field, ValidationError, model_validator

from controlplane.errors import InputError, suggest
from controlplane.settings import Options, Settings
from flowbed.inputs.graphs import is_foreign, is_graph
from flowbed.inputs.network import is_built_in
from flowbed.inputs.shipped import shipped
from flowbed.inputs.textfile import line_of, parse_document, read_text
from flowbed.inputs.traces.options import ReadOptions
from flowbed.inputs.traces.sampling import Sampler
from flowbed.scenario.acl import AclOptions
from flowbed.traffic.sources import Source

DEFAULT_DURATION_S = 20.0
_TRAFFIC_SUFFIXES = frozenset(
    (".pcap", ".pcapng", ".cap", ".erf", ".csv", ".tsv", ".log", ".parquet", ".tar")
)


class Interval(Options):
    link: tuple[str, str]
    """The two switches."""
    start_s: float = Field(0, ge=0)
    """When it begins."""
    end_s: float | None = None
    """When it ends. The default is never."""

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.end_s is not None and self.end_s <= self.start_s:
            raise ValueError("end_s must be after start_s")
        return self


class Scenario(Settings):
    format: Literal[1] = 1
    """The version of this file format."""
    name: str = ""
    """The default is the file's."""
    description: str = ""
    """For the reader."""
    start_s: float = Field(0.0, ge=0, le=1e10)
    """Leave out this much of the traffic, and of the schedules of links and of the ACL."""
    duration_s: float | None = Field(None, gt=0, le=1e10)
    """From there. The default is the rest of the captures, or 20 s without any."""
    warm_up_s: float = Field(0.0, ge=0, le=1e10)
    """This much of the duration is run, but left out of every figure."""
    timing: Literal["bmv2", "ideal"] = "bmv2"
    """For the simulator: the latencies of a live run, or the textbook model."""
    slow: float = Field(1, ge=1, le=1000)
    """A live run takes this many times as long. Results stay in the scenario's time."""
    topology: str | dict[str, Any] = "single"
    """`single[,HOSTS]`, `linear[,SWITCHES]`, `fattree[,K]`, a topology file, or its content."""
    watch: str | None = None
    """The switch whose occupancy is reported. The default is the first on a path."""
    traffic: list[Source] = Field([], max_length=64)
    """The sources. A shipped workload's name, or a workload file, may stand for any of them."""
    spread: bool = False
    """Place a capture's addresses on all the hosts, each address on one."""
    sample: float = Field(1, gt=0, le=1)
    """Keep this share of the connections, in that share of every capacity. The seed picks them."""
    replay: Literal["recorded", "causal"] = "recorded"
    """With `causal`, a packet waits for the one that it answers."""
    control_delay_s: (
        Annotated[float, Field(ge=0, le=10)] | dict[str, Annotated[float, Field(ge=0, le=10)]]
    ) = 0.0
    """One way, between the controller and every switch, or for each switch by name."""
    contacts: list[Interval] = []
    """When links are up. The controller knows these. A link with none is always up."""
    outages: list[Interval] = []
    """When links fail, which the controller does not know."""
    read: ReadOptions = ReadOptions()
    acl: AclOptions = AclOptions()

    @model_validator(mode="after")
    def _can_be_sampled(self) -> Self:
        if self.sample < 1 and self.table.shape.wildcard:
            raise ValueError(
                "--sample cannot be used with the wildcard key: connections share its rules, "
                "so a share of them needs more than that share of the table"
            )
        return self

    @property
    def sampler(self) -> Sampler | None:
        return Sampler(self.sample, self.seed, self.table.shape) if self.sample < 1 else None

    @contextlib.contextmanager
    def about(self, option: str) -> Iterator[None]:
        """Name the scenario and an option in any error."""
        try:
            yield
        except InputError as error:
            raise InputError(f"scenario {self.name or 'options'}: {option}: {error}") from None


def locate(name: str, folder: str, what: str) -> Path:
    """A shipped file by its name, or any by its path."""
    path = shipped(folder).get(name) or Path(name)
    if not path.exists():
        raise InputError(f"no {what} or file {name!r}; {suggest(name, shipped(folder))}")
    return path


def _beside(name: Any, folder: Path) -> Any:
    if isinstance(name, list):
        return [_beside(each, folder) for each in name]
    if not isinstance(name, str) or name == "-":
        return name
    return str(folder / Path(name).expanduser())


def _anchor(document: dict[str, Any], folder: Path) -> None:
    """Make the files that a scenario names relative to it, not to where the command is run."""
    if isinstance(spec := document.get("topology"), str) and not is_built_in(spec):
        document["topology"] = _beside(spec, folder)
    if isinstance(policy := document.get("policy"), str) and ".py:" in policy:
        document["policy"] = _beside(policy, folder)
    if isinstance(acl := document.get("acl"), dict) and "file" in acl:
        acl["file"] = _beside(acl["file"], folder)
    if "traffic" in document:
        document["traffic"] = _sources(document["traffic"], folder)


def _sources(traffic: Any, folder: Path, nested: bool = False) -> list[Any]:
    sources = []
    for item in traffic if isinstance(traffic, list) else [] if traffic is None else [traffic]:
        if isinstance(item, dict) and isinstance(item.get("kind"), str):
            item["kind"] = item["kind"].strip().lower()
        if isinstance(item, str) and not nested:
            path = locate(
                item if item in shipped("traces") else _beside(item, folder), "traces", "workload"
            )
            if path.suffix not in (".yaml", ".yml", ".json"):
                sources.append({"kind": "trace", "file": str(path)})
            else:
                sources += _sources(parse_document(read_text(path), str(path)), path.parent, True)
        elif isinstance(item, dict) and "file" in item:
            sources.append({"kind": "trace", **item, "file": _beside(item["file"], folder)})
        else:
            sources.append(item)
    return sources


def _assign(document: Any, dotted: str, value: Any) -> None:
    *parents, last = dotted.split(".")
    try:
        for key in parents:
            if isinstance(document, list):
                document = document[int(key)]
            else:
                document[key] = {} if document.get(key) is None else document[key]
                document = document[key]
        document[int(last) if isinstance(document, list) else last] = value
    except (ValueError, IndexError, TypeError, AttributeError):
        raise InputError(f"--set {dotted}: the scenario has no such place") from None


def load_scenario(
    name: str | dict[str, Any] | None, settings: Sequence[tuple[str, Any]] = ()
) -> Scenario:
    """A shipped scenario, a file, its content, or None for the defaults; then `settings`."""
    document: Any = {}
    text = ""
    place = "options"
    if isinstance(name, dict):
        _anchor(document := copy.deepcopy(name), Path())
    elif name is not None:
        path = locate(name, "scenarios", "scenario")
        if _TRAFFIC_SUFFIXES.intersection(path.suffixes):
            raise InputError(f"{path}: this is traffic, not a scenario; give it with --trace")
        text = read_text(path)
        place = str(path)
        document = {"switches": ()} if is_graph(text) else parse_document(text, place)
        if not isinstance(document, dict):
            raise InputError(f"{place}: a scenario is a mapping of options, such as `policy: lru`")
        if "switches" in document or is_foreign(document):  # a topology, with default options
            document = {"topology": f"./{path.name}"}
        if "kind" in document:
            raise InputError(f"{place}: this is a workload; give it with --set traffic={place}")
        if document.get("name") is None:
            document["name"] = path.stem
        _anchor(document, path.parent)
    for dotted, value in settings:
        _assign(document, dotted, _sources(value, Path()) if dotted == "traffic" else value)
    try:
        return Scenario.model_validate(document)
    except ValidationError as error:
        raise InputError(_explain(error, text, place, [key for key, _ in settings])) from None


def option_models(annotation: Any) -> list[type[BaseModel]]:
    """The groups of options that a type is made of."""
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return [annotation]
    return [model for inner in get_args(annotation) for model in option_models(inner)]


def _explain(error: ValidationError, text: str, place: str, overridden: list[str]) -> str:
    lines = []
    for problem in error.errors()[:5]:
        models: list[type[BaseModel]] = [Scenario]
        keys: list[str | int] = []
        known: list[str] = []
        unknown = problem["loc"][-1:] if problem["type"] == "extra_forbidden" else ()
        for key in problem["loc"]:
            if isinstance(key, str) and len(models) > 1:  # pydantic names a source's kind here
                models = [m for m in models if key in get_args(m.model_fields["kind"].annotation)]
                continue
            if key not in unknown and ("[" in str(key) or key in ("str", "constrained-float")):
                continue  # and here a branch of a union
            keys.append(key)
            if isinstance(key, str) and models:
                fields = models[0].model_fields
                known = list(fields)
                models = option_models(fields[key].annotation) if key in fields else []
        dotted = ".".join(map(str, keys))
        cause = problem["msg"].removeprefix("Value error, ")
        if unknown:
            cause = f"unknown key; {suggest(str(unknown[0]), known)}"
        elif not isinstance(problem["input"], (dict, list)) and problem["type"] != "value_error":
            cause += f", not {problem['input']!r:.60}"
        if not keys:  # options that do not go together
            lines.append(cause)
            continue
        if any(
            f"{dotted}.".startswith(f"{key}.") or key.startswith(f"{dotted}.") for key in overridden
        ):
            where = "on the command line"
        else:
            where = f"{place}, line {line}" if (line := line_of(text, tuple(keys))) else place
        lines.append(f"{where}: {dotted}: {cause[0].lower()}{cause[1:]}")
    return "\n".join(dict.fromkeys(lines))


_SCALED = {
    "table": ("size", "sizes", "history"),
    "batch": ("count",),
    "cache": ("entries", "bucket_size"),
    "queue": ("service_rate_per_s", "room"),
    "protect": ("min_rate_per_s", "step_per_s"),
}


def share_of(value: Any, fraction: float) -> Any:
    if isinstance(value, dict):
        return {name: share_of(each, fraction) for name, each in value.items()}
    if not value:
        return value
    return max(round(value * fraction), 1) if isinstance(value, int) else value * fraction


def scaled(scenario: Scenario) -> Scenario:
    if scenario.sample == 1:
        return scenario
    groups = {}
    for group, names in _SCALED.items():
        options = getattr(scenario, group)
        shares = {name: share_of(getattr(options, name), scenario.sample) for name in names}
        groups[group] = options.model_copy(update=shares)
    return scenario.model_copy(update=groups)
