"""Which column of a table fills which role: as the user says, or the dialect, or as is usual."""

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
"""Ends the heading of a column that counts the objects of a list, whose first alone is given."""

REQUIRED: tuple[FieldName, ...] = "time", "src", "dst"
TIME_FIELDS = "time", "end", "duration", "now"
MAX_VALUE_CHARS = 500
"""The most characters in a field that is parsed as a number, a time, an address or a name."""
_TOO_LONG = f"longer than the limit of {MAX_VALUE_CHARS} characters"
_NESTED = re.compile(r"(?i)(ip|ipv6|tcp|udp|ah)([._])")
_FRACTION = re.compile(r"(?i)[un]secs?$")

T = TypeVar("T")


class Row(NamedTuple):
    headers: tuple[str, ...]
    values: Sequence[str]
    line: int


MissingFields = Callable[[tuple[str, ...], Sequence[str]], Sequence[str]]
"""Given headings and perhaps a row, it names the roles that are needed and are not there."""


class Columns:
    """Of one set of headings. `row` and `line` are those being read."""

    def __init__(
        self, headers: Sequence[str], dialect: Dialect, options: ReadOptions, location: str
    ) -> None:
        """`location` is what a message puts before the number of a row."""
        self.headers = headers
        self.dialect = dialect
        self._options = options
        self._location = location
        self.values: Sequence[str] = []
        self.line = 0
        self.reviewed = False
        # Where columns have numbers for headings, any others were added from around the row.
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
        """Where a comma parts the values of nested headers, as tshark writes them."""
        self.indexes: dict[str, list[int]] = self._assign_fields()
        self.fractions = {
            r: part for r in TIME_FIELDS if (part := self._take_fraction(r)) is not None
        }
        """The column that has the fraction of a role's seconds."""
        self.alternatives = [
            pairs
            for src, dst in (("src", "dst"), ("src_port", "dst_port"))
            if len(pairs := list(zip(self.indexes[src], self.indexes[dst], strict=False))) > 1
        ]
        """Pairs of columns of which a row fills one, such as IPv4's and IPv6's addresses."""
        self._stated_units: dict[tuple[FieldName, int], str | None] = {}
        self._constant_units: dict[FieldName, str | None] = {}
        """The units of the fields that have one column, and so the same unit in every row."""
        self.missing = [field for field in REQUIRED if not self.indexes[field]]
        self.only = [
            (index, {normalised(value) for value in texts_of(values)})
            for column, values in (options.only or dialect.only).items()
            for index in self.find([column])[:1]
        ]

    def find(self, names: Iterable[str]) -> list[int]:
        """By heading, dotted path or number."""
        indexes = []
        for text in names:
            name = normalised(self.dialect.unprefixed(text))
            found = self._exact.get(name) or self._without_unit.get(name) or []
            if not found and text.isdecimal() and 0 < int(text[:9]) <= self._countable:
                found = [int(text) - 1]
            indexes += found
        return indexes

    def _by_common_header(self, field: FieldName, taken: set[int]) -> list[int]:
        """A nested column also goes by the last part of its path, if it alone does."""
        names = common_headers().get(field, [])
        indexes = [
            i
            for name in names
            for i in dict.fromkeys(self._exact.get(name, []) + self._without_unit.get(name, []))
            if i not in taken
        ]
        if not indexes and self.dialect.name == PLAIN:
            tails = [i for name in names for i in self._tails.get(name, ()) if i not in taken]
            return tails if len(tails) == 1 else []
        if field in TIME_FIELDS:  # the finest, where nProbe writes several
            indexes.sort(key=lambda i: self.units[i] == "s")
        return indexes

    def _assign_fields(self) -> dict[str, list[int]]:
        given = {field: self.find(texts_of(c)) for field, c in self._options.columns.items()}
        taken = {i for indexes in given.values() for i in indexes}
        # A dialect may give one column two roles, which holds if the user only confirms one.
        moved = {i for field in given for i in given[field] if i not in self._declared(field)}
        declared = {}
        for field, names in self.dialect.columns.items() if self.dialect.name != PLAIN else ():
            if (free := [i for i in self._declared(field) if i not in moved]) or not names:
                declared[field] = free
        taken |= {i for indexes in declared.values() for i in indexes}
        assigned = declared | given
        return {
            r: assigned[r] if r in assigned else self._by_common_header(r, taken)
            for r in get_args(FieldName)
        }

    def _declared(self, field: FieldName) -> list[int]:
        return self.find(texts_of(self.dialect.columns.get(field, [])))

    def _take_fraction(self, field: str) -> int | None:
        """Of a pair such as `duration_sec` and `duration_nsec`, the role keeps the first."""
        kin = self._without_unit[self._bare[self.indexes[field][0]]] if self.indexes[field] else []
        whole = [i for i in kin if self.units[i] == "s"]
        part = [i for i in kin if _FRACTION.search(self.headers[i]) and self.units[i] != "s"]
        if not (whole and part):
            return None
        self.indexes[field] = whole[:1]
        return part[0]

    def unit(self, field: FieldName) -> str | None:
        """The unit of the column that fills `field` in this row.

        The user's option comes first, then the column header, then the dialect for its own columns.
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
        return self.headers[self.indexes[field][0]] if self.indexes[field] else ""

    def index_of(self, field: str) -> int | None:
        """The first of its columns that has a value in this row."""
        for i in self.indexes[field]:
            if self.values[i] not in parsers.EMPTY:
                return i
        return None

    def text(self, field: str) -> str:
        for i in self.indexes[field]:
            if (text := self.values[i]) not in parsers.EMPTY:
                return text
        return ""

    def error(self, cause: str) -> InputError:
        return InputError(f"{self._location} {self.line}: {cause}")

    def read(self, field: str, parse: Callable[[str], T]) -> T:
        """`parse` raises ValueError with the reason."""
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
            raise self._bad_field(header, text, error) from None

    def read_at(self, index: int, parse: Callable[[str], T]) -> T:
        """Parse the field in one column, whatever its role."""
        try:
            if len(self.values[index]) > MAX_VALUE_CHARS:
                raise ValueError(_TOO_LONG)
            return parse(self.values[index])
        except (ValueError, OverflowError) as error:
            raise self._bad_field(self.headers[index], self.values[index], error) from None

    def _bad_field(self, header: str, text: str, error: Exception) -> InputError:
        return self.error(f"{header.lower()} {text[:60]!r}: {error}")


def _indexes_by_name(names: Iterable[str]) -> dict[str, list[int]]:
    indexes = defaultdict(list)
    for i, name in enumerate(names):
        indexes[name].append(i)
    return dict(indexes)
