"""Turns the arguments of `compare` into jobs, one for each combination of their values."""

import dataclasses
import json
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from itertools import pairwise, product
from typing import Any, NamedTuple

import numpy as np

from controlplane.errors import InputError, suggest
from controlplane.settings import MAX_TABLE_SIZE
from flowbed.scenario.builder import ExperimentBuilder, PolicyLike, TraceLike, listed, plain
from flowbed.scenario.experiment import Experiment, TimeWindow
from flowbed.scenario.policy.spec import PolicySpec
from flowbed.scenario.traffic import window_edge_s
from flowbed.studies.sweep import sensible_sizes
from flowbed.traffic.sources import CaptureSource

DEFAULT_POLICIES = (
    "fixed:timeout=1",
    "fixed:timeout=10",
    "adaptive",
    "lru",
    "predictive",
    "optimal",
)
MAX_JOBS = 10_000

Variation = dict[str, Any]
"""The value of each varied option in one job, by the option's dotted name."""


def specs_of(policies: Sequence[PolicyLike | PolicySpec]) -> list[PolicySpec]:
    """Return the checked spec of each policy, without repeats.

    Different instances that would be shown under the same name get a number, as in `Gap #2`.
    """
    specs: dict[str, PolicySpec] = {}
    for policy in {p if isinstance(p, str) else id(p): p for p in policies}.values():
        spec = first = PolicySpec.of(policy)
        if (other := specs.get(spec.shown, spec)) != spec and (spec.label or other.label):
            raise InputError(f"two policies have the label {spec.shown!r}")
        number = 1
        while spec.shown in specs and (spec.given or specs[spec.shown].given):
            number += 1
            spec = dataclasses.replace(first, name=f"{first.name} #{number}")
        spec.check()
        specs[spec.shown] = spec
    return list(specs.values())


def policies_of(given: Any) -> list[PolicyLike | PolicySpec]:
    """Return a list of policies, given one policy, several, or a mapping from labels."""
    if isinstance(given, Mapping):
        return [PolicySpec.of(policy).labelled(label) for label, policy in given.items()]
    return listed(given)


def _default_sizes(base: Experiment) -> list[int]:
    """Return three table sizes around the scenario's own, or three that suit its traffic."""
    own = base.scenario.table.size
    if "size" in base.scenario.table.model_fields_set:
        return [max(own // 2, 1), own, min(own * 2, MAX_TABLE_SIZE)]
    return sensible_sizes(base)


def _with_sizes(
    whole: Experiment, sizes: Sequence[int], given: bool
) -> tuple[Experiment, Sequence[int]]:
    """Return the experiment, perhaps with a warning added, and the table sizes to sweep.

    If `table.sizes` names every switch, the swept size has no effect, so only one size is returned.
    If the user chose the sizes (`given` is true), they are kept and a warning is added instead.
    """
    table = whole.scenario.table
    if not table.sizes.keys() >= set(whole.topology.switches):
        return whole, sizes
    if not given:
        return whole, [table.size]
    warning = "--table-size has no effect, since table.sizes gives every switch a size of its own"
    return dataclasses.replace(whole, warnings=[*whole.warnings, warning]), sizes


def with_values(spec: PolicySpec, options: Mapping[str, Any]) -> PolicySpec:
    """Return the policy with these options added."""
    texts = ((name, v if isinstance(v, str) else json.dumps(v)) for name, v in options.items())
    return dataclasses.replace(spec, options=(*spec.options, *texts))


def _with_options(spec: PolicySpec, options: Mapping[str, Any]) -> tuple[PolicySpec, Variation]:
    """Apply to a policy the `options` that it accepts. Return the new spec and those options."""
    known = spec.option_names() if options else []
    own = {name: value for name, value in options.items() if name in known}
    if twice := own.keys() & dict(spec.options).keys():
        raise InputError(f"policy {spec.text}: {min(twice)} is also varied; give it once")
    varied = with_values(spec, own)
    if spec.label and own:
        varied = varied.labelled(", ".join([spec.label, *(f"{k}={v}" for k, v in own.items())]))
    return varied, {f"policy.{name}": value for name, value in own.items()}


def combinations(vary: Mapping[str, list[Any]]) -> list[Variation]:
    return [dict(zip(vary, values, strict=True)) for values in product(*vary.values())]


def _check_known(flag: str, names: Iterable[str], specs: list[PolicySpec]) -> None:
    for name in names:
        known = {option for spec in specs for option in spec.option_names()}
        if name not in known:
            raise InputError(
                f"{flag} policy.{name}: no policy has it; {suggest(name, sorted(known))}"
            )


def _ready_to_tune(spec: PolicySpec, tuned: Sequence[str]) -> PolicySpec:
    """Label a policy that will be tuned, so that it has one name whichever values are chosen."""
    if not (own := [name for name in tuned if name in spec.option_names()]):
        return spec
    for name in own:
        # The name of an instance lists the options that differ from their defaults. An option
        # without a default needed some value to make the instance, and tuning replaces that value.
        if (
            spec.given
            and spec.given.get().__dataclass_fields__[name].default is dataclasses.MISSING
        ):
            shorter = re.sub(f"(?<=[:,]){name}=[^, ]*,?", "", spec.name)
            spec = dataclasses.replace(spec, name=re.sub(r"[:,]( #\d+)?$", r"\1", shorter))
        if name in dict(spec.options) or (spec.given and re.search(f"[:,]{name}=", spec.name)):
            raise InputError(
                f"--tune policy.{name}: the policy {spec.text} already sets {name}; "
                "leave the option out of the policy, so that it can be tuned"
            )
    return spec if spec.label else spec.labelled(spec.text)


def _default_specs(own_policy: str, tuned: Sequence[str]) -> list[PolicySpec]:
    """Return the standard policies, without the options that are tuned, and the scenario's own."""
    standard = [
        dataclasses.replace(spec, options=tuple(o for o in spec.options if o[0] not in tuned))
        for spec in map(PolicySpec.parse, DEFAULT_POLICIES)
    ]
    return specs_of([*standard, own_policy])


def _variants(
    specs: list[PolicySpec], vary: dict[str, list[Any]], tuned: Sequence[str]
) -> list[tuple[PolicySpec, Variation]]:
    """Return each policy with each combination of the varied options that it accepts."""
    options = {dotted.removeprefix("policy."): values for dotted, values in vary.items()}
    _check_known("--vary", options, specs)
    _check_known("--tune", tuned, specs)
    specs = [_ready_to_tune(spec, tuned) for spec in specs]
    variants = (_with_options(spec, each) for spec in specs for each in combinations(options))
    return list({spec.shown: (spec, variation) for spec, variation in variants}.values())


class Grid(NamedTuple):
    """The values that `compare` is asked to combine. An empty sequence means the default."""

    traces: Sequence[TraceLike]
    policies: Sequence[PolicyLike | PolicySpec]
    table_sizes: Sequence[int]
    seeds: Sequence[int]
    vary: Mapping[str, Any]
    windows: int | None
    tune: Mapping[str, Any] | None = None


def _distinct(values: Any) -> list[Any]:
    return list({repr(v): v for v in plain(listed(values))}.values())


def checked_tune(grid: Grid) -> dict[str, list[Any]]:
    """Check the options to tune, and return the distinct values of each."""
    if not isinstance(grid.tune or {}, Mapping):
        raise InputError('tune is a mapping, such as {"policy.timeout": [1, 5, 10]}')
    tune = {dotted: _distinct(values) for dotted, values in (grid.tune or {}).items()}
    for dotted, values in tune.items():
        if not str(dotted).startswith("policy."):
            raise InputError(
                f"--tune {dotted}: only a policy's options can be tuned, as in policy.timeout; "
                "to sweep an option of the scenario, use --vary"
            )
        if dotted in grid.vary:
            raise InputError(f"--tune {dotted}: this option is also varied; give it once")
        if len(values) < 2:
            raise InputError(f"--tune {dotted}: give at least two different values to choose from")
        if any(isinstance(value, float) and not math.isfinite(value) for value in values):
            raise InputError(f"--tune {dotted}: every number must be finite")
    if math.prod(map(len, tune.values())) > MAX_JOBS:
        raise InputError(f"more than the limit of {MAX_JOBS:,} simulations; tune fewer values")
    return tune


def _checked(grid: Grid, builder: ExperimentBuilder) -> Grid:
    """Check a grid, and return it in normal form.

    In normal form, each varied option has a list of distinct values. The policy, table size and
    seed are in their own fields, even if they were given with --vary.
    """
    varied = {dotted: _distinct(values) for dotted, values in grid.vary.items()}
    flagged: dict[str, Sequence[Any]] = {
        "policy": grid.policies,
        "table.size": grid.table_sizes,
        "seed": grid.seeds,
    }
    for dotted, values in varied.items():
        if flagged.get(dotted):
            raise InputError(f"--vary {dotted}: this option's own flag is given too; give it once")
        if not values or builder.fixes(dotted):
            raise InputError(
                f"--vary {dotted}: give the option values here, and do not set it as well"
            )
    policies, sizes, seeds = (varied.pop(dotted, given) for dotted, given in flagged.items())
    windows = None if grid.windows is None else _checked_window_count(plain(grid.windows))
    dimensions = (*varied.values(), grid.traces, policies, sizes, seeds)
    if math.prod(len(side) or 1 for side in dimensions) * (windows or 1) > MAX_JOBS:
        raise InputError(f"more than the limit of {MAX_JOBS:,} simulations; vary fewer values")
    sizes = [builder.scenario(None, [("table.size", n)]).table.size for n in sizes]
    return Grid(grid.traces, policies, sizes, seeds, varied, windows, checked_tune(grid))


def jobs_of(builder: ExperimentBuilder, asked: Grid) -> list[Experiment]:
    """Return an experiment for each combination in the grid. They share traffic where they can."""
    return [job for jobs in jobs_by_trace(builder, asked) for job in jobs]


def jobs_by_trace(builder: ExperimentBuilder, asked: Grid) -> list[list[Experiment]]:
    """Return the jobs of `jobs_of` in one list for each trace. Tuned options are not yet set."""
    grid = _checked(asked, builder)
    by_trace = []
    tuned = [dotted.removeprefix("policy.") for dotted in grid.tune or ()]
    of_policy = {dotted: vs for dotted, vs in grid.vary.items() if dotted.startswith("policy.")}
    varied = {dotted: vs for dotted, vs in grid.vary.items() if dotted not in of_policy}
    variants = _variants(specs_of(grid.policies), of_policy, tuned) if grid.policies else []
    distinct: list[TraceLike | None] = list(
        {t if isinstance(t, str) else id(t): t for t in grid.traces}.values()
    ) or [None]
    settings = [
        (variation, [*variation.items(), *([] if seed is None else [("seed", seed)])])
        for seed, variation in product(dict.fromkeys(grid.seeds) or [None], combinations(varied))
    ]
    for _, changes in settings:
        builder.expect(builder.scenario(distinct[0], changes))
    for trace in distinct:
        jobs: list[Experiment] = []
        sizes = grid.table_sizes
        for variation, changes in settings:
            whole = builder.experiment(trace, None, changes)
            sizes = sizes or _default_sizes(whole)
            variants = variants or _variants(
                _default_specs(whole.scenario.policy, tuned), of_policy, tuned
            )
            whole, own_sizes = _with_sizes(whole, sizes, bool(grid.table_sizes))
            bases = [] if grid.windows else [whole]
            for window, time_range in _windows_of(whole, grid.windows) if grid.windows else ():
                part = builder.experiment(trace, None, [*changes, *time_range], window)
                bases.append(dataclasses.replace(part, watch=whole.watch, warnings=whole.warnings))
            for base, (spec, own) in product(bases, variants):
                if spec.optimal and not grid.policies and base.scenario.table.shape.wildcard:
                    continue  # optimal is only a default here, and cannot run with wildcards
                first = base.varied(spec, own_sizes[0])
                first = dataclasses.replace(first, variation=variation | own)
                jobs += [first.varied(spec, size) for size in dict.fromkeys(own_sizes)]
        by_trace.append(jobs)
    return by_trace


OptionChanges = list[tuple[str, Any]]


def _checked_window_count(windows: object) -> int:
    if type(windows) is not int or windows < 1:
        raise InputError(f"--windows {windows}: give a whole number, from 1 up")
    return windows


def _windows_of(whole: Experiment, count: int) -> list[tuple[TimeWindow, OptionChanges]]:
    """Split a run into `count` equal time windows.

    Each window comes with its `start_s` and `duration_s` options, which shift the schedules of the
    links and of the ACL to the window's start.
    """
    scenario = whole.scenario
    window_s = whole.duration_s / count
    if not any(isinstance(source, CaptureSource) for source in scenario.traffic):
        raise InputError("--windows is for a capture; to repeat a workload, give several --seed")
    if scenario.warm_up_s and scenario.warm_up_s >= window_s:
        raise InputError(
            f"--warm-up {scenario.warm_up_s:g} leaves nothing to measure: each of the {count:,} "
            f"windows lasts {window_s:,.6g} s, and has a warm-up of its own"
        )
    times_s = whole.traffic.packets.time_s
    edges_s = np.array([window_edge_s(whole.duration_s, n, count) for n in range(count + 1)])
    firsts = np.searchsorted(times_s, edges_s[:-1] + scenario.warm_up_s)
    ends = np.append(np.searchsorted(times_s, edges_s[1:-1]), len(times_s))
    if empty := int(np.count_nonzero(firsts >= ends)):
        raise InputError(
            f"--windows {count} is more than the traffic can fill: {empty:,} of the windows "
            f"of {window_s:,.6g} s would have no packet to measure"
        )
    spans: list[tuple[float, float | None]] = [
        (start_s, end_s - start_s)
        for start_s, end_s in pairwise((scenario.start_s + edges_s).tolist())
    ]
    if scenario.duration_s != whole.duration_s:  # the last window ends with the capture
        spans[-1] = spans[-1][0], None
    return [
        (
            TimeWindow(number, count, scenario.start_s, scenario.duration_s),
            [("start_s", start_s), ("duration_s", duration_s)],
        )
        for number, (start_s, duration_s) in enumerate(spans, 1)
    ]
