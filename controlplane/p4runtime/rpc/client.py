"""The gRPC client: a channel to one server, and the HTTP/2 connections that carry its calls.

A new call waits while the server's limit of concurrent streams is reached. After a graceful GOAWAY,
the calls in flight continue on the old connection. New calls use a new connection, and so do the
calls that the server reports as never started. If a connection breaks during a call, the whole
channel closes.
"""

import asyncio
import base64
import contextlib
import ssl
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import Self
from urllib.parse import unquote

from h2 import events
from h2.errors import ErrorCodes
from h2.exceptions import H2Error

from controlplane.p4runtime.rpc.connection import (
    DEADLINE_EXCEEDED,
    MAX_FRAME,
    SERVICE,
    UNAVAILABLE,
    GrpcCall,
    GrpcConnection,
    RpcError,
    split_address,
)
from controlplane.p4runtime.rpc.frames import FrameJoiner

_LAST_STREAM = 2**31 - 1


@dataclass(slots=True, eq=False, kw_only=True)
class ClientCall(GrpcCall):
    """An RPC, with what is needed to start it again on another connection."""

    method: str
    message: bytes | None
    """The request, or None for a streaming call, whose messages are sent later."""
    timeout_s: float | None
    client: "ClientConnection | None" = None
    tries: int = 0


class ClientConnection(GrpcConnection):
    """The client's side of one HTTP/2 connection."""

    def __init__(
        self,
        authority: str,
        secure: bool,
        on_change: Callable[["ClientConnection", list[ClientCall]], None],
    ) -> None:
        """`on_change` is called after each read, and when the connection breaks. The callback
        receives the calls that the server refused without starting them.
        """
        super().__init__(client=True)
        self.handshake_done = asyncio.Event()
        self.ended = asyncio.Event()
        self.broken: str | None = None
        """Why the connection closed, if it closed during a call or during the handshake."""
        self._on_change = on_change
        self._joiner = FrameJoiner(MAX_FRAME)
        self._requests: dict[int, ClientCall] = {}
        self._refused: list[ClientCall] = []
        self._max_streams = 1
        """The server's limit of concurrent streams, which is taken as 1 until the handshake."""
        self._draining = False
        self._headers = [
            (b":method", b"POST"),
            (b":scheme", b"https" if secure else b"http"),
            (b":authority", authority.encode()),
            (b"content-type", b"application/grpc"),
            (b"te", b"trailers"),
            (b"grpc-accept-encoding", b"identity,deflate,gzip"),
        ]

    @classmethod
    async def connect(
        cls,
        address: str,
        tls: ssl.SSLContext | None,
        on_change: Callable[["ClientConnection", list[ClientCall]], None],
    ) -> "ClientConnection":
        loop = asyncio.get_running_loop()
        host, port = split_address(address)
        client = cls("localhost" if port is None else address, tls is not None, on_change)
        if tls:
            tls.set_alpn_protocols(["h2"])
        if port is None:
            name = "localhost" if tls else None
            await loop.create_unix_connection(lambda: client, host, ssl=tls, server_hostname=name)
        else:
            await loop.create_connection(lambda: client, host, port, ssl=tls)
        return client

    @property
    def has_free_stream(self) -> bool:
        return len(self._requests) < self._max_streams and not (self._draining or self.closed)

    @property
    def exhausted(self) -> bool:
        """Whether this connection will never have a free stream for a new call.

        That is so if the connection is draining or closed, or if streaming calls, which never end,
        occupy all of its streams.
        """
        if self._draining or self.closed:
            return True
        streams = sum(request.message is None for request in self._requests.values())
        return self.handshake_done.is_set() and streams >= self._max_streams > 0

    def open(self, request: ClientCall) -> None:
        """Start a call on a new stream."""
        stream = request.stream = self._h2.get_next_available_stream_id()
        request.client = self
        request.tries = request.tries + 1
        self._calls[stream] = self._requests[stream] = request
        self._draining = stream >= _LAST_STREAM
        headers = [(b":path", (SERVICE + request.method).encode()), *self._headers]
        if request.timeout_s:
            headers.append((b"grpc-timeout", b"%dm" % (request.timeout_s * 1000)))
        try:
            self._h2.send_headers(stream, headers)
        except H2Error as error:
            asyncio.get_running_loop().call_soon(self.close, str(error))
        else:
            if request.message is not None:
                request.unsent.clear()
                self.send(request, request.message)

    def half_close(self, request: ClientCall) -> None:
        """End the client's side of a streaming call, after the messages that are queued."""
        request.ending = True
        if not request.unsent:
            with contextlib.suppress(H2Error):  # The server has already ended the call.
                self._h2.end_stream(request.stream)
        self.flush()

    def drop(self, stream: int, reset: bool) -> ClientCall | None:
        """Forget a stream's call, and return the call if it was still open.

        The stream is reset if `reset` is true, or if part of the request is unsent.
        """
        self._calls.pop(stream, None)
        self._sending.pop(stream, None)
        request = self._requests.pop(stream, None)
        if request and (reset or request.unsent):
            with contextlib.suppress(H2Error):
                self._h2.reset_stream(stream, ErrorCodes.CANCEL)
        return request

    def data_received(self, data: bytes) -> None:
        super().data_received(self._joiner.join(data))
        if (last := self._joiner.last_stream) is not None:
            self._draining = True
            for stream in [stream for stream in self._requests if stream > last]:
                self._withdraw(stream)
        refused = self._refused
        self._refused = []
        self._on_change(self, refused)
        if self._draining and not self._requests:
            self.close()

    def _withdraw(self, stream: int) -> None:
        """Withdraw a call that the server never started, so that the channel can retry it."""
        if request := self.drop(stream, False):
            request.client = None
            self._refused.append(request)

    def _on_event(self, event: events.Event) -> None:
        if isinstance(event, (events.ResponseReceived, events.TrailersReceived)):
            if request := self._requests.get(event.stream_id):
                request.received_headers.update(event.headers)
        elif (
            isinstance(event, events.StreamReset) and event.error_code == ErrorCodes.REFUSED_STREAM
        ):
            self._withdraw(event.stream_id)
        elif isinstance(event, (events.StreamEnded, events.StreamReset)):
            if request := self.drop(event.stream_id, False):
                request.on_end(_status(request.received_headers))
        elif isinstance(event, events.RemoteSettingsChanged):
            self._max_streams = self._h2.remote_settings.max_concurrent_streams
            self.handshake_done.set()

    def close(self, reason: str = "closed") -> None:
        if not (self.closed or self.broken):
            if self._requests or not self.handshake_done.is_set():
                self.broken = reason
                self._on_change(self, [])  # The channel must close before the calls end.
            super().close(reason)
        self.ended.set()


def _status(headers: dict[bytes, bytes]) -> RpcError | None:
    """Return the error in a call's response headers and trailers, or None if the status is OK."""
    code = headers.get(b"grpc-status", b"")
    if code == b"0":
        return None
    details = base64.b64decode(headers.get(b"grpc-status-details-bin", b"") + b"==")
    message = unquote(headers.get(b"grpc-message", b"").decode(errors="replace"))
    return RpcError(int(code) if code.isdigit() else UNAVAILABLE, message, details)


HANDSHAKE_TIMEOUT_S = 4.0
"""The timeout for opening an additional connection."""
MAX_TRIES = 12
FIRST_BACKOFF_S = 0.001
"""The wait before a refused call is retried. It doubles at each retry, and totals about 2 s.

A server may count a stream against its limit for a moment after it has ended that stream, and for
longer when the server is busy.
"""


class GrpcChannel:
    """Makes calls to one server, and opens further connections when they are needed."""

    def __init__(self, address: str, tls: ssl.SSLContext | None) -> None:
        self.closed = False
        self.reads = 0
        """The number of socket reads that brought data. A change shows that the server is alive."""
        self._address = address
        self._tls = tls
        self._connections: list[ClientConnection] = []
        """The connections to the server. New calls use the last one."""
        self._waiting: deque[ClientCall] = deque()
        self._connecting: asyncio.Task[None] | None = None
        self._backoff: asyncio.TimerHandle | None = None
        """The timer that ends a back-off. All new calls wait for it, to keep their order."""

    @classmethod
    async def connect(cls, address: str, tls: ssl.SSLContext | None = None) -> Self:
        channel = cls(address, tls)
        channel._connections.append(
            await ClientConnection.connect(address, tls, channel._on_change)
        )
        return channel

    def start(
        self,
        method: str,
        on_message: Callable[[bytes], None],
        on_end: Callable[[RpcError | None], None],
        message: bytes | None = None,
        timeout_s: float | None = None,
    ) -> ClientCall:
        """Start a call with its one request, or a streaming call if `message` is None.

        Nothing is sent until `flush` is called.
        """
        unary = message is not None
        request = ClientCall(
            0, on_message, on_end, unary, method=method, message=message, timeout_s=timeout_s
        )
        if self.closed:
            error = RpcError(UNAVAILABLE, "the connection is closed")
            asyncio.get_running_loop().call_soon(on_end, error)
        else:
            self._waiting.append(request)
            self._dispatch()
        return request

    def send(self, stream: ClientCall, message: bytes) -> None:
        """Queue a message on a streaming call.

        The streaming call must be the channel's first call, so that it never waits for a stream.
        """
        if stream.client:
            stream.client.send(stream, message)

    def half_close(self, stream: ClientCall) -> None:
        """Tell the server that a streaming call has no more requests. The server then ends it."""
        if stream.client:
            stream.client.half_close(stream)

    async def disconnected(self) -> None:
        """Wait until the newest connection has closed, even if it was carrying no call."""
        while not (connection := self._connections[-1]).ended.is_set():
            await connection.ended.wait()

    def flush(self) -> None:
        for client in self._connections:
            client.flush()

    async def call(
        self, method: str, message: bytes, timeout_s: float | None = None
    ) -> list[bytes]:
        """Make a call and return its responses, or raise RpcError.

        The server is told the deadline, and is also told if the call is cancelled.
        """
        responses: list[bytes] = []
        ended: asyncio.Future[RpcError | None] = asyncio.get_running_loop().create_future()

        def on_end(error: RpcError | None) -> None:
            if not ended.done():
                ended.set_result(error)

        request = self.start(method, responses.append, on_end, message, timeout_s)
        self.flush()
        try:
            async with asyncio.timeout(timeout_s):
                error = await ended
        except TimeoutError:
            error = RpcError(DEADLINE_EXCEEDED, f"no answer within {timeout_s:g} s")
        finally:
            self.cancel(request)
        if error:
            raise error
        return responses

    def cancel(self, request: ClientCall) -> None:
        """Cancel a call, unless it has ended. The call's `on_end` is not called."""
        if request.client is None:
            with contextlib.suppress(ValueError):
                self._waiting.remove(request)
        elif request.client.drop(request.stream, True):
            self._dispatch()
            self.flush()

    def _dispatch(self) -> None:
        """Start waiting calls on free streams, and open a new connection if they need one."""
        if self._backoff:
            return
        while self._waiting and self._connections[-1].has_free_stream:
            self._connections[-1].open(self._waiting.popleft())
        if self._waiting and self._connections[-1].exhausted and not self._connecting:
            self._connecting = asyncio.create_task(self._connect_again())

    def _end_backoff(self) -> None:
        self._backoff = None
        self._dispatch()
        self.flush()

    async def _connect_again(self) -> None:
        try:
            async with asyncio.timeout(HANDSHAKE_TIMEOUT_S):
                client = await ClientConnection.connect(self._address, self._tls, self._on_change)
                self._connections = [
                    *(each for each in self._connections if not each.closed),
                    client,
                ]
                await client.handshake_done.wait()
        except OSError as error:
            self.close(f"the server accepts no new connection ({str(error) or 'no answer'})")
        else:
            self._connecting = None
            self._dispatch()
            self.flush()

    def _on_change(self, client: ClientConnection, refused: list[ClientCall]) -> None:
        """Close the channel if a connection broke. Otherwise, retry the refused calls."""
        if client.broken:
            self.close(client.broken)
            return
        self.reads += client.handshake_done.is_set()
        for request in reversed(refused):
            if request.message is None or request.tries >= MAX_TRIES or self.closed:
                request.on_end(RpcError(UNAVAILABLE, "the server refuses the call"))
            else:
                self._waiting.appendleft(request)
                self._backoff = self._backoff or asyncio.get_running_loop().call_later(
                    FIRST_BACKOFF_S * 2 ** (request.tries - 1), self._end_backoff
                )
        if self._waiting:
            self._dispatch()
            self.flush()

    def close(self, reason: str = "closed") -> None:
        if not self.closed:
            self.closed = True
            if self._connecting:
                self._connecting.cancel()
            if self._backoff:
                self._backoff.cancel()
            for client in self._connections:
                client.close(reason)
            while self._waiting:
                self._waiting.popleft().on_end(RpcError(UNAVAILABLE, reason))
