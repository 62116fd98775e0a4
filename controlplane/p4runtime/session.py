"""The P4Runtime session with one switch.

A session connects, takes part in arbitration, and provisions the switch when it becomes primary. It
then turns the core's commands into requests, and the switch's messages into events. After any
failure it reports the cause and reconnects.

An observer's session leaves the switch to a user's own client. It is primary only while it loads
the pipeline. After that it has no stream, and it only reads.
"""

import asyncio
import contextlib
import logging
import ssl
import time
from collections.abc import Awaitable, Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import assert_never

from finsy.proto import U128, p4r, rpc_code

from controlplane import messages as m
from controlplane.controller import Controller
from controlplane.counters import CALL
from controlplane.p4runtime.clock import ControllerClock, SwitchTime
from controlplane.p4runtime.codec import decode, encode
from controlplane.p4runtime.diagnosis import KINDS, diagnose
from controlplane.p4runtime.digests import DigestFormat
from controlplane.p4runtime.hits import HitReader
from controlplane.p4runtime.messagelog import MessageLog
from controlplane.p4runtime.pipeline import CPU_PORT, CompiledP4, pipeline
from controlplane.p4runtime.rpc.client import ClientCall, GrpcChannel
from controlplane.p4runtime.rpc.connection import RpcError
from controlplane.table.poller import ANSWER_TIMEOUT_S

ELECTION_ID = 2 << 64
"""The default election id. It is above p4runtime-shell's, so a shell does not become primary."""
OBSERVER_ELECTION_ID = 1
"""The lowest valid election id. A switch may refuse a primary whose id is below an earlier one."""
RECONNECT_S = 0.1
LONGEST_RECONNECT_S = 30.0
HANDSHAKE_TIMEOUT_S = 4.0
"""The timeout for connecting, and for the response to the first arbitration request."""
SWITCH_TIMEOUT_S = 30.0
"""The timeout for each step of provisioning. A polled switch that sends no data for this long is
disconnected.
"""
UNANSWERED_PROBES = 5
"""After this many probes without any packet-in, the session reports a fault of the CPU port."""
MAX_PENDING_HIT_READS = 8
"""The limit on `ReadHits` commands queued for a switch that does not respond to them."""
MAX_UNSENT_BYTES = 64 << 20
"""The limit on the bytes of packet-outs queued for a switch that has stopped reading."""

log = logging.getLogger("controlplane")


@dataclass(frozen=True)
class Target:
    """Where a switch is, and how the controller identifies itself to that switch."""

    address: str
    """The address is HOST:PORT or unix:PATH."""
    device_id: int = 1
    tls: ssl.SSLContext | None = None
    election_id: int = ELECTION_ID
    observer: bool = False
    """Whether the session only loads a missing pipeline, and leaves the switch with no primary."""
    log: Path | None = None
    """The file for a readable log of the session's P4Runtime messages."""
    program: CompiledP4 | None = None
    """The P4 program to load. The default is the pipeline without an extension."""
    packet_in_meter: encode.MeterRate | None = None
    """The limit on the switch's misses that models a slow device. The core is not told of it."""


class Session:
    """Keeps one switch connected, executes commands on it, and passes its events to `feed`."""

    def __init__(
        self,
        switch: str,
        target: Target,
        controller: Controller,
        clock: ControllerClock,
        feed: Callable[[m.Event], None],
    ) -> None:
        self.ready = False
        """Whether this controller is primary and has provisioned the switch."""
        self.readable = False
        """Whether the tables can be read, as the primary, as a backup or as an observer."""
        self.observer = target.observer
        self.trouble = "the controller has not connected yet"
        """The reason why the session is not ready, for messages to the user."""
        self._switch = switch
        self._target = target
        self._clock = clock
        self._feed = feed
        self._counters = controller.counters
        self._faults = controller.faults
        self._costs = controller.context.costs
        table = controller.settings.table
        self._capacity = table.size_of(switch)
        paths = max(1024, sum(len(host.prefixes) for host in controller.topology.hosts))
        wildcard = table.shape.wildcard
        self._config = config = pipeline(
            self._capacity, table.acl_size, paths, wildcard, target.program
        )
        self._encoder = encode.Encoder(config.p4info, target.device_id, clock.slow, wildcard)
        self._decoder = decode.Decoder(config.p4info, switch)
        digests = {digest.preamble.name: digest for digest in config.p4info.digests}
        self._closed_id = digests["closed_t"].preamble.id
        self._formats = {
            digests[name].preamble.id: DigestFormat(digests[name], config.p4info.type_info)
            for name in controller.switches[switch].view.listeners
        }
        """The digests that the switch's policy listens to, by id."""
        self._enabled = {each.preamble.id: False for each in digests.values()}
        """Whether each digest of the program is to be enabled, by id."""
        self._enabled[self._closed_id] = controller.wants_closes
        self._enabled |= dict.fromkeys(self._formats, True)
        self._arbitrations: asyncio.Queue[p4r.MasterArbitrationUpdate | RpcError] = asyncio.Queue()
        self._election_id = target.election_id
        self._unanswered_probes = 0
        self._backoff_s = RECONNECT_S
        self._reads_at_poll = 0
        """The value of `GrpcChannel.reads`, the count of socket reads, at the latest poll."""
        self._silent_from_s = 0.0
        """The monotonic time of the latest poll that found `GrpcChannel.reads` changed."""
        self._reads: asyncio.Queue[m.Read] = asyncio.Queue()
        self._hit_reads: asyncio.Queue[m.ReadHits] = asyncio.Queue()
        self._writes: dict[tuple[type, int], ClientCall] = {}
        self._tasks: list[asyncio.Task[None]] = []
        self._hits = HitReader(self._send_hit_queries, clock.slow)
        self._hits_packet = p4r.PacketIn()
        """The latest response to a query of last-hit times."""
        self._switch_time = SwitchTime()
        self._channel: GrpcChannel
        self._stream: ClientCall

    async def run(self) -> None:
        """Connect, and reconnect with back-off after each failure, until cancelled."""
        if self._target.log is None:
            await self._stay_connected(GrpcChannel.connect)
        else:
            on_failure = partial(self._faults.report, self._switch, "log")
            message_log = MessageLog(self._target.log, self._config.p4info, on_failure)
            with contextlib.closing(message_log):
                await self._stay_connected(message_log.connect)

    async def _stay_connected(
        self, connect: Callable[[str, ssl.SSLContext | None], Awaitable[GrpcChannel]]
    ) -> None:
        target = self._target
        while True:
            channel = None
            try:
                async with asyncio.timeout(HANDSHAKE_TIMEOUT_S):
                    self._channel = channel = await connect(target.address, target.tls)
                try:
                    await (self._observe() if self.observer else self._run_stream())
                finally:
                    self.readable = False
                    channel.close()
            except (OSError, RpcError, *decode.MALFORMED) as error:
                spoke_http2 = channel.reads > 0 if channel else None
                diagnosis = diagnose(
                    error, target.address, target.device_id, bool(target.tls), spoke_http2
                )
                self._faults.report(self._switch, *diagnosis)
                self._stand_down(diagnosis.text)
                longer_s = min(max(2 * self._backoff_s, 1.0), LONGEST_RECONNECT_S)
                self._backoff_s = RECONNECT_S if diagnosis.transient else longer_s
            await asyncio.sleep(self._backoff_s)

    async def _observe(self) -> None:
        """See that the switch has a pipeline. Raises RpcError when the connection ends."""
        while await self._cookie() is None and not await self._load_and_leave():
            self.trouble = "another client is primary, and has not loaded a pipeline"
            await asyncio.sleep(1)
        self.readable = True
        self.trouble = "flowbed's controller is turned off"
        self._backoff_s = RECONNECT_S
        self._faults.clear(self._switch, *KINDS)
        await self._channel.disconnected()
        raise RpcError(rpc_code.UNAVAILABLE, "the switch closed the connection")

    async def _load_and_leave(self) -> bool:
        """Become primary, load the pipeline and end the stream. Return whether it was loaded."""
        update = await self._open_stream(OBSERVER_ELECTION_ID)
        if isinstance(update, RpcError):
            raise update
        primary = update.status.code == rpc_code.OK
        if primary:
            await self._load_pipeline()
            await self._set_packet_in_meter()
        # The election id is free for another client only when the switch has ended the stream too.
        self._channel.half_close(self._stream)
        async with asyncio.timeout(HANDSHAKE_TIMEOUT_S):
            while not isinstance(update, RpcError):
                update = await self._arbitrations.get()
        return primary

    async def _open_stream(self, election_id: int) -> p4r.MasterArbitrationUpdate | RpcError:
        """Open the stream, and return the response to its first arbitration request."""
        arbitrations = self._arbitrations = asyncio.Queue()

        def on_end(error: RpcError | None) -> None:
            arbitrations.put_nowait(
                error or RpcError(rpc_code.UNAVAILABLE, "the switch ended the stream")
            )

        self._stream = self._channel.start("StreamChannel", self._on_message, on_end)
        self._switch_time = SwitchTime()
        self._arbitrate(election_id)
        async with asyncio.timeout(HANDSHAKE_TIMEOUT_S):
            return await arbitrations.get()

    async def _run_stream(self) -> None:
        """Open the stream and follow arbitration updates. Raises RpcError when the stream ends."""
        update = await self._open_stream(self._target.election_id)
        try:
            while not isinstance(update, RpcError):
                if update.status.code == rpc_code.NOT_FOUND:
                    # There is no primary. A new one needs an id at least as high as the last one's.
                    self._stand_by("no controller is primary")
                    self._arbitrate(max(U128.decode(update.election_id), self._election_id))
                elif update.status.code != rpc_code.OK:
                    self._stand_by("another controller is primary")
                elif not self.ready:
                    await self._provision()
                update = await self._arbitrations.get()
        finally:
            self._cancel_tasks()
        raise update

    def _arbitrate(self, election_id: int) -> None:
        self._election_id = election_id
        self._channel.send(self._stream, self._encoder.arbitration(election_id))
        self._channel.flush()

    def _stand_by(self, reason: str) -> None:
        """Stay connected as a backup controller."""
        if reason != self.trouble:
            log.info("%s: %s", self._switch, reason)
        self._cancel_tasks()
        self._stand_down(reason)
        self.readable = True

    def _stand_down(self, trouble: str) -> None:
        """Mark the session as not ready, and tell the core if it was ready before."""
        self.trouble = trouble
        if self.ready:
            self.ready = False
            self._feed(m.Disconnected(self._switch))

    def _cancel_tasks(self) -> None:
        while self._tasks:
            self._tasks.pop().cancel()

    async def _load_pipeline(self) -> None:
        request = p4r.SetForwardingPipelineConfigRequest(
            device_id=self._target.device_id,
            election_id=U128.encode(self._election_id),
            action=p4r.SetForwardingPipelineConfigRequest.VERIFY_AND_COMMIT,
            config=self._config,
        )
        await self._channel.call(
            "SetForwardingPipelineConfig", request.SerializeToString(), SWITCH_TIMEOUT_S
        )

    async def _set_packet_in_meter(self) -> None:
        """Set the target's packet-in limit, or remove a limit that an earlier controller left."""
        await self._configure(self._encoder.packet_in_meter(self._target.packet_in_meter))

    async def _configure(self, request: bytes) -> None:
        """Write one update. A refusal is reported as a fault, and does not end the session."""
        try:
            await self._channel.call("Write", request, SWITCH_TIMEOUT_S)
        except RpcError as error:
            if error.code in (rpc_code.UNAVAILABLE, rpc_code.DEADLINE_EXCEEDED):
                raise
            self._statuses(error, 1)

    async def _provision(self) -> None:
        """Load the pipeline if the switch lacks it, read the tables, and send `Connected`."""
        call = partial(self._channel.call, timeout_s=SWITCH_TIMEOUT_S)
        encoder = self._encoder
        if restarted := await self._cookie() != self._config.cookie.cookie:
            await self._load_pipeline()
        for digest_id, enable in self._enabled.items():
            await self._configure(encoder.digest(digest_id, enable))
        await self._set_packet_in_meter()
        flows, others = self._decoder.contents(
            await call("Read", encoder.read(m.TableId)), m.TableId
        )
        idle_s = await self._idle_times(flows)
        self._reads = asyncio.Queue()
        self._hit_reads = asyncio.Queue()
        self._reads_at_poll = 0
        self._tasks = [asyncio.create_task(job) for job in (self._poll(), self._read_hits())]
        self.ready = True
        self.readable = True
        self.trouble = ""
        self._backoff_s = RECONNECT_S
        self._faults.clear(self._switch, *KINDS)
        log.info("%s: primary, with %d rules in place", self._switch, len(flows))
        self._feed(m.Connected(self._switch, flows, others, restarted, idle_s))

    async def _idle_times(self, flows: list[m.Reading]) -> dict[m.Key, float]:
        """Return the seconds since the last hit, for each of these rules that has been hit."""
        slots = {k: a.slot for k, a, packets, _ in flows if packets and a.slot < self._capacity}
        if not slots:
            return {}
        read_s, hits_s = await self._hits.read(list(slots.values()))
        return {key: read_s - s for key, s in zip(slots, hits_s, strict=True) if 0 < s <= read_s}

    async def rules(self) -> tuple[list[m.Reading], dict[m.Key, float]]:
        """Read the switch's rules, and the seconds since each was last hit, if it ever was.

        Only the primary can read the times, because that takes a packet-out. Raises RpcError or
        TimeoutError.
        """
        flows, _ = await self._inspect([])
        return flows, await self._idle_times(flows) if self.ready else {}

    async def registers(self) -> m.Registers:
        """Read the occupancy registers now, without starting a new period of `active_entries`.

        Only the primary can read the registers. Any other session counts the tables' entries, and
        reports no active entries. Raises RpcError or TimeoutError.
        """
        if self.ready:
            await self._hits.read([])
            return self._decoder.registers(self._hits_packet)
        flows, others = await self._inspect([m.TableId.ACL])
        return m.Registers(self._switch, len(flows), len(others[m.TableId.ACL]), 0)

    async def _inspect(self, others: list[m.TableId]) -> tuple[list[m.Reading], m.Contents]:
        """Read the rules of both flow tables, as another client may use either, and `others`."""
        if not self.readable:
            raise RpcError(rpc_code.UNAVAILABLE, self.trouble)
        request = self._encoder.read(others) + self._encoder.read_both_flow_tables()
        responses = await self._channel.call("Read", request, SWITCH_TIMEOUT_S * self._clock.slow)
        try:
            return self._decoder.contents(responses, others)
        except decode.MALFORMED as error:
            text = "an entry cannot be decoded; has another client loaded a different pipeline?"
            raise RpcError(rpc_code.INTERNAL, text) from error

    async def _cookie(self) -> int | None:
        """Return the cookie of the switch's pipeline, or None if the switch has no pipeline."""
        request = p4r.GetForwardingPipelineConfigRequest(
            device_id=self._target.device_id,
            response_type=p4r.GetForwardingPipelineConfigRequest.COOKIE_ONLY,
        )
        try:
            responses = await self._channel.call(
                "GetForwardingPipelineConfig", request.SerializeToString(), SWITCH_TIMEOUT_S
            )
        except RpcError as error:
            if error.code == rpc_code.FAILED_PRECONDITION:
                return None
            raise
        return p4r.GetForwardingPipelineConfigResponse.FromString(responses[0]).config.cookie.cookie

    async def _counter(self, name: str) -> list[bytes]:
        """Return the responses to a read of a counter, or an empty list if the read fails."""
        if self.readable:
            with contextlib.suppress(RpcError):
                request = self._encoder.read_counter(name)
                return await self._channel.call("Read", request, ANSWER_TIMEOUT_S)
        return []

    async def drops(self) -> dict[str, int]:
        """Return the switch's dropped packets by reason, or {} if they cannot be read."""
        return decode.drops(responses) if (responses := await self._counter("drops")) else {}

    async def arrivals(self) -> m.Arrivals:
        """Return the switch's packet counts since it started, or zeros if they cannot be read."""
        return decode.arrivals(await self._counter("arrivals"))

    def _on_message(self, data: bytes) -> None:
        try:
            event = self._event(p4r.StreamMessageResponse.FromString(data))
        except decode.MALFORMED as error:
            self._report_malformed("a stream message", error)
        else:
            if event and not self.observer:
                self._feed(event)

    def _report_malformed(self, what: str, error: Exception) -> None:
        self._counters.malformed += 1
        cause = f"field {error} is missing" if isinstance(error, KeyError) else error
        text = (
            f"{what} was skipped because the controller cannot decode it ({cause}); "
            "check any changes to the P4 program against docs/pipeline.md"
        )
        self._faults.report(self._switch, "malformed", text)

    def _event(self, message: p4r.StreamMessageResponse) -> m.Event | None:
        """Handle a stream message, and return the event for the core if there is one."""
        kind = message.WhichOneof("update")
        if kind == "packet":
            self._unanswered_probes = 0
            event, time_us = self._decoder.packet_in(message.packet)
            stamped_s = self._switch_time.on_timestamp(time_us)
            if isinstance(event, m.PacketIn):
                event.missed_s = self._clock.at(stamped_s)
            if not isinstance(event, bytes):
                return event
            self._hits_packet = message.packet
            self._hits.on_response(event, time_us)
        elif kind == "idle_timeout_notification":
            return self._decoder.idle_notification(message.idle_timeout_notification)
        elif kind == "digest":
            return self._on_digest_list(message.digest)
        elif kind == "arbitration":
            self._arbitrations.put_nowait(message.arbitration)
        elif kind == "error":
            text = (
                f"the switch refuses messages on the stream ({message.error.message}); "
                "check that no other client has changed its pipeline, and restart the switch"
            )
            self._faults.report(self._switch, "stream_error", text)
        return None

    def _on_digest_list(self, digests: p4r.DigestList) -> m.Closed | None:
        """Acknowledge a digest list, and pass it on if the policy listens to its struct.

        Return the event for `on_close` if the list reports TCP FINs and RSTs.
        """
        ack = p4r.DigestListAck(digest_id=digests.digest_id, list_id=digests.list_id)
        request = p4r.StreamMessageRequest(digest_ack=ack)
        self._channel.send(self._stream, request.SerializeToString())
        self._channel.flush()  # The switch suppresses equal digests until it has the ack.
        if digests.digest_id not in self._enabled:
            raise ValueError(f"the program has no digest with the id {digests.digest_id}")
        if (layout := self._formats.get(digests.digest_id)) and not self.observer:
            items = self._decoded(layout, digests)
            self._feed(m.Digests(self._switch, layout.name, len(digests.data), items))
        if digests.digest_id == self._closed_id:
            return self._decoder.closed(digests)
        self._costs.add(2, CALL + digests.ByteSize())
        return None

    def _decoded(self, layout: DigestFormat, digests: p4r.DigestList) -> Iterator[dict[str, int]]:
        """Yield the fields of each digest of a list, and skip a digest that is malformed."""
        for data in digests.data:
            try:
                yield layout.decode(data)
            except ValueError as error:
                self._report_malformed(f"a digest {layout.name}", error)

    def carry_out(self, commands: list[m.Command]) -> None:
        """Send commands to the switch. They are discarded while the session is not ready."""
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
                if self._hit_reads.qsize() < MAX_PENDING_HIT_READS:  # Otherwise the core retries.
                    self._hit_reads.put_nowait(command)
            else:
                assert_never(command)
        channel.flush()
        if len(stream.unsent) > MAX_UNSENT_BYTES:
            channel.close("the switch has stopped reading")

    def _probe(self) -> None:
        """Request the occupancy registers, and report a fault if several probes go unanswered."""
        self._channel.send(self._stream, self._encoder.packet_out(encode.PROBE))
        self._unanswered_probes += 1
        if self._unanswered_probes == UNANSWERED_PROBES:
            text = (
                "the switch sends no packet-ins; check that it is not frozen, and that it was "
                f"started with --cpu-port {CPU_PORT}"
            )
            self._faults.report(self._switch, "cpu_port", text)

    def _send_hit_queries(self, queries: list[bytes]) -> None:
        for query in queries:
            message = self._encoder.packet_out(encode.READ_HITS, payload=query)
            self._channel.send(self._stream, message)
        self._channel.flush()

    def _statuses(self, error: RpcError | None, count: int) -> list[m.Status]:
        """Return the status of each of a write's `count` updates, and report a refused write."""
        statuses = decode.statuses(error, count)
        # The core decides whether a full table is a fault.
        if error and max(statuses) > m.Status.FULL and not self._channel.closed:
            text = (
                f"the switch refuses writes ({decode.refusal(error)}); check that this controller "
                "may write, and that nothing else changes the switch's pipeline"
            )
            self._faults.report(self._switch, "refused_write", text)
        return statuses

    def _write(
        self,
        write: m.Write | m.WriteTimers,
        message: bytes,
        event_type: type[m.Written | m.TimersWritten],
    ) -> None:
        """Start a Write RPC, and pass its outcome to the core as an event of type `event_type`."""
        channel = self._channel
        name = (type(write), write.request)

        def on_end(error: RpcError | None) -> None:
            self._writes.pop(name, None)
            if not channel.closed:  # Otherwise the next connection reads the tables afresh.
                statuses = self._statuses(error, len(write.updates))
                self._feed(event_type(self._switch, write.request, statuses))

        self._writes[name] = channel.start("Write", lambda _: None, on_end, message)

    def _cancel(self, write: m.Write | m.WriteTimers) -> None:
        if request := self._writes.pop((type(write), write.request), None):
            self._channel.cancel(request)

    async def _read_hits(self) -> None:
        """Execute the queued `ReadHits` commands, one at a time."""
        while True:
            command = await self._hit_reads.get()
            with contextlib.suppress(TimeoutError):  # The core asks again.
                times = await self._hits.read(command.slots)
                self._feed(m.Hits(self._switch, command.request, *times))

    async def _poll(self) -> None:
        """Execute the queued table reads, one at a time. The core counts unanswered reads."""
        while True:
            read = await self._reads.get()
            if not self._reads.empty():  # The core abandoned this read when it sent a newer one.
                continue
            # A switch that loses power does not close its connection, so silence is the only sign.
            if self._reads_at_poll != self._channel.reads:
                self._reads_at_poll = self._channel.reads
                self._silent_from_s = time.monotonic()
            elif time.monotonic() - self._silent_from_s > SWITCH_TIMEOUT_S:
                self._channel.close("the switch has stopped responding")
            try:
                self._feed(await self._read(read, ANSWER_TIMEOUT_S))
            except RpcError as error:
                if not self._channel.closed:
                    text = (
                        f"the switch's tables cannot be read ({error}), so they are not "
                        "reconciled; if they were changed through Thrift, restart the switch"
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
        responses = await self._channel.call("Read", request, timeout_s * self._clock.slow)
        return m.Stats(self._switch, read.request, *self._decoder.contents(responses, tables))
