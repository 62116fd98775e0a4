"""Models of BMv2 that several engines share: its latencies and its meters."""

from dataclasses import dataclass
from typing import Final

from controlplane.messages import NOTIFICATION_S, Read


@dataclass(frozen=True)
class TimingModel:
    """A switch's latencies. The simulator applies them, and a live `--slow` run scales them up."""

    name: str
    packet_in_s: float = 0.0
    """The time from a miss until the controller has the packet-in."""
    packet_out_s: float = 0.0
    """The time from the controller sending a packet-out until the packet leaves the switch."""
    hit_s: float = 0.0
    """The host-to-host latency of a packet that never misses. Only causal replay uses it."""
    write_s: float = 0.0
    """The round-trip time of a write request, excluding `update_s` for each update."""
    update_s: float = 0.0
    """The time that each update adds to a write."""
    read_entry_s: float = 0.0
    """The time per entry to read a whole table."""
    read_key_s: float = 0.0
    """The time per entry to read entries by their keys."""
    notification_s: float = 0.0
    """The time for which the switch buffers an idle-timeout notification."""
    digest_s: float = 0.0
    """The time for which the switch buffers a digest."""
    carrier_s: float = 0.0
    """The time until the controller learns that a link has failed."""

    def read_s(self, read: Read, entries: int) -> float:
        """Return how long a read keeps a switch with this many rules busy."""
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
    """A two-rate three-colour meter (RFC 2698), for the embedded switch and the simulator."""

    def __init__(self, cir: float, cburst: int, pir: float, pburst: int, now_s: float) -> None:
        self.config = cir, cburst, pir, pburst
        self._committed = float(cburst)
        self._peak = float(pburst)
        self._time_s = now_s

    def colour(self, cost: int, now_s: float) -> int:
        """Charge `cost` tokens, and return 0 for green, 1 for yellow or 2 for red."""
        cir, cburst, pir, pburst = self.config
        elapsed_s = now_s - self._time_s
        self._time_s = now_s
        self._committed = min(self._committed + cir * elapsed_s, float(cburst))
        self._peak = min(self._peak + pir * elapsed_s, float(pburst))
        if self._peak < cost:
            return 2
        self._peak -= cost
        if self._committed < cost:
            return 1
        self._committed -= cost
        return 0
