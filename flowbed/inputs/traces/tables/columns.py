"""Which column of a table fills which role: as the user says, or the dialect, or as is usual."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple, TypeVar, get_args

from controlplane.errors import InputError
from flowbed.inputs.traces.options import ReadOptions, Role, texts_of
from flowbed.inputs.traces.tables import parsers
from flowbed.inputs.traces.tables.dialects import PLAIN, Dialect, plain, usual_names
from flowbed.inputs.traces.tables.parsers import split_unit

LONGER = "[]"
"""Ends the heading of a column that counts the objects of a list, whose first alone is given."""

NEEDED: tuple[Role, ...] = "time", "src", "dst"
TIMED = "time", "end", "duration", "now"
MAX_FIELD = 500
"""The most characters in a field that is parsed as a number, a time, an address or a name."""
_TOO_LONG = f"longer than the limit of {MAX_FIELD} characters"
_NESTED = re.compile(r"(?i)(ip|ipv6|tcp|udp|ah)([._])")
_FRACTION = re.compile(r"(?i)[un]secs?$")

T = TypeVar("T")


class Row(NamedTuple):
    headings: tuple[str, ...]
    cells: Sequence[str]
    line: int


Lacks = Callable[[tuple[str, ...], Sequence[str]], Sequence[str]]
"""Given headings and perhaps a row, it names the roles that are needed and are not there."""


class Columns:
    """Of one set of headings. `row` and `line` are those being read."""

    def __init__(
        self, headings: Sequence[str], dialect: Dialect, options: ReadOptions, place: str
    ) -> None:
        """`place` is what a message puts before the number of a row."""
        self.headings = headings
        self.dialect = dialect
        self._options = options
        self._place = place
        self.row: Sequence[str] = []
        self.line = 0
        self.reviewed = False
        # Where columns have numbers for headings, any others were added from around the row.
        self._countable = 0 if tuple(headings[:2]) == ("1", "2") else len(headings)
        short = [dialect.unprefixed(heading) for heading in headings]
        self.names = [plain(heading) for heading in short]
        self._bare = [plain(split_unit(heading).name) for heading in short]
        self.units = [split_unit(heading).unit for heading in short]
        self._exact = _index(self.names)
        self._without_unit = _index(self._bare)
        self._tails = _index(plain(h.rpartition(".")[2]) if "." in h else "" for h in short)
        self.nested = {
            i
            for i, name in enumerate(short)
            if (found := _NESTED.match(name)) and (found[2] == "." or name != headings[i])
        }
        """Where a comma parts the values of nested headers, as tshark writes them."""
        self.of: dict[str, list[int]] = self._roles()
        self.parts = {r: part for r in TIMED if (part := self._take_fraction(r)) is not None}
        """The column that has the fraction of a role's seconds."""
        self.alternatives = [
            pairs
            for src, dst in (("src", "dst"), ("src_port", "dst_port"))
            if len(pairs := list(zip(self.of[src], self.of[dst], strict=False))) > 1
        ]
        """Pairs of columns of which a row fills one, such as IPv4's and IPv6's addresses."""
        self._stated_units: dict[tuple[Role, int], str | None] = {}
        self.missing = [role for role in NEEDED if not self.of[role]]
        self.only = [
            (place, {plain(value) for value in texts_of(values)})
            for column, values in (options.only or dialect.only).items()
            for place in self.find([column])[:1]
        ]

    def find(self, wanted: Iterable[str]) -> list[int]:
        """By heading, dotted path or number."""
        places = []
        for text in wanted:
            name = plain(self.dialect.unprefixed(text))
            found = self._exact.get(name) or self._without_unit.get(name) or []
            if not found and text.isdecimal() and 0 < int(text[:9]) <= self._countable:
                found = [int(text) - 1]
            places += found
        return places

    def _usual(self, role: Role, taken: set[int]) -> list[int]:
        """A nested column also goes by the last part of its path, if it alone does."""
        names = usual_names().get(role, [])
        places = [
            i
            for name in names
            for i in dict.fromkeys(self._exact.get(name, []) + self._without_unit.get(name, []))
            if i not in taken
        ]
        if not places and self.dialect.name == PLAIN:
            tails = [i for name in names for i in self._tails.get(name, ()) if i not in taken]
            return tails if len(tails) == 1 else []
        if role in TIMED:  # the finest, where nProbe writes several
            places.sort(key=lambda i: self.units[i] == "s")
        return places

    def _roles(self) -> dict[str, list[int]]:
        given = {role: self.find(texts_of(c)) for role, c in self._options.columns.items()}
        taken = {i for places in given.values() for i in places}
        # A dialect may give one column two roles, which holds if the user only confirms one.
        moved = {i for role in given for i in given[role] if i not in self._declared(role)}
        declared = {}
        for role, wanted in self.dialect.columns.items() if self.dialect.name != PLAIN else ():
            if (free := [i for i in self._declared(role) if i not in moved]) or not wanted:
                declared[role] = free
        taken |= {i for places in declared.values() for i in places}
        settled = declared | given
        return {r: settled[r] if r in settled else self._usual(r, taken) for r in get_args(Role)}

    def _declared(self, role: Role) -> list[int]:
        return self.find(texts_of(self.dialect.columns.get(role, [])))

    def _take_fraction(self, role: str) -> int | None:
        """Of a pair such as `duration_sec` and `duration_nsec`, the role keeps the first."""
        kin = self._without_unit[self._bare[self.of[role][0]]] if self.of[role] else []
        whole = [i for i in kin if self.units[i] == "s"]
        part = [i for i in kin if _FRACTION.search(self.headings[i]) and self.units[i] != "s"]
        if not (whole and part):
            return None
        self.of[role] = whole[:1]
        return part[0]

    def unit(self, role: Role) -> str | None:
        """The unit of the column that fills `role` in this row.

        The user's option comes first, then the column header, then the dialect for its own columns.
        """
        if not (places := self.of[role]):
            return None
        place = self.place(role) if len(places) > 1 else None
        place = places[0] if place is None else place
        if (role, place) not in self._stated_units:
            term = "duration_unit" if role == "duration" else "time_unit"
            declared = getattr(self.dialect, term) if place in self._declared(role) else None
            unit = getattr(self._options, term) or self.units[place] or declared
            self._stated_units[role, place] = unit
        return self._stated_units[role, place]

    def heading(self, role: str) -> str:
        return self.headings[self.of[role][0]] if self.of[role] else ""

    def place(self, role: str) -> int | None:
        """The first of its columns that has a value in this row."""
        for i in self.of[role]:
            if self.row[i] not in parsers.EMPTY:
                return i
        return None

    def text(self, role: str) -> str:
        for i in self.of[role]:
            if (text := self.row[i]) not in parsers.EMPTY:
                return text
        return ""

    def error(self, cause: str) -> InputError:
        return InputError(f"{self._place} {self.line}: {cause}")

    def read(self, role: str, parse: Callable[[str], T]) -> T:
        """`parse` raises ValueError with the reason."""
        for place in self.of[role]:
            if (text := self.row[place]) not in parsers.EMPTY:
                break
        else:
            place = -1
            text = ""
        try:
            if place in self.nested:
                text = text.partition(",")[0]
            if len(text) > MAX_FIELD:
                raise ValueError(_TOO_LONG)
            return parse(text)
        except (ValueError, OverflowError) as error:
            heading = self.headings[place] if place >= 0 else self.heading(role) or role
            raise self._bad_field(heading, text, error) from None

    def read_at(self, place: int, parse: Callable[[str], T]) -> T:
        """Parse the field in one column, whatever its role."""
        try:
            if len(self.row[place]) > MAX_FIELD:
                raise ValueError(_TOO_LONG)
            return parse(self.row[place])
        except (ValueError, OverflowError) as error:
            raise self._bad_field(self.headings[place], self.row[place], error) from None

    def _bad_field(self, heading: str, text: str, error: Exception) -> InputError:
        return self.error(f"{heading.lower()} {text[:60]!r}: {error}")


def _index(names: Iterable[str]) -> dict[str, list[int]]:
    places = defaultdict(list)
    for i, name in enumerate(names):
        places[name].append(i)
    return dict(places)
