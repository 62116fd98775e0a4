"""Installs the reverse flow's rules along with a request's, so that its reply does not miss."""

from collections.abc import Callable

from controlplane.acl import Acl
from controlplane.counters import Counters
from controlplane.flow import Flow
from controlplane.messages import Key, PacketIn
from controlplane.paths.routing import Path, Routes
from controlplane.table.records import Entry, Record
from controlplane.table.switch import Switch

Put = Callable[[Switch, Key, int, float, Path, Record, object, str, float], Entry]


class Replies:
    def __init__(
        self, mode: str, switches: dict[str, Switch], acl: Acl, counters: Counters, put: Put
    ) -> None:
        self._mode, self._switches, self._acl = mode, switches, acl
        self._counters, self._put = counters, put

    def _path(self, event: PacketIn, path: Path, reply: Flow, routes: Routes) -> Path | None:
        """From the host that the request goes to, back to its source.

        If the source is routed to that same host, the port carries both directions, as a mirror
        or a replayed capture does, and the reply comes in by it too.
        """
        last, _, port = path.hops[-1]
        if (source := routes.topology.host_for(reply[16:32])) is None:
            return None
        if source.switch == last and source.port == port:
            return path
        return routes.path(last, port, reply[16:32])

    def install(self, event: PacketIn, path: Path, routes: Routes, now_s: float) -> list[Switch]:
        """Returns the switches that got a rule."""
        table, reply = self._switches[event.switch].table, event.flow.reverse()
        request = table.histories.get(event.flow) or table.history(event.flow, now_s)
        first, request.asked = not request.asked, True
        if reply == event.flow or (self._mode == "new" and not first):
            return []
        if (back := self._path(event, path, reply, routes)) is None:
            return []
        missing = [
            (switch, (port, label, reply))
            for name, port, label in reversed(back.hops)
            if (port, label, reply) not in (switch := self._switches[name]).table.rules
        ]
        if not missing or not all(_has_room(switch) for switch, _ in missing):
            return []
        if self._mode == "learned" and not table.wants_reply(request, event, now_s):
            return []
        if not self._acl.permits(reply):
            return []
        written = []
        for switch, key in missing:
            history = switch.table.history(reply, now_s)
            history.class_index, history.port, history.asked = request.class_index, key[0], True
            if (timeout_s := switch.table.decide(history, event, now_s, True)) is not None:
                owner = back.hops[0][:2]
                rule = self._put(
                    switch, key, key[1], timeout_s, back, history, owner, "reply", now_s
                )
                rule.unproven = True
                self._counters.reply_rules += 1
                written.append(switch)
        return written


def _has_room(switch: Switch) -> bool:
    """A table that refuses flows keeps its last entry for the request."""
    table = switch.table
    return switch.connected and (table.evicts or len(table.rules) + 2 <= table.limit)
