"""A P4Runtime client built on grpcio and Finsy, independent of the controller's own client."""

import queue
import threading
from collections import defaultdict

import finsy as fy
import grpc
from finsy.p4entity import decode_entity, decode_stream, encode_entities, encode_updates
from finsy.proto import U128, p4r, p4r_grpc, rpc_status

from controlplane.flow import fields
from controlplane.p4runtime.pipeline import pipeline

TIMEOUT_S = 30
MASKS = "src", "dst", "protocol", "src_port", "dst_port"
HOST = (1 << 128) - 1


def flow_entry(port, flow, out=None, elephant=0, slot=0, label=2, **more):
    """Return an entry of `flows` that forwards to port `out`, or discards if there is none."""
    names = "src", "dst", "protocol", "src_port", "dst_port"
    action = (
        fy.Action("forward", port=out, slot=slot, elephant=elephant)
        if out
        else fy.Action("discard", slot=slot)
    )
    return fy.P4TableEntry(
        "flows",
        match=fy.Match(port=port, label=label, **dict(zip(names, fields(flow), strict=True))),
        action=action,
        **more,
    )


def path_action(label=2, **masks):
    """Return an action of `paths`, which matches on the five-tuple unless masks are given."""
    if not masks:
        return fy.Action("by_five_tuple", label=label)
    return fy.Action("by_mask", label=label, **dict.fromkeys(MASKS, 0) | masks)


def default_path(**masks):
    return fy.P4TableEntry("paths", action=path_action(**masks))


class Client:
    """A blocking connection to one switch. Call `arbitrate` before writing."""

    def __init__(self, address):
        self.schema = fy.P4Schema(pipeline().p4info)
        options = [
            ("grpc.enable_http_proxy", 0),
            ("grpc.initial_reconnect_backoff_ms", 100),
            ("grpc.max_reconnect_backoff_ms", 100),
            ("grpc.max_metadata_size", 1 << 20),
        ]
        self._channel = grpc.insecure_channel(address, options)
        grpc.channel_ready_future(self._channel).result(TIMEOUT_S)
        self.stub = p4r_grpc.P4RuntimeStub(self._channel)
        self._outbox = queue.Queue()
        self._inboxes = defaultdict(queue.Queue)
        self._inboxes.update(
            {
                kind: queue.Queue()
                for kind in ("arbitration", "packet", "digest", "idle_timeout_notification")
            }
        )
        self._listener = None

    def arbitrate(self, election_id):
        """Ask to be the primary client, and return the response's status code."""
        self._head = {"device_id": 1, "election_id": U128.encode(election_id)}
        self._outbox.put(
            p4r.StreamMessageRequest(arbitration=p4r.MasterArbitrationUpdate(**self._head))
        )
        if self._listener is None:
            self._listener = threading.Thread(target=self._listen, daemon=True)
            self._listener.start()
        return self.next_arbitration()

    def next_arbitration(self):
        return self._inboxes["arbitration"].get(timeout=TIMEOUT_S).arbitration.status.code

    def _listen(self):
        try:
            for message in self.stub.StreamChannel(iter(self._outbox.get, None)):
                self._inboxes[message.WhichOneof("update")].put(message)
        except grpc.RpcError:  # the switch is gone, so any waiting reader will time out
            return

    def close(self):
        self._outbox.put(None)
        if self._listener:
            self._listener.join()
        self._channel.close()

    def load(self, config=None, **sizes):
        """Load a P4 program. The default is flowbed's, with these table sizes."""
        action = p4r.SetForwardingPipelineConfigRequest.VERIFY_AND_COMMIT
        self.stub.SetForwardingPipelineConfig(
            p4r.SetForwardingPipelineConfigRequest(
                **self._head, action=action, config=config or pipeline(**sizes)
            )
        )

    def try_write(self, *updates):
        """Write the updates, and return the status code of each."""
        encoded = [
            u if isinstance(u, p4r.Update) else encode_updates([u], self.schema)[0] for u in updates
        ]
        try:
            self.stub.Write(p4r.WriteRequest(**self._head, updates=encoded))
        except grpc.RpcError as error:
            if error.code() != grpc.StatusCode.UNKNOWN:
                raise
            status = rpc_status.Status.FromString(
                dict(error.trailing_metadata())["grpc-status-details-bin"]
            )
            return [p4r.Error.FromString(detail.value).canonical_code for detail in status.details]
        return [0] * len(updates)

    def write(self, *updates):
        assert not any(self.try_write(*updates))

    def read(self, entity):
        request = p4r.ReadRequest(device_id=1, entities=encode_entities([entity], self.schema))
        return [
            decode_entity(e, self.schema)
            for response in self.stub.Read(request)
            for e in response.entities
        ]

    def entries(self, table="flows"):
        return self.read(fy.P4TableEntry(table, counter_data=fy.P4CounterData()))

    def drops(self):
        return [cell.data.packet_count for cell in self.read(fy.P4CounterEntry("drops"))]

    def send(self, entity):
        self._outbox.put(entity.encode_update(self.schema))

    def packet_out(self, payload=b"\0", command=0, port=0, flow_entries=0, acl_entries=0):
        self.send(
            fy.P4PacketOut(
                payload,
                command=command,
                port=port,
                flow_entries=flow_entries,
                acl_entries=acl_entries,
            )
        )

    def receive(self, kind="packet"):
        return decode_stream(self._inboxes[kind].get(timeout=TIMEOUT_S), self.schema)

    def has_packet(self):
        return not self._inboxes["packet"].empty()
