"""The rule that each packet of an experiment would use, if all went through one switch."""

from collections.abc import Sequence

import numpy as np

from controlplane.acl.ternary import Matcher
from controlplane.flow import Flow
from controlplane.megaflow import Megaflow
from controlplane.megaflowindex import MegaflowIndex
from controlplane.policy import Policy
from flowbed.scenario.experiment import Experiment
from flowbed.studies.curves.reuse import Reuse
from flowbed.traffic.placement import distinct_times


def _overlap(flows: Sequence[Flow], keys: Sequence[Flow]) -> bool:
    index: MegaflowIndex[Megaflow] = MegaflowIndex()
    for key in dict.fromkeys(keys):
        if isinstance(key, Megaflow):
            index.add(key, key)
    return any(len(index.around(flow)) > 1 for flow in flows)


def reuse_of(experiment: Experiment, warnings: list[str]) -> Reuse:
    """Without the packets that the `acl` table drops, which need no rule."""
    traffic = experiment.traffic
    packets = experiment.traffic.packets
    packets = packets._replace(time_s=distinct_times(packets.time_s))
    numbers = np.arange(len(traffic.flows), dtype=np.int32)
    if (keys := experiment.keys(traffic.flows)) is not traffic.flows:
        ids: dict[Flow, int] = {}
        numbers[:] = [ids.setdefault(key, len(ids)) for key in keys]
    if experiment.scenario.table.shape.wildcard:
        if _overlap(traffic.flows, keys):
            warnings.append(
                "some packets lie under several wildcard rules. Each is counted for one alone, "
                "so `sim` may miss less than these curves"
            )
    elif experiment.acl or experiment.scenario.acl.default == "deny":
        matcher = Matcher(experiment.controller(make_policy=Policy).acl.entries)
        packets = packets.take(~np.array(list(map(matcher.denies, traffic.flows)))[packets.flow])
    return Reuse(numbers[packets.flow], packets.time_s, packets.length, experiment.duration_s)
