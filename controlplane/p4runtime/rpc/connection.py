"""gRPC's message framing and flow control on one HTTP/2 connection, for clients and servers.

One socket read yields many packet-ins, and one socket write carries many packet-outs. The
controller therefore drains a connection faster than a switch can fill it, and any backlog builds up
in the fair queue instead of in the socket.
"""

import asyncio
import contextlib
import socket
import zlib
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import cast

from h2 import events
from h2.config import H2Configuration
from h2.connection import H2Connection
from h2.exceptions import H2Error
from h2.settings import SettingCodes

from controlplane.errors import InputError

SERVICE = "/p4.v1.P4Runtime/"
DEADLINE_EXCEEDED = 4
UNAVAILABLE = 14
_WINDOW_BYTES = 1 << 30
MAX_FRAME = _MAX_HEADER_BYTES = 1 << 20  # A failed write's statuses all arrive in one header.
_MAX_MESSAGE_BYTES = 1 << 29
_KEEPALIVE = {"TCP_KEEPIDLE": 10, "TCP_KEEPINTVL": 5, "TCP_KEEPCNT": 4}


class RpcError(Exception):
    """A gRPC status other than OK. `details` is the serialised `google.rpc.Status`, if any."""

    def __init__(self, code: int, message: str, details: bytes = b"") -> None:
        super().__init__(message or f"gRPC status {code}")
        self.code = code
        self.details = details


@dataclass(slots=True, eq=False)
class GrpcCall:
    """The state of one RPC, which occupies one HTTP/2 stream."""

    stream: int
    on_message: Callable[[bytes], None]
    on_end: Callable[[RpcError | None], None]
    ending: bool = False
    """Whether this side closes the stream once `unsent` has been sent."""
    trailers: list[tuple[bytes, bytes]] = field(default_factory=list)
    """The trailers with which a server ends the call."""
    received_headers: dict[bytes, bytes] = field(default_factory=dict)
    """The headers and trailers that a client has received."""
    received: bytearray = field(default_factory=bytearray)
    unsent: bytearray = field(default_factory=bytearray)


def split_address(address: str) -> tuple[str, int | None]:
    """Split HOST:PORT into its host and port, or unix:PATH into its path and None."""
    if address.startswith("unix:"):
        return address.removeprefix("unix:").removeprefix("//"), None
    host, _, port = address.rpartition(":")
    if not (host and port.isascii() and port.isdigit() and 0 < int(port) < 65536):
        raise InputError(f"address {address!r}: write it as HOST:PORT or unix:PATH")
    return host.strip("[]"), int(port)


def _keep_alive(sock: socket.socket) -> None:
    """Enable TCP keep-alive, which is how a backup controller notices a dead switch.

    A backup sends no requests, and gRPC servers disconnect clients that send frequent HTTP/2 pings.
    """
    if sock.family != socket.AF_UNIX:
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        for name, value in _KEEPALIVE.items():
            if hasattr(socket, name):
                sock.setsockopt(socket.IPPROTO_TCP, getattr(socket, name), value)


def _decompress(message: bytes) -> bytes:
    inflater = zlib.decompressobj(32 + zlib.MAX_WBITS)  # This detects gzip or deflate.
    with contextlib.suppress(zlib.error):
        whole = inflater.decompress(message, _MAX_MESSAGE_BYTES)
        if inflater.eof:
            return whole
    raise H2Error("a compressed message is damaged or too long")


class GrpcConnection(asyncio.Protocol):
    """The part of a gRPC connection that clients and servers have in common."""

    def __init__(self, client: bool) -> None:
        self.closed = self.congested = False
        self._h2 = H2Connection(
            H2Configuration(
                client_side=client,
                validate_outbound_headers=False,
                normalize_outbound_headers=False,
                validate_inbound_headers=False,
                normalize_inbound_headers=False,
            )
        )
        self._calls: dict[int, GrpcCall] = {}
        self._sending: dict[int, GrpcCall] = {}

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        _keep_alive(transport.get_extra_info("socket"))
        self._h2.initiate_connection()
        self._h2.update_settings(
            {
                SettingCodes.INITIAL_WINDOW_SIZE: _WINDOW_BYTES,
                SettingCodes.MAX_HEADER_LIST_SIZE: _MAX_HEADER_BYTES,
                SettingCodes.MAX_FRAME_SIZE: MAX_FRAME,
            }
        )
        # h2 would increase this limit only after the read that has the peer's acknowledgement,
        # but that same read may already contain a large frame.
        self._h2.max_inbound_frame_size = MAX_FRAME
        self._h2.increment_flow_control_window(_WINDOW_BYTES)
        self.flush()

    def pause_writing(self) -> None:
        self.congested = True

    def resume_writing(self) -> None:
        self.congested = False
        self.flush()

    def send(self, call: GrpcCall, message: bytes) -> None:
        """Queue a message for the next `flush`."""
        if call.stream in self._calls:
            call.unsent += len(message).to_bytes(5)  # The first byte, 0, means uncompressed.
            call.unsent += message
            self._sending[call.stream] = call

    def flush(self) -> None:
        """Send as much of each call's queued data as flow control allows."""
        if self.closed or self.congested:
            return
        h2 = self._h2
        try:
            for stream, call in list(self._sending.items()):
                while call.unsent:
                    size = min(h2.local_flow_control_window(stream), h2.max_outbound_frame_size)
                    if size <= 0:
                        break
                    last = call.ending and not call.trailers and size >= len(call.unsent)
                    h2.send_data(stream, bytes(call.unsent[:size]), end_stream=last)
                    del call.unsent[:size]
                else:
                    del self._sending[stream]
                    if call.ending and call.trailers:
                        h2.send_headers(stream, call.trailers, end_stream=True)
                        del self._calls[stream]
        except H2Error as error:
            self.close(f"HTTP/2 failed: {error}")
        if not self.closed and (data := h2.data_to_send()):
            self._transport.write(data)

    def data_received(self, data: bytes) -> None:
        try:
            for event in self._h2.receive_data(data):
                if isinstance(event, events.DataReceived):
                    self._on_data(event)
                elif isinstance(event, events.ConnectionTerminated):
                    self.close("the peer ended the connection")
                else:
                    self._on_event(event)
        except H2Error as error:
            self.close(f"the peer does not speak gRPC: {error}")
        self.flush()

    def _on_event(self, event: events.Event) -> None:
        """Handle an HTTP/2 event other than data or the end of the connection."""
        raise NotImplementedError

    def _on_data(self, event: events.DataReceived) -> None:
        """Buffer a call's data, and deliver each message that is now complete."""
        self._h2.acknowledge_received_data(event.flow_controlled_length, event.stream_id)
        if (call := self._calls.get(event.stream_id)) is None:
            return
        buffer = call.received
        buffer += event.data
        while len(buffer) >= 5:
            compressed = buffer[0]
            end = 5 + int.from_bytes(buffer[1:5])
            if end > _MAX_MESSAGE_BYTES:
                raise H2Error("a message is too long")
            if len(buffer) < end:
                break
            message = bytes(buffer[5:end])
            del buffer[:end]
            call.on_message(_decompress(message) if compressed else message)

    def connection_lost(self, exc: Exception | None) -> None:
        self.close(str(exc or "the peer closed the connection"))

    def close(self, reason: str = "closed") -> None:
        """Abort the connection, and end each open call with the status UNAVAILABLE."""
        if not self.closed:
            self.closed = True
            self._transport.abort()
            calls = self._calls
            self._calls = {}
            for call in calls.values():
                call.on_end(RpcError(UNAVAILABLE, reason))
