"""Scales a sampled run's counts back up, and says how far each may be out.

Connections are kept independently, so a sum over them has the Horvitz-Thompson variance. Two things
widen it. A sample with too many connections also crowds its table, so misses that come from lack of
room vary more than the connections do. And a sample's writes queue less than the whole's, so it has
somewhat fewer packets in flight.
"""

import dataclasses
import math
from typing import Any

import numpy as np

from controlplane.counters import Counters
from flowbed.inputs.traces.sampling import Sampler
from flowbed.inputs.traces.trace import Array, keys_of
from flowbed.results.measuring.recorder import SourceCounters
from flowbed.scenario.experiment import Experiment

LEAST_ENTRIES = 100
LEAST_CONNECTIONS = 200
CROWDING = 2.0
"""How many per cent such misses rise for each per cent of load."""
QUEUEING = 0.15
"""The share of the packets in flight that may be due to other connections' writes."""

_Z = 1.96
_PEAK_Z = 3.0
_COUNTS = {
    *(field.name for field in dataclasses.fields(Counters)),
    *"packets delivered duplicates flows connections repeat_misses".split(),
    *"mean_occupancy peak_occupancy peak_installs_per_s control_messages control_bytes".split(),
} - {"polls", "polls_failed"}
_INNER_COUNTS = _COUNTS | {
    *"misses misses_first_5_s setups occupancy active queue delivered_bits dropped drops".split(),
    *"lookups hits decisions_saved peak_entries updates merged peak_length".split(),
}
_OF_ROOM = {"repeat_misses", "evictions", "bypasses", "drop_flows", "cache_hits", "in_flight"}


def _scale(value: Any, fraction: float, counts: bool) -> Any:
    if isinstance(value, dict):
        return {k: _scale(v, fraction, counts or k in _INNER_COUNTS) for k, v in value.items()}
    if isinstance(value, list):
        return [_scale(each, fraction, counts) for each in value]
    if not counts or isinstance(value, bool) or not isinstance(value, (int, float)):
        return value
    return round(value / fraction) if isinstance(value, int) else round(value / fraction, 2)


def _by_unit(sampler: Sampler, flows: Any, values: Array) -> Array:
    units = np.unique(sampler.hashes(keys_of(flows)), return_inverse=True)[1]
    return np.bincount(units, values)


def _spread(parts: Array, fraction: float) -> float:
    """The relative half-width for their sum."""
    total = float(parts.sum())
    return _Z * math.sqrt((1 - fraction) * float(parts @ parts)) / total if total else 0.0


def _errors(
    experiment: Experiment,
    sampler: Sampler,
    source_counters: SourceCounters,
    result: dict[str, Any],
) -> dict[str, float]:
    traffic = experiment.traffic
    fraction = sampler.fraction
    missed = source_counters.missed
    counts = np.fromiter(missed.values(), float, len(missed))
    keys = list(missed)
    misses = _by_unit(sampler, missed, counts)
    sent = np.bincount(traffic.packets.flow[source_counters.first :], minlength=len(traffic.flows))
    of_packets = _spread(_by_unit(sampler, traffic.flows, sent), fraction)
    of_flows = _spread(_by_unit(sampler, traffic.flows, sent > 0), fraction)
    of_misses = _spread(misses, fraction)
    of_repeats = _spread(
        _by_unit(sampler, keys, np.array(source_counters.repeats(), float)), fraction
    )
    queued = QUEUEING * (1 - fraction) * result["in_flight"]
    crowded = CROWDING * of_flows * max(result["repeat_misses"] - result["in_flight"], 0)
    more = crowded + queued
    errors = {}
    for key in sorted(_COUNTS):
        value = result[key]
        if key in ("packets", "delivered", "duplicates"):
            error = of_packets * value
        elif key in ("flows", "connections"):
            error = of_flows * value
        elif key in _OF_ROOM:
            # A sample with too few of these also understates their spread. So that is taken
            # where the interval ends, which is a Wilson interval's remedy.
            error = of_repeats * value + more
            error *= 1 + min(error / max(value, 1), 1)
        else:
            error = (of_misses + more / max(result["packet_ins"], 1)) * value
        if key == "peak_installs_per_s":  # the busiest second is also the luckiest
            error += _PEAK_Z * math.sqrt(value * (1 - fraction) / fraction)
        # Even a count of none is only known to the rule of three.
        errors[key] = round(max(error, 3 * (1 - fraction) / fraction), 1)
    # A rule that was installed has been evicted, has left otherwise, or is still there.
    others = "installs", "expiries", "removals", "pruned", "withdrawn", "peak_occupancy"
    errors["evictions"] = round(min(errors["evictions"], sum(errors[key] for key in others)), 1)
    if result["evictions"] > errors["evictions"] and len(result["switches"]) == 1:
        errors["peak_occupancy"] = 0.0  # the whole evicts too, so it is as full
    return errors


def _intervals(result: dict[str, Any], errors: dict[str, float]) -> dict[str, list[float]]:
    """Cut to what is possible."""
    most = dict.fromkeys(("mean_occupancy", "peak_occupancy"), result["table_size"])
    return {
        key: [max(result[key] - error, 0), min(result[key] + error, most.get(key, math.inf))]
        for key, error in errors.items()
    }


def estimate(
    experiment: Experiment,
    sampler: Sampler,
    source_counters: SourceCounters,
    sampled: dict[str, Any],
) -> dict[str, Any]:
    scenario = experiment.scenario
    fraction = sampler.fraction
    result = {
        key: value if key == "scenario" else _scale(value, fraction, key in {*_COUNTS, "dropped"})
        for key, value in sampled.items()
    }
    result["delivered"] += (
        round((sampled["delivered"] + sum(sampled["dropped"].values())) / fraction)
        - sum(result["dropped"].values())
        - result["delivered"]
    )
    result["timeouts"] = [[t, round(count / fraction)] for t, count in sampled["timeouts"]]
    for name, switch in result["switches"].items():
        switch["table_size"] = scenario.table.size_of(name)
    result["table_size"] = scenario.table.size_of(result["watch"])
    for each in (result, *result["switches"].values()):  # the sample's table was rounded
        for key in ("mean_occupancy", "peak_occupancy"):
            each[key] = min(each[key], each["table_size"])
    intervals = _intervals(result, _errors(experiment, sampler, source_counters, result))
    result["sample"] = {
        "fraction": fraction,
        "errors": {
            key: round(max(result[key] - low, high - result[key]), 1)
            for key, (low, high) in intervals.items()
        },
        "intervals": {key: [round(end, 1) for end in ends] for key, ends in intervals.items()},
    }
    least = min(switch["table_size"] for switch in sampled["switches"].values())
    units = len(np.unique(sampler.hashes(keys_of(source_counters.missed))))
    if least < LEAST_ENTRIES:
        result["warnings"].append(
            f"the sample's table has only {least} entries, too small to trust: it evicts more than "
            f"the whole would. Give a share that leaves it {LEAST_ENTRIES}"
        )
    if units < LEAST_CONNECTIONS:
        result["warnings"].append(
            f"the sample has only {units} connections or keys, too few to trust its intervals"
        )
    return result
