"""Reads orbital elements: two-line sets, or OMM as CSV or JSON."""

import csv
import math
import re
from collections.abc import Iterator
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, NamedTuple

from controlplane.errors import InputError
from flowbed.inputs.textfile import content_lines, parse_document, read_text

MAX_SATELLITES = 20_000
_LINE = {
    "1": re.compile(
        r"1 [\w ]{5}[A-Z ] .{8} [\d ]{5}\.\d{8} [-+ 0]\.\d{8} "
        r"[-+ ][\d ]{5}[-+ ]\d [-+ ][\d ]{5}[-+ ]\d .{7}",
        re.ASCII,
    ),
    "2": re.compile(
        r"2 [\w ]{5}( [\d ]{3}\.\d{4}){2} \d{7}( [\d ]{3}\.\d{4}){2} [\d ]\d\.\d{8}.{6}", re.ASCII
    ),
}


_OMM_ELEMENTS = (
    "MEAN_MOTION ECCENTRICITY INCLINATION RA_OF_ASC_NODE ARG_OF_PERICENTER MEAN_ANOMALY"
).split()
_OMM_DRAG = "BSTAR", "MEAN_MOTION_DOT", "MEAN_MOTION_DDOT"
_OMM_LABELS = {
    "OBJECT_ID": "", "CLASSIFICATION_TYPE": "U", "EPHEMERIS_TYPE": "0", "NORAD_CAT_ID": "0",
    "ELEMENT_SET_NO": "0", "REV_AT_EPOCH": "0",
}  # fmt: skip


class Elements(NamedTuple):
    place: str
    name: str
    model: Any
    """SGP4's."""


def is_elements(path: Path) -> bool:
    return "MEAN_MOTION" in read_text(path, lenient=True).upper() or any(
        re.match(r"[12] [\w ]{5}.* [\d ]+\.\d{4}", line[:69]) for _, line in content_lines(path)
    )


def read_elements(path: Path) -> list[Elements]:
    text = read_text(path, lenient=True)
    found = []
    for elements in _omm(text, path) if "MEAN_MOTION" in text.upper() else _two_line(path):
        found.append(elements)
        if len(found) > MAX_SATELLITES:
            raise InputError(f"{path}: more than the limit of {MAX_SATELLITES:,} element sets")
    if not found:
        raise InputError(f"{path}: it has no element sets")
    return found


def _omm_rows(text: str, path: Path) -> Iterator[tuple[str, Any]]:
    if text.lstrip().startswith(("{", "[")):
        document = parse_document(text, str(path))
        for number, row in enumerate(document if isinstance(document, list) else [document], 1):
            yield f"{path}, set {number}", row
        return
    lines = text.split("\n")
    first = next(i for i, line in enumerate(lines) if "MEAN_MOTION" in line.upper())
    if not lines[first].count(delimiter := max(",;\t", key=lines[first].count)):
        raise InputError(f"{path}: OMM is read as CSV or JSON; ask for FORMAT=csv")
    reader = csv.DictReader(
        (f"{line}\n" for line in lines[first:]), delimiter=delimiter, skipinitialspace=True
    )
    try:
        for row in reader:
            if spanned := sum(text.count("\n") for text in row.values() if isinstance(text, str)):
                place = f"{path}, near line {first + reader.line_num - spanned}"
                raise InputError(f"{place}: a quote is opened and not closed on the same line")
            if any(row.values()):
                yield f"{path}, line {first + reader.line_num}", row
    except csv.Error as error:
        raise InputError(f"{path}, line {first + reader.line_num}: {error}") from None


def _omm(text: str, path: Path) -> Iterator[Elements]:
    from sgp4 import omm
    from sgp4.api import Satrec

    for place, row in _omm_rows(text, path):
        if not isinstance(row, dict) or any(row.get(None) or ()):
            raise InputError(f"{place}: not a set of elements under the headings")
        given = {str(key).strip().upper(): str(value).strip() for key, value in row.items()}
        fields: dict[str, Any] = dict(_OMM_LABELS)
        try:
            for key in (*_OMM_ELEMENTS, *_OMM_DRAG):
                value = given[key] if key in _OMM_ELEMENTS else given.get(key) or "0"
                if not math.isfinite(number := float(value.replace(",", "."))):
                    raise ValueError
                fields[key] = number
            epoch = datetime.fromisoformat(given[key := "EPOCH"])
            epoch = epoch.astimezone(UTC) if epoch.tzinfo else epoch
            fields[key] = epoch.replace(tzinfo=None).isoformat(timespec="microseconds")
            name = f"sat{int(given[key := 'NORAD_CAT_ID']):05d}"
        except (KeyError, ValueError, OverflowError):
            cause = f"{given[key][:40]!r} cannot be read" if key in given else "is missing"
            raise InputError(f"{place}: {key} {cause}") from None
        omm.initialize(model := Satrec(), fields)
        yield Elements(place, name, model)


def _two_line(path: Path) -> Iterator[Elements]:
    from sgp4.api import Satrec

    first: tuple[str, str] | None = None
    for place, line in content_lines(path):
        if line[:2] not in ("1 ", "2 ") or (len(line) < 25 and not first):
            if first or len(line) > 50:
                raise InputError(f"{place}: expected line {2 if first else 1} of an element set")
            continue  # a satellite's name, or Hypatia's count of planes and satellites
        if not _LINE[line[0]].fullmatch(line):
            raise InputError(f"{place}: not line {line[0]} of an element set, with its 69 columns")
        checksum = sum(int(c) if c.isdigit() else c == "-" for c in line[:68]) % 10
        if str(checksum) != line[68]:
            raise InputError(f"{place}: its checksum is {line[68]}, but its digits give {checksum}")
        if line[0] == "1" and not first:
            first = place, line
        elif line[0] == "2" and first and first[1][2:7] == line[2:7]:
            name = "sat" + line[2:7].replace(" ", "0")
            yield Elements(first[0], name, Satrec.twoline2rv(first[1], line))
            first = None
        else:
            raise InputError(f"{place}: lines 1 and 2 of one satellite must follow each other")
    if first:
        raise InputError(f"{first[0]}: its line 2 is missing")
