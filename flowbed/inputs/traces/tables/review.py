"""Reports which columns of a table were used, and warns of unused columns that look important."""

import re
from collections import defaultdict
from collections.abc import Iterator
from itertools import combinations
from typing import NamedTuple, get_args

from controlplane.errors import InputError, suggest
from flowbed.inputs.traces.options import FieldName, ReadOptions, texts_of
from flowbed.inputs.traces.reading import Reading
from flowbed.inputs.traces.tables import parsers
from flowbed.inputs.traces.tables.columns import LIST_LENGTH_SUFFIX, MAX_VALUE_CHARS, Columns
from flowbed.inputs.traces.tables.dialects import PLAIN, Dialect

_REVIEWED_ROWS = 1000
"""The number of rows whose values are reviewed.

A later row is reviewed only if it has new headers.
"""
_MAX_HEADERS = 2000
_STATISTIC = r"(?!.*(mean|avg|aver|max|min|std|var|rat(e|io)|per|flag|/s|_s$|loss|lost|drop|retr))"
_PACKETS = r"(pkts?|packets?|frames|paquets|pakete)(?!.?(len|size|no|num|id|time))"
_BYTES = r"(bytes?|byts?|oct(ets?)?\b)"
_BACK = r"(rev|back|bwd|resp|repl|return|client|rx|rec[ev]|rcv|down|dst|dest|out|(?<![a-z])in|ba\b)"


class _Suspicion(NamedTuple):
    """A kind of unused column that deserves a warning."""

    pattern: str
    """The pattern to search for in the column's header."""
    what: str
    """The warning's text on what the column may hold, and on the effect of ignoring the column."""
    remedy: str
    """The argument of `--set` that would make flowbed read the column."""
    unless: tuple[str, ...] = ()
    """No warning is given if another column supplies one of these fields."""
    if_varied: bool = False
    """Whether to warn only if the column has more than one value."""


_SUSPICIONS = (
    _Suspicion(
        r"(?<!trans)(?<!ex)(?<!im)(?<!re)(?<!sup)port(?![a-z]{2})|(?<![a-z])[sd]?pr?t(?![a-z])",
        "ports, so flows may be merged",
        "read.columns.src_port=COLUMN, and likewise dst_port",
    ),
    _Suspicion(
        r"sampl", "a sampling rate, so counts may be low", "read.columns.sampling_rate=COLUMN"
    ),
    _Suspicion(
        rf"^{_STATISTIC}(?=.*{_BACK}).*({_PACKETS}|{_BYTES})",
        "counts for one direction, perhaps the reverse direction, so packets may be missing",
        "read.columns.packets_back=COLUMN and likewise bytes_back, or else packets and bytes",
    ),
    _Suspicion(
        rf"^{_STATISTIC}(.*{_PACKETS}|(.*[\W_])?(count|cnt|n)$)(?<!^pkt)(?<!^packet)",
        "a count, so packets may be missing",
        "read.columns.packets=COLUMN, or packets_back for the reverse direction, or packets_both "
        "for the sum of both",
    ),
    _Suspicion(
        rf"^{_STATISTIC}.*({_BYTES}|len|size)",
        "a size, so lengths are made up",
        "read.columns.bytes=COLUMN, or length",
        unless=("length", "bytes", "bytes_both"),
    ),
    _Suspicion(
        r"switch(?!ed)|dpid|datapath|exporter",
        "the switch or exporter that reports each row, so packets may count twice",
        "read.columns.observer=COLUMN",
        unless=("observer",),
        if_varied=True,
    ),
    _Suspicion(r"proto|transport", "the protocol", "read.columns.protocol=COLUMN", ("protocol",)),
    _Suspicion(
        r"^(?!.*(time|start|end|duration|date)).*event|(record|log|msg|message|entry).?(type|kind)",
        "a type of event, so rows that are not traffic may be counted",
        "'read.only={COLUMN: VALUE}'",
    ),
    _Suspicion(
        r"^(type|kind|op|operation)$",
        "a type of event, so rows that are not traffic may be counted",
        "'read.only={COLUMN: VALUE}'",
        if_varied=True,
    ),
)


def _sum(row: Columns, what: str) -> str | None:
    """Return the row's `packets` or `bytes` summed over both directions, as text.

    Return None unless the row has a count for each direction.
    """
    directions = row.text(what), row.text(f"{what}_back")
    return (
        str(sum(map(int, directions)))
        if all(text.isdecimal() and len(text) < 20 for text in directions)
        else None
    )


class ColumnReview:
    """Watches a table's rows to learn which columns supply fields and which go unused."""

    def __init__(self, dialect: Dialect, options: ReadOptions, name: str) -> None:
        self._dialect = dialect
        self._options = options
        self._name = name
        self._rows = 0
        self._values: dict[str, set[str]] = {}
        """Up to two distinct values of each column, by header."""
        self._headers_by_field: defaultdict[str, dict[str, None]] = defaultdict(dict)
        """The headers of the columns that supplied each field, as an ordered set."""
        self._assigned: set[str] = set()
        """The headers that are mapped to a field, even if only as a fallback."""
        self._rates: set[str] = set()
        self._not_sums: set[str] = set()
        """The headers of the columns that, in some row, differ from the two-way totals.

        Any other column only repeats the total packets or bytes, so leaving it unused is harmless.
        """
        self._addends: set[tuple[str, str]] | None = None
        """The pairs of headers whose columns add up to the column of `packets` in every row."""
        self._nonzero: set[str] = set()
        given = [*(c for cs in options.columns.values() for c in texts_of(cs)), *options.only]
        self._unseen = set(given)
        """The columns named in the user's options that have not yet appeared in any row."""

    def note(self, row: Columns) -> None:
        """Collect evidence from one row."""
        if row.indexes["sampling_rate"] and len(self._rates) < _REVIEWED_ROWS:
            self._rates.add(row.text("sampling_rate")[:MAX_VALUE_CHARS])
        if self._rows >= _REVIEWED_ROWS and row.reviewed:
            return
        self._rows += 1
        if not row.reviewed:
            self._note_headers(row)
        if self._dialect.name == PLAIN or "packets" in self._options.columns:
            self._note_addends(row)
        sums = {_sum(row, what) for what in ("packets", "bytes")}
        for header, text in zip(row.headers, row.values, strict=False):
            if text not in sums:
                self._not_sums.add(header)
            values = self._values.get(header)
            if values is not None and len(values) < 2 and text not in parsers.EMPTY:
                values.add(text[:MAX_VALUE_CHARS])
        for field in row.indexes:
            if (index := row.index_of(field)) is not None:
                self._headers_by_field[field][row.headers[index]] = None

    def _note_addends(self, row: Columns) -> None:
        if self._addends == set() or not (total := row.text("packets")[:20]).isdecimal():
            return
        counts = {
            header: int(text)
            for header, text in zip(row.headers, row.values, strict=False)
            if text.isdecimal() and len(text) < 20 and re.search(_PACKETS, header[:200], re.I)
        }
        counts.pop(row.header("packets"), None)
        if self._addends is None:
            pairs = combinations(list(counts)[:50], 2)
            self._addends = {pair for pair in pairs if re.search(_BACK, " ".join(pair), re.I)}
        self._nonzero.update(header for header, count in counts.items() if count)
        self._addends = {
            (a, b) for a, b in self._addends if counts.get(a, 0) + counts.get(b, 0) == int(total)
        }

    def _note_headers(self, row: Columns) -> None:
        row.reviewed = True
        self._unseen -= {column for column in self._unseen if row.find([column])}
        for header in row.headers if len(self._values) < _MAX_HEADERS else ():
            self._values.setdefault(header, set())
        self._assigned |= {row.headers[i] for indexes in row.indexes.values() for i in indexes}
        for field, index in row.fractions.items():
            self._headers_by_field[f"{field}_fraction"][row.headers[index]] = None
        for index, _ in row.only:
            self._headers_by_field["only"][row.headers[index]] = None

    def check_given(self) -> None:
        """Raise InputError if an option names a column that has not appeared in any row."""
        if self._unseen and self._values:
            column = min(self._unseen)
            fields = [r for r, given in self._options.columns.items() if column in texts_of(given)]
            option = f"read.columns.{fields[0]}" if fields else "read.only"
            hint = suggest(column, list(self._values)[:40])
            raise InputError(f"{self._name}: {option}: no column has the header {column!r}; {hint}")

    def reading(self, row_meaning: str, fields: frozenset[str], units: dict[str, str]) -> Reading:
        """Summarise how the table was read. `fields` are the fields that the row reader uses."""
        filled = {
            r: list(hs)
            for r, hs in self._headers_by_field.items()
            if r.removesuffix("_fraction") in fields
        }
        used = {header for headers in filled.values() for header in headers}
        unused = [
            header
            for header, values in self._values.items()
            if header and header not in used and (values or header not in self._assigned)
        ]
        order = {field: index for index, field in enumerate(get_args(FieldName))}
        shown = sorted(
            filled, key=lambda field: order.get(field.removesuffix("_fraction"), len(order))
        )
        columns = {field: filled[field][0] for field in shown}
        units = {field: unit for field, unit in units.items() if field in columns}
        return Reading(self._dialect.name, row_meaning, columns, units, unused)

    def _suspicion_of(self, header: str, reading: Reading) -> _Suspicion | None:
        """Return the first entry of `_SUSPICIONS` that applies to an unused column, or None."""
        name = self._dialect.unprefixed(header)
        harmless = self._dialect.harmless
        if header not in self._not_sums or (harmless and re.search(harmless, name, re.IGNORECASE)):
            return None
        if "total" in name.lower() and "delta" in reading.columns.get("packets", "").lower():
            return None  # The running totals repeat what the deltas have counted.
        for suspicion in _SUSPICIONS:
            matters = not reading.columns.keys() & suspicion.unless
            varied = len(self._values[header]) > 1 or not suspicion.if_varied
            if matters and varied and re.search(suspicion.pattern, name, re.IGNORECASE):
                return suspicion
        return None

    def _packet_list_warnings(self, reading: Reading) -> Iterator[str]:
        counts = self._dialect.name != PLAIN and "packets" in self._dialect.columns
        if counts and not self._options.rows:
            yield (
                f"the table looks like an export of {self._dialect.name} but counts no packets, "
                "so each row is read as one packet"
            )
        if (observer := reading.columns.get("observer")) and len(
            self._values.get(observer, ())
        ) > 1:
            yield (
                f"the rows come from more than one `{observer}`, so a packet may count twice; "
                f"keep one with --set 'read.only={{{observer}: VALUE}}'"
            )

    def warnings(self, reading: Reading) -> Iterator[str]:
        """Yield the warnings about unused columns, several observers and sampling."""
        suspects = defaultdict(list)
        halves = min(filter(self._nonzero.issuperset, self._addends or ()), default=None)
        if halves:
            yield (
                f"{reading.columns['packets'][:60]!r} is the sum of {halves[0][:60]!r} and "
                f"{halves[1][:60]!r}, but is read as one direction; give --set read.columns.packets"
                "=COLUMN and read.columns.packets_back=COLUMN for those two, and likewise bytes"
            )
        for header in reading.unused_columns:
            suspicion = self._suspicion_of(header, reading)
            if suspicion and not (halves and "packets_back" in suspicion.remedy):
                suspects[suspicion.what, suspicion.remedy].append(repr(header[:60]))
        for (what, remedy), headers in suspects.items():
            verb = "are" if headers[1:] else "is"
            yield (
                f"{', '.join(headers[:4])} {verb} not used, but may be {what}; give --set {remedy}"
            )
        for header in self._values if self._dialect.name == PLAIN else ():
            key = header.removesuffix(LIST_LENGTH_SUFFIX)
            if key != header and any(c.startswith(f"{key}.") for c in reading.columns.values()):
                yield (
                    f"only the first object of each list {key!r} is read; to read them all, give "
                    f"--set read.under={key}"
                )
        if "packets" not in reading.columns and "packets_both" not in reading.columns:
            yield from self._packet_list_warnings(reading)
        if rates := sorted(r[:20] for r in self._rates if not re.fullmatch(r"[01]?([.,]0*)?", r)):
            yield (
                f"the traffic is sampled, at a rate of {' or '.join(rates[:3])}, and the counts "
                "are not scaled up. Most flows are missing and the rest have lost packets, so "
                "this file cannot size a flow table for the whole traffic"
            )
