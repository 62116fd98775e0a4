"""Columns lined up with spaces, where a heading or a cell may hold a space too."""

import re
from collections.abc import Iterable

from flowbed.inputs.traces.tables.dialects import known_names, plain
from flowbed.inputs.traces.tables.units import split_unit

_MOST_WORDS = 5
_CELL = re.compile(
    r"\d{1,4}[-/.]\d\d?[-/.]\d{1,4} \d\d?:\d\d\S*(?: [AP]M\b)?"  # a date and its time
    r"|\d+d \d\d:\S+"  # a long duration
    r"|[\d.]+ [KMGT](?!\S)"  # a large count
    r"|\S+"
)
_ARROWS = "->", "<->", "<-"


def headings_of(line: str, given: Iterable[str]) -> tuple[str, ...]:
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
            length = next((n for n in lengths if _is_one(words[at : at + n], known)), 1)
            headings.append(" ".join(words[at : at + length]))
            at += length
    return tuple(headings)


def _is_one(words: list[str], known: frozenset[str]) -> bool:
    if all(plain(word) in known for word in words) and all(map(str.islower, words)):
        return False  # as in `start time` or `src bytes`, which may be two
    name = split_unit(text := " ".join(words)).name
    return bool(plain(words[-1])) and (plain(text) in known or plain(name) in known)


def rejoined(words: list[str]) -> list[str]:
    """The cells of a row that has more words than there are headings."""
    return [cell for cell in _CELL.findall(" ".join(words)) if cell not in _ARROWS]
