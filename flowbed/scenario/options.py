"""Declares the options of a scenario, and loads a scenario from YAML.

The attribute docstrings are shown to users, in `--set help` and in docs/scenarios.md. The
controller's own options are in controlplane/settings.py.
"""

import contextlib
import copy
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Annotated, Any, Literal, Self, get_args

from pydantic import BaseModel, Field, ValidationError, model_validator

from controlplane.errors import InputError, suggest
from controlplane.settings import Options, Settings
from flowbed.inputs.graphs import is_foreign, is_graph
from flowbed.inputs.mininet_files import split_script
from flowbed.inputs.network import is_built_in
from flowbed.inputs.shipped import shipped
from flowbed.inputs.textfile import line_of, parse_document, read_text
from flowbed.inputs.traces.options import ReadOptions
from flowbed.inputs.traces.sampling import Sampler
from flowbed.scenario.acl import AclOptions
from flowbed.scenario.device import PROFILES, DeviceOptions
from flowbed.traffic.sources import Source

DEFAULT_DURATION_S = 20.0
_TRAFFIC_SUFFIXES = frozenset(
    (".pcap", ".pcapng", ".cap", ".erf", ".csv", ".tsv", ".log", ".parquet", ".tar")
)


class Interval(Options):
    """Each entry is a time range for one link."""

    link: tuple[str, str]
    """The two switches that the link joins, such as `[s1, s2]`."""
    start_s: float = Field(0, ge=0)
    """The time at which the range starts."""
    end_s: float | None = None
    """The time at which the range ends. By default it never ends."""

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.end_s is not None and self.end_s <= self.start_s:
            raise ValueError("end_s must be after start_s")
        return self


class Scenario(Settings):
    """Every option of an experiment: the controller's settings, the network and the traffic."""

    format: Literal[1] = 1
    """The version of the scenario file format."""
    name: str = ""
    """The scenario's name in results and reports. The default is the file's name."""
    description: str = ""
    """Free text that says what the scenario is for."""
    start_s: float = Field(0.0, ge=0, le=1e10)
    """Skip this many seconds of the traffic. Contacts, outages and ACL changes shift with the
    traffic.
    """
    duration_s: float | None = Field(None, gt=0, le=1e10)
    """The length of the run, counted from `start_s`. By default a run lasts until its captures end,
    or for 20 s if it has none.
    """
    warm_up_s: float = Field(0.0, ge=0, le=1e10)
    """Run this many seconds at the start of the duration, but leave them out of every metric."""
    timing: Literal["bmv2", "ideal"] = "bmv2"
    """The simulator's timing model. `bmv2` models BMv2's latencies, and `ideal` has no delays."""
    slow: float = Field(1, ge=1, le=1000)
    """Slow a live run down by this factor. Results still use the scenario's time."""
    topology: str | dict[str, Any] = "single"
    """The network: `single[,HOSTS]`, `linear[,SWITCHES]`, `fattree[,K]`, a topology file, or the
    content of such a file. A Mininet file, which is run, is `FILE.py` or `FILE.py:NAME,ARGS`.
    """
    p4: str | None = Field(None, min_length=1)
    """A P4 file with an `Extension` control to add to the pipeline. Only live switches run it."""
    watch: str | None = None
    """The switch whose occupancy is reported. The default is normally the topology's first switch.
    But if no traffic enters the network there, and the run's first flow does not cross that switch,
    the default is the first flow's ingress switch.
    """
    traffic: list[Source] = Field([], max_length=64)
    """The traffic sources, whose kinds are listed below. An entry may also be the name of a shipped
    workload, or a workload file.
    """
    spread: bool = False
    """Spread a capture's addresses over all the hosts. Each address belongs to one host."""
    sample: float = Field(1, gt=0, le=1)
    """Keep only this fraction of the connections, and scale every capacity by the same fraction.
    The seed chooses the connections.
    """
    replay: Literal["recorded", "causal"] = "recorded"
    """`recorded` sends each packet at its recorded time. `causal` holds a reply until its request
    has arrived.
    """
    control_delay_s: (
        Annotated[float, Field(ge=0, le=10)] | dict[str, Annotated[float, Field(ge=0, le=10)]]
    ) = 0.0
    """The one-way delay of the control channel. Give one number for all switches, or a mapping from
    switch names to numbers.
    """
    contacts: list[Interval] = []
    """The times when links are up, which the controller knows in advance. A link without contacts
    is always up.
    """
    outages: list[Interval] = []
    """The times when links fail. The controller does not know these in advance."""
    device: DeviceOptions = DeviceOptions()
    read: ReadOptions = ReadOptions()
    acl: AclOptions = AclOptions()

    @model_validator(mode="after")
    def _can_be_sampled(self) -> Self:
        if self.sample < 1 and self.table.shape.wildcard:
            raise ValueError(
                "--sample cannot be used with the wildcard key: connections share wildcard rules, "
                "so a fraction of the connections needs more than that fraction of the table"
            )
        return self

    @property
    def sampler(self) -> Sampler | None:
        """The sampler that chooses the connections, or None if all of them are kept."""
        return Sampler(self.sample, self.seed, self.table.shape) if self.sample < 1 else None

    @contextlib.contextmanager
    def about(self, option: str) -> Iterator[None]:
        """Prefix any InputError in the block with the names of the scenario and of this option."""
        try:
            yield
        except InputError as error:
            raise InputError(f"scenario {self.name or 'options'}: {option}: {error}") from None


def locate(name: str, folder: str, what: str) -> Path:
    """Return the path of `name`, which names a file shipped in `folder` or any other file."""
    path = shipped(folder).get(name) or Path(name)
    if not path.exists():
        raise InputError(f"no {what} or file {name!r}; {suggest(name, shipped(folder))}")
    return path


def _relative_to(name: Any, folder: Path) -> Any:
    if isinstance(name, list):
        return [_relative_to(each, folder) for each in name]
    if not isinstance(name, str) or name == "-":
        return name
    return str(folder / Path(name).expanduser())


def _resolve_paths(document: dict[str, Any], folder: Path) -> None:
    """Resolve a scenario's file paths against the scenario's folder, not the working directory."""
    if isinstance(spec := document.get("topology"), str) and not is_built_in(spec):
        document["topology"] = _relative_to(spec, folder)
    if isinstance(policy := document.get("policy"), str) and ".py:" in policy:
        document["policy"] = _relative_to(policy, folder)
    if isinstance(device := document.get("device"), str):
        device = document["device"] = {"profile": device}
    if isinstance(device, dict) and device.get("profile") not in (None, *shipped(PROFILES)):
        device["profile"] = _relative_to(device["profile"], folder)
    if document.get("p4"):
        document["p4"] = _relative_to(document["p4"], folder)
    if isinstance(acl := document.get("acl"), dict) and "file" in acl:
        acl["file"] = _relative_to(acl["file"], folder)
    if "traffic" in document:
        document["traffic"] = _expand_sources(document["traffic"], folder)


def _expand_sources(traffic: Any, folder: Path, nested: bool = False) -> list[Any]:
    """Return `traffic` as a list of sources, with each workload replaced by its own sources."""
    sources = []
    for item in traffic if isinstance(traffic, list) else [] if traffic is None else [traffic]:
        if isinstance(item, dict) and isinstance(item.get("kind"), str):
            item["kind"] = item["kind"].strip().lower()
        if isinstance(item, str) and not nested:
            path = locate(
                item if item in shipped("traces") else _relative_to(item, folder),
                "traces",
                "workload",
            )
            if path.suffix not in (".yaml", ".yml", ".json"):
                sources.append({"kind": "trace", "file": str(path)})
            else:
                sources += _expand_sources(
                    parse_document(read_text(path), str(path)), path.parent, True
                )
        elif isinstance(item, dict) and "file" in item:
            sources.append({"kind": "trace", **item, "file": _relative_to(item["file"], folder)})
        else:
            sources.append(item)
    return sources


def _assign(document: Any, dotted: str, value: Any) -> None:
    """Set the value at a dotted path, such as `traffic.0.rate_pps`."""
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
    """Load a scenario, apply `settings` in order, and validate the result.

    `name` is the name of a shipped scenario, a file, a file's parsed content, or None for the
    defaults.
    """
    document: Any = {}
    text = ""
    place = "options"
    if isinstance(name, dict):
        _resolve_paths(document := copy.deepcopy(name), Path())
    elif name is not None and (script := split_script(name)):  # a topology, with default options
        document = {"name": script[0].stem, "topology": name}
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
        _resolve_paths(document, path.parent)
    for dotted, value in settings:
        if dotted == "device" and isinstance(value, str):
            dotted = "device.profile"
        _assign(document, dotted, _expand_sources(value, Path()) if dotted == "traffic" else value)
    try:
        scenario = Scenario.model_validate(document)
    except ValidationError as error:
        raise InputError(_explain(error, text, place, [key for key, _ in settings])) from None
    return scenario.model_copy(update={"device": scenario.device.with_profile()})


def option_models(annotation: Any) -> list[type[BaseModel]]:
    """Return the option classes that a type annotation mentions."""
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return [annotation]
    return [model for inner in get_args(annotation) for model in option_models(inner)]


def _explain(error: ValidationError, text: str, place: str, overridden: list[str]) -> str:
    """Describe pydantic's first five errors, each with its location, its option and its cause."""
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
                continue  # pydantic names a branch of a union here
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


_SCALED_BY_SAMPLING = {
    "table": ("size", "sizes", "history"),
    "batch": ("count",),
    "cache": ("entries", "bucket_size"),
    "queue": ("service_rate_per_s", "room"),
    "device": ("updates_per_s", "packet_ins_per_s", "entries_read_per_s"),
    "protect": ("min_rate_per_s", "step_per_s"),
}


def share_of(value: Any, fraction: float) -> Any:
    """Scale a capacity or a rate, or a dict of them. A positive integer stays at least 1."""
    if isinstance(value, dict):
        return {name: share_of(each, fraction) for name, each in value.items()}
    if not value:
        return value
    return max(round(value * fraction), 1) if isinstance(value, int) else value * fraction


def scaled(scenario: Scenario) -> Scenario:
    """Return a scenario with every capacity and rate multiplied by its sampling fraction."""
    if scenario.sample == 1:
        return scenario
    groups = {}
    for group, names in _SCALED_BY_SAMPLING.items():
        options = getattr(scenario, group)
        shares = {name: share_of(getattr(options, name), scenario.sample) for name in names}
        groups[group] = options.model_copy(update=shares)
    return scenario.model_copy(update=groups)
