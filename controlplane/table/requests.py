"""Serves a policy's calls of `Table.install`, which ask for a rule without waiting for a miss.

Any hook may call `install`, even in the middle of an eviction, so a request is only queued there.
The switch serves its queue when it is next flushed, and looks up the route and the ACL's verdict at
that moment.

Serving a request calls hooks, which may make more requests. Two limits end such a chain. A flow
gets at most one requested rule at one instant, and a flow that a requested rule evicts cannot be
requested while the queue is being served.
"""

from collections import OrderedDict
from collections.abc import Callable

from controlplane.context import Context
from controlplane.flow import DST, Flow
from controlplane.key import masked
from controlplane.megaflow import Megaflow
from controlplane.messages import ANY_PORT, Key, key_of
from controlplane.paths.routing import Path
from controlplane.table.adapter import PolicyAdapter
from controlplane.table.flowtable import FlowTable
from controlplane.writes.writer import Writer

Verdict = Callable[[Flow], bool | None]
"""Returns whether the ACL permits a flow, or None if it permits only a part of a megaflow."""


class RuleRequests:
    """The queue of the rules that one switch's policy has asked for."""

    def __init__(
        self,
        table: FlowTable,
        adapter: PolicyAdapter,
        writer: Writer,
        verdict: Verdict,
        context: Context,
    ) -> None:
        self.queue: OrderedDict[Flow, float] = OrderedDict()
        """The idle timeout of each requested rule, by its flow with the testbed's addresses."""
        self.connected = False
        """Whether the switch is connected. No request is accepted while it is not."""
        self.megaflows_around: Callable[[Flow], list[Megaflow]] = lambda flow: []
        """Returns the known megaflows that cover a packet. It is set with the wildcard key."""
        self._table = table
        self._adapter = adapter
        self._writer = writer
        self._verdict = verdict
        self._context = context
        self._reported: OrderedDict[Flow, Flow] = OrderedDict()
        """Maps the flows that `own_flow` has recently returned back to the testbed's addresses."""
        self._serving = False
        self._served: set[Flow] = set()
        """The flows that got a requested rule at the time `_served_s`."""
        self._served_s = 0.0

    def own_flow(self, flow: Flow) -> Flow:
        """Return a digest's flow with the capture's own addresses, and remember the translation."""
        if (translate := self._context.engine.own_flow) is None:
            return flow
        own = translate(flow)
        self._reported[own] = flow
        self._reported.move_to_end(own)
        if len(self._reported) > self._context.settings.table.history:
            self._reported.popitem(last=False)
        return own

    def add(self, own: Flow, timeout_s: float) -> bool:
        """Queue a request for a flow, given as policies see it. Return whether it was queued."""
        queued = False
        for flow in self._matches(own):
            if self._accepts(flow):
                self.queue[flow] = timeout_s
                self._context.dirty[self._table.switch] = None
                queued = True
        return queued

    def _matches(self, own: Flow) -> list[Flow]:
        """Return the matches, with the testbed's addresses, that a policy's flow stands for.

        There are several only if several traffic sources replay the same addresses.
        """
        context = self._context
        shape = context.settings.table.shape
        if isinstance(own, Megaflow) == shape.wildcard and (seen := self._adapter.seen_as(own)):
            return seen
        if isinstance(own, Megaflow):
            return []
        # The flow may be one packet's five-tuple, from a digest, while the key is coarser.
        packet = self._reported.get(own, own)
        if (translate := context.engine.own_flow) and translate(packet) != own:
            return []
        if shape.wildcard:
            return self._megaflow_for(packet)
        route = context.topology.route_for(packet[DST])
        return [masked(packet, context.masks[route.prefix])] if route else []

    def _megaflow_for(self, packet: Flow) -> list[Flow]:
        """Return the widest megaflow that covers a packet and that the switch has seen.

        Return none if one of those megaflows already has a rule or a request.
        """
        seen = [each for each in self.megaflows_around(packet) if each in self._adapter.histories]
        if not seen or any(each in self.queue or self._route(each) is None for each in seen):
            return []
        return [max(seen, key=lambda megaflow: megaflow.priority)]

    def _accepts(self, flow: Flow) -> bool:
        now_s = self._context.now_s
        if flow in self.queue or (now_s == self._served_s and flow in self._served):
            return False
        if not self._has_entry(len(self.queue)) or self._route(flow) is None:
            return False
        history = self._adapter.histories[flow]
        if self._serving and history.miss_reason == "evicted" and history.removed_s == now_s:
            return False
        return self._verdict(flow) is not None

    def _has_entry(self, promised: int) -> bool:
        """Return whether the switch can take a rule, after `promised` rules that come before it."""
        table = self._table
        if not self.connected or self._writer.congested(self._context.now_s):
            return False
        return table.evicts or len(table.rules) + promised < table.limit

    def _route(self, flow: Flow) -> tuple[Key, Path] | None:
        """Return the key and the current path of a flow's new rule.

        Return None if the flow is unknown, has no route or already has that rule.
        """
        if (history := self._adapter.histories.get(flow)) is None:
            return None
        routes = self._context.routes
        switch = self._table.switch
        if (path := routes.path(switch, history.port, flow[DST])) is None:
            return None
        key = key_of(history.port, path.first.label, flow)
        if key in self._table.rules or not (key.port == ANY_PORT or routes.is_up(switch, key.port)):
            return None
        return key, path

    def serve(self, now_s: float) -> None:
        """Install the requested rules that are still possible, and empty the queue."""
        if now_s != self._served_s:
            self._served_s = now_s
            self._served = set()
        self._serving = True
        while self.queue:
            flow, timeout_s = self.queue.popitem(last=False)
            route = self._route(flow)
            permit = self._verdict(flow)
            if route is None or permit is None or not self._has_entry(0):
                continue
            key, path = route
            self._served.add(flow)
            history = self._adapter.history(flow, now_s)
            history.installs += 1
            history.timeout_s = timeout_s
            self._table.install(key, history, path, permit, timeout_s, "requested")
        self._serving = False
