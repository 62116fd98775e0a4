"""A gRPC client on one asyncio connection, over the h2 library.

grpcio hands every streamed message between threads, which costs more than the controller spends
on the miss itself. Here one read yields many packet-ins and one write carries many packet-outs,
so the channel is drained faster than a switch can fill it and the fair queue sees every request.
"""

import asyncio
import base64
import ssl
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import cast
from urllib.parse import unquote

from h2 import events
from h2.config import H2Configuration
from h2.connection import H2Connection
from h2.exceptions import H2Error
from h2.settings import SettingCodes

from controlplane.errors import InputError

UNAVAILABLE = 14
_WINDOW = 1 << 30
_MAX_HEADERS = 1 << 20  # a failed write's statuses come as a header
_MAX_MESSAGE = 1 << 29


class RpcError(Exception):
    def __init__(self, code: int, message: str, details: bytes = b"") -> None:
        super().__init__(message or f"gRPC status {code}")
        self.code, self.details = code, details


@dataclass(slots=True)
class Call:
    stream: int
    on_message: Callable[[bytes], None]
    on_end: Callable[[RpcError | None], None]
    unary: bool
    headers: dict[bytes, bytes] = field(default_factory=dict)
    received: bytearray = field(default_factory=bytearray)
    unsent: bytearray = field(default_factory=bytearray)


def split_address(address: str) -> tuple[str, int | None]:
    """A socket's path and None, or a host and a port."""
    if address.startswith("unix:"):
        return address.removeprefix("unix:").removeprefix("//"), None
    host, _, port = address.rpartition(":")
    if not (host and port.isascii() and port.isdigit() and 0 < int(port) < 65536):
        raise InputError(f"address {address!r}: write it as HOST:PORT or unix:PATH")
    return host.strip("[]"), int(port)


class Channel(asyncio.Protocol):
    def __init__(self, authority: str, secure: bool) -> None:
        self.closed = False
        self._h2 = H2Connection(
            H2Configuration(
                validate_outbound_headers=False,
                normalize_outbound_headers=False,
                validate_inbound_headers=False,
                normalize_inbound_headers=False,
            )
        )
        self._headers = [
            (b":method", b"POST"),
            (b":scheme", b"https" if secure else b"http"),
            (b":authority", authority.encode()),
            (b"content-type", b"application/grpc"),
            (b"te", b"trailers"),
        ]
        self._calls: dict[int, Call] = {}
        self._sending: dict[int, Call] = {}

    @classmethod
    async def connect(cls, address: str, tls: ssl.SSLContext | None = None) -> "Channel":
        loop = asyncio.get_running_loop()
        host, port = split_address(address)
        channel = cls("localhost" if port is None else address, tls is not None)
        if tls:
            tls.set_alpn_protocols(["h2"])
        if port is None:
            name = "localhost" if tls else None
            await loop.create_unix_connection(lambda: channel, host, ssl=tls, server_hostname=name)
        else:
            await loop.create_connection(lambda: channel, host, port, ssl=tls)
        return channel

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._h2.initiate_connection()
        self._h2.update_settings(
            {
                SettingCodes.INITIAL_WINDOW_SIZE: _WINDOW,
                SettingCodes.MAX_HEADER_LIST_SIZE: _MAX_HEADERS,
                SettingCodes.MAX_FRAME_SIZE: _MAX_HEADERS,
            }
        )
        self._h2.increment_flow_control_window(_WINDOW)
        self.flush()

    def start(
        self,
        method: str,
        on_message: Callable[[bytes], None],
        on_end: Callable[[RpcError | None], None],
        request: bytes | None = None,
    ) -> Call:
        """Begin a call: with its one request, or without for a stream. `flush` sends it."""
        call = Call(0, on_message, on_end, request is not None)
        try:
            if self.closed:
                raise H2Error("the connection is closed")
            call.stream = self._h2.get_next_available_stream_id()
            path = b":path", f"/p4.v1.P4Runtime/{method}".encode()
            self._h2.send_headers(call.stream, [path, *self._headers])
        except H2Error as error:
            self.close(str(error))
            asyncio.get_running_loop().call_soon(on_end, RpcError(UNAVAILABLE, str(error)))
            return call
        self._calls[call.stream] = call
        if request is not None:
            self.send(call, request)
        return call

    async def call(self, method: str, request: bytes) -> list[bytes]:
        answers: list[bytes] = []
        ended: asyncio.Future[RpcError | None] = asyncio.get_running_loop().create_future()
        self.start(
            method, answers.append, lambda e: None if ended.done() else ended.set_result(e), request
        )
        self.flush()
        if error := await ended:
            raise error
        return answers

    def send(self, call: Call, message: bytes) -> None:
        if call.stream in self._calls:
            call.unsent += len(message).to_bytes(5)  # a flag of 0, then the length
            call.unsent += message
            self._sending[call.stream] = call

    def flush(self) -> None:
        if self.closed:
            return
        h2 = self._h2
        for stream, call in list(self._sending.items()):
            while (
                call.unsent
                and (size := min(h2.local_flow_control_window(stream), h2.max_outbound_frame_size))
                > 0
            ):
                last = call.unary and size >= len(call.unsent)
                h2.send_data(stream, bytes(call.unsent[:size]), end_stream=last)
                del call.unsent[:size]
            if not call.unsent:
                del self._sending[stream]
        if data := h2.data_to_send():
            self._transport.write(data)

    def data_received(self, data: bytes) -> None:
        try:
            for event in self._h2.receive_data(data):
                self._on_event(event)
            self.flush()
        except H2Error as error:
            self.close(f"not a gRPC server: {error}")

    def _on_event(self, event: events.Event) -> None:
        if isinstance(event, events.DataReceived):
            self._h2.acknowledge_received_data(event.flow_controlled_length, event.stream_id)
            if call := self._calls.get(event.stream_id):
                self._on_data(call, event.data)
        elif isinstance(event, (events.ResponseReceived, events.TrailersReceived)):
            if call := self._calls.get(event.stream_id):
                call.headers.update(event.headers)
        elif isinstance(event, (events.StreamEnded, events.StreamReset)):
            self._sending.pop(event.stream_id, None)
            if call := self._calls.pop(event.stream_id, None):
                call.on_end(_status(call.headers))
        elif isinstance(event, events.ConnectionTerminated):
            self.close("the switch ended the connection")

    def _on_data(self, call: Call, data: bytes) -> None:
        buffer = call.received
        buffer += data
        while len(buffer) >= 5:
            end = 5 + int.from_bytes(buffer[:5])
            if end > _MAX_MESSAGE:
                raise H2Error("a message is compressed or too long")
            if len(buffer) < end:
                break
            message = bytes(buffer[5:end])
            del buffer[:end]
            call.on_message(message)

    def connection_lost(self, exc: Exception | None) -> None:
        self.close(str(exc or "the switch closed the connection"))

    def close(self, reason: str = "closed") -> None:
        if not self.closed:
            self.closed = True
            self._transport.abort()
            calls, self._calls = self._calls, {}
            for call in calls.values():
                call.on_end(RpcError(UNAVAILABLE, reason))


def _status(headers: dict[bytes, bytes]) -> RpcError | None:
    code = headers.get(b"grpc-status", b"")
    if code == b"0":
        return None
    details = base64.b64decode(headers.get(b"grpc-status-details-bin", b"") + b"==")
    message = unquote(headers.get(b"grpc-message", b"").decode(errors="replace"))
    return RpcError(int(code) if code.isdigit() else UNAVAILABLE, message, details)
