"""The tests' P4Runtime client, which is independent of the controller's own, and its entries."""

import finsy as fy

from controlplane.flow import fields
from controlplane.p4runtime.pipeline import pipeline
from flowbed.ptf.client import BlockingClient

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


class Client(BlockingClient):
    """A client with short forms for flowbed's own pipeline."""

    def __init__(self, address):
        super().__init__(address, pipeline().p4info)

    def load(self, config=None, **sizes):
        """Load a P4 program. The default is flowbed's, with these table sizes."""
        super().load(config or pipeline(**sizes))

    def entries(self, table="flows"):
        return self.read(fy.P4TableEntry(table, counter_data=fy.P4CounterData()))

    def drops(self):
        return [cell.data.packet_count for cell in self.read(fy.P4CounterEntry("drops"))]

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
