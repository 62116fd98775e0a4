"""Describes P4Runtime messages and packets in single lines, with the names from a P4Info.

For example, an update reads as:

    INSERT paths dst=10.0.0.2/32 => by_five_tuple(label=2)

An id that the P4Info lacks is shown as a number. A damaged message raises one of the exceptions in
`decode.MALFORMED`.
"""

import re
from collections import Counter
from collections.abc import Iterable, Iterator
from datetime import datetime
from ipaddress import IPv4Address
from typing import Any

from finsy.proto import p4d, p4i, p4r, p4t, rpc_code
from google.protobuf import text_format
from google.protobuf.message import Message

from controlplane.flow import FLOW_BYTES, ICMP, TCP, UDP, Flow, ip_of, is_ipv4

_ENUMS = {
    "command": ("SEND", "SET_OCCUPANCY", "PROBE", "READ_HITS"),
    "report": ("NONE", "MISS", "PROBE", "HITS", "NEIGHBOUR", "LINK"),
}
"""The enums of the controller headers in p4src/headers.p4, which the P4Info does not describe."""
_WITHOUT_FRAME = ("SET_OCCUPANCY", "PROBE", "READ_HITS", "HITS")
_ADDRESS_NAME = re.compile(r"(addr|address|(\b|_)(src|dst|ip|ipv4|mac))$", re.IGNORECASE)
_PROTOCOLS = {ICMP: "ICMP", TCP: "TCP", UDP: "UDP", 58: "ICMPv6"}
_CODE_NAMES: dict[int, str] = {code: name for name, code in rpc_code.Code.items()}
_TCP_FLAGS = ("FIN", "SYN", "RST", "PSH", "ACK", "URG", "ECE", "CWR")
_VLAN_TYPES = (0x8100, 0x88A8)
_number = int.from_bytes


def time_of_day() -> str:
    """Return the local time, as BMv2's own log has it, but in microseconds."""
    return datetime.now().strftime("%H:%M:%S.%f")


def printable(line: str) -> str:
    """Escape the control characters that a peer's text may bring into a line of a log."""
    return line if line.isprintable() else line.encode("unicode_escape").decode()


def code_name(code: int) -> str:
    """Return the name of a gRPC status code, such as ALREADY_EXISTS."""
    return _CODE_NAMES.get(code, f"status {code}")


def value_text(name: str, width: int, value: int) -> str:
    """Format a field's value. A P4Info has no address types, so its width and name decide."""
    if value >> width:
        return hex(value)
    if width == 8 * FLOW_BYTES and value:
        return f"({_flow_text(Flow(value.to_bytes(FLOW_BYTES)))})"
    if width == 128:
        return str(ip_of(value.to_bytes(16)))
    if width == 48 and _ADDRESS_NAME.search(name):
        return value.to_bytes(6).hex(":")
    if width == 32 and _ADDRESS_NAME.search(name):
        return str(IPv4Address(value))
    return hex(value) if value >> 64 else str(value)


def _flow_text(flow: Flow) -> str:
    protocol = _PROTOCOLS.get(flow.protocol, f"protocol {flow.protocol}")
    if not (flow.src_port or flow.dst_port):
        return f"{protocol} {flow.src} > {flow.dst}"
    src, dst = (f"[{ip}]" if ip.version == 6 else ip for ip in (flow.src, flow.dst))
    return f"{protocol} {src}:{flow.src_port} > {dst}:{flow.dst_port}"


def frame_text(frame: bytes) -> str:
    """Summarise an Ethernet frame, as in "TCP 10.0.0.1:5000 > 10.0.0.2:80 [SYN], 74 bytes"."""
    size = f"{len(frame)} bytes"
    if len(frame) < 14:
        return size
    at = 12
    tags = ""
    while _number(frame[at : at + 2]) in _VLAN_TYPES and len(frame) >= at + 6:
        tags += f"VLAN {_number(frame[at + 2 : at + 4]) & 0xFFF} "
        at += 4
    ether_type = _number(frame[at : at + 2])
    body = frame[at + 2 :]
    if ether_type == 0x0800 and len(body) >= 20:
        later_fragment = _number(body[6:8]) & 0x1FFF
        segment = b"" if later_fragment else body[4 * (body[0] & 15) :]
        what = _ip_text(
            str(IPv4Address(body[12:16])), str(IPv4Address(body[16:20])), body[9], segment
        )
    elif ether_type == 0x86DD and len(body) >= 40:
        what = _ip_text(_number(body[8:24]), _number(body[24:40]), body[6], body[40:])
    elif ether_type == 0x0806 and len(body) >= 28 and body[7] == 1:
        what = f"ARP who has {IPv4Address(body[24:28])}? tell {IPv4Address(body[14:18])}"
    elif ether_type == 0x0806 and len(body) >= 28 and body[7] == 2:
        what = f"ARP {IPv4Address(body[14:18])} is at {body[8:14].hex(':')}"
    else:
        what = f"EtherType {ether_type:#06x} {frame[6:12].hex(':')} > {frame[:6].hex(':')}"
    return f"{tags}{what}, {size}"


def _ip_text(src: str | int, dst: str | int, protocol: int, segment: bytes) -> str:
    has_ports = protocol in (TCP, UDP) and len(segment) >= 4
    ports = (_number(segment[:2]), _number(segment[2:4])) if has_ports else ()
    text = _flow_text(Flow.of(src, dst, protocol, *ports))
    if protocol == TCP and len(segment) >= 14:
        flags = [name for bit, name in enumerate(_TCP_FLAGS) if segment[13] >> bit & 1]
        text += f" [{','.join(flags)}]"
    return text


def _prefix_text(name: str, width: int, value: int, length: int) -> str:
    if width == 128 and is_ipv4(value) and length >= 96:
        length -= 96
    return f"{value_text(name, width, value)}/{length}"


def _match_text(field: p4i.MatchField, match: p4r.FieldMatch) -> str:
    name = field.name
    width = field.bitwidth
    kind = match.WhichOneof("field_match_type")
    if kind in ("exact", "optional"):
        return value_text(name, width, _number(getattr(match, kind).value))
    if kind == "lpm":
        return _prefix_text(name, width, _number(match.lpm.value), match.lpm.prefix_len)
    if kind == "range":
        ends = match.range.low, match.range.high
        return "..".join(value_text(name, width, _number(end)) for end in ends)
    if kind != "ternary":
        return _plain(match)
    value = _number(match.ternary.value)
    mask = _number(match.ternary.mask)
    wildcarded = mask ^ (1 << width) - 1
    text = value_text(name, width, value)
    if not wildcarded:
        return text
    if not text.isdigit() and not wildcarded & wildcarded + 1:
        return _prefix_text(name, width, value, mask.bit_count())
    return f"{text}&&&{mask:#x}"


def _plain(message: Message) -> str:
    """Format a message that needs no names, or that has no format of its own here."""
    return text_format.MessageToString(message, as_one_line=True)


def _words(*words: object) -> str:
    return " ".join(str(word) for word in words if word)


def _by_id(fields: Iterable[Any], number: int) -> Any:
    """Return the match field, parameter or metadata with this id, or a stand-in for it."""
    found = next((field for field in fields if field.id == number), None)
    return found or p4i.MatchField(name=f"field_{number}")


class P4Text:
    """Describes the messages of one P4 program."""

    def __init__(self, p4info: p4i.P4Info) -> None:
        self._tables = {table.preamble.id: table for table in p4info.tables}
        self._actions = {action.preamble.id: action for action in p4info.actions}
        self._digests = {digest.preamble.id: digest for digest in p4info.digests}
        self._headers = {h.preamble.name: h.metadata for h in p4info.controller_packet_metadata}
        self._structs = p4info.type_info.structs
        named: list[Any] = [
            *p4info.tables,
            *p4info.actions,
            *p4info.digests,
            *p4info.counters,
            *p4info.meters,
            *p4info.registers,
        ]
        self._names: dict[int, str] = {
            item.preamble.id: item.preamble.alias or item.preamble.name for item in named
        }

    def name(self, p4_id: int) -> str:
        """Return the short name of a table, action, digest, counter, meter or register."""
        return self._names.get(p4_id, f"id_{p4_id}")

    def update(self, update: p4r.Update) -> str:
        return f"{p4r.Update.Type.Name(update.type)} {self.entity(update.entity)}"

    def entity(self, entity: p4r.Entity) -> str:
        kind = entity.WhichOneof("entity")
        if kind == "table_entry":
            return self._table_entry(entity.table_entry)
        if kind == "digest_entry":
            return _words(self._owner(entity), _plain(entity.digest_entry.config))
        if kind in ("counter_entry", "meter_entry", "register_entry"):
            entry = getattr(entity, kind)
            index = f"[{entry.index.index}]" if entry.HasField("index") else ""
            value = entry.config if kind == "meter_entry" else entry.data
            return _words(self._owner(entity) + index, _plain(value))
        return _plain(entity)

    def _owner(self, entity: p4r.Entity) -> str:
        """Name the table, counter, meter, register or digest to which an entity belongs."""
        kind = str(entity.WhichOneof("entity")).removesuffix("_entry")
        if kind == "table":
            return self.name(entity.table_entry.table_id)
        if kind in ("counter", "meter", "register", "digest"):
            return f"{kind} {self.name(getattr(getattr(entity, f'{kind}_entry'), f'{kind}_id'))}"
        return kind

    def read_result(self, responses: Iterable[bytes]) -> str:
        """Summarise the responses to a read, as the number of entries of each table or array."""
        entities = (e for each in responses for e in p4r.ReadResponse.FromString(each).entities)
        counts = Counter(map(self._owner, entities))
        parts = [f"{n} {'entry' if n == 1 else 'entries'} of {name}" for name, n in counts.items()]
        return ", ".join(parts) or "no entries"

    def _table_entry(self, entry: p4r.TableEntry) -> str:
        fields = self._tables.get(entry.table_id, p4i.Table()).match_fields
        words = [self.name(entry.table_id)]
        for match in entry.match:
            field = _by_id(fields, match.field_id)
            words.append(f"{field.name}={_match_text(field, match)}")
        return _words(
            *words,
            entry.is_default_action and "default",
            entry.priority and f"priority={entry.priority}",
            entry.HasField("action") and f"=> {self._action(entry.action)}",
            entry.idle_timeout_ns and f"idle_timeout={entry.idle_timeout_ns / 1e9:g}s",
            entry.metadata and f"metadata=0x{entry.metadata.hex()}",
            entry.HasField("counter_data") and _words("with counters", _plain(entry.counter_data)),
        )

    def _action(self, choice: p4r.TableAction) -> str:
        if not choice.HasField("action"):
            return _plain(choice)
        action = choice.action
        params = self._actions.get(action.action_id, p4i.Action()).params
        arguments = []
        for given in action.params:
            param = _by_id(params, given.param_id)
            text = value_text(param.name, param.bitwidth, _number(given.value))
            arguments.append(f"{param.name}={text}")
        return f"{self.name(action.action_id)}({', '.join(arguments)})"

    def packet(self, header: str, values: Iterable[tuple[int, int]], payload: bytes) -> str:
        """Describe a `packet_in` or `packet_out`, given the id and value of each header field."""
        words = []
        has_frame = True
        for number, value in values:
            field = _by_id(self._headers.get(header, ()), number)
            names = _ENUMS.get(field.name, ())
            text = (
                names[value]
                if value < len(names)
                else value_text(field.name, field.bitwidth, value)
            )
            has_frame &= text not in _WITHOUT_FRAME
            words.append(f"{field.name}={text}")
        return _words(*words, has_frame and f"| {frame_text(payload)}")

    def stream(
        self, message: p4r.StreamMessageRequest | p4r.StreamMessageResponse
    ) -> Iterator[str]:
        """Describe a stream message, with one line for each digest or idle entry in it."""
        kind = message.WhichOneof("update")
        body = getattr(message, kind) if kind else message
        if isinstance(body, (p4r.PacketIn, p4r.PacketOut)):
            header = "packet_in" if isinstance(body, p4r.PacketIn) else "packet_out"
            values = [(field.metadata_id, _number(field.value)) for field in body.metadata]
            yield f"{type(body).__name__} {self.packet(header, values, body.payload)}"
        elif isinstance(body, p4r.MasterArbitrationUpdate):
            text = f"Arbitration device_id={body.device_id} {election_text(body.election_id)}"
            if isinstance(message, p4r.StreamMessageResponse):
                role = "primary" if body.status.code == rpc_code.OK else "a backup"
                text += f" {code_name(body.status.code)}: this client is {role}"
            yield text
        elif isinstance(body, p4r.DigestList):
            spec = self._digests.get(body.digest_id, p4i.Digest()).type_spec
            head = f"Digest {self.name(body.digest_id)} list_id={body.list_id}"
            yield from [f"{head} {self._data('', spec, data)}" for data in body.data] or [head]
        elif isinstance(body, p4r.DigestListAck):
            yield f"DigestAck {self.name(body.digest_id)} list_id={body.list_id}"
        elif isinstance(body, p4r.IdleTimeoutNotification):
            entries = [self._table_entry(entry) for entry in body.table_entry] or ["(no entries)"]
            yield from (f"IdleTimeout {entry}" for entry in entries)
        elif isinstance(body, p4r.StreamError):
            yield f"StreamError {code_name(body.canonical_code)}: {body.message}"
        else:
            yield f"StreamMessage {_plain(message)}"

    def _data(self, name: str, spec: p4t.P4DataTypeSpec, data: p4d.P4Data) -> str:
        """Format a digest's data, or the member `name` of that data."""
        if data.HasField("bitstring"):
            return value_text(name, spec.bitstring.bit.bitwidth, _number(data.bitstring))
        struct = self._structs.get(spec.struct.name)
        if struct is None or len(struct.members) != len(data.struct.members):
            return _plain(data)
        members = " ".join(
            f"{member.name}={self._data(member.name, member.type_spec, value)}"
            for member, value in zip(struct.members, data.struct.members, strict=True)
        )
        return f"({members})" if name else members


def election_text(election_id: p4r.Uint128) -> str:
    """Format an election id as its high and low halves, as p4runtime-shell takes them."""
    return f"election_id=({election_id.high},{election_id.low})"
