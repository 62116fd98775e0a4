"""The client's side of gRPC."""

import asyncio
import base64
import ssl
from collections.abc import Callable
from urllib.parse import unquote

from h2 import events
from h2.exceptions import H2Error

from controlplane.p4runtime.connection import (
    SERVICE,
    UNAVAILABLE,
    Call,
    Connection,
    RpcError,
    split_address,
)


class Channel(Connection):
    def __init__(self, authority: str, secure: bool) -> None:
        super().__init__(client=True)
        self._headers = [
            (b":method", b"POST"),
            (b":scheme", b"https" if secure else b"http"),
            (b":authority", authority.encode()),
            (b"content-type", b"application/grpc"),
            (b"te", b"trailers"),
        ]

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
            path = b":path", (SERVICE + method).encode()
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

    def _on_event(self, event: events.Event) -> None:
        if isinstance(event, (events.ResponseReceived, events.TrailersReceived)):
            if call := self._calls.get(event.stream_id):
                call.heard.update(event.headers)
        elif isinstance(event, (events.StreamEnded, events.StreamReset)):
            self._sending.pop(event.stream_id, None)
            if call := self._calls.pop(event.stream_id, None):
                call.on_end(_status(call.heard))


def _status(headers: dict[bytes, bytes]) -> RpcError | None:
    code = headers.get(b"grpc-status", b"")
    if code == b"0":
        return None
    details = base64.b64decode(headers.get(b"grpc-status-details-bin", b"") + b"==")
    message = unquote(headers.get(b"grpc-message", b"").decode(errors="replace"))
    return RpcError(int(code) if code.isdigit() else UNAVAILABLE, message, details)
