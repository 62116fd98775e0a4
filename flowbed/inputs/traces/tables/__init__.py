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
from flowbed.inputs.traces.tables.columns import MAX_VALUE_CHARS, Columns, MissingFields, Row
from flowbed.inputs.traces.tables.dialects import (
    PLAIN,
    Dialect,
    dialect_named,
    dialects,
    normalised,
    recognise,
)
from flowbed.inputs.traces.tables.endpoints import clear_placeholders
from flowbed.inputs.traces.tables.packetlist import PacketListReader, is_classbench, read_classbench
from flowbed.inputs.traces.tables.parsers import unit_in
from flowbed.inputs.traces.tables.records import FlowRecordReader, are_records
from flowbed.inputs.traces.tables.review import ColumnReview
from flowbed.inputs.traces.tables.separators import Separators
from flowbed.inputs.traces.tables.totals import PeriodsReader, TotalsReader

_SNIFFED_BYTES = 1 << 20
_SAMPLE_ROWS = 200
"""Rows from the top."""

_READERS: dict[str, type[PacketListReader | FlowRecordReader]] = {
    "packets": PacketListReader,
    "records": FlowRecordReader,
    "totals": TotalsReader,
    "periods": PeriodsReader,
}
_BYTES = {"frame": "bytes of whole frames", "ip": "bytes of IP packets", "payload": "payload bytes"}
_VALUE = re.compile(r"[-+]?[\d.,:]*\d|.*::.*|#.*", re.DOTALL)
_MEASURED = "time", "end", "duration", "length", "bytes", "bytes_back", "packets", "packets_back"


def _missing_fields_finder(out: TraceBuilder) -> MissingFields:
    @lru_cache(maxsize=1024)
    def missing(headers: tuple[str, ...], values: tuple[str, ...]) -> Sequence[str]:
        dialect = recognise([(headers, values)], out.options.dialect)
        return Columns(headers, dialect, out.options, "").missing

    return lambda headers, values: missing(headers, tuple(values))


def _used_columns(out: TraceBuilder, headers: tuple[str, ...]) -> set[int]:
    """The places of the columns that fill a role, select rows or identify the dialect."""
    columns = Columns(headers, recognise([(headers, ())], out.options.dialect), out.options, "")
    return {
        *itertools.chain(*columns.indexes.values()),
        *columns.fractions.values(),
        *(index for index, _ in columns.only),
        *columns.find(key for dialect in dialects().values() for key in dialect.where),
    }


def _is_classbench(start: str, out: TraceBuilder, missing_fields: MissingFields) -> bool:
    if not is_classbench(start):
        return False
    try:
        delimited.find_layout(
            start.splitlines()[: delimited.HEADER_WITHIN_LINES], out, missing_fields
        )
    except NotTrafficError:
        return True
    return False


def _read_rows(
    rows: Iterator[Row], out: TraceBuilder, location: str, delimiter: str | None = None
) -> str:
    first = list(itertools.islice(rows, _SAMPLE_ROWS))
    table = _TableReader(recognise([row[:2] for row in first], out.options.dialect), out, location)
    table.read(first, rows, delimiter)
    return table.finish()


def read_table(head: bytes, file: IO[bytes], out: TraceBuilder) -> str:
    """Returns the format's name."""
    if out.options.dialect:
        dialect_named(out.options.dialect)
    if head.startswith(parquet.MAGIC):
        return _read_rows(
            parquet.rows_of(file, out.name, partial(_used_columns, out)), out, f"{out.name}, row"
        )
    # Every value that is used is ASCII, so the code page of the other text does not matter.
    encoding = encoding_of(head)
    missing_fields = _missing_fields_finder(out)
    start = head[:_SNIFFED_BYTES].decode(encoding, "replace").lstrip("\ufeff")
    text = io.TextIOWrapper(file, encoding, errors="replace")
    location = f"{out.name}, line"
    try:
        if objects.are_objects(start):
            return _read_rows(objects.rows_of(text, start, out, missing_fields), out, location)
        if _is_classbench(start, out, missing_fields):
            return read_classbench(text, out)
        rows, delimiter = delimited.rows_of(text, out, missing_fields)
        return _read_rows(rows, out, location, delimiter)
    except (csv.Error, UnicodeError) as error:
        raise InputError(f"{out.name}: not valid CSV: {error}") from None


class _TableReader:
    def __init__(self, dialect: Dialect, out: TraceBuilder, location: str) -> None:
        self._dialect = dialect
        self._out = out
        self._location = location
        self._review = ColumnReview(dialect, out.options, out.name)
        self._reader: PacketListReader | FlowRecordReader | None = None
        self._row_kind = out.options.rows or dialect.rows
        self._columns_of = lru_cache(maxsize=1024)(self._columns)  # JSON's rows each have their own
        self._rows = self._unclear_rows = 0

    def _columns(self, headers: tuple[str, ...]) -> Columns:
        return Columns(headers, self._dialect, self._out.options, self._location)

    def _columns_at(self, row: Row) -> Columns:
        columns = self._columns_of(row.headers)
        _, columns.values, columns.line = row
        return columns

    def _apply_units_row(self, row: Row) -> bool:
        """Whether it is a row of units under the headings, which then hold."""
        columns = self._columns_at(row)
        if columns.missing or any(map(_VALUE.fullmatch, row.values)):
            return False
        for field in (field for field in _MEASURED if columns.text(field)):
            for index in columns.indexes[field]:
                if unit := columns.read_at(index, unit_in):
                    columns.units[index] = unit
        return True

    def _check_first_rows(self, first: Sequence[Row]) -> None:
        every = [self._columns_at(row) for row in first]
        usable = [columns for columns in every if not columns.missing]
        if not usable and self._dialect.name == PLAIN:
            field = min((columns.missing for columns in every), key=len)[0]
            raise NotTrafficError(
                f"{self._location} {first[0].line}: it has no {field}; name it with "
                f"--set read.columns.{field}=KEY, as a dotted path if it is nested"
            )
        self._out.refuse_options_for_captures()
        if not self._row_kind and usable:
            counted = any(map(are_records, usable)) or "packets" in self._out.options.columns
            self._row_kind = "records" if counted else "packets"

    def read(self, first: Sequence[Row], rest: Iterable[Row], delimiter: str | None) -> None:
        """`delimiter` is None for JSON and Parquet."""
        if first := first[bool(first) and self._apply_units_row(first[0]) :]:
            self._check_first_rows(first)
        out = self._out
        columns = None
        headers = None
        separators = Separators(self._columns_of, out, self._location, delimiter)
        for row in separators.normalise(itertools.chain(first, rest)):
            if columns is None or row.headers is not headers:
                columns = self._columns_of(row.headers)
                headers = row.headers
            _, columns.values, columns.line = row
            out.frames += 1
            self._rows += 1
            if not (columns.only or columns.missing) or self._is_selected(columns):
                if columns.alternatives:
                    clear_placeholders(columns)
                self._review.note(columns)
                (self._reader or self._start_reader(columns)).add(columns)

    def _is_selected(self, row: Columns) -> bool:
        for index, values in row.only:
            if normalised(row.values[index][:MAX_VALUE_CHARS]) not in values:
                self._out.leave_out(f"{row.headers[index][:40]} {row.values[index][:40]}")
                self._unclear_rows += not (row.values[index].isascii() and row.values[index])
                return False
        if row.missing:
            known = self._dialect.name != PLAIN and "time" not in row.missing
            self._out.leave_out("not IP" if known else "no time or addresses", known)
        return not row.missing

    def _start_reader(self, row: Columns) -> PacketListReader | FlowRecordReader:
        kind = self._row_kind or ("records" if are_records(row) else "packets")
        self._reader = _READERS[kind](row, self._out)
        return self._reader

    def finish(self) -> str:
        """Returns the format's name."""
        out = self._out
        reader = self._reader
        if reader is None:
            remedy = "; if it is not that tool's, give --set read.dialect=plain"
            none = f"none of its rows counts as {self._dialect.name}'s{remedy}"
            none = "none of its rows counts" if self._dialect.name == PLAIN else none
            out.note_empty_piece(none if self._rows else "it has no rows")
            return PacketListReader.name
        self._review.check_given()
        sizes = dict.fromkeys(("length", "bytes", "bytes_back", "bytes_both"), _BYTES[reader.bytes])
        reading = self._review.reading(
            reader.row_meaning, reader.fields, reader.timing.units() | sizes
        )
        out.reading = out.reading or reading
        for warning in self._review.warnings(reading):
            out.warn(warning)
        if self._unclear_rows:
            out.warn(
                f"{self._unclear_rows:,} rows do not say clearly what they are, and are left out"
            )
        reader.finish()
        return reader.name
