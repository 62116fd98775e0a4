"""The tools whose exports are known. Each is one declaration in dialects.yaml."""

import re
from collections import defaultdict
from collections.abc import Sequence
from functools import cache, lru_cache
from pathlib import Path

from controlplane.errors import InputError, suggest
from flowbed.inputs.textfile import parse_document
from flowbed.inputs.traces.options import Description, Role, texts_of

PLAIN = "plain"
_NOT_LENT = "observer", "rule", "now", "uptime", "rate", "state"
"""Roles whose headings mean that only in their own dialect."""


@lru_cache(maxsize=1 << 14)
def plain(heading: str) -> str:
    return re.sub(r"[\W_]", "", heading.lower())


def numbered(count: int) -> tuple[str, ...]:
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
    lends: bool = True
    """Whether its headings mean the same in a table that is not its own."""
    rough: bool = False
    """Whether its times may lack seconds, and its durations be negative for none."""
    ethertypes: bool = False
    """Whether its protocol column holds the EtherType of a frame that is not IP."""
    harmless: str | None = None
    """A pattern in the unused headings that look as if they mattered, and do not."""

    def unprefixed(self, heading: str) -> str:
        found = re.match(self.prefix, heading, re.IGNORECASE) if self.prefix else None
        return heading[found.end() :] if found else heading

    def fits(self, headings: Sequence[str], cells: Sequence[str]) -> bool:
        """`cells` are those of a row, if one is known."""
        if self.first_row and headings:
            row = ",".join(cell.replace(",", ".") for cell in cells)
            return headings[0] == "1" and bool(re.match(self.first_row, row))
        if self.spelled:
            return bool(re.search(self.spelled, ",".join(headings), re.IGNORECASE))
        names = set(map(plain, map(self.unprefixed, headings) if self.prefix else headings))
        return any(set(map(plain, sign.split(" + "))) <= names for sign in self.has)

    def holds_for(self, headings: Sequence[str], cells: Sequence[str]) -> bool:
        values = dict(zip(map(plain, headings), cells, strict=False)) if self.where else {}
        return all(values.get(plain(key)) == value for key, value in self.where.items())


@cache
def dialects() -> dict[str, Dialect]:
    path = Path(__file__).with_suffix(".yaml")
    declared = parse_document(path.read_text(encoding="utf-8"), path.name)
    return {name: Dialect(name=name, **terms) for name, terms in declared.items()}


def named(name: str) -> Dialect:
    if found := [dialect for dialect in dialects().values() if plain(dialect.name) == plain(name)]:
        return found[0]
    raise InputError(f"read.dialect: no dialect {name!r}; {suggest(name, dialects())}")


def recognise(rows: Sequence[tuple[Sequence[str], Sequence[str]]], given: str | None) -> Dialect:
    """By some rows, each with its headings."""
    if given:
        return named(given)
    distinct = dict(reversed(rows)).items()
    for dialect in dialects().values():
        if any(dialect.fits(*row) for row in distinct) and all(dialect.holds_for(*r) for r in rows):
            return dialect
    return dialects()[PLAIN]


@cache
def usual_names() -> dict[Role, list[str]]:
    """For each role: the headings that any dialect has for it, and then plain's.

    So a data set that borrows a few of a tool's headings is still read. One that counts different
    things in different dialects is left out.
    """
    usual = {r: list(map(plain, texts_of(given))) for r, given in dialects()[PLAIN].columns.items()}
    declared = [
        (role, plain(heading))
        for dialect in dialects().values()
        for role, given in dialect.columns.items()
        for heading in texts_of(given)
        if dialect.lends and role not in _NOT_LENT and not heading.isdigit()
    ]
    counts: defaultdict[str, set[Role]] = defaultdict(set)
    for role, name in declared:
        if role.startswith(("packets", "bytes")):
            counts[name].add(role)
    lent: defaultdict[Role, list[str]] = defaultdict(list)
    for role, name in dict.fromkeys(declared):
        if len(counts[name]) < 2 and name not in usual.get(role, ()):
            lent[role].append(name)
    return {role: lent[role] + usual.get(role, []) for role in {**usual, **lent}}


@cache
def known_names() -> frozenset[str]:
    return frozenset(name for names in usual_names().values() for name in names)
