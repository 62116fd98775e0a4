"""`flowbed rules`: a running controller reads a switch's rules, for whoever asks at its socket.

Only the primary controller can read the times of last hits, and only it knows a capture's own
addresses.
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

from controlplane.controller import Controller
from controlplane.errors import InputError, RunError, suggest
from controlplane.flow import DST, ICMP, SRC, TCP, UDP, Flow, fields, ip_of
from controlplane.megaflow import Megaflow, lengths_of
from controlplane.messages import ANY_PORT, DISCARD, Key
from controlplane.p4runtime.driver import Driver
from controlplane.p4runtime.rpc.connection import RpcError
from controlplane.policies.adaptive import load_mode
from flowbed.inputs.textfile import write_atomically

SOCKET = "rules-"
"""With a hyphen, which no switch's name has."""
_TIMEOUT_S = 120
_PROTOCOLS = {ICMP: "icmp", TCP: "tcp", UDP: "udp", 58: "icmpv6"}

Row = dict[str, Any]


def _prefix(packed: bytes, length: int) -> str:
    address = ip_of(packed)
    return f"{address}/{length - 96 * (address.version == 4)}"


def _span(low: int, free_bits: int, width: int) -> str:
    if free_bits == width:
        return "any"
    return f"{low}-{low + (1 << free_bits) - 1}" if free_bits else str(low)


def match_of(flow: Flow, lengths: Sequence[int]) -> Row:
    _, _, protocol, src_port, dst_port = fields(flow)
    src, dst, of_protocol, of_src_port, of_dst_port = lengths
    name = _PROTOCOLS.get(protocol) if of_protocol == 8 else None
    return {
        "src": _prefix(flow[SRC], src),
        "dst": _prefix(flow[DST], dst),
        "protocol": name or _span(protocol, 8 - of_protocol, 8),
        "src_port": _span(src_port, 16 - of_src_port, 16),
        "dst_port": _span(dst_port, 16 - of_dst_port, 16),
    }


async def _read(driver: Driver, name: str) -> list[Row]:
    readings, idle_s = await driver.sessions[name].rules()
    controller = driver.controller
    now_s = driver.clock.now_s()
    topology = controller.topology
    shape = controller.settings.table.shape
    own_flow = controller.context.engine.own_flow
    masks = topology.masks(shape)
    ours = controller.switches[name].table.rules

    def match(key: Key) -> Row:
        flow = own_flow(key.flow) if own_flow else key.flow
        if isinstance(flow, Megaflow):
            return match_of(flow, flow.lengths)
        if flow == key.flow and (route := topology.route_for(flow[DST])):
            return match_of(flow, lengths_of(masks[route.prefix]))
        return match_of(flow, lengths_of(shape.mask(shape.lengths(int.from_bytes(flow[DST])))))

    for key, *_ in readings:
        if key not in idle_s and key in ours:  # never hit
            idle_s[key] = now_s - ours[key].installed_s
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


async def _answer(
    driver: Driver, turn: asyncio.Lock, reader: asyncio.StreamReader, writer: asyncio.StreamWriter
) -> None:
    with contextlib.closing(writer), contextlib.suppress(ConnectionError):
        name = (await reader.readline()).decode(errors="replace").strip()
        answer: list[Row] | str
        if not ((session := driver.sessions.get(name)) and session.ready):
            answer = session.trouble if session else "there is no such switch"
        else:
            try:
                async with turn:  # reads that overlap can exhaust a switch
                    answer = await _read(driver, name)
            except (RpcError, TimeoutError) as error:
                answer = str(error)
        writer.write(json.dumps(answer).encode())
        await writer.drain()


@contextlib.asynccontextmanager
async def serving_rules(driver: Driver, folder: Path) -> AsyncIterator[None]:
    answer = partial(_answer, driver, asyncio.Lock())
    with contextlib.closing(await asyncio.start_unix_server(answer, folder / SOCKET)):
        yield


def ask_rules(folder: Path, switch: str, switches: Sequence[str]) -> list[Row]:
    if switch not in switches:
        raise InputError(f"no switch {switch!r}; {suggest(switch, switches)}")
    try:
        with socket.socket(socket.AF_UNIX) as connection:
            connection.settimeout(_TIMEOUT_S)
            connection.connect(str(folder / SOCKET))
            connection.sendall(f"{switch}\n".encode())
            with connection.makefile("rb") as file:
                answer: list[Row] | str = json.load(file)
    except (OSError, ValueError):
        raise RunError("the controller does not answer; has the run ended?") from None
    if isinstance(answer, str):
        raise RunError(f"the rules of {switch} cannot be read: {answer}")
    return answer


def as_lines(rows: list[Row]) -> list[str]:
    """A line of headings, and one for each rule however narrow the terminal."""
    words = ["in_port", "src", "dst", "protocol", "src_port", "dst_port", "action"]
    table = [[*words, "packets", "idle_s", "timeout_s"]]
    for row in rows:
        idle = "?" if row["idle_s"] is None else f"{row['idle_s']:.1f}"
        timeout = "none" if row["timeout_s"] is None else f"{row['timeout_s']:g}"
        table.append([*(row[name] for name in words), str(row["packets"]), idle, timeout])
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    return [
        "  ".join(
            cell.ljust(widths[i]) if i < len(words) else cell.rjust(widths[i])
            for i, cell in enumerate(cells)
        )
        for cells in table
    ]


def publish(path: Path, controller: Controller, time_s: float, **more: object) -> None:
    switches = {
        name: {
            "size": switch.table.capacity,
            "flow_entries": switch.registers.flow_entries,
            "acl_entries": switch.registers.acl_entries,
            "active_entries": switch.registers.active_entries,
            "load_mode": load_mode(switch.registers.flow_entries / switch.table.capacity),
        }
        for name, switch in controller.switches.items()
    }
    status = {"time_s": round(time_s, 1), "packet_ins": controller.counters.packet_ins}
    write_atomically(path, json.dumps({**more, **status, "switches": switches}))
