"""Reads traffic from a table, which is either a packet list or flow records.

A row passes through four stages. First `delimited`, `objects` (JSON), `conntrack` or `parquet`
splits the file into column headers and rows of text values. Then `separators` removes thousands
separators from ambiguous numbers. Next `columns` maps the columns to fields, such as `src` or
`duration`, by the user's options and by the *dialect*, which describes the tool that exported the
table. Finally a reader in `packetlist`, `records` or `totals` turns the row into packets.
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
from flowbed.inputs.traces.tables import conntrack, delimited, objects, parquet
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
"""The number of rows at the top of a table from which its dialect is recognised."""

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
    """Return a cached function that takes headers and names the required fields they lack."""

    @lru_cache(maxsize=1024)
    def missing(headers: tuple[str, ...], values: tuple[str, ...]) -> Sequence[str]:
        dialect = recognise([(headers, values)], out.options.dialect)
        return Columns(headers, dialect, out.options, "").missing

    return lambda headers, values: missing(headers, tuple(values))


def _used_columns(out: TraceBuilder, headers: tuple[str, ...]) -> set[int]:
    """Return the indexes of the columns that supply a field, select rows or identify a dialect."""
    columns = Columns(headers, recognise([(headers, ())], out.options.dialect), out.options, "")
    return {
        *itertools.chain(*columns.indexes.values()),
        *columns.fractions.values(),
        *(index for index, _ in columns.only),
        *columns.find(key for dialect in dialects().values() for key in dialect.where),
    }


def _is_classbench(start: str, out: TraceBuilder, missing_fields: MissingFields) -> bool:
    """Return whether the text is a ClassBench trace that cannot be read as an ordinary table."""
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
    """Recognise the dialect, read all the rows, and return the name of the format."""
    first = list(itertools.islice(rows, _SAMPLE_ROWS))
    table = _TableReader(recognise([row[:2] for row in first], out.options.dialect), out, location)
    table.read(first, rows, delimiter)
    return table.finish()


def read_table(head: bytes, file: IO[bytes], out: TraceBuilder) -> str:
    """Read a table that starts with the bytes `head`, and return the name of its format."""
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
        if conntrack.are_events(start):
            return _read_rows(conntrack.rows_of(text, out), out, location)
        if _is_classbench(start, out, missing_fields):
            return read_classbench(text, out)
        rows, delimiter = delimited.rows_of(text, out, missing_fields)
        return _read_rows(rows, out, location, delimiter)
    except (csv.Error, UnicodeError) as error:
        raise InputError(f"{out.name}: not valid CSV: {error}") from None


class _TableReader:
    """Passes each selected row of a table to the reader for packets or for flow records."""

    def __init__(self, dialect: Dialect, out: TraceBuilder, location: str) -> None:
        self._dialect = dialect
        self._out = out
        self._location = location
        self._review = ColumnReview(dialect, out.options, out.name)
        self._reader: PacketListReader | FlowRecordReader | None = None
        self._row_kind = out.options.rows or dialect.rows
        # In JSON, each row may have different headers.
        self._columns_of = lru_cache(maxsize=1024)(self._columns)
        self._rows = self._unclear_rows = 0

    def _columns(self, headers: tuple[str, ...]) -> Columns:
        return Columns(headers, self._dialect, self._out.options, self._location)

    def _columns_at(self, row: Row) -> Columns:
        """Return the `Columns` for the headers of `row`, set up to read that row's values."""
        columns = self._columns_of(row.headers)
        _, columns.values, columns.line = row
        return columns

    def _apply_units_row(self, row: Row) -> bool:
        """If the row lists units and not values, apply those units and return True."""
        columns = self._columns_at(row)
        if columns.missing or any(map(_VALUE.fullmatch, row.values)):
            return False
        for field in (field for field in _MEASURED if columns.text(field)):
            for index in columns.indexes[field]:
                if unit := columns.read_at(index, unit_in):
                    columns.units[index] = unit
        return True

    def _check_first_rows(self, first: Sequence[Row]) -> None:
        """Check that the required fields are present, and decide what kind of row the table has."""
        every = [self._columns_at(row) for row in first]
        usable = [columns for columns in every if not columns.missing]
        if not usable and self._dialect.name == PLAIN:
            field = min((columns.missing for columns in every), key=len)[0]
            raise NotTrafficError(
                f"{self._location} {first[0].line}: the row has no {field}; name its key with "
                f"--set read.columns.{field}=KEY, as a dotted path if the key is nested"
            )
        self._out.refuse_options_for_captures()
        if not self._row_kind and usable:
            counted = any(map(are_records, usable)) or "packets" in self._out.options.columns
            self._row_kind = "records" if counted else "packets"

    def read(self, first: Sequence[Row], rest: Iterable[Row], delimiter: str | None) -> None:
        """Read the `first` rows and then the `rest`. `delimiter` is None for JSON and Parquet."""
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
        """Return whether a row passes `read.only` and has the required fields.

        A row that fails either test is counted as left out.
        """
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
        """Report how the table was read, add its warnings, and return the name of its format."""
        out = self._out
        reader = self._reader
        if reader is None:
            remedy = "; if another tool wrote the table, give --set read.dialect=plain"
            none = f"none of the rows counts as traffic in the dialect {self._dialect.name}{remedy}"
            none = "none of the rows counts as traffic" if self._dialect.name == PLAIN else none
            out.note_empty_piece(none if self._rows else "the table has no rows")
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
                f"{self._unclear_rows:,} rows have an empty or garbled value in the column that "
                "selects rows, and are left out"
            )
        reader.finish()
        return reader.name
