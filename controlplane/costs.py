"""What the control channel carries, counted alike for every engine.

The sizes are those of the P4Runtime messages for IPv4 flows, with gRPC's framing. A test holds
the frequent ones against real messages. What passes between a switch and its cache is not on the
channel.
"""

import math
from dataclasses import dataclass
from typing import Final

from controlplane import messages as m

PACKET_IN: Final = 102  # without the packet
PACKET_OUT: Final = 46  # without the packet
CALL: Final = 30  # a request and its answer, without their entries
LONG_TIMEOUT_S: Final = 30.0
"""A longer one gets its timer only when it nears its end, which most such rules never do."""
_CHANGES: Final = {m.Op.ADD: 153, m.Op.MODIFY: 153, m.Op.DELETE: 110}
_ENTRY: Final = 130
_KEY: Final = 110
_CLOSE: Final = 55
_TIMER: Final = 40
_NOTICE: Final = 28
_QUERY_SLOTS: Final = 32
_QUERY: Final = PACKET_OUT + PACKET_IN + 2 * 200 - 20
_ARM_EVERY_S = _LIST_EVERY_S = 0.1


@dataclass(slots=True)
class Costs:
    messages: int = 0
    bytes: int = 0
    _armed_s: float = -math.inf
    _closed_s: float = -math.inf

    def add(self, messages: int, size: int) -> None:
        self.messages += messages
        self.bytes += size

    def write(self, write: m.Write, now_s: float) -> None:
        """With the timers of its rules, each of which is set and later removed."""
        size, timers = CALL, 0
        for op, _, _, value in write.changes:
            size += _CHANGES[op]
            timers += type(value) is m.Action and value[3] <= LONG_TIMEOUT_S
        self.add(2 * (write.request > 0), size * (write.request > 0) + 2 * _TIMER * timers)
        if timers and now_s - self._armed_s >= _ARM_EVERY_S:
            self._armed_s = now_s
            self.add(2, CALL)

    def read(self, read: m.Read, stats: m.Stats, hit: int) -> None:
        entries = len(stats.flows) + sum(map(len, stats.others.values()))
        self.add(2, CALL + _ENTRY * entries + (_KEY * len(read.only[1]) if read.only else 0))
        self._ask_hits(hit)

    def notice(self, rules: int, long_timeouts: int) -> None:
        self.add(1, _NOTICE * rules + 2 * _TIMER * long_timeouts)
        self._ask_hits(rules)

    def closes(self, rules: int, now_s: float) -> None:
        """A switch gathers them into a list, which is acknowledged."""
        if now_s - self._closed_s >= _LIST_EVERY_S:
            self._closed_s = now_s
            self.add(2, CALL)
        self.bytes += _CLOSE * rules

    def _ask_hits(self, rules: int) -> None:
        queries = -(-rules // _QUERY_SLOTS)
        self.add(2 * queries, _QUERY * queries)
