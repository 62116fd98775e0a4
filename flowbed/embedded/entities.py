"""Executes P4Runtime reads and writes on a loaded program, with the error codes of BMv2."""

from collections.abc import Iterator, Sequence
from copy import copy
from typing import Any, TypeVar

from finsy.proto import p4i, p4r
from finsy.proto import rpc_code as code

from controlplane.p4runtime.pipeline import canonical
from controlplane.p4runtime.rpc.connection import RpcError
from flowbed.bmv2 import Meter
from flowbed.embedded.program import Program
from flowbed.embedded.state import Match, MatchEntry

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


def _wildcard(kind: str, width: int) -> tuple[int, int]:
    """Return the pair that matches every value of a field."""
    return 0, (1 << width) - 1 if kind == "range" else 0


def _decode_field(match: Any, kind: str, width: int) -> tuple[int, int]:
    """Validate a field's match and make it canonical. Return its value and mask, or its bounds."""
    mask = (1 << width) - 1
    if kind == "range":
        bounds = number(match.low, width), number(match.high, width)
        _require(bounds[0] <= bounds[1] and bounds != (0, mask), "Invalid range")
        _encode_field(match, kind, bounds)
        return bounds
    value = number(match.value, width)
    if kind == "lpm":
        _require(0 < match.prefix_len <= width, "Invalid prefix length")
        mask ^= mask >> match.prefix_len
    elif kind == "ternary":
        mask = number(match.mask, width)
    _require(mask and value & mask == value, "Invalid value or mask")
    _encode_field(match, kind, (value, mask))
    return value, mask


def _encode_field(match: Any, kind: str, pair: tuple[int, int]) -> None:
    """Fill in a field's match from its value and mask, or from its bounds."""
    if kind == "range":
        match.low, match.high = map(canonical, pair)
        return
    match.value = canonical(pair[0])
    if kind == "lpm":
        match.prefix_len = pair[1].bit_count()
    elif kind == "ternary":
        match.mask = canonical(pair[1])


def _meter(config: p4r.MeterConfig, now_s: float) -> Meter | None:
    """Validate a meter's configuration, and return the meter, or None if it has no limit."""
    rates = config.cir, config.cburst, config.pir, config.pburst
    _require(min(rates) >= -1, "Negative meter configuration")
    _require(
        max(config.cburst, config.pburst) < 1 << 32, "The burst is too large", code.UNIMPLEMENTED
    )
    _require(config.cir <= config.pir, "Error when writing meter spec", code.UNKNOWN)
    return Meter(*rates, now_s) if config.pir >= 0 else None


def _describe_meter(meter: Meter | None, config: p4r.MeterConfig) -> None:
    if meter:
        config.cir, config.cburst, config.pir, config.pburst = map(int, meter.config)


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
        self._match_tables = {
            p4_id: self._state.tables[info.preamble.name] for p4_id, info in self._tables.items()
        }
        self._direct_counters = {c.direct_table_id: c.preamble.id for c in p4info.direct_counters}
        """The id of each table's direct counter, by table id."""
        self._direct_meters = {m.direct_table_id: m.preamble.id for m in p4info.direct_meters}
        self._meter_slots: dict[int, list[tuple[Match, MatchEntry]]] = {}
        """For each table with a direct meter, the entry that last had each of BMv2's handles."""
        for info in p4info.tables:
            self._describe_const_entries(info)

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
        """Validate an entry's match, make it canonical, and return it as the table stores it."""
        given = {field.field_id: field for field in entry.match}
        pairs = []
        used = 0
        needs_priority = False
        for field_id, width, kind in self._keys[entry.table_id]:
            needs_priority |= kind in ("ternary", "optional", "range")
            if (field := given.get(field_id)) is None:
                _require(kind != "exact", "Missing non-ternary field in match key")
                pairs.append(_wildcard(kind, width))
            elif kind == "exact" and field.HasField("exact"):  # Every flow rule takes this path.
                used += 1
                exact = field.exact
                written = exact.value
                if written[:1] in (b"", b"\0"):
                    exact.value = canonical(int.from_bytes(written))
                pairs.append((number(written, width), (1 << width) - 1))
            else:
                used += 1
                _require(field.WhichOneof("field_match_type") == kind, "Invalid match type")
                pairs.append(_decode_field(getattr(field, kind), kind, width))
        _require(used == len(entry.match), "Unknown field in match key")
        _require(
            entry.priority if needs_priority else entry.priority <= 0,
            "Wrong priority for the match",
        )
        entry.priority *= needs_priority
        return self._match_tables[entry.table_id].match(pairs, entry.priority)

    def _describe_const_entries(self, info: p4i.Table) -> None:
        """Give each entry that the P4 program lists the P4Runtime form that reads return."""
        table = self._match_tables[info.preamble.id]
        compiled = self._program.tables[info.preamble.name]
        names = dict(zip(compiled["action_ids"], compiled["actions"], strict=True))
        actions = {action.preamble.name: action for action in self._actions.values()}
        for match, entry in table.entries.items():
            result = p4r.TableEntry(table_id=info.preamble.id, priority=match.priority)
            keys = self._keys[info.preamble.id]
            for (field_id, width, kind), pair in zip(keys, table.pairs(match), strict=True):
                if pair != _wildcard(kind, width):
                    _encode_field(getattr(result.match.add(field_id=field_id), kind), kind, pair)
            action = actions[names[entry.action]]
            result.action.action.action_id = action.preamble.id
            for param, value in zip(action.params, entry.data, strict=True):
                bits = value & (1 << param.bitwidth) - 1
                result.action.action.params.add(param_id=param.id, value=canonical(bits))
            entry.written = result.SerializeToString()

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
            resets = not entry.HasField("action")
            table.default = (
                table.initial_default if resets else MatchEntry(*self._action(info, entry))
            )
            return
        key = self._key(entry)
        found = None if table.is_const else table.entries.get(key)
        if op == _DELETE:
            _require(found, "Cannot find match entry", code.NOT_FOUND)
            table.remove(key)
            return
        has_meter = entry.HasField("meter_config")
        _require(
            entry.table_id in self._direct_meters or not has_meter, "Table has no direct meters"
        )
        _require(
            entry.table_id in self._direct_counters or not entry.HasField("counter_data"),
            "Table has no direct counters",
        )
        action, data = self._action(info, entry)
        ageing = info.idle_timeout_behavior == p4i.Table.NOTIFY_CONTROL
        _require(
            entry.idle_timeout_ns >= 0 and (ageing or not entry.idle_timeout_ns), "Invalid timeout"
        )
        meter = _meter(entry.meter_config, now_s) if has_meter else None
        if op == _INSERT:
            _require(not found, "Match entry exists, use MODIFY", code.ALREADY_EXISTS)
            full = table.is_const or len(table.entries) >= table.size
            _require(not full, "Error when adding match entry to target", code.UNKNOWN)
            found = MatchEntry(action, data)
            if entry.table_id in self._direct_meters:
                self._inherit_meter(entry.table_id, key, found)
            table.add(key, found)
        elif found is None:
            raise RpcError(code.NOT_FOUND, "Cannot find match entry")
        if entry.HasField("counter_data"):
            found.packets, found.bytes = self._counts(
                self._direct_counters[entry.table_id], entry.counter_data
            )
            entry.ClearField("counter_data")
        if has_meter:
            found.meter = meter
            entry.ClearField("meter_config")
        found.action = action
        found.data = data
        found.written = entry.SerializeToString()
        found.timeout_s = entry.idle_timeout_ns // 1_000_000 / 1000
        found.hit_s = now_s

    def _inherit_meter(self, table_id: int, key: Match, entry: MatchEntry) -> None:
        """Give a new entry the meter of the lowest free handle, which BMv2 does not reset."""
        slots = self._meter_slots.setdefault(table_id, [])
        entries = self._match_tables[table_id].entries
        for i, (old_key, old_entry) in enumerate(slots):
            if entries.get(old_key) is not old_entry:
                entry.meter = old_entry.meter
                slots[i] = key, entry
                return
        slots.append((key, entry))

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
            if counters and info.preamble.id in self._direct_counters:
                counter = result.counter_data
                counter.packet_count = entry.packets
                counter.byte_count = entry.bytes
            if entry.meter and request.HasField("meter_config"):
                _describe_meter(entry.meter, result.meter_config)
            if times:
                idle_ms = min(int((now_s - entry.hit_s) * 1000), round(entry.timeout_s * 1000))
                result.time_since_last_hit.elapsed_ns = idle_ms * 1_000_000

    def _direct_entries(
        self, request: p4r.DirectCounterEntry | p4r.DirectMeterEntry, resources: dict[int, int]
    ) -> Iterator[tuple[p4r.TableEntry, MatchEntry]]:
        """Yield each entry whose direct counter or meter is read, after a message with its key."""
        selector = request.table_entry
        _require(request.HasField("table_entry"), "Missing table_entry")
        _require(selector.table_id, "All tables cannot be read at once", code.UNIMPLEMENTED)
        _find(self._tables, selector.table_id)
        _require(selector.table_id in resources, "Table has no such direct resource")
        if selector.match:
            yield selector, self._direct_entry(request, resources)
            return
        for _, entry in self._matching(selector):
            key = p4r.TableEntry.FromString(entry.written)
            key.ClearField("action")
            key.ClearField("metadata")
            yield key, entry

    def _direct_entry(
        self, request: p4r.DirectCounterEntry | p4r.DirectMeterEntry, resources: dict[int, int]
    ) -> MatchEntry:
        """Return the one entry whose direct counter or meter a request addresses."""
        table = _find(self._match_tables, request.table_entry.table_id)
        key = self._key(copy(request.table_entry))  # A read echoes the key as it was written.
        _require(key in table.entries and not table.is_const, "Cannot find table entry")
        _require(request.table_entry.table_id in resources, "Table has no such direct resource")
        return table.entries[key]

    def _read_direct_counter_entry(
        self, request: p4r.DirectCounterEntry, out: Any, _: float
    ) -> None:
        for key, entry in self._direct_entries(request, self._direct_counters):
            result = out.add().direct_counter_entry
            result.table_entry.CopyFrom(key)
            result.data.packet_count = entry.packets
            result.data.byte_count = entry.bytes

    def _write_direct_counter_entry(
        self, op: int, request: p4r.DirectCounterEntry, _: float
    ) -> None:
        entry = self._direct_entry(request, self._direct_counters)
        _require(op != _INSERT, "Counters cannot be inserted")
        data = request.data if op == _MODIFY else p4r.CounterData()
        counter_id = self._direct_counters[request.table_entry.table_id]
        entry.packets, entry.bytes = self._counts(counter_id, data)

    def _read_direct_meter_entry(self, request: p4r.DirectMeterEntry, out: Any, _: float) -> None:
        for key, entry in self._direct_entries(request, self._direct_meters):
            result = out.add().direct_meter_entry
            result.table_entry.CopyFrom(key)
            _describe_meter(entry.meter, result.config)

    def _write_direct_meter_entry(
        self, op: int, request: p4r.DirectMeterEntry, now_s: float
    ) -> None:
        entry = self._direct_entry(request, self._direct_meters)
        _require(op == _MODIFY, "Meters can only be modified")
        entry.meter = _meter(request.config, now_s) if request.HasField("config") else None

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
        _require(entry.HasField("index"), "Wildcard writes are not supported", code.UNIMPLEMENTED)
        _require(entry.index.index >= 0, "A negative number is not a valid index value")
        _require(op == _MODIFY, "Meters can only be modified")
        meter = _meter(entry.config, now_s) if entry.HasField("config") else None
        (index,) = _indices(entry, len(meters))
        meters[index] = meter

    def _read_meter_entry(self, request: p4r.MeterEntry, out: Any, _: float) -> None:
        for p4_id in [request.meter_id] if request.meter_id else self._meters:
            meters = _find(self._meters, p4_id)
            for index in _indices(request, len(meters)):
                result = out.add().meter_entry
                result.meter_id = p4_id
                result.index.index = index
                _describe_meter(meters[index], result.config)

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
