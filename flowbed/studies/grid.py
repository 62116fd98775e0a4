"""The cells of `compare`: every combination of what was asked for."""

import dataclasses
import json
import math
from collections.abc import Mapping, Sequence
from itertools import product
from typing import Any

from controlplane.errors import InputError, suggest
from controlplane.settings import MAX_TABLE_SIZE
from flowbed.scenario.experiment import Experiment
from flowbed.scenario.policy.spec import PolicySpec
from flowbed.scenario.request import PolicyLike, Request, TraceLike, listed, plain
from flowbed.studies.sweep import sensible_sizes

DEFAULT_POLICIES = (
    "fixed:timeout=1",
    "fixed:timeout=10",
    "adaptive",
    "lru",
    "predictive",
    "optimal",
)
MAX_CELLS = 10_000

Variation = dict[str, Any]


def specs_of(policies: Sequence[PolicyLike]) -> list[PolicySpec]:
    """Without repeats. Objects that differ in what their names do not show are numbered."""
    specs: dict[str, PolicySpec] = {}
    for policy in {p if isinstance(p, str) else id(p): p for p in policies}.values():
        spec = first = PolicySpec.of(policy)
        number = 1
        while spec.text in specs and (spec.given or specs[spec.text].given):
            number += 1
            spec = dataclasses.replace(first, name=f"{first.name} #{number}")
        spec.check()
        specs[spec.text] = spec
    return list(specs.values())


def _sizes(base: Experiment) -> list[int]:
    own = base.scenario.table.size
    if "size" in base.scenario.table.model_fields_set:
        return [max(own // 2, 1), own, min(own * 2, MAX_TABLE_SIZE)]
    return sensible_sizes(base)


def _with_options(spec: PolicySpec, options: Mapping[str, Any]) -> tuple[PolicySpec, Variation]:
    """With those of the options that it has."""
    known = spec.option_names() if options else []
    own = {name: value for name, value in options.items() if name in known}
    if twice := own.keys() & dict(spec.options).keys():
        raise InputError(f"policy {spec.text}: {min(twice)} is also varied; give it once")
    texts = ((name, v if isinstance(v, str) else json.dumps(v)) for name, v in own.items())
    varied = dataclasses.replace(spec, options=(*spec.options, *texts))
    return varied, {f"policy.{name}": value for name, value in own.items()}


def _combinations(vary: Mapping[str, list[Any]]) -> list[Variation]:
    return [dict(zip(vary, values, strict=True)) for values in product(*vary.values())]


def _variants(
    specs: list[PolicySpec], vary: dict[str, list[Any]]
) -> list[tuple[PolicySpec, Variation]]:
    options = {dotted.removeprefix("policy."): values for dotted, values in vary.items()}
    known = {name for spec in specs for name in spec.option_names()} if options else set()
    for name in options.keys() - known:
        raise InputError(f"--vary policy.{name}: no policy has it; {suggest(name, sorted(known))}")
    variants = (_with_options(spec, each) for spec in specs for each in _combinations(options))
    return list({spec.text: (spec, variation) for spec, variation in variants}.values())


def cells_of(
    request: Request,
    traces: Sequence[TraceLike],
    policies: Sequence[PolicyLike],
    table_sizes: Sequence[int],
    seeds: Sequence[int],
    vary: Mapping[str, Any],
) -> list[Experiment]:
    varied = {
        dotted: list({repr(v): v for v in plain(listed(vs))}.values())
        for dotted, vs in vary.items()
    }
    for dotted, given in (("policy", policies), ("table.size", table_sizes), ("seed", seeds)):
        if given and dotted in varied:
            raise InputError(f"--vary {dotted}: it has a flag that is given too; give it once")
    for dotted, values in varied.items():
        if not values or request.fixes(dotted):
            raise InputError(f"--vary {dotted}: give it values, and do not set it as well")
    policies, seeds = varied.pop("policy", policies), varied.pop("seed", seeds)
    table_sizes = varied.pop("table.size", table_sizes)
    if (
        math.prod(map(len, varied.values()))
        * math.prod(len(each) or 1 for each in (traces, policies, table_sizes, seeds))
        > MAX_CELLS
    ):
        raise InputError(f"more than the limit of {MAX_CELLS:,} cells; vary less at once")
    table_sizes = [request.scenario(None, [("table.size", n)]).table.size for n in table_sizes]
    of_policy = {
        dotted: varied.pop(dotted) for dotted in list(varied) if dotted.startswith("policy.")
    }
    variants, cells = _variants(specs_of(policies), of_policy) if policies else [], []
    distinct: list[TraceLike | None] = list(
        {t if isinstance(t, str) else id(t): t for t in traces}.values()
    ) or [None]
    settings = [
        (variation, [*variation.items(), *([] if seed is None else [("seed", seed)])])
        for seed, variation in product(dict.fromkeys(seeds) or [None], _combinations(varied))
    ]
    for _, changes in settings:
        request.expect(request.scenario(distinct[0], changes))
    for trace in distinct:
        sizes = table_sizes
        for variation, changes in settings:
            base = request.experiment(trace, None, changes)
            sizes = sizes or _sizes(base)
            variants = variants or _variants(
                specs_of([*DEFAULT_POLICIES, base.scenario.policy]), of_policy
            )
            for spec, own in variants:
                if spec.optimal and not policies and base.scenario.table.shape.wildcard:
                    continue  # nobody asked for it
                first = dataclasses.replace(base.varied(spec, sizes[0]), variation=variation | own)
                cells += [first.varied(spec, size) for size in dict.fromkeys(sizes)]
    return cells
