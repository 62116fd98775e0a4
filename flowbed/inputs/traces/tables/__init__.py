"""Traffic as a table: a list of packets, or flow records.

A *layout* gives headings and rows as text. A *dialect*, and the user's options, say which column
fills which role. A reader then makes packets of each row, as what a row is taken to be demands.
"""

import csv
import io
import itertools
import re
from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache, partial
from typing import IO

from controlplane.errors import InputError
from flowbed.inputs.textfile import encoding_of
from flowbed.inputs.traces.builder import NotTrafficError, TraceBuilder
from flowbed.inputs.traces.tables import delimited, objects, parquet
from flowbed.inputs.traces.tables.columns import MAX_FIELD, Columns, Lacks, Row
from flowbed.inputs.traces.tables.dialects import PLAIN, Dialect, dialects, named, plain, recognise
from flowbed.inputs.traces.tables.endpoints import clear_placeholders
from flowbed.inputs.traces.tables.packetlist import PacketList, is_classbench, read_classbench
from flowbed.inputs.traces.tables.parsers import unit_in
from flowbed.inputs.traces.tables.records import Records, are_records
from flowbed.inputs.traces.tables.review import Review
from flowbed.inputs.traces.tables.separators import Separators
from flowbed.inputs.traces.tables.totals import Periods, Totals

_SNIFFED = 1 << 20
_RECOGNISED_BY = 200
"""Rows from the top."""

_READERS: dict[str, type[PacketList | Records]] = {
    "packets": PacketList,
    "records": Records,
    "totals": Totals,
    "periods": Periods,
}
_BYTES = {"frame": "bytes of whole frames", "ip": "bytes of IP packets", "payload": "payload bytes"}
_VALUE = re.compile(r"[-+]?[\d.,:]*\d|.*::.*|#.*", re.DOTALL)
_MEASURED = "time", "end", "duration", "length", "bytes", "bytes_back", "packets", "packets_back"


def _lacks(out: TraceBuilder) -> Lacks:
    @lru_cache(maxsize=1024)
    def missing(headings: tuple[str, ...], cells: tuple[str, ...]) -> Sequence[str]:
        dialect = recognise([(headings, cells)], out.options.dialect)
        return Columns(headings, dialect, out.options, "").missing

    return lambda headings, cells: missing(headings, tuple(cells))


def _used(out: TraceBuilder, headings: tuple[str, ...]) -> set[int]:
    """The places of the columns that fill a role, select rows or identify the dialect."""
    columns = Columns(headings, recognise([(headings, ())], out.options.dialect), out.options, "")
    return {
        *itertools.chain(*columns.of.values()),
        *columns.parts.values(),
        *(place for place, _ in columns.only),
        *columns.find(key for dialect in dialects().values() for key in dialect.where),
    }


def _is_classbench(start: str, out: TraceBuilder, lacks: Lacks) -> bool:
    if not is_classbench(start):
        return False
    try:
        delimited.find_top(start.splitlines()[: delimited.HEADER_WITHIN_LINES], out, lacks)
    except NotTrafficError:
        return True
    return False


def _read_rows(
    rows: Iterator[Row], out: TraceBuilder, place: str, delimiter: str | None = None
) -> str:
    first = list(itertools.islice(rows, _RECOGNISED_BY))
    table = _TableReader(recognise([row[:2] for row in first], out.options.dialect), out, place)
    table.read(first, rows, delimiter)
    return table.finish()


def read_table(head: bytes, file: IO[bytes], out: TraceBuilder) -> str:
    """Returns the format's name."""
    if out.options.dialect:
        named(out.options.dialect)
    if head.startswith(parquet.MAGIC):
        return _read_rows(
            parquet.rows_of(file, out.name, partial(_used, out)), out, f"{out.name}, row"
        )
    # Every value that is used is ASCII, so the code page of the other text does not matter.
    encoding = encoding_of(head)
    lacks = _lacks(out)
    start = head[:_SNIFFED].decode(encoding, "replace").lstrip("\ufeff")
    text = io.TextIOWrapper(file, encoding, errors="replace")
    place = f"{out.name}, line"
    try:
        if objects.are_objects(start):
            return _read_rows(objects.rows_of(text, start, out, lacks), out, place)
        if _is_classbench(start, out, lacks):
            return read_classbench(text, out)
        rows, delimiter = delimited.rows_of(text, out, lacks)
        return _read_rows(rows, out, place, delimiter)
    except (csv.Error, UnicodeError) as error:
        raise InputError(f"{out.name}: not valid CSV: {error}") from None


class _TableReader:
    def __init__(self, dialect: Dialect, out: TraceBuilder, place: str) -> None:
        self._dialect = dialect
        self._out = out
        self._place = place
        self._review = Review(dialect, out.options, out.name)
        self._reader: PacketList | Records | None = None
        self._rows_are = out.options.rows or dialect.rows
        self._columns_of = lru_cache(maxsize=1024)(self._columns)  # JSON's rows each have their own
        self._rows = self._unmarked = 0

    def _columns(self, headings: tuple[str, ...]) -> Columns:
        return Columns(headings, self._dialect, self._out.options, self._place)

    def _at(self, row: Row) -> Columns:
        columns = self._columns_of(row.headings)
        _, columns.row, columns.line = row
        return columns

    def _took_units(self, row: Row) -> bool:
        """Whether it is a row of units under the headings, which then hold."""
        columns = self._at(row)
        if columns.missing or any(map(_VALUE.fullmatch, row.cells)):
            return False
        for role in (role for role in _MEASURED if columns.text(role)):
            for place in columns.of[role]:
                if unit := columns.read_at(place, unit_in):
                    columns.units[place] = unit
        return True

    def _settle(self, first: Sequence[Row]) -> None:
        every = [self._at(row) for row in first]
        usable = [columns for columns in every if not columns.missing]
        if not usable and self._dialect.name == PLAIN:
            role = min((columns.missing for columns in every), key=len)[0]
            raise NotTrafficError(
                f"{self._place} {first[0].line}: it has no {role}; name it with "
                f"--set read.columns.{role}=KEY, as a dotted path if it is nested"
            )
        self._out.refuse_options_for_captures()
        if not self._rows_are and usable:
            counted = any(map(are_records, usable)) or "packets" in self._out.options.columns
            self._rows_are = "records" if counted else "packets"

    def read(self, first: Sequence[Row], rest: Iterable[Row], delimiter: str | None) -> None:
        """`delimiter` is None for JSON and Parquet."""
        if first := first[bool(first) and self._took_units(first[0]) :]:
            self._settle(first)
        out = self._out
        columns = None
        headings = None
        separators = Separators(self._columns_of, out, self._place, delimiter)
        for row in separators.normalise(itertools.chain(first, rest)):
            if columns is None or row.headings is not headings:
                columns = self._columns_of(row.headings)
                headings = row.headings
            _, columns.row, columns.line = row
            out.frames += 1
            self._rows += 1
            if not (columns.only or columns.missing) or self._counts(columns):
                if columns.alternatives:
                    clear_placeholders(columns)
                self._review.note(columns)
                (self._reader or self._start(columns)).add(columns)

    def _counts(self, row: Columns) -> bool:
        for place, values in row.only:
            if plain(row.row[place][:MAX_FIELD]) not in values:
                self._out.leave_out(f"{row.headings[place][:40]} {row.row[place][:40]}")
                self._unmarked += not (row.row[place].isascii() and row.row[place])
                return False
        if row.missing:
            known = self._dialect.name != PLAIN and "time" not in row.missing
            self._out.leave_out("not IP" if known else "no time or addresses", known)
        return not row.missing

    def _start(self, row: Columns) -> PacketList | Records:
        kind = self._rows_are or ("records" if are_records(row) else "packets")
        self._reader = _READERS[kind](row, self._out)
        return self._reader

    def finish(self) -> str:
        """Returns the format's name."""
        out = self._out
        reader = self._reader
        if reader is None:
            cure = "; if it is not that tool's, give --set read.dialect=plain"
            none = f"none of its rows counts as {self._dialect.name}'s{cure}"
            none = "none of its rows counts" if self._dialect.name == PLAIN else none
            out.note_nothing(none if self._rows else "it has no rows")
            return PacketList.name
        self._review.check_given()
        sizes = dict.fromkeys(("length", "bytes", "bytes_back", "bytes_both"), _BYTES[reader.bytes])
        reading = self._review.reading(reader.row_is, reader.roles, reader.timing.units() | sizes)
        out.reading = out.reading or reading
        for warning in self._review.warnings(reading):
            out.warn(warning)
        if self._unmarked:
            out.warn(f"{self._unmarked:,} rows do not say clearly what they are, and are left out")
        reader.finish()
        return reader.name
