"""Runs `flowbed controller` on another gRPC client: `python -m benchmarks.clients NAME ARGS`.

Each class here replaces flowbed's own channel and carries the same bytes, so only the client
differs.
"""

import asyncio
import queue
import sys
import threading
from collections import deque
from collections.abc import Callable, Coroutine
from types import SimpleNamespace
from typing import Any, Self
from unittest import mock

import grpc
import grpclib.client
from grpclib.const import Cardinality
from grpclib.encoding.base import CodecBase

from controlplane.p4runtime.rpc.connection import SERVICE, RpcError
from flowbed.cli import main

OnMessage = Callable[[bytes], None]
OnEnd = Callable[[RpcError | None], None]
_OPTIONS = [("grpc.enable_http_proxy", 0), ("grpc.max_receive_message_length", -1)]


class _Library:
    """The part of flowbed's `Channel` interface that is the same for every library."""

    closed = False
    reads = 0

    def __init__(self, address: str) -> None:
        self._loop = asyncio.get_running_loop()
        self._tasks: set[asyncio.Task[None]] = set()
        self._outbox: asyncio.Queue[bytes] = asyncio.Queue()

    @classmethod
    async def connect(cls, address: str, tls: None) -> Self:
        return cls(address)

    async def call(
        self, method: str, message: bytes, timeout_s: float | None = None
    ) -> list[bytes]:
        raise NotImplementedError

    async def _stream(self, on_message: OnMessage) -> None:
        raise NotImplementedError

    def _spawn(self, job: Coroutine[None, None, None]) -> None:
        self._tasks.add(task := asyncio.create_task(job))
        task.add_done_callback(self._tasks.discard)

    async def _unary(self, method: str, message: bytes, on_end: OnEnd) -> None:
        try:
            await self.call(method, message)
        except RpcError as error:
            on_end(error)
        else:
            on_end(None)

    def start(
        self, method: str, on_message: OnMessage, on_end: OnEnd, message: bytes | None = None
    ) -> object:
        self.reads += 1
        self._spawn(self._unary(method, message, on_end) if message else self._stream(on_message))
        return SimpleNamespace(unsent=b"")

    def send(self, stream: object, message: bytes) -> None:
        self._outbox.put_nowait(message)

    def cancel(self, request: object) -> None:
        pass

    def flush(self) -> None:
        pass

    def close(self, reason: str = "") -> None:
        self.closed = True


def _failure(error: Any) -> RpcError:
    details = dict(tuple(error.trailing_metadata() or ())).get("grpc-status-details-bin", b"")
    return RpcError(error.code().value[0], error.details(), details)


class GrpcioAsync(_Library):
    """A channel that uses grpcio's asyncio API."""

    def __init__(self, address: str) -> None:
        super().__init__(address)
        self._channel: Any = grpc.aio.insecure_channel(address, _OPTIONS)

    async def call(
        self, method: str, message: bytes, timeout_s: float | None = None
    ) -> list[bytes]:
        try:
            if method == "Read":
                return [a async for a in self._channel.unary_stream(SERVICE + method)(message)]
            return [await self._channel.unary_unary(SERVICE + method)(message)]
        except grpc.RpcError as error:
            raise _failure(error) from None

    async def _stream(self, on_message: OnMessage) -> None:
        stream = self._channel.stream_stream(SERVICE + "StreamChannel")(wait_for_ready=True)

        async def write() -> None:
            while True:
                await stream.write(await self._outbox.get())

        self._spawn(write())
        async for message in stream:
            on_message(message)


class GrpcioThreads(_Library):
    """A channel that uses grpcio's blocking API.

    A thread reads the stream, and wakes the event loop once for each batch of messages.
    """

    def __init__(self, address: str) -> None:
        super().__init__(address)
        self._channel: Any = grpc.insecure_channel(address, _OPTIONS)
        self._unsent: queue.SimpleQueue[bytes] = queue.SimpleQueue()

    async def call(
        self, method: str, message: bytes, timeout_s: float | None = None
    ) -> list[bytes]:
        try:
            if method == "Read":
                answers = self._channel.unary_stream(SERVICE + method)(message)
                return await asyncio.to_thread(list, answers)
            unary = self._channel.unary_unary(SERVICE + method)
            return [await asyncio.to_thread(unary, message)]
        except grpc.RpcError as error:
            raise _failure(error) from None

    def send(self, stream: object, message: bytes) -> None:
        self._unsent.put(message)

    async def _stream(self, on_message: OnMessage) -> None:
        inbox: deque[bytes] = deque()

        def drain() -> None:
            while inbox:
                on_message(inbox.popleft())

        def read() -> None:
            stream = self._channel.stream_stream(SERVICE + "StreamChannel")
            for message in stream(iter(self._unsent.get, None), wait_for_ready=True):
                inbox.append(message)
                if len(inbox) == 1:
                    self._loop.call_soon_threadsafe(drain)

        threading.Thread(target=read, daemon=True).start()


class _Bytes(CodecBase):
    """A grpclib codec for messages that are already serialised."""

    __content_subtype__ = "proto"

    def encode(self, message: Any, message_type: Any) -> Any:
        return message

    def decode(self, data: bytes, message_type: Any) -> Any:
        return data


class Grpclib(_Library):
    """A channel that uses grpclib."""

    def __init__(self, address: str) -> None:
        super().__init__(address)
        self._channel = grpclib.client.Channel(path=address.removeprefix("unix:"), codec=_Bytes())

    async def call(
        self, method: str, message: bytes, timeout_s: float | None = None
    ) -> list[bytes]:
        call = self._channel.request(SERVICE + method, Cardinality.UNARY_STREAM, bytes, bytes)
        try:
            async with call:
                await call.send_message(message, end=True)
                return [answer async for answer in call]
        except grpclib.GRPCError as error:
            raise RpcError(error.status.value, error.message or "") from None

    async def _stream(self, on_message: OnMessage) -> None:
        method = SERVICE + "StreamChannel"
        async with self._channel.request(method, Cardinality.STREAM_STREAM, bytes, bytes) as stream:

            async def write() -> None:
                while True:
                    await stream.send_message(await self._outbox.get())

            await stream.send_request()
            self._spawn(write())
            async for message in stream:
                on_message(message)


CLIENTS = {"grpcio-asyncio": GrpcioAsync, "grpcio-threads": GrpcioThreads, "grpclib": Grpclib}

if __name__ == "__main__":
    with mock.patch("controlplane.p4runtime.session.GrpcChannel", CLIENTS[sys.argv.pop(1)]):
        main()
