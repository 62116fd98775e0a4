"""Maps a table's columns to fields, such as `src` or `duration`, and reads those fields from rows.

The user's `read.columns` takes precedence over the dialect, and the dialect takes precedence over
the commonly used column headers.
"""

import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple, TypeVar, get_args

from controlplane.errors import InputError
from flowbed.inputs.traces.options import FieldName, ReadOptions, texts_of
from flowbed.inputs.traces.tables import parsers
from flowbed.inputs.traces.tables.dialects import PLAIN, Dialect, common_headers, normalised
from flowbed.inputs.traces.tables.parsers import split_unit

LIST_LENGTH_SUFFIX = "[]"
"""The header suffix of a synthetic column that holds the length of a JSON list of objects.

Only the first object of such a list is read.
"""

REQUIRED: tuple[FieldName, ...] = "time", "src", "dst"
TIME_FIELDS = "time", "end", "duration", "now"
MAX_VALUE_CHARS = 500
"""The limit on the length of a value that is parsed as a number, time, address or name."""
_TOO_LONG = f"longer than the limit of {MAX_VALUE_CHARS} characters"
_NESTED = re.compile(r"(?i)(ip|ipv6|tcp|udp|ah)([._])")
_STARTS = "start", "starttime", "firstseen"
_FRACTION = re.compile(r"(?i)[un]secs?$")

T = TypeVar("T")


class Row(NamedTuple):
    """One row of a table as text, with its column headers and its line number."""

    headers: tuple[str, ...]
    values: Sequence[str]
    line: int


MissingFields = Callable[[tuple[str, ...], Sequence[str]], Sequence[str]]
"""A function that names the required fields for which a table has no column.

Its arguments are the column headers and a row's values, which may be empty.
"""


class Columns:
    """The mapping from fields to columns for one set of headers, and a cursor on the current row.

    The caller sets `values` and `line` for each row, and then reads that row's fields by name.
    """

    def __init__(
        self, headers: Sequence[str], dialect: Dialect, options: ReadOptions, location: str
    ) -> None:
        """`location` comes before the row's number in error messages, as in `flows.csv, line`."""
        self.headers = headers
        self.dialect = dialect
        self._options = options
        self._location = location
        self.values: Sequence[str] = []
        self.line = 0
        self.reviewed = False
        """Whether `ColumnReview` has seen these headers."""
        # If the headers are already numbers, any further columns come from enclosing JSON objects,
        # and cannot be selected by position.
        self._countable = 0 if tuple(headers[:2]) == ("1", "2") else len(headers)
        short = [dialect.unprefixed(header) for header in headers]
        self.names = [normalised(header) for header in short]
        self._bare = [normalised(split_unit(header).name) for header in short]
        self.units = [split_unit(header).unit for header in short]
        self._exact = _indexes_by_name(self.names)
        self._without_unit = _indexes_by_name(self._bare)
        self._tails = _indexes_by_name(
            normalised(h.rpartition(".")[2]) if "." in h else "" for h in short
        )
        self.nested = {
            i
            for i, name in enumerate(short)
            if (found := _NESTED.match(name)) and (found[2] == "." or name != headers[i])
        }
        """The columns where tshark may list one value per nested header, as in a tunnel."""
        self.indexes: dict[str, list[int]] = self._assign_fields()
        """The columns that may supply each field. Each row uses the first non-empty one."""
        self.fractions = {
            r: part for r in TIME_FIELDS if (part := self._take_fraction(r)) is not None
        }
        """For a time field that is split over two columns, the column with the fraction."""
        self.alternatives = [
            pairs
            for src, dst in (("src", "dst"), ("src_port", "dst_port"))
            if len(pairs := list(zip(self.indexes[src], self.indexes[dst], strict=False))) > 1
        ]
        """Groups of alternative (source, destination) column pairs, such as IPv4 and IPv6.

        A row fills only one pair of each group.
        """
        self._stated_units: dict[tuple[FieldName, int], str | None] = {}
        self._constant_units: dict[FieldName, str | None] = {}
        """The units of the fields that have one column, and so the same unit in every row."""
        self.missing = [field for field in REQUIRED if not self.indexes[field]]
        # The user's filter replaces the dialect's only where both name the same column.
        only = {
            index: {normalised(value) for value in texts_of(values)}
            for column, values in (*dialect.only.items(), *options.only.items())
            for index in self.find([column])[:1]
        }
        self.only = list(only.items())
        """The row filter, as pairs of a column and the values that the column may have."""

    def find(self, names: Iterable[str]) -> list[int]:
        """Return the indexes of the columns given by header, dotted path or number."""
        indexes = []
        for text in names:
            name = normalised(self.dialect.unprefixed(text))
            found = self._exact.get(name) or self._without_unit.get(name) or []
            if not found and text.isdecimal() and 0 < int(text[:9]) <= self._countable:
                found = [int(text) - 1]
            indexes += found
        return indexes

    def _by_common_header(self, field: FieldName, taken: set[int]) -> list[int]:
        """Return the columns that have a common header for `field` and are not in `taken`.

        If no header matches, a dotted path such as `flow.src` may match by its last part.
        """
        names = common_headers().get(field, [])
        indexes = [
            i
            for name in names
            for i in dict.fromkeys(self._exact.get(name, []) + self._without_unit.get(name, []))
            if i not in taken
        ]
        if field == "time" and self.dialect.name == PLAIN:
            # Beside a nested start, such as `flow.start`, a timestamp is when the row was logged.
            starts = [i for name in _STARTS for i in self._tails.get(name, ()) if i not in taken]
            if len(starts) == 1 and not any("start" in self.names[i] for i in indexes):
                return starts
        if not indexes and self.dialect.name == PLAIN:
            tails = [i for name in names for i in self._tails.get(name, ()) if i not in taken]
            return tails if len(tails) == 1 else []
        if field in TIME_FIELDS:  # nProbe writes several units, so prefer the finer ones.
            indexes.sort(key=lambda i: self.units[i] == "s")
        return indexes

    def _assign_fields(self) -> dict[str, list[int]]:
        """Return the columns of every field."""
        given = {
            field: self.find(texts_of(columns)) for field, columns in self._options.columns.items()
        }
        taken = {i for indexes in given.values() for i in indexes}
        # A dialect may map one column to two fields. If the user maps that column to one of the
        # two, the column still supplies both.
        moved = {i for field in given for i in given[field] if i not in self._declared(field)}
        declared = {}
        for field, names in self.dialect.columns.items() if self.dialect.name != PLAIN else ():
            if (free := [i for i in self._declared(field) if i not in moved]) or not names:
                declared[field] = free
        taken |= {i for indexes in declared.values() for i in indexes}
        assigned = declared | given
        return {
            name: assigned[name] if name in assigned else self._by_common_header(name, taken)
            for name in get_args(FieldName)
        }

    def _declared(self, field: FieldName) -> list[int]:
        """Return the columns that the dialect declares for `field`."""
        return self.find(texts_of(self.dialect.columns.get(field, [])))

    def _take_fraction(self, field: str) -> int | None:
        """Return the column that holds the sub-second part of a time field, or None.

        For example, with `duration_sec` and `duration_nsec`, the field is mapped to `duration_sec`
        alone, and the index of `duration_nsec` is returned.
        """
        same_name = (
            self._without_unit[self._bare[self.indexes[field][0]]] if self.indexes[field] else []
        )
        whole = [i for i in same_name if self.units[i] == "s"]
        part = [i for i in same_name if _FRACTION.search(self.headers[i]) and self.units[i] != "s"]
        if not (whole and part):
            return None
        self.indexes[field] = whole[:1]
        return part[0]

    def unit(self, field: FieldName) -> str | None:
        """Return the unit of the column that supplies `field` in the current row.

        The user's option takes precedence over a unit in the column header. The dialect's unit
        comes last, and applies only to columns that the dialect declares.
        """
        if field in self._constant_units:
            return self._constant_units[field]
        if not (indexes := self.indexes[field]):
            return None
        index = self.index_of(field)
        index = indexes[0] if index is None else index
        if (field, index) not in self._stated_units:
            term = "duration_unit" if field == "duration" else "time_unit"
            declared = getattr(self.dialect, term) if index in self._declared(field) else None
            unit = getattr(self._options, term) or self.units[index] or declared
            self._stated_units[field, index] = unit
            if len(indexes) == 1:
                self._constant_units[field] = unit
        return self._stated_units[field, index]

    def header(self, field: str) -> str:
        """Return the header of the field's first column, or an empty string if it has none."""
        return self.headers[self.indexes[field][0]] if self.indexes[field] else ""

    def index_of(self, field: str) -> int | None:
        """Return the first of the field's columns that has a value in the current row."""
        for i in self.indexes[field]:
            if self.values[i] not in parsers.EMPTY:
                return i
        return None

    def text(self, field: str) -> str:
        """Return the field's value in the current row, or an empty string if it has none."""
        for i in self.indexes[field]:
            if (text := self.values[i]) not in parsers.EMPTY:
                return text
        return ""

    def error(self, cause: str) -> InputError:
        """Return an error that names the current row."""
        return InputError(f"{self._location} {self.line}: {cause}")

    def read(self, field: str, parse: Callable[[str], T]) -> T:
        """Parse a field of the current row.

        An absent field is parsed as an empty string. If `parse` raises ValueError, its reason is
        reported with the line, the column and the value.
        """
        for index in self.indexes[field]:
            if (text := self.values[index]) not in parsers.EMPTY:
                break
        else:
            index = -1
            text = ""
        try:
            if index in self.nested:
                text = text.partition(",")[0]
            if len(text) > MAX_VALUE_CHARS:
                raise ValueError(_TOO_LONG)
            return parse(text)
        except (ValueError, OverflowError) as error:
            header = self.headers[index] if index >= 0 else self.header(field) or field
            raise self._bad_value(header, text, error) from None

    def read_at(self, index: int, parse: Callable[[str], T]) -> T:
        """Parse the value in one column, whichever field the column supplies."""
        try:
            if len(self.values[index]) > MAX_VALUE_CHARS:
                raise ValueError(_TOO_LONG)
            return parse(self.values[index])
        except (ValueError, OverflowError) as error:
            raise self._bad_value(self.headers[index], self.values[index], error) from None

    def _bad_value(self, header: str, text: str, error: Exception) -> InputError:
        return self.error(f"{header.lower()} {text[:60]!r}: {error}")


def _indexes_by_name(names: Iterable[str]) -> dict[str, list[int]]:
    indexes = defaultdict(list)
    for i, name in enumerate(names):
        indexes[name].append(i)
    return dict(indexes)
