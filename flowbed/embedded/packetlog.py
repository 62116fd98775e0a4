"""Logs each packet's way through the embedded switch, on standard output."""

import os
import sys
from collections.abc import Iterable
from functools import partial

from finsy.proto import p4i

from controlplane.p4runtime.codec.text import P4Text, frame_text, printable, time_of_day, value_text
from controlplane.p4runtime.pipeline import CPU_PORT
from flowbed.embedded.actions import P4AssertionError
from flowbed.embedded.expressions import Json
from flowbed.embedded.program import OnLookup, Process
from flowbed.embedded.state import MatchEntry


def _assignments(fields: Iterable[tuple[str, int]], values: Iterable[int]) -> list[str]:
    """Format values as NAME=VALUE, given the name and width of each one's field."""
    return [
        f"{name}={value_text(name, width, value)}"
        for (name, width), value in zip(fields, values, strict=False)
    ]


class PacketLog:
    """Collects a packet's lines while the program runs, and then writes them together."""

    def __init__(self, program: Json, p4info: p4i.P4Info) -> None:
        self._text = P4Text(p4info)
        self.on_lookup: dict[str, OnLookup] = {
            table.preamble.name: partial(self._on_lookup, table) for table in p4info.tables
        }
        """A callback for each table of the P4Info, which omits the tables that p4c makes up."""
        self._actions = {action["id"]: action for action in program["actions"]}
        headers = {h.preamble.name: h.metadata for h in p4info.controller_packet_metadata}
        self._packet_out_fields = list(headers.get("packet_out", ()))
        self._lines: list[str] = []
        self._packets = 0
        self._unlogged = 0

    def around(self, process: Process) -> Process:
        """Return a function that does what `process` does, and logs each packet."""

        def logged(packet: bytes, port: int, now_s: float) -> tuple[int, bytes] | None:
            self._lines = [self._arrival(packet, port)]
            try:
                result = process(packet, port, now_s)
            except P4AssertionError:
                self._write()
                raise
            if result is None:
                self._lines.append("dropped")
            elif result[0] == CPU_PORT:
                self._lines.append("out to the controller, as a packet-in")
            else:
                self._lines.append(f"out on port {result[0]}")
            self._write()
            return result

        return logged

    def on_message(self, text: str) -> None:
        """Add the text of a `log_msg` to the packet's lines."""
        self._lines.append(f"log_msg: {text}")

    def _arrival(self, packet: bytes, port: int) -> str:
        if port != CPU_PORT:
            return f"in on port {port}: {frame_text(packet)}"
        bits_left = sum(field.bitwidth for field in self._packet_out_fields)
        header = int.from_bytes(packet[: bits_left // 8])
        payload = packet[bits_left // 8 :]
        values = []
        for field in self._packet_out_fields:
            bits_left -= field.bitwidth
            values.append((field.id, header >> bits_left & (1 << field.bitwidth) - 1))
        return f"in from the controller: {self._text.packet('packet_out', values, payload)}"

    def _on_lookup(
        self, table: p4i.Table, key: tuple[int, ...], entry: MatchEntry, hit: bool
    ) -> None:
        action = self._actions[entry.action]
        params = [(param["name"], param["bitwidth"]) for param in action["runtime_data"]]
        fields = [(field.name, field.bitwidth) for field in table.match_fields]
        words = [
            f"table {self._text.name(table.preamble.id)}",
            "hit:" if hit else "miss:",
            *_assignments(fields, key),
            f"=> {action['name']}({', '.join(_assignments(params, entry.data))})",
        ]
        self._lines.append(" ".join(words))

    def _write(self) -> None:
        """Write the packet's lines. A full disk leaves a marked gap, and does not stop packets."""
        self._packets += 1
        now = time_of_day()
        lines = [f"{now} [{self._packets}] {printable(line)}\n" for line in self._lines]
        if self._unlogged:
            lines.insert(0, f"\n{now} {self._unlogged} packets could not be logged\n")
        data = "".join(lines).encode()
        try:
            written = os.write(sys.stdout.fileno(), data) == len(data)
        except OSError:
            written = False
        self._unlogged = 0 if written else self._unlogged + 1
