"""P4Runtime messages as events. One that makes no sense raises one of `MALFORMED`."""

import math
from collections.abc import Iterable
from typing import Any

from finsy import P4Schema
from finsy.proto import p4i, p4r, rpc_code, rpc_status
from google.protobuf.message import DecodeError

from controlplane import messages as m
from controlplane.acl.ternary import Ternary
from controlplane.flow import FLOW_BYTES, Flow, Prefix
from controlplane.p4runtime.connection import RpcError
from controlplane.p4runtime.encode import TABLE_NAMES

MALFORMED = (DecodeError, KeyError, IndexError, ValueError, OverflowError)
DROP_REASONS = {1: "not_ip", 2: "denied", 3: "no_route", 4: "throttled"}

_MISS, _PROBE = 1, 2
_NEVER_NS = m.MAX_TIMEOUT_S * 1e9
_STATUSES: dict[int, m.Status] = {
    rpc_code.OK: m.Status.OK,
    rpc_code.ALREADY_EXISTS: m.Status.EXISTS,
    rpc_code.NOT_FOUND: m.Status.MISSING,
    rpc_code.RESOURCE_EXHAUSTED: m.Status.FULL,
}
_PER_15625 = pow(15_625, -1, 1 << 26)
_number = int.from_bytes


def _flow(value: bytes) -> Flow:
    return Flow(value if len(value) == FLOW_BYTES else _number(value).to_bytes(FLOW_BYTES))


def _idle_s(elapsed_ns: int, timeout_ns: int) -> float:
    """The time since a rule's last hit, which BMv2 1.15 overstates by a multiple of 2^32 ns.

    It works out the time left in 32 bits of nanoseconds. The true value is in whole milliseconds,
    of 64 × 15,625 ns, so dividing by that modulo 2^32 gives it back, up to 18 hours.
    """
    if 0 < timeout_ns - elapsed_ns < 1 << 32 and not elapsed_ns % 64:
        return min(elapsed_ns // 64 * _PER_15625 % (1 << 26) / 1000, elapsed_ns / 1e9)
    return elapsed_ns / 1e9


def statuses(error: RpcError | None, count: int) -> list[m.Status]:
    """What became of each change of a write."""
    if error is None:
        return []
    try:
        details = rpc_status.Status.FromString(error.details).details
        errors = [p4r.Error.FromString(detail.value) for detail in details]
    except DecodeError:
        errors = []
    if len(errors) != count:
        return [m.Status.FAILED] * count
    return [
        m.Status.FULL  # BMv2 says this, with the code UNKNOWN, of a full table
        if "when adding match entry" in e.message
        else _STATUSES.get(e.canonical_code, m.Status.FAILED)
        for e in errors
    ]


def drops(answers: Iterable[bytes]) -> dict[str, int]:
    cells = (e.counter_entry for a in answers for e in p4r.ReadResponse.FromString(a).entities)
    counts = {cell.index.index: cell.data.packet_count for cell in cells}
    return {name: counts.get(index, 0) for index, name in DROP_REASONS.items()}


class Decoder:
    def __init__(self, p4info: p4i.P4Info, switch: str) -> None:
        schema = P4Schema(p4info)
        self._switch = switch
        self._tables = {schema.tables[name].id: table for table, name in TABLE_NAMES.items()}
        self._actions = {action.id: action.alias for action in schema.actions}
        header = schema.controller_packet_metadata["packet_in"]
        self._ids = [field.id for field in header.metadata]
        self._seen: dict[bytes, tuple[m.Key, m.Action]] = {}

    def packet_in(self, packet: p4r.PacketIn) -> m.PacketIn | m.Registers:
        values = {field.metadata_id: field.value for field in packet.metadata}
        report, port, flow, tos, flags, flows, acl, active = [values[i] for i in self._ids]
        if _number(report) == _PROBE:
            return m.Registers(self._switch, _number(flows), _number(acl), _number(active))
        if _number(report) != _MISS or _number(tos) > 255 or _number(port) > 511:
            raise ValueError("not a miss")
        payload = packet.payload
        return m.PacketIn(
            self._switch, _number(port), _flow(flow), _number(tos), _number(flags),
            len(payload), _number(flows), payload,
        )  # fmt: skip

    def idle(self, notice: p4r.IdleTimeoutNotification) -> m.Idle:
        return m.Idle(self._switch, [_key(entry) for entry in notice.table_entry])

    def closed(self, digest: p4r.DigestList) -> m.Closed:
        keys = []
        for item in digest.data:
            port, label, flow = (member.bitstring for member in item.struct.members)
            keys.append((_number(port), _number(label), _flow(flow)))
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
                counter, idle_ns = entry.counter_data, entry.time_since_last_hit.elapsed_ns
                packets, size = counter.packet_count, counter.byte_count
                # What is left is the same from poll to poll, so it is decoded only once.
                entry.ClearField("counter_data")
                entry.ClearField("time_since_last_hit")
                rest = entry.SerializeToString()
                rule = self._seen[rest] = seen.get(rest) or (_key(entry), self._action(entry))
                readings.append((*rule, packets, size, _idle_s(idle_ns, entry.idle_timeout_ns)))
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
        params = {param.param_id: _number(param.value) for param in action.params}
        timeout_ns = entry.idle_timeout_ns
        timeout_s = timeout_ns / 1e9 if 0 < timeout_ns < _NEVER_NS else math.inf
        if self._actions[action.action_id] == "discard":
            return m.Action(m.DISCARD, params[1], False, timeout_s)
        return m.Action(params[1] or -1, params[2], bool(params[3]), timeout_s)

    def _other(self, table: m.Table, entry: p4r.TableEntry) -> tuple[Any, Any]:
        action = entry.action.action
        name = self._actions[action.action_id]
        if table is m.Table.PATHS:
            lpm = entry.match[0].lpm if entry.match else p4r.FieldMatch.LPM()
            value = _number(action.params[0].value), name == "by_host_pair"
            return Prefix(_number(lpm.value), lpm.prefix_len), value
        given = {
            f.field_id: (_number(f.ternary.value), _number(f.ternary.mask)) for f in entry.match
        }
        fields = tuple(given.get(field_id, (0, 0)) for field_id in range(1, 6))
        return Ternary(fields, entry.priority), name == "permit"


def _key(entry: p4r.TableEntry) -> m.Key:
    f = {field.field_id: _number(field.exact.value) for field in entry.match}
    return f[1], f[2], Flow.of(f[3], f[4], f[5], f[6], f[7])
