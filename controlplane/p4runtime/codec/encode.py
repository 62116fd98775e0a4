"""Encodes the core's commands as serialised P4Runtime messages.

Building a protobuf message takes longer than the rest of a flow setup, so each frequent message is
built once, as a template, and refilled. Concatenating serialised requests gives one request with
all their updates, so a write is assembled from single updates.
"""

import math
from collections.abc import Hashable, Iterable
from typing import NamedTuple

from finsy.proto import U128, p4i, p4r

from controlplane.acl.ternary import Ternary
from controlplane.flow import (
    DST,
    DST_PORT,
    FLOW_BYTES,
    PROTOCOL,
    SRC,
    SRC_PORT,
    Prefix,
    fields,
)
from controlplane.key import OWN_MASK, WHOLE
from controlplane.megaflow import Megaflow
from controlplane.messages import (
    DISCARD,
    Action,
    Key,
    Op,
    Route,
    TableId,
    TimerUpdate,
    Update,
    meter_burst,
)
from controlplane.p4runtime.pipeline import FieldIds, P4Layout, canonical

# These are the values of `Command` in p4src/headers.p4.
SEND = b"\0"
SET_OCCUPANCY = b"\1"
PROBE = b"\2"
READ_HITS = b"\3"
MISS = b"\4"
DIGEST_DELAY_S = 0.1
"""The shortest digest timeout above 0 that BMv2 honours. BMv2 sends a digest list after one to two
times the timeout.
"""
TABLE_NAMES = {TableId.FLOWS: "flows", TableId.ACL: "acl", TableId.PATHS: "paths"}

_MAX_REFILLS = 1000
"""A protobuf message keeps the memory of every value that it was ever given, so the templates are
rebuilt after this many uses.
"""
_ROUTE_ACTIONS = {WHOLE: "by_five_tuple", OWN_MASK: "by_wildcard"}
_TYPES = {Op.ADD: p4r.Update.INSERT, Op.MODIFY: p4r.Update.MODIFY, Op.DELETE: p4r.Update.DELETE}


class MeterRate(NamedTuple):
    """A meter's configuration, in real time."""

    packets_per_s: int
    burst: int


class _UpdateTemplate:
    """A reusable write request with one update of a table."""

    def __init__(self, table: FieldIds, action: FieldIds | None) -> None:
        self.request = p4r.WriteRequest()
        self.update = self.request.updates.add()
        self.entry = self.update.entity.table_entry
        self.entry.table_id = table.id
        self.match = [self.entry.match.add(field_id=number).exact for number in table.used]
        self.params = _set_action(self.entry, action) if action else []


def _set_action(entry: p4r.TableEntry, layout: FieldIds) -> list[p4r.Action.Param]:
    """Set an entry's action, and return the parameters that the caller must fill in."""
    action = entry.action.action
    action.action_id = layout.id
    for number in layout.added:
        action.params.add(param_id=number, value=b"\0")
    return [action.params.add(param_id=number) for number in layout.used]


def _add_ternaries(entry: p4r.TableEntry, pairs: Iterable[tuple[int, int]], ids: list[int]) -> None:
    for field_id, (bits, mask) in zip(ids, pairs, strict=True):
        if mask:  # P4Runtime requires a fully wildcarded field to be left out.
            ternary = entry.match.add(field_id=field_id).ternary
            ternary.value = canonical(bits)
            ternary.mask = canonical(mask)


def _fill_wildcard(entry: p4r.TableEntry, ids: list[int], label: int, megaflow: Megaflow) -> None:
    del entry.match[1:]
    entry.match[0].exact.value = label.to_bytes(2)
    entry.priority = megaflow.priority
    _add_ternaries(entry, zip(fields(megaflow), fields(megaflow.mask), strict=True), ids[1:])


def _fill_key(
    entry: p4r.TableEntry, ids: list[int], match: list[p4r.FieldMatch.Exact], key: Key
) -> None:
    """Write a flow rule's key into the match fields of a template."""
    if isinstance(key.flow, Megaflow):
        _fill_wildcard(entry, ids, key.label, key.flow)
        return
    in_port, label, src, dst, protocol, src_port, dst_port = match
    in_port.value = key.port.to_bytes(2)
    label.value = key.label.to_bytes(2)
    flow = key.flow
    src.value = flow[SRC]
    dst.value = flow[DST]
    protocol.value = flow[PROTOCOL]
    src_port.value = flow[SRC_PORT]
    dst_port.value = flow[DST_PORT]


class Encoder:
    """Encodes requests for one switch.

    `slow` is the factor by which the run is slowed down. Timeouts are multiplied by it, and meter
    rates are divided by it. With `wildcard`, flow rules go to the table `wildcards`.
    """

    def __init__(
        self, p4info: p4i.P4Info, device_id: int, slow: float = 1.0, wildcard: bool = False
    ) -> None:
        self._slow = slow
        self._names = TABLE_NAMES | {TableId.FLOWS: "wildcards"} if wildcard else TABLE_NAMES
        self._layout = P4Layout(p4info)
        self._device_id = device_id
        self._write_head = b""
        self._build_templates()

    def _build_templates(self) -> None:
        self._refills = 0
        layout = self._layout
        rules = layout.tables[self._names[TableId.FLOWS]]
        self._key_ids = rules.used
        self._forward = _UpdateTemplate(rules, layout.actions["forward"])
        self._discard = _UpdateTemplate(rules, layout.actions["discard"])
        self._delete = _UpdateTemplate(rules, None)
        self._timer = _UpdateTemplate(layout.tables["timers"], layout.actions["NoAction"])
        self._keyed = p4r.ReadRequest()
        entry = self._keyed_entry = self._keyed.entities.add().table_entry
        entry.CopyFrom(self._delete.entry)
        entry.counter_data.SetInParent()
        self._keyed_match = [field.exact for field in entry.match]
        self._stream = p4r.StreamMessageRequest()
        self._packet = self._stream.packet
        header = layout.headers["packet_out"]
        self._metadata = [self._packet.metadata.add(metadata_id=number) for number in header.used]
        for number in header.added:
            self._packet.metadata.add(metadata_id=number, value=b"\0")

    def _count_refill(self) -> None:
        """Count one use of a template, and rebuild all templates after `_MAX_REFILLS` uses."""
        self._refills += 1
        if self._refills > _MAX_REFILLS:
            self._build_templates()

    def arbitration(self, election_id: int) -> bytes:
        """Encode an arbitration request. Later writes carry the same election id."""
        encoded_id = U128.encode(election_id)
        head = p4r.WriteRequest(device_id=self._device_id, election_id=encoded_id)
        self._write_head = head.SerializeToString()
        update = p4r.MasterArbitrationUpdate(device_id=self._device_id, election_id=encoded_id)
        return p4r.StreamMessageRequest(arbitration=update).SerializeToString()

    def packet_out(
        self, command: bytes, port: int = 0, flows: int = 0, acl: int = 0, payload: bytes = b"\0"
    ) -> bytes:
        """Encode a packet-out. `flows` and `acl` are the entry counts for SET_OCCUPANCY."""
        self._count_refill()
        command_field, port_field, flows_field, acl_field = self._metadata
        command_field.value = command
        port_field.value = port.to_bytes(2)
        flows_field.value = flows.to_bytes(4)
        acl_field.value = acl.to_bytes(4)
        self._packet.payload = payload
        return self._stream.SerializeToString()

    def write(self, updates: Iterable[Update]) -> bytes:
        return self._write_head + b"".join(
            [
                self._flow_update(op, key, value)
                if isinstance(key, Key)
                else self._other_update(op, key, value)
                for op, _, key, value in updates
            ]
        )

    def _flow_update(self, op: Op, key: Key, action: object) -> bytes:
        """Encode one update of a flow rule."""
        self._count_refill()
        if not isinstance(action, Action):
            template = self._delete
        else:
            if action.port == DISCARD:
                template = self._discard
                (slot,) = template.params
                slot.value = action.slot.to_bytes(4)
            else:
                template = self._forward
                port, slot, elephant = template.params
                port.value = action.port.to_bytes(2)
                slot.value = action.slot.to_bytes(4)
                elephant.value = b"\1" if action.elephant else b"\0"
            # The metadata only lets a read show the timeout. The `timers` table enforces it.
            timeout_ms = 0 if action.timeout_s == math.inf else round(action.timeout_s * 1000)
            template.entry.metadata = timeout_ms.to_bytes(4)
        template.update.type = _TYPES[op]
        _fill_key(template.entry, self._key_ids, template.match, key)
        return template.request.SerializeToString()

    def _other_update(self, op: Op, key: Hashable, value: object) -> bytes:
        """Encode one update of a route, an ACL entry or a port's meter, by the type of its key."""
        request = p4r.WriteRequest()
        update = request.updates.add(type=_TYPES[op])
        if isinstance(key, Prefix):
            self._path(update.entity.table_entry, key, value)
        elif isinstance(key, Ternary):
            self._acl(update.entity.table_entry, key, value)
        elif isinstance(key, int):
            update.type = p4r.Update.MODIFY  # A MODIFY with no config removes the limit.
            meter = update.entity.meter_entry
            meter.meter_id = self._layout.miss_meter_id
            meter.index.index = key
            if isinstance(value, int):
                meter.config.cir = meter.config.pir = max(round(value / self._slow), 1)
                meter.config.cburst = meter.config.pburst = meter_burst(value)
        return request.SerializeToString()

    def _path(self, entry: p4r.TableEntry, prefix: Prefix, route: object) -> None:
        """Fill in an entry of the `paths` table. A delete has no route, and so gets no action."""
        table = self._layout.tables["paths"]
        entry.table_id = table.id
        if prefix.length:
            lpm = entry.match.add(field_id=table.used[0]).lpm
            lpm.value = canonical(prefix.address)
            lpm.prefix_len = prefix.length
        if isinstance(route, Route):
            action = self._layout.actions[_ROUTE_ACTIONS.get(route.mask, "by_mask")]
            numbers = route.label, *fields((route.mask & WHOLE).to_bytes(FLOW_BYTES))
            for param, number in zip(_set_action(entry, action), numbers, strict=False):
                param.value = canonical(number)

    def _acl(self, entry: p4r.TableEntry, key: Ternary, permit: object) -> None:
        """Fill in an entry of the `acl` table. `permit` is None for a delete."""
        table = self._layout.tables["acl"]
        entry.table_id = table.id
        entry.priority = key.priority
        _add_ternaries(entry, key.fields, table.used)
        if permit is not None:
            _set_action(entry, self._layout.actions["permit" if permit else "deny"])

    def read(self, tables: Iterable[TableId]) -> bytes:
        """Encode a read of whole tables. Flow rules are read with their counters."""
        request = p4r.ReadRequest(device_id=self._device_id)
        for table in tables:
            entity = request.entities.add()
            if table is TableId.METERS:
                entity.meter_entry.meter_id = self._layout.miss_meter_id
                continue
            entity.table_entry.table_id = self._layout.tables[self._names[table]].id
            if table is TableId.FLOWS:
                entity.table_entry.counter_data.SetInParent()
        return request.SerializeToString()

    def read_both_flow_tables(self) -> bytes:
        """Encode a read of `flows` and `wildcards`, with their counters."""
        request = p4r.ReadRequest(device_id=self._device_id)
        for name in ("flows", "wildcards"):
            entry = request.entities.add().table_entry
            entry.table_id = self._layout.tables[name].id
            entry.counter_data.SetInParent()
        return request.SerializeToString()

    def read_keys(self, keys: Iterable[Hashable]) -> bytes:
        """Encode a read of the entries with these keys."""
        parts = [p4r.ReadRequest(device_id=self._device_id).SerializeToString()]
        for key in keys:
            if isinstance(key, Key):
                self._count_refill()
                _fill_key(self._keyed_entry, self._key_ids, self._keyed_match, key)
                parts.append(self._keyed.SerializeToString())
            else:
                (update,) = p4r.WriteRequest.FromString(
                    self._other_update(Op.DELETE, key, None)
                ).updates
                parts.append(p4r.ReadRequest(entities=[update.entity]).SerializeToString())
        return b"".join(parts)

    def timers(self, updates: Iterable[TimerUpdate]) -> bytes:
        """Encode a write to the `timers` table. Timeouts are rounded up to milliseconds."""
        parts = [self._write_head]
        for op, slot, timeout_s in updates:
            self._count_refill()
            timer = self._timer
            (key,) = timer.match
            timer.update.type = _TYPES[op]
            key.value = slot.to_bytes(4)
            timer.entry.idle_timeout_ns = math.ceil(timeout_s * self._slow * 1000) * 1_000_000
            parts.append(timer.request.SerializeToString())
        return b"".join(parts)

    def read_counter(self, name: str) -> bytes:
        request = p4r.ReadRequest(device_id=self._device_id)
        request.entities.add().counter_entry.counter_id = self._layout.counter_ids[name]
        return request.SerializeToString()

    def packet_in_meter(self, rate: MeterRate | None) -> bytes:
        """Encode a write that sets the switch's packet-in limit, or removes it."""
        request = p4r.WriteRequest()
        meter = request.updates.add(type=p4r.Update.MODIFY).entity.meter_entry
        meter.meter_id = self._layout.packet_in_meter_id
        meter.index.index = 0
        if rate:
            meter.config.cir = meter.config.pir = rate.packets_per_s
            meter.config.cburst = meter.config.pburst = rate.burst
        return self._write_head + request.SerializeToString()

    def digest(self, digest_id: int, enable: bool) -> bytes:
        """Encode a write that enables or disables a digest."""
        request = p4r.WriteRequest()
        update = request.updates.add(type=p4r.Update.INSERT if enable else p4r.Update.DELETE)
        digest = update.entity.digest_entry
        digest.digest_id = digest_id
        if enable:
            # A user's digests are sent at once. Only the frequent FINs and RSTs are buffered.
            # Without a timeout, BMv2 waits for a full list, so the list must have a size of 1.
            buffered = digest_id == self._layout.closed_digest.id
            digest.config.max_timeout_ns = round(DIGEST_DELAY_S * 1e9) if buffered else 0
            digest.config.max_list_size = 256 if buffered else 1
            digest.config.ack_timeout_ns = 1_000_000_000
        return self._write_head + request.SerializeToString()
