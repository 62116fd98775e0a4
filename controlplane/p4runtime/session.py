"""The connection to one switch: arbitration, provisioning, and carrying out commands."""

import asyncio
import contextlib
import logging
import ssl
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import assert_never

from finsy.proto import U128, p4r, rpc_code

from controlplane import messages as m
from controlplane.controller import Controller
from controlplane.p4runtime.clock import ControllerClock, SwitchTime
from controlplane.p4runtime.codec import decode, encode
from controlplane.p4runtime.diagnosis import KINDS, diagnose
from controlplane.p4runtime.hits import HitReader
from controlplane.p4runtime.pipeline import CPU_PORT, pipeline
from controlplane.p4runtime.rpc.client import ClientCall, GrpcChannel
from controlplane.p4runtime.rpc.connection import RpcError
from controlplane.table.poller import ANSWER_TIMEOUT_S

ELECTION_ID = 2 << 64
"""Above p4runtime-shell's default, so that a shell opened by hand does not take over."""
RECONNECT_S = 0.1
LONGEST_RECONNECT_S = 30.0
HANDSHAKE_TIMEOUT_S = 4.0
"""For connecting, and for the answer to a bid."""
SWITCH_TIMEOUT_S = 30.0
"""For each step of provisioning, and for any sign of life after a poll."""
UNANSWERED_PROBES = 5
MAX_PENDING_HIT_READS = 8
"""Reads of hits that may wait for a switch that does not answer them."""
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
        controller: Controller,
        clock: ControllerClock,
        feed: Callable[[m.Event], None],
    ) -> None:
        self.ready = False
        self.trouble = "not yet tried"
        """Why it is not ready."""
        self._switch = switch
        self._target = target
        self._clock = clock
        self._feed = feed
        self._counters = controller.counters
        self._faults = controller.faults
        self._wants_closes = controller.wants_closes
        table = controller.settings.table
        self._capacity = table.size_of(switch)
        paths = max(1024, sum(len(host.prefixes) for host in controller.topology.hosts))
        wildcard = table.shape.wildcard
        self._config = config = pipeline(self._capacity, table.acl_size, paths, wildcard)
        self._encoder = encode.Encoder(config.p4info, target.device_id, clock.slow, wildcard)
        self._decoder = decode.Decoder(config.p4info, switch)
        self._news: asyncio.Queue[p4r.MasterArbitrationUpdate | RpcError] = asyncio.Queue()
        self._election_id = target.election_id
        self._unanswered = 0
        self._pause_s = RECONNECT_S
        self._heard = 0
        self._silent_from_s = 0.0  # the channel's reads, as of some poll
        self._reads: asyncio.Queue[m.Read] = asyncio.Queue()
        self._questions: asyncio.Queue[m.ReadHits] = asyncio.Queue()
        self._writes: dict[tuple[type, int], ClientCall] = {}
        self._jobs: list[asyncio.Task[None]] = []
        self._hits = HitReader(self._ask_hits, clock.slow)
        self._time = SwitchTime()
        self._channel: GrpcChannel
        self._stream: ClientCall

    async def run(self) -> None:
        """Stay connected, until cancelled."""
        target = self._target
        while True:
            channel = None
            try:
                async with asyncio.timeout(HANDSHAKE_TIMEOUT_S):
                    self._channel = channel = await GrpcChannel.connect(target.address, target.tls)
                try:
                    await self._converse()
                finally:
                    channel.close()
            except (OSError, RpcError, *decode.MALFORMED) as error:
                spoke = channel.reads > 0 if channel else None
                found = diagnose(error, target.address, target.device_id, bool(target.tls), spoke)
                self._faults.report(self._switch, *found)
                self._stand_down(found.text)
                longer_s = min(max(2 * self._pause_s, 1.0), LONGEST_RECONNECT_S)
                self._pause_s = RECONNECT_S if found.passing else longer_s
            await asyncio.sleep(self._pause_s)

    async def _converse(self) -> None:
        news = self._news = asyncio.Queue()

        def on_end(error: RpcError | None) -> None:
            news.put_nowait(error or RpcError(rpc_code.UNAVAILABLE, "the switch ended the stream"))

        self._stream = self._channel.start("StreamChannel", self._on_message, on_end)
        self._time = SwitchTime()
        self._bid(self._target.election_id)
        async with asyncio.timeout(HANDSHAKE_TIMEOUT_S):
            update = await news.get()
        try:
            while not isinstance(update, RpcError):
                if update.status.code == rpc_code.NOT_FOUND:
                    # Nobody is primary, and only a bid as high as the last primary's will do.
                    self._stand_by("no controller is primary")
                    self._bid(max(U128.decode(update.election_id), self._election_id))
                elif update.status.code != rpc_code.OK:
                    self._stand_by("another controller is primary")
                elif not self.ready:
                    await self._provision()
                update = await news.get()
        finally:
            self._end_jobs()
        raise update

    def _bid(self, election_id: int) -> None:
        self._election_id = election_id
        self._channel.send(self._stream, self._encoder.arbitration(election_id))
        self._channel.flush()

    def _stand_by(self, why: str) -> None:
        if why != self.trouble:
            log.info("%s: %s", self._switch, why)
        self._end_jobs()
        self._stand_down(why)

    def _stand_down(self, trouble: str) -> None:
        self.trouble = trouble
        if self.ready:
            self.ready = False
            self._feed(m.Disconnected(self._switch))

    def _end_jobs(self) -> None:
        while self._jobs:
            self._jobs.pop().cancel()

    async def _provision(self) -> None:
        call = partial(self._channel.call, timeout_s=SWITCH_TIMEOUT_S)
        encoder = self._encoder
        if restarted := await self._cookie() != self._config.cookie.cookie:
            request = p4r.SetForwardingPipelineConfigRequest(
                device_id=self._target.device_id,
                election_id=U128.encode(self._election_id),
                action=p4r.SetForwardingPipelineConfigRequest.VERIFY_AND_COMMIT,
                config=self._config,
            )
            await call("SetForwardingPipelineConfig", request.SerializeToString())
        try:
            await call("Write", encoder.digest(self._wants_closes))
        except RpcError as error:
            if error.code in (rpc_code.UNAVAILABLE, rpc_code.DEADLINE_EXCEEDED):
                raise
            self._statuses(error, 1)
        flows, others = self._decoder.contents(
            await call("Read", encoder.read(m.TableId)), m.TableId
        )
        idle_s = await self._idle_times(flows)
        self._reads = asyncio.Queue()
        self._questions = asyncio.Queue()
        self._heard = 0
        self._jobs = [asyncio.create_task(job) for job in (self._poll(), self._read_hits())]
        self.ready = True
        self.trouble = ""
        self._pause_s = RECONNECT_S
        self._faults.clear(self._switch, *KINDS)
        log.info("%s: primary, with %d rules in place", self._switch, len(flows))
        self._feed(m.Connected(self._switch, flows, others, restarted, idle_s))

    async def _idle_times(self, flows: list[m.Reading]) -> dict[m.Key, float]:
        slots = {k: a.slot for k, a, packets, _ in flows if packets and a.slot < self._capacity}
        if not slots:
            return {}
        read_s, hits_s = await self._hits.read(list(slots.values()))
        return {key: read_s - s for key, s in zip(slots, hits_s, strict=True) if 0 < s <= read_s}

    async def rules(self) -> tuple[list[m.Reading], dict[m.Key, float]]:
        """Read afresh, with how long ago each was hit, if ever. Raises RpcError or TimeoutError."""
        flows = (await self._read(m.Read(self._switch, 0, False), SWITCH_TIMEOUT_S)).flows
        return list(flows), await self._idle_times(list(flows))

    async def _cookie(self) -> int | None:
        request = p4r.GetForwardingPipelineConfigRequest(
            device_id=self._target.device_id,
            response_type=p4r.GetForwardingPipelineConfigRequest.COOKIE_ONLY,
        )
        try:
            answers = await self._channel.call(
                "GetForwardingPipelineConfig", request.SerializeToString(), SWITCH_TIMEOUT_S
            )
        except RpcError as error:
            if error.code == rpc_code.FAILED_PRECONDITION:  # it has no pipeline
                return None
            raise
        return p4r.GetForwardingPipelineConfigResponse.FromString(answers[0]).config.cookie.cookie

    async def _counter(self, name: str) -> list[bytes]:
        if self.ready:
            with contextlib.suppress(RpcError):
                request = self._encoder.read_counter(name)
                return await self._channel.call("Read", request, ANSWER_TIMEOUT_S)
        return []

    async def drops(self) -> dict[str, int]:
        """The packets that the switch has dropped, by reason. Empty if it does not say."""
        return decode.drops(answers) if (answers := await self._counter("drops")) else {}

    async def arrivals(self) -> m.Arrivals:
        """Since the switch started. All 0 if it does not say."""
        return decode.arrivals(await self._counter("arrivals"))

    def _on_message(self, data: bytes) -> None:
        try:
            event = self._event(p4r.StreamMessageResponse.FromString(data))
        except decode.MALFORMED as error:
            self._report_malformed("a stream message", error)
        else:
            if event:
                self._feed(event)

    def _report_malformed(self, what: str, error: Exception) -> None:
        self._counters.malformed += 1
        cause = f"it lacks field {error}" if isinstance(error, KeyError) else error
        text = (
            f"{what} was skipped because the controller cannot decode it ({cause}); "
            "check any changes to the P4 program against docs/pipeline.md"
        )
        self._faults.report(self._switch, "malformed", text)

    def _event(self, message: p4r.StreamMessageResponse) -> m.Event | None:
        kind = message.WhichOneof("update")
        if kind == "packet":
            self._unanswered = 0
            event, time_us = self._decoder.packet_in(message.packet)
            stamped_s = self._time.heard(time_us)
            if isinstance(event, m.PacketIn):
                event.missed_s = self._clock.at(stamped_s)
            if not isinstance(event, bytes):
                return event
            self._hits.on_answer(event, time_us)
        elif kind == "idle_timeout_notification":
            return self._decoder.notices(message.idle_timeout_notification)
        elif kind == "digest":
            digest = message.digest
            ack = p4r.DigestListAck(digest_id=digest.digest_id, list_id=digest.list_id)
            request = p4r.StreamMessageRequest(digest_ack=ack)
            self._channel.send(self._stream, request.SerializeToString())
            return self._decoder.closed(digest)
        elif kind == "arbitration":
            self._news.put_nowait(message.arbitration)
        elif kind == "error":
            text = (
                f"it refuses what is sent on the stream ({message.error.message}); "
                "check that no other client has changed its pipeline, and restart it"
            )
            self._faults.report(self._switch, "stream_error", text)
        return None

    def carry_out(self, commands: list[m.Command]) -> None:
        if not self.ready:
            return
        channel = self._channel
        stream = self._stream
        packet_out = self._encoder.packet_out
        for command in commands:
            if isinstance(command, m.PacketOut):
                channel.send(stream, packet_out(encode.SEND, command.port, 0, 0, command.packet))
            elif isinstance(command, m.Write):
                self._write(command, self._encoder.write(command.updates), m.Written)
            elif isinstance(command, m.WriteTimers):
                self._write(command, self._encoder.timers(command.updates), m.TimersWritten)
            elif isinstance(command, m.SetOccupancy):
                counts = command.flow_entries, command.acl_entries
                channel.send(stream, packet_out(encode.SET_OCCUPANCY, 0, *counts))
            elif isinstance(command, m.Probe):
                self._probe()
            elif isinstance(command, m.Read):
                self._reads.put_nowait(command)
            elif isinstance(command, m.Cancel):
                self._cancel(command.write)
            elif isinstance(command, m.ReadHits):
                if self._questions.qsize() < MAX_PENDING_HIT_READS:  # If not, the core asks again.
                    self._questions.put_nowait(command)
            else:
                assert_never(command)
        channel.flush()
        if len(stream.unsent) > MAX_UNSENT:
            channel.close("the switch has stopped reading")

    def _probe(self) -> None:
        self._channel.send(self._stream, self._encoder.packet_out(encode.PROBE))
        self._unanswered += 1
        if self._unanswered == UNANSWERED_PROBES:
            text = f"no packet comes up; if it is not frozen, start it with --cpu-port {CPU_PORT}"
            self._faults.report(self._switch, "cpu_port", text)

    def _ask_hits(self, queries: list[bytes]) -> None:
        for query in queries:
            message = self._encoder.packet_out(encode.READ_HITS, payload=query)
            self._channel.send(self._stream, message)
        self._channel.flush()

    def _statuses(self, error: RpcError | None, count: int) -> list[m.Status]:
        statuses = decode.statuses(error, count)
        # Whether a full table is a fault is for the core to say.
        if error and max(statuses) > m.Status.FULL and not self._channel.closed:
            text = (
                f"it refuses writes ({decode.refusal(error)}); check that this controller may "
                "write, and that nothing else changes its pipeline"
            )
            self._faults.report(self._switch, "refused_write", text)
        return statuses

    def _write(
        self,
        write: m.Write | m.WriteTimers,
        message: bytes,
        answer: type[m.Written | m.TimersWritten],
    ) -> None:
        channel = self._channel
        name = (type(write), write.request)

        def on_end(error: RpcError | None) -> None:
            self._writes.pop(name, None)
            if not channel.closed:  # otherwise the next connection finds out what happened
                statuses = self._statuses(error, len(write.updates))
                self._feed(answer(self._switch, write.request, statuses))

        self._writes[name] = channel.start("Write", lambda _: None, on_end, message)

    def _cancel(self, write: m.Write | m.WriteTimers) -> None:
        if request := self._writes.pop((type(write), write.request), None):
            self._channel.cancel(request)

    async def _read_hits(self) -> None:
        while True:
            question = await self._questions.get()
            with contextlib.suppress(TimeoutError):  # the core asks again
                stamps = await self._hits.read(question.slots)
                self._feed(m.Hits(self._switch, question.request, *stamps))

    async def _poll(self) -> None:
        """Carry out reads, one at a time. The core counts those that get no answer."""
        while True:
            read = await self._reads.get()
            if not self._reads.empty():  # the core has given this one up
                continue
            # A switch that loses power closes no connection. Only its silence tells.
            if self._heard != self._channel.reads:
                self._heard = self._channel.reads
                self._silent_from_s = time.monotonic()
            elif time.monotonic() - self._silent_from_s > SWITCH_TIMEOUT_S:
                self._channel.close("it has fallen silent")
            try:
                self._feed(await self._read(read, ANSWER_TIMEOUT_S))
            except RpcError as error:
                if not self._channel.closed:
                    text = (
                        f"its tables cannot be read ({error}), so nothing is repaired; "
                        "if they were changed through Thrift, restart it"
                    )
                    self._faults.report(self._switch, "failed_poll", text)
            except decode.MALFORMED as error:
                self._report_malformed("a table entry", error)

    async def _read(self, read: m.Read, timeout_s: float) -> m.Stats:
        if read.only:
            tables = [read.only.table]
            request = self._encoder.read_keys(read.only.keys)
        else:
            tables = (
                [m.TableId.FLOWS, m.TableId.ACL, m.TableId.PATHS]
                if read.all_tables
                else [m.TableId.FLOWS]
            )
            request = self._encoder.read(tables)
        answers = await self._channel.call("Read", request, timeout_s * self._clock.slow)
        return m.Stats(self._switch, read.request, *self._decoder.contents(answers, tables))
