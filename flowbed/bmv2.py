"""How long things take: in the simulator, and in a live run that is slowed."""

from dataclasses import dataclass
from typing import Final

from controlplane.messages import NOTIFICATION_S, Read


@dataclass(frozen=True)
class TimingModel:
    name: str
    packet_in_s: float = 0.0
    """From a miss to the controller having it."""
    packet_out_s: float = 0.0
    hit_s: float = 0.0
    """From host to host, for a packet that finds its rules. Only causal replay waits for it."""
    write_s: float = 0.0
    """A write's round trip, without its changes."""
    update_s: float = 0.0
    read_entry_s: float = 0.0
    read_key_s: float = 0.0
    """For an entry that is read by its key."""
    notification_s: float = 0.0
    """How long idle notices are buffered."""
    digest_s: float = 0.0
    carrier_s: float = 0.0
    """Until the controller hears that a link has failed."""

    def read_s(self, read: Read, entries: int) -> float:
        """How long a read holds up a switch that has this many rules."""
        return self.read_key_s * len(read.only.keys) if read.only else self.read_entry_s * entries


IDEAL: Final = TimingModel("ideal")
BMV2 = TimingModel(
    "bmv2",
    packet_in_s=0.0004,
    packet_out_s=0.0003,
    hit_s=0.00015,
    write_s=0.0009,
    update_s=0.00003,
    read_entry_s=0.00002,
    read_key_s=0.00004,
    notification_s=NOTIFICATION_S,
    digest_s=0.15,
    carrier_s=0.025,
)
TIMINGS: Final = {timing.name: timing for timing in (BMV2, IDEAL)}


class Meter:
    """Two rates and three colours (RFC 2698)."""

    def __init__(self, cir: int, cburst: int, pir: int, pburst: int, now_s: float) -> None:
        self.config = cir, cburst, pir, pburst
        self._committed = float(cburst)
        self._peak = float(pburst)
        self._time_s = now_s

    def colour(self, cost: int, now_s: float) -> int:
        cir, cburst, pir, pburst = self.config
        elapsed_s = now_s - self._time_s
        self._time_s = now_s
        self._committed = min(self._committed + cir * elapsed_s, cburst)
        self._peak = min(self._peak + pir * elapsed_s, pburst)
        if self._peak < cost:
            return 2
        self._peak -= cost
        if self._committed < cost:
            return 1
        self._committed -= cost
        return 0
