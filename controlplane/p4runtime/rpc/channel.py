"""Calls to one server, over as many connections as it takes.

A call waits while the server's limit of streams is reached. After a graceful GOAWAY the calls under
way go on, and new ones take a new connection, as do those that the server says it never began.
A connection that breaks under a call closes the whole channel.
"""

import asyncio
import contextlib
import ssl
from collections import deque
from collections.abc import Callable

from controlplane.p4runtime.rpc.client import Client, Request
from controlplane.p4runtime.rpc.connection import DEADLINE_EXCEEDED, UNAVAILABLE, RpcError

GREETING_S = 4.0
"""For a further connection."""
MAX_TRIES = 8


class Channel:
    def __init__(self, address: str, tls: ssl.SSLContext | None) -> None:
        self.closed = False
        self.reads = 0
        """How often the server has sent anything."""
        self._address = address
        self._tls = tls
        self._clients: list[Client] = []  # the last takes the new calls
        self._waiting: deque[Request] = deque()
        self._connecting: asyncio.Task[None] | None = None

    @classmethod
    async def connect(cls, address: str, tls: ssl.SSLContext | None = None) -> "Channel":
        channel = cls(address, tls)
        channel._clients.append(await Client.connect(address, tls, channel._on_change))
        return channel

    def start(
        self,
        method: str,
        on_message: Callable[[bytes], None],
        on_end: Callable[[RpcError | None], None],
        message: bytes | None = None,
        timeout_s: float | None = None,
    ) -> Request:
        """Begin a call: with its one message, or without for a stream. `flush` sends it."""
        unary = message is not None
        request = Request(
            0, on_message, on_end, unary, method=method, message=message, timeout_s=timeout_s
        )
        if self.closed:
            error = RpcError(UNAVAILABLE, "the connection is closed")
            asyncio.get_running_loop().call_soon(on_end, error)
        else:
            self._waiting.append(request)
            self._dispatch()
        return request

    def send(self, stream: Request, message: bytes) -> None:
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

    def cancel(self, request: Request) -> None:
        """Give up a call, unless it has ended. Its `on_end` is not called."""
        if request.client is None:
            with contextlib.suppress(ValueError):
                self._waiting.remove(request)
        elif request.client.drop(request.stream, True):
            self._dispatch()
            self.flush()

    def _dispatch(self) -> None:
        while self._waiting and self._clients[-1].has_room:
            self._clients[-1].open(self._waiting.popleft())
        if self._waiting and self._clients[-1].spent and not self._connecting:
            self._connecting = asyncio.create_task(self._connect_again())

    async def _connect_again(self) -> None:
        try:
            async with asyncio.timeout(GREETING_S):
                client = await Client.connect(self._address, self._tls, self._on_change)
                self._clients = [*(each for each in self._clients if not each.closed), client]
                await client.greeted.wait()
        except OSError as error:
            self.close(f"it takes no further connection ({str(error) or 'no answer'})")
        else:
            self._connecting = None
            self._dispatch()
            self.flush()

    def _on_change(self, client: Client, refused: list[Request]) -> None:
        if client.broken:
            self.close(client.broken)
            return
        self.reads += client.greeted.is_set()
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
