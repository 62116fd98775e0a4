"""Executes P4Runtime reads and writes on a loaded program, with the error codes of BMv2."""

from collections.abc import Iterator, Sequence
from typing import Any, TypeVar

from finsy.proto import p4i, p4r
from finsy.proto import rpc_code as code

from controlplane.p4runtime.pipeline import canonical
from controlplane.p4runtime.rpc.connection import RpcError
from flowbed.bmv2 import Meter
from flowbed.embedded.program import Program
from flowbed.embedded.tables import Match, MatchEntry

T = TypeVar("T")
_INSERT = p4r.Update.INSERT
_MODIFY = p4r.Update.MODIFY
_DELETE = p4r.Update.DELETE


def _require(condition: object, message: str, status: int = code.INVALID_ARGUMENT) -> None:
    if not condition:
        raise RpcError(status, message)


def number(value: bytes, width: int) -> int:
    """Decode a P4Runtime byte string. Raises RpcError if the value needs more than `width` bits."""
    result = int.from_bytes(value)
    if result >> width:
        raise RpcError(code.INVALID_ARGUMENT, f"Bytestring does not fit within {width} bits")
    return result


def _find(items: dict[int, T], p4_id: int) -> T:
    _require(p4_id in items, "Invalid P4 id")
    return items[p4_id]


def _indices(entry: p4r.CounterEntry | p4r.MeterEntry, size: int) -> Sequence[int]:
    """Return the indices that an entry addresses: its own index, or all if it has none."""
    if not entry.HasField("index"):
        return range(size)
    _require(entry.index.index >= 0, "A negative number is not a valid index value")
    _require(entry.index.index < size, "Index out of range", code.UNKNOWN)
    return [entry.index.index]


class Entities:
    """The P4Runtime view of a program's tables, counters, meters and digests.

    `write` and `read` dispatch on the entity's kind, to methods such as `_write_table_entry`.
    """

    def __init__(self, program: Program, p4info: p4i.P4Info) -> None:
        self.digests: dict[int, p4r.DigestEntry.Config] = {}
        """The configuration of each digest that is enabled."""
        self._program = program
        self._state = program.state
        self._tables = {table.preamble.id: table for table in p4info.tables}
        self._actions = {action.preamble.id: action for action in p4info.actions}
        self._counters = {
            counter.preamble.id: self._state.counters[counter.preamble.name]
            for counter in p4info.counters
        }
        counters: list[p4i.Counter | p4i.DirectCounter] = [
            *p4info.counters,
            *p4info.direct_counters,
        ]
        self._units = {counter.preamble.id: counter.spec.unit for counter in counters}
        self._meters = {m.preamble.id: self._state.meters[m.preamble.name] for m in p4info.meters}
        self._digest_ids = {digest.preamble.id: digest for digest in p4info.digests}
        self._keys = {
            p4_id: [
                (f.id, f.bitwidth, f.MatchType.Name(f.match_type).lower()) for f in t.match_fields
            ]
            for p4_id, t in self._tables.items()
        }

    def write(self, update: p4r.Update, now_s: float) -> None:
        """Apply one update, or raise RpcError."""
        kind = update.entity.WhichOneof("entity")
        _require(kind, "Incorrect entity type", code.UNKNOWN)
        handler: Any = getattr(self, f"_write_{kind}", None)
        _require(handler, f"Writing a {kind} is not supported", code.UNIMPLEMENTED)
        _require(update.type, "Update type is not set")
        handler(update.type, getattr(update.entity, str(kind)), now_s)

    def read(self, entity: p4r.Entity, response: p4r.ReadResponse, now_s: float) -> None:
        """Append the entities that match `entity` to `response`, or raise RpcError."""
        kind = entity.WhichOneof("entity")
        handler: Any = getattr(self, f"_read_{kind}", None)
        _require(handler, f"Reading a {kind} is not supported", code.UNIMPLEMENTED)
        handler(getattr(entity, str(kind)), response.entities, now_s)

    def _key(self, entry: p4r.TableEntry) -> Match:
        """Validate an entry's match, make it canonical, and return its value, mask and priority."""
        given = {field.field_id: field for field in entry.match}
        value = mask = used = 0
        needs_priority = False
        for field_id, width, kind in self._keys[entry.table_id]:
            needs_priority |= kind in ("ternary", "optional")
            bits = field_mask = 0
            if (field := given.get(field_id)) is None:
                _require(kind != "exact", "Missing non-ternary field in match key")
            else:
                used += 1
                _require(field.WhichOneof("field_match_type") == kind, "Invalid match type")
                match = getattr(field, kind)
                bits = number(match.value, width)
                field_mask = (1 << width) - 1
                match.value = canonical(bits)
                if kind == "lpm":
                    _require(0 < match.prefix_len <= width, "Invalid prefix length")
                    field_mask ^= field_mask >> match.prefix_len
                elif kind == "ternary":
                    field_mask = number(match.mask, width)
                    match.mask = canonical(field_mask)
                _require(field_mask and bits & field_mask == bits, "Invalid value or mask")
            value = value << width | bits
            mask = mask << width | field_mask
        _require(used == len(entry.match), "Unknown field in match key")
        _require(
            entry.priority if needs_priority else entry.priority <= 0,
            "Wrong priority for the match",
        )
        entry.priority *= needs_priority
        return Match(value, mask, entry.priority)

    def _action(self, table: p4i.Table, entry: p4r.TableEntry) -> tuple[int, tuple[int, ...]]:
        """Validate an entry's action, and return its id in the JSON and its arguments."""
        _require(entry.action.WhichOneof("type") == "action", "A direct action must be set")
        action = entry.action.action
        scope = next((ref.scope for ref in table.action_refs if ref.id == action.action_id), None)
        _require(scope is not None, "Invalid action for table")
        forbidden_scope = (
            p4i.ActionRef.TABLE_ONLY if entry.is_default_action else p4i.ActionRef.DEFAULT_ONLY
        )
        _require(scope != forbidden_scope, "The action is out of its scope", code.PERMISSION_DENIED)
        info = self._actions[action.action_id]
        given = {param.param_id: param for param in action.params}
        _require(len(action.params) == len(info.params), "Unexpected number of action parameters")
        data = []
        for param in info.params:
            _require(param.id in given, "Unknown action parameter")
            data.append(number(given[param.id].value, param.bitwidth))
            given[param.id].value = canonical(data[-1])
        compiled = self._program.tables[table.preamble.name]
        return compiled["action_ids"][compiled["actions"].index(info.preamble.name)], tuple(data)

    def _write_table_entry(self, op: int, entry: p4r.TableEntry, now_s: float) -> None:
        info = _find(self._tables, entry.table_id)
        table = self._state.tables[info.preamble.name]
        _require(not entry.HasField("time_since_last_hit"), "time_since_last_hit must not be set")
        if entry.is_default_action:
            _require(
                op == _MODIFY and not entry.match and not entry.priority, "Invalid default entry"
            )
            _require(
                not info.const_default_action_id, "The default is const", code.PERMISSION_DENIED
            )
            table.default = MatchEntry(*self._action(info, entry))
            return
        key = self._key(entry)
        found = table.entries.get(key)
        if op == _DELETE:
            _require(found, "Cannot find match entry", code.NOT_FOUND)
            table.remove(key)
            return
        _require(not entry.HasField("meter_config"), "Table has no direct meters")
        _require(
            info.direct_resource_ids or not entry.HasField("counter_data"),
            "Table has no direct counters",
        )
        action, data = self._action(info, entry)
        ageing = info.idle_timeout_behavior == p4i.Table.NOTIFY_CONTROL
        _require(
            entry.idle_timeout_ns >= 0 and (ageing or not entry.idle_timeout_ns), "Invalid timeout"
        )
        if op == _INSERT:
            _require(not found, "Match entry exists, use MODIFY", code.ALREADY_EXISTS)
            full = len(table.entries) >= table.size
            _require(not full, "Error when adding match entry to target", code.UNKNOWN)
            found = MatchEntry(action, data)
            table.add(key, found)
        elif found is None:
            raise RpcError(code.NOT_FOUND, "Cannot find match entry")
        if entry.HasField("counter_data"):
            found.packets, found.bytes = self._counts(
                info.direct_resource_ids[0], entry.counter_data
            )
            entry.ClearField("counter_data")
        found.action = action
        found.data = data
        found.written = entry.SerializeToString()
        found.timeout_s = entry.idle_timeout_ns // 1_000_000 / 1000
        found.hit_s = now_s

    def _matching(self, request: p4r.TableEntry) -> Iterator[tuple[p4i.Table, MatchEntry]]:
        """Yield each entry that a read request selects, with the P4Info of its table."""
        _require(
            not request.is_default_action, "Default entries cannot be read", code.UNIMPLEMENTED
        )
        for info in (
            [_find(self._tables, request.table_id)] if request.table_id else self._tables.values()
        ):
            entries = self._state.tables[info.preamble.name].entries
            for key in [self._key(request)] if request.match and request.table_id else entries:
                if key in entries:
                    yield info, entries[key]

    def _read_table_entry(self, request: p4r.TableEntry, out: Any, now_s: float) -> None:
        counters = request.HasField("counter_data")
        times = request.HasField("time_since_last_hit")
        tables = (
            [_find(self._tables, request.table_id)] if request.table_id else self._tables.values()
        )
        _require(
            not times or all(info.idle_timeout_behavior for info in tables),
            "Do not set time_since_last_hit for a table without idle timeouts",
        )
        for info, entry in self._matching(request):
            result = out.add().table_entry
            result.MergeFromString(entry.written)
            if counters and info.direct_resource_ids:
                counter = result.counter_data
                counter.packet_count = entry.packets
                counter.byte_count = entry.bytes
            if times:
                idle_ms = min(int((now_s - entry.hit_s) * 1000), round(entry.timeout_s * 1000))
                result.time_since_last_hit.elapsed_ns = idle_ms * 1_000_000

    def _read_direct_counter_entry(
        self, request: p4r.DirectCounterEntry, out: Any, _: float
    ) -> None:
        selector = request.table_entry
        _require(request.HasField("table_entry"), "Missing table_entry")
        _require(selector.table_id, "All tables cannot be read at once", code.UNIMPLEMENTED)
        _require(
            _find(self._tables, selector.table_id).direct_resource_ids,
            "Table has no direct counters",
        )
        entries = [entry for _, entry in self._matching(selector)]
        _require(entries or not selector.match, "Cannot find table entry")
        for entry in entries:
            result = out.add().direct_counter_entry
            result.table_entry.MergeFromString(entry.written)
            result.table_entry.ClearField("action")
            result.table_entry.ClearField("metadata")
            result.data.packet_count = entry.packets
            result.data.byte_count = entry.bytes

    def _counts(self, counter_id: int, data: p4r.CounterData) -> tuple[int, int]:
        """Return the packet and byte counts that a write sets.

        BMv2 counts and returns both units, but a write zeroes a unit that the P4 does not declare.
        """
        unit = self._units[counter_id]
        packets = 0 if unit == p4i.CounterSpec.BYTES else data.packet_count
        return packets, 0 if unit == p4i.CounterSpec.PACKETS else data.byte_count

    def _write_counter_entry(self, op: int, entry: p4r.CounterEntry, _: float) -> None:
        elements = _find(self._counters, entry.counter_id)
        _require(entry.HasField("index"), "Wildcard writes are not supported", code.UNIMPLEMENTED)
        _require(op != _INSERT, "Counters cannot be inserted")
        data = entry.data if op == _MODIFY else p4r.CounterData()
        for index in _indices(entry, len(elements)):
            elements[index][:] = self._counts(entry.counter_id, data)

    def _read_counter_entry(self, request: p4r.CounterEntry, out: Any, _: float) -> None:
        for p4_id in [request.counter_id] if request.counter_id else self._counters:
            elements = _find(self._counters, p4_id)
            for index in _indices(request, len(elements)):
                result = out.add().counter_entry
                result.counter_id = p4_id
                result.index.index = index
                result.data.packet_count, result.data.byte_count = elements[index]

    def _write_meter_entry(self, op: int, entry: p4r.MeterEntry, now_s: float) -> None:
        meters = _find(self._meters, entry.meter_id)
        config = entry.config
        _require(entry.HasField("index"), "Wildcard writes are not supported", code.UNIMPLEMENTED)
        _require(entry.index.index >= 0, "A negative number is not a valid index value")
        _require(op == _MODIFY, "Meters can only be modified")
        _require(
            min(config.cir, config.cburst, config.pir, config.pburst) >= -1,
            "Negative meter configuration",
        )
        _require(
            max(config.cburst, config.pburst) < 1 << 32,
            "The burst is too large",
            code.UNIMPLEMENTED,
        )
        _require(config.cir <= config.pir, "Error when writing meter spec", code.UNKNOWN)
        for index in _indices(entry, len(meters)):
            limited = entry.HasField("config") and config.pir >= 0
            meters[index] = (
                Meter(config.cir, config.cburst, config.pir, config.pburst, now_s)
                if limited
                else None
            )

    def _read_meter_entry(self, request: p4r.MeterEntry, out: Any, _: float) -> None:
        for p4_id in [request.meter_id] if request.meter_id else self._meters:
            meters = _find(self._meters, p4_id)
            for index in _indices(request, len(meters)):
                result = out.add().meter_entry
                result.meter_id = p4_id
                result.index.index = index
                if meter := meters[index]:
                    config = result.config
                    config.cir, config.cburst, config.pir, config.pburst = meter.config

    def _write_digest_entry(self, op: int, entry: p4r.DigestEntry, _: float) -> None:
        _find(self._digest_ids, entry.digest_id)
        if op == _INSERT:
            _require(entry.digest_id not in self.digests, "Already configured", code.ALREADY_EXISTS)
        else:
            _require(entry.digest_id in self.digests, "Not configured", code.NOT_FOUND)
        if op == _DELETE:
            del self.digests[entry.digest_id]
        else:
            self.digests[entry.digest_id] = entry.config

    def scan_timeouts(self, now_s: float) -> list[p4r.TableEntry]:
        """Return the idle entries to report. As in BMv2, alternate scans report an idle entry."""
        idle = []
        for table in self._state.tables.values():
            for entry in table.entries.values():
                due = 0 < entry.timeout_s <= now_s - entry.hit_s
                entry.notified = due and not entry.notified
                if entry.notified:
                    idle.append(p4r.TableEntry.FromString(entry.written))
                    idle[-1].ClearField("action")
        return idle
