"""Takes a table's rows to the reader that suits them, and leaves out those that do not count."""

import itertools
import re
from collections.abc import Iterable, Sequence
from functools import lru_cache

from flowbed.inputs.traces.builder import NotTrafficError, TraceBuilder
from flowbed.inputs.traces.tables.columns import MAX_FIELD, Columns
from flowbed.inputs.traces.tables.dialects import PLAIN, Dialect, plain
from flowbed.inputs.traces.tables.ends import clear_placeholders
from flowbed.inputs.traces.tables.layouts import Row
from flowbed.inputs.traces.tables.packetlist import PacketList
from flowbed.inputs.traces.tables.records import Records, are_records
from flowbed.inputs.traces.tables.review import Review
from flowbed.inputs.traces.tables.running import Periods, Totals
from flowbed.inputs.traces.tables.separators import Separators
from flowbed.inputs.traces.tables.units import unit_in

_READERS: dict[str, type[PacketList | Records]] = {
    "packets": PacketList,
    "records": Records,
    "totals": Totals,
    "periods": Periods,
}
_BYTES = {"frame": "bytes of whole frames", "ip": "bytes of IP packets", "payload": "payload bytes"}
_VALUE = re.compile(r"[-+]?[\d.,:]*\d|.*::.*|#.*", re.DOTALL)
_MEASURED = "time", "end", "duration", "length", "bytes", "bytes_back", "packets", "packets_back"


class Table:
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
