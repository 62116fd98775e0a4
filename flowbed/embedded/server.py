"""The P4Runtime service. As in BMv2, the connected client with the highest id is primary."""

import asyncio
import contextlib
import time
from collections.abc import AsyncIterator, Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NoReturn

import grpc
from finsy.proto import U128, p4r, p4r_grpc, rpc_code, rpc_status

from flowbed.embedded.device import Device
from flowbed.embedded.entities import RefusedError
from flowbed.embedded.expressions import UnsupportedError

MAX_WAITING = 16_384
"""Stream messages for a client that is slow to read. More are dropped, as a switch would."""

_Set = p4r.SetForwardingPipelineConfigRequest
_Get = p4r.GetForwardingPipelineConfigRequest
_Code = grpc.StatusCode


@dataclass(eq=False)
class _Client:
    election_id: int = 0
    outbox: asyncio.Queue[p4r.StreamMessageResponse] = field(
        default_factory=lambda: asyncio.Queue(MAX_WAITING)
    )

    def send(self, message: p4r.StreamMessageResponse) -> None:
        if not self.outbox.full():
            self.outbox.put_nowait(message)


class Service(p4r_grpc.P4RuntimeServicer):
    def __init__(self, device_id: int, transmit: Callable[[int, bytes], None]) -> None:
        self.device: Device | None = None
        self._device_id, self._transmit = device_id, transmit
        self._clients: list[_Client] = []  # the primary first

    def _notify(self, message: p4r.StreamMessageResponse) -> None:
        if self._clients:
            self._clients[0].send(message)

    async def _check(self, request: Any, context: Any, *, writes: bool) -> None:
        if request.device_id != self._device_id:
            await context.abort(_Code.NOT_FOUND, f"This is device {self._device_id}")
        bid = U128.decode(request.election_id) if writes else None
        if writes and self._clients and bid != self._clients[0].election_id:
            await context.abort(_Code.PERMISSION_DENIED, "Not primary")

    async def _loaded(self, context: Any) -> Device:
        if self.device is None:
            await context.abort(_Code.FAILED_PRECONDITION, "No forwarding pipeline config set")
        assert self.device
        return self.device

    async def Capabilities(self, request: Any, context: Any) -> p4r.CapabilitiesResponse:
        return p4r.CapabilitiesResponse(p4runtime_api_version="1.3.0")

    async def SetForwardingPipelineConfig(
        self, request: _Set, context: Any
    ) -> p4r.SetForwardingPipelineConfigResponse:
        await self._check(request, context, writes=True)
        if request.action not in (_Set.VERIFY, _Set.VERIFY_AND_COMMIT):
            await context.abort(_Code.UNIMPLEMENTED, "Only VERIFY and VERIFY_AND_COMMIT work")
        try:
            device = Device(request.config, self._transmit, self._notify)
        except UnsupportedError as error:
            await context.abort(_Code.INVALID_ARGUMENT, str(error))
        except (ValueError, LookupError, TypeError, StopIteration, SyntaxError) as error:
            await context.abort(_Code.INVALID_ARGUMENT, f"Not a BMv2 program: {error!r}")
        if request.action == _Set.VERIFY_AND_COMMIT:
            self.device = device
        return p4r.SetForwardingPipelineConfigResponse()

    async def GetForwardingPipelineConfig(
        self, request: _Get, context: Any
    ) -> p4r.GetForwardingPipelineConfigResponse:
        await self._check(request, context, writes=False)
        response = p4r.GetForwardingPipelineConfigResponse(
            config=(await self._loaded(context)).config
        )
        if request.response_type in (_Get.COOKIE_ONLY, _Get.P4INFO_AND_COOKIE):
            response.config.ClearField("p4_device_config")
        if request.response_type in (_Get.COOKIE_ONLY, _Get.DEVICE_CONFIG_AND_COOKIE):
            response.config.ClearField("p4info")
        return response

    async def Write(self, request: p4r.WriteRequest, context: Any) -> p4r.WriteResponse:
        await self._check(request, context, writes=True)
        entities, now_s = (await self._loaded(context)).entities, time.monotonic()
        if request.atomicity != p4r.WriteRequest.CONTINUE_ON_ERROR:
            await context.abort(_Code.UNIMPLEMENTED, "Only CONTINUE_ON_ERROR is supported")
        errors: list[RefusedError | None] = []
        for update in request.updates:
            try:
                entities.write(update, now_s)
                errors.append(None)
            except RefusedError as error:
                errors.append(error)
        if any(errors):
            await _abort_with_details(errors, context)
        return p4r.WriteResponse()

    async def Read(self, request: p4r.ReadRequest, context: Any) -> AsyncIterator[p4r.ReadResponse]:
        await self._check(request, context, writes=False)
        entities, response = (await self._loaded(context)).entities, p4r.ReadResponse()
        try:
            for entity in request.entities:
                entities.read(entity, response, time.monotonic())
        except RefusedError as error:
            await context.abort(next(c for c in _Code if c.value[0] == error.status), str(error))
        yield response

    async def StreamChannel(  # type: ignore[override]
        self, requests: AsyncIterator[p4r.StreamMessageRequest], context: Any
    ) -> None:
        client = _Client()

        async def deliver() -> None:
            with contextlib.suppress(grpc.aio.BaseError):
                while True:
                    await context.write(await client.outbox.get())

        delivery = asyncio.create_task(deliver())
        try:
            async for request in requests:
                kind = request.WhichOneof("update")
                if kind == "arbitration":
                    await self._arbitrate(client, request.arbitration, context)
                elif self.device and self._clients and self._clients[0] is client:
                    if kind == "packet":
                        try:
                            self.device.packet_out(request.packet)
                        except RefusedError:
                            continue
                    elif kind == "digest_ack":
                        self.device.acknowledge(request.digest_ack.list_id)
        finally:
            delivery.cancel()
            self._seat([c for c in self._clients if c is not client], None)

    async def _arbitrate(
        self, client: _Client, update: p4r.MasterArbitrationUpdate, context: Any
    ) -> None:
        await self._check(update, context, writes=False)
        others, bid = [c for c in self._clients if c is not client], U128.decode(update.election_id)
        if any(other.election_id == bid for other in others):
            await context.abort(_Code.INVALID_ARGUMENT, "Election id already exists")
        client.election_id = bid
        self._seat(sorted([*others, client], key=lambda c: -c.election_id), client)

    def _seat(self, clients: list[_Client], asker: _Client | None) -> None:
        changed = clients[:1] != self._clients[:1]
        self._clients = clients
        for client in clients:
            if changed or client is asker:
                message = p4r.StreamMessageResponse()
                update = message.arbitration
                update.device_id = self._device_id
                update.election_id.CopyFrom(U128.encode(clients[0].election_id))
                update.status.code = (
                    rpc_code.OK if client is clients[0] else rpc_code.ALREADY_EXISTS
                )
                client.send(message)


async def _abort_with_details(errors: Sequence[RefusedError | None], context: Any) -> NoReturn:
    status = rpc_status.Status(code=rpc_code.UNKNOWN, message="Error(s) during Write")
    for error in errors:
        detail = (
            p4r.Error(canonical_code=error.status, message=str(error)) if error else p4r.Error()
        )
        status.details.add().Pack(detail)
    trailers = (("grpc-status-details-bin", status.SerializeToString()),)
    await context.abort(_Code.UNKNOWN, status.message, trailers)
    raise AssertionError("abort returned")
