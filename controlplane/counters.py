"""What the controller counts."""

import math
from collections import Counter, defaultdict, deque
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Final

from controlplane.messages import TIME_TOLERANCE_S, Op, Read, Stats, Write

_STEPS_PER_OCTAVE: Final = 16
_LEAST_S: Final = 1e-6

PACKET_IN: Final = 102  # without the packet
PACKET_OUT: Final = 46  # without the packet
CALL: Final = 30  # a request and its answer, without their entries
TIMER: Final = 40
NOTICE: Final = 28
_CHANGES: Final = {Op.ADD: 153, Op.MODIFY: 153, Op.DELETE: 110}
_ENTRY: Final = 130
_KEY: Final = 110
_CLOSE: Final = 55
_QUERY_SLOTS: Final = 32
_QUERY: Final = PACKET_OUT + PACKET_IN + 2 * 200 - 20
_LIST_EVERY_S: Final = 0.1


class Latencies:
    """A histogram with steps of about 4%."""

    def __init__(self) -> None:
        self._counts: defaultdict[int, int] = defaultdict(int)

    def add(self, latency_s: float) -> None:
        if latency_s > _LEAST_S:
            self._counts[round(math.log2(latency_s / _LEAST_S) * _STEPS_PER_OCTAVE)] += 1
        else:
            self._counts[0] += 1

    def __len__(self) -> int:
        return sum(self._counts.values())

    def percentile_s(self, percent: float) -> float:
        left = len(self) * percent / 100
        for step in sorted(self._counts):
            left -= self._counts[step]
            if left <= 0:
                return _LEAST_S * 2 ** (step / _STEPS_PER_OCTAVE) if step else 0.0
        return 0.0


class PeakRate:
    """The most events in any one second."""

    def __init__(self) -> None:
        self.peak = 0
        self._recent_s: deque[float] = deque()

    def add(self, now_s: float) -> None:
        recent_s = self._recent_s
        while recent_s and recent_s[0] + 1 <= now_s + TIME_TOLERANCE_S:
            recent_s.popleft()
        recent_s.append(now_s)
        self.peak = max(self.peak, len(recent_s))


@lru_cache(maxsize=256)
def two_figures(value: float) -> float:
    return float(f"{value:.2g}")


@dataclass(slots=True)
class Occupancy:
    """A table's confirmed entries over time."""

    entries: int = 0
    peak: int = 0
    """Since it was last reset by whoever samples it."""
    highest: int = 0
    _area: float = 0.0
    _since_s: float = 0.0

    def set(self, entries: int, now_s: float) -> None:
        self._area += self.entries * (now_s - self._since_s)
        self.entries = entries
        self._since_s = now_s
        if entries > self.peak:
            self.peak = entries
            self.highest = max(self.highest, entries)

    def entry_seconds(self, now_s: float) -> float:
        return self._area + self.entries * (now_s - self._since_s)


@dataclass(slots=True)
class Counters:
    packet_ins: int = 0
    """Table misses sent up."""
    decisions: int = 0
    """Packet-ins that went to the ACL, the router and the policy."""
    in_flight: int = 0
    """Packet-ins of a flow whose rule was already on its way."""
    cache_hits: int = 0
    """Packet-ins answered by the flow cache."""
    installs: int = 0
    """Rules installed, in all switches."""
    installed_ahead: int = 0
    """Of those, the ones installed before a handover."""
    reply_rules: int = 0
    """Of those, the ones installed for a reply that had yet to come."""
    reply_rules_hit: int = 0
    """Those of them that are known to have been used."""
    bypasses: int = 0
    """Times that the policy forwarded a packet without a rule."""
    evictions: int = 0
    """Rules removed to make room."""
    expiries: int = 0
    """Rules removed for being idle."""
    removals: int = 0
    """Rules that the policy removed of its own accord."""
    pruned: int = 0
    """Rules removed because their path was gone."""
    withdrawn: int = 0
    """Rules removed because the ACL changed."""
    drop_flows: int = 0
    """Flows refused for a full table. Refusals of one flow under 1 s apart count once."""
    write_requests: int = 0
    """P4Runtime writes."""
    updates_sent: int = 0
    """Changes in those writes."""
    updates_failed: int = 0
    """Changes that a switch refused or never answered."""
    room_refusals: int = 0
    """Changes that found a table full, as when a rule overtook the removal that made its room."""
    polls: int = 0
    """Reads of a flow table."""
    polls_failed: int = 0
    """Those that the switch refused, or did not answer in time."""
    entries_read: int = 0
    """Entries in those reads."""
    digests: int = 0
    """Closes reported by the switches."""
    stale_notices: int = 0
    """Idle notices that came for a rule already gone."""
    lost_notices: int = 0
    """Expiries that only the poll found."""
    repairs: int = 0
    """Entries that a poll found missing, altered or foreign."""
    adopted: int = 0
    """Rules found in a switch on connecting, and kept."""
    restored: int = 0
    """Rules put back into a switch that had restarted."""
    malformed: int = 0
    """Messages from a switch that made no sense, and were skipped."""


@dataclass(slots=True)
class SwitchCounters:
    """The counts that are also kept for each switch."""

    packet_ins: int = 0
    installs: int = 0
    evictions: int = 0
    expiries: int = 0
    install_rate: PeakRate = field(default_factory=PeakRate)
    timeouts: defaultdict[float, int] = field(default_factory=lambda: defaultdict(int))
    """Rules installed, by their timeout."""
    class_misses: defaultdict[int, int] = field(default_factory=lambda: defaultdict(int))
    """Misses that asked it for a rule, by their traffic class."""


@dataclass(slots=True)
class Breakdown:
    """Counts by class, port, reason or value."""

    class_packet_ins: defaultdict[int, int] = field(default_factory=lambda: defaultdict(int))
    class_drop_flows: Counter[int] = field(default_factory=Counter)
    dropped: Counter[str] = field(default_factory=Counter)
    ignored_events: Counter[tuple[str, str]] = field(default_factory=Counter)
    """The events that no stage could use, by the event's class name and the reason."""
    queue_drops: Counter[tuple[str, int]] = field(default_factory=Counter)
    setup: defaultdict[tuple[str, int], Latencies] = field(
        default_factory=lambda: defaultdict(Latencies)
    )


@dataclass(slots=True)
class ChannelCosts:
    messages: int = 0
    bytes: int = 0
    _closed_s: float = -math.inf

    def add(self, messages: int, size: int) -> None:
        self.messages += messages
        self.bytes += size

    def write(self, write: Write) -> None:
        if write.request > 0:
            self.messages += 2
            self.bytes += CALL
            for op, _, _, _ in write.updates:
                self.bytes += _CHANGES[op]

    def read(self, read: Read, stats: Stats) -> None:
        entries = len(stats.flows) + sum(map(len, stats.others.values()))
        self.add(2, CALL + _ENTRY * entries + (_KEY * len(read.only.keys) if read.only else 0))

    def closes(self, rules: int, now_s: float) -> None:
        """A switch gathers them into a list, which is acknowledged."""
        if now_s - self._closed_s >= _LIST_EVERY_S:
            self._closed_s = now_s
            self.add(2, CALL)
        self.bytes += _CLOSE * rules

    def read_hits(self, slots: int) -> None:
        queries = -(-slots // _QUERY_SLOTS)
        self.add(2 * queries, _QUERY * queries)


MAX_REPORTED = 10
"""Different messages of one kind about one switch. Further ones are only counted."""


class Faults:
    """Counts every fault, and tells of each different one once."""

    def __init__(self) -> None:
        self.counts: Counter[tuple[str, str]] = Counter()
        """By switch and kind."""
        self.on_fault: Callable[[str, str, str], None] = lambda switch, kind, text: None
        self._told: defaultdict[tuple[str, str], set[str]] = defaultdict(set)

    def report(self, switch: str, kind: str, text: str) -> None:
        """`text` names the cause and the cure."""
        self.counts[switch, kind] += 1
        told = self._told[switch, kind]
        if text not in told and len(told) < MAX_REPORTED:
            told.add(text)
            self.on_fault(switch, kind, text)

    def clear(self, switch: str, *kinds: str) -> None:
        """If these come back, tell of them again."""
        for kind in kinds:
            self._told.pop((switch, kind), None)
