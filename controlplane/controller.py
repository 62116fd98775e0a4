"""The controller's core, which dispatches events to stages. It does no I/O and reads no clock.

An engine (the simulator, or the driver of a live run) passes events to `handle`, and then calls
`advance`, which returns the commands to carry out. The engine calls `advance` again by `deadline_s`
at the latest. A miss passes each stage once:

    intake -> already pending? -> admission -> ACL -> installer -> packet-out
                                                         `-> each switch: policy -> table -> writer

If there is a flow cache, the engine first offers each miss to `intercept`. A cache hit skips the
control channel, admission, the ACL and the policy's choice of timeout. With the wildcard key, a
miss is given its megaflow before any of these stages.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Final, assert_never

from controlplane import messages as m
from controlplane.acl import Acl
from controlplane.acl.rules import AclUpdate
from controlplane.cache.stage import CacheStage
from controlplane.changes.discovery import Discovery
from controlplane.changes.invalidation import AclUpdater, Invalidator
from controlplane.changes.rerouting import Rerouting
from controlplane.context import Context, EngineCallbacks, Scheduler
from controlplane.flow import Flow
from controlplane.paths.topology import Link, Port, Topology
from controlplane.policy import Policy
from controlplane.queueing.admission import Admission
from controlplane.settings import Settings
from controlplane.setup.installer import Installer
from controlplane.setup.intake import FlowSetup, Intake, InTransit
from controlplane.setup.pending import PacketOutSender, PendingSetups
from controlplane.setup.wildcards import MegaflowSelector
from controlplane.table.switch import Switch
from controlplane.table.view import summed

GUARD_S: Final = 0.02
"""Paths are rerouted this long, plus the control delay, before a scheduled link change."""


def _drop(setup: FlowSetup, reason: str) -> None:
    setup.drop(reason)


class Controller:
    """A reactive SDN controller for one topology, as a state machine that an engine drives."""

    def __init__(
        self,
        settings: Settings,
        topology: Topology,
        make_policy: Callable[[], Policy],
        acl_rules: Iterable[AclUpdate] = (),
        *,
        permit_by_default: bool = True,
        guard_s: float = GUARD_S,
        engine: EngineCallbacks | None = None,
        discover: bool = False,
    ) -> None:
        """Build the stages. `make_policy` is called once for each switch.

        Set `discover` for a network that the testbed did not build. The controller then probes the
        links and checks the network against `topology`.
        """
        self.context = context = Context(settings, topology, engine or EngineCallbacks())
        self.settings = settings
        self.topology = topology
        self.faults = context.faults
        self.counters = context.counters
        self.breakdown = context.breakdown
        self.acl = Acl(settings, permit_by_default)
        self.switches = {
            name: Switch(name, make_policy(), self.acl.verdict, context)
            for name in topology.switches
        }
        switches = self.switches
        policy = next(iter(self.switches.values())).hooks
        self.wants_closes = policy.on_close is not None
        """Whether the policy has `on_close`, so that the engine must turn on the FIN/RST digest."""

        # The stages of a miss.
        self._wildcards: MegaflowSelector | None = None
        if settings.table.shape.wildcard:
            self._wildcards = MegaflowSelector(
                context, switches, self.acl, self._is_cached_or_pending, self._cached_or_pending
            )
        in_transit = InTransit(topology)
        self._intake = Intake(context, switches, in_transit)
        self.admission: Admission[FlowSetup] = Admission(
            settings, topology.switches, self.breakdown, self._after_queue, _drop, self._set_meter
        )
        self.admission.queue.on_change = self._on_queue_change
        sender = PacketOutSender(context, in_transit)
        self.pending = PendingSetups(context, sender, self.admission)
        self._installer = Installer(
            context, switches, self.acl, self.pending, sender, self._wildcards
        )
        self.cache = CacheStage(context, switches) if settings.cache.entries else None

        # The stages that change rules which are already installed.
        self._invalidator = Invalidator(context, switches, self.acl, self.cache)
        self._rerouting = Rerouting(context, switches, self.acl, self._invalidator, guard_s)
        self._acl_updater = AclUpdater(
            context, switches, self.acl, self._invalidator, self._on_new_acl
        )
        self._acl_updater.load(acl_rules)
        self._discovery = Discovery(context, switches, self._on_suspects if discover else None)

        self._polls = Scheduler()
        """Polls have their own scheduler, so a simulator can skip them while no traffic flows."""
        self._batch_due_s = math.inf

    @property
    def waiting(self) -> int:
        """The number of packets that are queued or that wait for their rules."""
        return len(self.admission) + self.pending.packets

    def policy_metrics(self) -> dict[str, object]:
        """Return the numbers that the policies have recorded, each summed over the switches."""
        return summed([switch.view for switch in self.switches.values()])

    def start(
        self,
        now_s: float,
        acl_changes: Sequence[tuple[float, AclUpdate]] = (),
        zero_s: float | None = None,
    ) -> None:
        """Start polling, and schedule the contact plan and the ACL changes.

        The times of the contacts and of the changes count from `zero_s`, which defaults to `now_s`.
        """
        zero_s = now_s if zero_s is None else zero_s
        for i, switch in enumerate(self.switches.values()):  # Spread the polls over a second.
            first_s = now_s + 1 - i / len(self.switches)
            self._polls.at(first_s, partial(self._poll, switch, first_s))
        self._discovery.start(now_s)
        self._rerouting.schedule_changes(zero_s, now_s)
        self._acl_updater.schedule_changes(acl_changes, zero_s)

    def handle(self, event: m.Event, now_s: float) -> None:
        """Dispatch an event to its stage. The type checker verifies that no kind is left out."""
        self.context.now_s = now_s
        if isinstance(event, m.PacketIn):
            self._on_miss(event, now_s)
            return
        switch = self.switches[event.switch]
        self.context.dirty[event.switch] = None
        if isinstance(event, m.Written):
            switch.on_written(event, now_s)
        elif isinstance(event, m.Connected):
            switch.on_connected(event, partial(self._invalidator.is_stale, switch.name), now_s)
        elif isinstance(event, m.Disconnected):
            switch.on_disconnected(now_s)
        elif isinstance(event, m.LinkChanged):
            self._rerouting.on_link(event, now_s)
        elif isinstance(event, m.Digests):
            switch.on_digests(event, now_s)
        elif self._wildcards and isinstance(event, m.Closed):
            switch.usage.on_closed(self._wildcards.matched(switch.name, event.keys), now_s)
        elif not switch.connected:
            self.context.ignore(event, "disconnected")
        elif isinstance(event, (m.Idle, m.IdleNotifications, m.Hits, m.TimersWritten)):
            switch.ageing.handle(event)
        elif isinstance(event, m.Closed):
            switch.usage.on_closed(event.keys, now_s)
        elif isinstance(event, m.Stats):
            switch.on_stats(event, now_s)
        elif isinstance(event, m.Registers):
            switch.on_registers(event, now_s)
            self._discovery.on_registers(event)
        elif isinstance(event, m.Frame):
            self._discovery.on_frame(event)
        else:
            assert_never(event)

    def rule_flow(self, switch: str, port: int, flow: Flow) -> Flow:
        """Return the flow that a miss's rule is to match.

        With the wildcard key this is a megaflow. With any other key, the switch has already masked
        `flow`.
        """
        return self._wildcards.megaflow_for(switch, port, flow) if self._wildcards else flow

    def _on_miss(self, event: m.PacketIn, now_s: float) -> None:
        """Take a packet-in through intake and admission, unless its flow needs no new decision."""
        if self._discovery.probes:
            self._discovery.on_miss(event)
        flow = self.rule_flow(event.switch, event.port, event.flow)
        setup = self._intake.receive(event, flow, False, now_s)
        if setup is None or self.pending.absorbs(setup, now_s):
            return
        if self.cache:
            self.cache.count_miss(setup)
        if self.admission.admits(setup, setup.path.entrance, now_s):
            self._decide(setup, now_s)

    def _after_queue(self, setup: FlowSetup, now_s: float) -> None:
        """Resume a flow setup that has waited, and look up its route and its match again."""
        if not setup.reroute(self.context):
            return
        event = setup.event
        flow = self.rule_flow(event.switch, event.port, event.flow)
        setup.key = m.key_of(event.port, setup.key.label, flow)
        if not self.pending.absorbs(setup, now_s):
            self._decide(setup, now_s)

    def _decide(self, setup: FlowSetup, now_s: float) -> None:
        """Get the ACL's verdict on a flow setup, and start installing its rules."""
        if not setup.heard and self.acl.verdict(setup.heard_as) is not None:
            # The packet now maps to another megaflow. Keep the megaflow that the policy's
            # on_miss was given, because the ACL still has a single verdict for it.
            setup.key = m.key_of(setup.event.port, setup.key.label, setup.heard_as)
            if self.pending.absorbs(setup, now_s):
                return
        self.counters.decisions += 1
        setup.permit = self.acl.permits(setup.key.flow)
        self._installer.start(setup, now_s)

    def intercept(self, event: m.PacketIn, now_s: float) -> bool:
        """Offer a miss to the flow cache before the miss crosses the control channel.

        Return whether the miss has been handled. If not, the engine must pass it to `handle`.
        """
        cache = self.cache
        self.context.now_s = now_s
        flow: Flow | None = event.flow
        if self._wildcards:
            flow = self._wildcards.known_megaflow(event.switch, event.port, event.flow)
        if cache is None or flow is None or not cache.holds(event, flow):
            return False
        earlier = self.pending.of(event.switch, m.key_of(event.port, 0, flow))
        # The packet must not overtake earlier packets of its flow that are at the controller.
        if earlier and not earlier.fast_path:
            return False
        setup = self._intake.receive(event, flow, True, now_s)
        if setup and not self.pending.absorbs(setup, now_s):
            if cache.claim(setup, now_s):
                self._installer.start(setup, now_s)
            else:  # The policy's on_miss has just pushed the rule out of the cache.
                self._decide(setup, now_s)
        return True

    def on_hit(self, switch: str, key: m.Key, length: int, now_s: float) -> bool:
        """Report one hit to a switch's policy. Only a simulation with ideal timing calls this.

        Return whether the engine must now call `advance`.
        """
        self.context.now_s = now_s
        self.switches[switch].usage.on_hit(key, length, now_s)
        return bool(self.context.dirty)

    def advance(self, now_s: float) -> list[m.Command]:
        """Do whatever is due, and return the commands that the engine must carry out."""
        context = self.context
        context.now_s = now_s
        if context.schedule.next_s <= now_s:
            context.schedule.run(now_s)
        self.admission.advance(now_s)
        if self._polls.next_s <= now_s:
            self._polls.run(now_s)
        if context.dirty:
            self._flush(now_s)
        commands = context.commands
        context.commands = []
        return commands

    def deadline_s(self, polls: bool = True) -> float:
        """Return the next time at which `advance` must be called.

        With `polls=False`, ignore periodic polls.
        """
        due_s = self.context.schedule.next_s
        if polls and self._polls.next_s < due_s:
            due_s = self._polls.next_s
        if self.admission.deadline_s < due_s:
            due_s = self.admission.deadline_s
        return due_s if due_s < self._batch_due_s else self._batch_due_s

    def _flush(self, now_s: float) -> None:
        """Send the due updates of every dirty switch.

        A switch stays dirty if it has more updates that are due at a known later time.
        """
        dirty = self.context.dirty
        waiting = []
        self._batch_due_s = math.inf
        while dirty:  # A flush can finish a flow setup, which makes another switch dirty.
            name, _ = dirty.popitem()
            if (due_s := self.switches[name].flush(now_s)) < math.inf:
                self._batch_due_s = min(self._batch_due_s, due_s)
                waiting.append(name)
        for name in waiting:
            dirty[name] = None

    def _poll(self, switch: Switch, due_s: float, now_s: float) -> None:
        """Poll a switch, schedule its next poll, and drop the flow cache's idle entries."""
        interval_s = switch.poll(now_s)
        next_s = due_s + ((now_s - due_s) // interval_s + 1) * interval_s
        self._polls.at(next_s, partial(self._poll, switch, next_s))
        if self.cache:
            self.cache.sweep(now_s)

    def _set_meter(self, port: Port, rate_per_s: int | None) -> None:
        name, number = port
        self.switches[name].set_meter(number, rate_per_s)

    def _on_queue_change(self, event: str, queue: str, switch: str) -> None:
        if switch:
            self.switches[switch].table.announce(event, queue)
        else:
            self.context.announce(event, queue)

    def _on_suspects(self, links: set[Link], now_s: float) -> None:
        """Route around the links that no longer carry probes."""
        self._rerouting.avoid(links, now_s)
        # A pending setup may be waiting for a switch that has died.
        self._restart_setups(self.pending.rerouted(), now_s)

    def _on_new_acl(self, now_s: float) -> None:
        """Restart the pending setups whose megaflow the new ACL permits only in part."""
        if self._wildcards:
            touched = [s for s in self.pending.all() if self.acl.was_changed_for(s.key.flow)]
            mixed = [s for s in touched if self.acl.verdict(s.key.flow) is None]
            for setup in mixed:
                self.pending.release(setup)
            self._wildcards.forget_unused()
            self._restart_setups(mixed, now_s)

    def _restart_setups(self, setups: list[FlowSetup], now_s: float) -> None:
        """Restart these pending setups, with a separate new setup for each held packet."""
        for setup in setups:
            self.pending.release(setup)
            for single in setup.split():
                self._after_queue(single, now_s)

    def _is_cached_or_pending(self, switch: str, key: m.Key) -> bool:
        cached = self.cache is not None and self.cache.store.holds(switch, key)
        return cached or self.pending.of(switch, key) is not None

    def _cached_or_pending(self) -> list[m.Key]:
        keys = [setup.key for setup in self.pending.all()]
        return keys + self.cache.store.keys() if self.cache else keys
