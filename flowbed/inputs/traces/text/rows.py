"""Finds the headings and the rows of a table: CSV and its kin, Zeek's logs, or JSON objects."""

import csv
import io
import itertools
import json
import re
from collections.abc import Callable, Iterator
from typing import IO, Any

from controlplane.errors import InputError
from flowbed.inputs.textfile import encoding_of
from flowbed.inputs.traces.builder import TraceBuilder

MAX_LINE = 100_000
HEADER_WITHIN_LINES = 50

Row = tuple[tuple[str, ...], list[str], int]
"""The headings, the cells and the line."""

_COMMENT = re.compile(r"#(?!N/A$|[A-Z/0]+[!?]$)")  # but not a spreadsheet's error, like #REF!
_AWS_ROW = re.compile(r"2 (\d{12}|unknown) eni-\w+( \S+){11}\s*")
_AWS_HEADINGS = (
    "version account-id interface-id srcaddr dstaddr srcport dstport protocol packets bytes "
    "start end action log-status"
)
_BETWEEN_OBJECTS = re.compile(r"[\s,\[\]]*")


def lines_of(text: IO[str], name: str, limit: bool) -> Iterator[str]:
    while line := text.readline(MAX_LINE):
        if (limit and len(line) >= MAX_LINE) or "\0" in line:
            raise InputError(
                f"{name}: not pcap, pcapng, ERF, or text with lines under {MAX_LINE:,} characters"
            )
        yield line.replace("\ufeff", "").replace("\x1a", "")


def rows_of(
    head: bytes, file: IO[bytes], out: TraceBuilder, lacks: Callable[[list[str]], list[str]]
) -> Iterator[Row]:
    """`lacks` names the columns that are needed and that some headings do not give."""
    # Every value that is used is ASCII, so the code page of the other text does not matter.
    encoding = encoding_of(head)
    objects = bool(re.match(r"\s*\[?\s*\{", head[:4096].decode(encoding, "replace")))
    lines = lines_of(io.TextIOWrapper(file, encoding, errors="replace"), out.name, not objects)
    try:
        yield from _objects(lines, out) if objects else _delimited(lines, out, lacks)
    except (csv.Error, UnicodeError) as error:
        raise InputError(f"{out.name}: not valid CSV: {error}") from None


def _find_header(
    lines: Iterator[str], name: str, lacks: Callable[[list[str]], list[str]]
) -> tuple[list[str], str, int, Iterator[str]]:
    """The headings, the delimiter, the line's number and the rest. A title may stand above."""
    fewest = ["time", "src", "dst"]
    for number, line in enumerate(itertools.islice(lines, HEADER_WITHIN_LINES), 1):
        if _AWS_ROW.fullmatch(line):  # as CloudWatch gives them
            return _AWS_HEADINGS.split(), " ", number - 1, itertools.chain([line], lines)
        for delimiter in ",\t;| ":
            header = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
            header = header[header[:1] == ["#fields"] :]
            if not (missing := lacks(header)):
                return header, delimiter, number, lines
            fewest = min(fewest, missing, key=len)
    if fewest == ["time"]:
        raise InputError(
            f"{name}: it has no timestamps: add a column `time` or `frame.time_epoch`, "
            "or name its own with --set read.columns.time=HEADING"
        )
    raise InputError(
        f"{name}: not pcap, pcapng or ERF, and no row of headings with time, source and "
        f"destination (give tshark `-E header=y`, or --set read.columns.{fewest[-1]}=HEADING)"
    )


def has_headings(head: bytes, lacks: Callable[[list[str]], list[str]]) -> bool:
    lines = head[:MAX_LINE].decode(encoding_of(head), "replace").lstrip("\ufeff").splitlines()
    try:
        _find_header(iter(lines), "", lacks)
    except (InputError, csv.Error):
        return False
    return True


def _delimited(
    lines: Iterator[str], out: TraceBuilder, lacks: Callable[[list[str]], list[str]]
) -> Iterator[Row]:
    header, delimiter, first, lines = _find_header(lines, out.name, lacks)
    while header and not header[-1].strip():
        header.pop()
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    headings, summary = tuple(heading.strip() for heading in header), 0
    for raw in reader:
        row, line = [cell.strip().strip("'") for cell in raw], first + reader.line_num
        if not any(row):
            continue
        if row[0] == "#fields":  # Zeek's logs, one after another
            headings = tuple(filter(None, row[1:]))
        elif (sum(map(bool, row)) <= 2 and "Summary" in row) or row[0].startswith(
            ("Summary:", "No matching flows")
        ):
            summary = 2  # nfdump's, which has as many more lines
        elif summary and sum(map(bool, row)) <= 7:
            summary -= 1
        elif _COMMENT.match(row[0]) or tuple(row[: len(headings)]) == headings:
            continue
        elif len(row) < len(headings) and not any(map(str.strip, lines)):
            out.warn(f"line {line}, the last, is incomplete and left out")
        elif len(row) < len(headings) or any(row[len(headings) :]):
            raise InputError(
                f"{out.name}, line {line}: {len(row)} cells under {len(headings)} headings"
            )
        else:
            yield headings, row, line


def _flat(value: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    for key, inner in value.items():
        if isinstance(inner, dict):
            yield from _flat(inner, f"{prefix}{key}.")
        else:
            yield prefix + key, "" if inner is None else str(inner)


def _objects(lines: Iterator[str], out: TraceBuilder) -> Iterator[Row]:
    """One to a line, or in a list of any layout. Numbers stay text, so that no digit is lost."""
    decode = json.JSONDecoder(parse_float=str, parse_int=str).raw_decode
    text, line, trouble = "", 1, ""
    for more in lines:
        text += more
        at = 0
        while "}" in more:
            start = between.end() if (between := _BETWEEN_OBJECTS.match(text, at)) else at
            line, at = line + text.count("\n", at, start), start
            try:
                value, end = decode(text, at)
                cells = dict(_flat(value)) if isinstance(value, dict) else {}
            except (ValueError, RecursionError) as error:
                trouble = getattr(error, "msg", "nested too deeply")
                break
            yield tuple(cells), list(cells.values()), line
            line, at = line + text.count("\n", at, end), end
        text = text[at:]
        if len(text) > 2 * MAX_LINE:
            raise InputError(f"{out.name}, line {line}: not JSON, or an object that is too long")
    if rest := text.strip(" \t\n,[]"):
        if re.search(r"}\s*\n\s*{", rest):
            raise InputError(f"{out.name}, line {line}: not JSON: {trouble}")
        out.warn(f"line {line}, the last, is incomplete and left out")
