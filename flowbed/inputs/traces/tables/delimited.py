"""Lines of cells: CSV and its kin, Zeek's logs, and columns lined up with spaces."""

import csv
import itertools
import re
from collections import deque
from collections.abc import Iterable, Iterator
from typing import IO, NamedTuple

from controlplane.errors import InputError
from flowbed.inputs.traces.builder import NotTrafficError, TraceBuilder
from flowbed.inputs.traces.options import ReadOptions, texts_of
from flowbed.inputs.traces.tables.columns import Lacks, Row
from flowbed.inputs.traces.tables.dialects import known_names, numbered, plain
from flowbed.inputs.traces.tables.parsers import split_unit

MAX_LINE = 100_000
HEADER_WITHIN_LINES = 50

_MOST_NUMBERED = 100
_DELIMITERS = ",\t;| "
_COMMENT = re.compile(r"#(?!N/A$|[A-Z/0]+[!?]$)")  # but not a spreadsheet's error, like #REF!
_RULE = re.compile(r"(?=.*[-=]{3})[-=+:]++")
_SUMMARY = re.compile(r"Summary\b|No matching flows")
_SUMMARY_LINES = 5
"""At most, in nfdump's."""
_ADDRESS = re.compile(r"\d\.\d++\.\d++\.\d|::|(:[\da-f]++){7}")

_MOST_WORDS = 5
_ALIGNED_VALUE = re.compile(
    r"\d{1,4}[-/.]\d\d?[-/.]\d{1,4} \d\d?:\d\d\S*(?: [AP]M\b)?"  # a date and its time
    r"|\d+d \d\d:\S+"  # a long duration
    r"|[\d.]+ [KMGT](?!\S)"  # a large count
    r"|\S+"
)
_ARROWS = "->", "<->", "<-"


class _Top(NamedTuple):
    headings: tuple[str, ...]
    delimiter: str
    lines: int
    """Above the first row."""


def lines_of(text: IO[str], name: str) -> Iterator[str]:
    while line := text.readline(MAX_LINE):
        if len(line) >= MAX_LINE or "\0" in line:
            raise NotTrafficError(
                f"{name}: not pcap, pcapng, ERF, or text with lines under {MAX_LINE:,} characters"
            )
        yield line.replace("\ufeff", "").replace("\x1a", "") or "\n"


def _split(line: str, delimiter: str) -> list[str]:
    """If the line leaves a quote open, the last field ends with the line break."""
    return next(csv.reader((line,), delimiter=delimiter, skipinitialspace=True), [])


def _cells(line: str, delimiter: str) -> list[str]:
    cells = [cell.strip().strip("'") for cell in _split(line, delimiter)]
    return cells[cells[:1] == ["#fields"] :]


def _trimmed(cells: list[str]) -> tuple[str, ...]:
    return tuple(cells[: max((i + 1 for i, cell in enumerate(cells) if cell), default=0)])


def _is_data(cells: list[str]) -> bool:
    """Headings may be numbers too, but then they count up."""
    counting = list(map(str, range(len(cells) + 1)))
    digits = sum(cell[:1].isdigit() or "::" in cell for cell in cells)
    return digits >= 3 and cells not in (counting[1:], counting[:-1])


def _headings_of(line: str, delimiter: str, options: ReadOptions) -> tuple[str, ...]:
    cells = _trimmed(_cells(line, delimiter))
    if delimiter != " " or '"' in line:
        return cells
    given = [column for columns in options.columns.values() for column in texts_of(columns)]
    return _aligned_headings(line.replace("#fields", ""), given)


def find_top(lines: list[str], out: TraceBuilder, lacks: Lacks) -> _Top:
    """A title may stand above the headings. Without headings, columns go by their numbers."""
    fewest: list[str] = ["time", "src", "dst"]
    # Column numbers beyond those that a dialect or the user gives cannot fill a role.
    given = (text for texts in out.options.columns.values() for text in texts_of(texts))
    most = max([_MOST_NUMBERED, *(int(text[:9]) for text in given if text.isdecimal())])
    for (number, line), delimiter in itertools.product(enumerate(lines), _DELIMITERS):
        cells = _cells(line, delimiter)
        numbers = numbered(min(len(cells), most))
        if _is_data(cells) and not lacks(numbers, cells):
            above = [text for text in lines[:number] if text.strip()][-1:]
            own = _headings_of(above[0], delimiter, out.options) if above else ()
            usable = len(own) == len(cells) and not lacks(own, cells)
            return _Top(own if usable else numbered(len(cells)), delimiter, number)
        if lacks(numbers, ()):  # or any line that is long enough would do
            headings = _headings_of(line, delimiter, out.options)
            if not (missing := list(lacks(headings, ()))):
                return _Top(headings, delimiter, number + 1)
            fewest = min(fewest, missing, key=len)
    if lines and len(re.findall(r"\b\w+=\S", lines[0])) > 3:
        raise NotTrafficError(f"{out.name}: lines of key=value are not read; export CSV or JSON")
    raise _no_headings(out.name, fewest)


def _no_headings(name: str, missing: list[str]) -> NotTrafficError:
    if missing == ["time"]:
        return NotTrafficError(
            f"{name}: it has no timestamps: add a column `time` or `frame.time_epoch`, "
            "or name its own with --set read.columns.time=HEADING"
        )
    return NotTrafficError(
        f"{name}: not pcap, pcapng or ERF, and no row of headings with time, source and "
        f"destination. Give tshark `-E header=y`, or --set read.columns.{missing[-1]}=HEADING; "
        "without headings, give each column by number"
    )


class _Records:
    """Splits lines into fields. A quoted field may span lines, but never takes in a whole row."""

    def __init__(self, lines: Iterator[str], top: _Top) -> None:
        self._lines = lines
        self._returned: deque[str] = deque()
        """Lines that were read in search of a closing quote, and turned out to be rows."""
        self._delimiter = top.delimiter
        self.width = len(top.headings)
        self.line = top.lines
        self.stray_quotes = 0
        self.first_stray_line = 0

    def _next_line(self) -> str:
        return self._returned.popleft() if self._returned else next(self._lines, "")

    def at_end(self) -> bool:
        """Whether only blank lines remain. This uses them up."""
        return not any(map(str.strip, itertools.chain(self._returned, self._lines)))

    def _unquoted(self, fields: list[str]) -> list[str]:
        """Take a quote that the line leaves open as ordinary text."""
        if not (fields and fields[-1].endswith("\n")):
            return fields
        rest = f'"{fields[-1]}'.split(None if self._delimiter == " " else self._delimiter)
        return fields[:-1] + rest

    def _is_whole_row(self, fields: list[str]) -> bool:
        fits = self._delimiter == " " or not any(map(str.strip, fields[self.width :]))
        return len(fields) >= self.width and fits and any(f[:1].isdigit() for f in fields)

    def _continued(self, first: list[str]) -> list[str] | None:
        """Read on to the closing quote. Return None, and put the lines back, if there is none."""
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
            if '"' not in line and self._delimiter != " ":  # most lines, and faster than csv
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
            cells = [field.strip().strip("'") for field in fields]
            if self._delimiter == " " and len(cells) != self.width:
                cells = _aligned_values(cells)
            if any(cells):
                yield cells


class _Body:
    """Tells the rows from what stands among them: headings again, comments, rules, summaries."""

    def __init__(self, headings: tuple[str, ...], as_written: list[list[str]]) -> None:
        self.headings = headings
        self._as_written = as_written
        self._summary_lines = 0

    def is_row(self, cells: list[str]) -> bool:
        first = cells[0] or next(filter(None, cells))
        if first[0].isdigit() and not self._summary_lines:
            return True
        if first == "#fields":  # Zeek's logs, one after another
            self.headings = tuple(filter(None, cells[1:]))
        if cells in self._as_written or tuple(cells[: len(self.headings)]) == self.headings:
            self._summary_lines = 0
            return False
        if self._summary_lines or _SUMMARY.match(first):
            if _ADDRESS.search(" ".join(cells)):
                self._summary_lines = 0
                return True
            self._summary_lines = (self._summary_lines or _SUMMARY_LINES) - 1
            return False
        return not (_COMMENT.match(cells[0]) or _RULE.fullmatch("".join(cells)))


def rows_of(text: IO[str], out: TraceBuilder, lacks: Lacks) -> tuple[Iterator[Row], str]:
    """Return the rows and their delimiter."""
    rest = lines_of(text, out.name)
    top = find_top(head := list(itertools.islice(rest, HEADER_WITHIN_LINES)), out, lacks)
    records = _Records(itertools.chain(head[top.lines :], rest), top)
    body = _Body(top.headings, [_cells(line, top.delimiter) for line in head[: top.lines][-1:]])
    return _rows(records, body, top, out), top.delimiter


def _rows(records: _Records, body: _Body, top: _Top, out: TraceBuilder) -> Iterator[Row]:
    for cells in filter(body.is_row, records):
        line = records.line
        records.width = width = len(body.headings)
        if len(cells) < width and records.at_end():
            out.warn(f"line {line}, the last, is incomplete and left out")
        elif len(cells) < width or any(cells[width:]):
            cure = "; export it with commas, so that empty cells show" * (top.delimiter == " ")
            cause = f"{len(cells)} cells under {width} headings{cure}"
            raise InputError(f"{out.name}, line {line}: {cause}")
        else:
            yield Row(body.headings, cells, line)
    if records.stray_quotes:
        out.warn(
            f"{records.stray_quotes:,} lines open a quote and do not close it, first line "
            f"{records.first_stray_line}; those quotes are read as ordinary text"
        )


def _aligned_headings(line: str, given: Iterable[str]) -> tuple[str, ...]:
    """Words with one space between them are one heading, if that is a known or `given` one."""
    known = known_names() | set(map(plain, given))
    headings = []
    beginnings = {name[:end] for name in known for end in range(len(name) + 1)}
    for words in (part.split() for part in re.split(r"\s{2,}", line.strip())):
        at = 0
        while at < len(words):
            first = plain(words[at])
            may_join = first in known or plain("".join(words[at : at + 2])) in beginnings
            lengths = range(min(len(words) - at, _MOST_WORDS) if may_join else 1, 1, -1)
            length = next((n for n in lengths if _is_one_header(words[at : at + n], known)), 1)
            headings.append(" ".join(words[at : at + length]))
            at += length
    return tuple(headings)


def _is_one_header(words: list[str], known: frozenset[str]) -> bool:
    if all(plain(word) in known for word in words) and all(map(str.islower, words)):
        return False  # as in `start time` or `src bytes`, which may be two
    name = split_unit(text := " ".join(words)).name
    return bool(plain(words[-1])) and (plain(text) in known or plain(name) in known)


def _aligned_values(words: list[str]) -> list[str]:
    """The cells of a row that has more words than there are headings."""
    return [cell for cell in _ALIGNED_VALUE.findall(" ".join(words)) if cell not in _ARROWS]
