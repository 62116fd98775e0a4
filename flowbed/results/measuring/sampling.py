"""Scales the counts of a sampled run up to the whole traffic, and gives them 95% intervals.

The sampler keeps each connection independently, so a sum over connections has the Horvitz-Thompson
variance. Two effects widen the interval. First, a sample with too many connections also crowds its
table, so capacity misses vary more than the number of connections does. Second, a sample's writes
queue less than those of the whole traffic, so a sample has somewhat fewer in-flight misses.
"""

import math
from collections.abc import Iterable

import numpy as np

from controlplane.flow import Flow
from flowbed.inputs.traces.sampling import Sampler
from flowbed.inputs.traces.trace import Array, keys_of
from flowbed.results.measuring.recorder import SourceCounters
from flowbed.results.metrics import (
    Metric,
    Sampling,
    Unit,
    map_numbers,
    metric_of,
    metric_values,
)
from flowbed.results.result import Result
from flowbed.scenario.experiment import Experiment

MIN_ENTRIES = 100
MIN_CONNECTIONS = 200
CROWDING = 2.0
"""The percentage by which capacity misses rise when the load rises by one percent."""
QUEUEING = 0.15
"""The fraction of in-flight misses that may come from queueing behind other connections' writes."""

_Z = 1.96
_PEAK_Z = 3.0


def _sum_by_connection(sampler: Sampler, flows: Iterable[Flow], values: Array) -> Array:
    """Sum the flows' values for each unit of sampling, which is a connection or a rule key."""
    connections = np.unique(sampler.hashes(keys_of(flows)), return_inverse=True)[1]
    return np.bincount(connections, values)


def _relative_error(parts: Array, fraction: float) -> float:
    """Return the 95% margin of error of `parts.sum()`, as a fraction of that sum.

    `parts` has one value for each sampled connection, and `fraction` is the sampling rate.
    """
    total = float(parts.sum())
    return _Z * math.sqrt((1 - fraction) * float(parts @ parts)) / total if total else 0.0


def _errors(
    experiment: Experiment, sampler: Sampler, counters: SourceCounters, result: Result
) -> dict[str, float]:
    """Return the 95% margin of error of each metric whose declaration gives it an interval."""
    traffic = experiment.traffic
    fraction = sampler.fraction

    def relative_error(flows: Iterable[Flow], values: Array) -> float:
        return _relative_error(_sum_by_connection(sampler, flows, values), fraction)

    missed = counters.missed
    sent = np.bincount(traffic.packets.flow[counters.first :], minlength=len(traffic.flows))
    of_flows = relative_error(traffic.flows, sent > 0)
    of_misses = relative_error(missed, np.fromiter(missed.values(), float, len(missed)))
    queued = QUEUEING * (1 - fraction) * result["in_flight"]
    crowded = CROWDING * of_flows * max(result["repeat_misses"] - result["in_flight"], 0)
    extra_misses = crowded + queued
    relative = {
        Sampling.LIKE_PACKETS: relative_error(traffic.flows, sent),
        Sampling.LIKE_FLOWS: of_flows,
        Sampling.LIKE_MISSES: of_misses + extra_misses / max(result["packet_ins"], 1),
        Sampling.LIKE_REPEAT_MISSES: relative_error(missed, np.array(counters.repeats(), float)),
    }
    errors = {}
    for key, value in sorted(metric_values(result).items()):
        sampling = metric_of(key).sampling
        if not sampling.has_interval:
            continue
        error = relative[sampling] * value
        if sampling is Sampling.LIKE_REPEAT_MISSES:
            error += extra_misses
            # A sample with too few repeat misses also understates their variance. As in a Wilson
            # interval, the variance is therefore taken at the upper bound of the interval.
            error *= 1 + min(error / max(value, 1), 1)
        if key == "peak_installs_per_s":  # Chance alone raises the busiest second of a sample.
            error += _PEAK_Z * math.sqrt(value * (1 - fraction) / fraction)
        # Even a count of 0 has an error, which the rule of three gives.
        errors[key] = round(max(error, 3 * (1 - fraction) / fraction), 1)
    # Every installed rule was evicted, was removed in another way, or is still in the table.
    others = "installs", "expiries", "removals", "pruned", "withdrawn", "peak_occupancy"
    errors["evictions"] = round(min(errors["evictions"], sum(errors[key] for key in others)), 1)
    if result["evictions"] > errors["evictions"] and len(result["switches"]) == 1:
        errors["peak_occupancy"] = 0.0  # An unsampled run would evict too, so its table fills.
    return errors


def _describe_sample(result: Result, fraction: float, errors: dict[str, float]) -> Result:
    """Return the result's `sample` object, with each interval clipped to the possible values."""
    values = metric_values(result)
    distances = {}
    intervals = {}
    for key, error in errors.items():
        value = values[key]
        low = max(value - error, 0)
        high = value + error
        if metric_of(key).unit is Unit.ENTRIES:
            high = min(high, result["table_size"])
        distances[key] = round(max(value - low, high - value), 1)
        intervals[key] = [round(low, 1), round(high, 1)]
    return {"fraction": fraction, "errors": distances, "intervals": intervals}


def scale_up(
    experiment: Experiment, sampler: Sampler, counters: SourceCounters, sampled: Result
) -> Result:
    """Return the estimated result of the whole traffic, given the result of its sample."""
    table = experiment.scenario.table
    fraction = sampler.fraction

    def scale(metric: Metric, value: float) -> float:
        if metric.sampling is Sampling.UNSCALED:
            return value
        return round(value / fraction) if isinstance(value, int) else round(value / fraction, 2)

    result = map_numbers(sampled, scale)
    # `delivered` absorbs the rounding, so that every packet is still accounted for.
    accounted = round((sampled["delivered"] + sum(sampled["dropped"].values())) / fraction)
    result["delivered"] = accounted - sum(result["dropped"].values())
    for name, switch in result["switches"].items():
        switch["table_size"] = table.size_of(name)
    result["table_size"] = table.size_of(result["watch"])
    # The sample's table size was rounded, so a scaled occupancy could exceed the full size.
    for owner in (result, *result["switches"].values()):
        for key in ("mean_occupancy", "peak_occupancy"):
            owner[key] = min(owner[key], owner["table_size"])
    errors = _errors(experiment, sampler, counters, result)
    result["sample"] = _describe_sample(result, fraction, errors)
    entries = min(switch["table_size"] for switch in sampled["switches"].values())
    connections = len(np.unique(sampler.hashes(keys_of(counters.missed))))
    if entries < MIN_ENTRIES:
        result["warnings"].append(
            f"the sample's table has only {entries} entries, too small to trust: it evicts more "
            f"than the full table would. Raise --sample until the table has {MIN_ENTRIES} entries"
        )
    if connections < MIN_CONNECTIONS:
        result["warnings"].append(
            f"the sample has only {connections} connections or keys, too few to trust its "
            "intervals. Raise --sample"
        )
    return result
