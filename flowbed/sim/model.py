"""A model of one switch: its tables, registers, meters and idle timeouts.

This module models the state of the P4 program in p4src/, and `dataplane.py` models the program's
handling of a packet. Both must change when the program's behaviour changes.
"""

import math
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any, Final

from controlplane import messages as m
from controlplane.acl.ternary import TernaryMatcher
from controlplane.flow import Flow
from controlplane.megaflow import Megaflow
from controlplane.megaflowindex import MegaflowIndex
from controlplane.messages import Arrivals
from controlplane.paths.topology import Topology
from controlplane.settings import TableOptions
from controlplane.table.ageing import SWEEP_S
from flowbed.bmv2 import Meter
from flowbed.device import DeviceLimits, SlowDevice
from flowbed.sim.eventqueue import EventQueue

_FLOWS: Final = m.TableId.FLOWS
_ADD: Final = m.Op.ADD
_DELETE: Final = m.Op.DELETE


class LastHit:
    """One element of the `last_hit` register, which holds the time of a rule's last hit."""

    __slots__ = ("hit_s",)

    def __init__(self, hit_s: float) -> None:
        self.hit_s = hit_s


class TrafficCount:
    """A count of packets and bytes."""

    def __init__(self) -> None:
        self.packets = self.bytes = 0

    def add(self, packets: int, size: int) -> None:
        self.packets += packets
        self.bytes += size


class ModelEntry:
    """An entry of a simulated flow table, with its counters."""

    __slots__ = ("action", "bytes", "key", "last_hit", "packets", "path_flows", "switch")

    def __init__(self, switch: str, key: m.Key, action: m.Action, last_hit: LastHit) -> None:
        self.switch = switch
        self.key = key
        self.action = action
        self.last_hit = last_hit
        self.packets = self.bytes = 0
        self.path_flows: list[int] = []
        """The numbers of the flows whose cached path includes this entry."""


CachedPaths = list[list[ModelEntry] | None]
"""For each flow number, the entries that the flow's packets hit from host to host, or None if no
such path is cached. A packet with a cached path needs no table lookups.
"""


class WildcardTable:
    """Finds the wildcard entry with the highest priority that matches a packet."""

    def __init__(self) -> None:
        self._index: MegaflowIndex[tuple[ModelEntry, int]] = MegaflowIndex()
        self._hit: set[ModelEntry] = set()

    def add(self, megaflow: Megaflow, entry: ModelEntry) -> set[ModelEntry]:
        """Add an entry, and return the entries that were hit since the previous addition.

        The new entry may take packets from those entries, so their cached paths are stale.
        """
        self._index.add(megaflow, (entry, megaflow.priority))
        hit = self._hit
        self._hit = set()
        return hit

    def remove(self, megaflow: Megaflow, entry: ModelEntry) -> None:
        self._index.remove(megaflow, (entry, megaflow.priority))

    def find(self, label: int, flow: Flow) -> ModelEntry | None:
        best = None
        highest = 0
        for entry, priority in self._index.around(flow):
            if priority > highest and entry.key.label == label:
                best = entry
                highest = priority
        if best is not None:
            self._hit.add(best)
        return best


class SwitchModel:
    """The tables, registers and meters of one simulated switch."""

    def __init__(
        self,
        name: str,
        topology: Topology,
        sizes: TableOptions,
        cached_paths: CachedPaths,
        ideal: bool,
        limits: DeviceLimits,
    ) -> None:
        self.name = name
        slow = limits.updates_per_s or limits.request_s or limits.entries_read_per_s
        self.device = SlowDevice(limits) if slow else None
        """The switch's agent, if the scenario limits its writes or reads."""
        self.packet_in_meter: Meter | None = None
        if rate := limits.packet_ins_per_s:
            burst = limits.packet_in_burst
            self.packet_in_meter = Meter(rate, burst, rate, burst, 0.0)
        self.delay_s = topology.control_delay_s.get(name, 0.0)
        """The one-way delay of the switch's control channel."""
        self.flows: dict[Hashable, ModelEntry] = {}
        self.wildcards = WildcardTable()
        self.others: dict[m.TableId, dict[Any, Any]] = {t: {} for t in m.TableId if t is not _FLOWS}
        """The entries of every table other than the flow table."""
        self.meters: dict[int, Meter] = {}
        self.flow_entries = self.acl_entries = 0
        """The two elements of the occupancy register `installed`."""
        self.last_hit: dict[int, LastHit] = {}
        """The `last_hit` register, by slot. With ideal timing the register is unused, and each
        entry has a `LastHit` of its own.
        """
        self._outside_entries = TrafficCount()
        """The packets in no current entry's counters: they hit no rule, or a now deleted one."""
        self._missed = TrafficCount()
        self.busy_until_s = -math.inf
        """When the switch finishes its current reads and writes, and can start a new write."""
        self.capacity = sizes.size_of(name)
        self._acl_size = sizes.acl_size
        self._ideal = ideal
        self._topology = topology
        self._cached_paths = cached_paths
        self._acl = self.others[m.TableId.ACL]
        self._matcher: TernaryMatcher | None = None
        self._probed_s = 0.0
        self._routes: dict[bytes, m.Route | None] = {}

    def last_hit_s(self, key: m.Key) -> float | None:
        entry = self.flows.get(key)
        return entry.last_hit.hit_s if entry else None

    def denies(self, flow: Flow) -> bool:
        """Return whether the switch's `acl` table drops the flow."""
        if not self._acl:
            return False
        if self._matcher is None:
            self._matcher = TernaryMatcher(self._acl)
        return self._matcher.denies(flow)

    def route(self, dst: bytes) -> m.Route | None:
        """Look a destination address up in the `paths` table."""
        if known := self._routes.get(dst):
            return known
        if dst not in self._routes:
            found = self._topology.route_for(dst)
            self._routes[dst] = self.others[m.TableId.PATHS].get(found.prefix) if found else None
        return self._routes[dst]

    def write(self, updates: Sequence[m.Update], now_s: float) -> list[m.Status]:
        """Apply updates in order. Return a status for each, or an empty list if all succeed."""
        statuses: list[m.Status] = []
        for i, (op, table, key, value) in enumerate(updates):
            if table is _FLOWS:
                error = self._write_flow(op, key, value, now_s)
            else:
                error = self._write_other(op, table, key, value, now_s)
            if error is not None:
                statuses = statuses or [m.Status.OK] * len(updates)
                statuses[i] = error
        return statuses

    def _write_flow(self, op: m.Op, key: Any, action: Any, now_s: float) -> m.Status | None:
        """Apply one update to the flow table. Return the error status, or None on success."""
        if op is _ADD:
            if key in self.flows:
                return m.Status.EXISTS
            if len(self.flows) >= self.capacity:
                return m.Status.FULL
            self._add(key, action, now_s)
            return None
        if (old := self.flows.pop(key, None)) is None:
            return m.Status.MISSING
        for flow in old.path_flows:
            self._cached_paths[flow] = None
        if isinstance(old.key.flow, Megaflow):
            self.wildcards.remove(old.key.flow, old)
        if action is not None:
            entry = self._add(key, action, now_s)
            entry.packets = old.packets
            entry.bytes = old.bytes
        else:
            self._outside_entries.add(old.packets, old.bytes)
        return None

    def _add(self, key: m.Key, action: m.Action, now_s: float) -> ModelEntry:
        if self._ideal:
            last_hit = LastHit(now_s)
        elif known := self.last_hit.get(action.slot):
            last_hit = known
        else:
            last_hit = self.last_hit[action.slot] = LastHit(-math.inf)
        entry = self.flows[key] = ModelEntry(self.name, key, action, last_hit)
        if isinstance(key.flow, Megaflow):
            self._invalidate_paths_through(self.wildcards.add(key.flow, entry))
        return entry

    def _write_other(
        self, op: m.Op, table: m.TableId, key: Any, value: Any, now_s: float
    ) -> m.Status | None:
        """Apply one update to another table. Return the error status, or None on success."""
        entries = self.others[table]
        if table is m.TableId.METERS:
            self.meters.pop(key, None)
            if value is not None:
                burst = m.meter_burst(value)
                self.meters[key] = Meter(value, burst, value, burst, now_s)
        elif (key in entries) == (op is _ADD):
            return m.Status.EXISTS if op is _ADD else m.Status.MISSING
        elif op is _ADD and table is m.TableId.ACL and len(entries) >= self._acl_size:
            return m.Status.FULL
        elif self._routes or self._matcher:
            self._matcher = None
            self._routes = {}
            self.invalidate_paths()
        if value is None:
            entries.pop(key, None)
        else:
            entries[key] = value
        return None

    def invalidate_paths(self) -> None:
        """Discard every cached path that passes through this switch."""
        self._invalidate_paths_through(self.flows.values())

    def _invalidate_paths_through(self, entries: Iterable[ModelEntry]) -> None:
        for entry in entries:
            for flow in entry.path_flows:
                self._cached_paths[flow] = None
            entry.path_flows.clear()

    def note_unmatched(self, length: int, missed: bool) -> None:
        """Count a packet that hits no rule."""
        self._outside_entries.add(1, length)
        if missed:
            self._missed.add(1, length)

    def arrivals(self) -> Arrivals:
        """Return what the P4 program's `arrivals` counter would hold."""
        entries = self.flows.values()
        unlisted = self._outside_entries
        missed = self._missed
        packets = unlisted.packets + sum([entry.packets for entry in entries])
        size = unlisted.bytes + sum([entry.bytes for entry in entries])
        return Arrivals(packets, size, missed.packets, missed.bytes)

    def readings(self, keys: Iterable[Hashable] | None = None) -> list[m.Reading]:
        """Return the flow entries that have these keys, or all entries, with their counters."""
        flows = self.flows
        entries = flows.values() if keys is None else [flows[k] for k in keys if k in flows]
        return [(entry.key, entry.action, entry.packets, entry.bytes) for entry in entries]

    def contents(self, *tables: m.TableId) -> m.Contents:
        return {table: dict(self.others[table]) for table in tables}

    def read(self, read: m.Read) -> m.Stats:
        if read.only is None:
            others = self.contents(m.TableId.ACL, m.TableId.PATHS) if read.all_tables else {}
            return m.Stats(self.name, read.request, self.readings(), others)
        table, keys = read.only
        if table is _FLOWS:
            return m.Stats(self.name, read.request, self.readings(keys), {})
        entries = self.others[table]
        return m.Stats(
            self.name, read.request, [], {table: {k: entries[k] for k in keys if k in entries}}
        )

    def read_hits(self, read: m.ReadHits, now_s: float) -> m.Hits:
        register = self.last_hit
        hits_s = [register[slot].hit_s if slot in register else -math.inf for slot in read.slots]
        return m.Hits(self.name, read.request, now_s, hits_s)

    def probe(self, now_s: float) -> m.Registers:
        """Return the occupancy registers, and start a new period for counting active rules."""
        since_s = self._probed_s
        self._probed_s = now_s
        active = len([e for e in self.flows.values() if e.last_hit.hit_s > since_s and e.packets])
        return m.Registers(self.name, self.flow_entries, self.acl_entries, active)


Notify = Callable[[m.Event, float], None]


class TimersTable:
    """The `timers` table and BMv2's ageing scan, which sends idle-timeout notifications.

    As in BMv2, a scan skips the timers that the previous scan reported.
    """

    def __init__(self, switch: SwitchModel, event_queue: EventQueue, notify: Notify) -> None:
        self.due_s: dict[int, float] = {}
        """The time at which each slot's timer expires."""
        self._switch = switch
        self._event_queue = event_queue
        self._notify = notify
        self._reported: set[int] = set()
        self._scanning = False

    def write(self, updates: Sequence[m.TimerUpdate], now_s: float) -> list[m.Status]:
        """Apply updates in order. Return a status for each, or an empty list if all succeed."""
        statuses: list[m.Status] = []
        for i, (op, slot, timeout_s) in enumerate(updates):
            if (slot in self.due_s) == (op is _ADD):
                statuses = statuses or [m.Status.OK] * len(updates)
                statuses[i] = m.Status.EXISTS if op is _ADD else m.Status.MISSING
            elif op is _DELETE:
                del self.due_s[slot]
                self._reported.discard(slot)
            else:
                self.due_s[slot] = now_s + timeout_s
        # The phase of a real switch's scan is unknown, so the model scans half-way between polls.
        if not self._scanning:
            self._scanning = True
            self._event_queue.at(
                (math.floor(now_s / SWEEP_S + 0.5) + 0.5) * SWEEP_S, self._scan, None
            )
        return statuses

    def _scan(self, _: None, now_s: float) -> None:
        reported_last_scan = self._reported
        slots = [
            slot
            for slot, due_s in self.due_s.items()
            if due_s <= now_s and slot not in reported_last_scan
        ]
        self._reported = set(slots)
        self._scanning = bool(self.due_s)
        if self._scanning:
            self._event_queue.at(now_s + SWEEP_S, self._scan, None)
        if slots:
            self._notify(m.IdleNotifications(self._switch.name, slots), now_s)


def _expiry_s(idle_from_s: float, entry: ModelEntry) -> float:
    """Return when an entry expires. A packet that comes exactly one timeout after the previous
    packet finds the rule gone.
    """
    return idle_from_s + (entry.action.timeout_s - m.TIME_TOLERANCE_S)


class ExactExpiry:
    """Implements idle timeouts for ideal timing: a rule is reported as soon as it times out."""

    def __init__(self, switch: SwitchModel, event_queue: EventQueue, notify: Notify) -> None:
        self._switch = switch
        self._event_queue = event_queue
        self._notify = notify
        self._due: dict[float, list[ModelEntry]] = {}

    def on_write(self, updates: Sequence[m.Update], now_s: float) -> None:
        """Start to watch the written rules that have a timeout."""
        for _, _, key, action in updates:
            has_timeout = type(action) is m.Action and action.timeout_s < math.inf
            if has_timeout and (entry := self._switch.flows.get(key)):
                self._watch(entry, _expiry_s(now_s, entry))

    def _watch(self, entry: ModelEntry, due_s: float) -> None:
        if due_s in self._due:
            self._due[due_s].append(entry)
        else:
            self._due[due_s] = [entry]
            self._event_queue.at(due_s, self._check_due, None)

    def _check_due(self, _: None, now_s: float) -> None:
        """Check the entries whose timeouts are due, report the idle ones, and reschedule all."""
        idle = []
        for entry in self._due.pop(now_s):
            if self._switch.flows.get(entry.key) is entry:
                due_s = _expiry_s(entry.last_hit.hit_s, entry)
                if due_s <= now_s:
                    idle.append(entry.key)
                    due_s = now_s + 2 * SWEEP_S  # BMv2 also repeats a notification.
                self._watch(entry, due_s)
        if idle:
            self._notify(m.Idle(self._switch.name, idle), now_s)
