"""Lines of cells: CSV and its kin, Zeek's logs, and columns lined up with spaces."""

import csv
import itertools
import re
from collections.abc import Iterable, Iterator
from typing import IO, NamedTuple

from controlplane.errors import InputError
from flowbed.inputs.traces.builder import NotTrafficError, TraceBuilder
from flowbed.inputs.traces.options import ReadOptions, texts_of
from flowbed.inputs.traces.tables.dialects import numbered
from flowbed.inputs.traces.tables.layouts import Lacks, Row, aligned

MAX_LINE = 100_000
HEADER_WITHIN_LINES = 50

_DELIMITERS = ",\t;| "
_COMMENT = re.compile(r"#(?!N/A$|[A-Z/0]+[!?]$)")  # but not a spreadsheet's error, like #REF!
_RULE = re.compile(r"[-=+:]*[-=]{3}[-=+:]*")
_SUMMARY = re.compile(r"Summary\b|No matching flows")
_SUMMARY_LINES = 5
"""At most, in nfdump's."""
_ADDRESS = re.compile(r"\d+\.\d+\.\d+\.\d+|::|(:[\da-f]+){7}")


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
        yield line.replace("\ufeff", "").replace("\x1a", "")


def _cells(line: str, delimiter: str) -> list[str]:
    raw = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    cells = [cell.strip().strip("'") for cell in raw]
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
    return aligned.headings_of(line.replace("#fields", ""), given)


def find_top(lines: list[str], out: TraceBuilder, lacks: Lacks) -> _Top:
    """A title may stand above the headings. Without headings, columns go by their numbers."""
    fewest: list[str] = ["time", "src", "dst"]
    for (number, line), delimiter in itertools.product(enumerate(lines), _DELIMITERS):
        cells = _cells(line, delimiter)
        if _is_data(cells) and not lacks(headings := numbered(len(cells)), cells):
            above = [text for text in lines[:number] if text.strip()][-1:]
            own = _headings_of(above[0], delimiter, out.options) if above else ()
            usable = len(own) == len(cells) and not lacks(own, cells)
            return _Top(own if usable else headings, delimiter, number)
        if lacks(numbered(len(cells)), ()):  # or any line that is long enough would do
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


def _tidied(reader: Iterable[list[str]], top: _Top) -> Iterator[list[str]]:
    for raw in reader:
        cells = [cell.strip().strip("'") for cell in raw]
        if top.delimiter == " " and len(cells) != len(top.headings):
            cells = aligned.rejoined(cells)
        if any(cells):
            yield cells


class _Body:
    """Tells the rows from what stands among them: headings again, comments, rules, summaries."""

    def __init__(self, headings: tuple[str, ...], as_written: list[list[str]]) -> None:
        self.headings, self._as_written = headings, as_written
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


def rows_of(text: IO[str], out: TraceBuilder, lacks: Lacks) -> Iterator[Row]:
    rest = lines_of(text, out.name)
    top = find_top(head := list(itertools.islice(rest, HEADER_WITHIN_LINES)), out, lacks)
    lines = itertools.chain(head[top.lines :], rest)
    reader = csv.reader(lines, delimiter=top.delimiter, skipinitialspace=True)
    body = _Body(top.headings, [_cells(line, top.delimiter) for line in head[: top.lines][-1:]])
    for cells in filter(body.is_row, _tidied(reader, top)):
        line, width = top.lines + reader.line_num, len(body.headings)
        if len(cells) < width and not any(map(str.strip, lines)):
            out.warn(f"line {line}, the last, is incomplete and left out")
        elif len(cells) < width or any(cells[width:]):
            cure = "; export it with commas, so that empty cells show" * (top.delimiter == " ")
            cause = f"{len(cells)} cells under {width} headings{cure}"
            raise InputError(f"{out.name}, line {line}: {cause}")
        else:
            yield Row(body.headings, cells, line)
