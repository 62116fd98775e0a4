"""What every stage of one controller shares."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from heapq import heappop, heappush

from controlplane.counters import Breakdown, ChannelCosts, Counters, Faults
from controlplane.flow import Flow
from controlplane.messages import Command, Event, Key, Packet
from controlplane.paths.routing import Routes
from controlplane.paths.topology import Topology
from controlplane.settings import Settings

TimedCallback = Callable[[float], None]
"""Called with the time."""


class Scheduler:
    def __init__(self) -> None:
        self.next_s = math.inf
        self._actions: list[tuple[float, int, TimedCallback]] = []
        self._serial = 0

    def at(self, time_s: float, action: TimedCallback) -> None:
        """Call `action` with the time, once that has come."""
        self._serial += 1
        heappush(self._actions, (time_s, self._serial, action))
        self.next_s = min(self.next_s, time_s)

    def run(self, now_s: float) -> None:
        while self.next_s <= now_s:
            _, _, action = heappop(self._actions)
            self.next_s = math.inf
            if self._actions:
                self.next_s, _, _ = self._actions[0]
            action(now_s)


LastHit = Callable[[Key], float | None]
Log = Callable[[float, str, str, str, Flow, float | None], None]
"""Takes the time, the switch, the event, its reason, the flow and any timeout."""


@dataclass(frozen=True)
class EngineCallbacks:
    """What a testbed can tell the controller, and be told by it."""

    last_hit: Callable[[str], LastHit] | None = None
    """For ideal timing: by switch, the true time of each rule's last hit."""
    own_flow: Callable[[Flow], Flow] | None = None
    """Gives a flow on the wire its own addresses back."""
    log: Log | None = None
    sample: float = 1.0
    """The fraction of the connections that the run keeps."""


class Context:
    def __init__(self, settings: Settings, topology: Topology, engine: EngineCallbacks) -> None:
        self.settings = settings
        self.topology = topology
        self.engine = engine
        self.counters = Counters()
        self.breakdown = Breakdown()
        self.costs = ChannelCosts()
        self.faults = Faults()
        self.schedule = Scheduler()
        self.on_miss: Callable[[Packet, Flow], None] | None = None
        """Tells a testbed of each packet-in, and of what its rule is to match."""
        self.on_drop: Callable[[Packet, str], None] | None = None
        """Tells it of each packet that the controller drops, and why."""
        self.routes = Routes(topology)
        self.contacts_zero_s = math.inf
        """When the controller acts on time 0 of the links' contacts."""
        self.sample_was_read = False
        """Whether the policy has read `table.sample`, and so knows that a run may be sampled."""
        self.now_s = 0.0
        """Of the engine's latest call, for what a policy does from inside a hook."""
        self.commands: list[Command] = []
        """For the engine to carry out."""
        self.dirty: dict[str, None] = {}
        """The switches that may have something to send."""

    def ignore(self, event: Event, reason: str) -> None:
        """Count an event that is normal but of no use, such as a response after its timeout."""
        self.breakdown.ignored_events[type(event).__name__, reason] += 1

    def report_unusable(self, event: Event) -> None:
        """Report an event that belongs to another kind of switch than the engine has declared."""
        self.ignore(event, "unexpected")
        text = (
            f"the engine sent {type(event).__name__}, which does not fit the way this switch "
            "times rules out, so the event was ignored; this is a bug in the engine"
        )
        self.faults.report(event.switch, "unexpected_event", text)
