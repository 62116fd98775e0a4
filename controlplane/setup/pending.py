"""Holds the packets of pending flow setups, and sends them on as packet-outs.

A packet is held until it can no longer overtake the rules that it needs. Waiting for the switches
to acknowledge the rules would cost an extra round trip. Instead, the packet-out is scheduled behind
the writes, so that it reaches the first switch when the last rule is applied. If a packet still
arrives before its rule, the packet misses again, and `PendingSetups` forwards it by the rule that
has already been decided. A packet does not wait for a rule that a slow switch or a poll holds up.
"""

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
"""The limit on one flow's packets that wait for its rules. Further packets are dropped."""
MIN_SAVING_S: Final = 0.002
"""A packet-out is timed by an estimate only if that saves at least this much time.

Otherwise the packet-out waits for the write's response, which is more reliable.
"""


class PacketOutSender:
    """Sends a flow setup's packets on, or drops them and counts the reason."""

    def __init__(self, context: Context, in_transit: InTransit) -> None:
        self._context = context
        self._in_transit = in_transit

    def send(self, setup: FlowSetup, port: int) -> None:
        """Send the packets out of `port` of the first switch. `DISCARD` drops them as denied."""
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
        """Send the packets as the ACL has decided, and record how long the setup took."""
        self.send(setup, setup.key.label if setup.permit else DISCARD)
        self._context.breakdown.setup[setup.path.entrance].add(now_s - setup.arrived_s)


def _pending_key(setup: FlowSetup) -> tuple[str, int, Flow]:
    return setup.switch.name, setup.key.port, setup.key.flow


class PendingSetups:
    """The flow setups that wait for their rules. Later misses of the same flows join them."""

    def __init__(
        self, context: Context, sender: PacketOutSender, admission: Admission[FlowSetup]
    ) -> None:
        self._context = context
        self._sender = sender
        self._admission = admission
        self._waiting: dict[tuple[str, int, Flow], FlowSetup] = {}

    @property
    def packets(self) -> int:
        """The number of packets that are held."""
        return sum(len(setup.packets) for setup in self._waiting.values())

    def absorbs(self, setup: FlowSetup, now_s: float) -> bool:
        """Return whether an earlier miss of the same flow has made a decision unnecessary.

        If the earlier setup is still pending, the packet joins it. If the rule has already been
        decided, the packet is forwarded by that rule.
        """
        event = setup.event
        table = setup.switch.table
        if self._waiting and (earlier := self._waiting.get(_pending_key(setup))):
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
        """Return the pending setup for this key at this switch, whatever its path label."""
        return self._waiting.get((switch, key.port, key.flow))

    def all(self) -> list[FlowSetup]:
        return list(self._waiting.values())

    def hold(self, setup: FlowSetup) -> None:
        self._waiting[_pending_key(setup)] = setup

    def release(self, setup: FlowSetup) -> bool:
        """Stop holding a setup. Return whether it was still held."""
        if self._waiting.get(name := _pending_key(setup)) is not setup:
            return False
        del self._waiting[name]
        return True

    def rerouted(self) -> list[FlowSetup]:
        """Return the pending setups whose flow now has another path."""
        moved = []
        for setup in self._waiting.values():
            event = setup.event
            path = self._context.routes.path(event.switch, event.port, event.flow[DST])
            if path and path.hops != setup.path.hops:
                moved.append(setup)
        return moved


class RuleWait(WriteWatcher):
    """One flow setup's wait for one rule.

    The wait ends at the response to the rule's write or as soon as a packet-out is estimated to
    arrive after the rule, whichever comes first.
    """

    def __init__(
        self,
        setup: FlowSetup,
        switch: Switch,
        schedule: Scheduler,
        on_ready: Callable[[FlowSetup, float], None],
    ) -> None:
        self._setup = setup
        self._switch = switch
        self._schedule = schedule
        self._on_ready = on_ready
        self._waiting = True

    def on_sent(self, now_s: float) -> None:
        """Schedule the end of the wait by the latency estimates, if that saves enough time."""
        latency = self._switch.latency
        self.limit_if_unsure(now_s)
        down_s = self._setup.switch.latency.rtt_s / 2
        if down_s + latency.rtt_s / 2 >= MIN_SAVING_S:
            self._schedule.at(max(latency.applied_by_s(now_s) - down_s, now_s), self._finish)

    def limit_if_unsure(self, now_s: float) -> None:
        """Set a deadline if the delay is unsure: during a poll, or for an unmeasured switch."""
        latency = self._switch.latency
        if latency.reading or not latency.cost.measured:
            self._schedule.at(now_s + self._switch.writer.max_wait_s + latency.rtt_s, self._finish)

    def on_done(self, now_s: float) -> None:
        self._finish(now_s)

    def _finish(self, now_s: float) -> None:
        if self._waiting:
            self._waiting = False
            self._on_ready(self._setup, now_s)


class PacketOutScheduler:
    """Decides when a flow setup's packets can no longer overtake the rules that they need."""

    def __init__(self, schedule: Scheduler, on_ready: Callable[[FlowSetup, float], None]) -> None:
        """`on_ready` is called when a setup has no more rules to wait for."""
        self._schedule = schedule
        self._on_ready = on_ready

    def add(self, setup: FlowSetup, switch: Switch, key: Key, now_s: float) -> None:
        """Make the setup wait for this switch's rule, if that rule is pending."""
        wait = RuleWait(setup, switch, self._schedule, self._on_rule_ready)
        if setup.source.watch(switch, key, wait, now_s):
            setup.awaited += 1
            wait.limit_if_unsure(now_s)
            setup.max_rtt_s = max(setup.max_rtt_s, switch.latency.rtt_s)

    def _on_rule_ready(self, setup: FlowSetup, now_s: float) -> None:
        setup.awaited -= 1
        if not setup.awaited:
            self._on_ready(setup, now_s)


def first_rule_can_go(setup: FlowSetup) -> bool:
    """Return whether the first switch's rule may be written now.

    The rule may be written if it would be applied no sooner than the other rules that the packets
    wait for. Otherwise it is written along with the packet-outs, because an earlier rule would only
    forward the flow's next packets to switches where they miss.
    """
    return not setup.fast_path and setup.max_rtt_s < setup.switch.latency.rtt_s + MIN_SAVING_S
