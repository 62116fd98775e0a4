"""Evaluates the miss curves for `flowbed curves`, and guesses a first size for `flowbed size`."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from controlplane.errors import InputError
from controlplane.settings import MAX_TABLE_SIZE
from controlplane.table.flowtable import switch_timeout_s
from flowbed.inputs.traces.trace import Array
from flowbed.results.metrics import Better, metric_of
from flowbed.results.summary.groups import traffic_of
from flowbed.scenario.experiment import Experiment
from flowbed.scenario.options import share_of
from flowbed.studies.curves.reuse import PointMetrics, ReuseAnalysis, reuse_of

MAX_POINTS = 10_000
_MAX_DEFAULT_POINTS = 18
_ALLOWED_OPTIONS = (
    "read.",
    "acl.",
    "table.acl_size.",
    "table.key.",
    "duration_s.",
    "sample.",
    "seed.",
)


class RequestedPoints(NamedTuple):
    """The points that the user asked for. An empty sequence means that flowbed chooses them."""

    table_size: Sequence[int]
    timeout: Sequence[float]
    packets: Sequence[int]
    threshold_timeout: Sequence[float]

    def check(self) -> None:
        """Raise InputError if there are too many points, or one is out of range."""
        whole = ("table_size", "packets")
        for name, values in self._asdict().items():
            flag = f"--{name.replace('_', '-')}"
            kinds = (int,) if name in whole else (int, float)
            least, most = (1, MAX_TABLE_SIZE) if name in whole else (0.001, 1e9)
            if len(values) > MAX_POINTS:
                raise InputError(f"{flag}: more than the limit of {MAX_POINTS:,} points")
            for value in (v for v in values if type(v) not in kinds or not least <= v <= most):
                what = "a whole number" if name in whole else "a number of seconds"
                raise InputError(f"{flag} {value}: give {what}, from {least} to {most:,.0f}")


def check_settings(settings: Iterable[str]) -> None:
    """Raise InputError for a --set option that has no effect on the curves."""
    for dotted in (each for each in settings if not f"{each}.".startswith(_ALLOWED_OPTIONS)):
        raise InputError(
            f"--set {dotted}: curves model one table and no controller, so only "
            "options under `read` and `acl` apply"
        )


def _round_numbers(least: float, most: float) -> list[float]:
    """Return round numbers from `least` up to the first that reaches `most`.

    A wider range gets coarser steps, so that there are not too many numbers.
    """
    powers = range(math.floor(math.log10(least)), math.ceil(math.log10(max(most, least))) + 2)
    for steps in ((1, 1.5, 2, 3, 5, 7), (1, 2, 5), (1, 3)):
        numbers = [n for p in powers for step in steps if (n := float(f"{step}e{p}")) >= least]
        if len(numbers := numbers[: np.searchsorted(numbers, most) + 1]) <= _MAX_DEFAULT_POINTS:
            break
    return numbers


def _integers(numbers: list[float]) -> list[int]:
    return [int(number) for number in numbers if number.is_integer() and number <= MAX_TABLE_SIZE]


def _default_sizes(reuse: ReuseAnalysis, fraction: float) -> list[int]:
    """Return table sizes up to the size beyond which LRU gains no more hits."""
    hits, _ = reuse.hits_by_size
    enough = min(max((len(hits) - 1) / fraction, 10), MAX_TABLE_SIZE)
    return _integers(_round_numbers(max(enough / 500, 1 / fraction if fraction < 1 else 1), enough))


def _default_timeouts_s(reuse: ReuseAnalysis) -> list[float]:
    """Return timeouts up to the longest gap within a flow, or up to about an hour."""
    longest_s = min(max(float(reuse.gaps_s().max(initial=0)), 1), 3600)
    return _round_numbers(max(longest_s / 2000, 0.01), longest_s)


def curves_of(experiment: Experiment, requested: RequestedPoints) -> dict[str, Any]:
    """Compute the three curves, and return the document that `--json` prints."""
    scenario = experiment.scenario
    packets = experiment.traffic.packets
    fraction = scenario.sample
    warnings = list(experiment.warnings)
    if experiment.acl_changes:
        raise InputError("curves cannot follow an ACL that changes during the run; use `compare`")
    reuse = reuse_of(experiment, warnings)
    size = int(packets.length.sum(dtype=int))
    if reuse.keys == len(reuse.time_s):
        warnings.append("no two packets match the same rule, so every packet misses")

    def point(counts: PointMetrics, most: float = math.inf) -> dict[str, float]:
        """Scale a point's metrics up for sampling. The occupancy is capped at `most`."""
        return {
            "packet_ins": round(counts.packet_ins / fraction),
            "hit_share": 1 - counts.packet_ins / packets.size,
            "byte_hit_share": 1 - counts.missed_bytes / size,
            "installs": round(counts.installs / fraction),
            "mean_occupancy": min(round(round(counts.mean_occupancy, 2) / fraction, 2), most),
            "peak_occupancy": min(round(counts.peak_occupancy / fraction), most),
        }

    by_size = [
        {"entries": n, **point(reuse.lru(share_of(n, fraction)), n)}
        for n in sorted(set(requested.table_size)) or _default_sizes(reuse, fraction)
    ]
    by_timeout = [
        {"timeout_s": t, **point(reuse.fixed(switch_timeout_s(t)))}
        for t in sorted(set(requested.timeout)) or _default_timeouts_s(reuse)
    ]
    timeout_s = switch_timeout_s(requested.threshold_timeout[0])
    burst_positions = reuse.burst_positions(timeout_s)
    numbers, _ = burst_positions
    longest = min(max(int(numbers.max(initial=0)), 5), 1000)
    by_threshold = [
        {"packets": n, **point(reuse.threshold(n, burst_positions, timeout_s))}
        for n in sorted(set(requested.packets)) or _integers(_round_numbers(1, longest))
    ]
    return {
        "traffic": traffic_of({"scenario": scenario.model_dump(mode="json")}),
        "timing": "ideal",
        "key": scenario.table.key,
        "sample": None if fraction == 1 else {"fraction": fraction},
        "times_modelled": experiment.traffic.modelled,
        "packets": round(packets.size / fraction),
        "keys": round(reuse.keys / fraction),
        "duration_s": experiment.duration_s,
        "threshold_timeout_s": requested.threshold_timeout[0],
        "warnings": warnings,
        "size": by_size,
        "timeout": by_timeout,
        "threshold": by_threshold,
    }


_KNOWN = {"packet_ins", "repeat_misses", "decisions", "hit_share", "byte_hit_share"}


class LruSizeGuide:
    """Guesses the table size for `flowbed size` from LRU's miss-ratio curve.

    The curve is known only for one switch, and only for counts of misses and for hit ratios.
    """

    def __init__(self, experiment: Experiment, limits: Mapping[str, float]) -> None:
        self._limits = {key: limit for key, limit in limits.items() if key in _KNOWN}
        self._fraction = experiment.scenario.sample
        packets = experiment.traffic.packets
        self._curves: dict[str, Array] = {}
        if self._limits and packets.size and len(experiment.topology.switches) == 1:
            reuse = reuse_of(experiment, [])
            hits, size = reuse.hits_by_size
            misses = len(reuse.time_s) - hits
            total = packets.length.sum(dtype=int)
            self._curves = {
                "packet_ins": misses / self._fraction,
                "decisions": misses / self._fraction,
                "repeat_misses": (misses - reuse.keys) / self._fraction,
                "hit_share": 1 - misses / packets.size,
                "byte_hit_share": size / total,
            }

    def guess(self, size: int = 0, metrics: Mapping[str, float] | None = None) -> int | None:
        """Return the smallest size at which the curve meets the limits, or None if unknown.

        If `metrics` has the results of a run at table size `size`, the curve is first shifted to
        pass through those results.
        """
        if not self._curves:
            return None
        holds = np.ones(len(self._curves["packet_ins"]), bool)
        for key, limit in self._limits.items():
            curve = self._curves[key]
            if metrics:
                on_curve = curve[min(round(size * self._fraction), len(curve) - 1)]
                curve = curve + (metrics.get(key, 0) - on_curve)
            holds &= curve >= limit if metric_of(key).better is Better.HIGHER else curve <= limit
        return max(round(int(holds.argmax()) / self._fraction), 1) if holds.any() else None
