"""Writes a readable log of the P4Runtime messages between the controller and one switch.

The log is made from the bytes that pass through the gRPC channel, so it shows what was really sent.
A session without a log uses the plain channel, and runs none of this code. docs/logs.md describes
the format.
"""

import contextlib
import ssl
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import TextIO

from finsy.proto import p4i, p4r

from controlplane.p4runtime.codec import decode
from controlplane.p4runtime.codec.text import (
    P4Text,
    code_name,
    election_text,
    printable,
    time_of_day,
)
from controlplane.p4runtime.rpc.client import ClientCall, GrpcChannel
from controlplane.p4runtime.rpc.connection import RpcError

_SENT = "->"
_RECEIVED = "<-"
_NOTE = "--"


class MessageLog:
    """One switch's log file, which lasts across reconnections."""

    def __init__(self, path: Path, p4info: p4i.P4Info, on_failure: Callable[[str], None]) -> None:
        """If the file cannot be written, `on_failure` gets a message once, and the log stops."""
        self.calls = 0
        """The number of unary calls so far. A request and its response share their number."""
        self._path = path
        self._text = P4Text(p4info)
        self._on_failure = on_failure
        self._file: TextIO | None = None
        try:
            self._file = path.open("w", buffering=1, encoding="utf-8")
        except OSError as error:
            self._fail(error)

    async def connect(self, address: str, tls: ssl.SSLContext | None) -> GrpcChannel:
        """Open a channel whose messages go to this log."""
        channel = await _LoggedChannel.connect(address, tls)
        channel.log = self
        self.write(_NOTE, [f"connected to {address}"])
        return channel

    def write(self, prefix: str, lines: Iterable[str]) -> None:
        """Write lines with the time and a prefix. They reach the file before this returns."""
        if self._file is None:
            return
        try:
            texts = list(lines)
        except decode.MALFORMED as error:
            texts = [f"a message that cannot be decoded ({error})"]
        head = f"{time_of_day()} {prefix}"
        try:
            self._file.write("".join([f"{head} {printable(text)}\n" for text in texts]))
        except OSError as error:
            self._fail(error)

    def _fail(self, error: OSError) -> None:
        self.close()
        self._on_failure(
            f"the P4Runtime log {self._path} is incomplete, because it cannot be written "
            f"({error.strerror})"
        )

    def close(self) -> None:
        if self._file:
            with contextlib.suppress(OSError):  # Only a write that already failed can be pending.
                self._file.close()
            self._file = None

    def stream_lines(
        self, kind: type[p4r.StreamMessageRequest | p4r.StreamMessageResponse], message: bytes
    ) -> Iterator[str]:
        yield from self._text.stream(kind.FromString(message))

    def request_lines(self, method: str, message: bytes) -> Iterator[str]:
        """Describe a request, with one line for each update or each entity to be read."""
        if method == "Write":
            yield from map(self._text.update, p4r.WriteRequest.FromString(message).updates)
        elif method == "Read":
            yield from map(self._text.entity, p4r.ReadRequest.FromString(message).entities)
        elif method == "SetForwardingPipelineConfig":
            request = p4r.SetForwardingPipelineConfigRequest.FromString(message)
            config = request.config
            sizes = ", ".join(
                f"{self._text.name(table.preamble.id)}[{table.size}]"
                for table in config.p4info.tables
            )
            yield (
                f"{request.Action.Name(request.action)} {election_text(request.election_id)} "
                f"cookie={config.cookie.cookie:#x} tables: {sizes}"
            )
        elif method == "GetForwardingPipelineConfig":
            query = p4r.GetForwardingPipelineConfigRequest.FromString(message)
            yield query.ResponseType.Name(query.response_type)
        else:
            yield f"{len(message)} bytes"

    def response_lines(
        self, method: str, message: bytes, responses: list[bytes], error: RpcError | None
    ) -> Iterator[str]:
        """Describe how a call ended. A write that partly failed gets a line for each update."""
        if method == "Write":
            updates = p4r.WriteRequest.FromString(message).updates
            errors = decode.update_errors(error) if error else []
            if not error:
                yield f"OK: {len(updates)} {'update' if len(updates) == 1 else 'updates'}"
            elif errors and len(errors) == len(updates):
                for update, each in zip(updates, errors, strict=True):
                    cause = f" ({each.message})" if each.message else ""
                    yield f"{code_name(each.canonical_code)}{cause}: {self._text.update(update)}"
            else:
                yield _status_text(error)
        elif not error and method == "Read":
            yield f"OK: {self._text.read_result(responses)}"
        elif not error and method == "GetForwardingPipelineConfig":
            config = p4r.GetForwardingPipelineConfigResponse.FromString(responses[0]).config
            yield f"OK: cookie={config.cookie.cookie:#x}"
        else:
            yield _status_text(error)


def _status_text(error: RpcError | None) -> str:
    return f"{code_name(error.code)}: {error}" if error else "OK"


class _LoggedChannel(GrpcChannel):
    """A gRPC channel that describes each of its messages in a `MessageLog`."""

    log: MessageLog

    def __init__(self, address: str, tls: ssl.SSLContext | None) -> None:
        super().__init__(address, tls)
        self._labels: dict[ClientCall, str] = {}
        """The number and the method of each call that has not ended."""

    def start(
        self,
        method: str,
        on_message: Callable[[bytes], None],
        on_end: Callable[[RpcError | None], None],
        message: bytes | None = None,
        timeout_s: float | None = None,
    ) -> ClientCall:
        log = self.log
        responses: list[bytes] = []
        label = method
        if message is not None:
            log.calls += 1
            label = f"#{log.calls} {method}"
            log.write(f"{_SENT} {label}", log.request_lines(method, message))

        def log_message(data: bytes) -> None:
            if message is None:
                log.write(_RECEIVED, log.stream_lines(p4r.StreamMessageResponse, data))
            else:
                responses.append(data)
            on_message(data)

        def log_end(error: RpcError | None) -> None:
            self._labels.pop(call, None)
            if message is None:
                log.write(_RECEIVED, [f"{label} ended with {_status_text(error)}"])
            else:
                lines = log.response_lines(method, message, responses, error)
                log.write(f"{_RECEIVED} {label}", lines)
            on_end(error)

        call = super().start(method, log_message, log_end, message, timeout_s)
        self._labels[call] = label
        return call

    def send(self, stream: ClientCall, message: bytes) -> None:
        self.log.write(_SENT, self.log.stream_lines(p4r.StreamMessageRequest, message))
        super().send(stream, message)

    def half_close(self, stream: ClientCall) -> None:
        self.log.write(_SENT, [f"{stream.method} closed by this client"])
        super().half_close(stream)

    def cancel(self, request: ClientCall) -> None:
        if label := self._labels.pop(request, None):
            self.log.write(_SENT, [f"{label} cancelled"])
        super().cancel(request)

    def close(self, reason: str = "closed") -> None:
        if not self.closed:
            self.log.write(_NOTE, [f"disconnected: {reason}"])
        super().close(reason)
