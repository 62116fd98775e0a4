"""Splits delimited text into rows: CSV and its variants, Zeek's logs, and space-aligned columns."""

import csv
import itertools
import re
from collections import deque
from collections.abc import Iterable, Iterator
from typing import IO, NamedTuple

from controlplane.errors import InputError
from flowbed.inputs.traces.builder import NotTrafficError, TraceBuilder
from flowbed.inputs.traces.options import ReadOptions, texts_of
from flowbed.inputs.traces.tables.columns import MissingFields, Row
from flowbed.inputs.traces.tables.dialects import known_headers, normalised, numbered_headers
from flowbed.inputs.traces.tables.parsers import split_unit

MAX_LINE = 100_000
HEADER_WITHIN_LINES = 50

_MAX_NUMBERED_COLUMNS = 100
_DELIMITERS = ",\t;| "
_COMMENT = re.compile(r"#(?!N/A$|[A-Z/0]+[!?]$)")  # Spreadsheet errors like #REF! are data.
_RULED_LINE = re.compile(r"(?=.*[-=]{3})[-=+:]++")
_SUMMARY = re.compile(r"Summary\b|No matching flows")
_SUMMARY_LINES = 5
"""The maximum number of lines in nfdump's closing summary."""
_ADDRESS = re.compile(r"\d\.\d++\.\d++\.\d|::|(:[\da-f]++){7}")

_MAX_HEADER_WORDS = 5
_ALIGNED_VALUE = re.compile(
    r"\d{1,4}[-/.]\d\d?[-/.]\d{1,4} \d\d?:\d\d\S*(?: [AP]M\b)?"  # a date with its time
    r"|\d+d \d\d:\S+"  # a long duration
    r"|[\d.]+ [KMGT](?!\S)"  # a large count
    r"|\S+"
)
_ARROWS = "->", "<->", "<-"

RECORD_CONNTRACK = (
    "run `sysctl -w net.netfilter.nf_conntrack_acct=1 net.netfilter.nf_conntrack_timestamp=1`, "
    "and then record events with `conntrack -E -o timestamp`"
)
_RECORD_OVS = (
    "capture packets with `ovs-tcpdump -i PORT -w FILE`, or have the bridge export IPFIX or "
    "NetFlow to nfcapd, and convert its files with `nfdump -r FILE -o csv`"
)
_NOT_TRAFFIC = {
    r"\b(NXST|OFPST)_FLOW\b|\bn_packets=\d.* actions=|^\s*(cookie|table|priority)=.* actions=": (
        "a snapshot of an OpenFlow table from `ovs-ofctl dump-flows`, which lacks the flows that "
        f"have expired. To use it as a rule set, name it in acl.file. For traffic, {_RECORD_OVS}"
    ),
    r"\bpackets:\d+, bytes:\d+, used:|^flow-dump from ": (
        "a snapshot of Open vSwitch's megaflows from `dpctl/dump-flows`, which has no start times "
        f"and does not count each flow's first packet; {_RECORD_OVS}"
    ),
    r"^\s*(ipv[46] +\d+ +)?\w+\s+\d+ +(\d+ +)?(\w+ +)?src=\S+ dst=|^\w+,orig=\(src=|^-[AI] -t \d": (
        "a snapshot of a connection table, as from `conntrack -L`, which lacks the connections "
        f"that have ended; {RECORD_CONNTRACK}"
    ),
    r'<meta direction="original">': f"conntrack's XML; {RECORD_CONNTRACK}",
    r"\bORIG: SRC=": "ulogd's text log of connections; use ulogd's JSON output plugin instead",
}
"""Patterns for the lines of files that are mistaken for traffic, and what to do about each."""


class _Layout(NamedTuple):
    """A table's column headers, its delimiter, and where its rows start."""

    headers: tuple[str, ...]
    delimiter: str
    lines: int
    """The number of lines above the first row."""


def lines_of(text: IO[str], name: str) -> Iterator[str]:
    """Yield the lines of a text file, and refuse binary data and overlong lines."""
    while line := text.readline(MAX_LINE):
        if len(line) >= MAX_LINE or "\0" in line:
            raise NotTrafficError(
                f"{name}: not pcap, pcapng, ERF, or text with lines under {MAX_LINE:,} characters"
            )
        yield line.replace("\ufeff", "").replace("\x1a", "") or "\n"


def _split(line: str, delimiter: str) -> list[str]:
    """Split a line into CSV fields. If a quote is left open, the last field keeps the newline."""
    return next(csv.reader((line,), delimiter=delimiter, skipinitialspace=True), [])


def _is_bare(line: str, delimiter: str) -> bool:
    """Return whether a line has no quotes or padding, so that `str.split` can parse it."""
    if " " in line or '"' in line or "'" in line:
        return False
    return line.rstrip("\n").replace(delimiter, "").isprintable()


def _values(line: str, delimiter: str) -> list[str]:
    """Return a line's CSV fields, without padding and without Zeek's `#fields` marker."""
    values = [value.strip().strip("'") for value in _split(line, delimiter)]
    return values[values[:1] == ["#fields"] :]


def _trimmed(values: list[str]) -> tuple[str, ...]:
    """Drop the empty values at the end of a line."""
    return tuple(values[: max((i + 1 for i, value in enumerate(values) if value), default=0)])


def _is_data(values: list[str]) -> bool:
    """Return whether a line looks like data, because at least three values look numeric.

    A line such as `1,2,3` or `0,1,2` is taken for numbered headers instead.
    """
    counting = list(map(str, range(len(values) + 1)))
    digits = sum(value[:1].isdigit() or "::" in value for value in values)
    return digits >= 3 and values not in (counting[1:], counting[:-1])


def _headers_of(line: str, delimiter: str, options: ReadOptions) -> tuple[str, ...]:
    """Split a line into column headers."""
    values = _trimmed(_values(line, delimiter))
    if delimiter != " " or '"' in line:
        return values
    given = [column for columns in options.columns.values() for column in texts_of(columns)]
    return _aligned_headers(line.replace("#fields", ""), given)


def find_layout(lines: list[str], out: TraceBuilder, missing_fields: MissingFields) -> _Layout:
    """Find the column headers and the delimiter in a file's first lines.

    A title may come before the headers. In a table without headers, the columns are numbered from
    1.
    """
    fewest: list[str] = ["time", "src", "dst"]
    # Number only as many columns as a dialect or the user could refer to by number.
    given = (text for texts in out.options.columns.values() for text in texts_of(texts))
    most = max([_MAX_NUMBERED_COLUMNS, *(int(text[:9]) for text in given if text.isdecimal())])
    for (number, line), delimiter in itertools.product(enumerate(lines), _DELIMITERS):
        values = _values(line, delimiter)
        numbers = numbered_headers(min(len(values), most))
        if _is_data(values) and not missing_fields(numbers, values):
            above = [text for text in lines[:number] if text.strip()][-1:]
            own = _headers_of(above[0], delimiter, out.options) if above else ()
            usable = len(own) == len(values) and not missing_fields(own, values)
            return _Layout(own if usable else numbered_headers(len(values)), delimiter, number)
        # Do not look for headers if the user gave every required column by number, since any
        # long enough line would then pass as the headers.
        if missing_fields(numbers, ()):
            headers = _headers_of(line, delimiter, out.options)
            if not (missing := list(missing_fields(headers, ()))):
                return _Layout(headers, delimiter, number + 1)
            fewest = min(fewest, missing, key=len)
    for pattern, what in _NOT_TRAFFIC.items():
        if any(re.search(pattern, line[:2000]) for line in lines):
            raise NotTrafficError(f"{out.name}: the file is {what}")
    if lines and len(re.findall(r"\b\w+=\S", lines[0])) > 3:
        raise NotTrafficError(f"{out.name}: lines of key=value are not read; export CSV or JSON")
    raise _no_headers(out.name, fewest)


def _no_headers(name: str, missing: list[str]) -> NotTrafficError:
    """Return the error for a file in which no line has all the required headers."""
    if missing == ["time"]:
        return NotTrafficError(
            f"{name}: the table has no timestamps; add a column `time` or `frame.time_epoch`, or "
            "name the time column with --set read.columns.time=COLUMN"
        )
    return NotTrafficError(
        f"{name}: not pcap, pcapng or ERF, and no line has column headers for time, source and "
        f"destination. Give tshark `-E header=y`, or --set read.columns.{missing[-1]}=COLUMN; if "
        "the table has no headers, give each column by number"
    )


class _LineSplitter:
    """Splits lines into CSV fields.

    A quoted field may span lines. But if one of those lines looks like a complete row, the opening
    quote is taken for a stray character, so that the row is not lost.
    """

    def __init__(self, lines: Iterator[str], layout: _Layout) -> None:
        self._lines = lines
        self._returned: deque[str] = deque()
        """Lines that were read in search of a closing quote, and turned out to be rows."""
        self._delimiter = layout.delimiter
        self.width = len(layout.headers)
        self.line = layout.lines
        self.stray_quotes = 0
        self.first_stray_line = 0

    def _next_line(self) -> str:
        return self._returned.popleft() if self._returned else next(self._lines, "")

    def at_end(self) -> bool:
        """Return whether only blank lines remain. The lines that are examined are consumed."""
        return not any(map(str.strip, itertools.chain(self._returned, self._lines)))

    def _unquoted(self, fields: list[str]) -> list[str]:
        """Treat a quote that the line leaves open as ordinary text."""
        if not (fields and fields[-1].endswith("\n")):
            return fields
        rest = f'"{fields[-1]}'.split(None if self._delimiter == " " else self._delimiter)
        return fields[:-1] + rest

    def _is_whole_row(self, fields: list[str]) -> bool:
        """Return whether the fields fill the table's width, and one starts with a digit."""
        fits = self._delimiter == " " or not any(map(str.strip, fields[self.width :]))
        return len(fields) >= self.width and fits and any(f[:1].isdigit() for f in fields)

    def _continued(self, first: list[str]) -> list[str] | None:
        """Return a row's CSV fields, after reading further lines up to the closing quote.

        If the quote is not closed, put the further lines back and return None.
        """
        whole_already = self._is_whole_row(self._unquoted(first))
        fields = first.copy()
        taken = []
        length = 0
        while line := self._next_line():
            taken.append(line)
            length += len(line)
            more = _split(f'"{line}', self._delimiter)
            closes = not more[-1].endswith("\n")
            is_row = self._is_whole_row(self._unquoted(_split(line, self._delimiter)))
            if length > MAX_LINE or (is_row and (whole_already or not closes)):
                break
            fields[-1] += more[0]
            fields += more[1:]
            if any(map(str.strip, fields[self.width :])):
                break
            if closes and (line.endswith("\n") or '"' in line):
                self.line += len(taken)
                return fields
        self._returned.extendleft(reversed(taken))
        return None

    def __iter__(self) -> Iterator[list[str]]:
        while line := self._next_line():
            self.line += 1
            if self._delimiter != " " and _is_bare(line, self._delimiter):
                values = line.rstrip("\n").split(self._delimiter)
                if any(values):
                    yield values
                continue
            if '"' not in line and self._delimiter != " ":  # This is faster than the csv module.
                fields = line.rstrip("\n").split(self._delimiter)
            else:
                fields = _split(line, self._delimiter)
            if fields and fields[-1].endswith("\n"):
                if continued := self._continued(fields):
                    fields = continued
                else:
                    fields = self._unquoted(fields)
                    self.stray_quotes += 1
                    self.first_stray_line = self.first_stray_line or self.line
            values = [field.strip().strip("'") for field in fields]
            if self._delimiter == " " and len(values) != self.width:
                values = _aligned_values(values)
            if any(values):
                yield values


class _RowFilter:
    """Tells data rows from repeated headers, comments, ruled lines and summaries."""

    def __init__(self, headers: tuple[str, ...], as_written: list[list[str]]) -> None:
        self.headers = headers
        self._as_written = as_written
        self._summary_lines = 0

    def is_row(self, values: list[str]) -> bool:
        first = values[0] or next(filter(None, values))
        if first[0].isdigit() and not self._summary_lines:
            return True
        if first == "#fields":  # Concatenated Zeek logs each declare their own columns.
            self.headers = tuple(filter(None, values[1:]))
        if values in self._as_written or tuple(values[: len(self.headers)]) == self.headers:
            self._summary_lines = 0
            return False
        if self._summary_lines or _SUMMARY.match(first):
            if _ADDRESS.search(" ".join(values)):
                self._summary_lines = 0
                return True
            self._summary_lines = (self._summary_lines or _SUMMARY_LINES) - 1
            return False
        return not (_COMMENT.match(values[0]) or _RULED_LINE.fullmatch("".join(values)))


def rows_of(
    text: IO[str], out: TraceBuilder, missing_fields: MissingFields
) -> tuple[Iterator[Row], str]:
    """Return the rows of a delimited text file, and its delimiter."""
    rest = lines_of(text, out.name)
    layout = find_layout(
        head := list(itertools.islice(rest, HEADER_WITHIN_LINES)), out, missing_fields
    )
    splitter = _LineSplitter(itertools.chain(head[layout.lines :], rest), layout)
    row_filter = _RowFilter(
        layout.headers, [_values(line, layout.delimiter) for line in head[: layout.lines][-1:]]
    )
    return _rows(splitter, row_filter, layout, out), layout.delimiter


def _rows(
    splitter: _LineSplitter, row_filter: _RowFilter, layout: _Layout, out: TraceBuilder
) -> Iterator[Row]:
    """Yield the data rows. A row of the wrong width is refused, unless it is a cut-off last row."""
    for values in filter(row_filter.is_row, splitter):
        line = splitter.line
        splitter.width = width = len(row_filter.headers)
        if len(values) < width and splitter.at_end():
            out.warn(f"line {line}, the last, is incomplete and left out")
        elif len(values) < width or any(values[width:]):
            remedy = "; export the table with commas, so that empty fields are visible" * (
                layout.delimiter == " "
            )
            cause = f"{len(values)} CSV fields under {width} column headers{remedy}"
            raise InputError(f"{out.name}, line {line}: {cause}")
        else:
            yield Row(row_filter.headers, values, line)
    if splitter.stray_quotes:
        out.warn(
            f"{splitter.stray_quotes:,} lines open a quote and do not close it, first at line "
            f"{splitter.first_stray_line}; those quotes are read as ordinary text"
        )


def _aligned_headers(line: str, given: Iterable[str]) -> tuple[str, ...]:
    """Split a space-aligned line into headers, which may themselves contain spaces.

    Words with a single space between them are joined if together they form a known header, or one
    of the user's headers in `given`.
    """
    known = known_headers() | set(map(normalised, given))
    headers = []
    beginnings = {name[:end] for name in known for end in range(len(name) + 1)}
    for words in (part.split() for part in re.split(r"\s{2,}", line.strip())):
        at = 0
        while at < len(words):
            first = normalised(words[at])
            may_join = first in known or normalised("".join(words[at : at + 2])) in beginnings
            lengths = range(min(len(words) - at, _MAX_HEADER_WORDS) if may_join else 1, 1, -1)
            length = next((n for n in lengths if _is_one_header(words[at : at + n], known)), 1)
            headers.append(" ".join(words[at : at + length]))
            at += length
    return tuple(headers)


def _is_one_header(words: list[str], known: frozenset[str]) -> bool:
    """Return whether the words together form one known header."""
    if all(normalised(word) in known for word in words) and all(map(str.islower, words)):
        return False  # `start time` or `src bytes` may be two headers.
    name = split_unit(text := " ".join(words)).name
    return bool(normalised(words[-1])) and (normalised(text) in known or normalised(name) in known)


def _aligned_values(words: list[str]) -> list[str]:
    """Join the words of a space-aligned row into values. A date and time is one value, say."""
    return [value for value in _ALIGNED_VALUE.findall(" ".join(words)) if value not in _ARROWS]
