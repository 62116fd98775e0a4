"""Decodes P4Runtime messages into the core's events.

A message that cannot be decoded raises one of the exceptions in `MALFORMED`.
"""

import math
from collections import defaultdict
from collections.abc import Hashable, Iterable

from finsy.proto import p4i, p4r, rpc_code, rpc_status
from google.protobuf.message import DecodeError

from controlplane import messages as m
from controlplane.acl.ternary import Ternary
from controlplane.flow import FLOW_BYTES, Flow, Prefix
from controlplane.key import OWN_MASK, WHOLE
from controlplane.megaflow import Megaflow
from controlplane.p4runtime.codec.encode import TABLE_NAMES
from controlplane.p4runtime.pipeline import P4Layout
from controlplane.p4runtime.rpc.connection import RpcError

MALFORMED = (DecodeError, KeyError, IndexError, ValueError, OverflowError)
DROP_REASONS = {
    0: "extension",
    1: "not_ip",
    2: "denied",
    3: "no_route",
    4: "throttled",
    5: "packet_in_limit",
}

# These are the values of `Report` in p4src/headers.p4.
_MISS = 1
_PROBE = 2
_HITS = 3
_FRAMES = (4, 5)
_NO_SLOT = 0xFFFFFFFF
_STATUSES: dict[int, m.Status] = {
    rpc_code.OK: m.Status.OK,
    rpc_code.ALREADY_EXISTS: m.Status.EXISTS,
    rpc_code.NOT_FOUND: m.Status.MISSING,
    rpc_code.RESOURCE_EXHAUSTED: m.Status.FULL,
}
_number = int.from_bytes


def _flow(value: bytes) -> Flow:
    """Return a five-tuple, restoring the leading zero bytes that P4Runtime strips."""
    return Flow(value if len(value) == FLOW_BYTES else _number(value).to_bytes(FLOW_BYTES))


def update_errors(error: RpcError) -> list[p4r.Error]:
    """Return the per-update errors of a failed write, or an empty list if they are unreadable."""
    try:
        details = rpc_status.Status.FromString(error.details).details
        return [p4r.Error.FromString(detail.value) for detail in details]
    except DecodeError:
        return []


def _status(error: p4r.Error) -> m.Status:
    if "when adding match entry" in error.message:  # BMv2 reports a full table as UNKNOWN.
        return m.Status.FULL
    return _STATUSES.get(error.canonical_code, m.Status.FAILED)


def statuses(error: RpcError | None, count: int) -> list[m.Status]:
    """Return the status of each of a write's `count` updates, or an empty list if all succeeded."""
    if error is None:
        return []
    errors = update_errors(error)
    if len(errors) == count:
        return list(map(_status, errors))
    # With these codes, some updates may have been applied. UNKNOWN means that some updates failed,
    # but here the details that say which are missing.
    unsure = rpc_code.UNKNOWN, rpc_code.UNAVAILABLE, rpc_code.DEADLINE_EXCEEDED, rpc_code.CANCELLED
    return [m.Status.UNANSWERED if error.code in unsure else m.Status.FAILED] * count


def refusal(error: RpcError) -> str:
    """Return the switch's error message for the first update that failed unexpectedly.

    The expected failures are an entry that already exists, a missing entry and a full table.
    """
    refused = (e for e in update_errors(error) if _status(e) > m.Status.FULL)
    return next((e.message for e in refused), "") or str(error)


def _counter_elements(responses: Iterable[bytes]) -> defaultdict[int, p4r.CounterData]:
    """Return the elements of a counter by index, from the responses to a read."""
    elements = (e.counter_entry for a in responses for e in p4r.ReadResponse.FromString(a).entities)
    return defaultdict(p4r.CounterData, {element.index.index: element.data for element in elements})


def drops(responses: Iterable[bytes]) -> dict[str, int]:
    """Decode the `drops` counter into a count of packets for each drop reason."""
    elements = _counter_elements(responses)
    counts = {name: elements[index].packet_count for index, name in DROP_REASONS.items()}
    for index in elements.keys() - DROP_REASONS.keys():  # A user added these reasons to the P4.
        if elements[index].packet_count:
            counts[f"p4_drop_{index}"] = elements[index].packet_count
    return counts


def arrivals(responses: Iterable[bytes]) -> m.Arrivals:
    """Decode the `arrivals` counter, which counts all IP packets and those that missed."""
    total = (elements := _counter_elements(responses))[0]
    missed = elements[1]
    return m.Arrivals(total.packet_count, total.byte_count, missed.packet_count, missed.byte_count)


class Decoder:
    """Decodes one switch's stream messages and read responses."""

    def __init__(self, p4info: p4i.P4Info, switch: str) -> None:
        layout = self._layout = P4Layout(p4info)
        self._switch = switch
        self._tables = {layout.tables[name].id: table for table, name in TABLE_NAMES.items()}
        self._tables[layout.tables["wildcards"].id] = m.TableId.FLOWS
        self._actions = {action.id: name for name, action in layout.actions.items()}
        self._ids = layout.headers["packet_in"].used
        self._decoded: dict[bytes, tuple[m.Key, m.Action]] = {}

    def packet_in(
        self, packet: p4r.PacketIn
    ) -> tuple[m.PacketIn | m.Registers | m.Frame | bytes, int]:
        """Return a packet-in's event, and the switch's timestamp in microseconds.

        If the packet-in responds to a query of last-hit times, return its payload instead of an
        event.
        """
        values: dict[int, bytes] = {f.metadata_id: f.value for f in packet.metadata[:]}
        report, port, flow, tos, flags, flows, acl, active, time = [values[i] for i in self._ids]
        kind = _number(report)
        payload = packet.payload
        time_us = _number(time)
        if _number(tos) > 255 or _number(port) > 511:
            raise ValueError("packet_in.tos or packet_in.port is out of range")
        if kind == _MISS:
            miss = m.PacketIn(self._switch, _number(port), _flow(flow), payload, len(payload))
            miss.tos = _number(tos)
            miss.tcp_flags = _number(flags)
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
        raise ValueError(f"packet_in.report has the unknown value {kind}")

    def registers(self, packet: p4r.PacketIn) -> m.Registers:
        """Return the occupancy registers, which the header of every packet-in carries."""
        values = {field.metadata_id: _number(field.value) for field in packet.metadata}
        *_, flows, acl, active, _ = [values[i] for i in self._ids]
        return m.Registers(self._switch, flows, acl, active)

    def idle_notification(self, notification: p4r.IdleTimeoutNotification) -> m.IdleNotifications:
        """Decode an idle-timeout notification into the expired slots of the `timers` table."""
        timers_id = self._layout.tables["timers"].id
        timers = [entry for entry in notification.table_entry if entry.table_id == timers_id]
        if notification.table_entry and not timers:
            raise ValueError("an idle-timeout notification is for a table other than `timers`")
        return m.IdleNotifications(
            self._switch, [_number(entry.match[0].exact.value) for entry in timers]
        )

    def closed(self, digest: p4r.DigestList) -> m.Closed:
        """Decode a digest list of TCP FINs and RSTs into the rule keys that those packets hit."""
        layout = self._layout.closed_digest
        if digest.digest_id != layout.id:
            raise ValueError(f"digest {digest.digest_id} is not `closed_t`")
        keys = []
        for item in digest.data:
            port, label, flow = [item.struct.members[i].bitstring for i in layout.used]
            keys.append(m.Key(_number(port), _number(label), _flow(flow)))
        return m.Closed(self._switch, keys)

    def contents(
        self, responses: Iterable[bytes], tables: Iterable[m.TableId]
    ) -> tuple[list[m.Reading], m.Contents]:
        """Decode read responses into the flow rules, and the entries of the other `tables`."""
        readings: list[m.Reading] = []
        others: m.Contents = {table: {} for table in tables if table is not m.TableId.FLOWS}
        decoded = self._decoded
        self._decoded = {}
        for entity in (
            e for response in responses for e in p4r.ReadResponse.FromString(response).entities
        ):
            entry = entity.table_entry
            table = self._tables.get(entry.table_id)
            if table is m.TableId.FLOWS:
                counter = entry.counter_data
                packets = counter.packet_count
                size = counter.byte_count
                # Without its counters, an entry is the same at each poll, so it is decoded once.
                entry.ClearField("counter_data")
                serialised = entry.SerializeToString()
                rule = self._decoded[serialised] = decoded.get(serialised) or (
                    self._key(entry),
                    self._action(entry),
                )
                readings.append((*rule, packets, size))
            elif table is not None:
                key, value = self._other_entry(table, entry)
                others[table][key] = value
            elif entity.meter_entry.config.pir > 0:
                others[m.TableId.METERS][entity.meter_entry.index.index] = (
                    entity.meter_entry.config.pir
                )
        return readings, others

    def _action_call(self, entry: p4r.TableEntry) -> tuple[str, list[int]]:
        """Return the name and arguments of an entry's action. An unknown action's name is ""."""
        action = entry.action.action
        if (name := self._actions.get(action.action_id)) is None:
            return "", []
        given = {param.param_id: _number(param.value) for param in action.params}
        return name, [given[number] for number in self._layout.actions[name].used]

    def _action(self, entry: p4r.TableEntry) -> m.Action:
        name, arguments = self._action_call(entry)
        # Another client's metadata may be anything. This controller's is a timeout of 4 bytes.
        timeout_ms = _number(entry.metadata) if len(entry.metadata) == 4 else 0
        timeout_s = timeout_ms / 1000 or math.inf
        if name == "discard":
            return m.Action(m.DISCARD, arguments[0], False, timeout_s)
        if name != "forward":  # A user added this action to the table.
            return m.Action(-1, _NO_SLOT, False, timeout_s)
        port, slot, elephant = arguments
        # Another client's rule that forwards to the drop port must not be taken for a `discard`.
        return m.Action(-1 if port == m.DISCARD else port, slot, bool(elephant), timeout_s)

    def _other_entry(self, table: m.TableId, entry: p4r.TableEntry) -> tuple[Hashable, object]:
        """Return the key and the value of an entry of `paths` or `acl`."""
        name, arguments = self._action_call(entry)
        if table is m.TableId.PATHS:
            lpm = entry.match[0].lpm if entry.match else p4r.FieldMatch.LPM()
            label, *masks = arguments
            mask = _number(Flow.of(*masks)) if masks else WHOLE
            value = m.Route(label, OWN_MASK if name == "by_wildcard" else mask)
            return Prefix(_number(lpm.value), lpm.prefix_len), value
        pairs = _ternaries(entry, self._layout.tables["acl"].used)
        return Ternary(pairs, entry.priority), name == "permit"

    def _key(self, entry: p4r.TableEntry) -> m.Key:
        if entry.priority:
            return _wildcard_key(entry, self._layout.tables["wildcards"].used)
        given = {field.field_id: _number(field.exact.value) for field in entry.match}
        values = [given[number] for number in self._layout.tables["flows"].used]
        port, label, src, dst, protocol, src_port, dst_port = values
        return m.Key(port, label, Flow.of(src, dst, protocol, src_port, dst_port))


def _ternaries(entry: p4r.TableEntry, ids: list[int]) -> tuple[tuple[int, int], ...]:
    """Return a value and a mask for each field of the five-tuple."""
    given = {f.field_id: (_number(f.ternary.value), _number(f.ternary.mask)) for f in entry.match}
    return tuple([given.get(field_id, (0, 0)) for field_id in ids])


def _wildcard_key(entry: p4r.TableEntry, ids: list[int]) -> m.Key:
    (label,) = [_number(field.exact.value) for field in entry.match if field.field_id == ids[0]]
    pairs = _ternaries(entry, ids[1:])
    flow = Flow.of(*[value for value, _ in pairs])
    mask = Flow.of(*[bits for _, bits in pairs])
    return m.Key(m.ANY_PORT, label, Megaflow.under(flow, _number(mask), entry.priority))
