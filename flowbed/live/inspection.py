"""Shows the rules in a running switch to `flowbed rules`.

The controller serves rules at a Unix socket in the run's folder. Rules are read through the
controller, because only the primary controller can read when each rule was last hit. Also, a
capture is replayed with rewritten addresses, and only the controller knows the original ones.
"""

import asyncio
import contextlib
import json
import math
import socket
from collections.abc import AsyncIterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from controlplane.errors import InputError, RunError, suggest
from controlplane.flow import DST, ICMP, SRC, TCP, UDP, Flow, fields, ip_of
from controlplane.megaflow import Megaflow, lengths_of
from controlplane.messages import ANY_PORT, DISCARD, Key
from controlplane.p4runtime.driver import Driver
from controlplane.p4runtime.rpc.connection import RpcError

SOCKET = "rules-"
"""The file name of the socket that serves rules. No switch's name has a hyphen, so this name cannot
clash with a switch's socket.
"""
_TIMEOUT_S = 120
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
    readings, idle_s = await driver.sessions[name].rules()
    controller = driver.controller
    now_s = driver.clock.now_s()
    topology = controller.topology
    shape = controller.settings.table.shape
    own_flow = controller.context.engine.own_flow
    masks = topology.masks(shape)
    installed = controller.switches[name].table.rules

    def match(key: Key) -> Row:
        flow = own_flow(key.flow) if own_flow else key.flow
        if isinstance(flow, Megaflow):
            return match_of(flow, flow.lengths)
        if flow == key.flow and (route := topology.route_for(flow[DST])):
            return match_of(flow, lengths_of(masks[route.prefix]))
        return match_of(flow, lengths_of(shape.mask(shape.lengths(int.from_bytes(flow[DST])))))

    for key, *_ in readings:
        if key not in idle_s and key in installed:  # the rule was never hit
            idle_s[key] = now_s - installed[key].installed_s
    return [
        {
            "in_port": "any" if key.port == ANY_PORT else str(key.port),
            **match(key),
            "action": "drop" if action.port == DISCARD else f"port {action.port}",
            "packets": packets,
            "bytes": size,
            "idle_s": round(idle_s[key], 3) if key in idle_s else None,
            "timeout_s": None if action.timeout_s == math.inf else action.timeout_s,
        }
        for key, action, packets, size in sorted(readings, key=lambda r: (r[0].flow, r[0].port))
    ]


async def _respond(
    driver: Driver, lock: asyncio.Lock, reader: asyncio.StreamReader, writer: asyncio.StreamWriter
) -> None:
    """Serve one client: read a switch's name, and send its rules or an error text as JSON."""
    with contextlib.closing(writer), contextlib.suppress(ConnectionError):
        name = (await reader.readline()).decode(errors="replace").strip()
        response: list[Row] | str
        if not ((session := driver.sessions.get(name)) and session.ready):
            response = session.trouble if session else "there is no such switch"
        else:
            try:
                async with lock:  # reads that overlap can exhaust a switch
                    response = await _read(driver, name)
            except (RpcError, TimeoutError) as error:
                response = str(error)
        writer.write(json.dumps(response).encode())
        await writer.drain()


@contextlib.asynccontextmanager
async def serving_rules(driver: Driver, folder: Path) -> AsyncIterator[None]:
    """Serve requests from `ask_rules` for the duration of the block."""
    respond = partial(_respond, driver, asyncio.Lock())
    with contextlib.closing(await asyncio.start_unix_server(respond, folder / SOCKET)):
        yield


def ask_rules(folder: Path, switch: str, switches: Sequence[str]) -> list[Row]:
    """Ask the controller of the run in `folder` for the rules of one switch."""
    if switch not in switches:
        raise InputError(f"no switch {switch!r}; {suggest(switch, switches)}")
    try:
        with socket.socket(socket.AF_UNIX) as connection:
            connection.settimeout(_TIMEOUT_S)
            connection.connect(str(folder / SOCKET))
            connection.sendall(f"{switch}\n".encode())
            with connection.makefile("rb") as file:
                response: list[Row] | str = json.load(file)
    except (OSError, ValueError):
        raise RunError("the controller does not respond; has the run ended?") from None
    if isinstance(response, str):
        raise RunError(f"the rules of {switch} cannot be read: {response}")
    return response


def as_lines(rows: list[Row]) -> list[str]:
    """Format rules as a header line and one line for each rule, whatever the terminal's width."""
    left_aligned = ["in_port", "src", "dst", "protocol", "src_port", "dst_port", "action"]
    table = [[*left_aligned, "packets", "idle_s", "timeout_s"]]
    for row in rows:
        idle = "?" if row["idle_s"] is None else f"{row['idle_s']:.1f}"
        timeout = "none" if row["timeout_s"] is None else f"{row['timeout_s']:g}"
        table.append([*(row[name] for name in left_aligned), str(row["packets"]), idle, timeout])
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    return [
        "  ".join(
            text.ljust(widths[i]) if i < len(left_aligned) else text.rjust(widths[i])
            for i, text in enumerate(texts)
        )
        for texts in table
    ]
