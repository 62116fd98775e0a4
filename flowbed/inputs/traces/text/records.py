"""Reads flow records, one to a row."""

import re
import socket
import zlib
from functools import lru_cache

from controlplane.errors import InputError
from controlplane.flow import ICMP, IPV4_MAPPED, TCP, UDP, Flow, is_ipv4
from flowbed.inputs.traces.builder import TraceBuilder
from flowbed.inputs.traces.expansion import Expansion
from flowbed.inputs.traces.text import cells
from flowbed.inputs.traces.text.columns import Columns
from flowbed.inputs.traces.text.times import PER_SECOND, Clock, number, split_unit

MAX_RECORDS = 20_000_000
MAX_DURATION_S = 366 * 86_400

_ICMPV6 = 58
_MOST = 1 << 62
_NOT_IP = frozenset("man arp rarp llc lldp ipx ipx/spx stp isis decnet".split())
_SCALED = re.compile(r"(\d+(?:\.\d+)?) ?([KMGT])")  # nfdump's, in powers of 1000
_PSEUDONYM = re.compile(r"\d+_\d+|[A-Z]{3,}[A-Z_\d]*")  # as in the CIDDS data sets
_CLOSED = re.compile(r"SF|S[23]|SHR?|REJ|RST\w*|FIN|CLO|[A-Z._]*[FR][A-Z._]*")
_ANSWERED = re.compile(r"CON|FIN|CLO|RST|ACC|EST|ECO|\w*_\w+")
_CIC = "totalfwdpacket", "totalfwdpackets", "totfwdpkts"
_WHOLE_FRAMES = "srcbytes", "sbytes", "totbytes", "src2dstbytes", "flowbytestoserver"


def are_records(table: Columns) -> bool:
    """A column such as `pkt` may only number the packets, so it needs a second sign."""
    of = table.of
    vague = of["packets"] and table.names[of["packets"][0]] in ("pkt", "pkts", "packets")
    if vague and not of["packets_back"] and not of["packets_both"]:
        return bool(of["duration"] or of["end"] or (of["bytes"] and "pkt" not in table.names))
    return bool(of["packets"] or of["packets_both"])


@lru_cache(maxsize=1 << 16)
def _count(text: str, _: bool) -> int:
    if scaled := _SCALED.fullmatch(text):
        return round(float(scaled[1]) * 1e3 ** ("KMGT".index(scaled[2]) + 1))
    if re.fullmatch(r"\d(\.\d+)?(E|e\+)\d\d?", text):  # as Java and Python write large ones
        return min(round(float(text)), _MOST)
    return cells.integer(text, _MOST)


@lru_cache(maxsize=1 << 17)
def _port(text: str, _: bool) -> int:
    if not text[:1].isalpha():
        return cells.integer(text.strip("*"), 65_535)
    try:
        return socket.getservbyname(text)
    except OSError:
        raise ValueError("not a port; export numbers, as `ra -n` does") from None


@lru_cache(maxsize=1024)
def _protocol(text: str, _: bool) -> int:
    try:
        known = cells.protocol(text, False)
        return socket.getprotobyname(text.lower()) if known is None else known
    except OSError:
        raise ValueError("not an IP protocol; export numbers, as `ra -nn` does") from None


class Records:
    name = "flow records"

    def __init__(self, first: Columns, out: TraceBuilder) -> None:
        self._out, self._expansion = out, Expansion(out)
        self._cic = bool({*_CIC} & {*first.names})
        dates = "day-first" if self._cic else None
        self._start, self._end = (
            Clock(out.options, first.heading(r), dates) for r in ("time", "end")
        )
        self._nameless = 0
        self._records = self._split = self._untimed = self._skipped = self._pseudonyms = 0

    def _address(self, text: str, _: bool) -> int | None:
        if _PSEUDONYM.fullmatch(text):
            self._pseudonyms += 1
            return IPV4_MAPPED | 0xF0000000 | zlib.crc32(text.encode())
        return cells.address(text)

    def _flow(self, row: Columns) -> Flow | str:
        """Or else what kind of row it is."""
        if (name := row.text("protocol").lower()) in _NOT_IP:
            return name.upper() if name != "man" else "Argus's own records"
        if (src := row.read("src", self._address)) is None:
            self._skipped += row.text("status") == "SKIPDATA"
            self._nameless += not (row.text("src") or row.text("status"))
            return row.text("status")[:20] or "not IP"
        if (dst := row.read("dst", self._address)) is None or is_ipv4(src) != is_ipv4(dst):
            raise row.error("it needs two IPv4 or two IPv6 addresses")
        if name in ("", "unknown_transport", "unas"):
            protocol = TCP if not name and row.text("src_port") else 0
        else:
            protocol = row.read("protocol", _protocol)
        if protocol == ICMP and not is_ipv4(src):
            protocol = _ICMPV6
        if protocol not in (TCP, UDP):  # whose columns for ports hold types and codes
            return Flow.of(src, dst, protocol)
        return Flow.of(src, dst, protocol, row.read("src_port", _port), row.read("dst_port", _port))

    def _counts(self, row: Columns, flow: Flow) -> list[int]:
        """Packets forth and back, then bytes."""
        there, back, both, sent, returned, total = (
            row.read(f"{what}{way}", _count)
            for what in ("packets", "bytes")
            for way in ("", "_back", "_both")
        )
        if row.text("bytes_both") and not row.text("bytes_back"):
            returned = max(total - sent, 0) if row.text("bytes") else -1
        if row.text("packets"):
            back = back if row.text("packets_back") else max(both - there, 0)
        elif both:
            arrow = row.text("direction")
            answered = "<" in arrow or (
                flow.protocol == TCP and _ANSWERED.fullmatch(row.text("state"))
            )
            if returned > 0 or (answered and (returned < 0 or not total)):
                back = both if "<" in arrow and ">" not in arrow and not sent else both // 2
                self._split += 0 < back < both
            there = both - back
        if returned < 0:
            returned = total * back // max(there + back, 1)
            sent = total - returned
        return [there, back, sent, returned]

    def _duration_s(self, row: Columns, start: tuple[int, float], packets: int) -> float:
        if not row.text("duration"):
            if not row.text("end"):
                self._untimed += packets > 2 and not row.of["duration"]
                return 0.0 if row.of["duration"] else (packets - 1) / 1000
            end = row.read("end", lambda text, _: self._end.time(text, False))
            return (end[0] - start[0]) + (end[1] - start[1])
        value = row.read("duration", _amount)
        unit = self._out.options.duration_unit or split_unit(row.heading("duration"))[1]
        if self._cic and not unit:  # microseconds, except from one port of it, as its rate shows
            rate = number(row.text("rate")) if row.text("rate")[:1].isdigit() else None
            unit = "s" if rate and abs(sum(rate) * value - packets) < 0.01 * packets else "us"
        # CICFlowMeter writes -1 where its packets were out of order.
        return (max(value, 0) if self._cic else value) / PER_SECOND[unit or "s"]

    @staticmethod
    def _closed(row: Columns) -> bool:
        flags = row.text("flags")
        if flags[:1].isdigit():
            return bool(row.number("flags", 0xFFFF) & 0x05)
        counted = any(row.text(role).strip("0.") for role in ("fins", "resets"))
        state = flags or row.text("state")
        return counted or (state != "REQ" and bool(_CLOSED.fullmatch(state)))

    def _overhead(self, row: Columns, flow: Flow) -> int:
        """What a frame has beyond the bytes that the record counts."""
        if self._cic:
            return 14 + (20 if flow.src.version == 4 else 40) + (20 if flow.protocol == TCP else 8)
        counted = row.of["bytes"] or row.of["bytes_both"]
        return 0 if counted and row.names[counted[0]] in _WHOLE_FRAMES else 14

    def add(self, row: Columns) -> None:
        self._records += 1
        if self._records > MAX_RECORDS:
            raise InputError(f"{self._out.name}: more than the limit of {MAX_RECORDS:,} records")
        if isinstance(flow := self._flow(row), str):
            self._out.leave_out(flow)
            return
        counts = self._counts(row, flow)
        if not (packets := counts[0] + counts[1]):
            self._out.leave_out("no packets", bool(row.text("packets") or row.text("packets_both")))
            return
        start = row.read("time", lambda text, _: self._start.time(text, not self._cic))
        if not -0.001 <= (duration_s := self._duration_s(row, start, packets)) <= MAX_DURATION_S:
            raise row.error(
                f"it lasts {duration_s:,.0f} s, which is not from 0 to a year; "
                "mend it, or give --set read.duration_unit=UNIT"
            )
        closed = flow.protocol == TCP and self._closed(row)
        details = self._overhead(row, flow), row.number("tos", 255), closed
        if refusal := self._expansion.add(flow, *start, max(duration_s, 0), *counts, *details):
            raise row.error(refusal)

    def finish(self) -> None:
        clock, warn = self._start, self._out.warn
        twelve = (self._out.options.hours or (12 if self._cic else 24)) == 12
        if (
            twelve
            and clock.dated
            and not (clock.halved or clock.late)
            and self._expansion.unwrap_noon()
        ):
            warn(
                "its times are on a 12-hour clock without AM or PM, and are taken to pass noon; "
                "if they do not, give --set read.hours=24"
            )
        for doubt in clock.doubts():
            warn(doubt)
        self._expansion.finish(clock.step_s)
        spread = {0: "", 1: " of a second", 60: " of a minute"}[int(clock.step_s)]
        warn(
            "it holds flow records, so the times between packets are modelled: each record's are "
            "spaced evenly over its duration"
            + (f", and the starts{spread} evenly over it" if spread else "")
            + ". Real packets come in bursts, so the counts are rough"
        )
        for count, text in (
            (self._split, "records count both ways as one, and are split in halves"),
            (self._untimed, "records have no duration, so their packets are put 1 ms apart"),
            (self._nameless, "rows have no addresses, and are left out"),
            (self._skipped, "rows say SKIPDATA: the log lacks some traffic"),
            (self._pseudonyms, "addresses are pseudonyms, and are given ones in 240.0.0.0/4"),
        ):
            if count:
                warn(f"{count:,} {text}")


def _amount(text: str, _: bool) -> float:
    if found := re.fullmatch(r"(?:(\d+) days? )?(\d+):(\d\d):(\d\d(?:\.\d+)?)", text):
        days, hours, minutes, seconds = (float(part or 0) for part in found.groups())
        return ((days * 24 + hours) * 60 + minutes) * 60 + seconds
    if re.fullmatch(r"(?i)\d(\.\d+)?e[-+]?\d\d?", text):
        return float(text)
    if (value := number(text)) is None:
        raise ValueError("not a duration")
    return sum(value)
