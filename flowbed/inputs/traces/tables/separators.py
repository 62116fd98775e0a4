"""Decides, once for each column, whether `5.000` is five or five thousand.

Most numbers, such as `0.250`, `1234,5` and `1.234.567`, can be read in only one way. A number is
*ambiguous* only if it is one to three digits, then a point or a comma, then three more digits. All
the ambiguous numbers in a column are read alike. The first of the following that reveals the
decimal separator decides how:

1. the column's other numbers;
2. `read.decimal`, or the number syntax of JSON and Parquet;
3. the numbers in the file's other columns;
4. a count in any column, such as `1.234` packets, whose separator must mark thousands;
5. the delimiter, since semicolons go with a decimal comma. This is a guess, and gets a warning.

From the first ambiguous number on, rows are buffered until the separator's meaning in that column
is known, if necessary until the end of the file. Thousands separators are then removed from the
ambiguous numbers, so `parsers` and `times` can take a lone point or comma as the decimal separator.
"""

import pickle
import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from functools import lru_cache
from tempfile import SpooledTemporaryFile
from typing import Literal

from controlplane.errors import InputError
from flowbed.inputs.traces.builder import TraceBuilder
from flowbed.inputs.traces.tables.columns import MAX_VALUE_CHARS, Columns, Row

Kind = Literal["measure", "count", "port", "code"]
"""The kind of number in a column.

Only a `measure`, such as a time or a rate, may have a fraction. A `code`, such as a protocol
number, is always under 1,000.
"""

_FIELDS_BY_KIND: dict[Kind, str] = {
    "code": "protocol tos flags",
    "port": "src_port dst_port udp_src_port udp_dst_port",
    "count": "length packets packets_back packets_both bytes bytes_back bytes_both uptime "
    "sampling_rate fins resets",
    "measure": "time end duration now rate",
}
_OTHER = {".": ",", ",": "."}
_OPTION = {"point": ".", "comma": ","}
_REMEDY = "give --set read.decimal=point or comma"
_UNIT = r"(?: ?[mµμun]?s)?"
_NUMBER = re.compile(
    rf"[-+]?(?:[1-9]\d{{0,2}}(?P<ambiguous>[.,])\d{{3}}"
    r"|\d*+(?P<decimal>[.,])\d++(?:[eE][-+]?\d+)?"
    r"|[1-9]\d{0,2}(?P<group>[,. '’\xa0\u202f])\d{3}(?:(?P=group)\d{3})*+"
    rf"(?:(?!(?P=group))(?P<after_groups>[.,])\d+)?){_UNIT}"
)
_LONGEST_AMBIGUOUS = len("999.999")
_BATCH_ROWS = 256
_IN_MEMORY_BYTES = 16 << 20
_MAX_BUFFERED_BYTES = 1 << 30
"""The limit on the buffered rows.

At the limit, each column's separator is decided from the rows so far. A later row that contradicts
the decision is an error.
"""


@dataclass
class _NumericColumn:
    """The evidence about one column's separators, and the decisions made from it."""

    header: str
    kind: Kind
    shown: dict[str, str] = field(default_factory=dict)
    """Maps each decimal separator in the column to an unambiguous example, as `.` to `0.250`."""
    ambiguous: dict[str, tuple[int, str]] = field(default_factory=dict)
    """Maps a separator to the line and text of the first ambiguous number that contains it."""
    fractional: set[str] = field(default_factory=set)
    """The separators seen in an ambiguous number that does not end in 000, such as `1.234`."""
    padded: set[str] = field(default_factory=set)
    """The separators seen in an ambiguous number with a trailing zero, such as `1.500`."""
    has_integers: bool = False
    """Whether a number other than 0 is written without any separator."""
    has_decimal_point: bool = False
    """Whether the column's kind is `measure`, and an unambiguous number had a decimal point."""
    is_decimal: dict[str, bool] = field(default_factory=dict)
    """Maps each ambiguous separator to True for a decimal mark, or False for a thousands mark."""

    def looks_grouped(self, mark: str) -> bool:
        """Return whether the column's integers suggest that `mark` separates thousands.

        A format that writes 1.500 for one and a half would write sixty as 60.000, not as 60.
        """
        return self.has_integers and mark in self.padded

    def needs_grouping(self, mark: str) -> bool:
        """Return whether a count or a port would have a fraction if `mark` marked decimals."""
        return self.kind != "measure" and mark in self.fractional


class Separators:
    """Removes thousands separators from the ambiguous numbers in one table's rows."""

    def __init__(
        self,
        columns_of: Callable[[tuple[str, ...]], Columns],
        out: TraceBuilder,
        location: str,
        delimiter: str | None,
    ) -> None:
        """`delimiter` is None for JSON and Parquet. `location` precedes a line number in errors."""
        self._columns_of = columns_of
        self._out = out
        self._location = location
        self._delimiter = delimiter
        self._given = _OPTION.get(out.options.decimal or "")
        self._columns: dict[str, _NumericColumn] = {}
        self._numeric = lru_cache(maxsize=1024)(self._find_numeric)
        self._undecided: list[tuple[_NumericColumn, str]] = []

    def _find_numeric(self, headers: tuple[str, ...]) -> list[tuple[int, _NumericColumn]]:
        """Return the index and the state of each column that supplies a numeric field."""
        columns = self._columns_of(headers)
        kinds = {
            index: kind
            for kind, names in _FIELDS_BY_KIND.items()
            for name in names.split()
            for index in columns.indexes[name]
        }
        kinds |= dict.fromkeys(columns.fractions.values(), "count")
        skipped = {*columns.nested, *columns.indexes["src"], *columns.indexes["dst"]}
        return [
            (
                index,
                self._columns.setdefault(headers[index], _NumericColumn(headers[index], kind)),
            )
            for index, kind in kinds.items()
            if index not in skipped
        ]

    def _observe(self, row: Row) -> list[tuple[int, str]]:
        """Collect a row's evidence. Return the index and separator of each ambiguous number."""
        ambiguous = []
        values = row.values
        for index, column in self._numeric(row.headers):
            text = values[index]
            if text.isdigit():
                if not column.has_integers:
                    column.has_integers = text != "0"
            elif (
                column.has_decimal_point
                and text.replace(".", "", 1).isdigit()
                and (column.is_decimal.get(".") or len(text) > _LONGEST_AMBIGUOUS)
            ):
                continue  # The common case: a number such as 12.345 that shows nothing new.
            elif len(text) > MAX_VALUE_CHARS or not (found := _NUMBER.fullmatch(text)):
                continue
            elif (mark := found["ambiguous"]) and column.kind != "code":
                ambiguous.append((index, mark))
                digits = text[found.end("ambiguous") :][:3]
                if mark not in column.ambiguous:
                    column.ambiguous[mark] = row.line, text
                    self._undecided.append((column, mark))
                if digits != "000":
                    column.fractional.add(mark)
                if digits.endswith("0"):
                    column.padded.add(mark)
            elif mark := mark or found["decimal"] or found["after_groups"]:
                # Ports and codes may also be ICMP's `8.0`, or a list such as `6,17`.
                if column.kind in ("measure", "count") or text.endswith(f"{mark}000"):
                    column.shown.setdefault(mark, text)
                    column.has_decimal_point |= mark == "." and column.kind == "measure"
            elif found["group"] in _OTHER:
                column.shown.setdefault(_OTHER[found["group"]], text)
        return ambiguous

    def _decide(self, column: _NumericColumn, mark: str) -> tuple[bool, bool]:
        """Return whether `mark` is the column's decimal separator, and whether that is a guess."""
        if len(column.shown) == 1:
            return mark in column.shown, False
        if self._given:
            return mark == self._given, False
        if column.shown:
            raise self._mixed(column, mark)
        if self._delimiter is None and mark == ".":
            return True, False
        others = self._columns.values()
        shown = {decimal for other in others for decimal in other.shown}
        if shown == {_OTHER[mark]}:
            return False, False
        if shown == {mark}:
            grouped = column.has_integers and column.needs_grouping(mark)
            return not grouped, grouped or (column.kind != "measure" and column.looks_grouped(mark))
        if column.needs_grouping(mark):
            return False, mark == "." and self._delimiter == ","
        if any(other.needs_grouping(mark) for other in others):
            return False, column.kind == "measure" and not column.looks_grouped(mark)
        if any(other.needs_grouping(_OTHER[mark]) for other in others):
            return True, False
        usual = "," if self._delimiter == ";" else "."
        if column.kind == "measure":
            if mark != usual and column.looks_grouped(mark):
                return False, True
            return True, mark != usual or column.looks_grouped(mark)
        if column.looks_grouped(mark):
            return False, mark == usual
        return mark == usual, True

    def _mixed(self, column: _NumericColumn, mark: str) -> InputError:
        """Return the error for a column whose numbers contradict each other."""
        line, text = column.ambiguous[mark]
        examples = " and ".join(map(repr, column.shown.values()))
        cause = f"the column also has {examples}" if examples else "later rows contradict it"
        return InputError(
            f"{self._location} {line}: {column.header.lower()[:60]} {text!r}: the separator could "
            f"mark decimals or thousands, since {cause}; write all numbers one way, or {_REMEDY}"
        )

    def _decide_pending(self, *, force: bool) -> bool:
        """Decide what each pending separator means, and return whether all were decided.

        Without `force`, nothing is decided until every pending column has clear evidence.
        """
        for column, mark in self._undecided:
            if not (force or column.shown or (self._delimiter is None and mark == ".")):
                return False
        for column, mark in self._undecided:
            column.is_decimal[mark] = self._decide(column, mark)[0]
        self._undecided.clear()
        return True

    def _rewritten(self, row: Row, ambiguous: list[tuple[int, str]]) -> Row:
        """Return the row without the separators that were decided to mark thousands."""
        for index, mark in ambiguous:
            if not self._columns[row.headers[index]].is_decimal[mark]:
                values = list(row.values)
                values[index] = values[index].replace(mark, "")
                row = Row(row.headers, values, row.line)
        return row

    def _buffered(
        self, row: Row, ambiguous: list[tuple[int, str]], rest: Iterator[Row]
    ) -> Iterator[Row]:
        """Buffer `row` and later rows until every separator is decided, and then yield them."""
        with SpooledTemporaryFile(_IN_MEMORY_BYTES) as spool:
            batch = [(row, ambiguous)]
            batches = 0
            for later in rest:
                batch.append((later, self._observe(later)))
                if self._decide_pending(force=spool.tell() > _MAX_BUFFERED_BYTES):
                    break
                if len(batch) >= _BATCH_ROWS:
                    pickle.dump(batch, spool)
                    batches += 1
                    batch = []
            self._decide_pending(force=True)
            spool.seek(0)
            for _ in range(batches):
                yield from (self._rewritten(*item) for item in pickle.load(spool))
            yield from (self._rewritten(*item) for item in batch)

    def normalise(self, rows: Iterable[Row]) -> Iterator[Row]:
        """Yield the rows in order, without thousands separators in their ambiguous numbers."""
        rest = iter(rows)
        for row in rest:
            if not (ambiguous := self._observe(row)):
                yield row
            elif not self._undecided or self._decide_pending(force=False):
                yield self._rewritten(row, ambiguous)
            else:
                yield from self._buffered(row, ambiguous, rest)
        self._confirm()

    def _confirm(self) -> None:
        """Check each separator's meaning against the whole file, and warn if it was guessed."""
        for column in self._columns.values():
            for mark, (line, text) in column.ambiguous.items():
                is_decimal, guessed = self._decide(column, mark)
                if is_decimal != column.is_decimal[mark]:
                    raise self._mixed(column, mark)
                if guessed:
                    self._out.warn(
                        f"the separator in numbers such as {text!r} (`{column.header[:60]}`, line "
                        f"{line}) is taken to mark {'decimals' if is_decimal else 'thousands'}, "
                        f"but the file does not make that clear; {_REMEDY}"
                    )
