"""With the wildcard key: chooses the region that a miss's rule is to match.

From then on the region stands where a flow would, in histories, keys and the cache, so the other
stages work alike for every key. A packet may lie in several regions. It takes one that its switch
has or is about to get, or else the widest that is known. Only if there is none is one searched for.
"""

from collections.abc import Callable, Iterable
from operator import attrgetter
from typing import Final

from controlplane.acl import Acl
from controlplane.context import Context
from controlplane.flow import DST, Flow, fields
from controlplane.messages import Key, key_of
from controlplane.region import Region
from controlplane.regionindex import RegionIndex
from controlplane.table.switch import Switch

_PRIORITY: Final = attrgetter("priority")


class Wildcards:
    def __init__(
        self,
        context: Context,
        switches: dict[str, Switch],
        acl: Acl,
        is_near: Callable[[str, Key], bool],
        all_near: Callable[[], Iterable[Key]],
    ) -> None:
        """A rule is *near* a switch if it is not in its table, but cached or being set up."""
        self._context = context
        self._switches = switches
        self._acl = acl
        self._is_near = is_near
        self._all_near = all_near
        self._known: set[Flow] = set()
        self._index: RegionIndex[Region] = RegionIndex()
        self._most = context.settings.table.history
        for switch in switches.values():
            switch.table.on_add.append(lambda rule: self._learn(rule.key.flow))

    def around(self, switch: str, port: int, flow: Flow) -> Region:
        if region := self.known_around(switch, port, flow):
            return region
        if len(self._known) > self._most:
            self.forget_unused()
        least = self._context.topology.widest_lengths(flow[DST])
        lengths = self._acl.widener.widest(fields(flow), (*least, 0, 0, 0))
        self._learn(region := Region.around(flow, lengths))
        return region

    def known_around(self, switch: str, port: int, flow: Flow) -> Region | None:
        regions = self._index.around(flow)
        if len(regions) > 1 and (path := self._context.routes.path(switch, port, flow[DST])):
            regions.sort(key=_PRIORITY, reverse=True)
            keys = [key_of(port, path.first.label, region) for region in regions]
            rules = self._switches[switch].table.rules
            for region, key in zip(regions, keys, strict=True):
                if key in rules:
                    return region
            for region, key in zip(regions, keys, strict=True):
                if self._is_near(switch, key):
                    return region
        return regions[0] if regions else None

    def matched(self, switch: str, packets: Iterable[Key]) -> list[Key]:
        """The keys of the rules that these packets hit."""
        found = [(key, self.known_around(switch, key.port, key.flow)) for key in packets]
        return [key_of(key.port, key.label, region) for key, region in found if region]

    def _learn(self, flow: Flow) -> None:
        if isinstance(flow, Region) and flow not in self._known:
            self._known.add(flow)
            self._index.add(flow, flow)

    def forget_unused(self) -> None:
        """For when they are too many, or the ACL has changed: they may be wrong, or too narrow."""
        self._known = set()
        self._index = RegionIndex()
        for keys in (self._all_near(), *[switch.table.rules for switch in self._switches.values()]):
            for key in keys:
                self._learn(key.flow)
        self._most = len(self._known) + self._context.settings.table.history
