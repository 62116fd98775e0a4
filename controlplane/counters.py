"""The controller's counters, its control-channel costs and its faults.

Every structure here has a bounded size, however long the controller runs.
"""

import math
from collections import Counter, defaultdict, deque
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Final

from controlplane.messages import TIME_TOLERANCE_S, Op, Read, Stats, Write

_STEPS_PER_OCTAVE: Final = 16
_LEAST_S: Final = 1e-6

# The sizes in bytes of P4Runtime messages for IPv4 flows, with gRPC's framing. A test compares the
# sizes of the frequent messages with real encodings.
PACKET_IN: Final = 102  # without the packet
PACKET_OUT: Final = 46  # without the packet
CALL: Final = 30  # a request and its response, without their entries
TIMER: Final = 40
NOTIFICATION: Final = 28
_UPDATE: Final = {Op.ADD: 153, Op.MODIFY: 153, Op.DELETE: 110}
_ENTRY: Final = 130
_KEY: Final = 110
_CLOSE: Final = 55
_QUERY_SLOTS: Final = 32
_QUERY: Final = PACKET_OUT + PACKET_IN + 2 * 200 - 20
_DIGEST_LIST_S: Final = 0.1


class Latencies:
    """A histogram of latencies, with logarithmic bins that are about 4% wide."""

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
    """Tracks the largest number of events in any sliding window of one second."""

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
    """Round to two significant digits, which bounds the size of a histogram of timeouts."""
    return float(f"{value:.2g}")


@dataclass(slots=True)
class Occupancy:
    """Tracks over time how many entries of a table the switch has acknowledged."""

    entries: int = 0
    peak: int = 0
    """The peak occupancy since the last sample. The code that takes the sample resets the peak."""
    highest: int = 0
    """The peak occupancy of the whole run."""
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
        """Return the integral of the occupancy over time."""
        return self._area + self.entries * (now_s - self._since_s)


@dataclass(slots=True)
class Counters:
    """The controller's totals over all switches. Each field is a key of a result."""

    packet_ins: int = 0
    """Table misses that the switches sent to the controller."""
    decisions: int = 0
    """Packet-ins that needed a decision by the ACL, the routing and the policy."""
    in_flight: int = 0
    """Packet-ins of a flow whose rule had already been decided."""
    cache_hits: int = 0
    """Packet-ins that the flow cache answered."""
    installs: int = 0
    """Rules installed, in all switches."""
    installed_ahead: int = 0
    """The installs that were made in advance of a handover."""
    reply_rules: int = 0
    """The installs that were made for a reply that had not arrived yet."""
    reply_rules_hit: int = 0
    """The reply rules that are known to have been hit."""
    bypasses: int = 0
    """Times that a switch's policy let a packet pass without a rule."""
    evictions: int = 0
    """Rules removed to free an entry for a new rule."""
    expiries: int = 0
    """Rules removed because they timed out."""
    removals: int = 0
    """Rules that the policy removed with `table.remove`."""
    pruned: int = 0
    """Rules removed because their path was gone."""
    withdrawn: int = 0
    """Rules removed because the ACL changed."""
    drop_flows: int = 0
    """Flows refused because a table was full. Refusals of one flow under 1 s apart count once."""
    write_requests: int = 0
    """P4Runtime write requests."""
    updates_sent: int = 0
    """Updates in the write requests."""
    updates_failed: int = 0
    """Updates that a switch refused or never acknowledged."""
    room_refusals: int = 0
    """Updates that found a table full, as when an INSERT overtook its eviction's DELETE."""
    polls: int = 0
    """Reads of a flow table."""
    polls_failed: int = 0
    """Polls that the switch refused, or did not answer in time."""
    entries_read: int = 0
    """Entries that the polls returned."""
    digests: int = 0
    """Packets with a TCP FIN or RST that the switches reported."""
    digests_delivered: int = 0
    """Digests that were given to a policy's `on_digest` callback."""
    digests_dropped: int = 0
    """Digests that were dropped because they came faster than the policy could take them."""
    stale_notices: int = 0
    """Idle-timeout notifications for a rule that had already been removed."""
    lost_notices: int = 0
    """Expiries that a poll found because no idle-timeout notification had come."""
    repairs: int = 0
    """Entries that a poll found missing, altered or added by someone else."""
    adopted: int = 0
    """Rules that were found in a switch on connecting, and were kept."""
    restored: int = 0
    """Rules written again to a switch that had restarted."""
    malformed: int = 0
    """Messages from a switch that could not be decoded, and were skipped."""


@dataclass(slots=True)
class SwitchCounters:
    """The counters of one switch. The first four are as in `Counters`."""

    packet_ins: int = 0
    installs: int = 0
    evictions: int = 0
    expiries: int = 0
    install_rate: PeakRate = field(default_factory=PeakRate)
    timeouts: defaultdict[float, int] = field(default_factory=lambda: defaultdict(int))
    """The number of rules installed with each timeout."""
    class_misses: defaultdict[int, int] = field(default_factory=lambda: defaultdict(int))
    """The number of misses whose flow needed a new rule in this switch, by traffic class."""


@dataclass(slots=True)
class Breakdown:
    """Counters that are kept by traffic class, by port or by reason."""

    class_packet_ins: defaultdict[int, int] = field(default_factory=lambda: defaultdict(int))
    class_drop_flows: Counter[int] = field(default_factory=Counter)
    dropped: Counter[str] = field(default_factory=Counter)
    """The packets that the controller dropped, by reason."""
    ignored_events: Counter[tuple[str, str]] = field(default_factory=Counter)
    """The events that no stage could use, by the event's class name and the reason."""
    queue_drops: Counter[tuple[str, int]] = field(default_factory=Counter)
    """The packet-ins that were shed under overload, by their flow's ingress switch and port."""
    setup: defaultdict[tuple[str, int], Latencies] = field(
        default_factory=lambda: defaultdict(Latencies)
    )
    """The times from packet-in to packet-out, by the flow's ingress switch and port."""


@dataclass(slots=True)
class ChannelCosts:
    """The messages and bytes on the control channel, counted in the same way for every engine.

    Writes and packet-outs on the flow cache's fast path do not cross the channel, and cost nothing.
    """

    messages: int = 0
    bytes: int = 0
    _closed_s: float = -math.inf

    def add(self, messages: int, size: int) -> None:
        self.messages += messages
        self.bytes += size

    def write(self, write: Write) -> None:
        """Count a write request and its response."""
        if write.request > 0:
            self.messages += 2
            self.bytes += CALL
            for op, _, _, _ in write.updates:
                self.bytes += _UPDATE[op]

    def read(self, read: Read, stats: Stats) -> None:
        """Count a read request and its response."""
        entries = len(stats.flows) + sum(map(len, stats.others.values()))
        self.add(2, CALL + _ENTRY * entries + (_KEY * len(read.only.keys) if read.only else 0))

    def closes(self, rules: int, now_s: float) -> None:
        """Count FIN and RST digests. A switch sends them in DigestLists, each of which is acked."""
        if now_s - self._closed_s >= _DIGEST_LIST_S:
            self._closed_s = now_s
            self.add(2, CALL)
        self.bytes += _CLOSE * rules

    def read_hits(self, slots: int) -> None:
        """Count a read of `last_hit` slots. Each query takes a packet-out and a packet-in."""
        queries = -(-slots // _QUERY_SLOTS)
        self.add(2 * queries, _QUERY * queries)


MAX_REPORTED = 10
"""The limit on distinct messages of one kind about one switch. Further ones are only counted."""


class Faults:
    """Counts faults of the switches or the topology, and reports each distinct fault once."""

    def __init__(self) -> None:
        self.counts: Counter[tuple[str, str]] = Counter()
        """The number of faults, by switch and kind."""
        self.on_fault: Callable[[str, str, str], None] = lambda switch, kind, text: None
        """Called with the switch, the kind and the message. An engine sets it to warn the user."""
        self._reported: defaultdict[tuple[str, str], set[str]] = defaultdict(set)

    def report(self, switch: str, kind: str, text: str) -> None:
        """Count a fault, and call `on_fault` if it is new. `text` names the cause and remedy."""
        self.counts[switch, kind] += 1
        reported = self._reported[switch, kind]
        if text not in reported and len(reported) < MAX_REPORTED:
            reported.add(text)
            self.on_fault(switch, kind, text)

    def clear(self, switch: str, *kinds: str) -> None:
        """Note that faults of these kinds have ended, so that they are reported if they recur."""
        for kind in kinds:
            self._reported.pop((switch, kind), None)
