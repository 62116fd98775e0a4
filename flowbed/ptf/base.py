"""The base class for PTF tests of the pipeline, and of a user's extension to it."""

import queue
import time
from collections import defaultdict, deque
from collections.abc import Iterable, Mapping
from ipaddress import IPv6Address
from pathlib import Path
from typing import Any, SupportsBytes

import finsy as fy
import ptf
from finsy.p4schema import P4MatchType, P4Table
from ptf.base_tests import BaseTest

from controlplane import flow as flows
from controlplane.errors import InputError, RunError, suggest
from flowbed.ptf.client import BlockingClient, p4_name
from flowbed.ptf.launch import read_config

Fields = Mapping[str, Any]
_FIVE_TUPLE = "src", "dst", "protocol", "src_port", "dst_port"
_LABEL = 2
"""The path label that the helpers give to both routes and flow rules."""
_FRAGMENT = 44
_LENGTH_UNIT_BYTES = {0: 8, 43: 8, _FRAGMENT: 0, 51: 4, 60: 8}
"""The unit of the length field, for each IPv6 extension header that the pipeline skips."""
_WAIT_S = 5.0
_SILENCE_S = 0.5


def _named(items: Iterable[Any], name: str, kind: str) -> Any:
    """Return the P4Info object with this name, or the only one whose dotted name ends with it."""
    by_name = {p4_name(item.name): item for item in items}
    found = [name] if name in by_name else [full for full in by_name if full.endswith(f".{name}")]
    if len(found) > 1:
        raise InputError(f"{name!r} names more than one {kind}; write {' or '.join(found)}")
    if not found:
        known = by_name if "." in name else {full.rpartition(".")[2] for full in by_name}
        raise InputError(f"{name!r} is no {kind}; {suggest(name, sorted(known))}")
    return by_name[found[0]]


def _value(value: Any, bits: int) -> Any:
    """Convert what Finsy cannot encode: bytes, and IPv4 text for a 128-bit address field."""
    if isinstance(value, bytes):
        return int.from_bytes(value)
    if isinstance(value, tuple):
        return tuple(_value(part, bits) for part in value)
    if bits == 128 and "." in str(value):
        address, length = flows.Prefix.parse(str(value))
        return address if length == 128 else f"{IPv6Address(address)}/{length}"
    return value


def _values(declared: Iterable[Any], given: Fields, kind: str) -> dict[str, Any]:
    """Return the given values under their full names in the P4Info."""
    found = [(_named(declared, name, kind), value) for name, value in given.items()]
    return {field.name: _value(value, field.bitwidth) for field, value in found}


def _require(names: Iterable[str], given: Fields, owner: str) -> None:
    if missing := [p4_name(name) for name in names if name not in given]:
        raise InputError(f"{owner} needs a value for {', '.join(missing)}")


def _action(table: P4Table, name: str, params: Fields) -> fy.P4TableAction:
    action = _named(table.actions, name, f"action of table {table.alias}")
    values = _values(action.params, params, f"parameter of action {action.alias}")
    _require((param.name for param in action.params), values, f"action {action.alias}")
    return fy.P4TableAction(action.name, **values)


def _skip_extension_headers(protocol: int, data: bytes) -> tuple[int, bytes]:
    """Return an IPv6 payload's protocol and transport header, which a later fragment lacks."""
    while protocol in _LENGTH_UNIT_BYTES and len(data) >= 8:
        if protocol == _FRAGMENT and int.from_bytes(data[2:4]) >> 3:
            return data[0], b""
        length = 8 + data[1] * _LENGTH_UNIT_BYTES[protocol]
        protocol = data[0]
        data = data[length:]
    return protocol, data


def _flow_of(packet: SupportsBytes | bytes) -> flows.Flow:
    """Return the five-tuple of an Ethernet frame."""
    from scapy.layers.inet import IP
    from scapy.layers.inet6 import IPv6
    from scapy.layers.l2 import Ether

    layer: Any = Ether(bytes(packet))
    while layer and not isinstance(layer, IP | IPv6):
        layer = layer.payload
    if not layer:
        raise InputError("a flow rule needs an IP packet in an Ethernet frame")
    if isinstance(layer, IP):
        protocol = layer.proto
        transport = b"" if layer.frag else bytes(layer.payload)
    else:
        protocol, transport = _skip_extension_headers(layer.nh, bytes(layer.payload))
    ports = transport[:4] if protocol in (flows.TCP, flows.UDP) else b""
    src_port, dst_port = divmod(int.from_bytes(ports), 1 << 16)
    return flows.Flow.of(layer.src, layer.dst, protocol, src_port, dst_port)


class PipelineTest(BaseTest):  # type: ignore[misc]
    """A PTF test that starts as the primary client of a freshly loaded pipeline.

    Tables, actions, fields and digests go by their names in the P4Info, or by the end of a dotted
    name. A value is a number, or an address or prefix as text. Run the test with `flowbed ptf`.
    """

    def setUp(self) -> None:
        from ptf.testutils import test_param_get  # PTF must be configured before this import

        if not ptf.config or not test_param_get("grpcaddr"):
            raise RunError("a PipelineTest needs a switch; run it with `flowbed ptf DIR`")
        super().setUp()
        config = read_config(Path(test_param_get("p4info")), Path(test_param_get("config")))
        self.client = BlockingClient(
            test_param_get("grpcaddr"), config.p4info, acknowledge_digests=True
        )
        self.addCleanup(self.client.close)
        self.client.become_primary()
        self.load_pipeline(config)
        self.dataplane = ptf.dataplane_instance
        self.dataplane.flush()

    def load_pipeline(self, config: Any) -> None:
        """Load a P4Runtime `ForwardingPipelineConfig`, and turn on each of its digests."""
        self.client.load(config)
        self._digests: dict[str, deque[dict[str, int]]] = defaultdict(deque)
        for digest in self.client.schema.digests:
            self.client.write(+fy.P4DigestEntry(digest.name, max_list_size=1))

    def _table(self, name: str) -> P4Table:
        table: P4Table = _named(self.client.schema.tables, name, "table")
        return table

    def _entry(self, name: str, match: Fields, priority: int | None) -> fy.P4TableEntry:
        table = self._table(name)
        values = _values(table.match_fields, match, f"key field of table {table.alias}")
        kinds = {field.name: field.match_type for field in table.match_fields}
        exact = [field for field, kind in kinds.items() if kind == P4MatchType.EXACT]
        _require(exact, values, f"table {table.alias}")
        if priority is None:
            priority = 1 if set(kinds.values()) - {P4MatchType.EXACT, P4MatchType.LPM} else 0
        return fy.P4TableEntry(table.name, match=fy.P4TableMatch(values), priority=priority)

    def insert_rule(
        self,
        table: str,
        match: Fields,
        action: str,
        params: Fields | None = None,
        priority: int | None = None,
    ) -> None:
        """Insert a table entry. In a table that needs priorities, the default priority is 1."""
        entry = self._entry(table, match, priority)
        entry.action = _action(self._table(table), action, params or {})
        self.client.write(+entry)

    def modify_rule(
        self,
        table: str,
        match: Fields,
        action: str,
        params: Fields | None = None,
        priority: int | None = None,
    ) -> None:
        """Replace the action of the entry with this match and priority."""
        entry = self._entry(table, match, priority)
        entry.action = _action(self._table(table), action, params or {})
        self.client.write(~entry)

    def delete_rule(self, table: str, match: Fields, priority: int | None = None) -> None:
        """Delete the entry with this match and priority."""
        self.client.write(-self._entry(table, match, priority))

    def read_rules(self, table: str) -> list[dict[str, Any]]:
        """Return a table's entries, as dicts of `match`, `action`, `params` and `priority`.

        An entry of a table with a direct counter also has `packets` and `bytes`.
        """
        found = self._table(table)
        counters = fy.P4CounterData() if found.direct_counter else None
        rules = []
        for entry in self.client.read(fy.P4TableEntry(found.name, counter_data=counters)):
            rule = {
                "match": {p4_name(name): value for name, value in (entry.match or {}).items()},
                "action": entry.action.name.rpartition(".")[2],
                "params": entry.action.args,
                "priority": entry.priority,
            }
            if counters is not None:
                counted = entry.counter_data or counters
                rule |= {"packets": counted.packet_count, "bytes": counted.byte_count}
            rules.append(rule)
        return rules

    def read_counter(self, name: str, index: int = 0) -> dict[str, int]:
        """Return the `packets` and `bytes` of one element of an indexed counter."""
        counter = _named(self.client.schema.counters, name, "counter")
        (element,) = self.client.read(fy.P4CounterEntry(counter.name, index=index))
        return {"packets": element.packet_count, "bytes": element.byte_count}

    def add_route(self, prefix: str = "::/0") -> None:
        """Let packets to this prefix reach the flow table. The default covers IPv4 and IPv6."""
        self.insert_rule("paths", {"dst": prefix}, "by_five_tuple", {"label": _LABEL})

    def add_flow_rule(self, packet: SupportsBytes | bytes, in_port: int, out_port: int) -> None:
        """Forward the flow of this packet, or this `Flow`. The flow also needs `add_route`."""
        flow = packet if isinstance(packet, flows.Flow) else _flow_of(packet)
        match = dict(zip(_FIVE_TUPLE, flows.fields(flow), strict=True))
        params = {"port": out_port, "slot": 0, "elephant": 0}
        self.insert_rule("flows", match | {"port": in_port, "label": _LABEL}, "forward", params)

    def send_packet_out(self, packet: SupportsBytes | bytes, port: int = 0, **fields: Any) -> None:
        """Send a packet out of a port. Fields of the packet-out header default to 0."""
        declared = self.client.schema.controller_packet_metadata["packet_out"].metadata
        values = dict.fromkeys((field.name for field in declared), 0)
        values |= _values(declared, {"port": port, **fields}, "field of packet_out")
        self.client.send(fy.P4PacketOut(bytes(packet), **values))

    def _next_packet_in(self, timeout_s: float) -> dict[str, Any] | None:
        try:
            packet_in = self.client.receive("packet", timeout_s)
        except queue.Empty:
            return None
        return {**packet_in.metadata, "payload": packet_in.payload}

    def receive_packet_in(self, timeout_s: float = _WAIT_S) -> dict[str, Any]:
        """Return the next packet-in's header fields by name, and its frame as `payload`."""
        if (packet_in := self._next_packet_in(timeout_s)) is None:
            raise AssertionError(f"no packet-in arrived within {timeout_s:g} s{self._route_hint()}")
        return packet_in

    def verify_no_packet_in(self, timeout_s: float = _SILENCE_S) -> None:
        """Fail if a packet-in is waiting, or arrives within the timeout."""
        if (packet_in := self._next_packet_in(timeout_s)) is not None:
            raise AssertionError(f"an unexpected packet-in arrived: {packet_in}")

    def _next_digest(self, name: str, timeout_s: float) -> dict[str, int] | None:
        """Return the next digest of this name. Digests of other names are kept for later calls."""
        waiting = self._digests[_named(self.client.schema.digests, name, "digest").alias]
        deadline_s = time.monotonic() + timeout_s
        while not waiting:
            try:
                digests = self.client.receive("digest", max(deadline_s - time.monotonic(), 0))
            except queue.Empty:
                return None
            self._digests[digests.digest_id].extend(digests.data)
        return waiting.popleft()

    def receive_digest(self, name: str, timeout_s: float = _WAIT_S) -> dict[str, int]:
        """Return the fields of the next digest of this struct, by name."""
        if (digest := self._next_digest(name, timeout_s)) is None:
            raise AssertionError(
                f"no digest {name} arrived within {timeout_s:g} s{self._route_hint()}"
            )
        return digest

    def verify_no_digest(self, name: str, timeout_s: float = _SILENCE_S) -> None:
        """Fail if a digest of this struct is waiting, or arrives within the timeout."""
        if (digest := self._next_digest(name, timeout_s)) is not None:
            raise AssertionError(f"an unexpected digest {name} arrived: {digest}")

    def _route_hint(self) -> str:
        """Return a hint if the switch has no route, which is the usual reason for silence."""
        if self.read_rules("paths"):
            return ""
        return "; the switch has no route, so it drops every IP packet: call add_route() first"
