"""The P4Runtime service. As in BMv2, the connected client with the highest id is primary."""

import contextlib
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from finsy.proto import U128, p4r, rpc_status
from finsy.proto import rpc_code as code

from controlplane.p4runtime.rpc.connection import RpcError
from flowbed.embedded.device import Device
from flowbed.embedded.expressions import UnsupportedError

_Set = p4r.SetForwardingPipelineConfigRequest
_Get = p4r.GetForwardingPipelineConfigRequest


@dataclass(eq=False)
class _Caller:
    service: "Service"
    method: str
    push: Callable[[bytes], None]
    election_id: int = 0

    def on_message(self, message: bytes) -> bytes | None:
        return self.service.handle(self, message)

    def on_end(self) -> None:
        self.service.leave(self)


class Service:
    def __init__(self, device_id: int, transmit: Callable[[int, bytes], None]) -> None:
        self.device: Device | None = None
        self._device_id = device_id
        self._transmit = transmit
        self._clients: list[_Caller] = []  # the primary first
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
        if caller.method == "StreamChannel":
            self._on_stream(caller, p4r.StreamMessageRequest.FromString(message))
            return None
        if caller.method not in self._methods:
            raise RpcError(code.UNIMPLEMENTED, f"No method {caller.method}")
        kind, answer = self._methods[caller.method]
        return bytes(answer(kind.FromString(message)).SerializeToString())

    def _notify(self, message: p4r.StreamMessageResponse) -> None:
        if self._clients:
            self._clients[0].push(message.SerializeToString())

    def _check(self, request: Any, *, writes: bool = False) -> None:
        if request.device_id != self._device_id:
            raise RpcError(code.NOT_FOUND, f"This is device {self._device_id}")
        primary = self._clients[0].election_id if self._clients else 0
        if writes and U128.decode(request.election_id) != primary:
            raise RpcError(code.PERMISSION_DENIED, "Not primary")

    def _loaded(self) -> Device:
        if self.device is None:
            raise RpcError(code.FAILED_PRECONDITION, "No forwarding pipeline config set")
        return self.device

    def _set_pipeline(self, request: _Set) -> p4r.SetForwardingPipelineConfigResponse:
        self._check(request, writes=True)
        if request.action not in (_Set.VERIFY, _Set.VERIFY_AND_COMMIT):
            raise RpcError(code.UNIMPLEMENTED, "Only VERIFY and VERIFY_AND_COMMIT are supported")
        try:
            device = Device(request.config, self._transmit, self._notify)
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
            bid = U128.decode(request.arbitration.election_id)
            others = [other for other in self._clients if other is not client]
            if any(other.election_id == bid for other in others):
                raise RpcError(code.INVALID_ARGUMENT, "Election id already exists")
            client.election_id = bid
            self._seat(sorted([*others, client], key=lambda c: -c.election_id), client)
        elif self.device and self._clients and self._clients[0] is client:
            if kind == "packet":
                with contextlib.suppress(RpcError):  # BMv2 drops a bad one without a word
                    self.device.packet_out(request.packet)
            elif kind == "digest_ack":
                self.device.acknowledge(request.digest_ack.list_id)

    def leave(self, client: _Caller) -> None:
        if client in self._clients:
            self._seat([other for other in self._clients if other is not client], None)

    def _seat(self, clients: list[_Caller], asker: _Caller | None) -> None:
        changed = clients[:1] != self._clients[:1]
        self._clients = clients
        for client in clients:
            if changed or client is asker:
                message = p4r.StreamMessageResponse()
                update = message.arbitration
                update.device_id = self._device_id
                update.election_id.CopyFrom(U128.encode(clients[0].election_id))
                update.status.code = code.OK if client is clients[0] else code.ALREADY_EXISTS
                client.push(message.SerializeToString())
