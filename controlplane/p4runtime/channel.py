"""The client's side of gRPC."""

import asyncio
import base64
import contextlib
import ssl
from collections.abc import Callable
from urllib.parse import unquote

from h2 import events
from h2.errors import ErrorCodes
from h2.exceptions import H2Error

from controlplane.p4runtime.connection import (
    DEADLINE_EXCEEDED,
    MAX_FRAME,
    SERVICE,
    UNAVAILABLE,
    Call,
    Connection,
    RpcError,
    split_address,
)
from controlplane.p4runtime.frames import Joiner


class Channel(Connection):
    def __init__(self, authority: str, secure: bool) -> None:
        super().__init__(client=True)
        self._joiner = Joiner(MAX_FRAME)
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
        timeout_s: float | None = None,
    ) -> Call:
        """Begin a call: with its one request, or without for a stream. `flush` sends it."""
        call = Call(0, on_message, on_end, request is not None)
        try:
            if self.closed:
                raise H2Error("the connection is closed")
            call.stream = self._h2.get_next_available_stream_id()
            path = b":path", (SERVICE + method).encode()
            deadline = [(b"grpc-timeout", b"%dm" % (timeout_s * 1000))] if timeout_s else []
            self._h2.send_headers(call.stream, [path, *self._headers, *deadline])
        except H2Error as error:
            self.close(str(error))
            asyncio.get_running_loop().call_soon(on_end, RpcError(UNAVAILABLE, str(error)))
            return call
        self._calls[call.stream] = call
        if request is not None:
            self.send(call, request)
        return call

    async def call(
        self, method: str, request: bytes, timeout_s: float | None = None
    ) -> list[bytes]:
        """The server is told of the deadline, and of a call that is given up."""
        answers: list[bytes] = []
        ended: asyncio.Future[RpcError | None] = asyncio.get_running_loop().create_future()

        def on_end(error: RpcError | None) -> None:
            if not ended.done():
                ended.set_result(error)

        call = self.start(method, answers.append, on_end, request, timeout_s)
        self.flush()
        try:
            async with asyncio.timeout(timeout_s):
                error = await ended
        except TimeoutError:
            error = RpcError(DEADLINE_EXCEEDED, f"no answer within {timeout_s:g} s")
        finally:
            self._cancel(call)
        if error:
            raise error
        return answers

    def _cancel(self, call: Call) -> None:
        if self._calls.pop(call.stream, None):
            self._sending.pop(call.stream, None)
            with contextlib.suppress(H2Error):
                self._h2.reset_stream(call.stream, ErrorCodes.CANCEL)
            self.flush()

    def data_received(self, data: bytes) -> None:
        super().data_received(self._joiner.join(data))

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
