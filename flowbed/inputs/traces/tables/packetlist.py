"""Reads tables that have one packet in each row: packet lists and ClassBench header traces."""

import itertools
import re
from collections.abc import Iterator
from typing import IO

import numpy as np

from controlplane.errors import InputError
from controlplane.flow import IPV4_PREFIX, TCP, UDP, Flow, is_ipv4
from flowbed.inputs.classbench import HEADER, parse_header
from flowbed.inputs.traces.builder import TraceBuilder
from flowbed.inputs.traces.dissect import EXTENSIONS
from flowbed.inputs.traces.reading import Reading
from flowbed.inputs.traces.tables import parsers
from flowbed.inputs.traces.tables.columns import MAX_VALUE_CHARS, Columns
from flowbed.inputs.traces.tables.delimited import lines_of
from flowbed.inputs.traces.tables.endpoints import EndpointParser, ports
from flowbed.inputs.traces.tables.times import RowTiming
from flowbed.inputs.traces.trace import keys_of

_CHUNK_ROWS = 100_000
_MIN_SIMULTANEOUS = 4
DEFAULT_LENGTH = 100
_IPV4_IN_IP = 4
_IPV6_IN_IP = 41
_INFO_PORTS = re.compile(
    r"(?<!\d)(\d++)\)?\s*+(?:→|>|\\342\\206\\222|\?|â†’|\ufffd++)\s*+(?:[\w-]++\()?(\d+)"
)
_INFO_FLAGS = {"FIN": 1, "SYN": 2, "RST": 4}

DEFAULT_RATE_PPS = 1000.0


def overhead(counted: str, flow: Flow) -> int:
    """Return the number of header bytes to add to a length to get an Ethernet frame's length.

    `counted` says what the length includes: `frame`, `ip` or `payload`.
    """
    if counted != "payload":
        return 14 if counted == "ip" else 0
    return 14 + (20 if flow.startswith(IPV4_PREFIX) else 40) + (20 if flow.protocol == TCP else 8)


def _is_fragment(row: Columns) -> bool:
    """Return whether a tshark row lacks ports because its packet is a non-first IP fragment."""
    return bool(row.indexes["src_port"]) or not {"tcp", "udp"} & set(row.text("layers").split(":"))


def _length(text: str) -> int:
    return parsers.integer(text, 1 << 24)


class PacketListReader:
    """Turns each row into one packet."""

    name = "csv"
    row_meaning = "a packet"
    fields = frozenset(
        "time src dst protocol src_port dst_port length tos flags info layers src6 dst6 protocol6 "
        "udp_src_port udp_dst_port after_0 after_43 after_44 after_51 after_60 "
        "observer sampling_rate only".split()
    )
    """The fields that this reader uses."""

    def __init__(self, first: Columns, out: TraceBuilder) -> None:
        options = out.options
        dialect = first.dialect
        self.timing = RowTiming(first, options)
        self.bytes = options.bytes or dialect.bytes or "frame"
        self._out = out
        self._ends = EndpointParser(
            bool(dialect.names if options.names is None else options.names), False
        )
        self._rows = self._simultaneous = self._unsized = 0
        self._packets: list[tuple[int, float, Flow, int, int, int]] = []
        self._without_ports = self._without_addresses = self._unsure = 0
        if (first.indexes["duration"] or first.indexes["end"]) and not (
            options.rows or dialect.rows
        ):
            out.warn(
                f"`{first.header('duration') or first.header('end')}` suggests flow records, but "
                "no column counts their packets, so each row is read as one packet; name the "
                "column of counts with --set read.columns.packets=COLUMN"
            )

    def _six_is_outermost(self, row: Columns) -> bool:
        """Return whether IPv6 is the outer header in a tshark row that has both IP versions."""
        if layers := [name for name in row.text("layers").split(":") if name in ("ip", "ipv6")]:
            return layers[0] == "ipv6"
        four, six = (row.read(field, parsers.protocol) for field in ("protocol", "protocol6"))
        self._unsure += four != _IPV6_IN_IP and six != _IPV4_IN_IP
        return four != _IPV6_IN_IP and six == _IPV4_IN_IP

    def _protocol(self, row: Columns, field: str, six: bool) -> int:
        """Return the transport protocol, after any IPv6 extension headers.

        If the row does not give the protocol, it is inferred from the column that holds the ports.
        """
        protocol = row.read(field, parsers.protocol) if row.text(field) else None
        for _ in EXTENSIONS:
            if six and protocol in EXTENSIONS and row.text(after := f"after_{protocol}"):
                protocol = row.read(after, parsers.protocol)
        if protocol is not None and not (six and protocol in EXTENSIONS):
            return protocol
        if (index := row.index_of("src_port")) is None:
            self._without_ports += bool(row.text(field))
            return protocol or 0
        return UDP if row.names[index].startswith("udp") else TCP

    def _ports(self, row: Columns, protocol: int) -> tuple[int, int]:
        """Return the ports from their own columns, or else from Wireshark's Info column."""
        # If a UDP row also has TCP ports, the TCP ports belong to a packet inside a tunnel.
        if protocol == UDP and row.text("udp_src_port"):
            return row.read("udp_src_port", parsers.short), row.read("udp_dst_port", parsers.short)
        if row.text("src_port") or row.text("dst_port"):
            return ports(row)
        if found := _INFO_PORTS.search(row.text("info")):
            return min(int(found[1][:6]), 65_535), min(int(found[2][:6]), 65_535)
        self._without_ports += not (row.indexes["layers"] and _is_fragment(row))
        return 0, 0

    def add(self, row: Columns) -> None:
        seconds, fraction = self.timing.start_time(row)
        both = row.text("src6") and row.text("src6") != row.text("src")
        outer = "6" if both and self._six_is_outermost(row) else ""
        name = row.text("protocol")[:MAX_VALUE_CHARS].lower()
        not_ip = parsers.non_ip_protocol(name, row.dialect.ethertypes)
        if not_ip or not (ends := self._ends.addresses(row, outer, "v6" in name)):
            self._without_addresses += bool(row.text("src_port") and not row.text("src"))
            self._out.leave_out("not IP")
            return
        six = not is_ipv4(ends[0])
        # Where ip.proto is filled with 0 in an IPv6 row, the protocol is in ipv6.nxt.
        own_column = six and name == "0" and row.text("protocol6")
        protocol = self._protocol(row, "protocol6" if own_column else f"protocol{outer}", six)
        flow = Flow.of(
            *ends, protocol, *(self._ports(row, protocol) if protocol in (TCP, UDP) else ())
        )
        flags = row.read("flags", parsers.short) & 0xFF if protocol == TCP else 0
        if protocol == TCP and (
            listed := re.search(r"\[((?:[A-Z]{3}(?:, )?)+)\]", row.text("info"))
        ):
            flags |= sum(bit for name, bit in _INFO_FLAGS.items() if name in listed[1])
        self._unsized += bool(row.indexes["length"] and not row.text("length"))
        length = row.read("length", _length) + overhead(self.bytes, flow) or DEFAULT_LENGTH
        self._packets.append(
            (seconds, fraction, flow, length, row.read("tos", parsers.byte), flags)
        )
        if len(self._packets) >= _CHUNK_ROWS:
            self._flush()

    def _flush(self) -> None:
        if self._packets:
            seconds, fractions, flows, *rest = zip(*self._packets, strict=True)
            times = np.array(seconds, float), np.array(fractions)
            self._rows += len(seconds)
            self._simultaneous += len(seconds) - len(set(seconds))
            self._out.add(*times, keys_of(flows), *map(np.array, rest))
            self._packets = []

    def finish(self) -> None:
        """Add the remaining packets and the warnings to the trace."""
        self._flush()
        warn = self._out.warn
        for warning in (*self.timing.start.warnings(), *self._ends.warnings()):
            warn(warning)
        if self.timing.start.step_s and self._simultaneous > max(
            self._rows / 10, _MIN_SIMULTANEOUS
        ):
            warn(
                "the times are in whole seconds, so each second's packets arrive at once and "
                "miss before their rule is installed; export finer times, or use --timing ideal"
            )
        if self._without_addresses:
            warn(
                f"{self._without_addresses} rows have ports but no addresses, and are left out; "
                "export ipv6.src, ipv6.dst and ipv6.nxt as well"
            )
        if self._without_ports:
            warn(
                f"{self._without_ports} rows do not show their ports, so their flows are merged; "
                "export the fields that docs/inputs.md lists, or use the capture itself"
            )
        if self._unsized:
            warn(f"{self._unsized} rows have no length, and are given {DEFAULT_LENGTH} bytes")
        if self._unsure:
            warn(
                f"{self._unsure} rows have both IPv4 and IPv6 addresses, and IPv4 is taken as the "
                "outermost header; export frame.protocols as well"
            )


def _without_comment(line: str) -> str:
    return line.partition("#")[0].strip()


def is_classbench(start: str) -> bool:
    """Return whether the first line of the text is a ClassBench packet header."""
    lines = map(_without_comment, start[:4096].splitlines())
    return parse_header(next(filter(None, lines), "")) is not None


def _classbench_flows(lines: Iterator[str], out: TraceBuilder) -> Iterator[Flow]:
    portless = 0
    for number, line in enumerate(map(_without_comment, lines), 1):
        if not line:
            continue
        if (header := parse_header(line)) is None:
            raise InputError(f"{out.name}, line {number}: a ClassBench trace has {HEADER}")
        src, dst, protocol, src_port, dst_port = header
        if is_ipv4(src) != is_ipv4(dst):
            raise InputError(
                f"{out.name}, line {number}: the header needs two IPv4 or two IPv6 addresses"
            )
        if protocol not in (TCP, UDP):
            portless += bool(src_port or dst_port)
            src_port = dst_port = 0
        yield Flow.of(src, dst, protocol, src_port, dst_port)
    if portless:
        out.warn(f"{portless:,} headers are neither TCP nor UDP, so their ports are taken as 0")


def read_classbench(text: IO[str], out: TraceBuilder) -> str:
    """Read a ClassBench trace as traffic, and return the name of the format.

    The trace has no times, so its packets are sent at a constant rate.
    """
    out.refuse_options_for_captures()
    rate_pps = out.options.rate_pps or DEFAULT_RATE_PPS
    out.paced = True
    if not out.options.rate_pps:
        out.warn(
            f"a ClassBench trace has no times, so it is sent at {rate_pps:,g} packets a second; "
            "choose another rate with --set read.rate_pps=N"
        )
    for name in out.options.for_tables():
        out.warn(f"read.{name} has no effect on a ClassBench trace")
    flows = _classbench_flows(lines_of(text, out.name), out)
    while chunk := list(itertools.islice(flows, _CHUNK_ROWS)):
        times_s = np.arange(out.frames, out.frames + len(chunk)) / rate_pps
        out.frames += len(chunk)
        out.add(times_s // 1, times_s % 1, keys_of(chunk), DEFAULT_LENGTH, 0, 0)
    fields = "src", "dst", "src_port", "dst_port", "protocol"
    columns = {field: str(number) for number, field in enumerate(fields, 1)}
    out.reading = out.reading or Reading("ClassBench", "a packet's header", columns)
    return "classbench"
