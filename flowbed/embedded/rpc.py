"""The server's side of gRPC."""

import asyncio
import base64
from collections.abc import Callable
from typing import Protocol
from urllib.parse import quote

from finsy.proto import rpc_code
from google.protobuf.message import DecodeError
from h2 import events
from h2.exceptions import StreamClosedError

from controlplane.p4runtime.rpc.connection import SERVICE, Call, Connection, RpcError

MAX_UNSENT = 16 << 20
"""Bytes that may wait for a client that is slow to read. More are dropped, as a switch would."""

_HEADERS = [(b":status", b"200"), (b"content-type", b"application/grpc")]


class Handler(Protocol):
    def on_message(self, message: bytes) -> bytes | None:
        """Returns the answer, which ends the call, or None to go on. May raise RpcError."""

    def on_end(self) -> None: ...


Accept = Callable[[str, Callable[[bytes], None]], Handler]
"""Given a method's name and a way to stream to the caller."""


class ServerConnection(Connection):
    def __init__(self, accept: Accept) -> None:
        super().__init__(client=False)
        self._accept = accept
        self._flushing = False

    def _on_event(self, event: events.Event) -> None:
        if isinstance(event, events.RequestReceived):
            path = dict(event.headers).get(b":path", b"").decode(errors="replace")
            self._open(event.stream_id, path.removeprefix(SERVICE))
        elif isinstance(event, events.StreamEnded) and (call := self._calls.get(event.stream_id)):
            self._end(call, None)
        elif isinstance(event, events.StreamReset) and (
            call := self._calls.pop(event.stream_id, None)
        ):
            self._sending.pop(call.stream, None)
            call.on_end(None)

    def _open(self, stream: int, method: str) -> None:
        def on_message(message: bytes) -> None:
            try:
                if not call.ending and (answer := handler.on_message(message)) is not None:
                    self.send(call, answer)
                    self._end(call, None)
            except RpcError as error:
                self._end(call, error)
            except DecodeError as error:
                self._end(call, RpcError(rpc_code.INVALID_ARGUMENT, str(error)))

        def push(message: bytes) -> None:
            if not call.ending and len(call.unsent) < MAX_UNSENT:
                self.send(call, message)
                if not self._flushing:
                    self._flushing = True
                    asyncio.get_running_loop().call_soon(self._flush_pushed)

        try:
            self._h2.send_headers(stream, _HEADERS)
        except StreamClosedError:  # cancelled before it was read
            return
        handler = self._accept(method, push)
        call = self._calls[stream] = Call(stream, on_message, lambda _: handler.on_end())

    def _flush_pushed(self) -> None:
        self._flushing = False
        self.flush()

    def _end(self, call: Call, error: RpcError | None) -> None:
        if call.ending:
            return
        call.ending = True
        call.trailers = [(b"grpc-status", b"%d" % (error.code if error else 0))]
        if error:
            call.trailers.append((b"grpc-message", quote(str(error), " ").encode()))
        if error and error.details:
            call.trailers.append(
                (b"grpc-status-details-bin", base64.b64encode(error.details).rstrip(b"="))
            )
        self._sending[call.stream] = call
        call.on_end(None)
