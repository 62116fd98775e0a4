"""Reads a list of packets, one to a row."""

import re

import numpy as np

from controlplane.flow import TCP, UDP, Flow, is_ipv4
from flowbed.inputs.traces.builder import TraceBuilder
from flowbed.inputs.traces.dissect import EXTENSIONS
from flowbed.inputs.traces.text import cells
from flowbed.inputs.traces.text.columns import Columns
from flowbed.inputs.traces.text.times import Clock
from flowbed.inputs.traces.trace import keys_of

_CHUNK_ROWS = 100_000
DEFAULT_LENGTH = 100
_IPV4_IN_IP, _IPV6_IN_IP = 4, 41
_INFO_PORTS = re.compile(r"(\d+)\)?\s*(?:→|>|\\342\\206\\222|\?|â†’|\ufffd+)\s*(?:[\w-]+\()?(\d+)")
_INFO_FLAGS = {"FIN": 1, "SYN": 2, "RST": 4}


class PacketList:
    name = "csv"

    def __init__(self, first: Columns, out: TraceBuilder) -> None:
        self._out, self._clock = out, Clock(out.options, first.heading("time"))
        self._packets: list[tuple[int, float, Flow, int, int, int]] = []
        self._without_ports = self._without_addresses = self._unsure = 0
        if first.of["duration"] or first.of["end"]:
            out.warn(
                f"`{first.heading('duration') or first.heading('end')}` suggests flow records, but "
                "no column counts their packets, so each row is one; "
                "name it with --set read.columns.packets=HEADING"
            )

    def _six_is_outermost(self, row: Columns) -> bool:
        """Of a row of tshark's that has both an IPv4 and an IPv6 header."""
        if layers := [name for name in row.text("layers").split(":") if name in ("ip", "ipv6")]:
            return layers[0] == "ipv6"
        four, six = (row.read(role, cells.protocol) for role in ("protocol", "protocol6"))
        self._unsure += four != _IPV6_IN_IP and six != _IPV4_IN_IP
        return four != _IPV6_IN_IP and six == _IPV4_IN_IP

    def _protocol(self, row: Columns, role: str, six: bool) -> int:
        protocol = row.read(role, cells.protocol) if row.text(role) else None
        for _ in EXTENSIONS:
            if six and protocol in EXTENSIONS and row.text(after := f"after_{protocol}"):
                protocol = row.read(after, cells.protocol)
        port_text, port_heading = row.cell("src_port")
        if protocol is None or (six and protocol in EXTENSIONS):
            self._without_ports += bool(not port_text and row.text(role))
            return (UDP if port_heading.startswith("udp") else TCP) if port_text else protocol or 0
        return protocol

    def _ports(self, row: Columns, protocol: int) -> tuple[int, int]:
        if protocol == UDP and row.text("udp_src_port"):  # TCP's would be a tunnel's
            return row.number("udp_src_port", 65_535), row.number("udp_dst_port", 65_535)
        if row.text("src_port") or row.text("dst_port"):
            return row.number("src_port", 65_535), row.number("dst_port", 65_535)
        if found := _INFO_PORTS.search(row.text("info")):
            return min(int(found[1][:6]), 65_535), min(int(found[2][:6]), 65_535)
        self._without_ports += not (row.of["layers"] and row.of["src_port"])  # a later fragment
        return 0, 0

    def add(self, row: Columns) -> None:
        seconds, fraction = row.read("time", lambda text, _: self._clock.time(text))
        both = row.text("src6") and row.text("src6") != row.text("src")
        outer = "6" if both and self._six_is_outermost(row) else ""
        src = row.read(f"src{outer}", lambda text, _: cells.address(text))
        # Beside a MAC address, its peer may have any name.
        named = src is None and row.text("src")
        dst = None if named else row.read(f"dst{outer}", lambda text, _: cells.address(text))
        if src is None and dst is None:
            self._without_addresses += bool(row.text("src_port") and not named)
            self._out.leave_out("not IP")
            return
        if src is None or dst is None or is_ipv4(src) != is_ipv4(dst):
            raise row.error("it needs two IPv4 or two IPv6 addresses")
        protocol = self._protocol(row, f"protocol{outer}", not is_ipv4(src))
        ports = self._ports(row, protocol) if protocol in (TCP, UDP) else (0, 0)
        flags = row.number("flags", 0xFFF) & 0xFF if protocol == TCP else 0
        if protocol == TCP and (
            listed := re.search(r"\[((?:[A-Z]{3}(?:, )?)+)\]", row.text("info"))
        ):
            flags |= sum(bit for name, bit in _INFO_FLAGS.items() if name in listed[1])
        length, tos = row.number("length", 1 << 24) or DEFAULT_LENGTH, row.number("tos", 255)
        self._packets.append(
            (seconds, fraction, Flow.of(src, dst, protocol, *ports), length, tos, flags)
        )
        if len(self._packets) >= _CHUNK_ROWS:
            self._flush()

    def _flush(self) -> None:
        if self._packets:
            seconds, fractions, flows, *rest = zip(*self._packets, strict=True)
            times = np.array(seconds, float), np.array(fractions)
            self._out.add(*times, keys_of(flows), *map(np.array, rest))
            self._packets = []

    def finish(self) -> None:
        self._flush()
        warn = self._out.warn
        for doubt in self._clock.doubts():
            warn(doubt)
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
        if self._unsure:
            warn(
                f"{self._unsure} rows have IPv4 and IPv6 addresses, and the first are taken as "
                "outermost; export frame.protocols as well"
            )
