"""The kinds of traffic that a scenario can ask for, and their options."""

from typing import Annotated, Literal

from pydantic import Field

from controlplane.settings import Options

Share = Annotated[float, Field(ge=0, le=1)]


class SourceHosts(Options):
    src: str | None = None
    """The sending host. The default is the first."""
    dst: str | None = None
    """The receiving host. The default is the last."""


class SourceTimes(Options):
    start_s: float = Field(0, ge=0)
    """When it starts."""
    stop_s: float | None = Field(None, gt=0)
    """When it starts no more flows. The default is the end of the run."""


class CaptureSource(SourceHosts):
    """A capture, a packet list or flow records, at its recorded times."""

    kind: Literal["trace"]
    file: str | list[str]
    """Relative to the scenario; `-` is standard input. A list is the pieces of one capture."""

    @property
    def pieces(self) -> tuple[str, ...]:
        return (self.file,) if isinstance(self.file, str) else tuple(self.file)


class DataCentre(SourceTimes):
    """Mice, elephants and returning flows, between random hosts."""

    kind: Literal["datacenter"]
    flows_per_s: float = Field(100, gt=0)
    """New flows."""
    profile: list[Annotated[float, Field(ge=0)]] = Field([1], min_length=1)
    """Factors on that rate, evenly spaced over the time and joined by straight lines."""
    hosts: list[str] = []
    """The hosts to use. The default is all."""
    returning_share: Share = 0.3
    """Mice that come back after a silence."""
    return_gap_s: float = Field(3, gt=0)
    """The median of that silence. Each service has its own."""
    returns: float = Field(5, gt=0)
    """How often a returning flow comes back, on average."""
    elephant_share: Share = 0.002
    """Flows that are elephants. All of them return."""
    elephant_bytes: int = Field(600_000, ge=1)
    """What an elephant sends each time."""
    elephant_time_s: float = Field(2, gt=0)
    """How long that takes."""
    answered_share: Share = 0
    """Flows of which every packet is answered by the reverse flow, about 10 ms later."""


class Satellite(SourceTimes):
    """The workload of the SAT-FLOW paper."""

    kind: Literal["satellite"]
    sources: list[str] = []
    """The host that sends each class, highest first. The default is the first host."""
    dst: str | None = None
    """The receiving host. The default is the last."""
    flows_per_s: float = Field(10, gt=0)
    """Transfers started."""
    ports: int = Field(600, ge=1, le=50_000)
    """Distinct UDP flows that they are drawn from."""
    class_shares: list[Annotated[float, Field(gt=0)]] = Field([1, 2, 3], min_length=1)
    """How the ports are divided among the scenario's classes."""
    rate_bits_per_s: float = Field(5e6, gt=0)
    """The speed of a transfer."""


class Flood(SourceHosts, SourceTimes):
    """UDP packets that are each a new flow."""

    kind: Literal["flood"]
    rate_pps: float = Field(1000, ge=0)
    """Packets a second."""
    on_s: float = Field(1, gt=0)
    """The length of a burst."""
    off_s: float = Field(0, ge=0)
    """The pause after it."""


class Overflow(SourceHosts, SourceTimes):
    """Slow table overflow: ever more UDP flows, each sending just enough to keep its rule."""

    kind: Literal["overflow"]
    flows: int = Field(1000, ge=1, le=1_000_000)
    """How many it keeps alive in the end."""
    flows_per_s: float = Field(50, gt=0)
    """How fast it adds them."""
    interval_s: float = Field(2, gt=0)
    """Between the packets of one flow. It must be under the idle timeout."""


class Stream(SourceHosts, SourceTimes):
    """Steady UDP flows."""

    kind: Literal["stream"]
    flows: int = Field(1, ge=1, le=50_000)
    """How many."""
    rate_pps: float = Field(100, gt=0)
    """Packets a second, of each."""
    packet_bytes: int = Field(200, ge=60, le=1514)
    """The length of a frame."""
    tos: int = Field(0, ge=0, le=255)
    """The ToS byte."""


class Ping(SourceHosts, SourceTimes):
    """Echo requests, each answered when it arrives."""

    kind: Literal["ping"]
    interval_s: float = Field(2, gt=0)
    """Between requests."""


Source = Annotated[
    CaptureSource | DataCentre | Satellite | Flood | Overflow | Stream | Ping,
    Field(discriminator="kind"),
]
