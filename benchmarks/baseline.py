"""The usual controller: for each packet-in, one packet-out and one write through Finsy's entities.

Its queue is as long as flowbed's, so that it loses no request that flowbed would keep.
"""

import asyncio
import sys

import finsy as fy

from controlplane.flow import Flow, fields
from controlplane.p4runtime.pipeline import COMPILED, pipeline

FIELDS = ("src", "dst", "protocol", "src_port", "dst_port")


async def control(address: str, table_size: int) -> None:
    config = pipeline(table_size)
    p4info = COMPILED / "flowbed.p4info.txtpb"
    options = fy.SwitchOptions(p4info=p4info, p4blob=config.p4_device_config)
    async with fy.Switch("s1", address, options) as switch:
        await switch.insert([fy.P4TableEntry("paths", action=fy.Action("by_five_tuple", label=2))])
        print("ready", flush=True)
        async for packet in switch.read_packets(queue_size=10_000):
            flow = Flow(packet["flow"].to_bytes(37))
            match = fy.Match(
                port=packet["port"], label=2, **dict(zip(FIELDS, fields(flow), strict=True))
            )
            action = fy.Action("forward", port=2, slot=0, elephant=0)
            await switch.write(
                [
                    fy.P4PacketOut(
                        packet.payload, command=0, port=2, flow_entries=0, acl_entries=0
                    ),
                    +fy.P4TableEntry("flows", match=match, action=action),
                ],
                warn_only=True,
            )


if __name__ == "__main__":
    asyncio.run(control(sys.argv[1], int(sys.argv[2])))
