"""Traffic as a table: a list of packets, or flow records.

A *layout* gives headings and rows as text. A *dialect*, and the user's options, say which column
fills which role. A reader then makes packets of each row, as what a row is taken to be demands.
"""

import csv
import io
import itertools
from collections.abc import Iterator, Sequence
from functools import lru_cache, partial
from typing import IO

from controlplane.errors import InputError
from flowbed.inputs.textfile import encoding_of
from flowbed.inputs.traces.builder import NotTrafficError, TraceBuilder
from flowbed.inputs.traces.tables import classbench
from flowbed.inputs.traces.tables.columns import Columns
from flowbed.inputs.traces.tables.dialects import dialects, named, recognise
from flowbed.inputs.traces.tables.layouts import Lacks, Row, delimited, objects, parquet
from flowbed.inputs.traces.tables.table import Table

_SNIFFED = 1 << 20
_RECOGNISED_BY = 200
"""Rows from the top."""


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
    if not classbench.are_headers(start):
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
    table = Table(recognise([row[:2] for row in first], out.options.dialect), out, place)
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
            return classbench.read_headers(text, out)
        rows, delimiter = delimited.rows_of(text, out, lacks)
        return _read_rows(rows, out, place, delimiter)
    except (csv.Error, UnicodeError) as error:
        raise InputError(f"{out.name}: not valid CSV: {error}") from None
