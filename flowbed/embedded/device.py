"""The embedded switch's data plane: packets, the CPU port, digests and idle timeouts."""

import asyncio
import json
import math
import time
from collections.abc import Callable

from finsy.proto import p4i, p4r

from controlplane.p4runtime.pipeline import CPU_PORT, canonical
from flowbed.embedded.actions import P4AssertionError
from flowbed.embedded.entities import Entities, number
from flowbed.embedded.expressions import UnsupportedError
from flowbed.embedded.packetlog import PacketLog
from flowbed.embedded.program import Program

NOTIFICATION_BUFFER_S = 0.1
"""The time for which an idle-timeout notification is buffered, as in BMv2."""
_STARTED_S = time.monotonic()


def _check_digests(p4info: p4i.P4Info) -> None:
    """Raise UnsupportedError for a digest that BMv2 refuses to load."""
    for digest in p4info.digests:
        spec = digest.type_spec
        if spec.HasField("struct"):
            parts = [each.type_spec for each in p4info.type_info.structs[spec.struct.name].members]
        else:
            parts = list(spec.tuple.members) or [spec]
        if not all(part.bitstring.HasField("bit") for part in parts):
            raise UnsupportedError(f"a digest field that is not bit<N> (in {digest.preamble.name})")


class Device:
    """Runs one loaded pipeline.

    `transmit` sends a frame out of a port, and `notify` sends a message to the primary controller.
    With `verbose`, each packet and each `log_msg` is logged on standard output.
    """

    def __init__(
        self,
        config: p4r.ForwardingPipelineConfig,
        transmit: Callable[[int, bytes], None],
        notify: Callable[[p4r.StreamMessageResponse], None],
        verbose: bool = False,
    ) -> None:
        _check_digests(config.p4info)
        self.config = config
        source = json.loads(config.p4_device_config)
        log = PacketLog(source, config.p4info) if verbose else None
        self._program = (
            Program(source, _STARTED_S, log.on_lookup, log.on_message)
            if log
            else Program(source, _STARTED_S)
        )
        self._process = log.around(self._program.process) if log else self._program.process
        self.entities = Entities(self._program, config.p4info)
        self._transmit = transmit
        self._notify = notify
        headers = {
            header.preamble.name: [(field.id, field.bitwidth) for field in header.metadata]
            for header in config.p4info.controller_packet_metadata
        }
        self._packet_in_fields = headers.get("packet_in", [])
        self._packet_out_fields = dict(headers.get("packet_out", []))
        self._packet_in_bits = sum(width for _, width in self._packet_in_fields)
        self._digest_ids = {d.preamble.name: d.preamble.id for d in config.p4info.digests}
        self._digest_kinds = {
            d.preamble.id: str(d.type_spec.WhichOneof("type_spec")) for d in config.p4info.digests
        }
        self._lists: dict[int, list[tuple[int, ...]]] = {}
        """The digest list that is being filled, for each digest id."""
        self._unacknowledged: dict[int, list[tuple[int, tuple[int, ...]]]] = {}
        self._learned: set[tuple[int, tuple[int, ...]]] = set()
        """The digests that are buffered or unacknowledged. Their duplicates are suppressed."""
        self._list_id = 0

    def receive(self, port: int, packet: bytes) -> None:
        """Process a packet, and then drop it, transmit it or send it as a packet-in."""
        try:
            result = self._process(packet, port, time.monotonic())
        except P4AssertionError as error:  # A failed assertion also ends BMv2.
            raise SystemExit(f"{error}, for a packet from port {port}") from None
        if digests := self._program.state.digests:
            name, values = digests.pop()
            self._learn(self._digest_ids[name], values)
        if result is None:
            return
        if result[0] != CPU_PORT:
            self._transmit(*result)
            return
        message = p4r.StreamMessageResponse()
        bits_left = self._packet_in_bits
        header = int.from_bytes(result[1][: bits_left // 8])
        message.packet.payload = result[1][bits_left // 8 :]
        add = message.packet.metadata.add
        for field_id, width in self._packet_in_fields:
            bits_left -= width
            add(metadata_id=field_id, value=canonical(header >> bits_left & (1 << width) - 1))
        self._notify(message)

    def packet_out(self, packet: p4r.PacketOut) -> None:
        """Process a packet-out as a packet from the CPU port. Drop it if a field id is unknown."""
        given = {field.metadata_id: field.value for field in packet.metadata}
        if given.keys() <= self._packet_out_fields.keys():
            header = 0
            for field_id, width in self._packet_out_fields.items():
                header = header << width | number(given.get(field_id, b""), width)
            self.receive(
                CPU_PORT,
                header.to_bytes(sum(self._packet_out_fields.values()) // 8) + packet.payload,
            )

    def _learn(self, digest_id: int, values: tuple[int, ...]) -> None:
        """Add a digest to its list, which is sent when it is full or its timeout has passed."""
        config = self.entities.digests.get(digest_id)
        if config is None or (digest_id, values) in self._learned:
            return
        self._learned.add((digest_id, values))
        items = self._lists.setdefault(digest_id, [])
        items.append(values)
        if len(items) >= (config.max_list_size or math.inf) or not config.max_timeout_ns:
            self._send_list(digest_id, items, config.ack_timeout_ns)
        elif len(items) == 1:
            asyncio.get_running_loop().call_later(
                1.5 * max(config.max_timeout_ns / 1e9, 0.1),  # This is BMv2's mean delay.
                self._send_list,
                digest_id,
                items,
                config.ack_timeout_ns,
            )

    def _send_list(self, digest_id: int, items: list[tuple[int, ...]], ack_timeout_ns: int) -> None:
        if self._lists.get(digest_id) is not items:  # The list filled up and was sent early.
            return
        del self._lists[digest_id]
        self._list_id += 1
        message = p4r.StreamMessageResponse()
        digest = message.digest
        digest.digest_id = digest_id
        digest.list_id = self._list_id
        digest.timestamp = time.time_ns()
        kind = self._digest_kinds[digest_id]
        for values in items:
            if kind == "bitstring":
                digest.data.add(bitstring=canonical(values[0]))
                continue
            members = getattr(digest.data.add(), kind).members
            for value in values:
                members.add(bitstring=canonical(value))
        self._unacknowledged[self._list_id] = [(digest_id, values) for values in items]
        asyncio.get_running_loop().call_later(ack_timeout_ns / 1e9, self.acknowledge, self._list_id)
        self._notify(message)

    def acknowledge(self, list_id: int) -> None:
        """Handle a digest list's acknowledgement: stop suppressing duplicates of its digests."""
        self._learned.difference_update(self._unacknowledged.pop(list_id, ()))

    def scan_timeouts(self) -> None:
        """Run the ageing scan, and send a notification for the entries that are idle."""
        if idle := self.entities.scan_timeouts(time.monotonic()):
            notification = p4r.IdleTimeoutNotification(table_entry=idle, timestamp=time.time_ns())
            message = p4r.StreamMessageResponse(idle_timeout_notification=notification)
            asyncio.get_running_loop().call_later(NOTIFICATION_BUFFER_S, self._notify, message)
