"""A simple Finsy controller, written as the baseline for flowbed's flow setup rate.

For each packet-in, it sends one packet-out and one write. That write also evicts the oldest rule of
a full table, and sets the new rule's timer. When a timer fires, the baseline removes the rule
without checking the time of its last hit.

It shares two of flowbed's easy savings, so that the comparison is fair: a rule with a long timeout
gets no timer, and the packet-in queue is as long as flowbed's.
"""

import asyncio
import sys

import finsy as fy

from controlplane.flow import Flow, fields
from controlplane.p4runtime.pipeline import COMPILED, pipeline
from controlplane.table.ageing import LONG_TIMEOUT_S

FIELDS = ("src", "dst", "protocol", "src_port", "dst_port")


class Baseline:
    """Installs, evicts and expires five-tuple rules on one switch."""

    def __init__(self, switch: fy.Switch, table_size: int, timeout_s: float) -> None:
        self._switch = switch
        self._timeout_s = timeout_s
        self._rules: dict[int, fy.P4TableMatch] = {}  # by slot, the oldest first
        self._free = list(reversed(range(table_size)))
        self._writing = asyncio.Lock()

    def _timer(self, slot: int) -> fy.P4TableEntry:
        return fy.P4TableEntry(
            "timers",
            match=fy.Match(slot=slot),
            action=fy.Action("NoAction"),
            idle_timeout_ns=int(self._timeout_s * 1e9),
        )

    def _install(self, packet: fy.P4PacketIn) -> list[fy.P4TableEntry]:
        """Return the updates that install a rule for this packet, evicting one if necessary."""
        updates = []
        evicts = not self._free
        slot = next(iter(self._rules)) if evicts else self._free.pop()
        if evicts:
            updates.append(-fy.P4TableEntry("flows", match=self._rules.pop(slot)))
        values = dict(zip(FIELDS, fields(Flow(packet["flow"].to_bytes(37))), strict=True))
        match = self._rules[slot] = fy.Match(port=packet["port"], label=2, **values)
        action = fy.Action("forward", port=2, slot=slot, elephant=0)
        updates.append(+fy.P4TableEntry("flows", match=match, action=action))
        if self._timeout_s <= LONG_TIMEOUT_S:
            updates.append(~self._timer(slot) if evicts else +self._timer(slot))
        return updates

    async def answer_misses(self) -> None:
        async for packet in self._switch.read_packets(queue_size=10_000):
            out = fy.P4PacketOut(packet.payload, command=0, port=2, flow_entries=0, acl_entries=0)
            async with self._writing:
                await self._switch.write([out, *self._install(packet)], warn_only=True)

    async def expire_rules(self) -> None:
        async for notification in self._switch.read_idle_timeouts(queue_size=10_000):
            async with self._writing:
                slots = {timer["slot"] for timer in notification.table_entry} & self._rules.keys()
                rules = [fy.P4TableEntry("flows", match=self._rules.pop(slot)) for slot in slots]
                await self._switch.delete([*rules, *map(self._timer, slots)], warn_only=True)
                self._free += slots


async def control(address: str, table_size: int, timeout_s: float) -> None:
    config = pipeline(table_size)
    p4info = COMPILED / "flowbed.p4info.txtpb"
    options = fy.SwitchOptions(p4info=p4info, p4blob=config.p4_device_config)
    async with fy.Switch("s1", address, options) as switch:
        await switch.insert([fy.P4TableEntry("paths", action=fy.Action("by_five_tuple", label=2))])
        print("ready", flush=True)
        baseline = Baseline(switch, table_size, timeout_s)
        await asyncio.gather(baseline.answer_misses(), baseline.expire_rules())


if __name__ == "__main__":
    asyncio.run(control(sys.argv[1], int(sys.argv[2]), float(sys.argv[3])))
