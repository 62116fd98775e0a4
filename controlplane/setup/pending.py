"""Holds the packets of pending flow setups, and sends them on as packet-outs."""

from collections.abc import Callable
from typing import Final

from controlplane.context import Context, Scheduler
from controlplane.counters import PACKET_OUT
from controlplane.flow import DST, Flow
from controlplane.messages import DISCARD, Key, PacketOut
from controlplane.queueing.admission import Admission
from controlplane.setup.intake import FlowSetup, InTransit
from controlplane.table.switch import Switch
from controlplane.writes.writer import WriteWatcher

MAX_HELD: Final = 4096
"""Packets of one flow that may wait for its path."""
SLIGHT_S: Final = 0.002
"""Not worth saving. An answer is surer than a forecast, so it is awaited if it costs less."""


class PacketOutSender:
    def __init__(self, context: Context, in_transit: InTransit) -> None:
        self._context = context
        self._in_transit = in_transit

    def send(self, setup: FlowSetup, port: int) -> None:
        context = self._context
        if port == DISCARD or not setup.switch.connected:
            setup.drop("denied" if port == DISCARD else "switch_down")
            return
        for i, event in enumerate(setup.packets):
            if announcements := setup.downstream[i]:
                hops = len(setup.path.later)
                self._in_transit.add(event.packet, announcements, hops, context.now_s)
            if not setup.fast_path:
                context.costs.add(1, PACKET_OUT + event.length)
            out = PacketOut(event.switch, port, event.packet, event.missed_s, setup.fast_path)
            context.commands.append(out)

    def finish(self, setup: FlowSetup, now_s: float) -> None:
        self.send(setup, setup.key.label if setup.permit else DISCARD)
        self._context.breakdown.setup[setup.path.entrance].add(now_s - setup.arrived_s)


def _name(setup: FlowSetup) -> tuple[str, int, Flow]:
    return setup.switch.name, setup.key.port, setup.key.flow


class PendingSetups:
    def __init__(
        self, context: Context, sender: PacketOutSender, admission: Admission[FlowSetup]
    ) -> None:
        self._context = context
        self._sender = sender
        self._admission = admission
        self._waiting: dict[tuple[str, int, Flow], FlowSetup] = {}

    @property
    def packets(self) -> int:
        return sum(len(setup.packets) for setup in self._waiting.values())

    def takes(self, setup: FlowSetup, now_s: float) -> bool:
        """Whether an earlier miss of its flow covers it. It then waits with that, or goes on."""
        event = setup.event
        table = setup.switch.table
        if self._waiting and (earlier := self._waiting.get(_name(setup))):
            if len(earlier.packets) < MAX_HELD:
                earlier.packets.append(event)
                earlier.downstream += setup.downstream
            else:
                self._admission.shed(setup, setup.path.entrance)
        elif rule := table.rules.get(setup.key):
            rule.last_hit_s = rule.idle_from_s = now_s
            if rule.unused_reply:
                table.count_reply_hit(rule)
            self._sender.send(setup, rule.action.port)
        else:
            return False
        self._context.counters.in_flight += 1
        return True

    def of(self, switch: str, key: Key) -> FlowSetup | None:
        return self._waiting.get((switch, key.port, key.flow))

    def all(self) -> list[FlowSetup]:
        return list(self._waiting.values())

    def hold(self, setup: FlowSetup) -> None:
        self._waiting[_name(setup)] = setup

    def let_go(self, setup: FlowSetup) -> bool:
        """Returns whether it was still held."""
        if self._waiting.get(name := _name(setup)) is not setup:
            return False
        del self._waiting[name]
        return True

    def off_their_paths(self) -> list[FlowSetup]:
        """The set-ups that now have another path."""
        moved = []
        for setup in self._waiting.values():
            event = setup.event
            path = self._context.routes.path(event.switch, event.port, event.flow[DST])
            if path and path.hops != setup.path.hops:
                moved.append(setup)
        return moved


class RuleWait(WriteWatcher):
    """One set-up, waiting for one rule."""

    def __init__(
        self,
        setup: FlowSetup,
        switch: Switch,
        schedule: Scheduler,
        on_clear: Callable[[FlowSetup, float], None],
    ) -> None:
        self._setup = setup
        self._switch = switch
        self._schedule = schedule
        self._on_clear = on_clear
        self._waiting = True

    def on_sent(self, now_s: float) -> None:
        latency = self._switch.latency
        down_s = self._setup.switch.latency.rtt_s / 2
        if down_s + latency.rtt_s / 2 >= SLIGHT_S:
            self._schedule.at(max(latency.applied_by_s(now_s) - down_s, now_s), self._clear)

    def on_done(self, now_s: float) -> None:
        self._clear(now_s)

    def _clear(self, now_s: float) -> None:
        if self._waiting:
            self._waiting = False
            self._on_clear(self._setup, now_s)


class PacketOutScheduler:
    def __init__(self, schedule: Scheduler, on_clear: Callable[[FlowSetup, float], None]) -> None:
        """`on_clear` is told when a set-up has no more rules to wait for."""
        self._schedule = schedule
        self._on_clear = on_clear

    def add(self, setup: FlowSetup, switch: Switch, key: Key, now_s: float) -> None:
        """Have it wait for that rule, if that is on its way."""
        follower = RuleWait(setup, switch, self._schedule, self._one_less)
        if setup.source.watch(switch, key, follower, now_s):
            setup.awaited += 1
            setup.farthest_s = max(setup.farthest_s, switch.latency.rtt_s)

    def _one_less(self, setup: FlowSetup, now_s: float) -> None:
        setup.awaited -= 1
        if not setup.awaited:
            self._on_clear(setup, now_s)


def first_rule_can_go(setup: FlowSetup) -> bool:
    """Whether the first switch's rule would land no sooner than those that the packets wait for.

    If not, it goes with the packets. It would only send the next ones on to miss further off.
    """
    return not setup.fast_path and setup.farthest_s < setup.switch.latency.rtt_s + SLIGHT_S
