"""P4Runtime messages as events. One that makes no sense raises one of `MALFORMED`."""

import math
from collections import defaultdict
from collections.abc import Hashable, Iterable

from finsy import P4Schema
from finsy.proto import p4i, p4r, rpc_code, rpc_status
from google.protobuf.message import DecodeError

from controlplane import messages as m
from controlplane.acl.ternary import Ternary
from controlplane.flow import FLOW_BYTES, Flow, Prefix
from controlplane.key import OWN_MASK, WHOLE
from controlplane.p4runtime.codec.encode import TABLE_NAMES
from controlplane.p4runtime.rpc.connection import RpcError
from controlplane.region import Region

MALFORMED = (DecodeError, KeyError, IndexError, ValueError, OverflowError)
DROP_REASONS = {1: "not_ip", 2: "denied", 3: "no_route", 4: "throttled"}

_MISS, _PROBE, _HITS, _FRAMES = 1, 2, 3, (4, 5)
_STATUSES: dict[int, m.Status] = {
    rpc_code.OK: m.Status.OK,
    rpc_code.ALREADY_EXISTS: m.Status.EXISTS,
    rpc_code.NOT_FOUND: m.Status.MISSING,
    rpc_code.RESOURCE_EXHAUSTED: m.Status.FULL,
}
_number = int.from_bytes


def _flow(value: bytes) -> Flow:
    return Flow(value if len(value) == FLOW_BYTES else _number(value).to_bytes(FLOW_BYTES))


def _details(error: RpcError) -> list[p4r.Error]:
    try:
        details = rpc_status.Status.FromString(error.details).details
        return [p4r.Error.FromString(detail.value) for detail in details]
    except DecodeError:
        return []


def _status(error: p4r.Error) -> m.Status:
    if "when adding match entry" in error.message:  # BMv2's, with the code UNKNOWN
        return m.Status.FULL
    return _STATUSES.get(error.canonical_code, m.Status.FAILED)


def statuses(error: RpcError | None, count: int) -> list[m.Status]:
    """What became of each change of a write."""
    if error is None:
        return []
    errors = _details(error)
    if len(errors) == count:
        return list(map(_status, errors))
    # UNKNOWN is what a write with failed changes has, here with their details lost.
    unsure = rpc_code.UNKNOWN, rpc_code.UNAVAILABLE, rpc_code.DEADLINE_EXCEEDED, rpc_code.CANCELLED
    return [m.Status.UNANSWERED if error.code in unsure else m.Status.FAILED] * count


def refusal(error: RpcError) -> str:
    """The switch's own words for the first change that it refused."""
    refused = (e for e in _details(error) if _status(e) > m.Status.FULL)
    return next((e.message for e in refused), "") or str(error)


def _cells(answers: Iterable[bytes]) -> defaultdict[int, p4r.CounterData]:
    cells = (e.counter_entry for a in answers for e in p4r.ReadResponse.FromString(a).entities)
    return defaultdict(p4r.CounterData, {cell.index.index: cell.data for cell in cells})


def drops(answers: Iterable[bytes]) -> dict[str, int]:
    cells = _cells(answers)
    return {name: cells[index].packet_count for index, name in DROP_REASONS.items()}


def arrivals(answers: Iterable[bytes]) -> m.Arrivals:
    every, missed = (cells := _cells(answers))[0], cells[1]
    return m.Arrivals(every.packet_count, every.byte_count, missed.packet_count, missed.byte_count)


class Decoder:
    def __init__(self, p4info: p4i.P4Info, switch: str) -> None:
        schema = P4Schema(p4info)
        self._switch = switch
        self._tables = {schema.tables[name].id: table for table, name in TABLE_NAMES.items()}
        self._tables[schema.tables["wildcards"].id] = m.Table.FLOWS
        self._actions = {action.id: action.alias for action in schema.actions}
        header = schema.controller_packet_metadata["packet_in"]
        self._ids = [field.id for field in header.metadata]
        self._seen: dict[bytes, tuple[m.Key, m.Action]] = {}

    def packet_in(
        self, packet: p4r.PacketIn
    ) -> tuple[m.PacketIn | m.Registers | m.Frame | bytes, int]:
        """The event, or the answer to a query for hits; and the switch's time in microseconds."""
        values: dict[int, bytes] = {f.metadata_id: f.value for f in packet.metadata[:]}
        report, port, flow, tos, flags, flows, acl, active, time = [values[i] for i in self._ids]
        kind, payload, time_us = _number(report), packet.payload, _number(time)
        if _number(tos) > 255 or _number(port) > 511:
            raise ValueError("a field is too wide")
        if kind == _MISS:
            miss = m.PacketIn(self._switch, _number(port), _flow(flow), payload, len(payload))
            miss.tos, miss.tcp_flags = _number(tos), _number(flags)
            miss.flow_entries = _number(flows)
            return miss, time_us
        if kind == _PROBE:
            counts = _number(flows), _number(acl), _number(active)
            unrouted = _flow(flow) if _number(flow) else None
            return m.Registers(self._switch, *counts, unrouted), time_us
        if kind == _HITS:
            return payload, time_us
        if kind in _FRAMES:
            return m.Frame(self._switch, _number(port), payload), time_us
        raise ValueError("not a report of this pipeline")

    def notices(self, notice: p4r.IdleTimeoutNotification) -> m.Notices:
        slots = [_number(entry.match[0].exact.value) for entry in notice.table_entry]
        return m.Notices(self._switch, slots)

    def closed(self, digest: p4r.DigestList) -> m.Closed:
        keys = []
        for item in digest.data:
            port, label, flow = (member.bitstring for member in item.struct.members)
            keys.append(m.Key(_number(port), _number(label), _flow(flow)))
        return m.Closed(self._switch, keys)

    def contents(
        self, answers: Iterable[bytes], tables: Iterable[m.Table]
    ) -> tuple[list[m.Reading], m.Contents]:
        readings: list[m.Reading] = []
        others: m.Contents = {table: {} for table in tables if table is not m.Table.FLOWS}
        seen, self._seen = self._seen, {}
        for entity in (
            e for answer in answers for e in p4r.ReadResponse.FromString(answer).entities
        ):
            entry = entity.table_entry
            table = self._tables.get(entry.table_id)
            if table is m.Table.FLOWS:
                counter = entry.counter_data
                packets, size = counter.packet_count, counter.byte_count
                # What is left is the same from poll to poll, so it is decoded only once.
                entry.ClearField("counter_data")
                rest = entry.SerializeToString()
                rule = self._seen[rest] = seen.get(rest) or (_key(entry), self._action(entry))
                readings.append((*rule, packets, size))
            elif table is not None:
                key, value = self._other(table, entry)
                others[table][key] = value
            elif entity.meter_entry.config.pir > 0:
                others[m.Table.METERS][entity.meter_entry.index.index] = (
                    entity.meter_entry.config.pir
                )
        return readings, others

    def _action(self, entry: p4r.TableEntry) -> m.Action:
        action = entry.action.action
        timeout_s = _number(entry.metadata[:4]) / 1000 or math.inf
        if self._actions[action.action_id] == "discard":
            (slot,) = _params(action)
            return m.Action(m.DISCARD, slot, False, timeout_s)
        port, slot, elephant = _params(action)
        # A stranger's rule that forwards to the drop port must not pass for one of our discards.
        return m.Action(-1 if port == m.DISCARD else port, slot, bool(elephant), timeout_s)

    def _other(self, table: m.Table, entry: p4r.TableEntry) -> tuple[Hashable, object]:
        action = entry.action.action
        name = self._actions[action.action_id]
        if table is m.Table.PATHS:
            lpm = entry.match[0].lpm if entry.match else p4r.FieldMatch.LPM()
            label, *masks = _params(action)
            mask = _number(Flow.of(*masks)) if masks else WHOLE
            value = m.Route(label, OWN_MASK if name == "by_wildcard" else mask)
            return Prefix(_number(lpm.value), lpm.prefix_len), value
        return Ternary(_ternaries(entry, 1), entry.priority), name == "permit"


def _ternaries(entry: p4r.TableEntry, first_id: int) -> tuple[tuple[int, int], ...]:
    """A value and a mask for each field of the five-tuple."""
    given = {f.field_id: (_number(f.ternary.value), _number(f.ternary.mask)) for f in entry.match}
    return tuple([given.get(field_id, (0, 0)) for field_id in range(first_id, first_id + 5)])


def _params(action: p4r.Action) -> list[int]:
    numbered = sorted([(param.param_id, _number(param.value)) for param in action.params])
    return [value for _, value in numbered]


def _wildcard_key(entry: p4r.TableEntry) -> m.Key:
    (label,) = [_number(field.exact.value) for field in entry.match if field.field_id == 1]
    pairs = _ternaries(entry, 2)
    flow, mask = Flow.of(*[value for value, _ in pairs]), Flow.of(*[bits for _, bits in pairs])
    return m.Key(m.ANY_PORT, label, Region.under(flow, _number(mask), entry.priority))


def _key(entry: p4r.TableEntry) -> m.Key:
    if entry.priority:
        return _wildcard_key(entry)
    numbered = sorted([(field.field_id, _number(field.exact.value)) for field in entry.match])
    port, label, src, dst, protocol, src_port, dst_port = [value for _, value in numbered]
    return m.Key(port, label, Flow.of(src, dst, protocol, src_port, dst_port))
