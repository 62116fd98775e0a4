"""The messages between the controller's core and an engine: events come in, and commands go out.

A message is never changed after it is made. The classes are not frozen, because each miss makes
several messages and a frozen dataclass is slow to build. The most frequent classes spell out
`__init__`, so that mypyc can compile it.
"""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any, Final, NamedTuple

from controlplane.flow import Flow
from controlplane.megaflow import Megaflow

DISCARD: Final = 511
"""The egress port of a rule for a flow that the ACL denies."""
ANY_PORT: Final = -1
"""The ingress port in the key of a wildcard rule, which matches on no port."""

MAX_TIMEOUT_S: Final = 2_000_000.0
"""A rule with this timeout or more never expires. BMv2 holds 32 bits of milliseconds."""

NOTIFICATION_S: Final = 0.1
"""How long BMv2 buffers idle-timeout notifications before it sends them."""

MAX_UPDATES: Final = 500
"""The maximum number of updates in one request. With many more, the per-update errors are too large
for gRPC to carry, and all of them are lost.
"""

TIME_TOLERANCE_S: Final = 5e-10
"""Times that are closer than this count as equal, so that rounding never decides whether a timeout
has passed. The value is half of the finest resolution that a capture can have.
"""


make: Final = tuple.__new__
"""`make(Key, parts)` equals `Key(*parts)` and takes half the time. Every miss makes both a `Key`
and an `Action`.
"""


class Key(NamedTuple):
    """The match of an entry of `flows`, or of `wildcards` if the flow is a `Megaflow`."""

    port: int
    """The ingress port."""
    label: int
    """The path label. It equals this switch's egress port for the path."""
    flow: Flow


def key_of(port: int, label: int, flow: Flow) -> Key:
    """Return the key of a flow's rule. A megaflow's key has no ingress port."""
    return make(Key, (ANY_PORT if type(flow) is Megaflow else port, label, flow))


class Action(NamedTuple):
    """The action of an entry of `flows`, with its parameters."""

    port: int
    """The egress port, or `DISCARD`."""
    slot: int
    """The rule's index in the `last_hit` register, which is also the key of its timer."""
    elephant: bool
    """Whether the rule marks its packets as those of an elephant flow."""
    timeout_s: float


class Route(NamedTuple):
    """The action of an entry of `paths`, which gives a destination prefix its path label."""

    label: int
    mask: int
    """The bits of the five-tuple that rules for this prefix match on."""


class TableId(IntEnum):
    """The tables that the writer manages. Each comment gives the table's key and value."""

    FLOWS = 0  # Key -> Action
    ACL = 1  # Ternary -> whether it permits
    PATHS = 2  # Prefix -> Route
    METERS = 3  # port -> misses per second


def meter_burst(rate_per_s: int) -> int:
    """Return the burst size, in packets, of a miss meter with this rate."""
    return max(5, rate_per_s // 100)


class Op(IntEnum):
    """The type of an update. `ADD` is P4Runtime's INSERT."""

    ADD = 1
    MODIFY = 2
    DELETE = 3


class Status(IntEnum):
    """The outcome of one update."""

    OK = 0
    EXISTS = 1
    MISSING = 2
    FULL = 3
    FAILED = 4
    UNANSWERED = 5  # The request timed out. The update may have been applied, or may yet be.


Update = tuple[Op, TableId, Hashable, object]
"""One update of a table: the operation, the table, the entry's key and its value."""

TimerUpdate = tuple[Op, int, float]
"""One update of `timers`: the operation, the slot, and the seconds until the timer fires."""

Reading = tuple[Key, Action, int, int]
"""An entry of `flows` as read from the switch, with its packet and byte counters."""

Contents = dict[TableId, dict[Hashable, object]]
"""The entries of some tables, by table and key."""

Packet = Any
"""An engine's opaque handle for a packet. The core only hands it back to the engine."""


class Arrivals(NamedTuple):
    """A switch's counters of the IP packets that have arrived, and of those that missed."""

    packets: int = 0
    bytes: int = 0
    missed_packets: int = 0
    missed_bytes: int = 0

    def since(self, before: "Arrivals") -> "Arrivals":
        """Return the increase of each counter since the reading `before`."""
        return Arrivals(*[now - then for now, then in zip(self, before, strict=True)])


class Slice(NamedTuple):
    """The keys of one table that a read asks for."""

    table: TableId
    keys: list[Hashable]


@dataclass(slots=True)
class Connected:
    """The controller has become primary on a switch that runs the pipeline.

    `flows` and `others` are the table entries that the switch holds.
    """

    switch: str
    flows: Sequence[Reading]
    others: Contents
    restarted: bool = False
    """Whether the switch had lost its pipeline. If so, its rules are to be written again."""
    idle_s: Mapping[Key, float] = field(default_factory=dict)
    """The time since the last hit, for each rule that has been hit."""


@dataclass(slots=True)
class Disconnected:
    """The connection to the switch is lost, or another controller has become primary."""

    switch: str


@dataclass(slots=True)
class PacketIn:
    """A packet that matched no rule."""

    switch: str
    port: int
    flow: Flow
    packet: Packet
    length: int
    tos: int
    tcp_flags: int
    flow_entries: int
    """The number of rules in the table, from the switch's occupancy register."""
    missed_s: float
    """The time at which the packet missed in the switch."""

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
    """A packet-in that is not a miss: ARP, neighbour discovery or a link probe."""

    switch: str
    port: int
    data: bytes


@dataclass(slots=True)
class Registers:
    """The response to a `Probe`, with the values of the switch's occupancy registers."""

    switch: str
    flow_entries: int
    acl_entries: int
    active_entries: int
    unrouted: Flow | None = None
    """A flow that the switch could not route since the previous probe, or None."""


@dataclass(slots=True)
class IdleNotifications:
    """The slots whose timers have fired. A notification may be late, repeated or stale."""

    switch: str
    slots: Sequence[int]


@dataclass(slots=True)
class Hits:
    """The response to a `ReadHits`. The times come from the switch's clock, which may jump."""

    switch: str
    request: int
    read_s: float
    """The time at which the switch read the register."""
    hits_s: Sequence[float]
    """The time of each slot's last hit, or minus infinity if the slot was never hit."""


@dataclass(slots=True)
class Idle:
    """These rules have timed out just now. Only the simulator's ideal switch sends this event."""

    switch: str
    keys: Sequence[Key]


@dataclass(slots=True)
class Closed:
    """A digest of the TCP FIN and RST packets that hit a rule, with one `Key` per packet."""

    switch: str
    keys: Sequence[Key]


@dataclass(slots=True)
class Digests:
    """A list of digests of one struct, to which the switch's policy listens."""

    switch: str
    name: str
    count: int
    items: Iterator[dict[str, int]]
    """Each digest's fields by name. A digest is decoded only when it is taken from the iterator."""


@dataclass(slots=True)
class Stats:
    """The response to a `Read`: the rules with their counters, and any other tables' entries."""

    switch: str
    request: int
    flows: Sequence[Reading]
    others: Contents


@dataclass(slots=True)
class Written:
    """The response to a `Write`. `statuses` has one per update, or is empty if all succeeded."""

    switch: str
    request: int
    statuses: Sequence[Status]

    def __init__(self, switch: str, request: int, statuses: Sequence[Status]) -> None:
        self.switch = switch
        self.request = request
        self.statuses = statuses


@dataclass(slots=True)
class TimersWritten:
    """The response to a `WriteTimers`, with statuses as in `Written`."""

    switch: str
    request: int
    statuses: Sequence[Status]


@dataclass(slots=True)
class LinkChanged:
    """The link at a switch's port failed or recovered, and the change was not scheduled."""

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
    | Digests
    | Stats
    | Written
    | TimersWritten
    | LinkChanged
)


@dataclass(slots=True)
class Write:
    """A P4Runtime WriteRequest.

    The switch may apply the updates in any order, also relative to other requests in flight. A
    negative request id marks a write on the flow cache's fast path. Neither such a write nor its
    response has a control delay.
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
    """A WriteRequest for the `timers` table, whose entries raise idle-timeout notifications."""

    switch: str
    request: int
    updates: list[TimerUpdate]


@dataclass(slots=True)
class Cancel:
    """Cancel a timed-out write if possible, so that it cannot undo a later write."""

    switch: str
    write: Write | WriteTimers


@dataclass(slots=True)
class ReadHits:
    """Read these slots of the `last_hit` register, and the switch's clock."""

    switch: str
    request: int
    slots: list[int]


@dataclass(slots=True)
class Read:
    """Read `flows` with its counters."""

    switch: str
    request: int
    all_tables: bool
    """Whether to read `acl` and `paths` too."""
    only: Slice | None = None
    """If this is set, read only these keys of one table."""


@dataclass(slots=True)
class PacketOut:
    """Send a packet out of a switch's port."""

    switch: str
    port: int
    packet: Packet
    missed_s: float = 0.0
    """The time at which the packet missed in the switch."""
    fast_path: bool = False
    """Whether the flow cache sends the packet, in which case there is no control delay."""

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
    """Write to the occupancy registers how many entries the switch has acknowledged."""

    switch: str
    flow_entries: int
    acl_entries: int

    def __init__(self, switch: str, flow_entries: int, acl_entries: int) -> None:
        self.switch = switch
        self.flow_entries = flow_entries
        self.acl_entries = acl_entries


@dataclass(slots=True)
class Probe:
    """Read the occupancy registers, and start a new period for the count of active entries."""

    switch: str


Command = Write | WriteTimers | Cancel | Read | ReadHits | PacketOut | SetOccupancy | Probe


def is_fast_path(message: Event | Command) -> bool:
    """Return whether a message bypasses the control channel, on the flow cache's fast path."""
    if isinstance(message, (Write, Written)):
        return message.request < 0
    if isinstance(message, Cancel):
        return is_fast_path(message.write)
    return isinstance(message, PacketOut) and message.fast_path
