"""Builds experiments from the arguments of a command, or of a function of the Python API."""

import dataclasses
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from pydantic_core import PydanticSerializationError, to_jsonable_python

from controlplane import Policy
from controlplane.errors import InputError, suggest
from flowbed.flags import FLAGS
from flowbed.inputs.network import load_network
from flowbed.inputs.traces.options import ReadOptions
from flowbed.inputs.traces.reader import read_trace
from flowbed.inputs.traces.sampling import Sampler
from flowbed.inputs.traces.trace import Trace
from flowbed.scenario.experiment import Experiment, TimeWindow, prepare
from flowbed.scenario.options import Scenario, load_scenario
from flowbed.scenario.policy.spec import PolicySpec
from flowbed.scenario.traffic import PlacedTraffic

PathLike = str | os.PathLike[str]
ScenarioLike = PathLike | Mapping[str, Any] | None
TraceLike = PathLike | Trace | Sequence[PathLike]
"""A file, a trace that has been read, or a sequence of the files of one capture."""
PolicyLike = str | Policy
_DAY_S = 86_400.0


def listed(value: Any) -> list[Any]:
    """Return a value as a list: [] for None, [value] for one value, and list(value) for several."""
    if value is None:
        return []
    several = isinstance(value, Iterable) and not isinstance(value, (str, bytes, Mapping))
    return list(value) if several else [value]


def plain(value: Any) -> Any:
    """Convert a value to the types that YAML gives, with no tuples, paths or NumPy numbers."""
    try:
        return to_jsonable_python(value, fallback=lambda other: other.tolist())
    except (PydanticSerializationError, AttributeError):
        raise InputError(f"{value!r} cannot be the value of an option") from None


class ExperimentBuilder:
    """Combines a scenario with flags and --set options, and makes experiments from them.

    Flags override the scenario, and --set overrides flags. Each traffic file is read only once,
    however many experiments use it.
    """

    def __init__(
        self,
        scenario: ScenarioLike,
        options: Mapping[str, Any],
        step: Callable[[str], None] | None = None,
    ) -> None:
        for name in options.keys() - {*FLAGS, "set"}:
            raise InputError(f"no option {name!r}; {suggest(name, [*FLAGS, 'set'])}")
        if isinstance(scenario, (Trace, Policy)):
            raise InputError("the first argument is the scenario; write trace= and policy=")
        if not isinstance(settings := options.get("set") or {}, Mapping):
            raise InputError('set is a mapping, such as {"control_delay_s": 0.01}')
        self._scenario = plain(scenario)
        self._flags = {
            FLAGS[n].option: v for n, v in options.items() if n != "set" and v is not None
        }
        self._settings = dict(settings)
        self._step = step
        self._samplers: set[Sampler | None] = set()
        self._placed: dict[str, PlacedTraffic] = {}
        self._given_traces: dict[str, Trace] = {}
        self._traces: dict[tuple[object, ...], Trace] = {}

    def fixes(self, dotted: str) -> bool:
        """Return whether a flag or --set gives this option a value."""
        return dotted in self._flags or dotted in self._settings

    def _trace_name(self, trace: TraceLike) -> str | list[str]:
        """Return the value of a traffic source's `file` option that refers to `trace`.

        A `Trace` object has no file, so it is stored under a unique name, and that name is
        returned.
        """
        pieces = listed(trace)
        if pieces and all(isinstance(piece, (str, os.PathLike)) for piece in pieces):
            return sorted(map(os.fspath, pieces)) if pieces[1:] else os.fspath(pieces[0])
        if not isinstance(trace, Trace):
            raise InputError(f"trace {trace!r}: give a file, or what read_trace returns")
        name = trace.name
        while self._given_traces.setdefault(name, trace) is not trace:
            name += "'"
        return name

    def expect(self, scenario: Scenario) -> None:
        """Register the sampler of a scenario that will be prepared later.

        Sampling happens while a file is read. If every scenario is registered first, one pass over
        the file can keep the packets that any of the scenarios needs.
        """
        self._samplers.add(scenario.sampler)

    def _read(self, pieces: tuple[str, ...], scenario: Scenario) -> Trace:
        """Return the trace in the files `pieces`, and read the files only if it is not cached."""
        options = scenario.read
        if trace := self._given_traces.get(pieces[0]):
            if options != ReadOptions():
                raise InputError(
                    f"{trace.name} has already been read; give read_trace the options under `read`"
                )
            return trace
        self.expect(scenario)
        samplers = frozenset(() if None in self._samplers else filter(None, self._samplers))
        if (key := (pieces, options.model_dump_json(), samplers)) not in self._traces:
            self._traces[key] = read_trace(pieces, options, samplers, self._step)
        return self._traces[key]

    def scenario(
        self, trace: TraceLike | None = None, changes: Sequence[tuple[str, Any]] = ()
    ) -> Scenario:
        """Return the scenario with `trace` as its traffic, and with `changes` applied last."""
        flags = dict(self._flags)
        name = self._scenario
        if trace is not None:
            flags["traffic"] = [{"kind": "trace", "file": (file := self._trace_name(trace))}]
            if name is None:
                flags["name"] = Path(listed(file)[0]).name
        elif name is None:
            name = "default"
        scenario = load_scenario(name, plain([*flags.items(), *self._settings.items(), *changes]))
        given = {*self._settings, *(dotted for dotted, _ in changes)}
        moved = scenario.watch and "topology" in given and "watch" not in given
        if moved and scenario.watch not in load_network(scenario.topology).switches:
            return scenario.model_copy(update={"watch": None})  # the switch was in the old topology
        return scenario

    def open_ended(self, trace: TraceLike | None) -> list[tuple[str, Any]]:
        """Return the changes to the scenario for a run in which the user sends the traffic.

        Such a run does without the default scenario's traffic. If it has no traffic and no
        duration, it is measured for up to a day.
        """
        changes: list[tuple[str, Any]] = []
        if self._scenario is None and trace is None:
            if not any(dotted.partition(".")[0] == "traffic" for dotted in self._settings):
                changes.append(("traffic", []))
            endless = not self.fixes("duration_s")
        else:
            scenario = self.scenario(trace)
            endless = not (scenario.traffic or scenario.duration_s)
        return [*changes, ("duration_s", _DAY_S)] if endless else changes

    def experiment(
        self,
        trace: TraceLike | None = None,
        policy: PolicyLike | None = None,
        changes: Sequence[tuple[str, Any]] = (),
        window: TimeWindow | None = None,
    ) -> Experiment:
        """Prepare an experiment, and warn of any option that both a flag and --set give."""
        scenario = self.scenario(trace, changes)
        spec = None if policy is None or "policy" in self._settings else PolicySpec.of(policy)
        if spec:
            scenario = scenario.model_copy(update={"policy": spec.text})
        experiment = prepare(scenario, self._read, spec, self._placed, window)
        flags = {*self._flags, *(["policy"] if policy else []), *(["traffic"] if trace else [])}
        clashes = [
            f"{dotted} is given by its flag and by --set; the value of --set is used"
            for dotted in sorted(flags & self._settings.keys())
        ]
        return dataclasses.replace(experiment, warnings=[*experiment.warnings, *clashes])
