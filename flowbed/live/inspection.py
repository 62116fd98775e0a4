"""Reads the rules and the registers of running switches, for `flowbed rules` and `flowbed status`.

The reads go through the run's own sessions, because only the primary controller can read the
registers, and with them the time of each rule's last hit. Also, a capture is replayed with
rewritten addresses, and only the run knows the original ones.
"""

import asyncio
import contextlib
import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from controlplane.errors import InputError, RunError, suggest
from controlplane.flow import DST, ICMP, SRC, TCP, UDP, Flow, fields, ip_of
from controlplane.megaflow import Megaflow, lengths_of
from controlplane.messages import ANY_PORT, DISCARD, Key
from controlplane.p4runtime.driver import Driver
from controlplane.p4runtime.rpc.connection import RpcError
from flowbed.live.control import Handlers
from flowbed.live.folder import DEVICE_ID, address
from flowbed.live.status import Status

_REGISTERS_TIMEOUT_S = 2.0
_ACTIONS = {DISCARD: "drop", -1: "other"}  # Only another client writes any other action.
_PROTOCOLS = {ICMP: "icmp", TCP: "tcp", UDP: "udp", 58: "icmpv6"}

Row = dict[str, Any]


def _prefix(packed: bytes, length: int) -> str:
    """Format a prefix in CIDR notation. `length` counts bits of the 128-bit address."""
    address = ip_of(packed)
    return f"{address}/{length - 96 * (address.version == 4)}"


def _span(low: int, free_bits: int, width: int) -> str:
    """Format a prefix of a numeric field as "any", as one value or as a range."""
    if free_bits == width:
        return "any"
    return f"{low}-{low + (1 << free_bits) - 1}" if free_bits else str(low)


def match_of(flow: Flow, lengths: Sequence[int]) -> Row:
    """Format a rule's match for display, given the prefix length of each field."""
    _, _, protocol, src_port, dst_port = fields(flow)
    src, dst, protocol_bits, src_port_bits, dst_port_bits = lengths
    name = _PROTOCOLS.get(protocol) if protocol_bits == 8 else None
    return {
        "src": _prefix(flow[SRC], src),
        "dst": _prefix(flow[DST], dst),
        "protocol": name or _span(protocol, 8 - protocol_bits, 8),
        "src_port": _span(src_port, 16 - src_port_bits, 16),
        "dst_port": _span(dst_port, 16 - dst_port_bits, 16),
    }


async def _read(driver: Driver, name: str) -> list[Row]:
    """Read the rules from a switch, and return one row for each."""
    session = driver.sessions[name]
    readings, idle_s = await session.rules()
    controller = driver.controller
    now_s = driver.clock.now_s()
    topology = controller.topology
    shape = controller.settings.table.shape
    own_flow = controller.context.engine.own_flow
    masks = topology.masks(shape)
    installed = controller.switches[name].table.rules
    classes = controller.settings.classes.names()

    def match(key: Key) -> Row:
        flow = own_flow(key.flow) if own_flow else key.flow
        if isinstance(flow, Megaflow):
            return match_of(flow, flow.lengths)
        if flow == key.flow and (route := topology.route_for(flow[DST])):
            return match_of(flow, lengths_of(masks[route.prefix]))
        return match_of(flow, lengths_of(shape.mask(shape.lengths(int.from_bytes(flow[DST])))))

    for key, *_ in readings:
        if session.ready and key not in idle_s and key in installed:  # the rule was never hit
            idle_s[key] = now_s - installed[key].installed_s
    return [
        {
            "in_port": "any" if key.port == ANY_PORT else str(key.port),
            **match(key),
            "action": _ACTIONS.get(action.port) or f"port {action.port}",
            "packets": packets,
            "bytes": size,
            "idle_s": round(idle_s[key], 3) if key in idle_s else None,
            "timeout_s": None if action.timeout_s == math.inf else action.timeout_s,
            "class": classes[installed[key].history.class_index] if key in installed else None,
        }
        for key, action, packets, size in sorted(readings, key=lambda r: (r[0].flow, r[0].port))
    ]


def inspectors(driver: Driver, folder: Path, current: Callable[[], Status]) -> Handlers:
    """Return the control socket's handlers for the requests `rules` and `status`."""
    reading = asyncio.Lock()  # Reads that overlap can exhaust a switch.

    async def rules(name: str) -> list[Row]:
        if name not in driver.sessions:
            raise InputError(f"no switch {name!r}; {suggest(name, driver.sessions)}")
        try:
            async with reading:
                return await _read(driver, name)
        except (RpcError, TimeoutError) as error:
            cause = str(error) or "the switch does not respond"
            raise RunError(f"the rules of {name} cannot be read: {cause}") from None

    async def refresh(name: str, row: Row) -> None:
        """Read a switch's registers. A switch that does not respond keeps its latest values."""
        session = driver.sessions[name]
        row.update(address=address(folder, name), device_id=DEVICE_ID, primary=session.ready)
        with contextlib.suppress(RpcError, TimeoutError):
            async with asyncio.timeout(_REGISTERS_TIMEOUT_S):
                registers = await session.registers()
            # `active_entries` stays as the latest probe found it, at the end of a whole period.
            row.update(flow_entries=registers.flow_entries, acl_entries=registers.acl_entries)

    async def status() -> Status:
        state = {key: value for key, value in current().items() if key != "view"}
        await asyncio.gather(*(refresh(name, row) for name, row in state["switches"].items()))
        return state

    return {"rules": rules, "status": status}


def _aligned(table: list[list[str]], text_columns: int) -> list[str]:
    """Format a table with one line for each row, whatever the terminal's width."""
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    return [
        "  ".join(
            text.ljust(widths[i]) if i < text_columns else text.rjust(widths[i])
            for i, text in enumerate(texts)
        )
        for texts in table
    ]


def rule_lines(rows: list[Row]) -> list[str]:
    """Format rules as a header line and one line for each rule."""
    texts = ["in_port", "src", "dst", "protocol", "src_port", "dst_port", "action"]
    table = [[*texts, "packets", "class", "idle_s", "timeout_s"]]
    for row in rows:
        idle = "?" if row["idle_s"] is None else f"{row['idle_s']:.1f}"
        timeout = "none" if row["timeout_s"] is None else f"{row['timeout_s']:g}"
        details = [str(row["packets"]), row["class"] or "?", idle, timeout]
        table.append([*(row[name] for name in texts), *details])
    return _aligned(table, len(texts))


def status_lines(status: Status) -> list[str]:
    """Format a status as a line about the run, and a table with one line for each switch."""
    counts = "flow_entries", "size", "active_entries", "acl_entries"
    table = [["switch", "mode", *(name.replace("_", " ") for name in counts), "address"]]
    for name, row in status["switches"].items():
        mode = row["load_mode"] or "-"
        mode = mode if mode.isprintable() else repr(mode)
        table.append([name, mode, *(f"{row[count]:,}" for count in counts), row["address"]])
    run = f"{status['engine']}, {status['time_s']:g} s, {status['packet_ins']:,} packet-ins"
    return [run, *_aligned(table, 2)]
