"""Reads a list of packets, one to a row, from CSV or TSV."""

import csv
import io
import itertools
import re
from collections.abc import Callable, Iterator
from typing import IO, TypeVar

import numpy as np

from controlplane.errors import InputError
from controlplane.flow import TCP, UDP, Flow, is_ipv4
from flowbed.inputs.textfile import encoding_of
from flowbed.inputs.traces import cells
from flowbed.inputs.traces.dissect import EXTENSIONS
from flowbed.inputs.traces.trace import TraceBuilder

MAX_LINE = 100_000
HEADER_WITHIN_LINES = 50
_CHUNK_ROWS = 100_000
_DEFAULT_LENGTH = 100

# Headings, in lower case and without punctuation. In a row, the first that has a value counts.
_HEADINGS = {
    "time": "frametimeepoch frametimerelative frametime frametimeutc time times timestamp ts "
    "timesec timeseconds seconds epoch datetime utctime absolutetime relativetime wscoltime",
    "src": "ipsrc ipv6src src source srcip sourceip srcaddr sourceaddress saddr ipsrchost "
    "wscolsource wscoldefsrc",
    "dst": "ipdst ipv6dst dst destination dstip destip destinationip dstaddr destinationaddress "
    "daddr dest ipdsthost wscoldestination wscoldefdst",
    "protocol": "ipproto ipv6nxt proto protocol ipprotocol wscolprotocol",
    "src_port": "tcpsrcport udpsrcport srcport sport sourceport",
    "dst_port": "tcpdstport udpdstport dstport dport destport destinationport",
    "udp_src_port": "udpsrcport",
    "udp_dst_port": "udpdstport",
    "length": "framelen length len bytes size packetlength packetsize pktlen wscollength iplen",
    "tos": "ipdsfield iptos ipv6tclass tos dsfield",
    "flags": "tcpflags",
    "info": "info wscolinfo",
}
_INFO_PORTS = re.compile(r"(\d+)\)?\s*(?:→|>|\\342\\206\\222|\?|â†’|\ufffd+)\s*(?:[\w-]+\()?(\d+)")
_COMMENT = re.compile(r"#(?!N/A$|[A-Z/0]+[!?]$)")  # but not a spreadsheet's error, like #REF!
_EMPTY = frozenset(("", "-", "NA", "N/A", "NaN", "nan", "NULL"))
_INFO_FLAGS = {"FIN": 1, "SYN": 2, "RST": 4}

T = TypeVar("T")


def _columns(header: list[str]) -> dict[str, list[int]]:
    names = [re.sub(r"[^a-z0-9]", "", heading.lower()) for heading in header]
    return {
        field: [i for known in headings.split() for i, name in enumerate(names) if name == known]
        for field, headings in _HEADINGS.items()
    }


def _find_header(lines: Iterator[str], name: str) -> tuple[list[str], str, int]:
    """The headings, the delimiter and the line's number. A title may stand above them."""
    best: tuple[int, list[str]] = (0, [])
    for number, line in enumerate(itertools.islice(lines, HEADER_WITHIN_LINES), 1):
        for delimiter in ",\t;| ":
            header = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
            columns = _columns(header)
            missing = [field for field in ("time", "src", "dst") if not columns[field]]
            if not missing:
                return header, delimiter, number
            if 3 - len(missing) > best[0]:
                best = 3 - len(missing), missing
    if best[1] == ["time"]:
        raise InputError(f"{name}: it has no timestamps: add a column `time` or `frame.time_epoch`")
    raise InputError(
        f"{name}: not pcap or pcapng, and no row of headings with time, source and destination "
        "(give tshark `-E header=y`)"
    )


class _Rows:
    def __init__(self, header: list[str], out: TraceBuilder) -> None:
        self.without_ports = self.without_addresses = 0
        self._clock = cells.Clock()
        self._header, self._columns, self._out = header, _columns(header), out
        self._row: list[str] = []
        self._line = 0

    def _cell(self, field: str) -> tuple[str, str]:
        for i in self._columns[field]:
            if i < len(self._row) and self._row[i] not in _EMPTY:
                return self._row[i], self._header[i].strip().lower()
        return "", field

    def _read(self, field: str, parse: Callable[[str, bool], T]) -> T:
        text, heading = self._cell(field)
        try:
            return parse(text, heading.startswith(("ip.", "ipv6.", "tcp.", "udp.")))
        except ValueError as error:
            place = f"{self._out.name}, line {self._line}"
            raise InputError(f"{place}: {heading} {text[:60]!r}: {error}") from None

    def _number(self, field: str, most: int) -> int:
        return self._read(field, lambda text, repeats: cells.integer(text, most, repeats))

    def packet(self, row: list[str], line: int) -> tuple[int, float, Flow, int, int, int] | None:
        self._row, self._line = row, line
        seconds, fraction = self._read("time", lambda text, _: self._clock.time(text))
        src = self._read("src", lambda text, _: cells.address(text))
        if src is None and self._cell("src")[0]:  # a MAC address, and its peer may have any name
            return None
        dst = self._read("dst", lambda text, _: cells.address(text))
        if src is None and dst is None:
            self.without_addresses += bool(self._cell("src_port")[0])
            return None
        if src is None or dst is None or is_ipv4(src) != is_ipv4(dst):
            raise InputError(
                f"{self._out.name}, line {line}: it needs two IPv4 or two IPv6 addresses"
            )
        protocol = self._read("protocol", cells.protocol) if self._cell("protocol")[0] else None
        port_text, port_heading = self._cell("src_port")
        info = self._cell("info")[0]
        if protocol is None or (protocol in EXTENSIONS and not is_ipv4(src) and port_text):
            protocol = (UDP if port_heading.startswith("udp") else TCP) if port_text else 0
            self.without_ports += bool(not port_text and self._cell("protocol")[0])
        ports = 0, 0
        if protocol in (TCP, UDP):
            if protocol == UDP and self._cell("udp_src_port")[0]:  # TCP's would be a tunnel's
                ports = self._number("udp_src_port", 65_535), self._number("udp_dst_port", 65_535)
            elif port_text or self._cell("dst_port")[0]:
                ports = self._number("src_port", 65_535), self._number("dst_port", 65_535)
            elif found := _INFO_PORTS.search(info):
                ports = min(int(found[1][:6]), 65_535), min(int(found[2][:6]), 65_535)
            else:
                self.without_ports += 1
        flags = self._number("flags", 0xFFF) & 0xFF if protocol == TCP else 0
        if protocol == TCP and (listed := re.search(r"\[((?:[A-Z]{3}(?:, )?)+)\]", info)):
            flags |= sum(bit for name, bit in _INFO_FLAGS.items() if name in listed[1])
        length = self._number("length", 1 << 24) or _DEFAULT_LENGTH
        return (
            seconds,
            fraction,
            Flow.of(src, dst, protocol, *ports),
            length,
            self._number("tos", 255),
            flags,
        )


def _lines(text: IO[str], name: str) -> Iterator[str]:
    while line := text.readline(MAX_LINE):
        if len(line) >= MAX_LINE or "\0" in line:
            raise InputError(
                f"{name}: not pcap, pcapng, or text with lines under {MAX_LINE:,} characters"
            )
        yield line.replace("\ufeff", "").replace("\x1a", "")


def read_packet_list(head: bytes, file: IO[bytes], out: TraceBuilder) -> None:
    # Every value that is used is ASCII, so the code page of the other text does not matter.
    lines = _lines(io.TextIOWrapper(file, encoding_of(head), errors="replace"), out.name)
    try:
        header, delimiter, first = _find_header(lines, out.name)
        reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
        rows, headings = _Rows(header, out), [heading.strip() for heading in header]

        def packets() -> Iterator[tuple[int, float, Flow, int, int, int]]:
            for raw in reader:
                row, line = [cell.strip().strip("'") for cell in raw], first + reader.line_num
                if not any(row) or _COMMENT.match(row[0]) or row == headings:
                    continue
                if (
                    len(row) < len(header)
                    and not next(lines, "").strip()
                    and not any(map(str.strip, lines))
                ):
                    out.warnings.append(f"line {line}, the last, is incomplete and left out")
                    return
                if len(row) < len(header) or any(row[len(header) :]):
                    counts = f"{len(row)} cells under {len(header)} headings"
                    raise InputError(f"{out.name}, line {line}: {counts}")
                out.frames += 1
                if packet := rows.packet(row, line):
                    yield packet

        stream = packets()
        while chunk := list(itertools.islice(stream, _CHUNK_ROWS)):
            seconds, fractions, flows, *rest = zip(*chunk, strict=True)
            out.add(
                np.array(seconds, float), np.array(fractions), list(flows), *map(np.array, rest)
            )
    except (csv.Error, UnicodeError) as error:
        raise InputError(f"{out.name}: not valid CSV: {error}") from None
    if rows.without_addresses:
        out.warnings.append(
            f"{rows.without_addresses} rows have ports but no addresses, and are left out; "
            "export ipv6.src, ipv6.dst and ipv6.nxt as well"
        )
    if rows.without_ports:
        out.warnings.append(
            f"{rows.without_ports} rows do not show their ports, so their flows are merged; "
            "export port columns, or use the capture itself"
        )
