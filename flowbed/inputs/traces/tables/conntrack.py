"""Turns the events that `conntrack -E` prints into one row for each connection.

Only a connection's DESTROY event has counts. Its earlier events give its start, and show how long
the kernel kept the entry after the last packet.
"""

import calendar
import re
import time
from collections.abc import Iterator
from typing import IO, NamedTuple

from controlplane.errors import InputError
from flowbed.inputs.traces.builder import NotTrafficError, TraceBuilder
from flowbed.inputs.traces.tables.columns import Row
from flowbed.inputs.traces.tables.delimited import RECORD_CONNTRACK, lines_of

_EVENT = re.compile(
    r"(?:\[(?P<seconds>\d{1,12})\.(?P<fraction>\d{1,9})(?P<padding> *+)\]\s*+)?"
    r"\[(?P<kind>NEW|UPDATE|DESTROY)\]\s++(?:ipv[46]\s++\d++\s++)?[\w-]++\s++(?P<protocol>\d++)\s++"
    r"(?:(?P<timeout>\d{1,10})\s++)?(?:(?P<state>[A-Z][A-Z_\d]*+)\s++)?(?P<keys>src=.*)"
)
_ANY_EVENT = re.compile(r"\[(NEW|UPDATE|DESTROY)\]\s[\w\s-]{1,80}\ssrc=")
_REMARK = re.compile(r"#|\^C$|(?!.*src=).*\bconntrack\b|This message|Please, check")
"""Matches a comment, the command itself, its closing summary, and the rest of its warning."""
_PAIR = re.compile(r"(?<!\S)([\w-]++)=(\S++)")
_KERNEL_TIME = re.compile(r"\[(start|stop)=\w{3} ([^\]]{1,40})\]")
_IDENTITY = "src", "dst", "sport", "dport", "type", "code", "id", "srckey", "dstkey", "zone-orig"
_CLOSED = "TIME_WAIT", "CLOSE", "LAST_ACK"
_HEADERS = tuple(
    "start end protocol state src dst sport dport packets bytes reply-packets reply-bytes "
    "conntrack-event".split()
)


class _Tracked(NamedTuple):
    """What a connection's events have shown so far."""

    start_s: float | None
    latest_s: float
    """The time of the latest event."""
    timeout_s: int
    state: str


def are_events(start: str) -> bool:
    """Return whether one of the first lines of a file is a conntrack event."""
    return bool(_ANY_EVENT.search(start[:4096]))


def _times_s(event: re.Match[str]) -> tuple[float | None, float | None]:
    """Return the event's time, and the connection's start if the kernel recorded that."""
    if event["seconds"]:
        # Older versions pad the microseconds with spaces on the right, not zeros on the left.
        digits = 6 if event["padding"] else len(event["fraction"])
        now_s = int(event["seconds"]) + int(event["fraction"]) / 10**digits
        age = re.search(r"\bdelta-time=(\d{1,10})\b", event["keys"])
        return now_s, now_s - int(age[1]) if age else None
    times_s = {
        name: calendar.timegm(time.strptime(text, "%b %d %H:%M:%S %Y"))
        for name, text in _KERNEL_TIME.findall(event["keys"])
    }
    return times_s.get("stop"), times_s.get("start")


def _last_packet_s(event: re.Match[str], now_s: float, before: _Tracked | None) -> float:
    """Estimate the time of a connection's last packet from its DESTROY event."""
    if before is None:
        return now_s
    if before.state in _CLOSED:
        return before.latest_s
    # Each packet restarts the timer. An entry that is deleted early shows the time that was left.
    if "[USERSPACE]" in event["keys"] and not event["timeout"]:
        return now_s
    idle_s = max(before.timeout_s - int(event["timeout"] or 0), 0)
    return max(before.latest_s, now_s - idle_s)


def _events(text: IO[str], out: TraceBuilder) -> Iterator[tuple[int, re.Match[str]]]:
    """Yield each event with its line number, and refuse a line that is not understood."""
    for number, line in enumerate(lines_of(text, out.name), 1):
        bare = line.strip().removeprefix("^C")
        event = _EVENT.fullmatch(bare)
        keys = event["keys"] if event else ""
        if event and keys.count("src=") == 2 and keys.count(" bytes=") in (0, 2):
            yield number, event
        elif "ENOBUFS" in bare:
            out.warn("conntrack reports that it lost events, so connections are missing")
        elif bare and not _REMARK.match(bare):
            if line.endswith("\n"):
                raise InputError(f"{out.name}, line {number}: not a conntrack event: {bare[:60]!r}")
            out.warn(f"line {number}, the last, is incomplete and left out")


def rows_of(text: IO[str], out: TraceBuilder) -> Iterator[Row]:
    """Yield a row for each DESTROY event."""
    connections: dict[tuple[str | None, ...], _Tracked] = {}
    counted = unended = unstarted = 0
    for number, event in _events(text, out):
        # The keys come twice: first for the original direction, and then for the reply.
        forward, reply = (
            dict(_PAIR.findall(f"src={keys}")) for keys in event["keys"].split("src=")[1:]
        )
        key = event["protocol"], reply.get("zone"), *map(forward.get, _IDENTITY)
        before = connections.pop(key, None)
        try:
            now_s, start_s = _times_s(event)
        except ValueError as error:
            raise InputError(f"{out.name}, line {number}: {error}") from None
        if event["kind"] == "NEW":
            unended += before is not None
            start_s = now_s
        elif before and before.start_s is not None:
            start_s = before.start_s
        state = event["state"] or (before.state if before else "")
        if event["kind"] != "DESTROY":
            connections[key] = _Tracked(start_s, now_s or 0, int(event["timeout"] or 0), state)
            continue
        if now_s is None:
            raise InputError(
                f"{out.name}, line {number}: the event has no time; {RECORD_CONNTRACK}"
            )
        end_s = _last_packet_s(event, now_s, before if before and before.latest_s else None)
        unstarted += not (before and before.latest_s and start_s)
        counted += "packets" in forward
        values = [
            f"{end_s if start_s is None else start_s:.6f}",
            "" if start_s is None else f"{max(start_s, end_s):.6f}",
            event["protocol"],
            "closed" if state in _CLOSED else "",
            *(forward.get(name, "") for name in _HEADERS[4:10]),
            *(reply.get(name, "") for name in ("packets", "bytes")),
            "DESTROY",
        ]
        yield Row(_HEADERS, values, number)
    if not counted:
        raise NotTrafficError(f"{out.name}: no DESTROY event has counts; {RECORD_CONNTRACK}")
    if unended := unended + len(connections):
        out.warn(
            f"{unended:,} connections have no DESTROY event, and so no counts, and are left out"
        )
    if unstarted:
        out.warn(
            f"{unstarted:,} connections have no NEW event with a time, so their packets may be "
            "late by as much as conntrack's idle timeout"
        )
