"""The cells of `compare`: every combination of what was asked for."""

import dataclasses
from collections.abc import Sequence

from controlplane.settings import MAX_TABLE_SIZE
from flowbed.results.sweep import sensible_sizes
from flowbed.scenario.experiment import Experiment
from flowbed.scenario.policy.spec import PolicySpec
from flowbed.scenario.request import PolicyLike, Request, TraceLike

DEFAULT_POLICIES = (
    "fixed:timeout=1",
    "fixed:timeout=10",
    "adaptive",
    "lru",
    "predictive",
    "optimal",
)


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


def cells_of(
    request: Request,
    traces: Sequence[TraceLike],
    policies: Sequence[PolicyLike],
    table_sizes: Sequence[int],
    seeds: Sequence[int],
) -> list[Experiment]:
    table_sizes = [request.scenario(None, [("table.size", n)]).table.size for n in table_sizes]
    specs, cells = specs_of(policies), []
    for trace in {t if isinstance(t, str) else id(t): t for t in traces}.values() or [None]:
        sizes = table_sizes
        for seed in dict.fromkeys(seeds) or [None]:
            base = request.experiment(trace, None, [] if seed is None else [("seed", seed)])
            sizes = sizes or _sizes(base)
            specs = specs or specs_of([*DEFAULT_POLICIES, base.scenario.policy])
            for spec in specs:
                first = base.varied(spec, sizes[0])
                cells += [first.varied(spec, size) for size in dict.fromkeys(sizes)]
    return cells
