"""Reads the access report of Ansys STK, which has a table of contacts for each pair of objects."""

import contextlib
import re
from collections.abc import Iterator
from datetime import UTC, datetime
from pathlib import Path

from controlplane.errors import InputError
from flowbed.inputs.contacts import Span

_HEADER = re.compile(r"Start Time \(([^()]*)\)\W+Stop Time \(\1\)", re.IGNORECASE)
_PAIR = re.compile(r"(\S+?)(?:-To-| to )(\S+)", re.IGNORECASE)
_DATE = r"\d{1,2} [A-Z][a-z]{2} \d{4} \d\d?:\d\d:\d\d(?:\.\d+)?"
_TIME = rf"({_DATE}|\d{{4}}-\d\d-\d\dT[\d:.]+|-?\d{{1,12}}(?:\.\d+)?)"
_ROW = re.compile(rf"(\d+ )?{_TIME} {_TIME} \d+(?:\.\d+)?")
_NO_CONTACT = re.compile(
    rf"[-= ]*|{_DATE}|(Global |Section )?Statistics|(Min|Max|Mean|Total) Duration\b.*"
    r"|.*: Access\b.*|.*\bUse Only",
    re.IGNORECASE,
)
"""Matches the rules, titles, statistics and licence banners around the tables."""


def is_report(text: str) -> bool:
    """Return whether the text has the column headers of an STK report."""
    return bool(re.search(r"^[^#\n]*Start Time \(", text, re.IGNORECASE | re.MULTILINE))


def _seconds(text: str, unit: str) -> float:
    """Parse a time, in the date format that the column header names as `unit`."""
    with contextlib.suppress(ValueError):
        if unit == "EPSEC":
            return float(text)
        if unit == "ISO-YMD":
            return datetime.fromisoformat(text).replace(tzinfo=UTC).timestamp()
        if unit in ("UTCG", "LCLG", "TAIG", "GPSG", "TDTG"):
            whole, _, fraction = text.partition(".")
            date = datetime.strptime(whole, "%d %b %Y %H:%M:%S").replace(tzinfo=UTC)
            return date.timestamp() + float(f"0.{fraction}")
    raise ValueError(f"{text!r} is not a time in UTCG, LCLG, ISO-YMD or EpSec, as the header says")


def _contacts(text: str, path: Path) -> Iterator[Span]:
    """Yield the rows of every table, with the report's own times and names."""
    title = None
    pair = None
    unit = ""
    numbered = False
    for number, raw in enumerate(text.split("\n"), 1):
        place = f"{path}, line {number}"
        line = " ".join(re.sub(r'[",;]', " ", raw).split())  # A CSV export has the same fields.
        try:
            if header := _HEADER.search(line):
                if not (pair := title):
                    raise ValueError(
                        "the table does not name its two objects; save the report as text, or put "
                        "a line such as `Station1-To-Sat1` above each table"
                    )
                if unit not in ("", header[1].upper()):
                    raise ValueError("the tables' times are in different formats")
                unit = header[1].upper()
                numbered = header.start() > 0
                title = None
            elif pair and (row := _ROW.fullmatch(line)) and bool(row[1]) == numbered:
                start_s, end_s = (_seconds(time, unit) for time in row.groups()[1:])
                yield Span(place, "contact", pair[1], pair[2], start_s, end_s, 0.0)
            elif line.lower().startswith(("no access", "no data")):
                title = None
            elif _NO_CONTACT.fullmatch(line):
                continue
            elif found := _PAIR.fullmatch(line):
                title = found
                pair = None
            elif unit or title or "start time" in line.lower() or _ROW.fullmatch(line):
                raise ValueError(
                    f"{line[:60]!r} is not part of STK's Access report, whose columns are Access, "
                    "Start Time, Stop Time and Duration"
                )
        except ValueError as error:
            raise InputError(f"{place}: {error}") from None


def spans(text: str, path: Path) -> list[Span]:
    """Return the report's contacts, timed from the start of the first one."""
    contacts = list(_contacts(text, path))
    zero_s = min((contact.start_s for contact in contacts), default=0.0)
    return [
        c._replace(start_s=round(c.start_s - zero_s, 6), end_s=round(c.end_s - zero_s, 6))
        for c in contacts
    ]
