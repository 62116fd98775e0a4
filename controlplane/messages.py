"""What passes between the core and an engine: events in, commands out.

Messages are never changed once made. A miss makes several, so they are not frozen, and those
that it makes spell out `__init__`, which can then be compiled.
"""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any, Final, NamedTuple

from controlplane.flow import Flow
from controlplane.megaflow import Megaflow

DISCARD: Final = 511
"""In place of an egress port: the ACL denies the flow."""
ANY_PORT: Final = -1
"""In place of an ingress port, which a wildcard rule does not match."""

MAX_TIMEOUT_S: Final = 2_000_000.0
"""BMv2 holds a timeout as 32 bits of milliseconds. From here up, a rule never expires."""

NOTIFICATION_S: Final = 0.1
"""How long BMv2 buffers idle-timeout notifications before it sends them."""

MAX_UPDATES: Final = 500
"""The most updates in one request. With many more, gRPC cannot carry the errors, and loses all."""

TIME_TOLERANCE_S: Final = 5e-10
"""Times that are closer than this are equal, so that rounding never decides whether a timeout has
passed. It is half of the finest resolution that a capture has."""


make: Final = tuple.__new__
"""`make(Key, parts)` is `Key(*parts)` in half the time, for the two that every miss needs."""


class Key(NamedTuple):
    """That of an entry of `flows` or, if its flow is a region, of `wildcards`."""

    port: int
    """By which its packets come in."""
    label: int
    """Of their path, which is the port by which they leave."""
    flow: Flow


def key_of(port: int, label: int, flow: Flow) -> Key:
    return make(Key, (ANY_PORT if type(flow) is Megaflow else port, label, flow))


class Action(NamedTuple):
    """The value of an entry of `flows`."""

    port: int
    slot: int
    """Its cell of the `last_hit` register, and the key of its timer."""
    elephant: bool
    timeout_s: float


class Route(NamedTuple):
    """The value of an entry of `paths`."""

    label: int
    mask: int
    """The bits of a flow that its rule matches."""


class TableId(IntEnum):
    FLOWS = 0  # Key -> Action
    ACL = 1  # Ternary -> whether it permits
    PATHS = 2  # Prefix -> Route
    METERS = 3  # port -> misses a second


def meter_burst(rate_per_s: int) -> int:
    return max(5, rate_per_s // 100)


class Op(IntEnum):
    ADD = 1
    MODIFY = 2
    DELETE = 3


class Status(IntEnum):
    OK = 0
    EXISTS = 1
    MISSING = 2
    FULL = 3
    FAILED = 4
    UNANSWERED = 5  # so it may have been applied, or may yet be


Update = tuple[Op, TableId, Hashable, object]
"""One update of a switch: what to do, the table, the entry's key and its value."""

TimerUpdate = tuple[Op, int, float]
"""One update of `timers`: what to do, the slot, and the seconds until its notice."""

Reading = tuple[Key, Action, int, int]
"""An entry of `flows` as read back, with its packets and bytes."""

Contents = dict[TableId, dict[Hashable, object]]

Packet = Any
"""Whatever an engine needs to send a packet on. The core only hands it back."""


class Arrivals(NamedTuple):
    """A switch's counts of IP packets."""

    packets: int = 0
    bytes: int = 0
    missed_packets: int = 0
    missed_bytes: int = 0

    def since(self, before: "Arrivals") -> "Arrivals":
        return Arrivals(*[now - then for now, then in zip(self, before, strict=True)])


class Slice(NamedTuple):
    table: TableId
    keys: list[Hashable]


@dataclass(slots=True)
class Connected:
    """The controller is primary on a switch that runs the pipeline and holds these entries."""

    switch: str
    flows: Sequence[Reading]
    others: Contents
    restarted: bool = False
    """It had lost its pipeline, so the rules that it held are to be put back."""
    idle_s: Mapping[Key, float] = field(default_factory=dict)
    """For the rules that have been hit: how long ago."""


@dataclass(slots=True)
class Disconnected:
    """The switch is gone, or another controller is primary."""

    switch: str


@dataclass(slots=True)
class PacketIn:
    """A table miss."""

    switch: str
    port: int
    flow: Flow
    packet: Packet
    length: int
    tos: int
    tcp_flags: int
    flow_entries: int
    """From the switch's occupancy register."""
    missed_s: float
    """When it missed in the switch."""

    def __init__(self, switch: str, port: int, flow: Flow, packet: Packet, length: int) -> None:
        self.switch = switch
        self.port = port
        self.flow = flow
        self.packet = packet
        self.length = length
        self.tos = self.tcp_flags = self.flow_entries = 0
        self.missed_s = 0.0


@dataclass(slots=True)
class Frame:
    """ARP, neighbour discovery or a link probe."""

    switch: str
    port: int
    data: bytes


@dataclass(slots=True)
class Registers:
    """The answer to a `Probe`."""

    switch: str
    flow_entries: int
    acl_entries: int
    active_entries: int
    unrouted: Flow | None = None
    """A flow that had no route since the last probe."""


@dataclass(slots=True)
class IdleNotifications:
    """The slots whose timers have run out. A notice may be late, repeated or stale."""

    switch: str
    slots: Sequence[int]


@dataclass(slots=True)
class Hits:
    """The answer to a `ReadHits`. Its times are by the switch's own clock, which may jump."""

    switch: str
    request: int
    read_s: float
    hits_s: Sequence[float]
    """For each slot. Minus infinity if it was never hit."""


@dataclass(slots=True)
class Idle:
    """The ideal switch sends this at the moment when these rules time out."""

    switch: str
    keys: Sequence[Key]


@dataclass(slots=True)
class Closed:
    """The packets with a TCP FIN or RST that hit a rule, each as its key."""

    switch: str
    keys: Sequence[Key]


@dataclass(slots=True)
class Stats:
    """The answer to a `Read`."""

    switch: str
    request: int
    flows: Sequence[Reading]
    others: Contents


@dataclass(slots=True)
class Written:
    """The answer to a `Write`: a status for each change, or none at all if all succeeded."""

    switch: str
    request: int
    statuses: Sequence[Status]

    def __init__(self, switch: str, request: int, statuses: Sequence[Status]) -> None:
        self.switch = switch
        self.request = request
        self.statuses = statuses


@dataclass(slots=True)
class TimersWritten:
    """The same, for a `WriteTimers`."""

    switch: str
    request: int
    statuses: Sequence[Status]


@dataclass(slots=True)
class LinkChanged:
    """The link at a switch's port failed or recovered, outside its schedule."""

    switch: str
    port: int
    up: bool


Event = (
    Connected
    | Disconnected
    | PacketIn
    | Frame
    | Registers
    | IdleNotifications
    | Hits
    | Idle
    | Closed
    | Stats
    | Written
    | TimersWritten
    | LinkChanged
)


@dataclass(slots=True)
class Write:
    """Changes that the switch may apply in any order, also among those of other writes in flight.

    A request below 0 is from the cache beside the switch. It and its answer have no control delay.
    """

    switch: str
    request: int
    updates: list[Update]

    def __init__(self, switch: str, request: int, updates: list[Update]) -> None:
        self.switch = switch
        self.request = request
        self.updates = updates


@dataclass(slots=True)
class WriteTimers:
    switch: str
    request: int
    updates: list[TimerUpdate]


@dataclass(slots=True)
class Cancel:
    """This write has been given up. If it can still be stopped, it must not follow a later one."""

    switch: str
    write: Write | WriteTimers


@dataclass(slots=True)
class ReadHits:
    """Read these cells of the `last_hit` register, and the switch's clock."""

    switch: str
    request: int
    slots: list[int]


@dataclass(slots=True)
class Read:
    """Read `flows` with its counters and, for an audit, the other tables too."""

    switch: str
    request: int
    all_tables: bool
    only: Slice | None = None
    """Or read just these keys of one table."""


@dataclass(slots=True)
class PacketOut:
    switch: str
    port: int
    packet: Packet
    missed_s: float = 0.0
    fast_path: bool = False
    """From the cache beside the switch, so without the control delay."""

    def __init__(
        self, switch: str, port: int, packet: Packet, missed_s: float = 0.0, fast_path: bool = False
    ) -> None:
        self.switch = switch
        self.port = port
        self.packet = packet
        self.missed_s = missed_s
        self.fast_path = fast_path


@dataclass(slots=True)
class SetOccupancy:
    switch: str
    flow_entries: int
    acl_entries: int

    def __init__(self, switch: str, flow_entries: int, acl_entries: int) -> None:
        self.switch = switch
        self.flow_entries = flow_entries
        self.acl_entries = acl_entries


@dataclass(slots=True)
class Probe:
    """Ask for the registers, and start a new period for the count of active entries."""

    switch: str


Command = Write | WriteTimers | Cancel | Read | ReadHits | PacketOut | SetOccupancy | Probe


def is_fast_path(message: Event | Command) -> bool:
    """Whether it passes between a switch and its cache, and not over the control channel."""
    if isinstance(message, (Write, Written)):
        return message.request < 0
    if isinstance(message, Cancel):
        return is_fast_path(message.write)
    return isinstance(message, PacketOut) and message.fast_path
