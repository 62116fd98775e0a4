"""`compare --windows`: a capture cut into stretches of equal time, each a run of its own."""

from itertools import pairwise
from typing import Any

import numpy as np

from controlplane.errors import InputError
from flowbed.scenario.experiment import Experiment, Window
from flowbed.scenario.traffic import window_edge_s
from flowbed.traffic.sources import Capture

Changes = list[tuple[str, Any]]


def checked_count(windows: object) -> int:
    if type(windows) is not int or windows < 1:
        raise InputError(f"--windows {windows}: give a whole number, from 1 up")
    return windows


def windows_of(whole: Experiment, count: int) -> list[tuple[Window, Changes]]:
    """Each window, with the options that move the schedules of links and ACL to its start."""
    scenario = whole.scenario
    each_s = whole.duration_s / count
    if not any(isinstance(source, Capture) for source in scenario.traffic):
        raise InputError("--windows is for a capture; repeat a workload with several --seed")
    if scenario.warm_up_s and scenario.warm_up_s >= each_s:
        raise InputError(
            f"--warm-up {scenario.warm_up_s:g} leaves nothing to measure: each of the {count:,} "
            f"windows lasts {each_s:,.6g} s, and has a warm-up of its own"
        )
    times_s = whole.traffic.packets.time_s
    edges_s = np.array([window_edge_s(whole.duration_s, n, count) for n in range(count + 1)])
    firsts = np.searchsorted(times_s, edges_s[:-1] + scenario.warm_up_s)
    ends = np.append(np.searchsorted(times_s, edges_s[1:-1]), len(times_s))
    if empty := int(np.count_nonzero(firsts >= ends)):
        raise InputError(
            f"--windows {count} is more than the traffic can fill: {empty:,} of those stretches "
            f"of {each_s:,.6g} s would have no packet to measure"
        )
    spans: list[tuple[float, float | None]] = [
        (start_s, end_s - start_s)
        for start_s, end_s in pairwise((scenario.start_s + edges_s).tolist())
    ]
    if scenario.duration_s != whole.duration_s:  # the last runs to the capture's last packet
        spans[-1] = spans[-1][0], None
    return [
        (
            Window(number, count, scenario.start_s, scenario.duration_s),
            [("start_s", start_s), ("duration_s", duration_s)],
        )
        for number, (start_s, duration_s) in enumerate(spans, 1)
    ]
