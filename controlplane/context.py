"""The state that all stages of one controller share, and the scheduler of their timers."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from heapq import heappop, heappush

from controlplane.counters import Breakdown, ChannelCosts, Counters, Faults
from controlplane.flow import Flow
from controlplane.messages import Command, Event, Key, Packet
from controlplane.paths.routing import Routes
from controlplane.paths.topology import Topology
from controlplane.settings import Settings

TimedCallback = Callable[[float], None]
"""A function that is called with the current time."""


class Scheduler:
    """Calls functions at given times. It reads no clock, so its owner must call `run`."""

    def __init__(self) -> None:
        self.next_s = math.inf
        """The time of the earliest scheduled call, or infinity if there is none."""
        self._actions: list[tuple[float, int, TimedCallback]] = []
        self._serial = 0

    def at(self, time_s: float, action: TimedCallback) -> None:
        """Call `action` with the current time, once `time_s` has come."""
        self._serial += 1
        heappush(self._actions, (time_s, self._serial, action))
        self.next_s = min(self.next_s, time_s)

    def run(self, now_s: float) -> None:
        """Make every call that is due, earliest first."""
        while self.next_s <= now_s:
            _, _, action = heappop(self._actions)
            self.next_s = math.inf
            if self._actions:
                self.next_s, _, _ = self._actions[0]
            action(now_s)


LastHit = Callable[[Key], float | None]
"""Returns the true time of a rule's last hit, or None if the switch does not know one."""
Log = Callable[[float, str, str, str, Flow, float | None, str, float], None]
"""The callback for the events of a flow. It takes the time, switch, event, reason, flow, timeout
(or None), the name of the flow's class, and the table's load.
"""
Announce = Callable[[float, str, str, str, float | None], None]
"""The callback for the events that have no flow. It takes the time, switch, event, reason and load.
If the event belongs to no single switch, the switch is "" and the load is None.
"""


@dataclass(frozen=True)
class EngineCallbacks:
    """Optional callbacks and facts that an engine of the testbed gives the controller."""

    last_hit: Callable[[str], LastHit] | None = None
    """Takes a switch's name and returns that switch's `LastHit`. Set only with ideal timing."""
    own_flow: Callable[[Flow], Flow] | None = None
    """Maps a flow with the testbed's addresses back to the capture's own addresses."""
    log: Log | None = None
    """Called for each miss, install, bypass and removal, as `--events` lists them."""
    sample: float = 1.0
    """The fraction of the connections that the run keeps."""
    announce: Announce | None = None
    """Called for each mode change, handover, link change, batch, split, merge and throttle."""
    digests: Mapping[str, Sequence[str]] | None = None
    """The field names of each digest of the P4 program, or None if the engine runs no P4."""


class Context:
    """The settings, counters, routes, timers and outgoing commands of one controller."""

    def __init__(self, settings: Settings, topology: Topology, engine: EngineCallbacks) -> None:
        self.settings = settings
        self.topology = topology
        self.engine = engine
        self.class_names = settings.classes.names()
        self.counters = Counters()
        self.breakdown = Breakdown()
        self.costs = ChannelCosts()
        self.faults = Faults()
        self.schedule = Scheduler()
        self.on_miss: Callable[[Packet, Flow], None] | None = None
        """Tells the engine of each packet-in, and of the flow that its rule is to match."""
        self.on_drop: Callable[[Packet, str], None] | None = None
        """Tells the engine of each packet that the controller drops, and of the reason."""
        self.on_installed: Callable[[float, float], None] | None = None
        """Tells the engine when each new rule was decided, and when its switch applied it."""
        self.routes = Routes(topology)
        self.masks = topology.masks(settings.table.shape)
        """The bits of the five-tuple that the rules of each route match."""
        self.contacts_zero_s = math.inf
        """The contact plan's time 0 on the controller's clock, minus the lead time of a reroute.

        The controller acts on a link change at plan time t at `contacts_zero_s + t`.
        """
        self.sample_was_read = False
        """Whether the policy has read `table.sample`, and so knows that a run may be sampled."""
        self.now_s = 0.0
        """The time of the engine's latest call. It is also the time of a hook's calls to `Table`.
        """
        self.commands: list[Command] = []
        """The commands that the engine has yet to collect."""
        self.dirty: dict[str, None] = {}
        """The names of the switches that may have something to send, as an ordered set."""

    def announce(
        self, event: str, reason: str, switch: str = "", load: float | None = None
    ) -> None:
        """Tell the engine of an event that has no flow, if the engine listens for such events."""
        if announce := self.engine.announce:
            # The simulator provisions the switches before time 0, and a live run does so at time 0.
            announce(max(self.now_s, 0.0), switch, event, reason, load)

    def ignore(self, event: Event, reason: str) -> None:
        """Count an event that is normal but of no use, such as a response after its timeout."""
        self.breakdown.ignored_events[type(event).__name__, reason] += 1

    def report_unusable(self, event: Event) -> None:
        """Report an ageing event that does not fit how this switch expires rules, as a fault."""
        self.ignore(event, "unexpected")
        text = (
            f"the engine sent {type(event).__name__}, which does not fit the way this switch "
            "times rules out, so the event was ignored; this is a bug in the engine"
        )
        self.faults.report(event.switch, "unexpected_event", text)
