"""The client's side of one HTTP/2 connection."""

import asyncio
import base64
import contextlib
import ssl
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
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
    method: str
    message: bytes | None
    """None for a stream, whose messages come later."""
    timeout_s: float | None
    client: "ClientConnection | None" = None
    tries: int = 0


class ClientConnection(GrpcConnection):
    def __init__(
        self,
        authority: str,
        secure: bool,
        on_change: Callable[["ClientConnection", list[ClientCall]], None],
    ) -> None:
        """`on_change` hears when there may be room, and of calls that the server never began."""
        super().__init__(client=True)
        self.handshake_done = asyncio.Event()
        self.broken: str | None = None
        """Why it ended, if that cut calls short."""
        self._on_change = on_change
        self._joiner = FrameJoiner(MAX_FRAME)
        self._requests: dict[int, ClientCall] = {}
        self._refused: list[ClientCall] = []
        self._limit = 1  # until the server has told its own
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
        return len(self._requests) < self._limit and not (self._draining or self.closed)

    @property
    def exhausted(self) -> bool:
        """Whether waiting for room is in vain. A stream never ends, so it frees none."""
        if self._draining or self.closed:
            return True
        streams = sum(request.message is None for request in self._requests.values())
        return self.handshake_done.is_set() and streams >= self._limit > 0

    def open(self, request: ClientCall) -> None:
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

    def drop(self, stream: int, tell: bool) -> ClientCall | None:
        self._calls.pop(stream, None)
        self._sending.pop(stream, None)
        request = self._requests.pop(stream, None)
        if request and (tell or request.unsent):
            with contextlib.suppress(H2Error):
                self._h2.reset_stream(stream, ErrorCodes.CANCEL)
        return request

    def data_received(self, data: bytes) -> None:
        super().data_received(self._joiner.join(data))
        if (last := self._joiner.last_stream) is not None:
            self._draining = True
            for stream in [stream for stream in self._requests if stream > last]:
                self._take_back(stream)
        refused = self._refused
        self._refused = []
        self._on_change(self, refused)
        if self._draining and not self._requests:
            self.close()

    def _take_back(self, stream: int) -> None:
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
            self._take_back(event.stream_id)
        elif isinstance(event, (events.StreamEnded, events.StreamReset)):
            if request := self.drop(event.stream_id, False):
                request.on_end(_status(request.received_headers))
        elif isinstance(event, events.RemoteSettingsChanged):
            self._limit = self._h2.remote_settings.max_concurrent_streams
            self.handshake_done.set()

    def close(self, reason: str = "closed") -> None:
        if not (self.closed or self.broken):
            if self._requests or not self.handshake_done.is_set():
                self.broken = reason
                self._on_change(self, [])  # before the calls hear of it
            super().close(reason)


def _status(headers: dict[bytes, bytes]) -> RpcError | None:
    code = headers.get(b"grpc-status", b"")
    if code == b"0":
        return None
    details = base64.b64decode(headers.get(b"grpc-status-details-bin", b"") + b"==")
    message = unquote(headers.get(b"grpc-message", b"").decode(errors="replace"))
    return RpcError(int(code) if code.isdigit() else UNAVAILABLE, message, details)


HANDSHAKE_TIMEOUT_S = 4.0
"""For a further connection."""
MAX_TRIES = 8


class GrpcChannel:
    def __init__(self, address: str, tls: ssl.SSLContext | None) -> None:
        self.closed = False
        self.reads = 0
        """How often the server has sent anything."""
        self._address = address
        self._tls = tls
        self._clients: list[ClientConnection] = []  # the last takes the new calls
        self._waiting: deque[ClientCall] = deque()
        self._connecting: asyncio.Task[None] | None = None

    @classmethod
    async def connect(cls, address: str, tls: ssl.SSLContext | None = None) -> "GrpcChannel":
        channel = cls(address, tls)
        channel._clients.append(await ClientConnection.connect(address, tls, channel._on_change))
        return channel

    def start(
        self,
        method: str,
        on_message: Callable[[bytes], None],
        on_end: Callable[[RpcError | None], None],
        message: bytes | None = None,
        timeout_s: float | None = None,
    ) -> ClientCall:
        """Begin a call: with its one message, or without for a stream. `flush` sends it."""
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
        """A stream must be the first call, which never waits."""
        if stream.client:
            stream.client.send(stream, message)

    def flush(self) -> None:
        for client in self._clients:
            client.flush()

    async def call(
        self, method: str, message: bytes, timeout_s: float | None = None
    ) -> list[bytes]:
        """The server is told of the deadline, and of a call that is given up."""
        answers: list[bytes] = []
        ended: asyncio.Future[RpcError | None] = asyncio.get_running_loop().create_future()

        def on_end(error: RpcError | None) -> None:
            if not ended.done():
                ended.set_result(error)

        request = self.start(method, answers.append, on_end, message, timeout_s)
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
        return answers

    def cancel(self, request: ClientCall) -> None:
        """Give up a call, unless it has ended. Its `on_end` is not called."""
        if request.client is None:
            with contextlib.suppress(ValueError):
                self._waiting.remove(request)
        elif request.client.drop(request.stream, True):
            self._dispatch()
            self.flush()

    def _dispatch(self) -> None:
        while self._waiting and self._clients[-1].has_free_stream:
            self._clients[-1].open(self._waiting.popleft())
        if self._waiting and self._clients[-1].exhausted and not self._connecting:
            self._connecting = asyncio.create_task(self._connect_again())

    async def _connect_again(self) -> None:
        try:
            async with asyncio.timeout(HANDSHAKE_TIMEOUT_S):
                client = await ClientConnection.connect(self._address, self._tls, self._on_change)
                self._clients = [*(each for each in self._clients if not each.closed), client]
                await client.handshake_done.wait()
        except OSError as error:
            self.close(f"it takes no further connection ({str(error) or 'no answer'})")
        else:
            self._connecting = None
            self._dispatch()
            self.flush()

    def _on_change(self, client: ClientConnection, refused: list[ClientCall]) -> None:
        if client.broken:
            self.close(client.broken)
            return
        self.reads += client.handshake_done.is_set()
        for request in reversed(refused):
            if request.message is None or request.tries >= MAX_TRIES or self.closed:
                request.on_end(RpcError(UNAVAILABLE, "the server refuses the call"))
            else:
                self._waiting.appendleft(request)
        if self._waiting:
            self._dispatch()
            self.flush()

    def close(self, reason: str = "closed") -> None:
        if not self.closed:
            self.closed = True
            if self._connecting:
                self._connecting.cancel()
            for client in self._clients:
                client.close(reason)
            while self._waiting:
                self._waiting.popleft().on_end(RpcError(UNAVAILABLE, reason))
