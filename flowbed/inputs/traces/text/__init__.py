"""Traffic as text: a packet list, flow records, or a ClassBench trace."""

from functools import lru_cache
from typing import IO

from controlplane.errors import InputError
from flowbed.inputs.traces.builder import TraceBuilder
from flowbed.inputs.traces.text import headers
from flowbed.inputs.traces.text.columns import Columns
from flowbed.inputs.traces.text.packetlist import PacketList
from flowbed.inputs.traces.text.records import Records, are_records
from flowbed.inputs.traces.text.rows import has_headings, rows_of


def read_text_traffic(head: bytes, file: IO[bytes], out: TraceBuilder) -> str:
    """Returns the format's name."""

    @lru_cache(maxsize=256)  # each object of a JSON log has its own headings
    def columns_of(headings: tuple[str, ...]) -> Columns:
        return Columns(headings, out.options, out.name)

    def lacks(headings: list[str]) -> list[str]:
        return columns_of(tuple(headings)).lacks()

    if headers.are_headers(head) and not has_headings(head, lacks):
        _refuse_unusable_options(out)
        headers.read_headers(head, file, out)
        return headers.NAME

    reader: PacketList | Records | None = None
    table = None
    for headings, row, line in rows_of(head, file, out, lacks):
        if table is None or headings is not table.headings:
            table = columns_of(headings)
            table.headings = headings
        table.row, table.line = row, line
        out.frames += 1
        if missing := table.lacks():
            if reader is None:
                role = missing[0]
                raise table.error(f"it has no {role}; name it with --set read.columns.{role}=KEY")
            out.leave_out("no time or addresses", understood=False)
            continue
        if reader is None:
            _review(table, out)
            reader = Records(table, out) if are_records(table) else PacketList(table, out)
        reader.add(table)
    if reader is None:
        return PacketList.name
    reader.finish()
    return reader.name


def _refuse_unusable_options(out: TraceBuilder) -> None:
    if out.options.hosts == "ethernet":
        raise InputError(f"{out.name}: read.hosts=ethernet needs a capture, not a table")
    if out.options.decapsulate:
        out.warn("--decapsulate has no effect on a table; give the capture itself")


def _review(table: Columns, out: TraceBuilder) -> None:
    for role, heading in out.options.columns.items():
        if not table.of[role]:
            raise InputError(f"{out.name}: read.columns.{role}: no column is headed {heading!r}")
    _refuse_unusable_options(out)
    if unused := table.unused_ports():
        out.warn(
            f"{', '.join(map(repr, unused[:4]))} may be ports but are not used, so flows may be "
            "merged; name them with --set read.columns.src_port=HEADING, and dst_port"
        )
