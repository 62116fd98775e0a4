"""The P4Runtime client of `flowbed calibrate`, which shares a switch's tables with other rules.

The client's rules have a path label that no route gives, so no packet ever matches them, and the
label tells them apart from every other rule.
"""

import asyncio
import contextlib
import itertools
import math
import time
from collections.abc import AsyncIterator, Iterable

from finsy.proto import U128, p4i, p4r, rpc_code

from controlplane import messages as m
from controlplane.errors import InputError, RunError
from controlplane.flow import Flow
from controlplane.key import WHOLE
from controlplane.megaflow import Megaflow
from controlplane.p4runtime.clock import ControllerClock
from controlplane.p4runtime.codec import decode, encode
from controlplane.p4runtime.diagnosis import diagnose
from controlplane.p4runtime.driver import LineEnds
from controlplane.p4runtime.pipeline import P4Layout, pipeline
from controlplane.p4runtime.rpc.client import GrpcChannel
from controlplane.p4runtime.rpc.connection import RpcError
from controlplane.p4runtime.session import HANDSHAKE_TIMEOUT_S, SWITCH_TIMEOUT_S, Target
from flowbed.device import DeviceLimits
from flowbed.live.device import DeviceLine, packet_in_meter

LABEL = 0xFFFF
_SWITCH = "switch"
_FLOWS = m.TableId.FLOWS
_DISCARD = m.Action(m.DISCARD, 0, False, math.inf)
_FRAME = b"flowbed calibrate".ljust(60, b"\0")
_DELETES_PER_REQUEST = 100
_Get = p4r.GetForwardingPipelineConfigRequest


class CalibrationClient:
    """Writes and reads rules through a `DeviceLine`, and sends misses through the CPU port."""

    def __init__(self, target: Target, limits: DeviceLimits, replace_pipeline: bool) -> None:
        self.free_entries = 0
        self.packet_in_times_s: list[float] = []
        self.returned = 0
        """The number of this client's own misses that have come back as packet-ins."""
        self._target = target
        self._limits = limits
        self._replace_pipeline = replace_pipeline
        clock = ControllerClock()
        clock.start()
        self._line = DeviceLine(clock, limits, 0.0, LineEnds(self._on_event, None, self._send))
        self._requests = itertools.count()
        self._responses: dict[int, asyncio.Future[m.Event]] = {}
        self._calls: set[asyncio.Task[None]] = set()
        self._channel: GrpcChannel | None = None
        self._earlier_meter: encode.MeterRate | None = None

    @contextlib.asynccontextmanager
    async def connected(self) -> AsyncIterator[None]:
        """Be the switch's primary during the block, and then remove this client's rules."""
        try:
            await self._become_primary()
            await self._adopt(await self._pipeline())
            try:
                await self._remove_rules()  # A calibration that was killed may have left some.
                if meter := packet_in_meter(self._limits):
                    await self._call("Write", self._encoder.packet_in_meter(meter))
                yield
            finally:
                cleaning = asyncio.create_task(self._clean_up())
                try:
                    await asyncio.shield(cleaning)
                finally:
                    await cleaning
        except (OSError, RpcError, *decode.MALFORMED) as error:
            if isinstance(error, InputError):
                raise
            raise RunError(self._explain(error)) from None
        finally:
            if self._channel:
                self._channel.close()

    def _explain(self, error: Exception) -> str:
        target = self._target
        spoke_http2 = self._channel.reads > 0 if self._channel else None
        return diagnose(error, target.address, target.device_id, bool(target.tls), spoke_http2).text

    async def _call(self, method: str, request: bytes) -> list[bytes]:
        assert self._channel
        return await self._channel.call(method, request, SWITCH_TIMEOUT_S)

    async def _become_primary(self) -> None:
        """Connect, and ask for the lowest election id that can win, which displaces no primary."""
        target = self._target
        updates: asyncio.Queue[p4r.MasterArbitrationUpdate | RpcError] = asyncio.Queue()

        def on_message(data: bytes) -> None:
            message = p4r.StreamMessageResponse.FromString(data)
            if message.HasField("packet"):
                self.packet_in_times_s.append(time.monotonic())
                self.returned += message.packet.payload == _FRAME
            elif message.HasField("arbitration"):
                updates.put_nowait(message.arbitration)

        def on_end(error: RpcError | None) -> None:
            updates.put_nowait(error or RpcError(rpc_code.UNAVAILABLE, "the stream has ended"))

        async def arbitrate(election_id: int) -> p4r.MasterArbitrationUpdate | RpcError:
            self._election_id = election_id
            update = p4r.MasterArbitrationUpdate(
                device_id=target.device_id, election_id=U128.encode(election_id)
            )
            request = p4r.StreamMessageRequest(arbitration=update)
            channel.send(self._stream, request.SerializeToString())
            channel.flush()
            return await updates.get()

        async with asyncio.timeout(HANDSHAKE_TIMEOUT_S):
            self._channel = channel = await GrpcChannel.connect(target.address, target.tls)
            self._stream = channel.start("StreamChannel", on_message, on_end)
            update = await arbitrate(1)
            if not isinstance(update, RpcError) and update.status.code == rpc_code.NOT_FOUND:
                # There is no primary. A new one needs an id at least as high as the last one's.
                update = await arbitrate(max(U128.decode(update.election_id), 1))
        if isinstance(update, RpcError) and "election" not in str(update).lower():
            raise update
        if isinstance(update, RpcError) or update.status.code != rpc_code.OK:
            raise RunError(f"another client is the primary of {target.address}; stop it first")

    async def _pipeline(self) -> p4i.P4Info:
        """Return the P4Info of flowbed's pipeline, after loading the pipeline if that is needed."""
        target = self._target
        request = _Get(device_id=target.device_id, response_type=_Get.P4INFO_AND_COOKIE)
        try:
            responses = await self._call("GetForwardingPipelineConfig", request.SerializeToString())
        except RpcError as error:
            if error.code != rpc_code.FAILED_PRECONDITION:
                raise
        else:
            found = p4r.GetForwardingPipelineConfigResponse.FromString(responses[0])
            with contextlib.suppress(InputError):
                P4Layout(found.config.p4info)
                return found.config.p4info
            if found.config.ByteSize() and not self._replace_pipeline:
                raise InputError(
                    f"{target.address} runs another pipeline, or another version of flowbed's; "
                    "give --replace-pipeline to replace that pipeline, which deletes all its rules"
                )
        load = p4r.SetForwardingPipelineConfigRequest(
            device_id=target.device_id,
            election_id=U128.encode(self._election_id),
            action=p4r.SetForwardingPipelineConfigRequest.VERIFY_AND_COMMIT,
            config=pipeline(),
        )
        await self._call("SetForwardingPipelineConfig", load.SerializeToString())
        return load.config.p4info

    async def _adopt(self, p4info: p4i.P4Info) -> None:
        """Choose the pipeline's flow table, and remember the setting of its packet-in meter."""
        sizes = {table.preamble.name: table.size for table in p4info.tables}
        self._wildcard = sizes["wildcards"] > sizes["flows"]
        self._capacity = max(sizes["wildcards"], sizes["flows"])
        self._encoder = encode.Encoder(p4info, self._target.device_id, wildcard=self._wildcard)
        self._encoder.arbitration(self._election_id)
        self._decoder = decode.Decoder(p4info, _SWITCH)
        request = p4r.ReadRequest(device_id=self._target.device_id)
        request.entities.add().meter_entry.meter_id = P4Layout(p4info).packet_in_meter_id
        for response in await self._call("Read", request.SerializeToString()):
            for entity in p4r.ReadResponse.FromString(response).entities:
                if (config := entity.meter_entry.config).pir > 0:
                    self._earlier_meter = encode.MeterRate(config.pir, config.pburst)

    async def _rules(self) -> list[m.Reading]:
        responses = await self._call("Read", self._encoder.read([_FLOWS]))
        return self._decoder.contents(responses, [])[0]

    async def _remove_rules(self) -> None:
        """Delete this client's rules, without the line's delays, and count the free entries."""
        rules = await self._rules()
        deletes = [(m.Op.DELETE, _FLOWS, key, None) for key, *_ in rules if key.label == LABEL]
        for start in range(0, len(deletes), _DELETES_PER_REQUEST):
            batch = deletes[start : start + _DELETES_PER_REQUEST]
            await self._call("Write", self._encoder.write(batch))
        others = [rule for rule in rules if rule[0].label != LABEL]
        self.free_entries = self._capacity - len(others)
        self._line.up(m.Connected(_SWITCH, others, {}))

    async def clear(self) -> None:
        """Drop the held writes, wait for the requests in flight, and delete this client's rules."""
        self._line.up(m.Disconnected(_SWITCH))
        await asyncio.gather(*self._calls)
        await self._remove_rules()

    async def _clean_up(self) -> None:
        """Leave the switch's rules and meter as they were, on a new connection if necessary."""
        try:
            try:
                await self.clear()
            except RpcError:
                assert self._channel
                self._channel.close()
                await asyncio.sleep(0.5)  # The switch must see that the old stream has ended.
                await self._become_primary()
                self._encoder.arbitration(self._election_id)
                await self.clear()
            if self._limits.packet_ins_per_s:
                await self._call("Write", self._encoder.packet_in_meter(self._earlier_meter))
        except (OSError, RpcError, RunError) as error:
            cause = error if isinstance(error, RunError) else self._explain(error)
            raise RunError(
                f"the calibration's rules could not be removed: {cause}. No packet matches these "
                "rules, and the next `flowbed calibrate` removes them"
            ) from None

    def _key(self, number: int) -> m.Key:
        flow = Flow.of("192.0.2.1", "192.0.2.2", 17, number, 9)
        return m.key_of(1, LABEL, Megaflow.under(flow, WHOLE) if self._wildcard else flow)

    def updates(self, op: m.Op, numbers: Iterable[int]) -> list[m.Update]:
        """Return the inserts or deletes of the rules with these numbers."""
        return [(op, _FLOWS, self._key(n), _DISCARD if op is m.Op.ADD else None) for n in numbers]

    async def write(self, updates: list[m.Update]) -> None:
        await self._request(m.Write(_SWITCH, next(self._requests), updates))

    async def read(self) -> None:
        """Read the whole flow table with its counters, as a poll does."""
        await self._request(m.Read(_SWITCH, next(self._requests), False))

    async def _request(self, command: m.Write | m.Read) -> None:
        response = self._responses[command.request] = asyncio.get_running_loop().create_future()
        try:
            self._line.down([command])
            await response
        finally:
            del self._responses[command.request]

    def _send(self, commands: list[m.Command]) -> None:
        for command in commands:
            assert isinstance(command, (m.Write, m.Read))
            call = asyncio.create_task(self._execute(command))
            self._calls.add(call)
            call.add_done_callback(self._calls.discard)

    async def _execute(self, command: m.Write | m.Read) -> None:
        """Make a request's RPC. It is never cancelled, so that `clear` sees its effect."""
        try:
            if isinstance(command, m.Write):
                await self._call("Write", self._encoder.write(command.updates))
                self._line.up(m.Written(_SWITCH, command.request, []))
            else:
                self._line.up(m.Stats(_SWITCH, command.request, await self._rules(), {}))
        except (RpcError, *decode.MALFORMED) as error:
            cause = decode.refusal(error) if isinstance(error, RpcError) else error
            what = "write" if isinstance(command, m.Write) else "read"
            if (response := self._responses.get(command.request)) and not response.done():
                response.set_exception(RunError(f"a {what} failed on the switch: {cause}"))

    def _on_event(self, event: m.Event) -> None:
        if isinstance(event, (m.Written, m.Stats)):
            response = self._responses.get(event.request)
            if response and not response.done():
                response.set_result(event)

    def send_misses(self, count: int) -> None:
        """Send packet-outs that the pipeline returns as misses, without using a data port."""
        assert self._channel
        if self._channel.closed:
            raise RpcError(rpc_code.UNAVAILABLE, "the switch closed the connection")
        message = self._encoder.packet_out(encode.MISS, payload=_FRAME)
        for _ in range(count):
            self._channel.send(self._stream, message)
        self._channel.flush()

    async def metered_misses(self) -> int:
        """Return how many misses the pipeline's packet-in meter has dropped."""
        responses = await self._call("Read", self._encoder.read_counter("drops"))
        return decode.drops(responses)["packet_in_limit"]
