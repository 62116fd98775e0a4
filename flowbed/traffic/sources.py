"""The kinds of traffic that a scenario can ask for, and their options."""

from typing import Annotated, Literal

from pydantic import Field

from controlplane.settings import Options

Share = Annotated[float, Field(ge=0, le=1)]


class SourceHosts(Options):
    """The options of a source that sends from one host to another."""

    src: str | None = None
    """The sending host. The default is the first host."""
    dst: str | None = None
    """The receiving host. The default is the last host."""


class SourceTimes(Options):
    """The options that say when a generated source is active."""

    start_s: float = Field(0, ge=0)
    """The time at which the source starts."""
    stop_s: float | None = Field(None, gt=0)
    """The time after which the source starts no new flow. The default is the end of the run."""


class CaptureSource(SourceHosts):
    """Replays a capture, a packet list or flow records, at the recorded times."""

    kind: Literal["trace"]
    file: str | list[str]
    """The file, relative to the scenario; `-` is standard input. A list of files is read as the
    parts of one capture.
    """

    @property
    def pieces(self) -> tuple[str, ...]:
        return (self.file,) if isinstance(self.file, str) else tuple(self.file)


class DataCentre(SourceTimes):
    """Generates TCP flows between random hosts. Most are short (mice), and a few are large
    (elephants). A returning flow sends again after a silence.
    """

    kind: Literal["datacenter"]
    flows_per_s: float = Field(100, gt=0)
    """The number of new flows per second."""
    profile: list[Annotated[float, Field(ge=0)]] = Field([1], min_length=1)
    """Multipliers of `flows_per_s` over time. They are evenly spaced from the source's start to its
    stop, and interpolated linearly.
    """
    hosts: list[str] = []
    """The hosts that send and receive. The default is all hosts."""
    returning_share: Share = 0.3
    """The fraction of mice that send again after a silence."""
    return_gap_s: float = Field(3, gt=0)
    """The median length of a returning flow's silence. Each of the 24 services (destination ports)
    has its own typical length.
    """
    returns: float = Field(5, gt=0)
    """The mean number of times that a returning flow sends again."""
    elephant_share: Share = 0.002
    """The fraction of flows that are elephants. Every elephant is a returning flow."""
    elephant_bytes: int = Field(600_000, ge=1)
    """The bytes that an elephant sends in each active period."""
    elephant_time_s: float = Field(2, gt=0)
    """The length of an elephant's active period."""
    answered_share: Share = 0
    """The fraction of flows in which every packet gets a reply, about 10 ms later."""


class Satellite(SourceTimes):
    """Generates the workload of the SAT-FLOW paper: UDP transfers in several traffic classes."""

    kind: Literal["satellite"]
    sources: list[str] = []
    """The sending host of each class, from the highest class down. By default the first host sends
    them all.
    """
    dst: str | None = None
    """The receiving host. The default is the last host."""
    flows_per_s: float = Field(10, gt=0)
    """The number of transfers that start per second."""
    ports: int = Field(600, ge=1, le=50_000)
    """The number of distinct UDP flows. Each transfer picks one of these flows at random."""
    class_shares: list[Annotated[float, Field(gt=0)]] = Field([1, 2, 3], min_length=1)
    """The ratio in which the UDP flows are divided among the scenario's classes, from the highest
    class down.
    """
    rate_bits_per_s: float = Field(5e6, gt=0)
    """The sending rate of one transfer."""


class Flood(SourceHosts, SourceTimes):
    """Generates UDP packets that each belong to a new flow, so that every packet misses."""

    kind: Literal["flood"]
    rate_pps: float = Field(1000, ge=0)
    """The packets per second during a burst."""
    on_s: float = Field(1, gt=0)
    """The length of a burst."""
    off_s: float = Field(0, ge=0)
    """The pause between bursts."""


class Overflow(SourceHosts, SourceTimes):
    """Generates a slow table-overflow attack: a growing set of UDP flows, each of which sends just
    often enough to keep its rule.
    """

    kind: Literal["overflow"]
    flows: int = Field(1000, ge=1, le=1_000_000)
    """The final number of flows."""
    flows_per_s: float = Field(50, gt=0)
    """The number of flows that are added per second."""
    interval_s: float = Field(2, gt=0)
    """The time between the packets of one flow. A flow keeps its rule only if this time is less
    than the idle timeout.
    """


class Stream(SourceHosts, SourceTimes):
    """Generates UDP flows at a constant rate."""

    kind: Literal["stream"]
    flows: int = Field(1, ge=1, le=50_000)
    """The number of flows."""
    rate_pps: float = Field(100, gt=0)
    """The packets per second of each flow."""
    packet_bytes: int = Field(200, ge=60, le=1514)
    """The length of each frame."""
    tos: int = Field(0, ge=0, le=255)
    """The ToS byte of each packet, which selects its traffic class."""


class Ping(SourceHosts, SourceTimes):
    """Generates ICMP echo requests. The receiving host replies to each when it arrives."""

    kind: Literal["ping"]
    interval_s: float = Field(2, gt=0)
    """The time between requests."""


Source = Annotated[
    CaptureSource | DataCentre | Satellite | Flood | Overflow | Stream | Ping,
    Field(discriminator="kind"),
]
