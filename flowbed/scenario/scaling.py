"""The settings of a sampled run: every capacity and rate in the sample's share."""

from typing import Any

from flowbed.scenario.options import Scenario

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
