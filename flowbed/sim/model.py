"""A model of one switch's tables, registers and meters."""

import math
from collections.abc import Sequence
from typing import Any, Final

from controlplane import messages as m
from controlplane.acl.classifier import Classifier
from controlplane.acl.rules import WIDTHS
from controlplane.flow import Flow, fields
from controlplane.paths.topology import Topology
from flowbed.embedded.state import Meter

_FLOWS: Final = m.Table.FLOWS


class Entry:
    __slots__ = ("action", "bytes", "hit_s", "key", "packets", "switch", "users")

    def __init__(self, switch: str, key: m.Key, action: m.Action, now_s: float) -> None:
        self.switch, self.key, self.action, self.hit_s = switch, key, action, now_s
        self.packets = self.bytes = 0
        self.users: list[int] = []
        """The flows whose short cut goes through this entry."""


class SwitchModel:
    def __init__(
        self, name: str, topology: Topology, flow_size: int, acl_size: int, shortcuts: list[Any]
    ) -> None:
        self.name, self.delay_s = name, topology.control_delay_s.get(name, 0.0)
        self.flows: dict[m.Key, Entry] = {}
        self.others: m.Contents = {table: {} for table in m.Table if table is not _FLOWS}
        self.meters: dict[int, Meter] = {}
        self.installed = (0, 0)
        """The occupancy register."""
        self.reading_until_s = -math.inf
        """A read holds up writes."""
        self.sweeps: dict[float, list[Entry]] = {}
        """Entries by when they are next looked at for idleness."""
        self._topology, self._shortcuts = topology, shortcuts
        self._sizes = {_FLOWS: flow_size, m.Table.ACL: acl_size}
        self._acl: tuple[Classifier, list[bool]] | None = None
        self._probed_s = 0.0
        self._labels: dict[bytes, tuple[int, int] | None] = {}

    def last_hit_s(self, key: m.Key) -> float | None:
        entry = self.flows.get(key)
        return entry.hit_s if entry else None

    def denies(self, flow: Flow) -> bool:
        entries = self.others[m.Table.ACL]
        if not entries:
            return False
        if self._acl is None:
            ordered = sorted(entries, key=lambda entry: -entry.priority)
            matches = [
                tuple(
                    (value, value | ~mask & (1 << w) - 1)
                    for (value, mask), w in zip(e.fields, WIDTHS, strict=True)
                )
                for e in ordered
            ]
            self._acl = Classifier(matches), [entries[entry] for entry in ordered]
        first = self._acl[0].first(fields(flow))
        return first is not None and not self._acl[1][first]

    def label(self, dst: bytes) -> tuple[int, int] | None:
        if known := self._labels.get(dst):
            return known
        if dst not in self._labels:
            route = self._topology.route_for(dst)
            self._labels[dst] = self.others[m.Table.PATHS].get(route[0]) if route else None
        return self._labels[dst]

    def write(
        self, changes: Sequence[m.Change], now_s: float, added: list[Entry]
    ) -> list[m.Status]:
        """Apply changes. Entries whose idle clock starts are appended to `added`."""
        statuses: list[m.Status] = []
        flows, shortcuts = self.flows, self._shortcuts
        for i, (op, table, key, value) in enumerate(changes):
            entries: dict[Any, Any] = flows if table is _FLOWS else self.others[table]
            status = None
            if table is m.Table.METERS:
                self._set_meter(key, value, now_s)
            elif (key in entries) == (op is m.Op.ADD):
                status = m.Status.EXISTS if op is m.Op.ADD else m.Status.MISSING
            elif op is m.Op.ADD and len(entries) >= self._sizes.get(table, len(entries) + 1):
                status = m.Status.FULL
            elif table is not _FLOWS:
                self._set_other(table, key, value)
            else:
                if old := flows.pop(key, None):
                    for flow in old.users:
                        shortcuts[flow] = None
                if value is not None:
                    entry = flows[key] = Entry(self.name, key, value, now_s)
                    if old:
                        entry.packets, entry.bytes = old.packets, old.bytes
                    added.append(entry)
            if status is not None:
                statuses = statuses or [m.Status.OK] * len(changes)
                statuses[i] = status
        return statuses

    def _set_meter(self, port: int, rate: int | None, now_s: float) -> None:
        if rate is None:
            self.meters.pop(port, None)
            self.others[m.Table.METERS].pop(port, None)
        else:
            self.meters[port] = Meter(rate, m.meter_burst(rate), rate, m.meter_burst(rate), now_s)
            self.others[m.Table.METERS][port] = rate

    def _set_other(self, table: m.Table, key: Any, value: Any) -> None:
        if value is None:
            del self.others[table][key]
        else:
            self.others[table][key] = value
        if self._labels or self._acl:
            self._acl, self._labels = None, {}
            self.forget_shortcuts()

    def forget_shortcuts(self) -> None:
        for entry in self.flows.values():
            for flow in entry.users:
                self._shortcuts[flow] = None
            entry.users.clear()

    def readings(self, now_s: float, keys: Sequence[m.Key] | None = None) -> list[m.Reading]:
        flows = self.flows if keys is None else {k: self.flows[k] for k in keys if k in self.flows}
        return [
            (key, action, e.packets, e.bytes, idle_s if idle_s < action[3] else action[3])
            for key, e in flows.items()
            for action, idle_s in [(e.action, now_s - e.hit_s)]
        ]

    def contents(self, *tables: m.Table) -> m.Contents:
        return {table: dict(self.others[table]) for table in tables}

    def probe(self, now_s: float) -> m.Registers:
        since_s, self._probed_s = self._probed_s, now_s
        active = len([e for e in self.flows.values() if e.hit_s > since_s and e.packets])
        return m.Registers(self.name, *self.installed, active)
