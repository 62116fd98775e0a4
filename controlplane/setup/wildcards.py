"""Chooses the megaflow that a miss's rule is to match, when the table has the wildcard key.

From then on the megaflow stands in for the flow in histories, keys and the cache, so the other
stages work in the same way for every key.
"""

from collections.abc import Callable, Iterable
from operator import attrgetter
from typing import Final

from controlplane.acl import Acl
from controlplane.context import Context
from controlplane.flow import DST, Flow, fields
from controlplane.megaflow import Megaflow
from controlplane.megaflowindex import MegaflowIndex
from controlplane.messages import Key, key_of
from controlplane.table.switch import Switch

_PRIORITY: Final = attrgetter("priority")


class MegaflowSelector:
    """Remembers the megaflows in use, and finds or generates one for each packet.

    A packet may lie in several known megaflows. The first choice is a megaflow that is installed in
    the switch, the second is one that is cached or pending, and the third is the widest. A new mask
    is generated only if no known megaflow covers the packet.
    """

    def __init__(
        self,
        context: Context,
        switches: dict[str, Switch],
        acl: Acl,
        is_cached_or_pending: Callable[[str, Key], bool],
        cached_or_pending: Callable[[], Iterable[Key]],
    ) -> None:
        """The two callbacks give the rules that are in the flow cache or in a pending setup."""
        self._context = context
        self._switches = switches
        self._acl = acl
        self._is_cached_or_pending = is_cached_or_pending
        self._cached_or_pending = cached_or_pending
        self._known: set[Flow] = set()
        self._index: MegaflowIndex[Megaflow] = MegaflowIndex()
        self._max_known = context.settings.table.history
        for switch in switches.values():
            switch.table.on_add.append(lambda rule: self._learn(rule.key.flow))
            switch.requests.megaflows_around = lambda flow: self._index.around(flow)

    def megaflow_for(self, switch: str, port: int, flow: Flow) -> Megaflow:
        """Return the megaflow that `known_megaflow` finds for a packet, or generate a new one."""
        if megaflow := self.known_megaflow(switch, port, flow):
            return megaflow
        if len(self._known) > self._max_known:
            self.forget_unused()
        least = self._context.topology.widest_lengths(flow[DST])
        lengths = self._acl.mask_generator.widest(fields(flow), (*least, 0, 0, 0))
        self._learn(megaflow := Megaflow.around(flow, lengths))
        return megaflow

    def known_megaflow(self, switch: str, port: int, flow: Flow) -> Megaflow | None:
        """Return an existing megaflow that covers a packet, or None.

        Prefer a megaflow that is installed in the switch, and then one that is cached or pending.
        Break ties by priority.
        """
        megaflows = self._index.around(flow)
        if len(megaflows) > 1 and (path := self._context.routes.path(switch, port, flow[DST])):
            megaflows.sort(key=_PRIORITY, reverse=True)
            keys = [key_of(port, path.first.label, megaflow) for megaflow in megaflows]
            rules = self._switches[switch].table.rules
            for megaflow, key in zip(megaflows, keys, strict=True):
                if key in rules:
                    return megaflow
            for megaflow, key in zip(megaflows, keys, strict=True):
                if self._is_cached_or_pending(switch, key):
                    return megaflow
        return megaflows[0] if megaflows else None

    def matched(self, switch: str, packets: Iterable[Key]) -> list[Key]:
        """Return the keys of the wildcard rules that these packets hit."""
        found = [(key, self.known_megaflow(switch, key.port, key.flow)) for key in packets]
        return [key_of(key.port, key.label, megaflow) for key, megaflow in found if megaflow]

    def _learn(self, flow: Flow) -> None:
        """Add a megaflow to the index, unless it is already known. Ignore an exact flow."""
        if isinstance(flow, Megaflow) and flow not in self._known:
            self._known.add(flow)
            self._index.add(flow, flow)

    def forget_unused(self) -> None:
        """Forget every megaflow that is not installed, cached or pending.

        This is done when too many megaflows are known. It is also done after an ACL change, which
        may have made the known megaflows wrong or needlessly narrow.
        """
        self._known = set()
        self._index = MegaflowIndex()
        for keys in (
            self._cached_or_pending(),
            *[switch.table.rules for switch in self._switches.values()],
        ):
            for key in keys:
                self._learn(key.flow)
        self._max_known = len(self._known) + self._context.settings.table.history
