"""Recognises which tool exported a table. Each tool's dialect is declared in dialects.yaml."""

import re
from collections import defaultdict
from collections.abc import Sequence
from functools import cache, lru_cache
from pathlib import Path

from controlplane.errors import InputError, suggest
from flowbed.inputs.textfile import parse_document
from flowbed.inputs.traces.options import Description, FieldName, texts_of

PLAIN = "plain"
"""The dialect of a table that no known tool exported."""
_NOT_SHARED = "observer", "rule", "now", "uptime", "rate", "state"
"""A dialect's headers for these fields are not recognised in other tools' tables."""


@lru_cache(maxsize=1 << 14)
def normalised(header: str) -> str:
    """Return a header in lower case and without punctuation, which is how headers are compared."""
    return re.sub(r"[\W_]", "", header.lower())


def numbered_headers(count: int) -> tuple[str, ...]:
    """Return the headers `1`, `2` and so on, for a table that has none."""
    return tuple(str(number) for number in range(1, count + 1))


class Dialect(Description):
    """Describes how to recognise one tool's export, and what the export's columns mean."""

    name: str
    has: list[str] = []
    """Any of these headers identifies the dialect. Headers joined by ` + ` must all be present."""
    spelled: str | None = None
    """A pattern that identifies the dialect in place of `has`.

    It is searched for in the headers as they are written, joined by commas.
    """
    first_row: str | None = None
    """A pattern that identifies a table without headers.

    It is matched against the start of a row, whose values are joined by commas.
    """
    where: dict[str, str] = {}
    """The dialect applies only if these columns have these values in all the sampled rows."""
    prefix: str | None = None
    """A pattern for a prefix that is removed from the headers before they are compared."""
    shares_headers: bool = True
    """Whether the dialect's headers mean the same in other tools' tables."""
    lenient_times: bool = False
    """Whether times may lack seconds, and a negative duration stands for zero."""
    ethertypes: bool = False
    """Whether the protocol column holds the EtherType for a frame that is not IP."""
    harmless: str | None = None
    """A pattern for the unused headers that look important but need no warning."""

    def unprefixed(self, header: str) -> str:
        found = re.match(self.prefix, header, re.IGNORECASE) if self.prefix else None
        return header[found.end() :] if found else header

    def fits(self, headers: Sequence[str], values: Sequence[str]) -> bool:
        """Return whether the headers, or a row's `values` if known, identify this dialect."""
        if self.first_row and headers:
            row = ",".join(value.replace(",", ".") for value in values)
            return headers[0] == "1" and bool(re.match(self.first_row, row))
        if self.spelled:
            return bool(re.search(self.spelled, ",".join(headers), re.IGNORECASE))
        names = set(map(normalised, map(self.unprefixed, headers) if self.prefix else headers))
        return any(set(map(normalised, sign.split(" + "))) <= names for sign in self.has)

    def holds_for(self, headers: Sequence[str], values: Sequence[str]) -> bool:
        """Return whether a row meets the conditions in `where`."""
        by_header = dict(zip(map(normalised, headers), values, strict=False)) if self.where else {}
        return all(by_header.get(normalised(key)) == value for key, value in self.where.items())


@cache
def dialects() -> dict[str, Dialect]:
    """Return the shipped dialects by name, in the order in which they are tried."""
    path = Path(__file__).with_suffix(".yaml")
    declared = parse_document(path.read_text(encoding="utf-8"), path.name)
    return {name: Dialect(name=name, **terms) for name, terms in declared.items()}


def dialect_named(name: str) -> Dialect:
    """Return the dialect that `read.dialect` names, ignoring case and punctuation."""
    if found := [
        dialect for dialect in dialects().values() if normalised(dialect.name) == normalised(name)
    ]:
        return found[0]
    raise InputError(f"read.dialect: no dialect {name!r}; {suggest(name, dialects())}")


def recognise(rows: Sequence[tuple[Sequence[str], Sequence[str]]], given: str | None) -> Dialect:
    """Return the `given` dialect, or else the first that fits the rows.

    Each row is a pair of headers and values.
    """
    if given:
        return dialect_named(given)
    distinct = dict(reversed(rows)).items()
    for dialect in dialects().values():
        if any(dialect.fits(*row) for row in distinct) and all(dialect.holds_for(*r) for r in rows):
            return dialect
    return dialects()[PLAIN]


@cache
def common_headers() -> dict[FieldName, list[str]]:
    """Return the headers that are recognised for each field in any table.

    The headers from the tools' dialects come first, and then the headers from `plain`. A data set
    that borrows a few of a tool's headers can therefore still be read. A header that counts
    different things in different dialects is left out.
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
    """Return the common headers of all the fields, normalised."""
    return frozenset(name for names in common_headers().values() for name in names)
