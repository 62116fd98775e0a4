"""The tools whose exports are known. Each is one declaration in dialects.yaml."""

import re
from collections import defaultdict
from collections.abc import Sequence
from functools import cache, lru_cache
from pathlib import Path

from controlplane.errors import InputError, suggest
from flowbed.inputs.textfile import parse_document
from flowbed.inputs.traces.options import Description, FieldName, texts_of

PLAIN = "plain"
_NOT_SHARED = "observer", "rule", "now", "uptime", "rate", "state"
"""Roles whose headings mean that only in their own dialect."""


@lru_cache(maxsize=1 << 14)
def normalised(header: str) -> str:
    return re.sub(r"[\W_]", "", header.lower())


def numbered_headers(count: int) -> tuple[str, ...]:
    """The headings of a table that has none."""
    return tuple(str(number) for number in range(1, count + 1))


class Dialect(Description):
    name: str
    has: list[str] = []
    """It is recognised by any of these headings. Those joined by ` + ` must all be there."""
    spelled: str | None = None
    """Or by this pattern in the headings as they are written, joined by commas."""
    first_row: str | None = None
    """Or, without headings, by this pattern at the start of the cells, joined likewise."""
    where: dict[str, str] = {}
    """And only if these columns have these values, in all the rows that are looked at."""
    prefix: str | None = None
    """A pattern that headings may start with, which is no part of their names."""
    shares_headers: bool = True
    """Whether its headings mean the same in a table that is not its own."""
    lenient_times: bool = False
    """Whether its times may lack seconds, and its durations be negative for none."""
    ethertypes: bool = False
    """Whether its protocol column holds the EtherType of a frame that is not IP."""
    harmless: str | None = None
    """A pattern in the unused headings that look as if they mattered, and do not."""

    def unprefixed(self, header: str) -> str:
        found = re.match(self.prefix, header, re.IGNORECASE) if self.prefix else None
        return header[found.end() :] if found else header

    def fits(self, headers: Sequence[str], values: Sequence[str]) -> bool:
        """`values` are those of a row, if one is known."""
        if self.first_row and headers:
            row = ",".join(value.replace(",", ".") for value in values)
            return headers[0] == "1" and bool(re.match(self.first_row, row))
        if self.spelled:
            return bool(re.search(self.spelled, ",".join(headers), re.IGNORECASE))
        names = set(map(normalised, map(self.unprefixed, headers) if self.prefix else headers))
        return any(set(map(normalised, sign.split(" + "))) <= names for sign in self.has)

    def holds_for(self, headers: Sequence[str], values: Sequence[str]) -> bool:
        by_header = dict(zip(map(normalised, headers), values, strict=False)) if self.where else {}
        return all(by_header.get(normalised(key)) == value for key, value in self.where.items())


@cache
def dialects() -> dict[str, Dialect]:
    path = Path(__file__).with_suffix(".yaml")
    declared = parse_document(path.read_text(encoding="utf-8"), path.name)
    return {name: Dialect(name=name, **terms) for name, terms in declared.items()}


def dialect_named(name: str) -> Dialect:
    if found := [
        dialect for dialect in dialects().values() if normalised(dialect.name) == normalised(name)
    ]:
        return found[0]
    raise InputError(f"read.dialect: no dialect {name!r}; {suggest(name, dialects())}")


def recognise(rows: Sequence[tuple[Sequence[str], Sequence[str]]], given: str | None) -> Dialect:
    """By some rows, each with its headings."""
    if given:
        return dialect_named(given)
    distinct = dict(reversed(rows)).items()
    for dialect in dialects().values():
        if any(dialect.fits(*row) for row in distinct) and all(dialect.holds_for(*r) for r in rows):
            return dialect
    return dialects()[PLAIN]


@cache
def common_headers() -> dict[FieldName, list[str]]:
    """For each role: the headings that any dialect has for it, and then plain's.

    So a data set that borrows a few of a tool's headings is still read. One that counts different
    things in different dialects is left out.
    """
    usual = {
        r: list(map(normalised, texts_of(given))) for r, given in dialects()[PLAIN].columns.items()
    }
    declared = [
        (field, normalised(header))
        for dialect in dialects().values()
        for field, given in dialect.columns.items()
        for header in texts_of(given)
        if dialect.shares_headers and field not in _NOT_SHARED and not header.isdigit()
    ]
    counts: defaultdict[str, set[FieldName]] = defaultdict(set)
    for field, name in declared:
        if field.startswith(("packets", "bytes")):
            counts[name].add(field)
    shared: defaultdict[FieldName, list[str]] = defaultdict(list)
    for field, name in dict.fromkeys(declared):
        if len(counts[name]) < 2 and name not in usual.get(field, ()):
            shared[field].append(name)
    return {field: shared[field] + usual.get(field, []) for field in {**usual, **shared}}


@cache
def known_headers() -> frozenset[str]:
    return frozenset(name for names in common_headers().values() for name in names)
