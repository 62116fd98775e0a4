"""Installs the reverse flow's rules along with a request's, so that its reply does not miss.

The request waits for them as for its own, or a quick server would answer before they are in.
"""

from controlplane.acl import Acl
from controlplane.context import Context
from controlplane.flow import DST, Flow
from controlplane.megaflow import Megaflow
from controlplane.messages import Key, key_of
from controlplane.paths.routing import Path
from controlplane.setup.request import FlowSetup
from controlplane.setup.wildcards import Wildcards
from controlplane.table.switch import Switch


class Replies:
    def __init__(
        self, context: Context, switches: dict[str, Switch], acl: Acl, wildcards: Wildcards | None
    ) -> None:
        self._wildcards = wildcards
        self._context = context
        self._switches = switches
        self._acl = acl
        self._mode: object = next(iter(switches.values())).policy.replies
        reversible = context.settings.table.shape.reversible
        self.wanted = reversible and self._mode in ("new", "always", "learned")

    def _path(self, path: Path, reply: Flow) -> Path | None:
        """From the host that the request goes to, back to its source.

        If the source is routed to that same host, the port carries both directions, as a mirror
        or a replayed capture does, and the reply comes in by it too.
        """
        last = path.hops[-1]
        if (source := self._context.topology.host_for(reply[DST])) is None:
            return None
        if source.switch == last.switch and source.port == last.label:
            return path
        return self._context.routes.path(last.switch, last.label, reply[DST])

    def install(self, setup: FlowSetup, now_s: float) -> list[tuple[Switch, Key]]:
        """Returns the rules that it installed."""
        event = setup.event
        request = setup.history
        reply = setup.event.flow.reverse()
        first = not request.asked
        request.asked = True
        if reply == event.flow or (self._mode == "new" and not first):
            return []
        if (back := self._path(setup.path, reply)) is None:
            return []
        if self._wildcards:
            reply = self._wildcards.around(back.first.switch, back.first.port, reply)
            if reply == setup.key.flow:  # one rule serves both ways
                return []
        missing = []
        for hop in reversed(back.hops):
            switch = self._switches[hop.switch]
            key = key_of(hop.port, hop.label, reply)
            if key not in switch.table.rules:
                if not _has_room(switch):
                    return []
                missing.append((switch, key, hop.port))
        if not missing:
            return []
        own_flow = self._context.around.own_flow
        _pair(request.flow, own_flow(reply) if own_flow and self._wildcards else reply)
        if self._mode == "learned" and not setup.switch.adviser.wants_reply(request, event, now_s):
            return []
        if not self._acl.permits(reply):
            return []
        written = []
        for switch, key, port in missing:
            history = switch.adviser.history(reply, now_s)
            history.class_index = request.class_index
            history.port = port
            history.asked = True
            _pair(history.flow, request.flow)
            timeout_s = switch.adviser.timeout_s(history, event, now_s, reply=True)
            if timeout_s is not None:
                switch.table.install(key, history, back, True, timeout_s, "reply").unproven = True
                self._context.counters.reply_rules += 1
                written.append((switch, key))
        return written


def _pair(flow: Flow, opposite: Flow) -> None:
    """Regions are no mirror images, yet a policy finds the one as the other's `reverse()`."""
    if isinstance(flow, Megaflow) and isinstance(opposite, Megaflow):
        flow.opposite = Megaflow.under(opposite, opposite.bits)


def _has_room(switch: Switch) -> bool:
    """A table that refuses flows keeps its last entry for the request."""
    table = switch.table
    return switch.connected and (table.evicts or len(table.rules) + 2 <= table.limit)
