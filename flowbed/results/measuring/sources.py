"""What became of each source's packets."""

import math
from collections import Counter
from typing import NamedTuple

import numpy as np

from flowbed.inputs.traces.trace import Array, Packets
from flowbed.results.measuring.fates import Fates
from flowbed.results.result import Result
from flowbed.scenario.experiment import Experiment


class Sent(NamedTuple):
    """The packets that count: those that were sent, after the warm-up."""

    packets: Packets
    delivered_s: Array
    answered_s: dict[int, float]
    """For each ping among them that arrived, when its answer did, or NaN."""

    def only(self, which: Array) -> "Sent":
        places = np.cumsum(which) - 1 if self.answered_s else which
        answered_s = {int(places[i]): t for i, t in self.answered_s.items() if which[i]}
        return Sent(self.packets.take(which), self.delivered_s[which], answered_s)

    @property
    def arrived(self) -> int:
        return int(np.count_nonzero(~np.isnan(self.delivered_s)))

    @property
    def offered(self) -> int:
        """With the pings' answers, as is `delivered`."""
        return self.packets.size + len(self.answered_s)

    @property
    def delivered(self) -> int:
        return self.arrived + sum(not math.isnan(t) for t in self.answered_s.values())

    @property
    def loss(self) -> float:
        return 1 - self.delivered / self.offered if self.offered else 0.0


def _round_trips(sent: Sent) -> Result:
    times_s = enumerate(sent.packets.time_s.tolist())
    rtts = [(sent.answered_s.get(i, math.nan) - time_s) * 1000 for i, time_s in times_s]
    answered = [rtt for rtt in rtts if not math.isnan(rtt)]
    return {
        "answered": len(answered),
        "median_rtt_ms": round(float(np.median(answered)), 3) if answered else None,
        "rtts_ms": [None if math.isnan(rtt) else round(rtt, 3) for rtt in rtts],
    }


def _share_out(unseen: Counter[str], missing: list[int]) -> list[Counter[str]]:
    """Drops that are known by their reason alone, among the sources that lack so many packets."""
    if sum(count > 0 for count in missing) == 1:
        return [unseen if count > 0 else Counter() for count in missing]
    reason = next(iter(unseen)) if len(unseen) == 1 else "other"
    return [Counter({reason: count}) for count in missing]


def by_source(
    experiment: Experiment, sent: Sent, fates: Fates, unseen: Counter[str], prompt_missing: int
) -> list[Result]:
    """`unseen` are the drops that the controller did not see.

    `prompt_missing` of them were packets sent from the prompt, which belong to no source.
    """
    traffic = experiment.traffic
    hosts = experiment.network.hosts
    sources: list[Result] = []
    missing = []
    first = 0
    for i, (end, kind) in enumerate(traffic.ends):
        flow = sent.packets.flow
        own = sent.only((flow >= first) & (flow < end)) if traffic.ends[1:] else sent
        source = {"kind": kind, "packets": own.packets.size, "delivered": own.arrived}
        source |= {"packet_ins": fates.packet_ins[i], "loss": own.loss}
        if first in traffic.pings and end > first:
            source["pair"] = [hosts[traffic.senders[first]].name, hosts[traffic.pings[first]].name]
            source |= _round_trips(own)
        sources.append(source)
        missing.append(own.offered - own.delivered - fates.dropped[i].total())
        first = end
    shares = _share_out(unseen, [*missing, prompt_missing])[:-1]
    for source, seen, rest in zip(sources, fates.dropped, shares, strict=True):
        source["dropped"] = dict(sorted((seen + rest).items()))
    return sources
