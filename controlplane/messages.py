"""What passes between the core and an engine: events in, commands out.

Messages are never changed once made. A miss makes several, so they are not frozen, and those
that it makes spell out `__init__`, which can then be compiled.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import Any, Final, NamedTuple

from controlplane.flow import Flow

Key = tuple[int, int, Flow]
"""Of `flows`: ingress port, path label and flow."""

DISCARD: Final = 511
"""In place of an egress port: the ACL denies the flow."""

MAX_TIMEOUT_S: Final = 2_000_000.0
"""BMv2 holds a timeout as 32 bits of milliseconds. From here up, a rule never expires."""


class Action(NamedTuple):
    """The value of an entry of `flows`."""

    port: int
    slot: int
    elephant: bool
    timeout_s: float


class Table(IntEnum):
    FLOWS = 0  # Key -> Action
    ACL = 1  # Ternary -> whether it permits
    PATHS = 2  # Prefix -> (label, the mask of the key)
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


Change = tuple[Op, Table, Any, Any]
"""One update of a switch: what to do, the table, the entry's key and its value."""

Reading = tuple[Key, Action, int, int, float]
"""An entry of `flows` as read back: then its packets, its bytes and its idle time in seconds."""

Contents = dict[Table, dict[Any, Any]]


@dataclass(slots=True)
class Connected:
    """The controller is primary on a switch that runs the pipeline and holds these entries."""

    switch: str
    flows: Sequence[Reading]
    others: Contents
    restarted: bool = False
    """It had lost its pipeline, so the rules that it held are to be put back."""


@dataclass(slots=True)
class Disconnected:
    """The switch is gone, or another controller is primary."""

    switch: str


@dataclass(slots=True)
class PacketIn:
    """A table miss. `packet` means nothing to the core, which only hands it back."""

    switch: str
    port: int
    flow: Flow
    tos: int
    tcp_flags: int
    length: int
    flow_entries: int
    packet: Any
    missed_s: float = 0.0
    """When it missed in the switch."""

    def __init__(
        self,
        switch: str,
        port: int,
        flow: Flow,
        tos: int,
        tcp_flags: int,
        length: int,
        flow_entries: int,
        packet: Any,
        missed_s: float = 0.0,
    ) -> None:
        self.switch, self.port, self.flow = switch, port, flow
        self.tos, self.tcp_flags, self.length = tos, tcp_flags, length
        self.flow_entries, self.packet, self.missed_s = flow_entries, packet, missed_s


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
class Idle:
    """Notices that rules have timed out. They may be late, repeated or stale."""

    switch: str
    keys: Sequence[Key]


@dataclass(slots=True)
class Closed:
    """Rules that matched a TCP FIN or RST."""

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
        self.switch, self.request, self.statuses = switch, request, statuses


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
    | Idle
    | Closed
    | Stats
    | Written
    | LinkChanged
)


@dataclass(slots=True)
class Write:
    """Changes that the switch may apply in any order.

    A request below 0 is from the cache beside the switch. It and its answer have no control delay.
    """

    switch: str
    request: int
    changes: list[Change]

    def __init__(self, switch: str, request: int, changes: list[Change]) -> None:
        self.switch, self.request, self.changes = switch, request, changes


@dataclass(slots=True)
class Read:
    """Read `flows` with its counters and, for an audit, the other tables too."""

    switch: str
    request: int
    audit: bool
    only: tuple[Table, list[Any]] | None = None
    """Or read just these keys of one table."""


@dataclass(slots=True)
class PacketOut:
    switch: str
    port: int
    packet: Any
    missed_s: float = 0.0
    near: bool = False
    """From the cache beside the switch, so without the control delay."""

    def __init__(
        self, switch: str, port: int, packet: Any, missed_s: float = 0.0, near: bool = False
    ) -> None:
        self.switch, self.port, self.packet = switch, port, packet
        self.missed_s, self.near = missed_s, near


@dataclass(slots=True)
class SetOccupancy:
    switch: str
    flow_entries: int
    acl_entries: int

    def __init__(self, switch: str, flow_entries: int, acl_entries: int) -> None:
        self.switch, self.flow_entries, self.acl_entries = switch, flow_entries, acl_entries


@dataclass(slots=True)
class Probe:
    """Ask for the registers, and start a new period for the count of active entries."""

    switch: str


Command = Write | Read | PacketOut | SetOccupancy | Probe


def is_near(message: Event | Command) -> bool:
    """Whether it passes between a switch and its cache, and not over the control channel."""
    if isinstance(message, (Write, Written)):
        return message.request < 0
    return isinstance(message, PacketOut) and message.near
