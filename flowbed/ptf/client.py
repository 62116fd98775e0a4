"""A blocking P4Runtime client for tests, built on grpcio and Finsy.

It shares no code with the controller's own client, so tests can check one against the other.
"""

import queue
import threading
from typing import Any

import finsy as fy
import grpc
from finsy.p4entity import decode_entity, decode_stream, encode_entities, encode_updates
from finsy.proto import U128, p4i, p4r, p4r_grpc, rpc_code, rpc_status

from controlplane.errors import RunError
from flowbed.live.folder import DEVICE_ID

TIMEOUT_S = 30.0
_CHANNEL_OPTIONS = [
    ("grpc.enable_http_proxy", 0),
    ("grpc.initial_reconnect_backoff_ms", 100),
    ("grpc.max_reconnect_backoff_ms", 100),
    ("grpc.max_metadata_size", 1 << 20),
]
_ELECTION_ID = 10


def _schema(p4info: p4i.P4Info) -> fy.P4Schema:
    """Return Finsy's view of a P4Info.

    Finsy refuses a table in which two key fields end in the same word, such as `hdr.ipv4.src_addr`
    and `hdr.ethernet.src_addr`. The names of such fields get slashes in place of their dots.
    """
    copy = p4i.P4Info.FromString(p4info.SerializeToString())
    for table in copy.tables:
        endings = [field.name.rpartition(".")[2] for field in table.match_fields]
        for field, ending in zip(table.match_fields, endings, strict=True):
            if endings.count(ending) > 1:
                field.name = field.name.replace(".", "/")
    return fy.P4Schema(copy)


def p4_name(schema_name: str) -> str:
    """Return the P4Info's own spelling of a name in a client's `schema`."""
    return schema_name.replace("/", ".")


class BlockingClient:
    """A connection to one switch. Call `arbitrate` or `become_primary` before writing."""

    def __init__(self, address: str, p4info: p4i.P4Info, acknowledge_digests: bool = False) -> None:
        self.schema = _schema(p4info)
        self._acknowledge_digests = acknowledge_digests
        self._channel = grpc.insecure_channel(address, _CHANNEL_OPTIONS)
        grpc.channel_ready_future(self._channel).result(TIMEOUT_S)
        self.stub: Any = p4r_grpc.P4RuntimeStub(self._channel)
        self._head: dict[str, Any] = {"device_id": DEVICE_ID}
        self._outbox: queue.Queue[p4r.StreamMessageRequest | None] = queue.Queue()
        self._inboxes: dict[str, queue.Queue[p4r.StreamMessageResponse]] = {
            kind: queue.Queue() for kind in p4r.StreamMessageResponse.DESCRIPTOR.fields_by_name
        }
        self._listener: threading.Thread | None = None

    def arbitrate(self, election_id: int) -> int:
        """Ask to be the primary client, and return the response's status code."""
        self._head["election_id"] = U128.encode(election_id)
        self._outbox.put(
            p4r.StreamMessageRequest(arbitration=p4r.MasterArbitrationUpdate(**self._head))
        )
        if self._listener is None:
            self._listener = threading.Thread(target=self._listen, daemon=True)
            self._listener.start()
        return self.next_arbitration()

    def next_arbitration(self) -> int:
        """Wait for the next arbitration update, and return its status code."""
        return self._inboxes["arbitration"].get(timeout=TIMEOUT_S).arbitration.status.code

    def become_primary(self) -> None:
        """Become the primary client, after waiting for an earlier primary to disconnect."""
        try:
            code = self.arbitrate(_ELECTION_ID)
            while code != rpc_code.OK:
                code = self.next_arbitration()
        except queue.Empty:
            raise RunError(
                f"a client with an election id of {_ELECTION_ID} or more is still the primary; "
                "an earlier test must close its P4Runtime connection"
            ) from None

    def _listen(self) -> None:
        try:
            for message in self.stub.StreamChannel(iter(self._outbox.get, None)):
                if self._acknowledge_digests and message.HasField("digest"):
                    digest = message.digest
                    ack = p4r.DigestListAck(digest_id=digest.digest_id, list_id=digest.list_id)
                    self._outbox.put(p4r.StreamMessageRequest(digest_ack=ack))
                self._inboxes[message.WhichOneof("update")].put(message)
        except grpc.RpcError:  # the switch is gone, so any waiting reader will time out
            return

    def close(self) -> None:
        self._outbox.put(None)
        if self._listener:
            self._listener.join()
        self._channel.close()

    def load(self, config: p4r.ForwardingPipelineConfig) -> None:
        """Load a P4 program, which empties the switch's tables, counters and registers."""
        action = p4r.SetForwardingPipelineConfigRequest.VERIFY_AND_COMMIT
        self.stub.SetForwardingPipelineConfig(
            p4r.SetForwardingPipelineConfigRequest(**self._head, action=action, config=config)
        )
        self.schema = _schema(config.p4info)

    def _write(self, updates: tuple[Any, ...]) -> list[p4r.Error]:
        encoded: list[Any] = [
            update if isinstance(update, p4r.Update) else encode_updates([update], self.schema)[0]
            for update in updates
        ]
        try:
            self.stub.Write(p4r.WriteRequest(**self._head, updates=encoded))
        except grpc.RpcError as error:
            if error.code() != grpc.StatusCode.UNKNOWN:
                raise
            trailers: Any = error.trailing_metadata()
            status = rpc_status.Status.FromString(dict(trailers)["grpc-status-details-bin"])
            return [p4r.Error.FromString(detail.value) for detail in status.details]
        return [p4r.Error() for _ in updates]

    def try_write(self, *updates: Any) -> list[int]:
        """Write Finsy entities or P4Runtime updates, and return the status code of each."""
        return [outcome.canonical_code for outcome in self._write(updates)]

    def write(self, *updates: Any) -> None:
        """Write the updates, and raise AssertionError if the switch refuses any of them."""
        for update, outcome in zip(updates, self._write(updates), strict=True):
            if outcome.canonical_code:
                code = rpc_code.Code.Name(rpc_code.Code.ValueType(outcome.canonical_code))
                raise AssertionError(f"the switch answered {code} ({outcome.message}) to {update}")

    def read(self, entity: Any) -> list[Any]:
        """Return the Finsy entities that match this one."""
        entities = encode_entities([entity], self.schema)
        return [
            decode_entity(found, self.schema)
            for response in self.stub.Read(p4r.ReadRequest(device_id=DEVICE_ID, entities=entities))
            for found in response.entities
        ]

    def send(self, message: Any) -> None:
        """Send a Finsy stream message, such as a packet-out."""
        self._outbox.put(message.encode_update(self.schema))

    def receive(self, kind: str = "packet", timeout_s: float = TIMEOUT_S) -> Any:
        """Return the next stream message of this kind. Raises queue.Empty if none comes."""
        return decode_stream(self._inboxes[kind].get(timeout=timeout_s), self.schema)

    def has_packet(self) -> bool:
        return not self._inboxes["packet"].empty()
