"""Tells `flowbed size` where LRU's curve would meet its limits."""

from collections.abc import Mapping

import numpy as np

from flowbed.inputs.traces.trace import Array
from flowbed.results.summary.groups import AT_LEAST
from flowbed.scenario.experiment import Experiment
from flowbed.studies.curves.keys import reuse_of

_KNOWN = {"packet_ins", "repeat_misses", "decisions", *AT_LEAST}


class Guide:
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

    def guess(self, size: int = 0, figures: Mapping[str, float] | None = None) -> int | None:
        """None if it has no idea. Given a run's figures, the curve is first moved onto them."""
        if not self._curves:
            return None
        holds = np.ones(len(self._curves["packet_ins"]), bool)
        for key, limit in self._limits.items():
            curve = self._curves[key]
            if figures:
                there = curve[min(round(size * self._fraction), len(curve) - 1)]
                curve = curve + (figures.get(key, 0) - there)
            holds &= curve >= limit if key in AT_LEAST else curve <= limit
        return max(round(int(holds.argmax()) / self._fraction), 1) if holds.any() else None
