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
TIMER: Final = 40
NOTICE: Final = 28
_CHANGES: Final = {m.Op.ADD: 153, m.Op.MODIFY: 153, m.Op.DELETE: 110}
_ENTRY: Final = 130
_KEY: Final = 110
_CLOSE: Final = 55
_QUERY_SLOTS: Final = 32
_QUERY: Final = PACKET_OUT + PACKET_IN + 2 * 200 - 20
_LIST_EVERY_S: Final = 0.1


@dataclass(slots=True)
class Costs:
    messages: int = 0
    bytes: int = 0
    _closed_s: float = -math.inf

    def add(self, messages: int, size: int) -> None:
        self.messages += messages
        self.bytes += size

    def write(self, write: m.Write) -> None:
        if write.request > 0:
            self.messages += 2
            self.bytes += CALL
            for op, _, _, _ in write.changes:
                self.bytes += _CHANGES[op]

    def read(self, read: m.Read, stats: m.Stats) -> None:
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
