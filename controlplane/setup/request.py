"""One miss as it passes the stages, and where its rules come from."""

from controlplane.context import Context
from controlplane.flow import DST, Flow
from controlplane.messages import Key, PacketIn, key_of
from controlplane.paths.routing import Path
from controlplane.setup.announcements import Announcement, Announcements
from controlplane.table.records import Record
from controlplane.table.switch import Switch
from controlplane.writes.writer import Watcher


class Source:
    """Gives a switch its rule as the policy decides, over the control channel.

    The flow cache is the other source, and overrides both methods.
    """

    def install(
        self, switch: Switch, key: Key, history: Record, setup: "FlowSetup", now_s: float
    ) -> None:
        timeout_s = switch.adviser.timeout_s(history, setup.event, now_s)
        if timeout_s is not None:
            switch.table.install(key, history, setup.path, setup.permit, timeout_s, "miss")

    def watch(self, switch: Switch, key: Key, watcher: Watcher, now_s: float) -> bool:
        """Returns whether that rule is on its way. Only then does the watcher hear of it."""
        rule = switch.table.rules.get(key)
        if rule is None or not switch.writer.unsettled(key, rule.ticket):
            return False
        switch.writer.watch(key, rule.ticket, watcher, now_s)
        return True


_POLICY = Source()


class FlowSetup:
    def __init__(
        self,
        event: PacketIn,
        flow: Flow,
        switch: Switch,
        history: Record,
        path: Path,
        announcements: Announcements,
        now_s: float,
    ) -> None:
        """`flow` is what its rules are to match."""
        self.event = event
        self.arrived_s = now_s
        self.switch = switch
        self.history = history
        self.path = path
        self.key = key_of(event.port, path.first.label, flow)
        self.packets = [event]
        """With those of its flow that follow it up."""
        self.heard_as = flow
        """The match under which the first switch's policy has heard of the packet."""
        self.announced: Announcement | None = None
        """Set if that policy heard of the packet when the packet missed upstream."""
        self.downstream = [announcements]
        """For each of `packets`, what the switches further along have been told of it."""
        self.permit = True
        self.source = _POLICY
        self.near = False
        """Whether it is dealt with beside the switch, and so has no control delay."""
        self.awaited = 0
        """The rules that its packets wait for."""
        self.farthest_s = 0.0
        """The round trip to the farthest of their switches."""
        self.served: Key | None = None
        """The key for which the first switch has been offered a rule."""

    @property
    def heard(self) -> bool:
        """Whether the policy has heard of this match. It is not asked about any other."""
        return self.heard_as is self.key.flow or self.heard_as == self.key.flow

    def reroute(self, context: Context) -> bool:
        """Take the path as it now is. If there is none, its packets are dropped."""
        event = self.event
        path = context.routes.path(event.switch, event.port, event.flow[DST])
        if path is None:
            self.drop("no_route")
            return False
        if path is not self.path:
            self.path = path
            self.key = key_of(event.port, path.first.label, self.key.flow)
        return True

    def drop(self, reason: str) -> None:
        for event in self.packets:
            self.switch.adviser.note_drop(event, self.history, reason)

    def split(self) -> "list[FlowSetup]":
        """Return a fresh flow setup for each of the packets."""
        return [
            FlowSetup(
                event, self.heard_as, self.switch, self.history, self.path, told, self.arrived_s
            )
            for event, told in zip(self.packets, self.downstream, strict=True)
        ]
