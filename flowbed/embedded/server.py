"""The embedded switch's P4Runtime service, and the gRPC server that carries it.

As in BMv2, the connected client with the highest election id is primary.
"""

import asyncio
import base64
import contextlib
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol
from urllib.parse import quote

from finsy.proto import U128, p4r, rpc_code, rpc_status
from finsy.proto import rpc_code as code
from google.protobuf.message import DecodeError
from h2 import events
from h2.exceptions import StreamClosedError

from controlplane.p4runtime.rpc.connection import SERVICE, GrpcCall, GrpcConnection, RpcError
from flowbed.embedded.device import Device
from flowbed.embedded.expressions import UnsupportedError

MAX_UNSENT_BYTES = 16 << 20
"""The limit on the bytes queued for a slow client. Further stream messages are dropped."""

_HEADERS = [(b":status", b"200"), (b"content-type", b"application/grpc")]


class Handler(Protocol):
    """The service's side of one RPC."""

    def on_message(self, message: bytes) -> bytes | None:
        """Return the response, which ends the call, or None to continue. May raise RpcError."""

    def on_end(self) -> None: ...


Accept = Callable[[str, Callable[[bytes], None]], Handler]
"""A function that returns the handler for a new call. It gets the method's name, and a function
that streams a message to the client.
"""


class ServerConnection(GrpcConnection):
    """The server's side of one gRPC connection."""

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
        """Start a call, and connect it to a handler from the service."""

        def on_message(message: bytes) -> None:
            try:
                if not call.ending and (response := handler.on_message(message)) is not None:
                    self.send(call, response)
                    self._end(call, None)
            except RpcError as error:
                self._end(call, error)
            except DecodeError as error:
                self._end(call, RpcError(rpc_code.INVALID_ARGUMENT, str(error)))

        def push(message: bytes) -> None:
            if not call.ending and len(call.unsent) < MAX_UNSENT_BYTES:
                self.send(call, message)
                if not self._flushing:
                    self._flushing = True
                    asyncio.get_running_loop().call_soon(self._flush_pushed)

        try:
            self._h2.send_headers(stream, _HEADERS)
        except StreamClosedError:  # The client has already cancelled the call.
            return
        handler = self._accept(method, push)
        call = self._calls[stream] = GrpcCall(stream, on_message, lambda _: handler.on_end())

    def _flush_pushed(self) -> None:
        self._flushing = False
        self.flush()

    def _end(self, call: GrpcCall, error: RpcError | None) -> None:
        """End a call with a status, which is sent after the call's queued messages."""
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


_Set = p4r.SetForwardingPipelineConfigRequest
_Get = p4r.GetForwardingPipelineConfigRequest


@dataclass(eq=False)
class _Caller:
    """The handler of one RPC. For a StreamChannel call, it also represents the controller."""

    service: "Service"
    method: str
    push: Callable[[bytes], None]
    election_id: int = 0

    def on_message(self, message: bytes) -> bytes | None:
        return self.service.handle(self, message)

    def on_end(self) -> None:
        self.service.leave(self)


class Service:
    """Implements the P4Runtime RPCs and arbitration for one device."""

    def __init__(
        self, device_id: int, transmit: Callable[[int, bytes], None], verbose: bool = False
    ) -> None:
        """With `verbose`, the device logs each packet on standard output."""
        self.device: Device | None = None
        """The running pipeline, or None until a controller has set one."""
        self._device_id = device_id
        self._transmit = transmit
        self._verbose = verbose
        self._clients: list[_Caller] = []
        """The connected controllers by descending election id, so the primary is first."""
        self._methods: dict[str, tuple[Any, Callable[[Any], Any]]] = {
            "Write": (p4r.WriteRequest, self._write),
            "Read": (p4r.ReadRequest, self._read),
            "SetForwardingPipelineConfig": (_Set, self._set_pipeline),
            "GetForwardingPipelineConfig": (_Get, self._get_pipeline),
            "Capabilities": (
                p4r.CapabilitiesRequest,
                lambda _: p4r.CapabilitiesResponse(p4runtime_api_version="1.3.0"),
            ),
        }

    def accept(self, method: str, push: Callable[[bytes], None]) -> _Caller:
        return _Caller(self, method, push)

    def handle(self, caller: _Caller, message: bytes) -> bytes | None:
        """Handle one request, and return the response, or None for a stream message."""
        if caller.method == "StreamChannel":
            self._on_stream(caller, p4r.StreamMessageRequest.FromString(message))
            return None
        if caller.method not in self._methods:
            raise RpcError(code.UNIMPLEMENTED, f"No method {caller.method}")
        request_type, method = self._methods[caller.method]
        return bytes(method(request_type.FromString(message)).SerializeToString())

    def _notify(self, message: p4r.StreamMessageResponse) -> None:
        """Send a stream message to the primary controller, if there is one."""
        if self._clients:
            self._clients[0].push(message.SerializeToString())

    def _check(self, request: Any, *, writes: bool = False) -> None:
        """Raise RpcError if a request is for another device, or writes without being primary."""
        if request.device_id != self._device_id:
            raise RpcError(code.NOT_FOUND, f"This is device {self._device_id}")
        primary = self._clients[0].election_id if self._clients else 0
        if writes and U128.decode(request.election_id) != primary:
            raise RpcError(code.PERMISSION_DENIED, "Not primary")

    def _loaded(self) -> Device:
        """Return the running pipeline, or raise RpcError if none has been set."""
        if self.device is None:
            raise RpcError(code.FAILED_PRECONDITION, "No forwarding pipeline config set")
        return self.device

    def _set_pipeline(self, request: _Set) -> p4r.SetForwardingPipelineConfigResponse:
        self._check(request, writes=True)
        if request.action not in (_Set.VERIFY, _Set.VERIFY_AND_COMMIT):
            raise RpcError(code.UNIMPLEMENTED, "Only VERIFY and VERIFY_AND_COMMIT are supported")
        try:
            device = Device(request.config, self._transmit, self._notify, self._verbose)
        except UnsupportedError as error:
            raise RpcError(code.INVALID_ARGUMENT, str(error)) from None
        except (ValueError, LookupError, TypeError, StopIteration, SyntaxError) as error:
            raise RpcError(code.INVALID_ARGUMENT, f"Not a BMv2 program: {error!r}") from None
        if request.action == _Set.VERIFY_AND_COMMIT:
            self.device = device
        return p4r.SetForwardingPipelineConfigResponse()

    def _get_pipeline(self, request: _Get) -> p4r.GetForwardingPipelineConfigResponse:
        self._check(request)
        response = p4r.GetForwardingPipelineConfigResponse(config=self._loaded().config)
        if request.response_type in (_Get.COOKIE_ONLY, _Get.P4INFO_AND_COOKIE):
            response.config.ClearField("p4_device_config")
        if request.response_type in (_Get.COOKIE_ONLY, _Get.DEVICE_CONFIG_AND_COOKIE):
            response.config.ClearField("p4info")
        return response

    def _write(self, request: p4r.WriteRequest) -> p4r.WriteResponse:
        self._check(request, writes=True)
        entities = self._loaded().entities
        now_s = time.monotonic()
        if request.atomicity != p4r.WriteRequest.CONTINUE_ON_ERROR:
            raise RpcError(code.UNIMPLEMENTED, "Only CONTINUE_ON_ERROR is supported")
        errors: dict[int, p4r.Error] = {}
        for i, update in enumerate(request.updates):
            try:
                entities.write(update, now_s)
            except RpcError as error:
                errors[i] = p4r.Error(canonical_code=error.code, message=str(error))
        if errors:
            status = rpc_status.Status(code=code.UNKNOWN, message="Error(s) during Write")
            for i in range(len(request.updates)):
                status.details.add().Pack(errors.get(i, p4r.Error()))
            raise RpcError(status.code, status.message, status.SerializeToString())
        return p4r.WriteResponse()

    def _read(self, request: p4r.ReadRequest) -> p4r.ReadResponse:
        self._check(request)
        entities = self._loaded().entities
        response = p4r.ReadResponse()
        for entity in request.entities:
            entities.read(entity, response, time.monotonic())
        return response

    def _on_stream(self, client: _Caller, request: p4r.StreamMessageRequest) -> None:
        kind = request.WhichOneof("update")
        if kind == "arbitration":
            self._check(request.arbitration)
            election_id = U128.decode(request.arbitration.election_id)
            others = [other for other in self._clients if other is not client]
            if any(other.election_id == election_id for other in others):
                raise RpcError(code.INVALID_ARGUMENT, "Election id already exists")
            client.election_id = election_id
            self._set_clients(sorted([*others, client], key=lambda c: -c.election_id), client)
        elif self.device and self._clients and self._clients[0] is client:
            if kind == "packet":
                with contextlib.suppress(RpcError):  # BMv2 silently drops a bad packet-out.
                    self.device.packet_out(request.packet)
            elif kind == "digest_ack":
                self.device.acknowledge(request.digest_ack.list_id)

    def leave(self, client: _Caller) -> None:
        """Remove a controller whose stream has ended."""
        if client in self._clients:
            self._set_clients([other for other in self._clients if other is not client], None)

    def _set_clients(self, clients: list[_Caller], requester: _Caller | None) -> None:
        """Set the list of controllers, and send arbitration updates.

        Every controller gets an update if the primary has changed. Otherwise only `requester` does.
        """
        changed = clients[:1] != self._clients[:1]
        self._clients = clients
        for client in clients:
            if changed or client is requester:
                message = p4r.StreamMessageResponse()
                update = message.arbitration
                update.device_id = self._device_id
                update.election_id.CopyFrom(U128.encode(clients[0].election_id))
                update.status.code = code.OK if client is clients[0] else code.ALREADY_EXISTS
                client.push(message.SerializeToString())
