"""Brings the controller's view of a table into line with a switch that has just connected."""

from collections.abc import Callable

from controlplane.context import Context
from controlplane.messages import Connected, Key, TableId
from controlplane.table.adviser import Adviser
from controlplane.table.flowtable import FlowTable
from controlplane.table.records import Entry
from controlplane.writes.writer import Writer


def restore(table: FlowTable, context: Context) -> None:
    """Keep the rules for a switch that has lost them. Their counters and clocks start anew."""
    for rule in table.rules.values():
        rule.polled_packets = rule.polled_bytes = 0
        table.rewrite(rule, rule.action)
    context.counters.restored += len(table.rules)


def adopt(
    event: Connected,
    outdated: Callable[[Key, int], bool],
    table: FlowTable,
    adviser: Adviser,
    writer: Writer,
    context: Context,
) -> None:
    """Make the view exactly those of the switch's rules that are still right."""
    sound = [
        (key, action, packets, size)
        for key, action, packets, size in event.flows
        if not outdated(key, action.port)
    ]
    del sound[table.capacity :]
    owners = {key: rule.owner for key, rule in table.rules.items()}
    table.remove_if(lambda key, port: True, "lost")
    slots = table.reserve_slots([action.slot for _, action, _, _ in sound])
    for (key, found, packets, size), slot in zip(sound, slots, strict=True):
        action = found._replace(slot=slot)
        history = adviser.history(key.flow, context.now_s)
        if not history.installs:
            history.installs = 1
            history.timeout_s = action.timeout_s
            history.class_index = len(context.settings.classes.named)
            history.port = max(key.port, 0)
        writer.put(TableId.FLOWS, key, action)
        # Nobody knows when it was written, so one that was never hit starts afresh.
        since_s = context.now_s - min(event.idle_s.get(key, 0.0), action.timeout_s)
        rule = Entry(key, action, history, (table.switch, key.port), writer.submitted, since_s)
        rule.owner = owners.get(key, rule.owner)
        rule.packets = rule.polled_packets = packets
        rule.bytes = rule.polled_bytes = size
        table.add(rule, "adopted")
    context.counters.adopted += len(sound)
