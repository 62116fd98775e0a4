"""The connection to one switch: arbitration, provisioning, and carrying out commands."""

import asyncio
import contextlib
import logging
import ssl
from collections.abc import Callable
from dataclasses import dataclass

from finsy.proto import U128, p4r, rpc_code

from controlplane import messages as m
from controlplane.counters import Counters
from controlplane.p4runtime import decode, encode
from controlplane.p4runtime.channel import Channel
from controlplane.p4runtime.connection import Call, RpcError
from controlplane.p4runtime.pipeline import CPU_PORT

ELECTION_ID = 2 << 64
"""Above p4runtime-shell's default, so that a shell opened by hand does not take over."""
RECONNECT_S = 0.1
PATIENCE_S = 30.0
"""For connecting and provisioning, and for an answer to a poll."""
UNANSWERED_PROBES = 5
MAX_UNSENT = 64 << 20
"""Bytes of packet-outs that may wait for a switch that has stopped reading."""

log = logging.getLogger("controlplane")


@dataclass(frozen=True)
class Target:
    address: str
    """HOST:PORT or unix:PATH."""
    device_id: int = 1
    tls: ssl.SSLContext | None = None
    election_id: int = ELECTION_ID


class Session:
    def __init__(
        self,
        switch: str,
        target: Target,
        config: p4r.ForwardingPipelineConfig,
        wants_closes: bool,
        counters: Counters,
        feed: Callable[[m.Event], None],
    ) -> None:
        self.ready = False
        self.trouble = "not yet tried"
        """Why it is not ready."""
        self._switch, self._target, self._config = switch, target, config
        self._wants_closes, self._counters, self._feed = wants_closes, counters, feed
        self._encoder = encode.Encoder(config.p4info, target.device_id)
        self._decoder = decode.Decoder(config.p4info, switch)
        self._news: asyncio.Queue[p4r.MasterArbitrationUpdate | RpcError] = asyncio.Queue()
        self._election_id = target.election_id
        self._unanswered, self._poll_trouble = 0, ""
        self._channel: Channel
        self._stream: Call

    async def run(self) -> None:
        """Stay connected, until cancelled."""
        while True:
            try:
                async with asyncio.timeout(PATIENCE_S):
                    self._channel = await Channel.connect(self._target.address, self._target.tls)
                try:
                    await self._converse()
                finally:
                    self._channel.close()
            except (OSError, RpcError, *decode.MALFORMED) as error:
                self._stand_down(str(error) or "it does not answer")
            await asyncio.sleep(RECONNECT_S)

    async def _converse(self) -> None:
        news = self._news = asyncio.Queue()

        def on_end(error: RpcError | None) -> None:
            news.put_nowait(error or RpcError(rpc_code.UNAVAILABLE, "the switch ended the stream"))

        self._stream = self._channel.start("StreamChannel", self._on_message, on_end)
        self._bid(self._target.election_id)
        while True:
            update = await news.get()
            if isinstance(update, RpcError):
                raise update
            if update.status.code == rpc_code.NOT_FOUND:
                # Nobody is primary, and only a bid as high as the last primary's will do.
                self._stand_down("no controller is primary")
                self._bid(max(U128.decode(update.election_id), self._election_id))
            elif update.status.code != rpc_code.OK:
                self._stand_down("another controller is primary")
            elif not self.ready:
                async with asyncio.timeout(PATIENCE_S):
                    await self._provision()

    def _bid(self, election_id: int) -> None:
        self._election_id = election_id
        self._channel.send(self._stream, self._encoder.arbitration(election_id))
        self._channel.flush()

    def _stand_down(self, trouble: str) -> None:
        if trouble != self.trouble:
            log.info("%s: %s", self._switch, trouble)
        self.trouble = trouble
        if self.ready:
            self.ready = False
            self._feed(m.Disconnected(self._switch))

    async def _provision(self) -> None:
        device_id = self._target.device_id
        if await self._cookie() != self._config.cookie.cookie:  # loading clears the tables
            request = p4r.SetForwardingPipelineConfigRequest(
                device_id=device_id,
                election_id=U128.encode(self._election_id),
                action=p4r.SetForwardingPipelineConfigRequest.VERIFY_AND_COMMIT,
                config=self._config,
            )
            await self._channel.call("SetForwardingPipelineConfig", request.SerializeToString())
        try:
            await self._channel.call("Write", self._encoder.digest(self._wants_closes))
        except RpcError as error:
            if decode.statuses(error, 1)[0] not in (m.Status.EXISTS, m.Status.MISSING):
                raise
        flows, others = await self.read(*m.Table)
        self.ready, self.trouble = True, ""
        log.info("%s: primary, with %d rules in place", self._switch, len(flows))
        self._feed(m.Connected(self._switch, flows, others))

    async def _cookie(self) -> int | None:
        request = p4r.GetForwardingPipelineConfigRequest(
            device_id=self._target.device_id,
            response_type=p4r.GetForwardingPipelineConfigRequest.COOKIE_ONLY,
        )
        try:
            answers = await self._channel.call(
                "GetForwardingPipelineConfig", request.SerializeToString()
            )
        except RpcError as error:
            if error.code == rpc_code.FAILED_PRECONDITION:  # it has no pipeline
                return None
            raise
        return p4r.GetForwardingPipelineConfigResponse.FromString(answers[0]).config.cookie.cookie

    async def read(self, *tables: m.Table) -> tuple[list[m.Reading], m.Contents]:
        answers = await self._channel.call("Read", self._encoder.read(tables))
        return self._decoder.contents(answers, tables)

    async def drops(self) -> dict[str, int]:
        """The packets that the switch has dropped, by reason."""
        if self.ready:
            with contextlib.suppress(RpcError):
                return decode.drops(await self._channel.call("Read", self._encoder.read_drops()))
        return {}

    def _on_message(self, data: bytes) -> None:
        event: m.Event
        try:
            message = p4r.StreamMessageResponse.FromString(data)
            kind = message.WhichOneof("update")
            if kind == "packet":
                self._unanswered = 0
                event = self._decoder.packet_in(message.packet)
            elif kind == "idle_timeout_notification":
                event = self._decoder.idle(message.idle_timeout_notification)
            elif kind == "digest":
                digest = message.digest
                ack = p4r.DigestListAck(digest_id=digest.digest_id, list_id=digest.list_id)
                request = p4r.StreamMessageRequest(digest_ack=ack)
                self._channel.send(self._stream, request.SerializeToString())
                event = self._decoder.closed(digest)
            else:
                if kind == "arbitration":
                    self._news.put_nowait(message.arbitration)
                return
        except decode.MALFORMED:
            self._counters.malformed += 1
        else:
            self._feed(event)

    def carry_out(self, commands: list[m.Command]) -> None:
        if not self.ready:
            return
        channel, stream, packet_out = self._channel, self._stream, self._encoder.packet_out
        for command in commands:
            if isinstance(command, m.PacketOut):
                channel.send(stream, packet_out(encode.SEND, command.port, 0, 0, command.packet))
            elif isinstance(command, m.Write):
                self._write(command)
            elif isinstance(command, m.SetOccupancy):
                counts = command.flow_entries, command.acl_entries
                channel.send(stream, packet_out(encode.SET_OCCUPANCY, 0, *counts))
            elif isinstance(command, m.Probe):
                self._probe()
            else:
                self._poll(command)
        channel.flush()
        if len(stream.unsent) > MAX_UNSENT:
            channel.close("the switch has stopped reading")

    def _probe(self) -> None:
        self._channel.send(self._stream, self._encoder.packet_out(encode.PROBE))
        self._unanswered += 1
        if self._unanswered == UNANSWERED_PROBES:
            log.warning("%s: no packet comes up; has it --cpu-port %d?", self._switch, CPU_PORT)

    def _write(self, write: m.Write) -> None:
        def on_end(error: RpcError | None) -> None:
            if not self._channel.closed:  # otherwise the next connection finds out what happened
                statuses = decode.statuses(error, len(write.changes))
                self._feed(m.Written(self._switch, write.request, statuses))

        self._channel.start("Write", lambda _: None, on_end, self._encoder.write(write.changes))

    def _poll(self, read: m.Read) -> None:
        tables = [m.Table.FLOWS, m.Table.ACL, m.Table.PATHS] if read.audit else [m.Table.FLOWS]
        answers: list[bytes] = []
        # A switch that loses power closes no connection. Only its silence tells.
        silence = asyncio.get_running_loop().call_later(
            PATIENCE_S, self._channel.close, "the switch does not answer"
        )

        def on_end(error: RpcError | None) -> None:
            silence.cancel()
            if error and not self._channel.closed:
                self._counters.polls_failed += 1
                if str(error) != self._poll_trouble:
                    log.warning("%s: its tables cannot be read: %s", self._switch, error)
            self._poll_trouble = str(error or "")
            if error is None:
                try:
                    flows, others = self._decoder.contents(answers, tables)
                except decode.MALFORMED:
                    self._counters.malformed += 1
                else:
                    self._feed(m.Stats(self._switch, read.request, flows, others))

        self._channel.start("Read", answers.append, on_end, self._encoder.read(tables))
